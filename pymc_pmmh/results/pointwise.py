"""One variable's pointwise log-likelihood, as a function of the parameters.

An element that reads no missing cell has its own log-density. Any other has the log of a ratio: the
integral of its units' rows over their cells, divided by that integral without the element. The
denominator has its own importance distribution, since reweighting the numerator's particles would
be a harmonic mean, whose variance can be infinite.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import prod

import numpy as np
from scipy.sparse import csr_array

from pymc_pmmh.estimate.compiled import CompiledProgram, units_of_rows
from pymc_pmmh.estimate.fitting import Fitter, Place
from pymc_pmmh.estimate.particles import MAX_PARTICLE_BYTES, ParticleLayout, particle_bytes
from pymc_pmmh.estimate.stages import Stages
from pymc_pmmh.graph.lowering import STAGE_ALIGNMENT
from pymc_pmmh.graph.point_masses import find_masses
from pymc_pmmh.program import Program, StoreStage
from pymc_pmmh.results.conditional import LEAST_PARTICLES, fit_importance, refuse_impossible
from pymc_pmmh.results.fit import Fit
from pymc_pmmh.results.integrals import Selection, write_integrals
from pymc_pmmh.results.labels import element_labels

# An integral's particles are doubled, up to the limit, until its log has this variance. That is
# also about the bias which it leaves in its row's leave-one-out score.
TARGET_VARIANCE, MOST_PARTICLES = 0.001, 1024
# How often to draw again for an integral that had no valid particle.
MAX_ATTEMPTS = 20


class FixedRows:
    """Computes the part of each element's log-density that reads no missing cell."""

    def __init__(self, program: Program, name: str, size: int) -> None:
        terms = [term for term in program.fixed_terms if term.name == name]
        stages, end, slots = list(program.stages), program.n_values, []
        for term in terms:
            offset = -(-end // STAGE_ALIGNMENT) * STAGE_ALIGNMENT
            end = offset + term.elements.size
            stages.append(StoreStage(term.expression, offset, term.elements.size))
            slots.append(np.arange(offset, end))
        stored = replace(program, stages=tuple(stages), fixed_terms=(), particle_terms=())
        self._values, adjoints = np.zeros((2, end + 2 * STAGE_ALIGNMENT))
        self._stages = Stages(CompiledProgram.of(stored), self._values, adjoints)
        self._slots = np.concatenate([np.empty(0, dtype=int), *slots])
        self._elements = np.concatenate([np.empty(0, dtype=int), *(t.elements for t in terms)])
        self._n_inputs, self._size = program.n_inputs, size

    def __call__(self, place: Place) -> np.ndarray:
        self._values[: self._n_inputs] = np.concatenate(place)
        self._stages.forward()
        return np.bincount(self._elements, self._values[self._slots], self._size).astype(float)


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Return a matrix that is 1 at these places, however often each is listed."""
    return csr_array((np.ones(rows.size), (rows, columns)), shape).sign()


class IntegratedRows:
    """Estimates the part of each element's log-likelihood that reads missing cells.

    Parameters
    ----------
    fit
        The trace and its model.
    name, shape
        The variable, some row of which must read a cell, and the shape of its log-density.
    ignored
        The variables whose terms are left out of both integrals.
    places
        Posterior draws at which to fit the importance distributions.
    n_samples
        The number of particles for each integral, or None to choose it by `TARGET_VARIANCE`.
    rng
        The source of all randomness.

    Attributes
    ----------
    variances
        The Monte Carlo variance of each element, measured at the places.
    """

    def __init__(
        self,
        fit: Fit,
        name: str,
        shape: tuple[int, ...],
        ignored: Collection[str],
        places: Sequence[Place],
        n_samples: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._fit, self._name, self._shape, self._rng = fit, name, shape, rng
        analysis, size = fit.analysis, prod(shape)
        program, n_units = analysis.program, len(analysis.program.units)
        terms = [term for term in program.particle_terms if term.name not in ignored]
        own = [term for term in terms if term.name == name]
        reads = _incidence(
            np.concatenate([term.elements for term in own]),
            np.concatenate([units_of_rows(term, program.units) for term in own]),
            (size, n_units),
        )
        # Integral u is all of unit u. Integral n_units + e is the units of element e without it.
        is_read, selections = reads.sum(axis=0) > 0, []
        for term in terms:
            unit, rows = units_of_rows(term, program.units), np.arange(term.elements.size)
            element, row = (reads @ _incidence(unit, rows, (n_units, rows.size))).nonzero()
            stays = (term.elements[row] != element) | (term.name != name)
            whole = rows[is_read[unit]]
            integrals = np.concatenate([unit[whole], n_units + element[stays].astype(np.int64)])
            selections.append(Selection(term, np.concatenate([whole, row[stays]]), integrals))
        masses = find_masses(fit.model, analysis.cells, analysis.gaps)
        written = write_integrals(program, selections, masses)
        owners = written.integral_of_unit
        factors = _incidence(owners, np.arange(owners.size), (n_units + size, owners.size))
        self._signs = reads @ factors[:n_units] - factors[n_units:]
        start = analysis.cells.pack(analysis.point)[written.source]
        fitter = fit_importance(written.program, start, places, rng, self._labels)
        self.variances = abs(self._signs) @ self._choose_particles(fitter, places, n_samples)

    def _labels(self, units: np.ndarray) -> list[str]:
        elements = np.unique(self._signs[:, units].nonzero()[0])
        return element_labels(self._fit.model, self._name, self._shape, elements)

    def _choose_particles(
        self, fitter: Fitter, places: Sequence[Place], n_samples: int | None
    ) -> np.ndarray:
        """Set up the estimator, and return the variance of each unit's log-estimate."""
        layout = fitter.layout(n_samples or LEAST_PARTICLES)
        units, exact, counts = layout.units, layout.exact, layout.counts
        if n_samples is not None:
            counts = np.where(exact, counts, n_samples)
        while True:
            self._estimator = fitter.estimator(ParticleLayout(units, counts, exact), places[0][1])
            changes = [self._log_integrals(place) - self._log_integrals(place) for place in places]
            variances = np.mean(np.square(changes), axis=0) / 2
            grows = (variances > TARGET_VARIANCE) & (counts < MOST_PARTICLES) & ~exact
            counts = np.where(grows, 2 * counts, counts)
            is_affordable = particle_bytes(units.sizes, counts) < MAX_PARTICLE_BYTES / 4
            if n_samples is not None or not grows.any() or not is_affordable:
                return variances

    def _log_integrals(self, place: Place) -> np.ndarray:
        estimator, (position, others) = self._estimator, place
        estimator.set_others(others)
        found = np.full(len(estimator.layout.units), -np.inf)
        for _ in range(MAX_ATTEMPTS):
            estimator.redraw(position, self._rng)
            estimator.log_density(position)
            found = np.where(np.isfinite(found), found, estimator.current["estimates"])
            if np.isfinite(found).all():
                return found
        refuse_impossible(self._labels(np.flatnonzero(~np.isfinite(found))))

    def __call__(self, place: Place) -> np.ndarray:
        return self._signs @ self._log_integrals(place)
