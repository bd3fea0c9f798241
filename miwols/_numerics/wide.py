"""
Matrices with a row and a column for each of thousands of coefficients.

A large factor's levels share no row, so their part of a Gram matrix is diagonal. Its
inverse, and all that follows from it, is then a sparse matrix plus one of low rank.
Whatever is narrow is a plain array, so small fits never meet this class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from miwols._limits import check_full
from miwols._numerics.dense import row_blocks
from miwols._typing import Array, Matrix

_NARROW, _LARGE = 128, 2_000


def is_wide(*sizes: int) -> bool:
    return min(sizes) > _NARROW


def is_large(width: int) -> bool:
    """Tell whether a covariance of this many estimates is too large for an array."""
    return width > _LARGE


def sparse(values: Any, rows: Array, columns: Array, shape: tuple[int, ...]) -> Any:
    """Give a sparse matrix, adding up the values that share a place."""
    entries = np.broadcast_to(values, len(rows)), (rows, columns)
    return scipy.sparse.csr_array(entries, shape)


@dataclass(frozen=True, eq=False)
class Wide:
    """The matrix ``sparse + left @ right``, with an array's products and indexing."""

    sparse: Any
    left: Array
    right: Array

    ndim = 2
    # NumPy then leaves ``array @ wide`` to the methods below.
    __array_ufunc__ = None

    @classmethod
    def of(cls, entries: Any) -> "Wide":
        rows, columns = entries.shape
        entries = scipy.sparse.csr_array(entries)
        return cls(entries, np.zeros((rows, 0)), np.zeros((0, columns)))

    @classmethod
    def of_product(cls, left: Array, right: Array) -> "Wide":
        return cls(scipy.sparse.csr_array((len(left), right.shape[1])), left, right)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]

    def __len__(self) -> int:
        return len(self.left)

    @property
    def T(self) -> "Wide":
        return Wide(self.sparse.T.tocsr(), self.right.T, self.left.T)

    def toarray(self) -> Array:
        check_full(self.shape[0] * self.shape[1], 1)
        out, entries = self.left @ self.right, self.sparse.tocoo()
        np.add.at(out, (entries.row, entries.col), entries.data)
        return out

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        check_full(max(self.shape), min(self.shape))
        return self.toarray()

    def __getitem__(self, key: Any) -> "Wide":
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        entries = self.sparse[rows, :][:, columns]
        return Wide(entries, self.left[rows], self.right[:, columns])

    def diagonal(self) -> Array:
        return self.sparse.diagonal() + np.einsum("ij,ji->i", self.left, self.right)

    def __mul__(self, number: float) -> "Wide":
        return Wide(self.sparse * number, self.left, self.right * number)

    def __add__(self, other: "ArrayOrWide") -> "ArrayOrWide":
        if not isinstance(other, Wide):
            return self if np.ndim(other) == 0 and not other else self.toarray() + other
        sides = (self.left, self.right), (other.left, other.right)
        return _joined(self.sparse + other.sparse, sides)

    def __sub__(self, other: "ArrayOrWide") -> "ArrayOrWide":
        return self + other * -1.0

    def __rsub__(self, other: "ArrayOrWide") -> "ArrayOrWide":
        return self * -1.0 + other

    def __matmul__(self, other: Matrix) -> Any:
        if not isinstance(other, Wide):
            shape = len(self), other.shape[-1]
            if other.ndim == 2 and is_wide(*shape) and 2 * len(other) < min(shape):
                return Wide.of_product(self.toarray(), np.asarray(other))
            return self.sparse @ other + self.left @ (self.right @ other)
        if not is_wide(*other.shape):
            return self @ other.toarray()
        if not is_wide(*self.shape):
            return self.toarray() @ other
        sides = (self @ other.left, other.right), (self.left, self.right @ other.sparse)
        return _joined(self.sparse @ other.sparse, sides)

    def __rmatmul__(self, other: Array) -> Any:
        return (self.T @ other.T).T

    __radd__, __rmul__ = __add__, __mul__


# A matrix with all of an array's algebra, as a Gram matrix, an inverse or a loading is.
ArrayOrWide: TypeAlias = Array | Wide


def _joined(entries: Any, sides: Sequence[tuple[Array, Array]]) -> ArrayOrWide:
    """Add some products to a sparse matrix, without their terms that are 0."""
    lefts, rights = [], []
    for left, right in sides:
        is_used = left.any(axis=0) & right.any(axis=1)
        lefts.append(left if is_used.all() else left[:, is_used])
        rights.append(right if is_used.all() else right[is_used])
    return dense_if_small(Wide(entries, np.hstack(lefts), np.vstack(rights)))


def dense_if_small(matrix: ArrayOrWide) -> ArrayOrWide:
    """Give an array, unless the matrix is wide and much smaller in its parts."""
    if isinstance(matrix, Wide) and not (
        is_wide(*matrix.shape) and 2 * len(matrix.right) < min(matrix.shape)
    ):
        return matrix.toarray()
    return matrix


def full(matrix: Matrix) -> Array:
    """Give an array, however many columns it has."""
    return matrix.toarray() if isinstance(matrix, Wide) else np.asarray(matrix)


def identity(size: int) -> ArrayOrWide:
    return diagonal(np.ones(size)) if is_wide(size) else np.eye(size)


def diagonal(values: Array) -> Wide:
    each = np.arange(len(values))
    return Wide.of(sparse(values, each, each, (len(each), len(each))))


def block(parts: Sequence[Sequence[ArrayOrWide]]) -> ArrayOrWide:
    """Join rows of matrices into one."""
    if not any(isinstance(part, Wide) for row in parts for part in row):
        return np.concatenate([np.concatenate(row, axis=1) for row in parts])
    down, across = (
        np.cumsum([0, *sizes])
        for sizes in ([len(row[0]) for row in parts], [p.shape[1] for p in parts[0]])
    )
    entries, sides = [], []
    for i, row in enumerate(parts):
        for j, part in enumerate(map(as_wide, row)):
            own = part.sparse.tocoo()
            entries.append((own.data, own.row + down[i], own.col + across[j]))
            left = np.zeros((down[-1], len(part.right)))
            right = np.zeros((len(part.right), across[-1]))
            left[down[i] : down[i + 1]] = part.left
            right[:, across[j] : across[j + 1]] = part.right
            sides.append((left, right))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return _joined(sparse(values, rows, columns, (down[-1], across[-1])), sides)


def as_wide(matrix: ArrayOrWide) -> Wide:
    """Write an array as a product through its shorter side."""
    if isinstance(matrix, Wide):
        return matrix
    if len(matrix) <= matrix.shape[1]:
        return Wide.of_product(np.eye(len(matrix)), matrix)
    return Wide.of_product(matrix, np.eye(matrix.shape[1]))


def bordered(matrix: Wide) -> tuple[Array, Array] | None:
    """Find the positions that meet only in the sparse part, and then the others."""
    is_inner = matrix.sparse.diagonal() != 0
    if (
        matrix.left[is_inner].any(axis=0) & matrix.right[:, is_inner].any(axis=1)
    ).any():
        return None
    return np.flatnonzero(is_inner), np.flatnonzero(~is_inner)


def trace_of_product(first: ArrayOrWide, second: ArrayOrWide) -> float:
    if not (isinstance(first, Wide) and isinstance(second, Wide)):
        return float(np.einsum("ij,ji->", full(first), full(second)))
    shared = first.sparse.multiply(second.sparse.T).sum()
    shared += np.vdot(second.right.T, first.sparse @ second.left)
    return float(shared + np.vdot(first.right.T, full(second @ first.left)))


def entries_at(matrix: ArrayOrWide, rows: Array, columns: Array) -> Array:
    """Give the entry at each pair of positions."""
    if not isinstance(matrix, Wide):
        return matrix[rows, columns]
    out, right = np.empty(len(rows)), np.ascontiguousarray(matrix.right.T)
    for at in row_blocks(len(rows)):
        out[at] = np.einsum("ij,ij->i", matrix.left[rows[at]], right[columns[at]])
        out[at] += np.ravel(matrix.sparse[rows[at], columns[at]])
    return out
