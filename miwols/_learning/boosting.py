"""scikit-learn's boosted trees, as a layer of the default learner."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from miwols._learning.trees import FEWEST_IN_LEAF
from miwols._typing import Array


def boosted(
    x: Array, y: Array, weights: Array, inside: Array, outside: Array, seed: int
) -> Array:
    """Fit the `inside` rows until the `outside` gain no more, and predict every row."""
    trees = HistGradientBoostingRegressor(
        learning_rate=0.15,
        max_iter=500,
        max_leaf_nodes=6,
        min_samples_leaf=FEWEST_IN_LEAF,
        l2_regularization=1.0,
        early_stopping=True,
        n_iter_no_change=8,
        tol=1e-7,
        random_state=seed,
    )
    is_weighted = np.ptp(weights) > 0  # Without weights it is much faster.
    trees.fit(
        x[inside],
        y[inside],
        sample_weight=weights[inside] if is_weighted else None,
        X_val=x[outside],
        y_val=y[outside],
        sample_weight_val=weights[outside] if is_weighted else None,
    )
    return trees.predict(x)
