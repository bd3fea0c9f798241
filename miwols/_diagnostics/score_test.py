"""
A robust score test for columns that count only in some rows.

Thousands of such columns are too many to write out, so the test works from sums over
just the rows that each pair shares. Where sums would lose digits, QR takes over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from miwols._covariance.sandwich import HC0, Clustered, under
from miwols._errors import MIWOLSError
from miwols._limits import limits
from miwols._numerics.basis import Basis
from miwols._numerics.coded import Coded
from miwols._numerics.dense import row_blocks
from miwols._numerics.influence import Influence, Residuals, Scores, Statistic
from miwols._numerics.linalg import (
    SAFE,
    cross,
    gram_of,
    hstack,
    inverse,
    slices,
    take_rows,
)
from miwols._numerics.rank import RANK_TOLERANCE, decompose
from miwols._numerics.wide import full
from miwols._typing import Array, Matrix


@dataclass(frozen=True, eq=False)
class Masked:
    """For each mask in turn, its `columns` of `base`, with 0 outside the mask."""

    base: Matrix
    masks: Sequence[Array]
    columns: Sequence[Array]

    @cached_property
    def _places(self) -> list[slice]:
        return slices(map(len, self.columns))

    @cached_property
    def _by_row(self) -> Matrix:
        """The base, as an array that is quick to pick rows from if it has no levels."""
        has_levels = Coded.of(self.base).is_level.any()
        return self.base if has_levels else np.ascontiguousarray(self.base)

    @property
    def width(self) -> int:
        return self._places[-1].stop

    def check_cells(self, rows: int) -> None:
        if rows * self.width > limits.max_cells:
            raise MIWOLSError(
                f"The interactions would fill {rows * self.width:,} cells, past the "
                f"limit of {limits.max_cells:,}. Narrow the test with confounder= or "
                "against=, or raise miwols.limits.max_cells."
            )

    def written_out(self) -> Array:
        self.check_cells(len(self.base))
        parts = zip(self.masks, self.columns, strict=True)
        return hstack(
            [(mask, np.asarray(self.base[:, columns])) for mask, columns in parts]
        )

    def cross(self, weights: Array, other: Matrix) -> Array:
        """Give ``other.T @ diag(weights) @ self``."""
        parts = []
        for mask, columns in zip(self.masks, self.columns, strict=True):
            rows = np.flatnonzero(mask)
            left, right = take_rows(other, rows), self._by_row[rows]
            parts.append(full(cross(left, weights[rows], right))[:, columns])
        return np.hstack(parts)

    def gram(self, weights: Array) -> Array:
        out, places = np.empty((self.width, self.width)), self._places
        for j, mask in enumerate(self.masks):
            sums = np.zeros((len(places) - j, *self.base.shape[1:] * 2))
            for rows, part in self._scaled(np.flatnonzero(mask), weights):
                for k, other in enumerate(self.masks[j:]):
                    sums[k] += full(gram_of(part[other[rows]]))
            for k, shared in enumerate(sums, j):
                block = shared[np.ix_(self.columns[j], self.columns[k])]
                out[places[j], places[k]], out[places[k], places[j]] = block, block.T
        return out

    def _scaled(self, rows: Array, weights: Array) -> Iterator[tuple[Array, Matrix]]:
        """Give blocks of the base's rows, times the weights' roots."""
        if not isinstance(self._by_row, np.ndarray):
            yield rows, hstack([(np.sqrt(weights[rows]), self._by_row[rows])])
            return
        for at in row_blocks(len(rows), self.base.shape[1]):
            yield rows[at], self._by_row[rows[at]] * np.sqrt(weights[rows[at], None])

    def times(self, coef: Array, rows: slice) -> Array:
        base = self.base[rows]
        total = np.zeros((len(base), coef.shape[1]))
        for mask, columns, at in zip(
            self.masks, self.columns, self._places, strict=True
        ):
            total[mask[rows]] += base[mask[rows]][:, columns] @ coef[at]
        return total


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """
    A test of the `added` columns, in a model of the `fitted` ones.

    Each row has its `curvature` in that model, its weighted residual, and the `noise`
    that stands for that residual in the sandwich.
    """

    fitted: Matrix
    added: Masked
    curvature: Array
    resid: Array
    noise: Array
    sandwich: HC0

    def run(self) -> tuple[float, int]:
        """Give chi-squared and its df, which are 0 if the columns add nothing."""
        if not self.added.width:
            return 0.0, 0
        return self._from_sums() or self._from_rows()

    def _from_sums(self) -> tuple[float, int] | None:
        added, weights = self.added, self.curvature
        decomposition = decompose(hstack([(np.sqrt(weights), self.fitted)]))
        x = Basis.of_independent(
            self.fitted[:, decomposition.kept], decomposition.conditioner
        ).matrix
        shared, gram = added.cross(weights, x), added.gram(weights)
        slopes = full(inverse(cross(x, weights, x), np.inf) @ shared)
        left, sizes = gram - shared.T @ slopes, np.sqrt(gram.diagonal())
        kept, root = _clear_columns(left, sizes)

        lost = np.setdiff1d(np.flatnonzero(sizes), kept)
        null = 1.0 * (np.arange(added.width)[:, None] == lost)
        if len(kept) and len(lost):
            null[kept] = -cho_solve((root, False), left[np.ix_(kept, lost)])
        if len(lost) and not self._are_zero(null / sizes[lost], x, slopes):
            return None
        if not len(kept):
            return 0.0, 0

        self._check_clusters(len(kept))
        slopes, ones = slopes[:, kept], np.ones((len(x), 1))
        score = added.cross(self.resid, ones)[0, kept] - (self.resid @ x) @ slopes
        if self.sandwich.clusters:
            return self._by_clusters(score, x, slopes, kept)
        squares = self.sandwich.frequencies.per_person(self.noise**2)
        if np.array_equal(squares, weights):
            return _chi_squared(score, left[np.ix_(kept, kept)], sizes[kept])
        gram_added = added.gram(squares)[np.ix_(kept, kept)]
        half = full(cross(x, squares, x) @ slopes) / 2
        half = slopes.T @ (half - added.cross(squares, x)[:, kept])
        return _chi_squared(
            score, gram_added + half + half.T, np.sqrt(gram_added.diagonal())
        )

    def _are_zero(self, null: Array, x: Matrix, slopes: Array) -> bool:
        """Check in the rows themselves that some combinations add nothing to `x`."""
        squares, less = np.zeros(null.shape[1]), slopes @ null
        for rows in row_blocks(len(x), len(squares)):
            left = self.added.times(null, rows) - x[rows] @ less
            squares += self.curvature[rows] @ left**2
        return bool(np.sqrt(squares.max()) <= RANK_TOLERANCE)

    def _by_clusters(
        self, score: Array, x: Matrix, slopes: Array, kept: Array
    ) -> tuple[float, int]:
        """Add up the rows that share every cluster, and treat each sum as a row."""
        ways = np.array(self.sandwich.clusterings)
        _, first, cells = np.unique(
            ways, return_index=True, return_inverse=True, axis=1
        )
        self.added.check_cells(len(first))
        members = Coded.of_groups(cells.ravel(), len(first))
        sums = self.added.cross(self.noise, members)[:, kept]
        sums -= full(cross(members, self.noise, x) @ slopes)
        if type(self.sandwich) is Clustered:  # Then each sum is a whole cluster's.
            meat = sums.T @ sums * self.sandwich.factor(*self.fitted.shape)
            if test := _chi_squared(score, meat, np.sqrt(meat.diagonal())):
                return test
        return self._wald(score, sums, np.ones(len(sums)), self.sandwich.on(first))

    def _from_rows(self) -> tuple[float, int]:
        weights = self.curvature
        both = hstack([(1.0, self.fitted), (1.0, self.added.written_out())])
        decomposition = decompose(hstack([(np.sqrt(weights), both)]))
        width = int(np.sum(decomposition.kept < self.fitted.shape[1]))
        if width == len(decomposition.kept):
            return 0.0, 0
        self._check_clusters(len(decomposition.kept) - width)
        # Conditioned in one step, as each part alone would magnify the other's error.
        basis = Basis.of_independent(
            both[:, decomposition.kept], decomposition.conditioner
        )
        x, added = basis.matrix[:, :width], np.asarray(basis.matrix[:, width:])
        slopes = inverse(cross(x, weights, x), np.inf) @ cross(x, weights, added)
        added = added - x @ full(slopes)
        return self._wald(self.resid @ added, added, self.noise, self.sandwich)

    def _check_clusters(self, width: int) -> None:
        sandwich = self.sandwich
        if sandwich.clusters and sandwich.usual_df(*self.fitted.shape) < 2 * width:
            raise MIWOLSError(
                f"{sandwich.clusters} clusters are too few to test {width} "
                "interactions. Test one indicator at a time, with confounder=."
            )

    def _wald(
        self, score: Array, matrix: Array, noise: Array, sandwich: HC0
    ) -> tuple[float, int]:
        model = Residuals("outcome", noise, [], np.eye(0), [])
        each = {Scores(model, np.ones(len(noise)), matrix): np.eye(len(score))}
        statistic = Statistic(score, lambda: Influence(each))
        rows, width = self.fitted.shape
        estimate = under(sandwich, statistic, (rows, width))
        return (
            _chi_squared(score, estimate.covariance, estimate.std_err)
            or estimate.wald()[:2]
        )


def _chi_squared(
    score: Array, covariance: Array, sizes: Array
) -> tuple[float, int] | None:
    """Give the statistic and its df, unless the covariance is nearly singular."""
    order, root = _clear_columns(covariance, sizes)
    if len(order) < len(score):
        return None
    return float(score[order] @ cho_solve((root, False), score[order])), len(score)


def _clear_columns(gram: Array, sizes: Array) -> tuple[Array, Array]:
    """Find columns that are far from redundant for their sizes, and their root."""
    scale = np.where(sizes > 0, sizes, np.inf)
    root, order, rank, _ = dpstrf(gram / scale / scale[:, None], tol=SAFE)
    # LAPACK does not hold the first pivot to the tolerance.
    rank = np.count_nonzero(root.diagonal()[:rank] ** 2 > SAFE)
    kept = order[:rank] - 1
    return kept, root[:rank, :rank] * sizes[kept]
