"""
Linear algebra on designs, whether arrays or `Coded`, and on their Gram matrices.

The Gram matrix ``X'X`` is fast but squares the condition number. So each is checked,
and QR takes over where it would lose too many digits.

With a large factor, a Gram matrix is partitioned as ``[[A, B], [C, D]]``. A is among
the factor's *levels*, and is diagonal or block diagonal. D is among the few other
columns, the *border*. Only the Schur complement ``D - C inv(A) B`` is then dense.

Only NumPy is used: SciPy ships its own BLAS, and their threads slow each other down.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard, overload

import numpy as np

from miwols._numerics import dense
from miwols._numerics.coded import Coded
from miwols._numerics.dense import multiply, row_blocks
from miwols._numerics.level_blocks import LevelBlocks, linked_sets
from miwols._numerics.wide import (
    ArrayOrWide,
    Wide,
    bordered,
    dense_if_small,
    full,
    is_wide,
    sparse,
)
from miwols._typing import Array, Matrix

# A scaled Gram matrix is trusted down to this eigenvalue: it then keeps 10 digits.
SAFE = 1e-6
# In place of a step of elimination, this marks a column of the border.
_BORDER = -1


def slices(widths: Iterable[int]) -> list[slice]:
    """Give the places of blocks of these widths, set side by side."""
    ends = itertools.accumulate(widths, initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


@overload
def hstack(parts: Sequence[tuple[Any, Array]]) -> Array: ...
@overload
def hstack(parts: Sequence[tuple[Any, Matrix]]) -> Array | Coded: ...
def hstack(parts: Sequence[tuple[Any, Matrix]]) -> Array | Coded:
    """Give ``[diag(a) A, diag(b) B, ...]`` from the pairs, coded if any matrix is."""
    if not any(isinstance(matrix, Coded) for _, matrix in parts):
        return np.vstack([multiply(full(each).T, scale) for scale, each in parts]).T
    places = slices(matrix.shape[1] for _, matrix in parts)
    blocks = [
        replace(
            block, columns=block.columns + at.start, scale=multiply(block.scale, scale)
        )
        for (scale, matrix), at in zip(parts, places, strict=True)
        for block in Coded.of(matrix).blocks
    ]
    return Coded(blocks, (len(parts[0][1]), places[-1].stop))


@overload
def cross(left: Array, weights: Any, right: Matrix) -> Array: ...
@overload
def cross(left: Matrix, weights: Any, right: Array) -> Array: ...
@overload
def cross(left: Matrix, weights: Any, right: Matrix) -> ArrayOrWide: ...
def cross(left: Matrix, weights: Any, right: Matrix) -> ArrayOrWide:
    """Compute ``left.T @ diag(weights) @ right`` without a full-size copy."""
    if isinstance(left, Coded) or isinstance(right, Coded):
        return Coded.of(left).cross(weights, Coded.of(right))
    return dense.cross(full(left), weights, full(right))


@overload
def gram_of(matrix: Array) -> Array: ...
@overload
def gram_of(matrix: Matrix) -> ArrayOrWide: ...
def gram_of(matrix: Matrix) -> ArrayOrWide:
    """Give the sums of squares and cross-products, ``matrix.T @ matrix``."""
    if isinstance(matrix, (np.ndarray, Wide)):
        return matrix.T @ matrix
    coded = Coded.of(matrix)
    return coded.cross(1.0, coded)


@overload
def totals(groups: Array, size: int, matrix: Array) -> Array: ...
@overload
def totals(groups: Array, size: int, matrix: Matrix) -> ArrayOrWide: ...
def totals(groups: Array, size: int, matrix: Matrix) -> ArrayOrWide:
    """Add up the rows of each numbered group."""
    if isinstance(matrix, Coded):
        return Coded.of_groups(groups, size).cross(1.0, matrix)
    members = sparse(1.0, groups, np.arange(len(groups)), (size, len(groups)))
    return (Wide.of(members) if isinstance(matrix, Wide) else members) @ matrix


def product(matrix: Matrix, coef: ArrayOrWide) -> Array:
    """Give ``matrix @ coef``, keeping each column of an array's result contiguous."""
    if isinstance(matrix, np.ndarray) and isinstance(coef, np.ndarray):
        return dense.product(matrix, coef)
    return matrix @ coef


def by_slices(matrix: Matrix, coef: ArrayOrWide) -> Callable[[slice], Array]:
    """Give a function that computes ``matrix[rows] @ coef`` for a slice of rows."""
    if isinstance(matrix, Coded):
        return matrix.times(coef)
    return lambda rows: product(matrix[rows], coef)


def entrywise(function: Callable[[Any], Any], matrix: Matrix) -> Matrix:
    """Apply a function that keeps 0, 1 and products, as the sign does."""
    return matrix.entrywise(function) if isinstance(matrix, Coded) else function(matrix)


def row_products(left: Matrix, middle: ArrayOrWide, right: Matrix) -> Array:
    """Compute the diagonal of ``left @ middle @ right.T``, as for leverages."""
    if right.shape[1] > left.shape[1]:
        return row_products(right, middle.T, left)
    if isinstance(left, Coded) or isinstance(right, Coded):
        return Coded.of(left).row_products(middle, Coded.of(right))
    diagonal = np.empty(len(left))
    left_times_middle = by_slices(left, dense_if_small(middle))
    for rows in row_blocks(len(left)):
        first, second = left_times_middle(rows), full(right[rows])
        diagonal[rows] = np.einsum("ji,ji->i", first.T, second.T)
    return diagonal


def has_many_levels(matrix: Matrix) -> TypeGuard[Coded]:
    """Tell whether a design has a factor that is too large to write out."""
    return isinstance(matrix, Coded) and is_wide(int(matrix.is_level.sum()))


def column_norms(matrix: Matrix) -> Array:
    """Give the square root of each column's sum of squares."""
    if isinstance(matrix, Coded):
        return np.sqrt(np.ones(len(matrix)) @ matrix.entrywise(np.square))
    if isinstance(matrix, Wide):
        # For columns s + u, of the sparse and the low-rank part: s's + 2 s'u + u'u.
        squares = matrix.sparse.multiply(matrix.sparse).T @ np.ones(len(matrix))
        squares += 2 * np.einsum(
            "ji,ij->j", matrix.sparse.T @ matrix.left, matrix.right
        )
        low_rank = column_norms(triangular(matrix.left) @ matrix.right)
        return np.sqrt(np.maximum(squares + low_rank**2, 0))
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


@overload
def take_rows(matrix: Array, rows: Array) -> Array: ...
@overload
def take_rows(matrix: Matrix, rows: Array) -> Matrix: ...
def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    """Select rows by position, keeping each column contiguous."""
    if isinstance(matrix, np.ndarray):
        return dense.take_rows(matrix, rows)
    return matrix[rows]


class _Partition(NamedTuple):
    """Where the `levels` and the `border` lie. Without `blocks`, A is diagonal."""

    levels: Array
    border: Array
    blocks: LevelBlocks | None


def _partition(matrix: ArrayOrWide) -> _Partition | None:
    """Partition a wide matrix, if its levels' part is diagonal or has small blocks."""
    if not isinstance(matrix, Wide) or (positions := bordered(matrix)) is None:
        return None
    levels, border = positions
    if matrix.sparse.count_nonzero() == len(levels):
        return _Partition(levels, border, blocks=None)
    blocks = LevelBlocks.of(matrix.sparse, levels)
    return None if blocks is None else _Partition(levels, border, blocks)


def inverse(matrix: ArrayOrWide, max_condition: float = 1e14) -> ArrayOrWide | None:
    """
    Invert after scaling to a unit diagonal; None if nearly singular.

    With S the Schur complement, a partitioned matrix has the inverse
    ``[[inv(A), 0], [0, 0]] + [[-inv(A) B], [I]] @ inv(S) @ [[-C inv(A), I]]``.
    """
    diagonal = matrix.diagonal()
    if not diagonal.all():
        return None
    if (partition := _partition(matrix)) is None:
        return _scaled_inverse(full(matrix), diagonal, max_condition)
    levels, border, blocks = partition
    if blocks is None:
        levels_inverse = sparse(1 / diagonal[levels], levels, levels, matrix.shape)
    elif (levels_inverse := blocks.inverse(max_condition)) is None:
        return None
    border_columns, border_rows = full(matrix[:, border]), full(matrix[border])
    left, right = -(levels_inverse @ border_columns), -(border_rows @ levels_inverse)
    left[border] = right[:, border] = np.eye(len(border))
    schur_inverse = _scaled_inverse(border_rows @ left, diagonal[border], max_condition)
    if schur_inverse is None:
        return None
    return dense_if_small(Wide(levels_inverse, left @ schur_inverse, right))


def _scaled_inverse(
    matrix: Array, diagonal: Array, max_condition: float
) -> Array | None:
    """Give ``inv(M / ss') / ss'``, with s the root of the `diagonal`, or else None."""
    scale = np.sqrt(np.abs(diagonal))
    scales = scale * scale[:, None]
    try:
        scaled = np.linalg.inv(matrix / scales)
    except np.linalg.LinAlgError:
        return None
    return scaled / scales if np.abs(scaled).max(initial=0) < max_condition else None


class _Spectrum(NamedTuple):
    """``gram = S V diag(eigenvalues) V' S``, for a diagonal `scale` S."""

    scale: Array
    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def of(cls, gram: Array, diagonal: Array, tolerance: float) -> "_Spectrum":
        """Scale by the root of a `diagonal`, and keep eigenvalues past `tolerance`."""
        scale = np.sqrt(np.maximum(diagonal, 0))
        scale[scale == 0] = 1
        eigenvalues, eigenvectors = np.linalg.eigh(gram / scale / scale[:, None])
        is_kept = eigenvalues > tolerance
        return cls(scale[:, None], eigenvalues[is_kept], eigenvectors[:, is_kept])

    def root(self) -> Array:
        return (self.eigenvectors * self.scale * np.sqrt(self.eigenvalues)).T

    def inverse(self) -> Array:
        unscaled = self.eigenvectors / self.scale
        return unscaled / self.eigenvalues @ unscaled.T


def generalised_inverse(gram: ArrayOrWide) -> Array:
    """Find G with ``gram @ G @ gram = gram``, whatever the units of the columns."""
    return _Spectrum.of(np.asarray(gram), gram.diagonal(), 1e-12).inverse()


def best_inverse(gram: ArrayOrWide) -> ArrayOrWide:
    """Give a Gram matrix's inverse, or a generalised one if it is singular."""
    ordinary = inverse(gram)
    return generalised_inverse(gram) if ordinary is None else ordinary


def is_safe(gram: ArrayOrWide) -> bool:
    """
    Tell whether a Gram matrix can be factored with little loss of precision.

    Scaled to a unit diagonal, its eigenvalues must all pass `SAFE`. That holds if
    ``gram - SAFE I`` is positive definite, and so if its A and Schur complement are.
    """
    diagonal = gram.diagonal()
    if not diagonal.all():
        return False
    if (partition := _partition(gram)) is None:
        gram = full(gram)
    else:
        levels, border, blocks = partition
        if blocks is not None and len(blocks.dependent(0, SAFE)):
            return False
        border_columns = full(gram[:, border])
        if blocks is None:
            between = border_columns[levels]
            explained = between.T / diagonal[levels] @ between / (1 - SAFE)
        else:
            explained = border_columns.T @ (blocks.inverse(shift=SAFE) @ border_columns)
        gram, diagonal = border_columns[border] - explained, diagonal[border]
    scale = np.sqrt(diagonal)
    try:
        np.linalg.cholesky(gram / scale / scale[:, None] - SAFE * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True


def triangular(matrix: Array) -> Array:
    """Give the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def qr_root(blocks: Iterable[Array], width: int) -> Array:
    """Give R in ``X = Q R``, updating it with each of the `blocks` of rows of X."""
    root = np.zeros((width, width))
    for block in blocks:
        root = triangular(np.vstack([root, block]))
    return root


def gram_root(blocks: Callable[[], Iterable[Array]], width: int) -> Array:
    """Find R with ``R.T @ R = X.T @ X``, where `blocks` yields the rows of X."""
    gram = np.zeros((width, width))
    for block in blocks():
        gram += block.T @ block
    return np.linalg.cholesky(gram).T if is_safe(gram) else qr_root(blocks(), width)


def root_from_gram(gram: ArrayOrWide) -> ArrayOrWide:
    """
    Find R with ``R.T @ R = gram``, which is 0 along what is only rounding error.

    For a partitioned matrix, ``R = [[U, inv(U') B], [0, T]]``. Here ``U'U = A`` by
    Cholesky's method, and ``T'T`` is the Schur complement.
    """
    diagonal, tolerance = gram.diagonal(), 1e-13
    if not isinstance(gram, Wide) or (steps := _elimination_steps(gram)) is None:
        return _Spectrum.of(full(gram), diagonal, tolerance).root()
    size, border = len(diagonal), np.flatnonzero(steps == _BORDER)
    # These two hold what is still to be factored.
    among_levels, border_columns = gram.sparse, full(gram[:, border])
    root_of_levels, root_of_border = 0, np.zeros((size, len(border)))
    for step in range(steps.max() + 1):
        pivots = among_levels.diagonal()
        levels = np.flatnonzero((steps == step) & (pivots > tolerance * diagonal))
        scale = sparse(pivots[levels] ** -0.5, levels, levels, (size, size))
        in_levels, in_border = scale @ among_levels, scale @ border_columns
        among_levels = among_levels - in_levels.T @ in_levels
        border_columns = border_columns - in_levels.T @ in_border
        border_columns[border] -= in_border.T @ in_border
        root_of_levels = in_levels + root_of_levels
        root_of_border = root_of_border + in_border
    schur = _Spectrum.of(border_columns[border], diagonal[border], tolerance)
    root_of_border[border[: len(schur.eigenvalues)]] = schur.root()
    border_places = 1.0 * (border[:, None] == np.arange(size))
    return Wide(root_of_levels, root_of_border, border_places)


def _elimination_steps(gram: Wide) -> Array | None:
    """
    Give the step of Cholesky's method that takes each level, or None if too many.

    Levels in different blocks share no row, so step k takes the kth of every block.
    """
    if (positions := bordered(gram)) is None:
        return None
    if (blocks := linked_sets(gram.sparse)) is None:
        return None
    (_, border), (_, steps) = positions, blocks
    # A level that no row reaches has nothing to factor.
    steps[border[gram.diagonal()[border] != 0]] = _BORDER
    return steps
