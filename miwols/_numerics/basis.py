"""Well-conditioned columns to compute with, in place of a design's own."""

from dataclasses import dataclass, replace

import numpy as np

from miwols._numerics.linalg import decompose, take_rows
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """
    Independent columns that span a design: its own, or orthonormal ones from QR.

    ``matrix = design @ transform``, so `transform` maps coefficients back. A design
    coefficient is `identified` unless it takes part in a redundancy. Ranks are
    always judged on `design`, whose exact zeros the orthonormal columns blur.
    """

    design: Array
    matrix: Array
    transform: Array
    identified: Array

    @classmethod
    def of_independent(cls, design: Array, root: Array | None) -> "Basis":
        """Use columns known to be independent, given the `root` from decompose()."""
        matrix, transform = design, np.eye(design.shape[1])
        if root is not None:
            transform = np.asarray(np.linalg.solve(root, transform), dtype=float)
            matrix = _times(design, transform)
        return cls(design, matrix, transform, np.ones(len(transform), dtype=bool))

    @classmethod
    def of(cls, design: Array) -> "Basis":
        found = decompose(design)
        if not len(found.omitted):
            return cls.of_independent(design, found.root)
        inner = cls.of_independent(design[:, found.kept], found.root)
        transform = np.zeros((design.shape[1], len(found.kept)))
        transform[found.kept] = inner.transform
        identified = np.count_nonzero(found.null_space, axis=1) == 0
        return cls(design, inner.matrix, transform, identified)

    @property
    def used(self) -> Array:
        """The positions of the design's columns that the basis is made from."""
        return np.flatnonzero(np.count_nonzero(self.transform, axis=1))

    def on(self, rows: Array) -> "Basis":
        """Give a basis for the rows at some positions, where rank may be lost."""
        return Basis.of(take_rows(self.design, rows))

    def extended(self, design: Array) -> "Basis":
        """Compute the same columns for more rows."""
        return replace(self, design=design, matrix=_times(design, self.transform))

    def narrowed(self, rows: Array, columns: Array, identified: Array) -> "Basis":
        """Keep a mask of columns, conditioned for the rows at some positions."""
        inner = Basis.of(take_rows(self.design, rows)[:, columns])
        transform = np.zeros((len(columns), inner.transform.shape[1]))
        transform[columns] = inner.transform
        return Basis(self.design, _times(self.design, transform), transform, identified)

    def isolating(self, rows: Array) -> "Basis":
        """
        Give columns of their own to the directions that only some rows inform.

        Those columns are exactly zero elsewhere, so the equations stay solvable
        when the rows have next to no weight.
        """
        used = self.used
        design = self.design[:, used]
        found = decompose(take_rows(design, np.flatnonzero(~rows)))
        if not len(found.omitted):
            return self
        shared = Basis.of_independent(design[:, found.kept], found.root)
        own = _times(design, found.null_space) * rows[:, None]
        transform = np.zeros_like(self.transform)
        transform[used[found.kept], : len(found.kept)] = shared.transform
        transform[used, len(found.kept) :] = found.null_space
        matrix = np.vstack([shared.matrix.T, own.T]).T
        return replace(self, matrix=matrix, transform=transform)


def _times(design: Array, transform: Array) -> Array:
    """Multiply, keeping each column of the result contiguous."""
    return (transform.T @ design.T).T
