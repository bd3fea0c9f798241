"""The arrays that an estimator is given, and those that it gives back."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from miwols._errors import MIWOLSError
from miwols._estimators.treatment import TreatmentModel
from miwols._numerics.basis import Basis
from miwols._numerics.equations import Predictor
from miwols._numerics.families import Family
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Residuals, Statistic
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """
    An outcome, a treatment model, and the treatment-free and blip designs.

    `rows` gives positions in the full sample, for a problem on some of them. In a
    regime, `y` depends on the later stages' fits.
    """

    y: Fitted
    family: Family
    treatment: TreatmentModel
    free: Basis
    blip: Basis
    rows: Array

    @property
    def z(self) -> Array:
        return self.treatment.z

    @property
    def sample_weights(self) -> Array:
        return self.treatment.sample_weights

    def resampled(self, counts: Array) -> "Problem":
        """Weight each row by a count, and leave out those with none."""
        rows = np.flatnonzero(counts)
        if not 0 < self.z[rows].sum() < len(rows):
            raise MIWOLSError("The rows hold only one arm of the treatment.")
        rebase = functools.cache(lambda basis: basis.on(rows))  # Models may share one.
        weights = self.sample_weights[rows] * counts[rows]
        return replace(
            self,
            y=Fitted(self.y.value[rows]),
            treatment=self.treatment.on(rows, weights, rebase),
            free=rebase(self.free),
            blip=rebase(self.blip),
            rows=self.rows[rows],
        )

    def residual(self, free: Fitted, blip: Fitted) -> Fitted:
        """Give the outcome less its mean, from the two linear predictors."""
        return self.y - self.family.mean(free + self.z * blip)


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted outcome model, and the weights that balance the arms."""

    problem: Problem
    balancing: Array
    free: Predictor
    blip: Predictor

    @property
    def coef(self) -> Statistic:
        """The treatment-free coefficients, then the blip's."""
        return Statistic.stack(self.free.coef, self.blip.coef)

    @property
    def effect(self) -> Fitted:
        """Each row's mean with treatment less its mean without."""
        return self.problem.family.effect(self.free.fitted, self.blip.fitted)

    @functools.cached_property
    def resid(self) -> Fitted:
        return self.problem.residual(self.free.fitted, self.blip.fitted)

    @property
    def residuals(self) -> Residuals:
        """The values of `resid`, with the leverages of the model that gave them."""
        return self.free.system.residuals


def outcome_design(free: Array, blip: Array, z: Array) -> Array:
    """Build ``X = [B, z P]``, which the linear solve never needs whole."""
    return np.hstack([free, z[:, None] * blip])
