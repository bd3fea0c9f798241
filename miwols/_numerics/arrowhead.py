"""
Generalised inverses of a design's weighted Gram matrices, by absorbing its levels.

A model may have several linear predictors, each with a copy of the design. A level of a
large factor then meets only its own copies and the other columns, which are the
border. So the information is an arrowhead matrix: small blocks down the diagonal.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from miwols._limits import check_full
from miwols._numerics.coded import Block, Coded
from miwols._numerics.dense import multiply, row_blocks
from miwols._numerics.linalg import (
    by_slices,
    cross,
    entrywise,
    generalised_inverse,
    gram_of,
    row_products,
    slices,
)
from miwols._numerics.wide import ArrayOrWide, Wide, dense_if_small, full, sparse
from miwols._typing import Array, Matrix

# As in generalised_inverse(), a scaled direction with less information has none.
_LEAST = 1e-12
# Up to these cells, a border is quicker written out.
_FEW_CELLS = 600_000


def levels_of(matrix: Matrix) -> Block | None:
    """Give the block of a design's largest factor, if that is kept as codes."""
    blocks = matrix.blocks if isinstance(matrix, Coded) else ()
    levels = (block for block in blocks if block.is_levels)
    return max(levels, key=lambda block: len(block.columns), default=None)


def inverse_cross(matrix: Matrix, weights: Array) -> ArrayOrWide:
    """Invert ``matrix.T @ diag(weights) @ matrix`` in the directions that it has."""
    if (arrowhead := Arrowhead.of(matrix)) is None:
        return generalised_inverse(cross(matrix, weights, matrix))
    return arrowhead.inverse(1, lambda *_: weights)


def inverse_gram(matrix: Matrix) -> ArrayOrWide:
    """Do the same without weights."""
    if isinstance(matrix, Coded):
        return inverse_cross(matrix, np.ones(len(matrix)))
    return generalised_inverse(gram_of(matrix))


def leverages(matrix: Matrix, inverse: ArrayOrWide) -> Array:
    """Give the diagonal of the hat matrix, from what inverse_gram() gave."""
    if not isinstance(inverse, Wide):
        return row_products(matrix, inverse, matrix)
    # No row has two levels, so only the diagonal of the sparse part counts.
    out = entrywise(np.square, matrix) @ inverse.sparse.diagonal()
    product = by_slices(matrix, inverse.left)
    for rows in row_blocks(len(matrix)):
        out[rows] += np.square(product(rows)).sum(axis=1)
    return out


@dataclass(frozen=True, eq=False)
class Arrowhead:
    """A design, as its `levels` and the `border`, whose columns lie at `places`."""

    levels: Block
    border: Matrix
    places: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Arrowhead | None":
        if (levels := levels_of(matrix)) is None:
            return None
        is_border = np.ones(matrix.shape[1], dtype=bool)
        is_border[levels.columns] = False
        border = matrix[:, is_border]
        check_full(0, border.shape[1])
        if border.shape[1] * len(border) <= _FEW_CELLS:
            border = np.ascontiguousarray(border)
        return cls(levels, border, np.flatnonzero(is_border))

    @cached_property
    def _level_of_row(self) -> Array:
        """Each row's level, as a position. Rows with no dummy come after the last."""
        size = len(self.levels.columns)
        positions = size - self.levels.table @ np.arange(size, 0, -1)
        return positions.astype(np.intp)[self.levels.codes]

    def inverse(self, copies: int, weights: Callable[[int, int], Array]) -> ArrayOrWide:
        """Invert the matrix whose part j, k is the Gram matrix under its `weights`."""
        size, width = len(self.levels.columns), len(self.places)
        blocks, sides, corner = self._parts(copies, weights)
        roots = _inverse_roots(blocks, np.einsum("ljj->lj", blocks))
        shared = roots.transpose(0, 2, 1) @ sides
        flat = shared.reshape(size * copies, copies * width)
        # Schur's complement: what the levels leave of the border.
        [rest] = _inverse_roots((corner - flat.T @ flat)[None], corner.diagonal()[None])

        starts, total = (size + width) * np.arange(copies), (size + width) * copies
        own = self.levels.columns[:, None] + starts
        low = np.empty((total, len(rest)))
        low[own.ravel()] = (roots @ shared).reshape(flat.shape) @ -rest
        low[(starts[:, None] + self.places).ravel()] = rest
        within = sparse(
            (roots @ roots.transpose(0, 2, 1)).ravel(),
            own.repeat(copies, axis=1).ravel(),
            np.tile(own, copies).ravel(),
            (total, total),
        )
        return dense_if_small(Wide(within, low, low.T))

    def null_space(self, sizes: Array) -> tuple[Array, Array]:
        """
        Give the places of the levels with no row, and the design's other null vectors.

        `sizes` has the sum of squares against which each column is judged.
        """
        blocks, sides, corner = self._parts(1, lambda *_: np.ones(len(self.border)))
        counts, scale = blocks[:, 0], np.sqrt(sizes[self.places])[:, None]
        means = sides[:, 0] / np.where(counts > 0, counts, 1)
        within = (corner - sides[:, 0].T @ means) / scale / scale.T
        values, vectors = np.linalg.eigh(within)
        of_border = vectors[:, values < 100 * _LEAST] / scale
        null = np.empty((len(sizes), of_border.shape[1]))
        null[self.places], null[self.levels.columns] = of_border, -means @ of_border
        return self.levels.columns[counts[:, 0] == 0], null

    def _parts(
        self, copies: int, weights: Callable[[int, int], Array]
    ) -> tuple[Array, Array, Array]:
        """Give each level's block, where it meets the border, and the border's own."""
        size, width = len(self.levels.columns), len(self.places)
        rows, blocks = self._level_of_row, np.empty((size, copies, copies))
        sides = np.empty((size, copies, copies * width))
        corner, at = np.empty((copies * width,) * 2), slices([width] * copies)
        for j, k in itertools.combinations_with_replacement(range(copies), 2):
            weight = weights(j, k)
            scaled = multiply(weight, self.levels.scale)
            own = np.bincount(rows, multiply(scaled, self.levels.scale), size + 1)
            gram = full(cross(self.border, weight, self.border))
            blocks[:, j, k] = blocks[:, k, j] = own[:size]
            sides[:, j, at[k]] = sides[:, k, at[j]] = self._totals(scaled)[:size]
            corner[at[j], at[k]] = corner[at[k], at[j]] = gram
        return blocks, sides, corner

    def _totals(self, weights: Array) -> Array:
        """Add up the border's weighted rows in each level."""
        rows, size = self._level_of_row, len(self.levels.columns) + 1
        if isinstance(self.border, Coded):
            return full(Coded.of_groups(rows, size).cross(weights, self.border))
        by_row = weights, rows, np.arange(len(rows) + 1)
        return scipy.sparse.csc_array(by_row, (size, len(rows))) @ self.border


def _inverse_roots(grams: Array, diagonals: Array) -> Array:
    """For each Gram matrix, give R such that ``R @ R.T`` is a generalised inverse."""
    scale = np.sqrt(np.where(diagonals > 0, diagonals, 1))[:, :, None]
    values, vectors = np.linalg.eigh(grams / scale / scale.transpose(0, 2, 1))
    lengths = np.sqrt(np.where(values > _LEAST, values, np.inf))
    return vectors / scale / lengths[:, None]
