"""What the report of an emulated target trial says, section by section."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from miwols._checks import Note
from miwols._data.visits import visit_name
from miwols._formula.design import Design
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.report.account import ArmAccount, Parts
from miwols._presentation.report.census import Census, Tally
from miwols._presentation.report.checklists import target
from miwols._presentation.report.common_parts import (
    INDENT,
    captioned,
    figure_of,
    flow_table,
    gaps_table,
    headed_table,
)
from miwols._presentation.report.disclosure import HIDDEN
from miwols._presentation.report.document import Paragraph, Part, Table
from miwols._strategies.followers import (
    balance_by_visit,
    first_visit_table,
    overlap_table,
    term_tallies,
)
from miwols._strategies.strategy_methods import methods, protocol
from miwols._strategies.strategy_plot import strategy_curves
from miwols._strategies.trial import Trial
from miwols._strategies.visit_curves import curve_table

if TYPE_CHECKING:
    from miwols._strategies.strategy_study import StrategyStudy  # noqa: F401 - a base class names it

_MOST_VISITS = 12


class TrialAccount(ArmAccount["StrategyStudy"]):
    """It follows TARGET."""

    @property
    def trial(self) -> Trial:
        return self.study.fit.trial

    @property
    def title(self) -> str:
        treatment, outcome = map(
            self.request.names, (self.trial.treatment_name, self.trial.outcome.name)
        )
        return f"The effect of strategies of {treatment} on {outcome}"

    @property
    def designs(self) -> list[Design]:
        return list(self.trial.rows.designs.values())

    @property
    def census(self) -> Census:
        trial, outcomes = self.trial, []
        if trial.outcome.at_end:
            last = [path[-1].followers for path in trial.cohort.steps]
            outcomes.append(Tally(trial.outcome.values, last))
        return replace(
            super().census,
            outcomes=outcomes,
            is_adjusted=bool(trial.rows.confounders),
            everyone=self.study.people,
            endings=self._endings,
        )

    @property
    def _endings(self) -> dict[str, int]:
        ended = self.trial.endings
        return ended | {"followed to the end": self.study.people - sum(ended.values())}

    @cached_property
    def _hidden_terms(self) -> set[str]:
        disclosure = self.request.disclosure
        tallies = term_tallies(self.trial) if disclosure else ()
        return {name for name, tally in tallies if disclosure.hides_term(tally)}

    @property
    def table_notes(self) -> list[str]:
        outcome = self.trial.outcome.in_words(self.request.names)
        return [
            f"Each strategy's row gives {outcome}.",
            "Its people are those who followed it at the first visit, and its time at "
            "risk is the visits at which they still did.",
            "A person can follow several strategies.",
        ]

    def further_effects(self) -> Parts:
        if self.trial.outcome.at_end:
            return ()
        return self.request.disclosure.detailed("the curves", self._curves())

    def _curves(self) -> Parts:
        trial, request, notes = self.trial, self.request, list[Note]()

        def plot() -> Any:
            visits, names = range(len(trial.times)), plot_labels(request.labels)
            table, of_curves = curve_table(self.study.fit, visits, request.alpha)
            notes.extend(of_curves)
            return strategy_curves(table, trial, request.alpha, names, None)

        figure = figure_of(
            plot, f"The adjusted {trial.outcome.curve} under each strategy."
        )
        yield from notes
        yield captioned(figure, replace(self.study.main_estimates[0], notes=notes))

    def design(self) -> Iterable[tuple[str, Parts]]:
        yield "The target trial", [protocol(self.trial, self.request)]

    def methods(self) -> Parts:
        return methods(self.study.fit, self.request)

    def people(self) -> Iterable[tuple[str, Parts]]:
        yield "Missing values", [self._missingness()]
        yield "Baseline", self._baseline()
        detailed = self.request.disclosure.detailed
        yield "Followers", detailed("the followers at each visit", self._followers())
        yield "Balance", self._balance()

    def checklist(self) -> Parts:
        has_evalues = self.main("ratio") is not None and not self.hidden.effects
        return [target(self.request, has_evalues)]

    def flow(self) -> Parts:
        disclosure = self.request.disclosure
        counts: dict[str, Any] = {"At the first visit": self.study.people}
        counts |= disclosure.parts(
            {INDENT + why: n for why, n in self._endings.items()}
        )
        return [flow_table(counts, "How follow-up ended", disclosure)]

    def _missingness(self) -> Part:
        trial, disclosure = self.trial, self.request.disclosure
        counts = {name: n for name, n in trial.missing_counts.items() if n}
        if not counts:
            return Paragraph("No confounder has a missing value.")
        total, hidden = trial.counts["rows"], list[str]()
        caption = f"Missing confounder values, in the {total:,} rows of all visits"
        if disclosure:
            # The rows, beside the people, would count those whose follow-up ended.
            caption = "Missing confounder values, in the rows of all visits"
            hidden += filter(self._hides_gaps, counts)
        return gaps_table(counts, total, caption, self.request.names, hidden)

    def _hides_gaps(self, name: str) -> bool:
        """Count the people who lack a value, and who have one, whatever their rows."""
        records = self.trial.rows
        missing = records.selection.sample.column(name).missing
        each = [len(np.unique(records.visits.person[m])) for m in (missing, ~missing)]
        return self.request.disclosure.hides_count(each)

    def _baseline(self) -> Iterator[Part]:
        disclosure = self.request.disclosure
        table = first_visit_table(self.trial, self.request.names, self._hidden_terms)
        if table.empty:
            yield Paragraph("No confounder varies at the first visit.")
            return
        note = (
            "Each cell is a mean (SD) or a percentage, among the people for whom it "
            "is seen."
        )
        if (table == HIDDEN).any(axis=None):
            note += f" {disclosure.note}"
        yield Table.of(
            table, "The people who followed each strategy at the first visit", note
        )

    def _followers(self) -> Iterator[Part]:
        names, times = self.request.names, self.trial.times
        frame = overlap_table(self.trial, self.study.fit.overlap)
        every = -(-len(times) // _MOST_VISITS)
        frame = frame[frame.index.isin(times[::-every], level=1)]
        frame["effective_size"] = np.floor(frame["effective_size"]).astype(int)
        named = {t: names(visit_name(times, i)) for i, t in enumerate(times)}
        frame = frame.rename(names, level=0).rename(named, level=1)
        some = "each visit" if every == 1 else f"one visit in {every}"
        yield headed_table(frame, f"Those who had followed each strategy, at {some}")

    def _balance(self) -> Iterator[Part]:
        names = self.request.names
        if hidden := self._hidden_terms:
            yield self.request.disclosure.withheld("the terms that have hidden counts")
        if (frame := balance_by_visit(self.trial, names, hidden)).empty:
            if not hidden:
                yield Paragraph("There is no confounder to balance.")
            return
        sizes = frame[["smd_before", "smd_after"]].abs()
        worst = sizes.groupby(level=[0, 2], sort=False).max().rename(names, level=0)
        worst.columns = ["before weighting", "after"]
        note = (
            "Each visit's followers are compared with all who had followed the "
            "strategy until then, before and after that visit's weights."
        )
        yield Table.of(worst, "The largest standardised difference at any visit", note)
