"""The arrays that an estimator is given, and those that it gives back."""

import abc
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from miwols._frequencies import ONCE, Frequencies
from miwols._numerics.basis import Basis
from miwols._numerics.equations import Predictor
from miwols._numerics.families import Family
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence, Residuals, Statistic
from miwols._numerics.linalg import hstack
from miwols._typing import Array, Matrix
from miwols._working_models.dropout import Censoring
from miwols._working_models.treatment_model import ArmModel, TreatmentModel


@dataclass(frozen=True, eq=False)
class Problem:
    """
    An outcome, a treatment model, and the treatment-free and blip designs.

    `rows` gives positions in the full sample, for a problem on some of them. In a
    regime, `response` depends on the later stages' fits, of which `final` is the last.
    The mean is `exposure` times a rate. Where `censoring` gives no weight, the response
    is only a stand-in. `predictions` are an outcome learner's. A row's sample weight is
    that of all the people whom it stands for, as its `frequencies` count them.
    """

    response: Fitted
    family: Family
    treatment: TreatmentModel
    free: Basis
    blip: Basis
    rows: Array
    exposure: Any = 1.0
    censoring: Censoring = field(default_factory=Censoring)
    predictions: Array | None = None
    final: "Solution | None" = None
    frequencies: Frequencies = ONCE

    @property
    def y(self) -> Fitted:
        """The outcome that is fitted, which a model of censored times may complete."""
        return self.censoring.outcome(self.response)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest that an arm's mean can be."""
        longest = self.censoring.longest
        if longest is None or self.family.reports_means:
            return self.family.bounds
        return 0, longest

    @property
    def z(self) -> Array:
        return self.treatment.z

    @property
    def sample_weights(self) -> Array:
        return self.treatment.sample_weights

    @property
    def arm_model(self) -> ArmModel:
        """The treatment model, for the equations that compare arms."""
        assert isinstance(self.treatment, ArmModel)
        return self.treatment

    def resampled(self, counts: Array) -> "Problem":
        """Weight each row by a count, and leave out those with none."""
        rows = np.flatnonzero(counts)
        rebase = functools.cache(lambda basis: basis.on(rows))  # Models may share one.
        weights = self.sample_weights[rows] * counts[rows]
        return replace(
            self,
            response=Fitted(self.response.value[rows]),
            treatment=self.treatment.on(rows, weights, rebase),
            free=rebase(self.free),
            blip=rebase(self.blip),
            rows=self.rows[rows],
            frequencies=self.frequencies[rows],
            censoring=self.censoring.on(rows, weights, rebase),
            exposure=self.exposure[rows] if np.ndim(self.exposure) else self.exposure,
        )

    def with_terms(self, propensity: Basis, free: Basis | None = None) -> "Problem":
        """Give the same problem, not yet fitted, with other terms in its models."""
        rows = np.arange(len(self.z))
        treatment = self.treatment.on(rows, self.sample_weights, lambda _: propensity)
        return replace(self, treatment=treatment, free=free or self.free)

    @property
    def bases(self) -> list[Basis]:
        """The treatment-free basis, then the blip's for each treatment term."""
        return [self.free, *(self.blip for _ in self.treatment.terms)]

    def design(self) -> Matrix:
        return outcome_design(self.free.design, self.blip.design, *self.treatment.terms)

    def predictor(self, free: Any, *blips: Any) -> Any:
        """Give the linear predictor, from that of each of the `bases`."""
        return sum(map(operator.mul, self.treatment.terms, blips), free)

    def residual(self, free: Fitted, *blips: Fitted) -> Fitted:
        """Give the outcome less its mean."""
        return self.y - self.exposure * self.family.mean(self.predictor(free, *blips))


@dataclass(frozen=True, eq=False)
class Solution(abc.ABC):
    """
    A fitted outcome model, and the weights that balance the arms and the censoring.

    `separated` marks the rows whose mean is at a bound, as in a level with no events.
    """

    problem: Problem
    balancing: Array
    blips: Sequence[Predictor]
    separated: Array

    @property
    @abc.abstractmethod
    def coef(self) -> Statistic:
        """Any treatment-free coefficients, then the blip's."""

    @property
    def is_finite(self) -> Array:
        """Which of `coef` are estimates, and do not just stand for a limit."""
        return np.ones(len(self.coef.value), dtype=bool)

    @functools.cached_property
    def derived(self) -> dict[str, "Solution | None"]:
        """Further solutions that were worked out from this one, by their purpose."""
        return {}

    def completed(self, influence: Influence) -> Influence:
        """Finish an estimate's influence, if some models had stand-ins in it."""
        return influence

    @abc.abstractmethod
    def mean(self, arm: int) -> Fitted:
        """Give each row's mean in an arm."""

    @abc.abstractmethod
    def effect(self, arm: int) -> Fitted:
        """Give each row's mean in an arm less its mean in the control."""

    @functools.cached_property
    @abc.abstractmethod
    def resid(self) -> Fitted:
        """The outcome less its mean under the treatment that was given."""

    @functools.cached_property
    @abc.abstractmethod
    def residuals(self) -> Residuals:
        """The values of `resid`, with the leverages of the model that gave them."""


@dataclass(frozen=True, eq=False)
class Regression(Solution):
    """A solution from the formulas' residuals designs."""

    free: Predictor

    @property
    def coef(self) -> Statistic:
        both = Statistic.stack(self.free.coef, *(blip.coef for blip in self.blips))
        is_sampled = np.concatenate([basis.identified for basis in self.problem.bases])
        return Statistic(np.where(is_sampled, both.value, np.nan), both.influence)

    @property
    def is_finite(self) -> Array:
        return np.concatenate([p.basis.identified for p in (self.free, *self.blips)])

    def mean(self, arm: int) -> Fitted:
        eta = self.free.fitted + self.blips[arm - 1].fitted if arm else self.free.fitted
        return self.problem.family.mean(eta)

    def effect(self, arm: int) -> Fitted:
        return self.problem.family.effect(self.free.fitted, self.blips[arm - 1].fitted)

    @functools.cached_property
    def resid(self) -> Fitted:
        if self._is_joint:
            return self.free.system.fitted_resid
        return self.problem.residual(self.free.fitted, *(b.fitted for b in self.blips))

    @property
    def _is_joint(self) -> bool:
        return self.blips[0].system is self.free.system

    @functools.cached_property
    def residuals(self) -> Residuals:
        residuals = self.free.system.residuals
        return (
            residuals if self._is_joint else replace(residuals, values=self.resid.value)
        )


def outcome_design(free: Matrix, blip: Matrix, *terms: Array) -> Matrix:
    """Build ``X = [B, z P, ...]``, which the linear solve never needs whole."""
    return hstack([(1.0, free), *((z, blip) for z in terms)])
