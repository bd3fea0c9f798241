"""The words that a kind of study gives its report, and those that it may leave out."""

import abc
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import pandas as pd

from miwols._checks import Note
from miwols._formula.design import Design
from miwols._inference.estimates import MEAN, Estimates, contrasts_of, crossed_index
from miwols._labels import capitalised
from miwols._presentation.evalues import evalue_frame
from miwols._presentation.main_results import main_frame, row_labels
from miwols._presentation.report.census import Census
from miwols._presentation.report.common_parts import (
    estimates_table,
    evalue_table,
    flow_table,
    marked,
)
from miwols._presentation.report.disclosure import Hidden
from miwols._presentation.report.document import Paragraph, Part, Table
from miwols._presentation.report.main_table import main_table
from miwols._presentation.report.request import Request
from miwols._presentation.study import ArmStudy, Asked, Study

# A section's parts, among which are any notes on what they show.
Parts = Iterable[Part | Note]
_Study = TypeVar("_Study", bound=Study[Any])
_Arms = TypeVar("_Arms", bound=ArmStudy[Any])
_SHORT_LABEL = 24


@dataclass(frozen=True, eq=False)
class Account(abc.ABC, Generic[_Study]):
    """
    The contents of one report. A section with no parts is left out.

    For ``min_count=``, a kind describes its counts in `arm_sizes` and `census`. If
    those hide the effects, `effects` and `sensitivity` are never asked for.
    """

    study: _Study
    request: Request

    @property
    @abc.abstractmethod
    def title(self) -> str: ...

    @abc.abstractmethod
    def effects(self) -> Parts:
        """Give the main table, and whatever else shows the findings."""

    @abc.abstractmethod
    def methods(self) -> Parts: ...

    def design(self) -> Iterable[tuple[str, Parts]]:
        """Give any sections that go before the methods."""
        return ()

    def flow(self) -> Parts:
        counts, disclosure = {"Analysed": self.study.people}, self.request.disclosure
        return [flow_table(counts, "The people analysed", disclosure)]

    def people(self) -> Iterable[tuple[str, Parts]]:
        """Give the sections that describe the people and their weights."""
        return ()

    def sensitivity(self) -> Parts:
        return ()

    def checklist(self) -> Parts:
        return ()

    @property
    def arm_sizes(self) -> Sequence[int]:
        """The counts that no report can hide."""
        return [self.study.people]

    @property
    def census(self) -> Census:
        """The counts that the effects could give away."""
        return Census()

    @cached_property
    def hidden(self) -> Hidden:
        disclosure = self.request.disclosure
        return disclosure.main_table(self.census) if disclosure else Hidden()

    def without_effects(self) -> Parts:
        """Give what stands in for effects that are hidden."""
        return [self.request.disclosure.withheld("the effects")]

    @property
    def designs(self) -> Sequence[Design]:
        """Those whose labels may name people, and so are withheld."""
        return ()


class ArmAccount(Account[_Arms]):
    """That of a study of arms, which needs only its methods."""

    @property
    def title(self) -> str:
        question, names = self.study.question, self.request.names
        cause, outcome = names(question.treatment.name), names(question.outcome.name)
        return f"The effect of {cause} on {outcome}"

    @property
    def table_notes(self) -> Sequence[str]:
        """The sentences under the main table."""
        outcome = self.study.question.outcome
        return [f"Each arm's row gives {outcome.in_words(self.request.names)}."]

    @property
    def arm_sizes(self) -> Sequence[int]:
        counts = self.study.counts
        return super().arm_sizes if counts is None else counts["people"].tolist()

    @property
    def census(self) -> Census:
        return Census(self.study.counts, self.study.question.outcome.has_one_event)

    def effects(self) -> Parts:
        study = self.study
        crude = () if self.hidden.events else study.crude_estimates
        yield from (note for e in (*study.main_estimates, *crude) for note in e.notes)
        yield self._main_table()
        yield from self.further_effects()
        if self.request.by:
            yield from self.subgroups()

    def without_effects(self) -> Parts:
        return [self._main_table()]

    def _listed(self, rows: Sequence[Estimates]) -> Sequence[Estimates]:
        """Drop any hidden row, such as a hazard ratio's, that needs events to exist."""
        if not self.hidden.effects:
            return rows
        return [e for e in rows if e.measure in (MEAN, *self.study.scales)]

    def _main_table(self) -> Table:
        study, request, counts = self.study, self.request, self.study.counts
        crude = self._listed(study.crude_estimates)
        kinds, notes = "Estimates", list(self.table_notes)
        if counts is not None and self.hidden.sizes:
            counts = request.disclosure.rounded(counts)
            notes.append(
                "The people are rounded, as is any time at risk, so that no small "
                "count follows from them."
            )
        if crude:
            kinds = "Unadjusted and adjusted estimates"
            notes.append("The p-values are for the adjusted effects.")
        return main_table(
            None if counts is None else counts.rename(request.names),
            self._frame(crude) if crude else None,
            self._frame(self._listed(study.main_estimates)),
            request,
            f"{kinds} of {study.aim(request.names)}",
            " ".join(notes),
            self.hidden,
        )

    def _frame(self, rows: Sequence[Estimates]) -> pd.DataFrame:
        """Name the rows. A contrast has its arms' labels, if those are short."""
        treatment, request = self.study.question.treatment, self.request
        arms, contrasts = (
            list(map(request.names, treatment.arm_names)),
            treatment.main_contrasts,
        )
        is_labelled = any(arm in (request.labels or ()) for arm in treatment.arm_names)
        if is_labelled and max(map(len, arms)) <= _SHORT_LABEL:
            contrasts = [f"{arm} vs {arms[0]}" for arm in arms[1:]]
        titled = [replace(e, title=capitalised(e.title)) for e in rows]
        return main_frame(rows, row_labels(titled, arms, contrasts), request.alpha)

    def further_effects(self) -> Parts:
        """Give any tables and figures that go under the main table."""
        return ()

    def subgroups(self) -> Parts:
        return self.request.disclosure.detailed("the subgroups", self._by_group())

    def _by_group(self) -> Parts:
        study, request = self.study, self.request
        for by in request.by:
            means = study.means(Asked(by=by))
            assert means.groups is not None
            groups = pd.Index(
                [request.names.level(by, group) for group in means.groups]
            )
            for scale in study.scales:
                effects = contrasts_of(means, replace(study.question, scale=scale))
                index = crossed_index(groups, pd.Index(study.question.contrasts))
                caption = f"The {effects.title}, by {request.names(by)}"
                yield from effects.notes
                yield estimates_table(
                    replace(effects, index=index), request.alpha, caption
                )

    def main(self, measure: str) -> Estimates | None:
        """Find some rows of the main table."""
        rows = self._listed(self.study.main_estimates)
        return next((e for e in rows if e.measure == measure), None)

    def sensitivity(self) -> Parts:
        return self.sensitivity_analyses()

    def sensitivity_analyses(self) -> Iterator[Table | Paragraph]:
        if (ratios := self.main("ratio")) is not None:
            yield self.evalues(evalue_frame(ratios.frame(self.request.alpha)), ratios)

    def evalues(self, values: pd.DataFrame, ratios: Estimates) -> Table:
        named = values.set_axis(self.study.question.contrasts)
        return marked(evalue_table(named, self.request.cite), ratios)
