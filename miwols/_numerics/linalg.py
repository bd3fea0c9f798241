"""
Linear algebra on tall matrices, a block of rows at a time.

Gram matrices are fast but square the condition number. So each is checked, and QR
takes over where it would lose too many digits.
Only NumPy is used: SciPy ships its own BLAS, and their threads slow each other down.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._typing import Array

# Small enough for a weighted copy of a block to stay in the processor's cache.
_BLOCK_ROWS = 4096
# A scaled Gram matrix is trusted down to this eigenvalue: it then keeps 10 digits.
_SAFE = 1e-6
# A column is redundant if this share of its length, or less, is new.
_RANK_TOLERANCE = 1e-11


def row_blocks(rows: int) -> Iterator[slice]:
    return (slice(i, i + _BLOCK_ROWS) for i in range(0, rows, _BLOCK_ROWS))


def slices(widths: Iterable[int]) -> list[slice]:
    """Give the places of blocks of these widths, set side by side."""
    ends = itertools.accumulate(widths, initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def times(first: Any, second: Any) -> Any:
    """Multiply, without a pass over the rows where one side is the number 1."""
    if isinstance(second, float) and second == 1:
        return first
    return second if isinstance(first, float) and first == 1 else first * second


def cross(left: Array, weights: Array, right: Array) -> Array:
    """Compute ``left.T @ diag(weights) @ right`` without a full-size copy."""
    if right.shape[1] < left.shape[1]:
        return cross(right, weights, left).T
    if left.shape[1] == 1:
        return (left.T * weights) @ right
    total = np.zeros((left.shape[1], right.shape[1]))
    # NumPy computes only half of a matrix times its own transpose.
    is_symmetric = left is right and weights.min() >= 0
    scale = np.sqrt(weights) if is_symmetric else weights
    for rows in row_blocks(len(left)):
        scaled = left[rows].T * scale[rows]
        total += scaled @ (scaled.T if is_symmetric else right[rows])
    return total


def row_products(left: Array, middle: Array, right: Array) -> Array:
    """Compute the diagonal of ``left @ middle @ right.T``."""
    if right.shape[1] > left.shape[1]:
        return row_products(right, middle.T, left)
    out = np.empty(len(left))
    for rows in row_blocks(len(left)):
        out[rows] = np.einsum("ji,ji->i", middle.T @ left[rows].T, right[rows].T)
    return out


def column_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def take_rows(matrix: Array, rows: Array) -> Array:
    """Select rows by position, keeping each column contiguous."""
    return matrix.T.take(rows, axis=1).T


def inverse(matrix: Array, max_condition: float = 1e14) -> Array | None:
    """Invert after scaling to a unit diagonal; None if nearly singular."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    if not scale.all():
        return None
    scales = scale * scale[:, None]
    try:
        scaled = np.linalg.inv(matrix / scales)
    except np.linalg.LinAlgError:
        return None
    return scaled / scales if np.abs(scaled).max(initial=0) < max_condition else None


def generalised_inverse(gram: Array) -> Array:
    """Invert a Gram matrix in the directions that it has, whatever their scale."""
    scale = np.sqrt(np.maximum(gram.diagonal(), 0))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    axes = vectors[:, values > 1e-12] / scale[:, None]
    return axes / values[values > 1e-12] @ axes.T


def _is_safe(gram: Array) -> bool:
    """Tell whether a Gram matrix can be factored with little loss of precision."""
    scale = np.sqrt(gram.diagonal())
    if not scale.all():
        return False
    try:
        # This factors only if every eigenvalue is above the threshold.
        np.linalg.cholesky(gram / scale / scale[:, None] - _SAFE * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True


def triangular(matrix: Array) -> Array:
    """Give the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _qr_root(blocks: Iterable[Array], width: int) -> Array:
    root = np.zeros((width, width))
    for block in blocks:
        root = triangular(np.vstack([root, block]))
    return root


def gram_root(blocks: Callable[[], Iterable[Array]], width: int) -> Array:
    """Find R with ``R.T @ R = X.T @ X``, where `blocks` yields the rows of X."""
    gram = np.zeros((width, width))
    for block in blocks():
        gram += block.T @ block
    return np.linalg.cholesky(gram).T if _is_safe(gram) else _qr_root(blocks(), width)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """
    Which columns of a matrix are independent, each list in the matrix's order.

    ``matrix[:, omitted]`` equals ``matrix[:, kept] @ aliases``. `root` is the
    triangular factor of the kept columns if they need orthonormalising.
    """

    kept: Array
    omitted: Array
    aliases: Array
    root: Array | None

    @property
    def null_space(self) -> Array:
        null = np.zeros((len(self.kept) + len(self.omitted), len(self.omitted)))
        null[self.kept] = -self.aliases
        null[self.omitted] = np.eye(len(self.omitted))
        return null


def decompose(
    matrix: Array, order: Sequence[int] | None = None, rounding: Array | None = None
) -> Decomposition:
    """
    Keep each column that adds to those before it, taken in the given order.

    Column i of `rounding` has the relative errors to allow in judging column i.
    """
    width = matrix.shape[1]
    gram = matrix.T @ matrix
    is_kept = gram.diagonal() > 0
    if _is_safe(gram[is_kept][:, is_kept]):
        kept, omitted = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
        return Decomposition(kept, omitted, np.zeros((len(kept), len(omitted))), None)

    root = _qr_root((matrix[rows] for rows in row_blocks(len(matrix))), width)
    norms = np.sqrt(gram.diagonal())
    spanned, rank = np.zeros((width, width)), 0
    chosen: list[int] = []
    for i in range(width) if order is None else order:
        new, found = root[:, i], spanned[:rank]
        for _ in range(2):  # A second pass removes the rounding error of the first.
            new = new - found @ new @ found
        length = math.sqrt(new @ new)
        is_kept[i] = length > _RANK_TOLERANCE * norms[i]
        if is_kept[i] and rounding is not None and length < 1e-3 * norms[i]:
            weights = np.linalg.lstsq(root[:, chosen], root[:, i], rcond=None)[0]
            errors = rounding[:, i] * norms
            is_kept[i] = length > errors[i] + np.abs(weights) @ errors[chosen]
        if is_kept[i]:
            chosen.append(i)
            spanned[rank], rank = new / length, rank + 1
    kept, omitted = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    q, kept_root = np.linalg.qr(root[:, kept])
    aliases = np.linalg.solve(kept_root, q.T @ root[:, omitted])
    small = 1e-9 if rounding is None else 1e-7
    aliases[np.abs(aliases) * norms[kept, None] <= small * norms[omitted]] = 0
    is_safe = _is_safe(gram[is_kept][:, is_kept])
    return Decomposition(kept, omitted, aliases, None if is_safe else kept_root)
