"""Tensors whose elements are references to how each was computed.

A reference is an integer that packs a node, a position in that node, and whether a missing cell
lies beneath. Slicing, stacking or reshaping a tensor just moves its references, with NumPy itself,
so dependence is followed element by element and never guessed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_pmmh.graph.evaluation import BlackBox

_POSITION_BITS = 36


def node_numbers(references: np.ndarray) -> np.ndarray:
    """Return the node that each reference points into."""
    return references >> (_POSITION_BITS + 1)


def positions(references: np.ndarray) -> np.ndarray:
    """Return each reference's flat position within its node."""
    return (references >> 1) & ((1 << _POSITION_BITS) - 1)


def reads_cells(references: np.ndarray) -> np.ndarray:
    """Return whether each element may depend on a missing cell."""
    return np.asarray(references & 1, dtype=bool)


@dataclass(frozen=True, eq=False)
class Known:
    """Data."""

    numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class Input:
    """A stretch of the value vector or of the missing cells."""

    offset: int
    is_cell: bool


@dataclass(frozen=True, eq=False)
class Elementwise:
    """An operation of `pymc_pmmh.expression` on broadcast arguments."""

    operation: str
    arguments: tuple[np.ndarray, ...]
    shape: tuple[int, ...]

    def argument(self, index: int, where: np.ndarray) -> np.ndarray:
        """Return one argument's references at flat positions of the result."""
        argument = self.arguments[index]
        if argument.size == 1:
            return np.full(where.shape, argument.item())
        if argument.size == prod(self.shape):
            return argument.ravel()[where]
        return np.broadcast_to(argument, self.shape)[np.unravel_index(where, self.shape)]


@dataclass(frozen=True, eq=False)
class Reduction:
    """An associative operation along each row of `members`."""

    operation: str
    members: np.ndarray
    source: Variable


@dataclass(frozen=True, eq=False)
class Lookup:
    """Element i is ``table[base[i] + offsets[code[i]]]``, where the code is not known."""

    code: np.ndarray
    table: np.ndarray
    base: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True, eq=False)
class Opaque:
    """The outputs, end to end, of an operation that can't be followed element by element."""

    box: BlackBox
    inputs: tuple[np.ndarray, ...]
    shapes: tuple[tuple[int, ...], ...]
    source: Variable


Node = Known | Input | Elementwise | Reduction | Lookup | Opaque

_IDENTITIES = {
    "add": 0.0,
    "multiply": 1.0,
    "and": 1.0,
    "or": 0.0,
    "maximum": -np.inf,
    "minimum": np.inf,
    "logaddexp": -np.inf,
}


class Elements:
    """The nodes that references point into. Each method adds one and returns its references."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def add(self, node: Node, shape: Sequence[int], on_cells: Any = False) -> np.ndarray:
        """Register a node, given which of its elements read a missing cell."""
        first = len(self.nodes) << (_POSITION_BITS + 1)
        self.nodes.append(node)
        references = np.arange(first, first + 2 * prod(shape), 2, dtype=np.int64).reshape(shape)
        references |= on_cells
        return references

    def known(self, numbers: Any) -> np.ndarray:
        """Add data."""
        return self.add(Known(np.ravel(numbers)), np.shape(numbers))

    def apply(self, operation: str, *arguments: np.ndarray) -> np.ndarray:
        """Add an elementwise operation."""
        arrays = tuple(np.asarray(argument, order="C") for argument in arguments)
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        on_cells = reduce(np.logical_or, (reads_cells(array) for array in arrays))
        return self.add(Elementwise(operation, arrays, shape), shape, on_cells)

    def reduce(self, operation: str, tensor: np.ndarray, axes: Any, source: Variable) -> np.ndarray:
        """Add a reduction over some axes, or over all if `axes` is None."""
        axes = range(tensor.ndim) if axes is None else np.atleast_1d(axes).astype(int)
        moved = np.moveaxis(tensor, list(axes), range(-len(axes), 0))
        shape = moved.shape[: tensor.ndim - len(axes)]
        if tensor.size == 0:
            return self.known(np.full(shape, _IDENTITIES[operation]))
        members = moved.reshape(prod(shape), -1)
        if members.shape[1] == 1:
            return members.reshape(shape)
        on_cells = reads_cells(members).any(axis=1).reshape(shape)
        return self.add(Reduction(operation, members, source), shape, on_cells)

    def identity(self, operation: str) -> np.ndarray:
        """Add the number that leaves a reduction unchanged."""
        return self.known(_IDENTITIES[operation])
