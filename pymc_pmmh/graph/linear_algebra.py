"""Matrix products, triangular solves and Cholesky factors, element by element."""

from __future__ import annotations

import numpy as np
from pytensor.graph.basic import Variable

from pymc_pmmh.graph.elements import Elements, reads_cells

# Longer products that read no missing cell are left to BLAS.
MAX_INNER_LENGTH = 128
# Following a product takes a reference per multiplication: this many are 1.6 GB.
MAX_MULTIPLICATIONS = 200_000_000
# A solve writes out half the square of its size in code.
MAX_SOLVE_SIZE = 48
# A factorisation writes out a sixth of the cube.
MAX_CHOLESKY_SIZE = 8


def matmul(
    elements: Elements,
    left: np.ndarray,
    right: np.ndarray,
    nonzero: np.ndarray | None,
    source: Variable,
) -> np.ndarray | None:
    """Return ``left @ right``, or None if it is better run as a whole.

    `nonzero` marks where `left` is not a known zero. Rows that are mostly zero, as in a cluster
    indicator or a lag operator, read only the elements that they multiply by something else.
    """
    factors = left[..., :, None, :], np.swapaxes(right, -1, -2)[..., None, :, :]
    width = left.shape[-1] if nonzero is None else int(nonzero.sum(axis=-1).max(initial=1))
    if nonzero is not None and 2 * width <= left.shape[-1]:
        kept = np.argsort(~nonzero, axis=-1, kind="stable")[..., :, None, :width]
        first, second = (np.take_along_axis(factor, kept, -1) for factor in factors)
        used = np.take_along_axis(nonzero[..., :, None, :], kept, -1)
        factors = first, np.where(used, second, elements.known(0.0))
    products = np.broadcast(*factors)
    on_cells = reads_cells(left).any() or reads_cells(right).any()
    is_long = products.shape[-1] > MAX_INNER_LENGTH
    if products.size > MAX_MULTIPLICATIONS or (is_long and not on_cells):
        return None
    return elements.reduce("add", elements.apply("multiply", *factors), -1, source)


def solve_triangular(
    elements: Elements, matrix: np.ndarray, target: np.ndarray, *, lower: bool, unit_diagonal: bool
) -> np.ndarray | None:
    """Solve for the vectors on the last axis of `target` by substitution, or return None."""
    size = matrix.shape[-1]
    if size > MAX_SOLVE_SIZE:
        return None
    solved: dict[int, np.ndarray] = {}
    for row in range(size) if lower else reversed(range(size)):
        rest = target[..., row]
        for column, known in solved.items():
            product = elements.apply("multiply", matrix[..., row, column], known)
            rest = elements.apply("subtract", rest, product)
        solved[row] = (
            rest if unit_diagonal else elements.apply("divide", rest, matrix[..., row, row])
        )
    return np.stack(np.broadcast_arrays(*(solved[row] for row in range(size))), axis=-1)


def cholesky(elements: Elements, matrix: np.ndarray, *, lower: bool) -> np.ndarray | None:
    """Factor the matrices on the last two axes, or return None if they are better run whole."""
    size, do = matrix.shape[-1], elements.apply
    if size > MAX_CHOLESKY_SIZE:
        return None
    matrix = matrix if lower else np.swapaxes(matrix, -1, -2)
    root = np.full(matrix.shape, elements.known(0.0))
    for column in range(size):
        rest = matrix[..., column:, column]
        for earlier in range(column):
            product = do("multiply", root[..., column:, earlier], root[..., column, earlier, None])
            rest = do("subtract", rest, product)
        root[..., column : column + 1, column] = pivot = do("sqrt", rest[..., :1])
        root[..., column + 1 :, column] = do("divide", rest[..., 1:], pivot)
    return root if lower else np.swapaxes(root, -1, -2)
