"""The question that a study asks: which arm against which, on what, when, in whom."""

import re
from dataclasses import dataclass
from typing import Any, Protocol

from miwols._estimators.populations import ALL, Population
from miwols._estimators.scales import pairs
from miwols._labels import Labels
from miwols._study.outcome import Outcome
from miwols._study.treatment import Names, Treatment


class Comparison(Protocol):
    """What is compared: a treatment's arms or doses, or strategies over time."""

    @property
    def name(self) -> str: ...

    @property
    def levels(self) -> tuple[Any, ...]: ...
    @property
    def arm_names(self) -> list[str]: ...

    @property
    def contrasts(self) -> list[str]: ...
    @property
    def main_contrasts(self) -> list[str]: ...
    @property
    def has_several_contrasts(self) -> bool: ...
    def in_words(self, names: Names) -> str: ...
    def describe(self, template: str, names: Names) -> str: ...


@dataclass(frozen=True)
class NamedArms:
    """Arms with only names, the reference first. `name` says what each is."""

    name: str
    levels: tuple[str, ...]

    @property
    def arm_names(self) -> list[str]:
        return list(self.levels)

    @property
    def contrasts(self) -> list[str]:
        names = self.levels
        return [f"{names[b]} vs {names[a]}" for a, b in pairs(len(names))]

    @property
    def main_contrasts(self) -> list[str]:
        return self.contrasts[: len(self.levels) - 1]

    @property
    def has_several_contrasts(self) -> bool:
        return len(self.levels) > 2

    def in_words(self, names: Names) -> str:
        first, *others = (repr(names(level)) for level in self.levels)
        if not others:
            return f"the {self.name} {first}"
        if len(others) == 1:
            return f"the {self.name} {others[0]}, compared with {first},"
        plural = re.sub("y$", "ie", self.name) + "s"
        listed = f"{', '.join(others[:-1])} and {others[-1]}"
        return f"the {plural} {listed}, each compared with {first},"

    def describe(self, template: str, names: Names) -> str:
        return template


@dataclass(frozen=True, eq=False)
class Question:
    """
    An effect of a `treatment` on an `outcome`, which has any horizon.

    It compares the arms on a `scale`: each with the control, or `every_pair`. The
    `population` is among the rows that any `trim` kept.
    """

    treatment: Comparison
    outcome: Outcome
    population: Population
    trim: float | None = None
    scale: str = "difference"
    every_pair: bool = False

    @property
    def contrasts(self) -> list[str]:
        treatment = self.treatment
        return treatment.contrasts if self.every_pair else treatment.main_contrasts

    @property
    def effect_name(self) -> str:
        """Such as 'risk ratio'."""
        return self.outcome.effect_name(self.scale)

    @property
    def trimming(self) -> str:
        """What to add to a population's name, for the people whom trimming kept."""
        if self.trim is None:
            return ""
        if self.treatment.has_several_contrasts:
            return f" with a propensity of {self.trim:g} or more for every arm"
        return f" with a propensity from {self.trim:g} to {1 - self.trim:g}"

    @property
    def label(self) -> str:
        """The population, for the corner of a table."""
        name = self.population.name
        return name if self.trim is None else f"{name}, trimmed at {self.trim:g}"

    @property
    def title(self) -> str:
        """The population, for a heading."""
        return self._among_kept(self.population.title, "the rows", Labels())

    def people(self, names: Labels) -> str:
        """Name the population, for a sentence."""
        people = self._among_kept(self.population.people, "the people", names)
        acronym = self.population.acronym
        return people if acronym is None else f"{people} ({acronym})"

    def _among_kept(self, template: str, noun: str, names: Labels) -> str:
        words = self.treatment.describe(template, names)
        if self.trim is None:
            return words
        if self.population is ALL:
            return noun + self.trimming
        return f"{words}, among those{self.trimming}"

    def in_words(self, names: Labels) -> str:
        return (
            f"the effect of {self.treatment.in_words(names)} on "
            f"{self.outcome.in_words(names)}, in {self.people(names)}"
        )


@dataclass(frozen=True, eq=False)
class Estimand(Question):
    """The question about one decision."""

    treatment: Treatment
