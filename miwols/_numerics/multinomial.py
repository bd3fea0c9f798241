"""
The multinomial logit by Newton's method, with the limit taken under separation.

Responses and probabilities have a row per level and a column per person. The first
level's linear predictor is 0, and `coef` has a row for each of the others.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from miwols._limits import check_full
from miwols._numerics.arrowhead import Arrowhead, inverse_gram
from miwols._numerics.linalg import (
    column_norms,
    cross,
    generalised_inverse,
    product,
    slices,
    take_rows,
)
from miwols._numerics.newton import Newton, Step
from miwols._numerics.wide import ArrayOrWide, Wide, full
from miwols._typing import Array, Matrix

_MANY_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Limit:
    """The maximum. A cell that is not `possible` has the probability 0."""

    p: Array
    covariance: ArrayOrWide
    possible: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data of a model. Only the cells marked `possible`, if given, can occur."""

    matrix: Matrix
    y: Array
    weights: Array
    possible: Array | None = None

    def probabilities(self, coef: Array) -> Array:
        return probabilities(self.matrix, coef, self.possible)

    @cached_property
    def _arrowhead(self) -> Arrowhead | None:
        return Arrowhead.of(self.matrix)

    @cached_property
    def _inverse_gram(self) -> ArrayOrWide:
        if self._arrowhead is None:
            return inverse_gram(self.matrix)
        return self._arrowhead.inverse(1, lambda *_: np.ones(len(self.weights)))

    def covariance(self, p: Array) -> ArrayOrWide:
        """Invert the information, in the directions that it has."""
        x, others = self.matrix, p[1:]

        def weights(j: int, k: int) -> Array:
            return self.weights * others[j] * (1 - others[j] if j == k else -others[k])

        if self._arrowhead is not None:
            return self._arrowhead.inverse(len(others), weights)
        check_full(0, x.shape[1])
        parts = slices(x.shape[1] for _ in others)
        out = np.empty((x.shape[1] * len(others),) * 2)
        for j, k in itertools.combinations_with_replacement(range(len(others)), 2):
            sign = 1 if j == k else -1  # Positive weights are quicker.
            block = cross(x, sign * weights(j, k), x) * sign
            out[parts[j], parts[k]] = out[parts[k], parts[j]] = block
        return generalised_inverse(out)

    def climb(
        self, tolerance: float, start: tuple[Array, ArrayOrWide] | None = None
    ) -> tuple[Array, ArrayOrWide]:
        """
        Give the coefficients, and roughly their covariance, which can be a `start`.

        The last step is shorter than `tolerance`, in squared standard errors.
        """
        coef, covariance = start or self._start()
        if self._arrowhead is not None and not len(covariance):
            coef = self._raked(coef, self._arrowhead)
        eta = _linear(self.matrix, coef)
        solver = _MultinomialNewton(coef, eta, self, covariance, tolerance)
        solver.solve()
        return solver.coef, solver.covariance

    def limit(self) -> Limit:
        """Maximise, ruling out any cells whose probability would only fall for ever."""
        first = replace(self, possible=self._seen_in_level())
        start = first.climb(1e-10 * self.weights.mean())
        vanishing = (first.probabilities(start[0]) < 1e-6) & (self.y == 0)
        while (
            vanishing.any()
            and (left := self._unconstrained(vanishing)).sum() < vanishing.sum()
        ):
            vanishing = left
        rest = replace(self, possible=~vanishing)
        coef = rest.climb(1e-13, (start[0], np.eye(0)))[0]
        p = rest.probabilities(coef)
        return Limit(p, rest.covariance(p), ~vanishing)

    def _raked(self, coef: Array, arrowhead: Arrowhead) -> Array:
        """
        Move each level of a large factor, so that it expects about the counts it has.

        Newton's method takes a step for each unit of a rare cell's log odds.
        """
        codes = np.asarray(arrowhead.levels.codes)
        seen, expected = (
            np.array([np.bincount(codes, self.weights * row) for row in chances])
            for chances in (self.y, self.probabilities(coef))
        )
        is_finite = (seen > 0) & (expected > 0)
        shifts = np.log(np.where(is_finite, seen, 1) / np.where(is_finite, expected, 1))
        sums = (shifts[1:] - shifts[0])[:, codes] @ self.matrix
        return coef + (self._inverse_gram @ sums.T).T

    def _seen_in_level(self) -> Array | None:
        """
        Mark the responses that each row's level of a large factor has.

        Newton's method would rule out the others too, but in twenty steps.
        """
        if self._arrowhead is None:
            return None
        x, codes = self.matrix, np.asarray(self._arrowhead.levels.codes)
        # That holds only if every level, with a dummy or not, can move by itself.
        generic = np.sin(1.0 + codes)
        if np.abs(x @ (self._inverse_gram @ (generic @ x)) - generic).max() > 1e-7:
            return None
        return np.array([np.bincount(codes, y)[codes] > 0 for y in self.y])

    def _unconstrained(self, cells: Array) -> Array:
        """Confirm the cells that can move while all the others stay as they are."""
        even = replace(self, weights=np.ones(len(self.weights)))
        x, p = self.matrix, ~cells / np.count_nonzero(~cells, axis=0)
        # One generic direction of the null space stands for them all. It is what is
        # left of any generic one, once the other cells have been fitted.
        shape, moves = (len(p) - 1, x.shape[1]), np.zeros(p.shape)
        generic = np.sin(np.arange(1, np.prod(shape) + 1) ** 2).reshape(shape)
        moves[1:] = _linear(x, generic / column_norms(x))
        score = (p * (moves - (p * moves).sum(axis=0)))[1:] @ x
        moves[1:] -= _linear(x, (even.covariance(p) @ score.ravel()).reshape(shape))
        gaps = np.abs(moves - (moves * self.y).sum(axis=0))
        return cells & (gaps > 1e-6 / np.sqrt(len(self.weights)))

    def _start(self) -> tuple[Array, ArrayOrWide]:
        """Start from the levels' shares, or a large fit from every eighth row."""
        x, shares = self.matrix, np.maximum(self.y @ self.weights, 1e-3)
        constant = self._inverse_gram @ (np.ones(len(x)) @ x)
        cold = np.outer(np.log(shares[1:] / shares[0]), constant), np.eye(0)
        # Among so few rows, a large factor would have separated levels.
        if len(self.weights) < _MANY_ROWS or self._arrowhead is not None:
            return cold
        rows = np.arange(0, len(self.weights), 8)
        few = Likelihood(
            take_rows(self.matrix, rows), self.y[:, rows], self.weights[rows]
        )
        coef, covariance = few.climb(1e-3)
        # The small fit may have missed a rare level, or separated one.
        is_whole = np.linalg.matrix_rank(covariance, hermitian=True) == len(covariance)
        is_near = is_whole and np.abs(_linear(x, coef)).max() < 8
        return (coef, full(covariance) / 8) if is_near else cold


@dataclass(eq=False)
class _MultinomialNewton(Newton):
    likelihood: Likelihood
    covariance: ArrayOrWide
    tolerance: float
    # The last step's gain, and the coefficients and the score that it started from.
    _gain: float = np.inf
    _previous: tuple[Array, Array] | None = None

    max_steps = 200

    def next_step(self) -> Step:
        data, coef = self.likelihood, self.coef.ravel()
        p = _softmax(self.eta, data.possible)
        score = cross((data.y[1:] - p[1:]).T, data.weights, data.matrix).ravel()
        # The information is the slow part, so the old is mended while it serves.
        if self._previous is not None:
            moved, fall = coef - self._previous[0], self._previous[1] - score
            self.covariance = _updated(self.covariance, moved, fall)
        if not len(self.covariance) or score @ self.covariance @ score > self._gain:
            # A level that was seen must keep some weight, however unlikely it is.
            near = p + 1e-8 * (data.y - p)
            self.covariance = data.covariance(near)
        step = (self.covariance @ score).reshape(self.coef.shape)
        self._previous, self._gain = (coef, score), score @ step.ravel()
        change, is_last = _linear(data.matrix, step), self._gain < self.tolerance
        if self._gain < 1e-6 or (largest := np.abs(change).max()) < 1:
            return Step(step, change, is_last)
        # Gains elsewhere can hide that a rare cell has been sent off for good.
        longest = min(1, (5 + np.abs(self.eta).max()) / largest)
        return Step(step, change, is_last, longest, shortest=1e-6 / largest)

    def loss(self, eta: Array) -> float:
        data = self.likelihood
        p = np.maximum(_softmax(eta, data.possible), 1e-300)
        return -float((data.y * np.log(p)).sum(axis=0) @ data.weights)


def _updated(covariance: ArrayOrWide, step: Array, fall: Array) -> ArrayOrWide:
    """Mend an inverse information by BFGS, from the score's `fall` over a step."""
    if not (curvature := step @ fall) > 0:
        return covariance
    moved = covariance @ fall / curvature
    along = (1 + fall @ moved) / curvature * step / 2 - moved
    if isinstance(covariance, Wide):
        left = np.column_stack([covariance.left, along, step])
        return Wide(covariance.sparse, left, np.vstack([covariance.right, step, along]))
    return covariance + np.outer(along, step) + np.outer(step, along)


def smoothed(codes: Array, levels: int, extra: float = 1.0) -> Array:
    """Give responses with `extra` rows spread over all, so the maximum is finite."""
    rows = len(codes)
    return ((codes == np.arange(levels)[:, None]) * rows + extra / levels) / (
        rows + extra
    )


def probabilities(matrix: Matrix, coef: Array, possible: Array | None = None) -> Array:
    return _softmax(_linear(matrix, coef), possible)


def _linear(matrix: Matrix, coef: Array) -> Array:
    return np.ascontiguousarray(product(matrix, coef.T).T)


def _softmax(others: Array, possible: Array | None) -> Array:
    eta = np.vstack([np.zeros(others.shape[1]), others])
    if possible is not None:
        eta[~possible] = -np.inf
    eta -= eta.max(axis=0)
    np.exp(eta, out=eta)
    eta /= eta.sum(axis=0)
    return eta
