"""The kinds of treatment: two arms, several, or a dose. Each answers for itself."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from miwols._data.sample import Sample
from miwols._errors import listing
from miwols._estimators.averaging import (
    BLIP,
    CURVE,
    DIFFERENCE,
    MEANS,
    MODELLED_MEANS,
    SLOPE,
    Averaging,
)
from miwols._estimators.dose_means import best_dose
from miwols._estimators.populations import ALL, POPULATIONS, TREATED, Population
from miwols._estimators.scales import pairs
from miwols._estimators.weightings import Weighting
from miwols._formula.factors import Factor
from miwols._numerics.basis import Basis
from miwols._numerics.linalg import hstack
from miwols._study.refusals import refuse
from miwols._typing import Array, Matrix
from miwols._working_models.learned_treatment import LearnedArms, LearnedDose
from miwols._working_models.linear_dose import LinearDose, power_slopes, powers
from miwols._working_models.multinomial_logit import Multinomial
from miwols._working_models.treatment_model import TreatmentModel, indicators
from miwols._working_models.two_arms import TWO_ARM_MODELS

DEGREES = {"linear": 1, "quadratic": 2}
# From a column's or an arm's name to what a reader should see.
Names = Callable[[str], str]


@dataclass(frozen=True, eq=False)
class Treatment(abc.ABC):
    """The treatment's column, its coefficient's name, and the rows not in control."""

    factor: Factor
    label: str
    treated_rows: int
    link: str = "logit"
    exact_balance: bool = False

    # Whether weights can balance it, and so augment its averages.
    has_weights: ClassVar[bool]
    # The averages that results keep when they lose their rows, with propensities.
    averagings: ClassVar[tuple[Averaging, ...]]
    # Words for the summary: "in ... arm", and "everyone could have ...".
    either: ClassVar[str] = "any"
    positivity: ClassVar[str]
    unit_label: ClassVar[str] = ""

    @property
    def name(self) -> str:
        return self.factor.name

    @property
    def z(self) -> Array:
        return self.factor.values.ravel().astype(float)

    @property
    def levels(self) -> tuple[Any, ...]:
        """The label of each arm, the control first."""
        return self.factor.levels or ()

    @property
    def arm_names(self) -> list[str]:
        return [f"{self.name} = {level}" for level in self.levels]

    @property
    @abc.abstractmethod
    def labels(self) -> list[str]:
        """The name of each of the `terms`."""

    @property
    def term_names(self) -> list[str]:
        """The formula term that each of the `terms` belongs to."""
        return self.labels

    @abc.abstractmethod
    def terms(self, z: Array) -> list[Array]:
        """Give what multiplies each copy of the blip design."""

    @property
    @abc.abstractmethod
    def groups(self) -> dict[str, Array]:
        """The rows that diagnostics show apart, by name."""

    @property
    @abc.abstractmethod
    def contrasts(self) -> list[str]:
        """The name of each effect that can be reported."""

    @property
    def main_contrasts(self) -> list[str]:
        """Those of the `contrasts` that are against the control, which come first."""
        return self.contrasts

    @property
    def has_several_contrasts(self) -> bool:
        return len(self.contrasts) > 1

    @property
    def heading(self) -> str:
        """What a table of effects has in its corner."""
        return f"{self.name}: {self.contrasts[0]}"

    @property
    @abc.abstractmethod
    def comparison(self) -> str:
        """What is compared, as the summary lists it."""

    @abc.abstractmethod
    def in_words(self, names: Names) -> str:
        """Say what is compared, to follow 'the effect of'."""

    def as_cause(self, names: Names) -> str:
        """Say the same in fewer words, for an axis."""
        return names(self.name)

    def describe(self, template: str, names: Names = str) -> str:
        """Fill in a population's words."""
        return template.format(either=self.either)

    @property
    def populations(self) -> Sequence[Population]:
        return list(POPULATIONS.values())

    def check_population(self, population: Population, role: str) -> None:
        """Refuse a population that this treatment does not define."""
        return

    def population_of(self, weighting: Weighting) -> Population:
        """Give the population that a fit with some weights describes."""
        return weighting.target

    @abc.abstractmethod
    def averaging(self, needs_means: bool, is_augmented: bool) -> Averaging:
        """Choose how to average the effect."""

    @abc.abstractmethod
    def model(self, weights: Array, basis: Basis) -> TreatmentModel:
        """Give the working model on a design."""

    @abc.abstractmethod
    def learned_model(self, weights: Array, predicted: Array) -> TreatmentModel:
        """Give the working model that a learner's predictions make."""

    def effect_design(self, blip: Matrix, contrast: int, new: Sample | None) -> Matrix:
        """Give the rows that turn the blip's coefficients into a contrast's effects."""
        return blip

    @property
    def effect_columns(self) -> Sequence[str]:
        """The treatment's columns, if a row's effect depends on the amount it had."""
        return ()

    @abc.abstractmethod
    def best(self, gains: Array) -> Any:
        """Give each row's best treatment, from its coefficient for each term."""

    def responses(self) -> dict[str, Array]:
        """Give what the working model predicts, by name."""
        return {self.label: self.z}

    def row_counts(self) -> list[tuple[str, Any]]:
        """Give the summary's lines on who was treated."""
        return []

    def effective_counts(self, sizes: Array) -> list[tuple[str, Any]]:
        """Give the summary's lines on the arms' effective sample sizes."""
        return []

    def arm_table(self, sizes: Array) -> list[tuple[str, str, str]]:
        """Give both of those as a table's rows instead, if lines will not do."""
        return []

    @property
    def assumptions(self) -> list[str]:
        """What the summary must add about the treatment model."""
        return []

    def saved_fields(self) -> dict[str, Any]:
        """Give every field but the factor, leaving out those at their default."""
        return {
            field.name: value
            for field in fields(self)[1:]
            if (value := getattr(self, field.name)) != field.default
        }


class Categorical(Treatment):
    """A treatment with arms, which is what `Binary` and `Arms` share."""

    has_weights, averagings = True, (MEANS, DIFFERENCE)

    @property
    def arms(self) -> int:
        return len(self.levels)

    @property
    @abc.abstractmethod
    def treated_arm(self) -> int:
        """The arm whose people the ATT is for."""

    def terms(self, z: Array) -> list[Array]:
        return indicators(z, self.arms)

    @property
    def groups(self) -> dict[str, Array]:
        z = self.z
        return {name: z == arm for arm, name in enumerate(self.arm_names)}

    @property
    def contrasts(self) -> list[str]:
        return [f"{self.levels[b]} vs {self.levels[a]}" for a, b in pairs(self.arms)]

    @property
    def main_contrasts(self) -> list[str]:
        return self.contrasts[: self.arms - 1]

    def in_words(self, names: Names) -> str:
        control, *others, last = map(names, self.arm_names)
        if not others:
            return f"{last}, compared with {control},"
        return f"{', '.join(others)} and {last}, each compared with {control},"

    def describe(self, template: str, names: Names = str) -> str:
        control, treated = (names(self.arm_names[k]) for k in (0, self.treated_arm))
        return template.format(either=self.either, control=control, treated=treated)

    def averaging(self, needs_means: bool, is_augmented: bool) -> Averaging:
        if needs_means:
            return MEANS if is_augmented else MODELLED_MEANS
        return DIFFERENCE if is_augmented else BLIP

    def learned_model(self, weights: Array, predicted: Array) -> TreatmentModel:
        return LearnedArms(
            self.z, weights, predicted, arms=self.arms, treated=self.treated_arm
        )

    def best(self, gains: Array) -> Any:
        return pd.Index(self.levels).take(ranked(gains)[0])


class Binary(Categorical):
    """Two levels, the control first."""

    either, positivity, treated_arm = "either", "been in either arm", 1

    @property
    def labels(self) -> list[str]:
        return [self.label]

    @property
    def comparison(self) -> str:
        return f"{self.levels[1]} (treated) vs {self.levels[0]}"

    def as_cause(self, names: Names) -> str:
        return names(self.name if self.label == self.name else self.arm_names[1])

    def model(self, weights: Array, basis: Basis) -> TreatmentModel:
        return TWO_ARM_MODELS[self.link](self.z, weights, basis)

    def row_counts(self) -> list[tuple[str, Any]]:
        return [("Rows treated", self.treated_rows)]

    def effective_counts(self, sizes: Array) -> list[tuple[str, Any]]:
        return [
            ("Effective sample size", None),
            ("  of the treated", sizes[1]),
            ("  of the controls", sizes[0]),
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Arms(Categorical):
    """
    Three levels or more, the reference first, with the `sizes` of the arms.

    `treated` is the position of the arm that the user named for the ATT, if any.
    """

    sizes: tuple[int, ...]
    treated: int | None = None

    positivity = "been in any arm"

    @property
    def treated_arm(self) -> int:
        return 1 if self.treated is None else self.treated

    @property
    def labels(self) -> list[str]:
        return [f"{self.label}[T.{level}]" for level in self.levels[1:]]

    @property
    def term_names(self) -> list[str]:
        return [self.label] * (self.arms - 1)  # One term, as a factor is.

    @property
    def heading(self) -> str:
        return self.name

    @property
    def comparison(self) -> str:
        return f"each arm vs {self.levels[0]}"

    @property
    def populations(self) -> Sequence[Population]:
        every = super().populations
        return [p for p in every if p is not TREATED or self.treated is not None]

    def check_population(self, population: Population, role: str) -> None:
        is_named = self.treated is not None
        refuse(
            {"arms": True, "ATT": population is TREATED, "treated level": is_named},
            population=role,
            arms=listing(self.levels),
            arm=self.levels[-1],
        )

    def model(self, weights: Array, basis: Basis) -> TreatmentModel:
        return Multinomial(
            self.z, weights, basis, arms=self.arms, treated=self.treated_arm
        )

    def effect_design(self, blip: Matrix, contrast: int, new: Sample | None) -> Matrix:
        return hstack([(1.0 * (k == contrast), blip) for k in range(self.arms - 1)])

    def responses(self) -> dict[str, Array]:
        return self.groups

    def arm_table(self, sizes: Array) -> list[tuple[str, str, str]]:
        each = zip(self.levels, self.sizes, sizes, strict=True)
        return [(str(level), f"{rows}", f"{size:.0f}") for level, rows, size in each]


@dataclass(frozen=True, eq=False, kw_only=True)
class Dose(Treatment):
    """An amount, with the `shape` of its blip and the least and greatest seen."""

    shape: str
    span: tuple[float, float]

    has_weights, averagings = False, (CURVE,)
    positivity, unit_label = "had other doses", ", per unit"

    @property
    def degree(self) -> int:
        return DEGREES[self.shape]

    @property
    def labels(self) -> list[str]:
        return [self.label, f"I({self.label} ** 2)"][: self.degree]

    def terms(self, z: Array) -> list[Array]:
        return powers(z, self.degree)

    @property
    def groups(self) -> dict[str, Array]:
        return {"all rows": np.ones(len(self.z), dtype=bool)}

    @property
    def contrasts(self) -> list[str]:
        return ["per unit"]

    @property
    def comparison(self) -> str:
        return f"{self.shape} in the dose"

    def in_words(self, names: Names) -> str:
        return f"one more unit of {names(self.name)}"

    as_cause = in_words

    @property
    def populations(self) -> Sequence[Population]:
        return [ALL]

    def check_population(self, population: Population, role: str) -> None:
        refuse({"dose": True, "estimand": population is not ALL}, population=role)

    def population_of(self, weighting: Weighting) -> Population:
        return ALL

    def averaging(self, needs_means: bool, is_augmented: bool) -> Averaging:
        refuse({"dose": True, "ratio": needs_means, "augment": is_augmented})
        return SLOPE

    def model(self, weights: Array, basis: Basis) -> TreatmentModel:
        return LinearDose(self.z, weights, basis, degree=self.degree)

    def learned_model(self, weights: Array, predicted: Array) -> TreatmentModel:
        return LearnedDose(self.z, weights, predicted)

    def effect_design(self, blip: Matrix, contrast: int, new: Sample | None) -> Matrix:
        if self.degree == 1:
            return blip
        z = self.z if new is None else self.factor.on(new)[:, 0]
        return hstack([(slope, blip) for slope in power_slopes(z, self.degree)])

    @property
    def effect_columns(self) -> Sequence[str]:
        return self.factor.expression.columns if self.degree > 1 else ()

    def best(self, gains: Array) -> Any:
        return best_dose(gains, self.span)

    @property
    def assumptions(self) -> list[str]:
        if self.degree == 1:
            return []
        return [
            "For a quadratic blip, the treatment model counts as right only if the "
            "dose's variance is also the same for everyone."
        ]


def restored_treatment(factor: Factor, **saved: Any) -> Treatment:
    """Reverse `saved_fields`. A kind is known by the fields that it has."""
    for kind in Binary, Arms, Dose:
        if saved.keys() <= {field.name for field in fields(kind)}:
            return kind(factor, **saved)
    raise KeyError(listing(saved))


def ranked(gains: Any) -> Array:
    """Order each row's arms from the best, given their gains on the control."""
    return np.argsort(-np.vstack([0 * gains[0], *gains]), axis=0, kind="stable")
