"""Working models of the treatment. Each fits, predicts and gives its influence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.basis import Basis
from miwols._numerics.equations import System
from miwols._numerics.families import BINOMIAL
from miwols._numerics.fitted import Fitted
from miwols._numerics.glm import LIMIT, ConvergenceError, Maximum, maximise
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import cross
from miwols._typing import Array

Rebase = Callable[[Basis], Basis]


class SeparationError(MIWOLSError):
    """The confounders predict every row's treatment; `direction` shows how."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction

    def __str__(self) -> str:
        return "The treatment model has complete separation. Use fewer terms in it."


@dataclass(frozen=True, eq=False)
class TreatmentModel:
    """The treatment of each row, with no model of it."""

    z: Array
    sample_weights: Array

    has_propensity: ClassVar[bool] = False

    @property
    def p(self) -> Fitted:
        """Each row's probability of treatment."""
        raise MIWOLSError(
            "This needs propensities, but the fit has no treatment model. Give "
            "treatment= a formula, as in 'z ~ age + sex'."
        )

    @cached_property
    def share(self) -> Fitted:
        """The share of rows that are treated."""
        source = _Share(self.z, self.sample_weights)
        return Fitted(source.value, {source: 1.0})

    @property
    def separated(self) -> Array:
        """The rows whose treatment is predicted perfectly."""
        return np.zeros(len(self.z), dtype=bool)

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        """Give the same model, not yet fitted, for the rows at some positions."""
        return replace(self, z=self.z[rows], sample_weights=sample_weights)


@dataclass(frozen=True, eq=False)
class Known(TreatmentModel):
    """Probabilities that were fixed by design, as in a trial."""

    probabilities: Array

    has_propensity = True

    @property
    def p(self) -> Fitted:
        return Fitted(self.probabilities)

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        return type(self)(self.z[rows], sample_weights, self.probabilities[rows])


@dataclass(frozen=True, eq=False)
class Logistic(TreatmentModel):
    """A logistic regression, fitted when it is first needed."""

    basis: Basis

    has_propensity = True

    @cached_property
    def p(self) -> Fitted:
        return Fitted(self._fitted.value, {self.system[0]: self._fitted.slopes[0]})

    @property
    def separated(self) -> Array:
        return self._maximum.separated

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        return type(self)(self.z[rows], sample_weights, rebase(self.basis))

    @cached_property
    def system(self) -> System:
        found = self._maximum
        return System(
            "propensity",
            [found.basis],
            self.sample_weights,
            [found.basis.transform @ found.coef],
            [self._logit],
            self.z - self._fitted,
            [Fitted(1.0)],
            found.covariance,
        )

    @cached_property
    def _fitted(self) -> Fitted:
        return BINOMIAL.mean(Fitted(self._logit, {0: 1.0}))

    @cached_property
    def _logit(self) -> Array:
        found = self._maximum
        logit = found.eta.copy()
        logit[found.separated] = LIMIT * (2 * self.z[found.separated] - 1)
        return logit

    @cached_property
    def _maximum(self) -> Maximum:
        matrix, weights = self.basis.matrix, self.sample_weights
        try:
            found = maximise(
                BINOMIAL, self.basis, self.z, weights, np.zeros(len(weights))
            )
        except ConvergenceError:
            raise MIWOLSError(
                "The treatment model did not converge. The confounders may predict "
                "the treatment almost perfectly: remove or coarsen the terms that do, "
                "and check for extreme values."
            ) from None
        if found.separated.all():
            # Ridge regression points the same way as the separation, and stays finite.
            gram = cross(matrix, weights, matrix)
            ridge = gram + 1e-6 * np.diag(gram.diagonal())
            direction = np.linalg.solve(ridge, matrix.T @ (weights * (2 * self.z - 1)))
            raise SeparationError(self.basis.transform @ direction)
        return found


@dataclass(frozen=True, eq=False)
class _Share:
    """The source of the treated share."""

    z: Array
    sample_weights: Array

    @cached_property
    def value(self) -> float:
        return float(self.sample_weights @ self.z / self.sample_weights.sum())

    @cached_property
    def _own(self) -> Influence:
        shares = self.sample_weights / self.sample_weights.sum()
        return Influence.of_mean("propensity", self.z - self.value, shares)

    def influence(self, slope: Array, matrix: Array) -> Influence:
        return self._own @ (slope @ matrix)[None]
