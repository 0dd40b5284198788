"""What the gaps cost: each row's difficulty, and each parameter's fraction of missing information.

By the missing information principle, complete data would add to the posterior's precision the
covariance of the complete-data score given the parameters. That is estimated from imputations,
and turned into a share of each parameter's variance by a normal approximation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_pmmh.estimate.particles import ParticleLayout
from pymc_pmmh.results.conditional import CellSampler
from pymc_pmmh.results.fit import Fit, progress
from pymc_pmmh.sampler.schemes import density_of

# Imputations are drawn at this many posterior draws, this many times at each. Their 600 degrees of
# freedom leave a standard error of at most 0.015 in a fraction.
N_SCORE_PLACES, SCORES_PER_PLACE = 40, 16
# A row is hard if its weights' effective share, or its refresh rate, is below these.
HARD_WEIGHT_ESS, HARD_REFRESH_RATE = 0.2, 0.5
# The posterior's covariance is taken from at most this many draws.
MOST_DRAWS = 4_000


class Probe(NamedTuple):
    """A table of the incomplete rows, and scores S such that S'S is the missing information."""

    rows: pd.DataFrame
    scores: np.ndarray


def probe(fit: Fit, rng: np.random.Generator, progressbar: bool, *, with_scores: bool) -> Probe:
    """Impute at draws all over the posterior, and record how the weights and the score behave."""
    program = fit.analysis.program
    scores = [np.empty((0, program.n_parameters))]
    if not len(program.units):
        return Probe(_table(fit, *np.empty((3, 0))), scores[0])
    sampler = CellSampler(fit, rng)
    completed = sampler.fitter.estimator(ParticleLayout(program.units, 1), fit.place(0)[1])
    density = density_of(completed)
    for index in progress(fit.spread(N_SCORE_PLACES, rng).tolist(), "Probing rows", progressbar):
        position, others = place = fit.place(index)
        sampler.move_to(place)
        completed.set_others(others)
        gradients = []
        for _ in range(SCORES_PER_PLACE if with_scores else 1):
            completed.hold(sampler.draw())
            if with_scores:
                gradients.append(density(position)[1])
        if gradients and np.isfinite(gradients).all():
            scores.append(gradients - np.mean(gradients, axis=0))
    degrees = max(len(scores) - 1, 1) * (SCORES_PER_PLACE - 1)
    rows = _table(fit, sampler.counts, sampler.weight_ess, sampler.refresh_rates)
    return Probe(rows, np.concatenate(scores) / np.sqrt(degrees))


def _table(
    fit: Fit, counts: np.ndarray, weight_ess: np.ndarray, refresh_rates: np.ndarray
) -> pd.DataFrame:
    analysis, units = fit.analysis, fit.analysis.program.units
    row_of_cell = np.empty(analysis.cells.size, dtype=int)
    for slot, gaps in zip(analysis.cells.slots, analysis.gaps, strict=True):
        row_of_cell[slot.span] = gaps.positions // np.prod(gaps.shape[1:], dtype=int)
    table = pd.DataFrame(
        {
            "row": np.minimum.reduceat(row_of_cell[units.cells], units.start[:-1]),
            "n_cells": units.sizes,
            "n_samples": counts.astype(int),
            "weight_ess": weight_ess,
            "refresh_rate": refresh_rates,
            "hard": (weight_ess < HARD_WEIGHT_ESS) | (refresh_rates < HARD_REFRESH_RATE),
        },
        index=pd.Index(fit.unit_labels(range(len(units))), name="cells"),
    )
    return table.sort_values(["hard", "weight_ess"], ascending=[False, True])


def missing_fractions(
    fit: Fit, scores: np.ndarray, quantities: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the share of each column's variance that complete data would remove.

    `quantities` are functions of the parameters, with a row per draw. With V the posterior's
    covariance and c its covariance with a quantity, the Woodbury identity gives the part removed
    as (Sc)' (I + S V S')^-1 (Sc), which inverts neither V nor S'S.
    """
    chosen = fit.spread(min(fit.n_draws, MOST_DRAWS), rng)
    positions = np.array([fit.place(index)[0] for index in chosen])
    positions, quantities = (
        (x - x.mean(axis=0)) / np.sqrt(chosen.size) for x in (positions, quantities[chosen])
    )
    # The triangular factor has the same S'S, and no more rows than there are parameters.
    projected = positions @ np.linalg.qr(scores, mode="r").T if scores.size else positions[:, :0]
    shared = projected.T @ quantities
    solved = np.linalg.solve(np.eye(len(shared)) + projected.T @ projected, shared)
    return (shared * solved).sum(axis=0) / np.square(quantities).sum(axis=0)
