"""Read a PyMC model into a `Program`, deciding which cells can be integrated out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_pmmh.expression import cell_leaves
from pymc_pmmh.graph.bounds import prove_support
from pymc_pmmh.graph.covariates import find_columns, on_one_turn
from pymc_pmmh.graph.elements import Elements, Input
from pymc_pmmh.graph.evaluation import evaluate, leaf_value
from pymc_pmmh.graph.lowering import CouplingError, Lowering
from pymc_pmmh.graph.named_dimensions import plain_graphs
from pymc_pmmh.graph.point_masses import check_no_hidden_masses, find_masses, has_point_masses
from pymc_pmmh.graph.terms import split_rows, summands
from pymc_pmmh.graph.tracing import Traced, Tracer
from pymc_pmmh.graph.units import find_units, oversized_cells
from pymc_pmmh.graph.variables import (
    Gaps,
    Layout,
    covariate_name,
    element_label,
    find_gaps,
    find_variables,
)
from pymc_pmmh.listing import some_cells
from pymc_pmmh.program import Program, Term


class DataWatch:
    """Remembers the `pm.Data` that some graphs read."""

    def __init__(self, graphs: Sequence[Variable]) -> None:
        shared = (x for x in ancestors(graphs) if isinstance(x, SharedVariable))
        self._seen = {x: data for x in shared if isinstance(data := leaf_value(x), np.ndarray)}

    def changed(self) -> bool:
        """Return whether any has been set to other values since."""
        pairs = self._seen.items()
        return not all(np.array_equal(leaf_value(x), old, equal_nan=True) for x, old in pairs)


class LogDensity:
    """PyMC's own pointwise log-density terms, by the name of their variable or potential."""

    def __init__(self, model: Model) -> None:
        names = [x.name for x in (*model.free_RVs, *model.observed_RVs, *model.potentials)]
        graphs = plain_graphs(model.value_vars, model.logp(sum=False))
        self.terms: dict[str, Variable] = dict(zip(names, graphs, strict=True))
        self.inputs: list[Variable] = list(model.value_vars)
        for name, graph in self.terms.items():
            if any(isinstance(x.type, RandomType) for x in ancestors([graph])):
                raise ValueError(
                    f"The log-density of {name!r} is random, as with Minibatch or Simulator, so "
                    "no exact posterior can be drawn. Use the full data and an explicit density."
                )
        self.data_changed = DataWatch(graphs).changed

    def values(self, point: Mapping[str, Any]) -> dict[Variable, Any]:
        """Key a point by value variable."""
        return {x: np.asarray(point[str(x.name)], dtype=x.type.dtype) for x in self.inputs}

    def __call__(self, point: Mapping[str, Any]) -> dict[str, np.ndarray]:
        results = evaluate(list(self.terms.values()), self.values(point))
        return {name: np.asarray(x) for name, x in zip(self.terms, results, strict=True)}


@dataclass(frozen=True)
class Analysis:
    """A model, read for one choice of parameters and missing cells.

    Attributes
    ----------
    parameters, others, cells
        The variables that the step moves, leaves to other steps, and integrates out.
    gaps
        For each variable of `cells`, where its cells lie.
    augmented
        Variables that were flagged as missing but can't be integrated out, with the cause.
    point
        PyMC's default start.
    """

    density: LogDensity
    program: Program
    parameters: Layout
    others: Layout
    cells: Layout
    gaps: tuple[Gaps, ...]
    augmented: dict[str, str]
    point: dict[str, np.ndarray]

    def cell_label(self, cell: int) -> str:
        """Name a cell by its place in the user's array."""
        slot = self.cells.slot_at(cell)
        gaps = self.gaps[self.cells.slots.index(slot)]
        return element_label(gaps.name, gaps.positions[cell - slot.offset], gaps.shape)

    def unit_label(self, unit: int) -> str:
        """Name a unit by its first few cells."""
        return some_cells(self.program.units.members(unit), self.cell_label)


class _InseparableError(Exception):
    def __init__(self, names: Sequence[str], cause: str) -> None:
        super().__init__(cause)
        self.causes = dict.fromkeys(names, cause)


def analyse(
    model: Model, variables: Any = None, missing: Any = None, *, merge_equal_rows: bool = True
) -> Analysis:
    """Find the units of a model and write its log-density as a program.

    Parameters
    ----------
    model
        It is only read.
    variables
        The parameters to move; by default, all. Discrete ones are always left to other steps.
    missing
        The variables to integrate out; by default, all that PyMC imputes.
    merge_equal_rows
        Whether to compute repeated rows once. If not, every term keeps one row per element.
    """
    if missing is None:
        flagged = [x for x in model.free_RVs if covariate_name(model, x)]
    else:
        flagged = find_variables(model, missing, "missing")
    for variable in flagged:
        check_no_hidden_masses(model, variable)
    moved = model.free_RVs if variables is None else find_variables(model, variables, "vars")
    density, point = LogDensity(model), model.initial_point(random_seed=0)
    augmented: dict[str, str] = {}
    while True:
        cells = [x for x in flagged if x.name not in augmented]
        rest = [x for x in model.free_RVs if x not in cells]
        parameters = [x for x in rest if x in (*moved, *flagged) and _is_continuous(model, x)]
        others = [x for x in rest if x not in parameters]
        layouts = [Layout(model, group, point) for group in (parameters, others, cells)]
        gaps = tuple(find_gaps(model, slot, density.values(point)) for slot in layouts[2].slots)
        try:
            program = _write_program(model, density, point, layouts, gaps, merge_equal_rows)
        except _InseparableError as error:
            augmented.update(error.causes)
        else:
            break
    for name, cause in augmented.items():
        if has_point_masses(model[name]):
            raise ValueError(
                f"The cells of {name!r} can't be integrated out ({cause}), and data augmentation "
                "would miss the mass on their bounds. Impute the uncensored variable instead."
            )
    return Analysis(density, program, *layouts, gaps, augmented, point)  # type: ignore[arg-type, call-arg]


def _is_continuous(model: Model, variable: Variable) -> bool:
    return np.dtype(model.rvs_to_values[variable].dtype).kind == "f"


def _write_program(
    model: Model,
    density: LogDensity,
    point: Mapping[str, np.ndarray],
    layouts: Sequence[Layout],
    gaps: Sequence[Gaps],
    merge_equal_rows: bool,
) -> Program:
    parameters, others, cells = layouts
    elements, values = Elements(), density.values(point)
    inputs = {}
    for layout, offset in zip(layouts, (0, parameters.size, 0), strict=True):
        for slot in layout.slots:
            node = Input(offset + slot.offset, is_cell=layout is cells)
            references = elements.add(node, slot.shape, node.is_cell)
            inputs[model.rvs_to_values[model[slot.name]]] = Traced(references, layout is parameters)
    tracer = Tracer(elements, inputs, values, model.check_bounds)
    lowering = Lowering(elements, parameters.size + others.size)
    graphs = density.terms | {
        slot.name: on_one_turn(model, model[slot.name], density.terms[slot.name])
        for slot in cells.slots
    }
    traced = {name: tracer.trace(graph) for name, graph in graphs.items()}
    try:
        pairs = [
            split_rows(lowering, name, part, tensor.size, merge_equal=merge_equal_rows)
            for name, tensor in traced.items()
            for part in summands(elements, tensor)
        ]
    except CouplingError as error:
        read = {x.name for x in ancestors([error.source]) if x in inputs}
        names = [slot.name for slot in cells.slots if slot.value_name in read]
        raise _InseparableError(names, error.cause) from None
    fixed_terms = tuple(fixed for fixed, _ in pairs if fixed is not None)
    particle_terms = tuple(term for _, term in pairs if term is not None)
    support = prove_support(particle_terms, find_masses(model, cells, gaps))
    units = find_units(particle_terms, draw_first=support.discrete)
    columns = tuple(
        column
        for slot, place in zip(cells.slots, gaps, strict=True)
        for column in find_columns(model, slot, place, values)
    )
    if (oversized := oversized_cells(units, columns)).any():
        raise _blame(cells, particle_terms, oversized, units.unit_of_cell)
    return Program(
        parameters.size,
        parameters.size + others.size,
        lowering.n_values,
        tuple(lowering.stages),
        fixed_terms,
        particle_terms,
        units,
        support,
        columns,
        frozenset(slot.name for slot in (*parameters.slots, *others.slots)),
    )


def _blame(
    cells: Layout, terms: Sequence[Term], oversized: np.ndarray, unit_of_cell: np.ndarray
) -> _InseparableError:
    """Give up on one variable of the oversized units, since the others may then come apart.

    That is the one whose cells a single row reads most often, or else the one that most rows read.
    """
    scores = {}
    for slot in cells.slots:
        suspect = np.zeros(cells.size + 1, dtype=bool)
        suspect[slot.span] = oversized[slot.span]
        for term in terms if suspect.any() else ():
            reads = sum(suspect[leaf.payload].astype(int) for leaf in cell_leaves(term.expression))
            scores[slot.name, term.name] = (np.max(reads), np.count_nonzero(reads) / suspect.sum())
    name, term_name = max(scores, key=scores.__getitem__)
    size = np.bincount(unit_of_cell[oversized]).max()
    return _InseparableError([name], f"the density of {term_name!r} ties {size} cells together")
