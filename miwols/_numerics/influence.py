"""
Each row's first-order effect on an estimate, kept in factored form.

Stacked estimating equations have a block-triangular Jacobian, so the influence of
a later model is its own plus a multiple of the earlier ones'. Keeping the terms
apart lets HC2 adjust each model by its own leverage, and needs no n-by-k array.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from miwols._frequencies import Frequencies
from miwols._numerics.coded import Coded
from miwols._numerics.dense import multiply, row_blocks
from miwols._numerics.linalg import (
    by_slices,
    hstack,
    product,
    row_products,
    slices,
    take_rows,
)
from miwols._numerics.wide import ArrayOrWide, Wide, block, full, identity
from miwols._typing import Array, Matrix

Kind = Literal["outcome", "propensity", "average"]
# A row with less than this left of 1 - leverage is fitted exactly.
EXACT_FIT = 1e-9
# Up to these rows times levels, a deferred influence is worked out for every level.
_FEW_CELLS = 10_000_000


class Scaled(NamedTuple):
    """A matrix with each row multiplied by a number, not yet multiplied out."""

    scale: Array
    matrix: Matrix


@dataclass(frozen=True, eq=False)
class Residuals:
    """
    The residuals of one model in the stack, and its hat matrix ``X @ bread @ W.T``.

    X is how fast the residuals fall with the coefficients, and W holds the
    instruments. Each is in blocks of columns. `variance` is the residuals', up to a
    constant, unless it is the first scale of X as under a canonical link.
    """

    kind: Kind
    values: Array
    x: Sequence[Scaled]
    bread: ArrayOrWide
    w: Sequence[Scaled]
    variance: Array | None = None

    @classmethod
    def of_ones(cls, rows: int) -> "Residuals":
        """Stand in, with no leverage, for a model whose scores hold its residuals."""
        ones = np.ones(rows)
        nothing = [Scaled(ones, np.zeros((rows, 1)))]
        return cls("propensity", ones, nothing, np.eye(1), nothing)

    @cached_property
    def _leverage(self) -> Array:
        parts = slices(x.matrix.shape[1] for x in self.x)
        return sum(  # type: ignore[return-value]
            x.scale * w.scale * row_products(x.matrix, self.bread[i, j], w.matrix)
            for x, i in zip(self.x, parts, strict=True)
            for w, j in zip(self.w, parts, strict=True)
        )

    def leverage_complement(self, frequencies: Frequencies) -> Array:
        """Give one minus a person's leverage, which G-estimation can take past 1."""
        leverage = frequencies.per_person(self._leverage)
        return np.maximum(np.abs(1 - leverage), EXACT_FIT)

    @cached_property
    def noise(self) -> Any:
        """Each residual's standard deviation, up to a constant."""
        variance = self.x[0].scale if self.variance is None else self.variance
        return np.sqrt(np.maximum(variance, 1e-100))

    def sides(self, left: Any = 1.0, right: Any = 1.0) -> tuple[Matrix, Matrix]:
        """Give X and W in units of the noise, with their rows scaled further."""
        left, right = left / self.noise, multiply(self.noise, right)
        return (
            hstack([(scale * left, matrix) for scale, matrix in self.x]),
            hstack([(scale * right, matrix) for scale, matrix in self.w]),
        )

    def hat_factors(self) -> tuple[Array, Array]:
        """Give x and w, with ``x @ w.T`` the hat matrix in units of the noise."""
        x, w = map(np.asarray, self.sides())
        return x, w @ full(self.bread).T


@dataclass(frozen=True, eq=False)
class Scores:
    """Estimating functions: row i's are ``residual[i] * scale[i] * matrix[i]``."""

    residuals: Residuals
    scale: Array
    matrix: Matrix


@dataclass(frozen=True, eq=False)
class Deferred(Scores):
    """
    A model's influence on the sum of ``scale * matrix``, which mixes all the levels.

    So it is not worked out for each of a large factor's columns. `exact` gives it for a
    few estimates, from each row's slopes. `within` gives what stays in one level.
    """

    exact: Callable[[Array], "Influence"]
    within: Callable[[Array, Matrix], "Influence"]

    def times(self, loading: ArrayOrWide) -> "Influence":
        if not isinstance(loading, Wide) or np.prod(self.matrix.shape) <= _FEW_CELLS:
            return self._of_few(loading)
        # What passes between levels is under one part in their number of any one's own.
        own = self.within(self.scale, self.matrix) @ Wide.of(loading.sparse)
        axes, lengths = _independent_columns(loading.left)
        return own + self._of_few(axes) @ Wide.of_product(lengths, loading.right)

    def _of_few(self, loading: ArrayOrWide) -> "Influence":
        slopes = product(self.matrix, loading)
        return self.exact(np.multiply(slopes, self.scale[:, None], order="C"))


def _independent_columns(matrix: Array) -> tuple[Array, Array]:
    """Factor a matrix through fewer columns, if some of its own are repeats or 0."""
    _, first, copies = np.unique(
        np.cos(np.arange(len(matrix))) @ matrix, return_index=True, return_inverse=True
    )
    if not np.array_equal(matrix[:, first[copies]], matrix):
        return matrix, np.eye(matrix.shape[1])
    return matrix[:, first], np.eye(len(first))[:, copies]


@dataclass(frozen=True, eq=False)
class Influence:
    """A sum of scores, each times a matrix with one column per estimate."""

    loadings: Mapping[Scores, ArrayOrWide] = field(default_factory=dict)

    @classmethod
    def of_mean(cls, kind: Kind, centred: Array, shares: Array) -> "Influence":
        """Give the influence of a weighted mean, from weights that sum to 1."""
        ones, unit = np.ones((len(shares), 1)), np.eye(1)
        w = Scaled(shares, ones)
        residuals = Residuals(kind, centred, [Scaled(ones[:, 0], ones)], unit, [w])
        return cls({Scores(residuals, *w): unit})

    @property
    def width(self) -> int:
        return int(next(iter(self.loadings.values())).shape[1])

    def __matmul__(self, contrasts: ArrayOrWide) -> "Influence":
        return Influence({s: load @ contrasts for s, load in self.loadings.items()})

    def __add__(self, other: "Influence") -> "Influence":
        total = dict(self.loadings)
        for scores, loading in other.loadings.items():
            total[scores] = total[scores] + loading if scores in total else loading
        return Influence(total)

    def worked_out(self) -> "Influence":
        """Replace any `Deferred` parts, now that the estimates are known."""
        total = Influence()
        for scores, loading in self.loadings.items():
            if isinstance(scores, Deferred):
                total += scores.times(loading)
            else:
                total += Influence({scores: loading})
        return total

    def where(self, keep: Callable[[Residuals], bool]) -> "Influence":
        """Keep what comes through some of the models."""
        return Influence({s: v for s, v in self.loadings.items() if keep(s.residuals)})

    def by_model(self) -> dict[Residuals, "Influence"]:
        parts: dict[Residuals, dict[Scores, ArrayOrWide]] = {}
        for scores, loading in self.loadings.items():
            parts.setdefault(scores.residuals, {})[scores] = loading
        return {residuals: Influence(of_model) for residuals, of_model in parts.items()}

    @property
    def is_coded(self) -> bool:
        return any(isinstance(scores.matrix, Coded) for scores in self.loadings)

    def factored(
        self, values: Callable[[Residuals], Array]
    ) -> tuple[Matrix, ArrayOrWide]:
        """Give the scores side by side, with these residuals, and their loading."""
        scores = [(s.scale * values(s.residuals), s.matrix) for s in self.loadings]
        return hstack(scores), block([[v] for v in self.loadings.values()])

    def blocks(
        self, values: Callable[[Residuals], Array | float]
    ) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows and their influence, with these as the residuals."""
        is_few = self.is_coded or 4 * self.width < sum(map(len, self.loadings.values()))
        # Each term is scaled where it is narrower: after its loading, or before.
        after, before, loadings = [], [], []
        for scores, loading in self.loadings.items():
            matrix, scale = (
                scores.matrix,
                multiply(scores.scale, values(scores.residuals)),
            )
            if isinstance(matrix, Coded) or (is_few and matrix.shape[1] > self.width):
                after.append((by_slices(matrix, full(loading)), scale))
            else:
                before.append((full(matrix), scale))
                loadings.append(full(loading))
        parts = slices(map(len, loadings))
        joined = np.vstack([np.zeros((0, self.width)), *loadings])
        for rows in row_blocks(len(scale), max(self.width, len(joined))):
            scaled = np.empty((len(joined), len(scale[rows])))
            for (matrix, of_block), part in zip(before, parts, strict=True):
                np.multiply(matrix[rows].T, of_block[rows], out=scaled[part])
            total = (
                (scaled.T @ joined).T
                if after and self.width >= 8
                else joined.T @ scaled
            )
            for of_rows, of_block in after:
                total += of_rows(rows).T * of_block[rows]
            yield rows, total.T

    def by_row(self, values: Callable[[Residuals], Array | float]) -> Array:
        out = np.empty((len(next(iter(self.loadings)).scale), self.width), order="F")
        for rows, of_rows in self.blocks(values):
            out[rows] = of_rows
        return out

    def among_all_rows(self, member: Array) -> "Influence":
        """Place influence from a subset of rows among all rows, given its mask."""

        def padded(values: Array) -> Array:
            out = np.zeros((len(member), *np.shape(values)[1:]))
            out[member] = values
            return out

        def moved(old: Residuals, on_subset: Influence) -> Scores:
            x, w = (
                [Scaled(padded(scale), take_rows(m, nearest)) for scale, m in side]
                for side in (old.x, old.w)
            )
            variance = None if old.variance is None else padded(old.variance)
            new = Residuals(old.kind, padded(old.values), x, old.bread, w, variance)
            matrix = padded(on_subset.by_row(lambda _: 1.0))
            return Scores(new, np.ones(len(member)), matrix)

        nearest, unit = np.cumsum(member) - 1, np.eye(self.width)
        by_model = self.worked_out().by_model()
        return Influence({moved(*item): unit for item in by_model.items()})


@dataclass(frozen=True, eq=False)
class Statistic:
    """
    Estimates, with their influence on request: a bootstrap never asks.

    `source` has any fewer estimates that they are functions of, and the gradient.
    """

    value: Array
    influence: Callable[[], Influence]
    source: "tuple[Statistic, ArrayOrWide] | None" = None

    @classmethod
    def stack(cls, *parts: "Statistic") -> "Statistic":
        value = np.concatenate([part.value for part in parts])

        kept: list[Influence] = []

        def influence() -> Influence:
            if not kept:  # The covariance and the check of support both ask.
                at, every = slices(len(p.value) for p in parts), identity(len(value))
                each = (
                    p.influence() @ every[place]
                    for p, place in zip(parts, at, strict=True)
                )
                kept.append(sum(each, Influence()))
            return kept[0]

        return cls(value, influence)

    def mapped(self, value: Array, gradient: ArrayOrWide) -> "Statistic":
        """Give functions of these estimates; `gradient` has a column for each."""
        source = (self, gradient) if len(self.value) < len(value) else None
        return Statistic(value, lambda: self.influence() @ gradient, source)
