"""
How steady a sandwich variance is, and so its degrees of freedom.

Take the outcomes' noise as independent, with the family's variance. An estimate
moves by ``a @ noise``, and its sandwich variance is ``sum((q_g @ noise)**2)`` over
units g, with ``q_g = (I - H).T @ u_g`` and u the adjusted a. Bell and McCaffrey's df
is ``trace(G)**2 / trace(G @ G)``, where ``G = q @ q.T``. G is a diagonal matrix plus
``L @ K @ L.T``, whose rank is twice the number of coefficients, so it is never formed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from miwols._frequencies import ONCE, Frequencies
from miwols._numerics.dense import row_blocks
from miwols._numerics.influence import EXACT_FIT, Influence, Residuals
from miwols._numerics.linalg import cross, gram_of, gram_root, hstack, slices, totals
from miwols._numerics.wide import (
    ArrayOrWide,
    Wide,
    block,
    full,
    identity,
    is_large,
    trace_of_product,
)
from miwols._typing import Array, Matrix

# Past these rows the low-rank part is slow, and is left out where the df are ample.
_MANY_ROWS = 20_000
# Each model's share of a, with a column per estimate, in units of the noise.
Loadings = dict[Residuals, Array]
Adjust = Callable[[Residuals, Array], Array]


def loadings(influence: Influence) -> Loadings:
    """Give how far each row's noise moves the estimates, through each model of it."""
    parts = influence.where(lambda model: model.kind == "outcome").by_model()
    return {
        model: influence_part.by_row(lambda m: m.noise)
        for model, influence_part in parts.items()
    }


@dataclass(frozen=True, eq=False)
class Units:
    """
    What a sandwich adds up: rows or clusters, whose residuals it may `adjust`.

    `shared` is the variance of any noise that a cluster's rows have in common,
    relative to that of a row's own. A row's loading is the total of its people, whom
    the `frequencies` count and who each have their own noise.
    """

    adjust: Adjust
    groups: Array | None = None
    shared: float = 0.0
    frequencies: Frequencies = ONCE

    @property
    def copies(self) -> Frequencies:
        """How many equal units each row or cluster stands for."""
        return self.frequencies if self.groups is None else ONCE

    def squares(self, totals: Array) -> Array:
        """Add up the square of each unit's part, for each column."""
        return np.einsum("ij,ij->j", totals, self.copies.per_person(totals))

    @overload
    def pooled(self, values: Array) -> Array: ...
    @overload
    def pooled(self, values: Matrix) -> Matrix: ...
    def pooled(self, values: Matrix) -> Matrix:
        if self.groups is None:
            return values
        return totals(self.groups, self.groups.max() + 1, values)

    def variance(self, a: Array) -> Array:
        """Give each unit's part of the variance of ``a @ noise``."""
        by_unit = self.pooled(self.frequencies.per_person(a**2))
        return by_unit + self.shared * self.pooled(a) ** 2 if self.shared else by_unit

    def df(self, influence: Influence, contrasts: ArrayOrWide) -> Array:
        """Give Bell and McCaffrey's degrees of freedom for rows of contrasts."""
        if isinstance(contrasts, Wide) and is_large(len(contrasts)):
            # Each would take a pass over the rows, so thousands of levels get none.
            is_dense = ~np.any(
                [_of_levels(v @ contrasts.T) for v in influence.loadings.values()], 0
            )
            df = np.full(len(is_dense), np.nan)
            df[is_dense] = self.df(influence, contrasts[is_dense].toarray())
            return df
        contrasts = full(contrasts)
        used = np.count_nonzero(contrasts, axis=0) > 0
        distinct, inverse = np.unique(contrasts[:, used], axis=0, return_inverse=True)
        influence = influence @ identity(len(used))[:, used]
        df = np.ones(len(distinct))
        wanted = np.arange(len(distinct) if used.any() else 0)
        rows = self.frequencies.total(len(next(iter(influence.loadings)).scale))
        if len(wanted) and rows > _MANY_ROWS:
            df = ratio(*self._of(influence, distinct, is_exact=False))
            wanted = wanted[df < self._ample(influence)]
        if len(wanted):
            df[wanted] = ratio(*self._of(influence, distinct[wanted], is_exact=True))
        return df[inverse.ravel()]

    def _ample(self, influence: Influence) -> float:
        """Give the df past which the low-rank part moves no interval by 0.1%."""
        if self.groups is not None:
            return 2_500
        # It moves the df by a share of up to twice the leverage, and t by 1.2 / df.
        models = influence.where(lambda model: model.kind == "outcome").by_model()
        least = (model.leverage_complement(self.frequencies).min() for model in models)
        leverage = 1 - min(least, default=1)
        return max(2_500 * leverage, 100)

    def _of(self, influence: Influence, contrasts: Array, is_exact: bool) -> Array:
        is_few = len(contrasts) <= influence.width**2
        if is_few and not is_exact and self.groups is None:
            return self._rough(influence @ contrasts.T)
        if is_few:
            parts = np.array_split(contrasts, -(-len(contrasts) // 32))
            traces_by_part = (
                self.traces(loadings(influence @ c.T), is_exact) for c in parts
            )
            return np.hstack(list(traces_by_part))
        # With a contrast for every row, each trace is a polynomial in a few numbers.
        a = loadings(influence)
        root = gram_root(lambda: [sum(a.values(), np.zeros(1))], influence.width)
        white = np.linalg.pinv(root, 1e-14)
        u = {model: self.adjust(model, loading @ white) for model, loading in a.items()}
        first, second = self._polynomials(
            u, _hats(a, self.frequencies) if is_exact else None
        )
        out = np.empty((2, len(contrasts)))
        for rows in row_blocks(len(contrasts)):
            pairs = _pairs(contrasts[rows] @ root.T)
            out[:, rows] = pairs @ first, np.einsum("ij,ij->i", pairs @ second, pairs)
        return out

    def _rough(self, influence: Influence) -> Array:
        """Give the traces of G's diagonal part alone, a block of rows at a time."""

        def adjusted(model: Residuals) -> Array:
            ones = np.ones((len(model.values), 1))
            return model.noise * self.adjust(model, ones)[:, 0]

        moments = np.zeros((2, influence.width))
        of_outcome = influence.where(lambda model: model.kind == "outcome")
        for rows, u in of_outcome.blocks(adjusted):
            units = replace(self, frequencies=self.frequencies[rows])
            parts = units.frequencies.per_person(np.square(u, out=u))
            moments += np.ones(len(parts)) @ parts, units.squares(parts)
        return moments

    def traces(self, a: Loadings, is_exact: bool = True) -> Array:
        """Give the traces of G and of its square, for each column of the loadings."""
        u = {model: self.adjust(model, part) for model, part in a.items()}
        if not is_exact:
            part = self.variance(sum(u.values(), np.zeros(1)))
            return np.array([part.sum(0), self.squares(part)])
        middle, total = self.coupling(list(u)), sum(u.values(), np.zeros(1))
        moments = np.empty((2, total.shape[1]))
        for i in range(total.shape[1]):
            column = total[:, i]
            part, reach = self.variance(column), self.frequencies.per_person(column)
            if self.shared and self.groups is not None:
                reach = reach + self.shared * self.pooled(column)[self.groups]
            x, w = zip(*(m.sides(v[:, i], reach) for m, v in u.items()), strict=True)
            scale = _inverse(self.copies.root)
            low = self.pooled(hstack([(scale, side) for side in (*x, *w)]))
            each = self.copies.per_person(part)
            first, weighted, second = _low_rank_traces(low, middle, each)
            moments[:, i] = part.sum() + first, part @ each + 2 * weighted + second
        return moments

    def coupling(self, models: list[Residuals]) -> ArrayOrWide:
        """Give K, for an L whose columns are those of the models' X and then W."""
        w = hstack([(1.0, model.sides()[1]) for model in models])
        gram, every = _gram_of_people(w, self.frequencies), identity(w.shape[1])
        if self.shared:
            gram = gram + self.shared * gram_of(self.pooled(w))
        places = zip(models, slices(len(m.bread) for m in models), strict=True)
        first, *others = (every[:, at] @ m.bread @ every[at] for m, at in places)
        bread: ArrayOrWide = sum(others, first)
        less = bread * -1.0
        return block([[bread @ gram @ bread.T, less], [less.T, every * 0.0]])

    def _polynomials(self, u: Loadings, hats: "_Hats | None") -> tuple[Array, Array]:
        """Give both traces as forms in the products of a contrast's entries."""
        width = next(iter(u.values())).shape[1]
        first, second = np.zeros(width**2), np.zeros((width**2, width**2))
        rank = 0 if hats is None else 2 * hats.w.shape[1]
        gram, middle = np.zeros((width * rank,) * 2), None
        if hats is not None:
            middle = hat_middle(hats.gram)
        for within, of_one, low in self._blocks(u, hats):
            first += within.sum(axis=0)
            second += of_one.T @ within
            if low is not None:
                each = np.einsum("gak,gbk->gab", low @ middle, low).reshape(
                    len(low), -1
                )
                second += 2 * of_one.T @ each
                gram += low.reshape(len(low), -1).T @ low.reshape(len(low), -1)
        if hats is not None:
            each = middle @ gram.reshape(width, rank, width, rank).swapaxes(1, 2)
            each = each.reshape(width**2, rank, rank)
            first += np.einsum("pii->p", each)
            flipped = each.swapaxes(1, 2).reshape(width**2, -1)
            second += each.reshape(width**2, -1) @ flipped.T
        return first, second

    def _blocks(
        self, u: Loadings, hats: "_Hats | None"
    ) -> Iterator[tuple[Array, Array, Array | None]]:
        """Yield some units' entries of the diagonal, in all and each, and rows of L."""
        total = sum(u.values(), np.zeros(1))
        for rows in row_blocks(len(total)) if self.groups is None else [slice(None)]:
            frequencies, copies = self.frequencies[rows], self.copies[rows]
            by_unit = self.pooled(frequencies.per_person(_pairs(total[rows])))
            if hats is None:
                yield by_unit, copies.per_person(by_unit), None
                continue
            low = []
            for i, reach in enumerate(frequencies.per_person(total[rows]).T):
                s = self.pooled(hats.w[rows] * reach[:, None])
                t = (
                    self.pooled(x[rows] * u[m][rows, i, None])
                    for m, x in hats.x.items()
                )
                low.append(copies.root.per_person(np.hstack([*t, s])))
            yield by_unit, copies.per_person(by_unit), np.stack(low, axis=1)


@dataclass(frozen=True, eq=False)
class _Hats:
    """The factors of several models' hat matrices, with the right ones side by side."""

    x: dict[Residuals, Array]
    w: Array
    gram: Array


def _hats(a: Loadings, frequencies: Frequencies) -> _Hats:
    factors = {model: model.hat_factors() for model in a}
    w = np.hstack([right for _, right in factors.values()])
    x = {model: left for model, (left, _) in factors.items()}
    return _Hats(x, w, full(_gram_of_people(w, frequencies)))


def _inverse(frequencies: Frequencies) -> Any:
    return 1.0 if frequencies.values is None else 1 / frequencies.values


def _gram_of_people(totals: Matrix, frequencies: Frequencies) -> ArrayOrWide:
    if not frequencies:
        return gram_of(totals)
    return cross(totals, _inverse(frequencies), totals)


def _low_rank_traces(
    low: Matrix, middle: ArrayOrWide, weights: Array
) -> tuple[float, ...]:
    """Give the traces of ``L K L'``: as it is, with its rows weighted, and squared."""
    if isinstance(low, Wide):
        product = low @ middle @ low.T
        each = product.diagonal()
        return each.sum(), weights @ each, trace_of_product(product, product)
    gram, weighted = gram_of(low), cross(low, weights, low)
    square = middle @ gram
    pairs = (middle, gram), (middle, weighted), (square, square)
    return tuple(trace_of_product(*pair) for pair in pairs)


def _of_levels(loading: ArrayOrWide) -> Array:
    """Mark the estimates that are a large factor's own."""
    if not isinstance(loading, Wide):
        return np.zeros(loading.shape[1], dtype=bool)
    return abs(loading.sparse).T @ np.ones(len(loading)) > 0


def hat_middle(gram: Array) -> Array:
    """From ``w'w``, give K in ``(I - x w')(I - x w')' = I + [x, w] K [x, w]'``."""
    unit = np.eye(len(gram))
    return np.block([[gram, -unit], [-unit, 0 * unit]])


def _pairs(values: Array) -> Array:
    return (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)


def ratio(first: Array, second: Array) -> Array:
    """Give the df from the traces. The least is 1, which serves for no noise."""
    df = np.divide(first**2, second, out=np.ones(len(first)), where=second > 0)
    return np.maximum(df, 1)


def rests_on_exact_fit(a: Loadings, frequencies: Frequencies) -> Array:
    """Mark the estimates that depend on a row of leverage 1, whose noise is hidden."""
    rests = np.zeros(next(iter(a.values())).shape[1], dtype=bool)
    for model, loading in a.items():
        size = np.abs(model.values)
        # Such a row has no residual, which is quicker to rule out.
        if (size <= 1e-9 * size.max() * model.noise).any():
            squares = frequencies.per_person(loading**2)
            exact = squares[model.leverage_complement(frequencies) <= EXACT_FIT]
            rests |= exact.sum(axis=0) > 0.01 * squares.sum(axis=0)
    return rests
