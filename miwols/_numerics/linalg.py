"""
Linear algebra on designs, whether arrays or `Coded`, and on their Gram matrices.

Gram matrices are fast but square the condition number. So each is checked, and QR
takes over where it would lose too many digits.
Only NumPy is used: SciPy ships its own BLAS, and their threads slow each other down.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from miwols._numerics import dense
from miwols._numerics.coded import Coded
from miwols._numerics.dense import multiply, row_blocks
from miwols._numerics.level_blocks import LevelBlocks, linked_sets
from miwols._numerics.wide import Wide, bordered, dense_if_small, full, is_wide, sparse
from miwols._typing import Array, Matrix

# A scaled Gram matrix is trusted down to this eigenvalue: it then keeps 10 digits.
SAFE = 1e-6


def slices(widths: Iterable[int]) -> list[slice]:
    """Give the places of blocks of these widths, set side by side."""
    ends = itertools.accumulate(widths, initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def hstack(parts: Sequence[tuple[Any, Matrix]]) -> Matrix:
    """Set scaled matrices side by side. The result is coded if any of them is."""
    if not any(isinstance(matrix, Coded) for _, matrix in parts):
        return np.vstack([multiply(matrix.T, scale) for scale, matrix in parts]).T
    places = slices(matrix.shape[1] for _, matrix in parts)
    blocks = [
        replace(
            block, columns=block.columns + at.start, scale=multiply(block.scale, scale)
        )
        for (scale, matrix), at in zip(parts, places, strict=True)
        for block in Coded.of(matrix).blocks
    ]
    return Coded(blocks, (len(parts[0][1]), places[-1].stop))


def cross(left: Matrix, weights: Any, right: Matrix) -> Matrix:
    """Compute ``left.T @ diag(weights) @ right`` without a full-size copy."""
    if isinstance(left, Coded) or isinstance(right, Coded):
        return Coded.of(left).cross(weights, Coded.of(right))
    return dense.cross(left, weights, right)


def gram_of(matrix: Matrix) -> Matrix:
    if isinstance(matrix, Coded):
        return matrix.cross(1.0, matrix)
    return matrix.T @ matrix


def totals(groups: Array, size: int, matrix: Matrix) -> Matrix:
    """Add up the rows of each numbered group."""
    if isinstance(matrix, Coded):
        return Coded.of_groups(groups, size).cross(1.0, matrix)
    members = sparse(1.0, groups, np.arange(len(groups)), (size, len(groups)))
    return (Wide.of(members) if isinstance(matrix, Wide) else members) @ matrix


def product(matrix: Matrix, coef: Matrix) -> Array:
    """Multiply, keeping each column of an array's result contiguous."""
    return matrix @ coef if isinstance(matrix, Coded) else dense.product(matrix, coef)


def by_slices(matrix: Matrix, coef: Array) -> Callable[[slice], Array]:
    """Give a function that computes the same for a slice of the rows."""
    if isinstance(matrix, Coded):
        return matrix.times(coef)
    return lambda rows: dense.product(matrix[rows], coef)


def entrywise(function: Callable[[Any], Any], matrix: Matrix) -> Matrix:
    """Apply a function that keeps 0, 1 and products, as the sign does."""
    return matrix.entrywise(function) if isinstance(matrix, Coded) else function(matrix)


def row_products(left: Matrix, middle: Matrix, right: Matrix) -> Array:
    """Compute the diagonal of ``left @ middle @ right.T``."""
    if right.shape[1] > left.shape[1]:
        return row_products(right, middle.T, left)
    if isinstance(left, Coded) or isinstance(right, Coded):
        return Coded.of(left).row_products(middle, Coded.of(right))
    out, first = np.empty(len(left)), by_slices(left, dense_if_small(middle))
    for rows in row_blocks(len(left)):
        out[rows] = np.einsum("ji,ji->i", first(rows).T, right[rows].T)
    return out


def has_many_levels(matrix: Matrix) -> bool:
    """Tell whether a design has a factor that is too large to write out."""
    return isinstance(matrix, Coded) and is_wide(int(matrix.is_level.sum()))


def column_norms(matrix: Matrix) -> Array:
    if isinstance(matrix, Coded):
        return np.sqrt(np.ones(len(matrix)) @ matrix.entrywise(np.square))
    if isinstance(matrix, Wide):
        squares = matrix.sparse.multiply(matrix.sparse).T @ np.ones(len(matrix))
        squares += 2 * np.einsum(
            "ji,ij->j", matrix.sparse.T @ matrix.left, matrix.right
        )
        low = column_norms(triangular(matrix.left) @ matrix.right)
        return np.sqrt(np.maximum(squares + low**2, 0))
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    """Select rows by position, keeping each column contiguous."""
    return matrix[rows] if isinstance(matrix, Coded) else dense.take_rows(matrix, rows)


def _diagonal_part(matrix: Matrix) -> tuple[Array, Array] | None:
    """Find the positions of a wide matrix whose own block is diagonal, and the rest."""
    if not isinstance(matrix, Wide) or (parts := bordered(matrix)) is None:
        return None
    return parts if matrix.sparse.count_nonzero() == len(parts[0]) else None


def _block_part(matrix: Matrix) -> tuple[LevelBlocks, Array] | None:
    """Do the same where that part has small blocks down its diagonal."""
    if not isinstance(matrix, Wide) or (parts := bordered(matrix)) is None:
        return None
    blocks = LevelBlocks.of(matrix.sparse, parts[0])
    return None if blocks is None else (blocks, parts[1])


def inverse(matrix: Matrix, max_condition: float = 1e14) -> Matrix | None:
    """Invert after scaling to a unit diagonal; None if nearly singular."""
    diagonal = matrix.diagonal()
    if not diagonal.all():
        return None
    if (parts := _diagonal_part(matrix)) is not None:
        levels, border = parts
        of_levels = sparse(1 / diagonal[levels], levels, levels, matrix.shape)
    elif (in_blocks := _block_part(matrix)) is not None:
        blocks, border = in_blocks
        if (of_levels := blocks.inverse(max_condition)) is None:
            return None
    else:
        return _inverse(full(matrix), diagonal, max_condition)
    tall, flat = full(matrix[:, border]), full(matrix[border])
    left, right = -(of_levels @ tall), -(flat @ of_levels)
    left[border] = right[:, border] = np.eye(len(border))
    # Schur's complement: what the levels leave of the border.
    if (rest := _inverse(flat @ left, diagonal[border], max_condition)) is None:
        return None
    return dense_if_small(Wide(of_levels, left @ rest, right))


def _inverse(matrix: Array, diagonal: Array, max_condition: float) -> Array | None:
    scale = np.sqrt(np.abs(diagonal))
    scales = scale * scale[:, None]
    try:
        scaled = np.linalg.inv(matrix / scales)
    except np.linalg.LinAlgError:
        return None
    return scaled / scales if np.abs(scaled).max(initial=0) < max_condition else None


def _axes(gram: Array, diagonal: Array, least: float) -> tuple[Array, Array, Array]:
    """Give a scale, and the eigenvalues past `least` and their vectors under it."""
    scale = np.sqrt(np.maximum(diagonal, 0))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return scale[:, None], values[values > least], vectors[:, values > least]


def generalised_inverse(gram: Matrix) -> Array:
    """Invert a Gram matrix in the directions that it has, whatever their scale."""
    scale, values, vectors = _axes(np.asarray(gram), gram.diagonal(), 1e-12)
    return vectors / scale / values @ (vectors / scale).T


def best_inverse(gram: Matrix) -> Matrix:
    """Invert a Gram matrix, or if it lacks some directions, invert the others."""
    bread = inverse(gram)
    return generalised_inverse(gram) if bread is None else bread


def is_safe(gram: Matrix) -> bool:
    """Tell whether a Gram matrix can be factored with little loss of precision."""
    diagonal = gram.diagonal()
    if not diagonal.all():
        return False
    if (parts := _diagonal_part(gram)) is not None:
        levels, border = parts
        tall = full(gram[:, border])
        shared = tall[levels].T / diagonal[levels] @ tall[levels]
        gram, diagonal = tall[border] - shared / (1 - SAFE), diagonal[border]
    elif (in_blocks := _block_part(gram)) is not None:
        blocks, border = in_blocks
        if len(blocks.dependent(0, SAFE)):
            return False
        tall = full(gram[:, border])
        shared = tall.T @ (blocks.inverse(shift=SAFE) @ tall)
        gram, diagonal = tall[border] - shared, diagonal[border]
    else:
        gram = full(gram)
    scale = np.sqrt(diagonal)
    try:
        # This factors only if every eigenvalue is above the threshold.
        np.linalg.cholesky(gram / scale / scale[:, None] - SAFE * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True


def triangular(matrix: Array) -> Array:
    """Give the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def qr_root(blocks: Iterable[Array], width: int) -> Array:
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


def root_from_gram(gram: Matrix) -> Matrix:
    """Find R with ``R.T @ R = gram``, which is 0 along what is only rounding error."""
    diagonal = gram.diagonal()
    if not isinstance(gram, Wide) or (rounds := _rounds(gram)) is None:
        scale, values, vectors = _axes(full(gram), diagonal, 1e-13)
        return (vectors * scale * np.sqrt(values)).T
    # Cholesky's method, on many levels at once.
    border = np.flatnonzero(rounds < 0)
    inner, tall = gram.sparse, full(gram[:, border])
    size, parts, sides = len(diagonal), 0, np.zeros((len(diagonal), len(border)))
    for turn in range(rounds.max() + 1):
        pivots = inner.diagonal()
        this_round = np.flatnonzero((rounds == turn) & (pivots > 1e-13 * diagonal))
        scale = sparse(pivots[this_round] ** -0.5, this_round, this_round, (size, size))
        rows, side = scale @ inner, scale @ tall
        inner, tall = inner - rows.T @ rows, tall - rows.T @ side
        tall[border] -= side.T @ side
        parts, sides = rows + parts, sides + side
    scale, values, vectors = _axes(tall[border], diagonal[border], 1e-13)
    sides[border[: len(values)]] = (vectors * scale * np.sqrt(values)).T
    return Wide(parts, sides, 1.0 * (border[:, None] == np.arange(size)))


def _rounds(gram: Wide) -> Array | None:
    """Count off the levels that meet each other, if they are few. The border is -1."""
    if (parts := bordered(gram)) is None or (sets := linked_sets(gram.sparse)) is None:
        return None
    rounds = sets[1]
    # A level that no row reaches has nothing to factor.
    rounds[parts[1][gram.diagonal()[parts[1]] != 0]] = -1
    return rounds
