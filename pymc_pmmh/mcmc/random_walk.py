"""Random-walk Metropolis."""

from __future__ import annotations

import math

import numpy as np

from pymc_pmmh.mcmc.metric import Metric
from pymc_pmmh.mcmc.state import Density, Move, State, state_at


def random_walk_move(
    density: Density, start: State, metric: Metric, step_size: float, rng: np.random.Generator
) -> Move:
    """Propose one Gaussian step. The start's log-density is taken as it is, never recomputed."""
    step = metric.displacement(step_size * rng.standard_normal(start.position.size))
    proposal = state_at(density, start.position + step)
    gain = proposal.log_density - start.log_density
    acceptance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    return Move(start, proposal if rng.random() < acceptance else start, acceptance, 1)
