"""
The default learner: a regularised linear model, and boosted trees that build on it.

scikit-learn's own stacks split clusters, and combine probabilities by a further logit
that distorts a right model. This one gives the trees only the weight that they earn.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.preprocessing import StandardScaler

from miwols._learning.folds import deal
from miwols._learning.losses import loss
from miwols._typing import Array

_PARTS, _FEWEST = 3, 100
_TREES = {
    "max_iter": 500,
    "max_leaf_nodes": 6,
    "learning_rate": 0.15,
    "early_stopping": True,
    "n_iter_no_change": 8,
}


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
        return (
            np.tile(np.arange(classes) == y[0] if classes else y[0], (len(new), 1))
            * 1.0
        )
    scaler, weights = StandardScaler().fit(x), weights / weights.mean()
    x, new, size = (
        scaler.transform(x),
        scaler.transform(new),
        1.0 if classes else y.std(),
    )
    y = y / size  # The trees stop at an absolute tolerance.
    parts = deal(y * bool(classes), units, _PARTS, np.random.default_rng(seed))
    plain = _linear(x, y, weights, new, classes)
    kinds = (len(np.unique(y[parts != part])) for part in range(_PARTS))
    if len(y) < _FEWEST or parts.max() < _PARTS - 1 or min(kinds) < max(classes, 2):
        return plain * size

    # Each part is held out in turn, to stop the trees and to weigh them.
    held, boosted = np.empty((2, len(y), plain.shape[1])), np.zeros(plain.shape)
    every = np.vstack([x, new])
    for part in range(_PARTS):
        inside, outside = np.flatnonzero(parts != part), np.flatnonzero(parts == part)
        linear = _linear(x[inside], y[inside], weights[inside], every, classes)
        trees = _boosted(every, y, weights, linear, inside, outside, seed)
        held[:, outside] = linear[outside], trees[outside]
        boosted += trees[len(y) :] / _PARTS
    share = minimize_scalar(
        lambda a: loss(y, (1 - a) * held[0] + a * held[1], weights), bounds=(0, 1)
    ).x
    return ((1 - share) * plain + share * boosted) * size


def _linear(x: Array, y: Array, weights: Array, new: Array, classes: int) -> Array:
    if classes:
        return LogisticRegression(max_iter=1000).fit(x, y, weights).predict_proba(new)
    return RidgeCV(np.logspace(-2, 4, 7)).fit(x, y, weights).predict(new)[:, None]


def _boosted(
    x: Array,
    y: Array,
    weights: Array,
    linear: Array,
    inside: Array,
    outside: Array,
    seed: int,
) -> Array:
    """Fit a number's residuals; for classes, the linear fit is one more feature."""
    has_classes = linear.shape[1] > 1
    if has_classes:
        x, model = np.hstack([x, linear[:, 1:]]), HistGradientBoostingClassifier
    else:
        y, model = y - linear[: len(y), 0], HistGradientBoostingRegressor
    trees = model(**_TREES, l2_regularization=1, random_state=seed)
    is_even = not np.ptp(weights)  # Without weights it is much faster.
    trees.fit(
        x[inside],
        y[inside],
        None if is_even else weights[inside],
        X_val=x[outside],
        y_val=y[outside],
        sample_weight_val=None if is_even else weights[outside],
    )
    return trees.predict_proba(x) if has_classes else linear + trees.predict(x)[:, None]
