"""The kernels for tall arrays, which work a block of rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from miwols._typing import Array

# Small enough for a weighted copy of a block to stay in the processor's cache.
_BLOCK_ROWS, _BLOCK_CELLS = 4096, 131_072


def row_blocks(rows: int, width: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Split the rows, into longer blocks if they are known to be narrow."""
    step = max(_BLOCK_ROWS, _BLOCK_CELLS // max(width, 1))
    return (slice(i, i + step) for i in range(0, rows, step))


def multiply(first: Any, second: Any) -> Any:
    """Multiply, without a pass over the rows where one side is the number 1."""
    if isinstance(second, float) and second == 1:
        return first
    return second if isinstance(first, float) and first == 1 else first * second


def unless_ones(weights: Array) -> Any:
    """Give the number 1 for weights that are all 1, which multiply() then skips."""
    return 1.0 if (weights == 1).all() else weights


def product(matrix: Array, coef: Array) -> Array:
    """Multiply, keeping each column of the result contiguous."""
    if matrix.shape[1] == 1:  # BLAS is slow at this.
        return np.multiply.outer(coef[0], matrix[:, 0]).T
    return (coef.T @ matrix.T).T


def cross(left: Array, weights: Array, right: Array) -> Array:
    if right.shape[1] < left.shape[1]:
        return cross(right, weights, left).T
    if left.shape[1] == 1 or len(left) <= _BLOCK_ROWS:
        return (left.T * weights) @ right
    total = np.zeros((left.shape[1], right.shape[1]))
    # NumPy computes only half of a matrix times its transpose, which pays when wide.
    is_symmetric = left is right and left.shape[1] > 40 and weights.min(initial=0) >= 0
    scale = np.sqrt(weights) if is_symmetric else weights
    for rows in row_blocks(len(left)):
        scaled = left[rows].T * scale[rows]
        total += scaled @ (scaled.T if is_symmetric else right[rows])
    return total


def take_rows(matrix: Array, rows: Array | slice) -> Array:
    """Select rows by position, keeping each column contiguous."""
    return matrix[rows] if isinstance(rows, slice) else matrix.T.take(rows, axis=1).T
