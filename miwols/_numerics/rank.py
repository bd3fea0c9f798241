"""Which columns of a design are independent, and how the others depend on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from miwols._numerics.coded import Block, Coded
from miwols._numerics.dense import row_blocks
from miwols._numerics.level_blocks import LevelBlocks
from miwols._numerics.linalg import (
    column_norms,
    gram_of,
    hstack,
    is_safe,
    product,
    qr_root,
)
from miwols._numerics.wide import Wide, full, identity, sparse
from miwols._typing import Array, Matrix

# A column is redundant if this share of its length, or less, is new.
RANK_TOLERANCE = 1e-11
# From these rows QR is slow. From this eigenvalue a null space is accurate without it.
_TALL, _SOUND = 10_000, 1e-4


@dataclass(frozen=True, eq=False)
class Decomposition:
    """
    Which columns of a matrix are independent, each list in the matrix's order.

    ``matrix[:, omitted]`` equals ``matrix[:, kept] @ aliases``. If the kept columns
    are badly conditioned, multiplying them by `conditioner` mends that.
    """

    kept: Array
    omitted: Array
    aliases: Array
    conditioner: Matrix | None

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
    def null_space(self) -> Matrix:
        every, is_aliased = identity(self.width), self._is_aliased
        less = (
            every[:, self.kept]
            @ self.aliases[:, is_aliased]
            @ identity(len(is_aliased))[is_aliased]
        )
        return every[:, self.omitted] - less

    def along_null(self, design: Matrix) -> Matrix:
        """Give ``design @ null_space``, with 0 where only rounding error is left."""
        is_aliased = self._is_aliased
        null = full(self.null_space[:, is_aliased])
        aliased = design @ null
        aliased *= np.abs(aliased) > 1e-8 * (abs(design) @ np.abs(null))
        both = hstack([(1.0, design[:, self.omitted[~is_aliased]]), (1.0, aliased)])
        return both[:, np.argsort(np.argsort(is_aliased, kind="stable"))]


def decompose(
    matrix: Matrix, order: Sequence[int] | None = None, rounding: Array | None = None
) -> Decomposition:
    """
    Keep each column that adds to those before it, taken in the given order.

    `rounding` has each column's relative error, and whether to allow for any in it.
    """
    gram = gram_of(matrix)
    norms = np.sqrt(gram.diagonal())
    kept, omitted = np.flatnonzero(norms), np.flatnonzero(norms == 0)
    if is_safe(gram[kept][:, kept] if len(omitted) else gram):
        return Decomposition(kept, omitted, np.zeros((len(kept), len(omitted))), None)

    # A large factor's levels are independent, so only what they leave needs QR.
    is_level, means = _absorbed(matrix, gram, kept)
    levels, border = kept[is_level[kept]], kept[~is_level[kept]]
    root = None if len(levels) else _root_if_aliased(matrix, gram, border)
    if root is None:
        root = _root_within(matrix, border, means)
    rank = np.argsort(order) if order is not None else np.arange(len(norms))
    errors = None if rounding is None else rounding[:, border]
    is_new = _independent(root, norms[border], np.argsort(rank[border]), errors)
    q, kept_root = np.linalg.qr(root[:, is_new])
    # Each column of this is a column of the border, less its levels' means.
    within = -means
    within[border] = np.eye(len(border))
    null = within[:, ~is_new]
    null -= within[:, is_new] @ np.linalg.solve(kept_root, q.T @ root[:, ~is_new])
    small, lost = 1e-9 if rounding is None else 1e-7, border[~is_new]
    null[np.abs(null) * norms[:, None] <= small * norms[lost]] = 0
    if is_moved := bool(null[levels].any()):
        lost = _last_in_order(null, norms, rank, small)
    kept, omitted = np.setdiff1d(kept, lost), np.union1d(omitted, lost)
    aliases = np.zeros((len(kept), len(omitted)))
    aliases[:, np.searchsorted(omitted, lost)] = -null[kept]
    if is_safe(gram[kept][:, kept]):
        return Decomposition(kept, omitted, aliases, None)
    if is_moved:
        conditioner = decompose(matrix[:, kept]).conditioner
    else:
        every, is_border = identity(len(kept)), ~is_level[kept]
        mixed = np.linalg.solve(kept_root.T, within[kept][:, is_new].T).T
        conditioner = mixed @ every[is_border]
        if len(levels):
            conditioner = conditioner + every[:, ~is_border] @ every[~is_border]
    return Decomposition(kept, omitted, aliases, conditioner)


def _absorbed(matrix: Matrix, gram: Matrix, kept: Array) -> tuple[Array, Array]:
    """Mark some independent levels, and regress the other kept columns on them."""
    is_level, diagonal = Coded.of(matrix).is_level.copy(), gram.diagonal()
    levels, inverse = kept[is_level[kept]], None
    if not len(levels):
        return is_level, np.zeros((len(diagonal), len(kept)))
    if sum(block.is_levels for block in Coded.of(matrix).blocks) > 1:
        entries = (
            gram.sparse if isinstance(gram, Wide) else scipy.sparse.csr_array(gram)
        )
        blocks = LevelBlocks.of(entries, levels)
        is_level[levels if blocks is None else blocks.dependent(_SOUND)] = False
        blocks = LevelBlocks.of(entries, levels := kept[is_level[kept]])
        inverse = blocks and blocks.inverse()
    if inverse is None:
        inverse = sparse(1 / diagonal[levels], levels, levels, gram.shape)
    return is_level, inverse @ full(gram[:, kept[~is_level[kept]]])


def _root_if_aliased(matrix: Matrix, gram: Matrix, columns: Array) -> Array | None:
    """Spare a tall matrix its QR, if each direction is either sound or exactly null."""
    if len(matrix) < _TALL:
        return None
    gram = full(gram[columns][:, columns])
    norms = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    is_null = values < _SOUND
    if values[is_null].max(initial=0) > RANK_TOLERANCE:
        return None
    null = np.zeros((matrix.shape[1], is_null.sum()))
    null[columns] = vectors[:, is_null] / norms[:, None]
    if column_norms(product(matrix, null)).max(initial=0) > RANK_TOLERANCE / 10:
        return None
    return (vectors * np.sqrt(np.where(is_null, 0, values))).T * norms


def _root_within(matrix: Matrix, border: Array, means: Array) -> Array:
    """Give the R of the border's QR decomposition, without its levels' means."""
    part, levels = matrix if len(border) == matrix.shape[1] else matrix[:, border], None
    if means.any():
        levels = matrix[:, matrix.is_level], means[matrix.is_level]
    elif (cells := _only_table(part)) is not None:
        counts = np.bincount(np.asarray(cells.codes), minlength=len(cells.table))
        part = (np.sqrt(counts)[:, None] * cells.table)[:, np.argsort(cells.columns)]
    blocks = (
        np.asarray(part[rows]) - (0 if levels is None else levels[0][rows] @ levels[1])
        for rows in row_blocks(len(part))
    )
    return qr_root(blocks, len(border))


def _only_table(matrix: Matrix) -> Block | None:
    """Give the one small table that has every row of a design, if there is one."""
    if not isinstance(matrix, Coded) or len(matrix.blocks) != 1:
        return None
    [block] = matrix.blocks
    return (
        None
        if block.codes is None or block.is_levels or np.ndim(block.scale)
        else block
    )


def _independent(
    root: Array, norms: Array, order: Array, rounding: Array | None
) -> Array:
    """Mark the columns that add to those before them."""
    is_new, spanned = np.zeros(len(root), dtype=bool), np.zeros(root.shape)
    chosen: list[int] = []
    for i in order:
        new, basis = root[:, i], spanned[: len(chosen)]
        for _ in range(2):  # A second pass removes the rounding error of the first.
            new = new - basis @ new @ basis
        length = math.sqrt(new @ new)
        is_new[i] = length > RANK_TOLERANCE * norms[i]
        if is_new[i] and rounding is not None and length < 1e-3 * norms[i]:
            weights = np.linalg.lstsq(root[:, chosen], root[:, i], rcond=None)[0]
            errors = rounding[0] * rounding[1, i] * norms
            is_new[i] = length > errors[i] + np.abs(weights) @ errors[chosen]
        if is_new[i]:
            spanned[len(chosen)] = new / length
            chosen.append(i)
    return is_new


def _last_in_order(null: Array, norms: Array, rank: Array, small: float) -> Array:
    """Reduce a null space in place, so that each vector has its own last column."""
    lost, left = np.empty(null.shape[1], np.intp), np.arange(null.shape[1])

    def last(columns: Array) -> Array:
        size = np.abs(null[:, columns]) * norms[:, None]
        null[:, columns] *= (is_there := size > small * size.max(axis=0))
        return np.where(is_there, rank[:, None], -1).argmax(axis=0)

    ends = last(left)
    while len(left):
        pivot = left[np.argmax(rank[ends[left]])]
        lost[pivot], left = ends[pivot], left[left != pivot]
        null[:, pivot] /= null[lost[pivot], pivot]
        others = np.setdiff1d(np.flatnonzero(null[lost[pivot]]), pivot)
        null[:, others] -= null[:, [pivot]] * null[lost[pivot], others]
        ends[others] = last(others)
    return lost


def transformed(design: Matrix, transform: Matrix) -> Matrix:
    """Give ``design @ transform``, in which a column that is only moved stays coded."""
    if not isinstance(design, Coded):
        return product(design, transform)
    width = transform.shape[1]
    if (block := _only_table(design)) is not None:
        table = block.table @ full(transform)[block.columns]
        blocks = [replace(block, columns=np.arange(width), table=table)]
        return Coded(blocks, (len(design), width))
    is_wide = isinstance(transform, Wide)
    entries = scipy.sparse.csc_array(transform.sparse if is_wide else transform)
    is_moved = (np.diff(entries.indptr) == 1) & (
        entries.T @ np.ones(len(transform)) == 1
    )
    if is_wide:
        is_moved &= ~transform.right[transform.left.any(axis=0)].any(axis=0)
    moved = design[:, entries.indices[entries.indptr[:-1][is_moved]]]
    mixed = np.asfortranarray(design @ full(transform[:, ~is_moved]))
    both = hstack([(1.0, moved), (1.0, mixed)])
    return both[:, np.argsort(np.argsort(~is_moved, kind="stable"))]


def in_use(matrix: Matrix) -> Array:
    """Mark the rows that are not all 0."""
    return abs(matrix) @ np.ones(matrix.shape[1]) > 0
