"""A source that only records slopes, for models whose influence is slow to find."""

import numpy as np

from miwols._numerics.influence import Influence, Residuals, Scores
from miwols._numerics.wide import identity
from miwols._typing import Array, Matrix


class StandIn:
    """
    Takes the place of the hazard models, and records each row's slope in them.

    Their influence is then worked out for each arm's mean alone, and not for every
    coefficient on the way to it.
    """

    def __init__(self, rows: int) -> None:
        self._marker = Residuals.of_ones(rows)

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        slope = np.broadcast_to(slope, len(matrix))
        return Influence(
            {Scores(self._marker, slope, matrix): identity(matrix.shape[1])}
        )

    def slopes(self, influence: Influence) -> Array:
        return influence.where(lambda model: model is self._marker).by_row(
            lambda _: 1.0
        )

    def others(self, influence: Influence) -> Influence:
        return influence.where(lambda model: model is not self._marker)
