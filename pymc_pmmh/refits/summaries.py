"""Posterior summaries that are the same under every version of ArviZ."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr


def check_probability(prob: Any) -> None:
    """Refuse an interval's probability that isn't one."""
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.95, not {prob!r}.")


def labelled_draws(variable: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each element's label, with its coordinates, and its draws by chain."""
    variable = variable.transpose("chain", "draw", ...)
    axes, values = [variable[dim].values for dim in variable.dims[2:]], variable.values
    for index in np.ndindex(variable.shape[2:]):
        labels = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
        yield f"{variable.name}[{labels}]" if index else str(variable.name), values[:, :, *index]


def summarise(draws: np.ndarray, prob: float) -> dict[str, float]:
    """Summarise one element's draws, given by chain, with an equal-tailed interval."""
    import arviz as az  # Importing ArviZ imports matplotlib.

    draws = np.asarray(draws, dtype=float)
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])
    summary = {"mean": draws.mean(), "sd": draws.std(ddof=1), "lower": lower, "upper": upper}
    if np.ptp(draws) == 0:
        return summary | dict.fromkeys(["mcse", "ess", "r_hat"], np.nan)
    return summary | {
        "mcse": np.asarray(az.mcse(draws)).item(),
        "ess": np.asarray(az.ess(draws)).item(),
        "r_hat": np.asarray(az.rhat(draws)).item() if len(draws) > 1 else np.nan,
    }
