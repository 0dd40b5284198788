"""Fit the importance distribution to weighted particles, and choose each unit's N."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_pmmh.estimate.compiled import CompiledProgram
from pymc_pmmh.estimate.estimator import Estimator
from pymc_pmmh.estimate.importance import (
    LOGISTIC_SCALE,
    Importance,
    Kind,
    focus,
    initial_importance,
    merge,
)
from pymc_pmmh.estimate.particles import MAX_PARTICLE_BYTES, ParticleLayout, particle_bytes
from pymc_pmmh.native.builder import LANES
from pymc_pmmh.native.threads import run_each
from pymc_pmmh.program import Program, Units

# A fit draws about this many cells, but between these numbers of particles per cell of a unit.
FIT_BUDGET = 60_000
FIT_PARTICLES = (12, 256)
# A unit of several cells, where even spacing helps less, gets at least this many, within these
# limits per cell.
FIT_PARTICLES_PER_UNIT, FIT_PARTICLES_TOGETHER = 240, (20, 48)
# A pass averages over up to this many places, if that draws no more than this many cells. On data
# too large for that, the parameters hardly move.
MAX_PLACES, PLACES_BUDGET = 8, 1_000_000
# A scale shrinks at most by this factor in one pass, however few particles carry the weight.
MAX_SHRINK = 16
# Extra width, divided among a unit's cells: too narrow costs far more than too wide.
INFLATION = 0.1
# The even share of a table, divided among a unit's cells, and the limits of a bound's share. The
# upper limit holds for both bounds together, and must leave more than `WIDE_SHARE`.
TABLE_FLOOR = 0.1
BOUND_SHARES = (0.01, 0.9)
# A unit gets the N at which independent particles would give its log-estimate this variance.
UNIT_VARIANCE = 0.08
MAX_AUTO_PARTICLES = 512
# Units that take at most this many values are always summed exactly.
ALWAYS_EXACT = 16
# NumPy works on this many cells at a time.
CHUNK = 1 << 16
# Passes stop when every unit's minus log efficiency is below the first number, or when their sum
# keeps the second share of its value and every unit has this many effective particles.
GOOD_LOSS, STALL, MIN_EFFECTIVE = 0.5, 0.9, 2.0
# A pass over this many cells is not repeated for the sake of a few units, once the average
# efficiency is this high. Those units get more particles instead.
COSTLY_PASS, GOOD_ON_AVERAGE = 200_000, 0.7
# Passes that look for a valid particle far from, and then ever closer to, the start.
WIDENINGS, NARROWINGS = 8, 8
# A law is suspect if an unfitted one gives a log-estimate higher by the first number, and is
# replaced if a new fit gives one higher by the second.
SUSPECT_GAIN, REPLACING_GAIN = 3.0, 1.0
# The lowest of this many estimates counts, since a poor law is lucky now and then.
N_COMPARISONS = 8

#: The step's parameters, and the variables that other steps move.
Place = tuple[np.ndarray, np.ndarray]


def _fitting_layout(units: Units) -> ParticleLayout:
    """Return as many particles as a fit should draw."""
    per_cell = np.clip(FIT_BUDGET // max(np.sum(units.sizes**2), 1), *FIT_PARTICLES)
    together = np.clip(FIT_PARTICLES_PER_UNIT // units.sizes, *FIT_PARTICLES_TOGETHER)
    per_cell = np.where(units.sizes > 1, np.maximum(per_cell, together), per_cell)
    return _affordable(units, per_cell // LANES * LANES * units.sizes)


def _affordable(units: Units, counts: np.ndarray) -> ParticleLayout:
    while particle_bytes(units.sizes, counts) > MAX_PARTICLE_BYTES / 4 and counts.max() > LANES:
        counts = np.maximum(counts // (2 * LANES), 1) * LANES
    return ParticleLayout(units, counts)


@dataclass(frozen=True)
class _Chunk:
    """Consecutive units of one size, with their cells and their places in the particle arrays."""

    units: slice
    cells: slice
    particles: slice
    storage: slice
    size: int
    count: int


def _chunks(layout: ParticleLayout) -> Iterator[_Chunk]:
    units = layout.units
    sizes, firsts = np.unique(units.sizes, return_index=True)
    for size, first, end in zip(sizes, firsts, [*firsts[1:], len(units)], strict=False):
        count = layout.widths[first]
        step = max(CHUNK // (size * count), 1)
        for start in range(first, end, step):
            ends = [start, min(start + step, end)]
            offsets = (units.start, layout.particle_start, layout.storage_start)
            cells, particles, storage = (slice(*array[ends]) for array in offsets)
            yield _Chunk(slice(*ends), cells, particles, storage, size, count)


def _normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return weights, which are all zero if none is valid, and their effective sample size."""
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=1, keepdims=True), -1e300))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
    squares = np.einsum("uk,uk->u", weights, weights)
    return weights, np.divide(1.0, squares, out=np.zeros_like(squares), where=squares > 0)


def _tempered(log_weights: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Flatten weights until `least` particles count, so that a poor law improves step by step."""
    weights, effective = _normalised(log_weights)
    poor = np.flatnonzero((effective > 0) & (effective < least))
    poor = poor[np.isfinite(log_weights[poor]).sum(axis=1) > 2 * least]
    for power in 0.4 ** np.arange(1, 30):
        if not poor.size:
            break
        weights[poor], reached = _normalised(power * log_weights[poor])
        poor = poor[reached < least]
    return weights, effective


class _Moments:
    """Weighted sums over the particles of one chunk, pooled over several positions."""

    def __init__(self, chunk: _Chunk, importance: Importance) -> None:
        self.chunk, self._importance = chunk, importance
        self.laws = importance.laws[chunk.cells].reshape(-1, chunk.size)
        self._means: list[np.ndarray] = []
        self._masses: list[np.ndarray] = []
        self._spread = np.zeros((*self.laws.shape, chunk.size))
        self.inverse_efficiency = np.zeros(len(self.laws))
        self.on_bounds = {"low": np.zeros(self.laws.shape), "high": np.zeros(self.laws.shape)}
        self.table_span = slice(*importance.table_start[[chunk.cells.start, chunk.cells.stop]])
        self.frequencies = np.zeros(self.table_span.stop - self.table_span.start)

    def add(self, log_weights: np.ndarray, reals: np.ndarray, cells: np.ndarray) -> None:
        chunk, laws = self.chunk, self.laws
        log_weights = log_weights[chunk.particles].reshape(-1, chunk.count)
        reals, cells = (
            x[chunk.storage].reshape(-1, chunk.size, chunk.count) for x in (reals, cells)
        )
        weights, effective = _tempered(log_weights, min(2 * chunk.size + 2, chunk.count / 4))
        self.inverse_efficiency += chunk.count / np.maximum(effective, 0.5)
        mean = np.einsum("uck,uk->uc", reals, weights)
        centred = reals - mean[..., None]
        if chunk.size == 1:
            self._spread[..., 0] += np.einsum("uck,uck,uk->uc", centred, centred, weights)
        else:
            self._spread += (centred * weights[:, None]) @ centred.swapaxes(1, 2)
        self._means.append(mean)
        self._masses.append(effective > 0)
        for end, total in self.on_bounds.items():
            unit, cell = np.nonzero(laws[f"{end}_share"])
            hits = cells[unit, cell] == laws[end][unit, cell, None]
            total[unit, cell] += (hits * weights[unit]).sum(axis=1)
        unit, cell = np.nonzero(laws["kind"] == Kind.TABLE)
        first = (
            self._importance.table_start[chunk.cells].reshape(laws.shape) - self.table_span.start
        )
        entries = (cells[unit, cell] + (first - laws["low"])[unit, cell, None]).astype(int)
        self.frequencies += np.bincount(
            entries.ravel(), weights[unit].ravel(), self.frequencies.size
        )

    def pooled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each unit's number of usable passes, its mean and its covariance."""
        masses, means = np.array(self._masses)[..., None], np.array(self._means)
        mass = masses.sum(axis=0)
        mean = (masses * means).sum(axis=0) / np.maximum(mass, 1)
        between = np.einsum("puc,pud->ucd", masses * (means - mean), means - mean)
        return mass[:, 0], mean, (self._spread + between) / np.maximum(mass, 1)[..., None]


class Fitter:
    """Keeps an importance distribution, and improves it at the parameters that it is shown.

    Parameters
    ----------
    compiled
        The model.
    start
        The cells' start values.
    given
        Marks the cells that the user's own distributions will draw.
    threads
        How many threads evaluate the particles.
    """

    def __init__(
        self, compiled: CompiledProgram, start: np.ndarray, given: Any = False, threads: int = 1
    ) -> None:
        self.compiled, self.threads, self._start = compiled, threads, start
        self._given, self._layout = given, _fitting_layout(compiled.program.units)
        self.reset()

    def reset(self) -> None:
        """Forget all that was learnt."""
        units = self.compiled.program.units
        self.importance = initial_importance(self.compiled.program, self._start, self._given)
        #: Each unit's effective share of particles in the last pass; 0 if none was valid.
        self.efficiency = np.ones(len(units))

    def improve(self, places: Sequence[Place], rng: np.random.Generator) -> None:
        """Match the moments of each unit's conditional, averaged over the places, in one pass."""
        old, program = self.importance, self.compiled.program
        estimator = Estimator(self.compiled, old, self._layout, places[0][1], self.threads)
        chunks = [_Moments(chunk, old) for chunk in _chunks(self._layout)]
        for position, others in places:
            estimator.set_others(others)
            estimator.redraw(position, rng)
            log_weights = estimator.log_weights(position)
            arrays = (log_weights, estimator.reals, estimator.current["cells"])
            run_each([partial(moments.add, *arrays) for moments in chunks], self.threads)
        new = replace(old, laws=old.laws.copy(), tables=old.tables.copy(), slopes=old.slopes.copy())
        means, variances = old.laws["wide_location"].copy(), old.laws["wide_scale"] ** 2
        self.efficiency = np.empty(len(program.units))
        for moments in chunks:
            found = _match(new, moments, means, variances)
            self.efficiency[moments.chunk.units] = found * len(places) / moments.inverse_efficiency
        _match_wide_laws(new, program, means, variances)
        self.importance = new

    def thin(self, places: Sequence[Place]) -> Sequence[Place]:
        """Return as many evenly spaced places as a pass can afford, from the last back."""
        most = int(np.clip(PLACES_BUDGET // max(self._layout.storage_start[-1], 1), 1, MAX_PLACES))
        return places[:: -max(len(places) // most, 1)][:most]

    def converge(self, places: Sequence[Place], rng: np.random.Generator, most: int) -> None:
        """Repeat `improve` while the weights are poor and getting better."""
        previous = np.inf
        is_costly = self._layout.storage_start[-1] > COSTLY_PASS
        for _ in range(most):
            self.improve(places, rng)
            loss = -np.log(np.maximum(self.efficiency, 1e-6))
            is_lost = (self.efficiency * self._layout.counts < MIN_EFFECTIVE).any()
            is_stalled = loss.sum() > STALL * previous
            if loss.max(initial=0) < GOOD_LOSS or (is_stalled and not is_lost):
                return
            if is_costly and not is_lost and self.efficiency.mean() > GOOD_ON_AVERAGE:
                return
            previous = loss.sum()

    def rescue(self, place: Place, rng: np.random.Generator, most: int) -> None:
        """Replace the laws that miss their unit's mass by ones fitted afresh, in `most` passes.

        A law that followed the parameters far away can stay behind on a minor mode. Its weights
        are even there, so only its low estimate gives it away.
        """
        kept, efficiency = self.importance, self.efficiency
        self.reset()
        if (self._gains(kept, place, rng, 1) > SUSPECT_GAIN).any():
            self.converge([place], rng, most)
            better = self._gains(kept, place, rng, N_COMPARISONS) > REPLACING_GAIN
            kept = merge(kept, self.importance, np.repeat(better, self._layout.units.sizes))
            efficiency = np.where(better, self.efficiency, efficiency)
        self.importance, self.efficiency = kept, efficiency

    def _gains(
        self, rival: Importance, place: Place, rng: np.random.Generator, n_draws: int
    ) -> np.ndarray:
        """Return how far each unit's lowest log-estimate lies above that from the rival laws."""
        position, others = place

        def lowest(importance: Importance) -> np.ndarray:
            estimator = Estimator(self.compiled, importance, self._layout, others, self.threads)
            estimates = np.full(len(self._layout.units), np.inf)
            for _ in range(n_draws):
                estimator.redraw(position, rng)
                estimator.log_density(position)
                estimates = np.minimum(estimates, estimator.current["estimates"])
            return estimates

        return lowest(self.importance) - lowest(rival)

    def find_valid(self, place: Place, rng: np.random.Generator) -> bool:
        """Search wide, and then close around the start, until each unit has a valid particle."""
        units = self.compiled.program.units
        for width in (*[None] * WIDENINGS, *10.0 ** -np.arange(NARROWINGS)):
            if width is not None:
                lost = np.repeat(self.efficiency == 0, units.sizes)
                self.importance = focus(self.importance, self._start[units.cells], lost, width)
            self.improve([place], rng)
            if self.efficiency.all():
                return True
        return False

    def layout(self, base: int, most: int = MAX_AUTO_PARTICLES) -> ParticleLayout:
        """Give each unit at least `base` particles, and more the worse its weights are."""
        units = self.compiled.program.units
        needed = (1 / np.maximum(self.efficiency, 1e-6) - 1) / UNIT_VARIANCE
        needed = np.maximum(np.minimum(needed, most), base)
        counts = _affordable(units, 2 ** np.ceil(np.log2(needed)).astype(int)).counts
        combinations = self.importance.n_combinations(units.start)
        exact = combinations <= np.maximum(2 * counts, ALWAYS_EXACT)
        return ParticleLayout(units, np.where(exact, combinations, counts), exact)

    def estimator(self, layout: ParticleLayout, others: np.ndarray) -> Estimator:
        """Return a new estimator that draws from the current distribution."""
        return Estimator(self.compiled, self.importance, layout, others, self.threads)


def _match(
    new: Importance, moments: _Moments, means: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Write one chunk's laws into `new`, and its cells' marginal moments into the two arrays.

    Return which units had a valid particle.
    """
    chunk, size = moments.chunk, moments.chunk.size
    mass, mean, covariance = moments.pooled()
    found, diagonal = mass > 0, np.arange(size)
    laws = new.laws[chunk.cells].reshape(-1, size)
    variance = covariance[:, diagonal, diagonal]
    means[chunk.cells].reshape(-1, size)[found] = mean[found]
    variances[chunk.cells].reshape(-1, size)[found] = variance[found]
    is_given = laws["given"] != 0
    covariance[(is_given[:, None] | is_given[..., None]) & ~np.eye(size, dtype=bool)] = 0.0
    floor = np.where(laws["kind"] < Kind.TABLE, laws["scale"] / LOGISTIC_SCALE / MAX_SHRINK, 0.05)
    covariance[:, diagonal, diagonal] += floor**2 + 1e-10 * variance + 1e-24 * mean**2
    # The rows of this matrix turn the centred cells into independent residuals.
    root = np.linalg.cholesky(covariance) if size > 1 else np.sqrt(covariance)
    deviation = root[:, diagonal, diagonal]
    residuals = deviation[..., None] * np.linalg.inv(root) if size > 1 else np.ones_like(root)
    slopes = new.slopes[slice(*new.slope_start[[chunk.cells.start, chunk.cells.stop]])]
    slopes[:] = np.where(found[:, None], -residuals[:, *np.tril_indices(size, -1)], 0.0).ravel()
    # A unit with no valid particle starts again from its wide law, and searches further.
    location = np.einsum("ucd,ud->uc", residuals, mean)
    scale = deviation * LOGISTIC_SCALE * (1 + INFLATION / size)
    laws["location"] = np.where(found[:, None], location, laws["wide_location"])
    laws["scale"] = np.where(
        found[:, None], scale, np.maximum(2 * laws["scale"], laws["wide_scale"])
    )
    for end, total in moments.on_bounds.items():
        share = np.clip(total / np.maximum(mass, 1)[:, None], *BOUND_SHARES)
        laws[f"{end}_share"] = np.where(laws[f"{end}_share"] > 0, share, 0.0)
    excess = np.maximum((laws["low_share"] + laws["high_share"]) / BOUND_SHARES[1], 1.0)
    laws["low_share"] /= excess
    laws["high_share"] /= excess
    n_values = np.diff(new.table_start[chunk.cells.start : chunk.cells.stop + 1])
    entry_mass = np.repeat(np.repeat(mass, size), n_values)
    even = np.where(entry_mass > 0, TABLE_FLOOR / size, 1.0)
    fitted = moments.frequencies / np.maximum(entry_mass, 1)
    new.tables[moments.table_span] = (1 - even) * fitted + even / np.repeat(n_values, n_values)
    return found


def _match_wide_laws(
    new: Importance, program: Program, means: np.ndarray, variances: np.ndarray
) -> None:
    """Let each wide law span the conditionals of its whole column, and its observed values."""
    place = program.units.place_of_cell
    for column in program.columns:
        cells = place[column.cells]
        spread = np.sqrt(means[cells].var() + variances[cells].mean())
        new.laws["wide_location"][cells] = means[cells].mean()
        least = np.maximum(new.least_wide_scale[cells], new.laws["scale"][cells])
        new.laws["wide_scale"][cells] = np.maximum(spread, least)
