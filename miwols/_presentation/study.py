"""What a kind of study supplies: its question, estimates, notes, facts and words."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import pandas as pd

from miwols._checks import Note, phrase
from miwols._errors import MIWOLSError, check_option
from miwols._estimators.scales import SCALES
from miwols._inference.estimand import Question
from miwols._inference.estimates import Estimates, contrasts_of
from miwols._labels import Labels, capitalised
from miwols._presentation.number_tables import marked_table
from miwols._presentation.summary_tables import Table
from miwols._typing import Record

if TYPE_CHECKING:
    from miwols._presentation.report.account import Account
    from miwols._presentation.report.request import Request

_Fit = TypeVar("_Fit")


class Facts(NamedTuple):
    """The table that heads a summary: what was `done`, beside `counts` of people."""

    title: str
    done: Sequence[tuple[str, str]]
    counts: Sequence[tuple[str, Any]]


@dataclass(frozen=True, eq=False)
class Study(abc.ABC, Generic[_Fit]):
    """
    A `fit`, as the results layer needs it.

    From this, that layer makes ``checks()``, the summary, the marks of doubt, the
    report and the saved file. A study that compares arms is an `ArmStudy`.
    """

    fit: _Fit

    # The question.

    @abc.abstractmethod
    def aim(self, names: Labels) -> str:
        """Say what is asked, to follow 'This analysis estimates'."""

    def sentence(self, names: Labels) -> str:
        return f"This analysis estimates {self.aim(names)}."

    # The estimates, and the notes.

    @property
    @abc.abstractmethod
    def main_estimates(self) -> Sequence[Estimates]:
        """The rows of a paper's main table."""

    @property
    @abc.abstractmethod
    def notes(self) -> Sequence[Note]:
        """What reading the data and fitting the models found."""

    @property
    def checked_estimates(self) -> Sequence[Estimates]:
        """Any beyond the summary's whose checks are listed."""
        return self.main_estimates

    # The facts and the words.

    @property
    @abc.abstractmethod
    def people(self) -> int:
        """How many were analysed."""

    @property
    @abc.abstractmethod
    def facts(self) -> Facts: ...

    @property
    @abc.abstractmethod
    def assumptions(self) -> Sequence[str]:
        """The sentences that open a summary's notes."""

    def estimate_tables(self, alpha: float) -> list[Table]:
        """Give a summary's tables of estimates."""
        return [
            marked_table(capitalised(e.title), e, alpha) for e in self.main_estimates
        ]

    def tables(self, of_estimates: list[Table], alpha: float) -> list[Table]:
        """Give all the tables after a summary's facts, in their order."""
        return of_estimates

    @abc.abstractmethod
    def account(self, request: "Request") -> "Account[Any]":
        """Give the words of a report."""

    # Saving.

    @abc.abstractmethod
    def saved(self, has_rows: bool) -> Record:
        """Give the keywords of `restored`, as plain values and arrays."""

    @staticmethod
    @abc.abstractmethod
    def restored(model: Any, **saved: Any) -> _Fit:
        """Build the fit again, for a model that has been restored already."""


@dataclass(frozen=True)
class Asked:
    """The arguments of a call for means or effects, not yet checked."""

    over: Any = None
    by: Any = None
    augment: Any = None
    scale: Any = "difference"
    every_pair: bool = False


class ArmStudy(Study[_Fit]):
    """A study that gives each arm's mean. It gets their contrasts on every scale."""

    @property
    @abc.abstractmethod
    def question(self) -> Question: ...

    @abc.abstractmethod
    def means(self, asked: Asked) -> Estimates:
        """Give each arm's mean, overall or in groups."""

    def effects(self, asked: Asked) -> Estimates:
        check_option("scale", asked.scale, SCALES)
        question = replace(
            self.question, scale=asked.scale, every_pair=asked.every_pair
        )
        if not question.contrasts:
            raise MIWOLSError(
                f"There is only one {question.treatment.name}. See "
                "potential_outcomes(), or name another."
            )
        question.outcome.check_scale(asked.scale)
        return contrasts_of(self.means(asked), question)

    def aim(self, names: Labels) -> str:
        return self.question.in_words(names)

    @property
    def scales(self) -> list[str]:
        """Those on which the arms are compared unasked."""
        question = self.question
        return question.outcome.scales if question.contrasts else []

    @cached_property
    def main_estimates(self) -> Sequence[Estimates]:
        effects = (self.effects(Asked(scale=scale)) for scale in self.scales)
        return [self.means(Asked()), *effects]

    @property
    def counts(self) -> pd.DataFrame | None:
        """Each arm's `people`, and any `events`, `lost` and `time_at_risk`."""
        return None

    def unadjusted(self) -> "ArmStudy[_Fit] | None":
        """Give the same study with no confounders, if it has such a form."""
        return None

    @cached_property
    def crude_estimates(self) -> Sequence[Estimates]:
        """Any such study's main estimates, whose notes say that they are its own."""
        if (crude := self.unadjusted()) is None:
            return ()
        known, rows = set(self.notes), []
        for e in crude.main_estimates:
            new = [note for note in (*e.notes, *e.told) if note not in known]
            notes = [note.having(analysis=phrase("unadjusted")) for note in new]
            told = [note for note in (*e.notes, *e.told) if note in known]
            rows.append(replace(e, notes=notes, told=told))
        return rows
