"""The balancing weights. Each knows its population, and how to augment for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from miwols._checks import Note
from miwols._errors import MIWOLSError
from miwols._estimators.exact_balance import exact_weights
from miwols._estimators.populations import (
    ALL,
    OVERLAP,
    TREATED,
    UNTREATED,
    WEIGHTED,
    Population,
)
from miwols._frequencies import ONCE, Frequencies
from miwols._numerics.fitted import Fitted
from miwols._typing import Array
from miwols._working_models.treatment_model import ArmModel
from miwols._working_models.two_arms import TwoArmModel

Formula = Callable[[ArmModel], Fitted]


@dataclass(frozen=True, eq=False)
class Weighting:
    """
    A `formula` for weights that make every arm look like one `population`.

    The summary shows its `description`, and a methods paragraph its `phrase`. Weights
    that balance nothing have no population. `augmenting` gives the same weights on the
    scale where each arm's add up to the population's size, if that has a formula.
    A formula `is_rowwise` if it needs only a row's arm, its propensity and the shares.
    """

    name: str
    description: str
    phrase: str
    formula: Formula
    population: Population | None = WEIGHTED
    augmenting: Formula | None = None
    uses_propensity: bool = True
    uses_share: bool = False
    needs_two_arms: bool = False
    is_rowwise: bool = False

    def __call__(self, treatment: ArmModel) -> Fitted:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            weights = self.formula(treatment)
            if (exact := self._exact(treatment)) is not None:
                if self.augmenting and self.augmenting is not self.formula:
                    exact = exact * (weights / self.augmenting(treatment))
                weights = exact
        if not np.isfinite(weights.value).all():
            raise MIWOLSError(
                "Some rows received a treatment to which the model gives probability "
                "0, so their weights are infinite. Check for extreme values among the "
                "confounders, or use overlap weights: estimand='ATO', or in a regime "
                "weighting='abs'."
            )
        return weights

    @property
    def target(self) -> Population:
        """The population that a fit with these weights describes."""
        return self.population or ALL

    def membership(self, treatment: ArmModel) -> Fitted:
        """Give how much each row belongs to the population."""
        return (self.target.membership or self)(treatment)

    def augmentation(self, treatment: ArmModel) -> Fitted:
        """Give the weights that carry each arm's residuals to the population."""
        if self.augmenting is not None:
            return self._exact(treatment) or self.augmenting(treatment)
        weights, mean = self(treatment), treatment.mean_of
        size = mean(self.membership(treatment) * np.ones(len(treatment.z)))
        totals = treatment.of_own_arm(lambda k: mean(treatment.members[k] * weights))
        return weights * size / totals

    def _exact(self, treatment: ArmModel) -> Fitted | None:
        if treatment.exact is None or self.augmenting is None:
            return None
        return exact_weights(treatment, self.target)

    def masses(self, p: Fitted, shares: Sequence[Fitted]) -> tuple[Fitted, Fitted]:
        """Give the weight that each row is expected to put on control and treatment."""
        ones = np.ones(len(p.value))
        control, treated = (
            self.formula(Supposed(arm * ones, ones, p, shares)) for arm in (0, 1)
        )
        return (1 - p) * control, p * treated

    def notes(self, treatment: ArmModel) -> list[Note]:
        """Say what is wrong with these weights."""
        return []


@dataclass(frozen=True, eq=False)
class Supposed(TwoArmModel):
    """Propensities and shares that are given, for rows that may be in other arms."""

    fitted_p: Fitted
    fitted_shares: Sequence[Fitted]

    @cached_property
    def p(self) -> Fitted:
        return self.fitted_p

    @cached_property
    def shares(self) -> list[Fitted]:
        return list(self.fitted_shares)


def _overlap(treatment: ArmModel) -> Fitted:
    return treatment.overlap_weights


def _inverse(treatment: ArmModel) -> Fitted:
    return 1 / treatment.own_probability


def _stabilised(treatment: ArmModel) -> Fitted:
    share = treatment.of_own_arm(lambda arm: treatment.shares[arm])
    return share / treatment.own_probability


def _to_treated(treatment: ArmModel) -> Fitted:
    return treatment.probability(treatment.treated) / treatment.own_probability


def _to_untreated(treatment: ArmModel) -> Fitted:
    return treatment.probability(0) / treatment.own_probability


# The first with a population is the one that estimand= picks.
WEIGHTINGS = {
    weighting.name: replace(weighting, is_rowwise=True)
    for weighting in (
        Weighting(
            "abs", "abs (overlap)", "with overlap weights", _overlap, OVERLAP, _overlap
        ),
        Weighting(
            "ipw",
            "ipw (inverse probability)",
            "with inverse probability weights",
            _inverse,
            ALL,
            _inverse,
        ),
        Weighting(
            "sipw",
            "sipw (stabilised inverse)",
            "with stabilised inverse probability weights",
            _stabilised,
            ALL,
            _inverse,
            uses_share=True,
        ),
        Weighting(
            "unw",
            "unw (unweighted)",
            "without balancing weights",
            lambda treatment: Fitted(np.ones(len(treatment.z))),
            population=None,
            uses_propensity=False,
        ),
        Weighting(
            "att",
            "att (to the treated)",
            "with weights to the treated",
            _to_treated,
            TREATED,
            _to_treated,
        ),
        Weighting(
            "atc",
            "atc (to the untreated)",
            "with weights to the untreated",
            _to_untreated,
            UNTREATED,
            _to_untreated,
        ),
    )
}


def weighting_for(population: Population) -> Weighting:
    """Give the usual weights for a population."""
    return next(w for w in WEIGHTINGS.values() if w.population is population)


def effective_size(weights: Array, frequencies: Frequencies = ONCE) -> float:
    """Give Kish's effective sample size: the equal weights that are as precise."""
    squares = weights @ frequencies.per_person(weights)
    return float(weights.sum() ** 2 / squares) if weights.any() else 0.0
