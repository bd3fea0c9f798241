"""
The default learner: a regularised linear model, with two more stacked on its errors.

One is boosted trees, and the other a ridge regression on splines and products.
 Each gets only the weight that it earns on held-out rows, so a right linear
model is left alone. scikit-learn's own stacks would split clusters, and would distort
right probabilities by a further logit.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.preprocessing import SplineTransformer, StandardScaler

from miwols._learning.folds import deal
from miwols._learning.losses import loss
from miwols._typing import Array

_PARTS, _FEWEST_ROWS, _MOST_CROSSED, _BINS = 3, 100, 15, 200

# From a target, its weights, and the rows to fit and to hold out, to every row's fit.
_Layer = Callable[[Array, Array, Array, Array], Array]


def stacked(
    x: Array,
    y: Array,
    weights: Array,
    units: Array,
    new: Array,
    classes: int,
    seed: int,
) -> Array:
    """Predict for new rows, with a column for each of any `classes`, else one."""
    if not np.ptp(y):
        only = np.arange(classes) == y[0] if classes else y[0]
        return np.tile(only, (len(new), 1)) * 1.0
    every = StandardScaler().fit(x).transform(np.vstack([x, new]))
    size = 1.0 if classes else y.std()  # The trees stop at an absolute tolerance.
    stack = _Stack(every, y / size, weights / weights.mean(), classes, seed)
    parts = deal(y * bool(classes), units, _PARTS, np.random.default_rng(seed))
    return stack.mean(stack.predictors(parts)[len(y) :]) * size


@dataclass(frozen=True, eq=False)
class _Stack:
    """`x` has the rows of `y`, then those to predict."""

    x: Array
    y: Array
    weights: Array
    classes: int
    seed: int

    def mean(self, eta: Array) -> Array:
        return softmax(eta, axis=1) if self.classes else eta

    def predictors(self, parts: Array) -> Array:
        """Give every row's linear predictors, holding out each part in turn."""
        y, rows = self.y, np.arange(len(self.y))
        total, splits = self._linear(rows), [rows[parts != k] for k in range(_PARTS)]
        kinds = min(len(np.unique(y[inside])) for inside in splits)
        if (
            len(y) < _FEWEST_ROWS
            or parts.max() < _PARTS - 1
            or kinds < max(self.classes, 2)
        ):
            return total
        etas = np.array([self._linear(inside) for inside in splits])
        # Whichever layer comes first takes what the two could share, so try both.
        orders = itertools.permutations([self._smooth, self._trees])
        found = [self._layered(layers, etas, parts) for layers in orders]
        first, second = ((etas + added)[parts, rows] for added in found)
        share = self._share(first, second - first, 1)
        return total + ((1 - share) * found[0] + share * found[1]).mean(axis=0)

    def _layered(self, layers: Sequence[_Layer], etas: Array, parts: Array) -> Array:
        """Give what the layers add to the linear predictors, without each part."""
        added, rows = np.zeros(etas.shape), np.arange(len(parts))
        for layer in layers:
            steps = np.array(
                [
                    self._step(layer, eta, rows[parts != k], rows[parts == k])
                    for k, eta in enumerate(etas + added)
                ]
            )
            # A penalised fit falls short, so its best weight can be above 1.
            added += steps * self._share(
                (etas + added)[parts, rows], steps[parts, rows], 1.5
            )
        return added

    def _linear(self, rows: Array) -> Array:
        data = self.x[rows], self.y[rows], self.weights[rows]
        if not self.classes:
            return RidgeCV(np.logspace(-2, 4, 7)).fit(*data).predict(self.x)[:, None]
        p = LogisticRegression(max_iter=1000).fit(*data).predict_proba(self.x)
        return np.log(np.maximum(p, 1e-300))

    def _step(self, layer: _Layer, eta: Array, inside: Array, outside: Array) -> Array:
        """Fit the residuals; for a class, as a step of Newton's method would."""
        y, fitted, step = self.y, self.mean(eta[: len(self.y)]), np.zeros(eta.shape)
        if not self.classes:
            step[:, 0] = layer(y - fitted[:, 0], self.weights, inside, outside)
        for k in range(self.classes == 2, self.classes):
            variance = np.maximum(fitted[:, k] * (1 - fitted[:, k]), 0.01)
            target = ((y == k) - fitted[:, k]) / variance
            step[:, k] = layer(target, self.weights * variance, inside, outside)
        return step

    def _share(self, eta: Array, step: Array, most: float) -> float:
        def held_out(share: float) -> float:
            return loss(self.y, self.mean(eta + share * step), self.weights)

        return float(minimize_scalar(held_out, bounds=(0, most)).x)

    @cached_property
    def _expanded(self) -> Array:
        x = np.clip(self.x, -4, 4)
        columns = [x]
        if (
            is_smooth := np.array([len(np.unique(column)) > 5 for column in x.T])
        ).any():
            columns.append(
                3 * SplineTransformer(n_knots=5).fit_transform(x[:, is_smooth])
            )
        if x.shape[1] <= _MOST_CROSSED:
            first, second = np.triu_indices(x.shape[1], 1)
            columns.append(x[:, first] * x[:, second] / 2)
        return np.hstack(columns)

    def _smooth(self, y: Array, weights: Array, inside: Array, outside: Array) -> Array:
        ridge = RidgeCV(np.logspace(0, 4, 9))
        return ridge.fit(self._expanded[inside], y[inside], weights[inside]).predict(
            self._expanded
        )

    @cached_property
    def _binned(self) -> Array:
        """The trees would bin these anyway, each time, and slowly under weights."""
        levels = np.linspace(0, 1, _BINS)
        edges = (np.unique(np.quantile(c[: len(self.y)], levels)) for c in self.x.T)
        return np.column_stack(list(map(np.searchsorted, edges, self.x.T))) * 1.0

    def _trees(self, y: Array, weights: Array, inside: Array, outside: Array) -> Array:
        trees = HistGradientBoostingRegressor(
            learning_rate=0.15,
            max_iter=500,
            max_leaf_nodes=6,
            l2_regularization=1,
            early_stopping=True,
            n_iter_no_change=8,
            random_state=self.seed,
        )
        # Without weights it is much faster.
        own = [weights[rows] if np.ptp(weights) else None for rows in (inside, outside)]
        x = self._binned
        held = {
            "X_val": x[outside],
            "y_val": y[outside],
            "sample_weight_val": own[1],
        }
        return trees.fit(x[inside], y[inside], own[0], **held).predict(x)
