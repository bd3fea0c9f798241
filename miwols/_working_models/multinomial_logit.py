"""The treatment model for three arms or more: a multinomial logit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from miwols._errors import UnsupportedError
from miwols._numerics.basis import Basis
from miwols._numerics.fitted import Fitted
from miwols._numerics.glm import LIMIT
from miwols._numerics.influence import Influence, Residuals, Scores
from miwols._numerics.linalg import cross, slices
from miwols._numerics.multinomial import Likelihood, Limit
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.wide import dense_if_small
from miwols._typing import Array, Matrix
from miwols._working_models.treatment_model import (
    ArmModel,
    Rebase,
    Standardised,
    not_converged,
    separation,
)


@dataclass(frozen=True, eq=False)
class Multinomial(ArmModel):
    """Fitted when first needed. Every arm but the first has a linear predictor."""

    basis: Basis

    description = "a multinomial logistic regression"

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        return replace(
            super().on(rows, sample_weights, rebase), basis=rebase(self.basis)
        )

    @cached_property
    def maximum(self) -> Limit:
        try:
            limit = Likelihood(self.basis.matrix, self._y, self.sample_weights).limit()
        except ConvergenceError:
            raise not_converged() from None
        if not limit.possible.all(axis=0).any():
            rarest = self._y[limit.possible.sum(axis=1).argmin()]
            raise separation(self.basis, rarest, self.sample_weights)
        return limit

    @cached_property
    def _y(self) -> Array:
        return np.array(self.members)

    @property
    def separated(self) -> Array:
        return np.count_nonzero(self.maximum.possible, axis=0) < self.arms

    @cached_property
    def propensity(self) -> Array:
        return np.where(self.maximum.possible, self.maximum.p, np.exp(-LIMIT))

    def probability(self, arm: int) -> Fitted:
        return self._with_slopes(self.propensity[arm], np.eye(self.arms)[:, arm, None])

    @cached_property
    def own_probability(self) -> Fitted:
        value = (self._y * self.propensity).sum(axis=0)
        return self._with_slopes(value, self._y)

    @cached_property
    def overlap(self) -> Fitted:
        with np.errstate(divide="ignore", over="ignore"):
            inverses = np.minimum(1 / self.propensity, 1e300)
        value = 1 / inverses.sum(axis=0)
        return self._with_slopes(value, value * inverses)

    def _with_slopes(self, value: Array, shares: Array) -> Fitted:
        """Give a value whose log has these slopes in the arms' log probabilities."""
        slopes = value * (shares - self.maximum.p)
        return Fitted(value, {_Arm(self, k): slopes[k] for k in range(1, self.arms)})

    def standardised(self) -> Standardised:
        p, root = self.maximum.p, np.sqrt(self.maximum.p)
        slopes = root[:, None] * (np.eye(self.arms)[:, 1:, None] - p[1:])
        return Standardised(slopes, (self._y - p) / np.where(p > 0, root, 1), True)

    def statsmodels_fit(
        self, endog: pd.DataFrame, exog: Any, weights: Any, frequencies: Any
    ) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit  # Slow to import.

        if weights is not None or frequencies is not None:
            raise UnsupportedError(
                "statsmodels' MNLogit takes no sample weights or counts. For the "
                "fitted probabilities, use the results' propensity."
            )
        # Separation was already reported, with the terms at fault.
        is_finite = not self.separated.any()
        return MNLogit(endog, exog).fit(disp=False, warn_convergence=is_finite)

    @cached_property
    def scores(self) -> list[Scores]:
        # A leverage for each arm's equations would depend on which is the reference.
        ones, resid = Residuals.of_ones(len(self.z)), self._y - self.maximum.p
        return [
            Scores(ones, self.sample_weights * r, self.basis.matrix) for r in resid[1:]
        ]


@dataclass(frozen=True)
class _Arm:
    """The source of one arm's linear predictor."""

    model: Multinomial
    arm: int

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        model, x = self.model, self.model.basis.matrix
        parts = slices(x.shape[1] for _ in model.scores)
        columns = model.maximum.covariance[:, parts[self.arm - 1]]
        loading = columns @ cross(x, slope, matrix)
        pairs = zip(model.scores, parts, strict=True)
        return Influence({scores: dense_if_small(loading[at]) for scores, at in pairs})
