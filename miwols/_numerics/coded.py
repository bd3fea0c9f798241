"""
A design that keeps its categories as codes, in place of a dense column for each.

A sum over rows then adds up the weights of each code, and works on a small table.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from miwols._limits import check_full
from miwols._numerics import dense
from miwols._numerics.dense import multiply
from miwols._numerics.wide import (
    ArrayOrWide,
    Wide,
    dense_if_small,
    entries_at,
    full,
    sparse,
)
from miwols._typing import Array, Matrix

# From this many, it is quicker to look up a cell's row than each of its columns.
_MANY_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Block:
    """
    Some `columns` of a design, which are ``scale * table[codes]``.

    With no codes, the table has every row. A sparse table is that of a large factor's
    levels: each code has a 1 in at most one column.
    """

    columns: Array
    table: Any
    codes: Array | None = None
    scale: Any = 1.0

    @property
    def is_levels(self) -> bool:
        return scipy.sparse.issparse(self.table)

    @cached_property
    def by_rows(self) -> Array:
        return np.ascontiguousarray(self.table)

    def _scale_on(self, rows: Any) -> Any:
        return self.scale[rows] if np.ndim(self.scale) else self.scale

    def on(self, rows: Any) -> "Block":
        scale = self._scale_on(rows)
        if self.codes is not None:
            return Block(self.columns, self.table, self.codes[rows], scale)
        return Block(self.columns, dense.take_rows(self.table, rows), None, scale)

    def times(self, coef: Array) -> Callable[[slice], Array]:
        """Multiply, for any slice of rows. A narrow result has contiguous columns."""
        if self.codes is None:
            return lambda rows: (
                multiply(
                    dense.product(self.table[rows], coef).T, self._scale_on(rows)
                ).T
            )
        codes, table = self.codes, self.table
        if coef.ndim == 2 and coef.shape[1] >= _MANY_COLUMNS:
            by_cell = np.ascontiguousarray(table @ coef)
            return lambda rows: (
                multiply(by_cell.take(codes[rows], axis=0).T, self._scale_on(rows)).T
            )
        cells = np.ascontiguousarray((table @ coef).T)
        return lambda rows: (
            multiply(cells.take(codes[rows], axis=-1), self._scale_on(rows)).T
        )

    def sums(self, weights: Array) -> Array:
        weights = multiply(weights, self.scale)
        if self.codes is not None:
            weights = np.bincount(self.codes, weights, self.table.shape[0])
        return self.table.T @ weights

    def cross(self, weights: Any, other: "Block") -> Any:
        """Give ``self.T @ diag(weights) @ other`` unscaled, sparse for levels."""
        if other.codes is not None and (
            self.codes is None or other.is_levels > self.is_levels
        ):
            return other.cross(weights, self).T
        if not np.ndim(weights):
            weights = np.full(
                len(self.table if self.codes is None else self.codes), weights
            )
        if self.codes is None:
            return dense.cross(self.table, weights, other.table)
        totals: Any
        cells, others = self.table.shape[0], other.table.shape[0]
        if other.codes is None and other.table.shape[1] <= 3:
            each = (np.bincount(self.codes, weights * v, cells) for v in other.table.T)
            return self.table.T @ np.transpose(list(each))
        if other.codes is None:
            columns = weights, self.codes, np.arange(len(weights) + 1)
            totals = scipy.sparse.csc_array(columns, (cells, len(weights)))
            return self.table.T @ (totals @ other.by_rows)
        if self._shares_codes(other):
            shared = np.arange(min(cells, others))
            totals = np.bincount(self.codes, weights, len(shared))
            if not self.is_levels:
                return dense.cross(
                    self.table[: len(shared)], totals, other.table[: len(shared)]
                )
            totals = sparse(totals, shared, shared, (cells, others))
        elif cells * others > len(weights) or (self.is_levels and other.is_levels):
            entries = weights, (self.codes, other.codes)  # Left unsorted, for speed.
            totals = scipy.sparse.coo_array(entries, (cells, others))
        else:
            both = self.codes * others + other.codes
            totals = np.bincount(both, weights, cells * others).reshape(cells, others)
        return self.table.T @ (
            totals @ (other.table if other.is_levels else other.by_rows)
        )

    def _shares_codes(self, other: "Block") -> bool:
        if self.codes is None or other.codes is None:
            return False
        return self.codes is other.codes or np.array_equal(self.codes, other.codes)

    def row_products(self, middle: ArrayOrWide, other: "Block") -> Array:
        """Give the diagonal of ``self @ middle @ other.T``, unscaled."""
        if len(other.columns) > len(self.columns):
            return other.row_products(middle.T, self)
        if self._shares_codes(other):
            cells = np.arange(min(self.table.shape[0], other.table.shape[0]))
            left, right = (Block(b.columns, b.table, cells) for b in (self, other))
            return _row_products(left, right, middle).take(np.asarray(self.codes))
        return _row_products(
            replace(self, scale=1.0), replace(other, scale=1.0), middle
        )


def _row_products(left: Block, right: Block, middle: ArrayOrWide) -> Array:
    """Multiply unscaled blocks. Two of levels need just one entry for each row."""
    if left.is_levels and right.is_levels:
        # Counted from 1, so that 0 is a row with no level.
        i, j = (
            (b.table @ np.arange(1.0, len(b.columns) + 1)).astype(np.intp)[b.codes]
            for b in (left, right)
        )
        return entries_at(middle, i - 1, j - 1) * (i * j > 0)
    out = np.empty(len(left.table if left.codes is None else left.codes))
    first, second = left.times(full(middle)), right.times(np.eye(len(right.columns)))
    for rows in dense.row_blocks(len(out), len(right.columns)):
        out[rows] = np.einsum("ij,ij->i", first(rows), second(rows))
    return out


@dataclass(frozen=True, eq=False)
class Coded:
    """A matrix whose columns lie in blocks, with an array's products and indexing."""

    blocks: Sequence[Block]
    shape: tuple[int, ...]

    ndim = 2
    # NumPy then leaves ``weights @ coded`` to the method below.
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Matrix) -> "Coded":
        if isinstance(matrix, Coded):
            return matrix
        blocks = [Block(np.arange(matrix.shape[1]), matrix)] if matrix.shape[1] else []
        return cls(blocks, matrix.shape)

    @classmethod
    def of_groups(cls, groups: Array, size: int) -> "Coded":
        """Give a dummy for each numbered group."""
        each = np.arange(size)
        table = sparse(1.0, each, each, (size, size))
        return cls([Block(each, table, groups)], (len(groups), size))

    def __len__(self) -> int:
        return self.shape[0]

    @cached_property
    def is_level(self) -> Array:
        """Which columns are a large factor's."""
        marks = np.zeros(self.shape[1], dtype=bool)
        for block in self.blocks:
            marks[block.columns] = block.is_levels
        return marks

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        check_full(*self.shape)
        out = np.empty(self.shape, order="F")
        for block in self.blocks:
            table = block.table.toarray() if block.is_levels else block.table
            for place, values in zip(block.columns, table.T, strict=True):
                by_row = values if block.codes is None else values.take(block.codes)
                out[:, place] = multiply(by_row, block.scale)
        return out

    def __getitem__(self, key: Any) -> "Coded":
        """Take some rows, or with ``[:, columns]`` some columns."""
        if isinstance(key, tuple):
            return self._with_columns(np.arange(self.shape[1])[key[1]])
        if isinstance(key, slice):
            size = len(range(len(self))[key])
        else:
            key = np.flatnonzero(key) if key.dtype == bool else key
            size = len(key)
        return Coded([block.on(key) for block in self.blocks], (size, self.shape[1]))

    def _with_columns(self, columns: Array) -> "Coded":
        place, blocks = np.full(self.shape[1], -1), []
        place[columns] = np.arange(len(columns))
        for block in self.blocks:
            if len(inside := np.flatnonzero(place[block.columns] >= 0)):
                is_all = len(inside) == len(block.columns)
                table = block.table if is_all else block.table[:, inside]
                blocks.append(
                    replace(block, columns=place[block.columns[inside]], table=table)
                )
        return Coded(blocks, (len(self), len(columns)))

    def entrywise(self, function: Callable[[Any], Any]) -> "Coded":
        """Apply a function that keeps 0, 1 and products, as the sign does."""
        blocks = [
            replace(
                block,
                table=block.table if block.is_levels else function(block.table),
                scale=function(block.scale),
            )
            for block in self.blocks
        ]
        return Coded(blocks, self.shape)

    def __abs__(self) -> "Coded":
        return self.entrywise(abs)

    def times(self, coef: Matrix) -> Callable[[slice], Array]:
        """Multiply the tables just once, then give the product for slices of rows."""
        if not self.blocks:
            return lambda rows: np.zeros((len(range(len(self))[rows]), *coef.shape[1:]))
        first, *others = (b.times(full(coef[b.columns])) for b in self.blocks)

        def product(rows: slice) -> Array:
            total = first(rows)
            for part in others:
                total += part(rows)
            return total

        return product

    def __matmul__(self, coef: Matrix) -> Array:
        return self.times(coef)(slice(None))

    def __rmatmul__(self, weights: Array) -> Array:
        if weights.ndim == 2:
            return np.array([row @ self for row in weights]).reshape(len(weights), -1)
        out = np.empty(self.shape[1])
        for block in self.blocks:
            out[block.columns] = block.sums(weights)
        return out

    def tocsr(self) -> Any:
        total = scipy.sparse.csr_array(self.shape)
        rows = np.arange(len(self))
        for block in self.blocks:
            codes = rows if block.codes is None else block.codes
            entries = scipy.sparse.csr_array(block.table)[codes, :].tocoo()
            values = entries.data * np.broadcast_to(block.scale, len(self))[entries.row]
            total = total + sparse(
                values, entries.row, block.columns[entries.col], self.shape
            )
        return total

    def cross(self, weights: Any, other: "Coded") -> ArrayOrWide:
        """Give ``self.T @ diag(weights) @ other``, where only levels meet sparsely."""
        mine, theirs = np.flatnonzero(~self.is_level), np.flatnonzero(~other.is_level)
        shape = self.shape[1], other.shape[1]
        # Every row for the other's border of columns, and its levels for this one's.
        tall, flat = np.zeros((shape[0], len(theirs))), np.zeros((len(mine), shape[1]))
        levels = None
        for a, b, part in self._crossed(weights, other):
            if not b.is_levels:
                tall[np.ix_(a.columns, np.searchsorted(theirs, b.columns))] = part
            elif not a.is_levels:
                flat[np.ix_(np.searchsorted(mine, a.columns), b.columns)] = part
            else:
                entries = part.tocoo()
                entries = sparse(
                    entries.data, a.columns[entries.row], b.columns[entries.col], shape
                )
                levels = entries if levels is None else levels + entries
        if len(theirs) == shape[1]:
            return tall
        if levels is None:
            flat[:, theirs] = tall
            return flat
        left = np.hstack([tall, np.arange(shape[0])[:, None] == mine])
        right = np.vstack([theirs[:, None] == np.arange(shape[1]), flat])
        return dense_if_small(Wide(levels, left, right))

    def row_products(self, middle: ArrayOrWide, other: "Coded") -> Array:
        """Give the diagonal of ``self @ middle @ other.T``."""
        out = np.zeros(len(self))
        for a, b in itertools.product(self.blocks, other.blocks):
            products = a.row_products(middle[a.columns][:, b.columns], b)
            out += multiply(multiply(products, a.scale), b.scale)
        return out

    def _crossed(
        self, weights: Any, other: "Coded"
    ) -> Iterator[tuple[Block, Block, Any]]:
        # Copies of a design share their tables, and each copy's blocks share a scale.
        scaled: dict[tuple[int, int], Any] = {}
        parts: dict[tuple[Any, ...], Any] = {}
        for i, a in enumerate(self.blocks):
            for b in other.blocks[i:] if other is self else other.blocks:
                if (scales := (id(a.scale), id(b.scale))) not in scaled:
                    scaled[scales] = multiply(multiply(weights, a.scale), b.scale)
                first, second = ((id(c.table), id(c.codes)) for c in (a, b))
                if (scales, second, first) in parts:
                    part = parts[scales, second, first].T
                else:
                    part = parts[scales, first, second] = a.cross(scaled[scales], b)
                yield a, b, part
                if other is self and a is not b:
                    yield b, a, part.T


def stored_cells(matrix: Matrix) -> int:
    """Count the numbers that a matrix holds in memory."""
    return sum(
        block.table.size + (0 if block.codes is None else len(block.codes))
        for block in Coded.of(matrix).blocks
    )
