"""
What a fit with a large factor says of a level that none of its rows has.

Many fits agree in the seen rows. The one that is used has the least sum of squares over
every row, which does not depend on how the columns are coded.
"""

from collections.abc import Callable

import numpy as np

from miwols._numerics.arrowhead import Arrowhead, inverse_gram
from miwols._numerics.coded import Coded
from miwols._numerics.linalg import column_norms, hstack
from miwols._typing import Array


def projection(predictors: Coded, seen: Coded) -> Callable[[Array], Array]:
    """Give the map to that fit, for rows of coefficients that start with these."""
    arrowhead = Arrowhead.of(seen)
    assert arrowhead is not None
    empty, null = arrowhead.null_space(column_norms(predictors) ** 2)
    if not len(empty) + null.shape[1]:
        return np.asarray
    along = hstack([(1.0, predictors[:, empty]), (1.0, predictors @ null)])
    inverse, width = inverse_gram(along), predictors.shape[1]

    def informed(coef: Array) -> Array:
        coef = coef.copy()
        for row in np.atleast_2d(coef):
            excess = inverse @ ((predictors @ row[:width]) @ along)
            row[empty] -= excess[: len(empty)]
            row[:width] -= null @ excess[len(empty) :]
        return coef

    return informed
