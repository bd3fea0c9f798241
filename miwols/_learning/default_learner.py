"""
The default learner: a regularised linear model, with layers stacked on its errors.

Each layer gets only the weight that it earns on held-out rows, so a right linear
model is left alone. scikit-learn's own stacks would split clusters, and would distort
right probabilities by a further logit.

Where each arm needs a prediction, each has its own linear model. The layers are then
fitted both to all arms together and to each apart, and the two are mixed: one arm's
rows are too few to find a shape that the arms share.

A factor with hundreds of levels is in the linear model alone. Its dummies would swamp
the kernel's distances, and a tree has too few leaves for them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array, hstack
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from miwols._learning.features import for_sklearn, split
from miwols._learning.folds import deal
from miwols._learning.losses import loss
from miwols._learning.residual_regressions import Layer, Layers
from miwols._learning.ridge import Ridge, with_levels
from miwols._numerics.wide import sparse
from miwols._typing import Array, Matrix

_PARTS, _FEWEST_ROWS = 3, 100
_PENALTIES = np.logspace(-2, 4, 7)


class Rows(NamedTuple):
    """The rows to learn from. Each arm gets predictions of its own."""

    x: Matrix
    y: Array
    weights: Array
    units: Array
    arm: Array


def stacked(rows: Rows, new: Matrix, classes: int, seed: int) -> Array:
    """Predict by arm and by new row, with a column for each of any `classes`."""
    x, y, weights, units, arm = rows
    arms = np.arange(arm.max() + 1)
    (x, levels), (wanted, new_levels) = split(x), split(new)
    every = np.vstack([x, *[wanted] * len(arms)])
    if x.shape[1]:
        every = StandardScaler().fit(x).transform(every)
    if levels is not None:
        levels = np.concatenate([levels, *[new_levels] * len(arms)])
    # The trees stop at an absolute tolerance.
    size = 1.0 if classes else y.std() or 1.0
    of_every = np.append(arm, np.repeat(arms, len(new)))
    weights = weights / weights.mean()
    stack = _Stack(every, levels, of_every, y / size, weights, classes, seed)
    strata = y + arm * classes if classes else arm
    parts = deal(strata, units, _PARTS, np.random.default_rng(seed))
    # The trees' threads wait for each other, which takes long if the cores are busy.
    with threadpool_limits(1, "openmp"):
        predicted = stack.mean(stack.predictors(parts)[len(y) :]) * size
    return predicted.reshape(len(arms), len(new), -1)


@dataclass(frozen=True, eq=False)
class _Stack:
    """`x`, any `levels` and `arm` have the rows of `y`, then those to predict."""

    x: Array
    levels: Array | None
    arm: Array
    y: Array
    weights: Array
    classes: int
    seed: int

    def mean(self, eta: Array) -> Array:
        return softmax(eta, axis=1) if self.classes else eta

    def predictors(self, parts: Array) -> Array:
        """Give every row's linear predictors, holding out each part in turn."""
        rows = np.arange(len(self.y))
        total, splits = self._linear(rows), [rows[parts != k] for k in range(_PARTS)]
        if not (self.x.shape[1] and self._has_enough(parts)):
            return total
        etas = np.array([self._linear(inside) for inside in splits])
        added = self._layered(etas, parts)
        for arm in np.unique(self.arm) if self.arm.any() else ():
            wanted = self.arm == arm
            within, its_parts = self._within(wanted), parts[wanted[rows]]
            if within._has_enough(its_parts):
                start, shared = etas[:, wanted], added[:, wanted]
                change = within._layered(start, its_parts) - shared
                share = within._share(start + shared, change, its_parts, 1)
                added[:, wanted] += share * change
        return total + added.mean(axis=0)

    def _within(self, wanted: Array) -> "_Stack":
        """Keep the rows of one arm."""
        known, arm = wanted[: len(self.y)], np.zeros(wanted.sum(), np.intp)
        y, weights = self.y[known], self.weights[known]
        levels = None if self.levels is None else self.levels[wanted]
        return _Stack(self.x[wanted], levels, arm, y, weights, self.classes, self.seed)

    def _has_enough(self, parts: Array) -> bool:
        """Tell whether each part can be held out, and leave something to learn from."""
        arm, arms = self.arm[: len(parts)], self.arm.max() + 1
        return len(parts) >= _FEWEST_ROWS and all(
            (parts == k).any()
            and len(np.unique(self.y[parts != k])) >= max(self.classes, 2)
            and np.bincount(arm[parts != k], minlength=arms).min() > 1
            for k in range(_PARTS)
        )

    def _layered(self, etas: Array, parts: Array) -> Array:
        """Give what the layers add to the linear predictors, without each part."""
        added, rows = np.zeros(etas.shape), np.arange(len(parts))
        for layer in Layers(self.x, self.arm, len(parts), self.seed).in_order:
            steps = np.array(
                [
                    self._step(layer, eta, rows[parts != k], rows[parts == k])
                    for k, eta in enumerate(etas + added)
                ]
            )
            # A penalised fit falls short, so its best weight can be above 1.
            added += steps * self._share(etas + added, steps, parts, 1.5)
        return added

    def _linear(self, rows: Array) -> Array:
        eta = np.empty((len(self.x), max(self.classes, 1)))
        for arm in range(self.arm.max() + 1):
            in_arm, wanted = rows[self.arm[rows] == arm], self.arm == arm
            y, weights = self.y[in_arm], self.weights[in_arm]
            if not self.classes:
                eta[wanted, 0] = self._ridge(in_arm, y, weights)[wanted]
                continue
            p = 1.0 * (np.arange(self.classes) == y[0])
            if np.ptp(y):
                x, logit = self._with_dummies, LogisticRegression(max_iter=1000)
                p = logit.fit(x[in_arm], y, weights).predict_proba(x[wanted])
            eta[wanted] = np.log(np.maximum(p, 1e-300))
        return eta

    def _ridge(self, rows: Array, y: Array, weights: Array) -> Array:
        data = rows, y, weights, _PENALTIES
        if self.levels is None:
            return Ridge(self.x, *data).fitted
        return with_levels(self.x, self.levels, self._variances, *data)

    @cached_property
    def _variances(self) -> Array:
        """Each level's dummy's, or 1 if that is constant."""
        assert self.levels is not None
        known = self.levels[: len(self.y)]
        shares = np.bincount(known, minlength=self.levels.max() + 1) / len(known)
        return np.where(shares % 1 > 0, shares * (1 - shares), 1)

    @cached_property
    def _with_dummies(self) -> Matrix:
        """The columns, and any levels' dummies on the same scale."""
        if (levels := self.levels) is None:
            return self.x
        shape, rows = (len(levels), len(self._variances)), np.arange(len(levels))
        dummies = sparse(self._variances[levels] ** -0.5, rows, levels, shape)
        return for_sklearn(hstack([csr_array(self.x), dummies]))

    def _step(self, layer: Layer, eta: Array, inside: Array, outside: Array) -> Array:
        """Fit the residuals; for a class, as a step of Newton's method would."""
        y, fitted, step = self.y, self.mean(eta[: len(self.y)]), np.zeros(eta.shape)

        def fit(target: Array, weights: Array) -> Array:
            values = layer(target, weights, inside, outside)
            return self._within_levels(values, weights, inside)

        if not self.classes:
            step[:, 0] = fit(y - fitted[:, 0], self.weights)
        for k in range(self.classes == 2, self.classes):
            variance = np.maximum(fitted[:, k] * (1 - fitted[:, k]), 0.01)
            target = ((y == k) - fitted[:, k]) / variance
            step[:, k] = fit(target, self.weights * variance)
        return step

    def _within_levels(self, values: Array, weights: Array, inside: Array) -> Array:
        """
        Take from a layer its mean in each level, which the linear model has already.

        Both learners would otherwise count it twice, and errors that they share are a
        bias in the effect.
        """
        if self.levels is None:
            return values
        cells, own = self.levels * (self.arm.max() + 1) + self.arm, weights[inside]
        sizes = np.bincount(cells[inside], own, cells.max() + 1)
        sums = np.bincount(cells[inside], own * values[inside], len(sizes))
        return values - (sums / np.where(sizes > 0, sizes, 1))[cells]

    def _share(self, etas: Array, steps: Array, parts: Array, most: float) -> float:
        """Find how much of the steps suits the rows best, each where it is held out."""
        rows = np.arange(len(parts))
        # Sums across the classes are quicker with each class contiguous.
        eta, step = (np.asfortranarray(v[parts, rows]) for v in (etas, steps))

        def held_out(share: float) -> float:
            return loss(self.y, self.mean(eta + share * step), self.weights)

        return float(minimize_scalar(held_out, bounds=(0, most)).x)
