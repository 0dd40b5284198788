"""What the importance distributions should know of each incomplete variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_pmmh.graph.bounds import prove_bounds
from pymc_pmmh.graph.evaluation import evaluate
from pymc_pmmh.graph.variables import OBSERVED, Gaps, Layout, Slot
from pymc_pmmh.program import Column, Support, Term


def find_columns(
    model: Model, slot: Slot, gaps: Gaps, values: Mapping[Variable, Any]
) -> list[Column]:
    """Split a variable's cells by column, each with its observed values on the samplers' scale."""
    n_columns = prod(gaps.shape[1:])
    observed, kept = np.empty(0), np.empty(0, dtype=int)
    if gaps.name != slot.name:
        variable = model[gaps.name + OBSERVED]
        data, transform = model.rvs_to_values[variable], model.rvs_to_transforms[model[slot.name]]
        if transform is not None:
            (data,) = model.replace_rvs_by_values([transform.forward(data, *variable.owner.inputs)])
        others = np.delete(np.arange(prod(gaps.shape)), gaps.positions)
        numbers = np.ravel(evaluate([data], values)[0]).astype(float)
        if numbers.size == others.size:
            observed, kept = numbers, others
    return [
        Column(
            slot.offset + np.flatnonzero(gaps.positions % n_columns == column),
            observed[kept % n_columns == column],
        )
        for column in np.unique(gaps.positions % max(n_columns, 1))
    ]


def distribution_of(variable: Variable) -> Variable:
    """Return the whole distribution that a variable is the missing part of, or the variable."""
    is_wrapped = type(variable.owner.op).__name__ == "PartialObservedRV"
    return variable.owner.inputs[0] if is_wrapped else variable


def has_point_masses(variable: Variable) -> bool:
    """Return whether a continuous variable is censored or has a hurdle."""
    name = type(distribution_of(variable).owner.op).__name__
    return name in ("CensoredRV", "_HurdleRV") and np.dtype(variable.type.dtype).kind == "f"


def _point_masses(model: Model, slot: Slot, gaps: Gaps) -> list[np.ndarray]:
    """Return the places of each cell's lower and upper point mass, infinite where there is none."""
    variable = model[slot.name]
    node = distribution_of(variable).owner
    is_censored = type(node.op).__name__ == "CensoredRV"
    ends = node.inputs[1:3] if is_censored else []
    if model.rvs_to_transforms[variable] is not None or set(ancestors(ends)) & set(model.free_RVs):
        raise ValueError(
            f"The missing cells of {gaps.name!r} can sit exactly on a bound that is transformed "
            "away or depends on parameters, and that mass can't be sampled. Impute the uncensored "
            "variable and censor it with pt.clip, or pass default_transform=None."
        )
    places = evaluate(ends, {}) if is_censored else [0.0, np.inf]
    return [np.broadcast_to(place, gaps.shape).ravel()[gaps.positions] for place in places]


def find_support(
    model: Model, cells: Layout, gaps: Sequence[Gaps], terms: Sequence[Term]
) -> Support:
    """Return the values that each cell can take."""
    low, high = prove_bounds(terms, cells.size)
    discrete, at_low, at_high = np.zeros((3, cells.size), dtype=bool)
    for slot, place in zip(cells.slots, gaps, strict=True):
        span = slot.span
        discrete[span] = slot.is_discrete
        if has_point_masses(model[slot.name]):
            lower, upper = _point_masses(model, slot, place)
            at_low[span] = np.isfinite(lower) & (np.nextafter(lower, np.inf) >= low[span])
            at_high[span] = np.isfinite(upper) & (np.nextafter(upper, -np.inf) <= high[span])
            low[span] = np.where(at_low[span], lower, low[span])
            high[span] = np.where(at_high[span], upper, high[span])
    low, high = np.where(discrete, np.ceil(low), low), np.where(discrete, np.floor(high), high)
    # No value at all is possible for these; the start's check names the term that says so.
    impossible = low > high
    low, high = (np.where(np.abs(end) < np.finfo(float).tiny, 0.0, end) for end in (low, high))
    return Support(
        np.where(impossible, 0.0, low), np.where(impossible, 1.0, high), discrete, at_low, at_high
    )
