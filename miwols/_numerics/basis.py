"""Well-conditioned columns to compute with, in place of a design's own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from miwols._numerics.linalg import has_many_levels, hstack, take_rows
from miwols._numerics.rank import decompose, transformed
from miwols._numerics.wide import ArrayOrWide, block, identity
from miwols._typing import Array, Matrix


@dataclass(frozen=True, eq=False)
class Basis:
    """
    Independent columns that span a design: its own, or orthonormal ones from QR.

    ``matrix = design @ transform``, so `transform` maps coefficients back. It is made
    from the design's columns at the positions `used`. A design coefficient is
    `identified` unless it takes part in a redundancy. Ranks are always judged on
    `design`, whose exact zeros the orthonormal columns blur.
    """

    design: Matrix
    matrix: Matrix
    transform: ArrayOrWide
    used: Array
    identified: Array

    @classmethod
    def of_independent(cls, design: Matrix, conditioner: ArrayOrWide | None) -> "Basis":
        """Use columns known to be independent, as decompose() found them."""
        width = design.shape[1]
        matrix, transform = design, identity(width)
        if conditioner is not None:
            matrix, transform = transformed(design, conditioner), conditioner
        return cls(design, matrix, transform, np.arange(width), np.ones(width, bool))

    @classmethod
    def of(cls, design: Matrix) -> "Basis":
        rank = decompose(design)
        if not len(rank.omitted):
            return cls.of_independent(design, rank.conditioner)
        inner = cls.of_independent(design[:, rank.kept], rank.conditioner)
        transform = identity(rank.width)[:, rank.kept] @ inner.transform
        return cls(design, inner.matrix, transform, rank.kept, ~rank.involved)

    @property
    def independent(self) -> Matrix:
        """The design's own columns that `matrix` is made from."""
        return self.design[:, self.used]

    @cached_property
    def dense(self) -> "Basis":
        """The same, as arrays."""
        design = np.asarray(self.design)
        matrix = design if self.matrix is self.design else np.asarray(self.matrix)
        transform = np.asarray(self.transform)
        return replace(self, design=design, matrix=matrix, transform=transform)

    @property
    def dense_if_few(self) -> "Basis":
        """The same as arrays, unless it has a factor with very many levels."""
        return self if has_many_levels(self.matrix) else self.dense

    def on(self, rows: Array) -> "Basis":
        """Give a basis for the rows at some positions, where rank may be lost."""
        return Basis.of(take_rows(self.design, rows))

    def extended(self, design: Matrix) -> "Basis":
        """Compute the same columns for more rows."""
        return replace(self, design=design, matrix=transformed(design, self.transform))

    def narrowed(self, rows: Array, columns: Array, identified: Array) -> "Basis":
        """Keep a mask of columns, conditioned for the rows at some positions."""
        inner = Basis.of(take_rows(self.design, rows)[:, columns])
        transform = identity(len(columns))[:, columns] @ inner.transform
        used = np.flatnonzero(columns)[inner.used]
        matrix = transformed(self.design, transform)
        return Basis(self.design, matrix, transform, used, identified)

    def isolating(self, rows: Array) -> "Basis":
        """
        Give columns of their own to the directions that only some rows inform.

        Those columns are exactly zero elsewhere, so the equations stay solvable
        when the rows have next to no weight.
        """
        design = self.independent
        rank = decompose(take_rows(design, np.flatnonzero(~rows)))
        if not len(rank.omitted):
            return self
        shared = identity(rank.width)[:, rank.kept]
        if rank.conditioner is not None:
            shared = shared @ rank.conditioner
        isolated = rows * 1.0, rank.along_null(design)
        matrix = hstack([(1.0, transformed(design, shared)), isolated])
        placed = identity(len(self.identified))[:, self.used]
        transform = placed @ block([[shared, rank.null_space]])
        return replace(self, matrix=matrix, transform=transform)
