"""The model's free variables: which hold missing cells, and where those cells lie."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_pmmh.graph.evaluation import evaluate

UNOBSERVED, OBSERVED = "_unobserved", "_observed"


@dataclass(frozen=True)
class Slot:
    """A free variable's place in a flat vector, on the scale that samplers see."""

    name: str
    value_name: str
    shape: tuple[int, ...]
    dtype: str
    offset: int

    @property
    def span(self) -> slice:
        """The variable's stretch of the vector."""
        return slice(self.offset, self.offset + prod(self.shape))

    @property
    def is_discrete(self) -> bool:
        """Whether the variable takes whole numbers."""
        return np.dtype(self.dtype).kind != "f"


class Layout:
    """Free variables laid end to end."""

    def __init__(
        self, model: Model, variables: Iterable[Variable], point: Mapping[str, Any]
    ) -> None:
        self.slots: list[Slot] = []
        self.size = 0
        for variable in variables:
            value = model.rvs_to_values[variable]
            shape = np.shape(point[value.name])
            self.slots.append(Slot(str(variable.name), value.name, shape, value.dtype, self.size))
            self.size += prod(shape)

    def pack(self, point: Mapping[str, Any]) -> np.ndarray:
        """Copy the variables' values into a new vector."""
        vector = np.empty(self.size)
        for slot in self.slots:
            vector[slot.span] = np.ravel(point[slot.value_name])
        return vector

    def unpack(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Copy a vector into new arrays of the variables' shapes and types."""
        return {s.value_name: vector[s.span].astype(s.dtype).reshape(s.shape) for s in self.slots}

    def slot_at(self, index: int) -> Slot:
        """Return the variable that holds an entry of the vector."""
        return next(slot for slot in self.slots if index < slot.span.stop)

    def label(self, index: int) -> str:
        """Name an entry of the vector."""
        slot = self.slot_at(index)
        return element_label(slot.name, index - slot.offset, slot.shape)


def element_label(name: str, position: int, shape: Sequence[int]) -> str:
    """Name an element as ArviZ would without coordinates."""
    return f"{name}{[int(i) for i in np.unravel_index(position, shape)]}" if shape else name


def covariate_name(model: Model, variable: Variable) -> str | None:
    """Return the name of the partly observed variable that PyMC imputes through this one."""
    name = str(variable.name).removesuffix(UNOBSERVED)
    is_imputed = name != variable.name and {name, name + OBSERVED} <= model.named_vars.keys()
    return name if is_imputed else None


def unconstrained(model: Model, variable: Variable) -> Variable:
    """Return the graph that takes a free variable to the scale that samplers see."""
    transform = model.rvs_to_transforms[variable]
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def find_variables(model: Model, given: Any, argument: str) -> list[Variable]:
    """Return the free variables that a user means by names, variables or value variables."""
    if isinstance(given, str | Variable):
        given = [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"`{argument}` must be a list of variables or names, not {given!r}.")
    found = {_find_variable(model, entry, argument) for entry in given}
    return [variable for variable in model.free_RVs if variable in found]


def _find_variable(model: Model, entry: Any, argument: str) -> Variable:
    if not isinstance(entry, str | Variable):
        raise TypeError(f"`{argument}` must list variables or names, but it holds {entry!r}.")
    free = {}
    for variable in model.free_RVs:
        names = (variable.name, model.rvs_to_values[variable].name, covariate_name(model, variable))
        free.update(dict.fromkeys(filter(None, names), variable))
    name = entry if isinstance(entry, str) else str(entry.name)
    for candidate in (name, f"{model.prefix}::{name}"):
        if candidate in free:
            own = (
                free[candidate],
                model.rvs_to_values[free[candidate]],
                model.named_vars.get(name),
            )
            if isinstance(entry, Variable) and not any(entry is x for x in own):
                raise ValueError(
                    f"`{argument}` holds a variable {name!r} from another model. "
                    "Pass this model's variable, or its name."
                )
            return free[candidate]
        if candidate in model.named_vars:
            raise ValueError(
                f"`{argument}` names {name!r}, which is data, a deterministic or fully observed, "
                "so it has nothing to sample. Name a free variable, or one with NaN or masked "
                "cells in `observed=`."
            )
    close = difflib.get_close_matches(name, free, n=1)
    advice = f"Did you mean {close[0]!r}?" if close else f"Choose from {sorted(free)}."
    raise ValueError(f"`{argument}` names {name!r}, which is not in the model. {advice}")


@dataclass(frozen=True)
class Gaps:
    """Where a variable's cells lie in the array that the user knows by `name`.

    `positions` are flat and follow the order of the cells. A plain latent variable is all gaps.
    """

    name: str
    shape: tuple[int, ...]
    positions: np.ndarray


def find_gaps(model: Model, slot: Slot, values: Mapping[Variable, Any]) -> Gaps:
    """Recover a variable's mask, which PyMC keeps nowhere but in the graph."""
    variable, size = model[slot.name], prod(slot.shape)
    name = covariate_name(model, variable)
    if name is None:
        return Gaps(slot.name, slot.shape, np.arange(size))
    # Assemble the array with -1 for each observed value and each cell's number for its own.
    parts = [x for x in ancestors([model[name]], model.basic_RVs) if x in model.basic_RVs]
    known = dict(zip(parts, evaluate(model.replace_rvs_by_values(parts), values), strict=True))
    cells, observed = known[variable], model[name + OBSERVED]
    known[variable] = np.arange(cells.size).reshape(cells.shape).astype(cells.dtype)
    known[observed] = np.full(np.shape(known[observed]), -1, dtype=cells.dtype)
    (placed,) = evaluate([model[name]], known)
    positions = np.argsort(placed, axis=None, kind="stable")[placed.size - cells.size :]
    # A simplex has one coordinate fewer than it has entries.
    positions = positions.reshape(cells.shape)[tuple(slice(length) for length in slot.shape)]
    return Gaps(name, placed.shape, positions.ravel())
