"""A program's kernels, with the columns that they read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pmmh.expression import ABSENT, Expression, Expressions, digest, first_cells
from pymc_pmmh.native import sweeps
from pymc_pmmh.native.builder import LANES
from pymc_pmmh.native.jit import Kernel
from pymc_pmmh.program import Program, StoreStage, Term, Units


@dataclass(frozen=True)
class Sweep:
    """The kernels of one expression. A sum over fixed rows goes both ways in `forward`."""

    forward: Kernel
    backward: Kernel | None
    columns: dict[str, np.ndarray]
    size: int
    is_prior: bool = False


@dataclass(frozen=True)
class CompiledProgram:
    """A program with its sweeps. Terms over the same rows share one."""

    program: Program
    stores: dict[int, Sweep]
    fixed: tuple[Sweep, ...]
    particle: tuple[Sweep, ...]

    @classmethod
    def of(cls, program: Program) -> CompiledProgram:
        """Write the kernels. Machine code follows when they are first bound."""
        stores = {s.offset: _store(s) for s in program.stages if isinstance(s, StoreStage)}
        by_size, by_units = defaultdict(list), defaultdict(list)
        for term in program.fixed_terms:
            by_size[term.elements.size, term.name in program.priors].append(term)
        for term in program.particle_terms:
            by_units[digest(units_of_rows(term, program.units))].append(term)
        fixed = tuple(_fixed(terms, *key) for key, terms in by_size.items())
        particle = tuple(_particle(terms, program.units) for terms in by_units.values())
        return cls(program, stores, fixed, particle)

    @property
    def kernels(self) -> list[Kernel]:
        """Every kernel of the sweeps."""
        every = (*self.stores.values(), *self.fixed, *self.particle)
        return [k for sweep in every for k in (sweep.forward, sweep.backward) if k is not None]


def units_of_rows(term: Term, units: Units) -> np.ndarray:
    """Return the unit that each row of a particle term belongs to."""
    return units.unit_of_cell[first_cells(term.expression, term.elements.size)]


def _total(terms: Sequence[Term]) -> Expression:
    return Expressions().combine("add", [term.expression for term in terms])


def _padded(columns: sweeps.Columns) -> dict[str, np.ndarray]:
    return {name: np.pad(leaf.payload, (0, LANES), "edge") for leaf, name in columns.names.items()}


def _store(stage: StoreStage) -> Sweep:
    columns = sweeps.Columns.of(stage.expression)
    backward = sweeps.pull_back_rows(columns) if stage.expression.differentiable else None
    return Sweep(sweeps.store_rows(columns), backward, _padded(columns), stage.size)


def _fixed(terms: Sequence[Term], size: int, is_prior: bool) -> Sweep:
    columns = sweeps.Columns.of(_total(terms))
    return Sweep(sweeps.sum_rows(columns), None, _padded(columns), size, is_prior)


def _particle(terms: Sequence[Term], units: Units) -> Sweep:
    root = _total(terms)
    columns = sweeps.Columns.of(root)
    unit = units_of_rows(terms[0], units)
    order = np.argsort(unit, kind="stable")
    arrays = {"unit": unit[order].astype(np.int64)}
    for leaf, name in columns.names.items():
        column = leaf.payload[order]
        if leaf.operation == "cell":
            column = np.where(column == ABSENT, 0, units.position_of_cell[column]).astype(np.int64)
        arrays[name] = column
    backward = sweeps.sweep_particles(columns, backward=True) if root.differentiable else None
    return Sweep(sweeps.sweep_particles(columns, backward=False), backward, arrays, unit.size)
