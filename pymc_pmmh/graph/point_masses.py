"""Continuous covariates that sit exactly on some value with positive probability."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_pmmh._compat import inner_graph
from pymc_pmmh.graph.evaluation import evaluate
from pymc_pmmh.graph.variables import Gaps, Layout, Slot, covariate_name
from pymc_pmmh.program import Support

# By class name, since the classes differ between releases.
_MASS_ON_BOUNDS = ("CensoredRV", "_HurdleRV")
_CLIPS = ("Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum")


def distribution_of(variable: Variable) -> Variable:
    """Return the whole distribution that a variable is the missing part of, or the variable."""
    is_wrapped = type(variable.owner.op).__name__ == "PartialObservedRV"
    return variable.owner.inputs[0] if is_wrapped else variable


def has_point_masses(variable: Variable) -> bool:
    """Return whether a continuous variable is censored or has a hurdle."""
    name = type(distribution_of(variable).owner.op).__name__
    return name in _MASS_ON_BOUNDS and np.dtype(variable.type.dtype).kind == "f"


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


def find_masses(model: Model, cells: Layout, gaps: Sequence[Gaps]) -> Support:
    """Return the cells' kinds and point masses, before any term is taken into account."""
    low, high = np.full(cells.size, -np.inf), np.full(cells.size, np.inf)
    discrete = np.zeros(cells.size, dtype=bool)
    for slot, place in zip(cells.slots, gaps, strict=True):
        discrete[slot.span] = slot.is_discrete
        if has_point_masses(model[slot.name]):
            low[slot.span], high[slot.span] = _point_masses(model, slot, place)
    return Support(low, high, discrete, np.isfinite(low), np.isfinite(high))


def check_no_hidden_masses(model: Model, variable: Variable) -> None:
    """Refuse point masses inside a mixture or a custom distribution, which no draw would hit."""
    if np.dtype(variable.type.dtype).kind == "f" and _hides_masses(
        model, distribution_of(variable)
    ):
        raise ValueError(
            f"The missing cells of {covariate_name(model, variable) or variable.name!r} have a "
            "point mass inside their distribution, which can't be sampled, here or by data "
            "augmentation. Apply pm.Censored to the whole distribution, or use a hurdle one."
        )


def _is_random(variable: Variable) -> bool:
    return isinstance(getattr(variable.owner, "op", None), RandomVariable | MeasurableOp)


def _hides_masses(model: Model, distribution: Variable) -> bool:
    op = distribution.owner.op
    parts = [x for x in distribution.owner.inputs if _is_random(x) and x not in model.basic_RVs]
    if isinstance(op, CustomSymbolicDistRV):
        inner = [x for x in ancestors(inner_graph(op)[1]) if x.owner]
        clips = [
            x for x in inner if type(getattr(x.owner.op, "scalar_op", None)).__name__ in _CLIPS
        ]
        if any(map(_is_random, ancestors(clips))):
            return True
        parts += filter(_is_random, inner)
    # A hurdle's own spike is known, and is given its share of the particles.
    kinds = _MASS_ON_BOUNDS + ("DiracDeltaRV",) * (type(op).__name__ != "_HurdleRV")
    return any(type(x.owner.op).__name__ in kinds or _hides_masses(model, x) for x in parts)
