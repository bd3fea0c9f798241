"""What every working model of the treatment answers for itself."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from miwols._errors import MIWOLSError, UnsupportedError
from miwols._numerics.basis import Basis
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import cross
from miwols._typing import Array, Matrix

Rebase = Callable[[Basis], Basis]


class SeparationError(MIWOLSError):
    """The confounders predict every row's treatment; `direction` shows how."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction

    def __str__(self) -> str:
        return "The treatment model has complete separation. Use fewer terms in it."


class Standardised(NamedTuple):
    """
    A model as least squares, on one or more copies of each row.

    `slopes` is by copy, linear predictor and row, and `resid` by copy and row.
    `is_unit` says that the residuals count as having the variance 1.
    """

    slopes: Array
    resid: Array
    is_unit: bool


@dataclass(frozen=True, eq=False)
class TreatmentModel(abc.ABC):
    """Each row's treatment, and a model of it that is fitted when first needed."""

    z: Array
    sample_weights: Array

    has_propensity: ClassVar[bool] = True
    # What a methods paragraph calls the model, if it is fitted to a design.
    description: ClassVar[str]

    @cached_property
    @abc.abstractmethod
    def terms(self) -> list[Array]:
        """What multiplies each copy of the blip design."""

    @property
    @abc.abstractmethod
    def term_sizes(self) -> list[float]:
        """How large each of the `terms` gets, to judge what is rounding error."""

    @property
    @abc.abstractmethod
    def instruments(self) -> list[Fitted]:
        """The `terms` less their expected values."""

    @property
    @abc.abstractmethod
    def propensity(self) -> Array:
        """What is shown as the propensity; for several arms, a row for each."""

    @cached_property
    def members(self) -> list[Array]:
        """For each arm, 1 in its rows and 0 in the others."""
        return []

    @property
    def amounts(self) -> list[Array]:
        """What balance correlates each confounder with, if not comparing arms."""
        return []

    @property
    def separated(self) -> Array:
        """The rows whose treatment is predicted perfectly."""
        return np.zeros(len(self.z), dtype=bool)

    def standardised(self) -> Standardised:
        """Lay the model out for the specification test."""
        raise MIWOLSError("This treatment model has no specification test.")

    def statsmodels_fit(
        self, endog: pd.DataFrame, exog: Any, weights: Any, frequencies: Any
    ) -> Any:
        """Fit the same model in statsmodels. `endog` has the labelled responses."""
        raise UnsupportedError("statsmodels has no form of this treatment model.")

    def mean_of(self, values: Fitted) -> Fitted:
        """Give a mean over the rows, with the influence of having estimated it."""
        source = _Mean(values, self.sample_weights)
        return Fitted(source.value, {source: 1.0})

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        """Give the same model, not yet fitted, for the rows at some positions."""
        return replace(self, z=self.z[rows], sample_weights=sample_weights)


class ExactBalance(NamedTuple):
    """The names of the terms to be balanced and of the arms, in case that fails."""

    terms: Sequence[str]
    arms: Sequence[str]


@dataclass(frozen=True, eq=False)
class ArmModel(TreatmentModel):
    """
    `z` counts each row's arm from the control. `treated` is the arm of the ATT.

    With `exact`, the weights are tilted until they balance the model's terms.
    """

    arms: int = field(default=2, kw_only=True)
    treated: int = field(default=1, kw_only=True)
    exact: ExactBalance | None = field(default=None, kw_only=True)

    @cached_property
    def exact_weights(self) -> dict[str, Fitted]:
        """Those that have been worked out, by the name of their population."""
        return {}

    @abc.abstractmethod
    def probability(self, arm: int) -> Fitted:
        """Give each row's probability of an arm."""

    @cached_property
    def terms(self) -> list[Array]:
        return indicators(self.z, self.arms)

    @property
    def term_sizes(self) -> list[float]:
        return [1.0] * (self.arms - 1)

    @cached_property
    def members(self) -> list[Array]:
        return [(self.z == 0) * 1.0, *self.terms]

    @cached_property
    def shares(self) -> list[Fitted]:
        """The share of rows in each arm."""
        others = [self.mean_of(Fitted(term)) for term in self.terms]
        return [1 - sum(others, Fitted(0.0)), *others]

    @property
    def instruments(self) -> list[Fitted]:
        return [term - self.probability(k) for k, term in enumerate(self.terms, 1)]

    @property
    def propensity(self) -> Array:
        each = np.array([self.probability(arm).value for arm in range(self.arms)])
        return each if self.arms > 2 else each[1]

    def of_own_arm(self, by_arm: Callable[[int], Fitted]) -> Fitted:
        """Give each row the value for the arm that it is in."""
        parts = (rows * by_arm(arm) for arm, rows in enumerate(self.members))
        return sum(parts, Fitted(0.0))

    @cached_property
    def own_probability(self) -> Fitted:
        """The probability of the arm that each row is in."""
        return self.of_own_arm(self.probability)

    @cached_property
    def overlap(self) -> Fitted:
        """One over the sum of the arms' inverse probabilities."""
        return 1 / sum((1 / self.probability(k) for k in range(self.arms)), Fitted(0.0))

    @property
    def overlap_weights(self) -> Fitted:
        return self.overlap / self.own_probability

    @property
    def in_overlap(self) -> Fitted:
        """How much each row belongs to the overlap population."""
        return self.overlap

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        z = self.z[rows]
        if not all((z == arm).any() for arm in range(self.arms)):
            raise MIWOLSError("The rows lack an arm of the treatment.")
        return replace(self, z=z, sample_weights=sample_weights)


class Unmodelled(ArmModel):
    """The arms alone, with no model of who gets which."""

    has_propensity = False

    def probability(self, arm: int) -> Fitted:
        raise MIWOLSError(
            "This needs propensities, but the fit has no treatment model. Give "
            "treatment= a formula, as in 'z ~ age + sex'."
        )


def indicators(z: Array, arms: int) -> list[Array]:
    """Mark each arm but the control."""
    return [z] if arms == 2 else [(z == arm) * 1.0 for arm in range(1, arms)]


def covariance_for(weights: Any) -> str:
    """Give statsmodels' covariance for a fit with these sample weights, if any."""
    return "nonrobust" if weights is None else "HC0"


def not_converged() -> MIWOLSError:
    return MIWOLSError(
        "The treatment model did not converge. The confounders may predict "
        "the treatment almost perfectly: remove or coarsen the terms that do, "
        "and check for extreme values."
    )


def separation(basis: Basis, z: Array, weights: Array) -> SeparationError:
    # Ridge regression points the same way as the separation, and stays finite.
    gram = np.asarray(cross(basis.matrix, weights, basis.matrix))
    ridge = gram + 1e-6 * np.diag(gram.diagonal())
    direction = np.linalg.solve(ridge, (weights * (2 * z - 1)) @ basis.matrix)
    return SeparationError(basis.transform @ direction)


@dataclass(frozen=True, eq=False)
class _Mean:
    """The source of a mean, such as the treated share."""

    values: Fitted
    sample_weights: Array

    @cached_property
    def value(self) -> float:
        weights = self.sample_weights
        return float(weights @ self.values.value / weights.sum())

    @cached_property
    def _influence(self) -> Influence:
        shares = self.sample_weights / self.sample_weights.sum()
        direct = Influence.of_mean("propensity", self.values.value - self.value, shares)
        return direct + self.values.influence(shares, np.ones((len(shares), 1)))

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        return self._influence @ (slope @ matrix)[None]
