"""Group the missing cells that meet in some row of some term."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from pymc_pmmh.expression import ABSENT, cell_leaves, first_cells
from pymc_pmmh.program import Column, Term, Units

# Importance weights degenerate as a unit grows; past this size data augmentation does better.
MAX_UNIT_CELLS = 40
# A unit with this many cells of one column, and most of that column's, has swallowed the rows.
MIN_SWALLOWED_CELLS = 5


def find_units(terms: Sequence[Term], draw_first: np.ndarray) -> Units:
    """Return the connected components of the cells; within each, `draw_first` cells lead."""
    n_cells = draw_first.size
    edges = [np.empty((2, 0), dtype=np.int64)]
    for term in terms:
        anchor = first_cells(term.expression, term.elements.size)
        for leaf in cell_leaves(term.expression):
            edges.append(np.stack([anchor, leaf.payload])[:, leaf.payload != ABSENT])
    ends = np.concatenate(edges, axis=1)
    graph = coo_matrix((np.ones(ends.shape[1], dtype=bool), tuple(ends)), (n_cells, n_cells))
    n_units, labels = connected_components(graph, directed=False)
    sizes = np.bincount(labels, minlength=n_units)
    by_size = np.argsort(sizes, kind="stable")
    unit_of_cell = np.argsort(by_size)[labels]
    cells = np.lexsort((~draw_first, unit_of_cell))
    start = np.concatenate([[0], np.cumsum(sizes[by_size])])
    return Units(cells, start, unit_of_cell, np.argsort(cells) - start[unit_of_cell])


def oversized_cells(units: Units, columns: Sequence[Column]) -> np.ndarray:
    """Mark the cells of units that are too large for importance sampling."""
    oversized = units.sizes > MAX_UNIT_CELLS
    for column in columns:
        members, counts = np.unique(units.unit_of_cell[column.cells], return_counts=True)
        oversized[members[(counts >= MIN_SWALLOWED_CELLS) & (2 * counts > column.cells.size)]] = (
            True
        )
    return oversized[units.unit_of_cell]
