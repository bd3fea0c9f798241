"""
Which columns of a design are linearly independent, and how the others are aliased.

As in R's ``lm``, columns are taken in order, and one is omitted if its regression on
those kept before it leaves no residual. The residuals are found from the triangle R in
``X = Q R``, which has the same cross-products as X and only as many rows as columns.

A large factor's dummies, the *levels*, are first partialled out of the other columns,
the *border*, as in the Frisch-Waugh-Lovell theorem. Only the border then needs QR.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from miwols._numerics.coded import Block, Coded
from miwols._numerics.dense import row_blocks
from miwols._numerics.level_blocks import LevelBlocks
from miwols._numerics.linalg import (
    column_norms,
    entrywise,
    gram_of,
    hstack,
    is_safe,
    product,
    qr_root,
)
from miwols._numerics.wide import ArrayOrWide, Wide, full, identity, sparse
from miwols._typing import Array, Matrix

# A column is aliased if its residual has this share of its norm, or less.
RANK_TOLERANCE = 1e-11
# From this many rows, QR is slow.
_TALL = 10_000
# If a scaled Gram matrix's other eigenvalues pass this, its null space is accurate.
_CLEAR_EIGENVALUE = 1e-4


class Rounding(NamedTuple):
    """Each column's `relative_error`, and whether rounding may excuse its residual."""

    relative_error: Array
    is_excused: Array

    def of_columns(self, columns: Array) -> "Rounding":
        return Rounding(self.relative_error[columns], self.is_excused[columns])


@dataclass(frozen=True, eq=False)
class Decomposition:
    """
    Which columns of a matrix are independent, each list in the matrix's order.

    ``matrix[:, omitted]`` equals ``matrix[:, kept] @ aliases``. If the kept columns
    are nearly collinear, ``matrix[:, kept] @ conditioner`` has the same span and is
    well conditioned.
    """

    kept: Array
    omitted: Array
    aliases: Array
    conditioner: ArrayOrWide | None

    @property
    def width(self) -> int:
        return len(self.kept) + len(self.omitted)

    @property
    def involved(self) -> Array:
        """Mark the columns that take part in a redundancy."""
        is_involved = np.ones(self.width, dtype=bool)
        is_involved[self.kept] = self.aliases[:, self._is_aliased].any(axis=1)
        return is_involved

    @cached_property
    def _is_aliased(self) -> Array:
        """Mark the omitted columns that are not just zeros, as most levels' are."""
        return np.asarray(self.aliases.any(axis=0))

    @property
    def null_space(self) -> ArrayOrWide:
        """Give N with ``matrix @ N = 0``: each omitted column minus its aliases."""
        unit, is_aliased = identity(self.width), self._is_aliased
        combinations = (
            unit[:, self.kept]
            @ self.aliases[:, is_aliased]
            @ identity(len(is_aliased))[is_aliased]
        )
        return unit[:, self.omitted] - combinations

    def along_null(self, design: Matrix) -> Array | Coded:
        """
        Give ``design @ null_space``, with 0 where only rounding error is left.

        A row's prediction is estimable only if its row of this is all 0.
        """
        is_aliased = self._is_aliased
        null = full(self.null_space[:, is_aliased])
        of_aliased = design @ null
        rounding_error = 1e-8 * (entrywise(abs, design) @ np.abs(null))
        of_aliased *= np.abs(of_aliased) > rounding_error
        of_zeros = design[:, self.omitted[~is_aliased]]
        return _interleaved(of_zeros, of_aliased, is_second=is_aliased)


def decompose(
    matrix: Matrix, order: Sequence[int] | None = None, rounding: Rounding | None = None
) -> Decomposition:
    """Keep each column that is independent of those before it, in the given order."""
    gram = gram_of(matrix)
    norms = np.sqrt(gram.diagonal())
    kept, omitted = np.flatnonzero(norms), np.flatnonzero(norms == 0)
    if is_safe(gram[kept][:, kept] if len(omitted) else gram):
        return Decomposition(kept, omitted, np.zeros((len(kept), len(omitted))), None)

    is_level, level_means = _regress_on_levels(matrix, gram, kept)
    levels, border = kept[is_level[kept]], kept[~is_level[kept]]
    root = None if len(levels) else _root_from_eigenvalues(matrix, gram, border)
    if root is None:
        root = _root_within_levels(matrix, border, level_means)
    place_in_order = np.arange(len(norms)) if order is None else np.argsort(order)
    is_independent = _gram_schmidt(
        root,
        norms[border],
        np.argsort(place_in_order[border]),
        None if rounding is None else rounding.of_columns(border),
    )
    aliased = border[~is_independent]

    # ``matrix @ centring`` is the border, centred within the levels.
    centring = -level_means
    centring[border] = np.eye(len(border))
    # An aliased column, minus its regression on the independent ones, is 0.
    q, kept_root = np.linalg.qr(root[:, is_independent])
    slopes = np.linalg.solve(kept_root, q.T @ root[:, ~is_independent])
    null = centring[:, ~is_independent] - centring[:, is_independent] @ slopes
    negligible = 1e-9 if rounding is None else 1e-7
    null[np.abs(null) * norms[:, None] <= negligible * norms[aliased]] = 0
    # The levels went first, out of turn, so one of them may be the column to omit.
    involves_levels = bool(null[levels].any())
    if involves_levels:
        aliased = _echelon_pivots(null, norms, place_in_order, negligible)

    kept, omitted = np.setdiff1d(kept, aliased), np.union1d(omitted, aliased)
    aliases = np.zeros((len(kept), len(omitted)))
    aliases[:, np.searchsorted(omitted, aliased)] = -null[kept]
    if is_safe(gram[kept][:, kept]):
        conditioner = None
    elif involves_levels:
        conditioner = decompose(matrix[:, kept]).conditioner
    else:
        kept_centring = centring[kept][:, is_independent]
        conditioner = _conditioner(kept_centring, kept_root, is_level[kept])
    return Decomposition(kept, omitted, aliases, conditioner)


def _conditioner(centring: Array, root: Array, is_level: Array) -> ArrayOrWide:
    """Turn the border into the orthonormal ``X @ centring @ inv(R)``; keep levels."""
    unit = identity(len(is_level))
    conditioner = np.linalg.solve(root.T, centring.T).T @ unit[~is_level]
    if is_level.any():
        conditioner = conditioner + unit[:, is_level] @ unit[is_level]
    return conditioner


def _regress_on_levels(
    matrix: Matrix, gram: ArrayOrWide, kept: Array
) -> tuple[Array, Array]:
    """
    Mark some independent levels D, and regress the other kept columns B on them.

    The coefficients are ``inv(D'D) D'B``, which for one factor are its levels' means.
    They have a row for every column of the matrix, with 0 outside the levels.
    """
    coded, sums_of_squares = Coded.of(matrix), gram.diagonal()
    is_level = coded.is_level.copy()
    levels, inverse = kept[is_level[kept]], None
    if not len(levels):
        return is_level, np.zeros((len(sums_of_squares), len(kept)))
    if sum(block.is_levels for block in coded.blocks) > 1:
        # Dummies that share rows may be collinear. Any such go to the border.
        entries = (
            gram.sparse if isinstance(gram, Wide) else scipy.sparse.csr_array(gram)
        )
        blocks = LevelBlocks.of(entries, levels)
        doubtful = levels if blocks is None else blocks.dependent(_CLEAR_EIGENVALUE)
        is_level[doubtful] = False
        levels = kept[is_level[kept]]
        if (blocks := LevelBlocks.of(entries, levels)) is not None:
            inverse = blocks.inverse()
    if inverse is None:
        inverse = sparse(1 / sums_of_squares[levels], levels, levels, gram.shape)
    border = kept[~is_level[kept]]
    return is_level, inverse @ full(gram[:, border])


def _root_from_eigenvalues(
    matrix: Matrix, gram: ArrayOrWide, columns: Array
) -> Array | None:
    """
    Give ``R = sqrt(L) V'`` from ``X'X = V L V'``, which spares a tall X its QR.

    That is accurate only if each eigenvalue is clearly positive or else has ``X v = 0``
    in the rows themselves. Otherwise give None.
    """
    if len(matrix) < _TALL:
        return None
    gram = full(gram[columns][:, columns])
    norms = np.sqrt(gram.diagonal())
    eigenvalues, eigenvectors = np.linalg.eigh(gram / norms / norms[:, None])
    is_null = eigenvalues < _CLEAR_EIGENVALUE
    if eigenvalues[is_null].max(initial=0) > RANK_TOLERANCE:
        return None
    null = np.zeros((matrix.shape[1], is_null.sum()))
    null[columns] = eigenvectors[:, is_null] / norms[:, None]
    if column_norms(product(matrix, null)).max(initial=0) > RANK_TOLERANCE / 10:
        return None
    return (eigenvectors * np.sqrt(np.where(is_null, 0, eigenvalues))).T * norms


def _root_within_levels(matrix: Matrix, border: Array, level_means: Array) -> Array:
    """Give R in ``B - D @ level_means = Q R``, for the border B and the levels D."""
    columns = matrix if len(border) == matrix.shape[1] else matrix[:, border]
    if level_means.any():
        is_level = Coded.of(matrix).is_level
        dummies, means = matrix[:, is_level], level_means[is_level]
        residuals = (
            np.asarray(columns[rows]) - dummies[rows] @ means
            for rows in row_blocks(len(columns))
        )
        return qr_root(residuals, len(border))
    if (cells := _only_table(columns)) is not None:
        # A distinct row, times the root of its count, has its copies' cross-products.
        counts = np.bincount(np.asarray(cells.codes), minlength=len(cells.table))
        columns = (np.sqrt(counts)[:, None] * cells.table)[:, np.argsort(cells.columns)]
    blocks = (np.asarray(columns[rows]) for rows in row_blocks(len(columns)))
    return qr_root(blocks, len(border))


def _only_table(matrix: Matrix) -> Block | None:
    """Give the one small table that has every row of a design, if there is one."""
    if not isinstance(matrix, Coded) or len(matrix.blocks) != 1:
        return None
    [block] = matrix.blocks
    if block.codes is None or block.is_levels or np.ndim(block.scale):
        return None
    return block


def _gram_schmidt(
    root: Array, norms: Array, order: Array, rounding: Rounding | None
) -> Array:
    """
    Mark the columns that are independent of those before them in the `order`.

    With Q an orthonormal basis of those, a column x is independent if its residual
    ``x - Q Q'x`` has more than `RANK_TOLERANCE` of its norm, and is more than the
    `rounding` of the data could explain.
    """
    is_independent, orthonormal = np.zeros(len(root), dtype=bool), np.zeros(root.shape)
    earlier: list[int] = []
    for column in order:
        resid, basis = root[:, column], orthonormal[: len(earlier)]
        for _ in range(2):  # A second pass removes the rounding error of the first.
            resid = resid - basis @ resid @ basis
        resid_norm = math.sqrt(resid @ resid)
        if not resid_norm > RANK_TOLERANCE * norms[column]:
            continue
        is_small = resid_norm < 1e-3 * norms[column]
        if is_small and rounding is not None and rounding.is_excused[column]:
            slopes, *_ = np.linalg.lstsq(root[:, earlier], root[:, column], rcond=None)
            errors = rounding.relative_error * norms
            if resid_norm <= errors[column] + np.abs(slopes) @ errors[earlier]:
                continue
        is_independent[column] = True
        orthonormal[len(earlier)] = resid / resid_norm
        earlier.append(column)
    return is_independent


def _echelon_pivots(
    null: Array, norms: Array, place_in_order: Array, negligible: float
) -> Array:
    """
    Bring a null space to reduced echelon form, in place, and give the pivots.

    A vector's pivot is the last design column that it involves, which is the one to
    omit. Gaussian elimination makes that entry 1, and 0 in the other vectors.
    """

    def last_involved(vectors: Array) -> Array:
        size = np.abs(null[:, vectors]) * norms[:, None]
        is_involved = size > negligible * size.max(axis=0)
        null[:, vectors] *= is_involved
        return np.where(is_involved, place_in_order[:, None], -1).argmax(axis=0)

    pivots, remaining = np.empty(null.shape[1], np.intp), np.arange(null.shape[1])
    last = last_involved(remaining)
    while len(remaining):
        vector = remaining[np.argmax(place_in_order[last[remaining]])]
        remaining = remaining[remaining != vector]
        pivot = pivots[vector] = last[vector]
        null[:, vector] /= null[pivot, vector]
        others = np.setdiff1d(np.flatnonzero(null[pivot]), vector)
        null[:, others] -= null[:, [vector]] * null[pivot, others]
        last[others] = last_involved(others)
    return pivots


def transformed(design: Matrix, transform: ArrayOrWide) -> Matrix:
    """Give ``design @ transform``, in which a column that is only moved stays coded."""
    if not isinstance(design, Coded):
        return product(design, transform)
    width = transform.shape[1]
    if (block := _only_table(design)) is not None:
        table = block.table @ full(transform)[block.columns]
        blocks = [replace(block, columns=np.arange(width), table=table)]
        return Coded(blocks, (len(design), width))
    entries = scipy.sparse.csc_array(
        transform.sparse if isinstance(transform, Wide) else transform
    )
    # A column of the transform whose only entry is a 1 just picks one of the design's.
    has_one_entry = np.diff(entries.indptr) == 1
    is_moved = has_one_entry & (entries.T @ np.ones(len(transform)) == 1)
    if isinstance(transform, Wide):
        is_moved &= ~transform.right[transform.left.any(axis=0)].any(axis=0)
    picked = entries.indices[entries.indptr[:-1][is_moved]]
    combined = np.asfortranarray(design @ full(transform[:, ~is_moved]))
    return _interleaved(design[:, picked], combined, is_second=~is_moved)


def _interleaved(first: Matrix, second: Matrix, is_second: Array) -> Array | Coded:
    """Merge two matrices' columns, with the second's at the places marked."""
    places = np.argsort(is_second, kind="stable")
    return hstack([(1.0, first), (1.0, second)])[:, np.argsort(places)]


def in_use(matrix: Matrix) -> Array:
    """Mark the rows that are not all 0."""
    return entrywise(abs, matrix) @ np.ones(matrix.shape[1]) > 0
