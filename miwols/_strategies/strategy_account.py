"""What the report of an emulated target trial says, section by section."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.visits import visit_name
from miwols._formula.design import Design
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.report.account import ArmAccount, Parts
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
    def is_adjusted(self) -> bool:
        return bool(self.trial.rows.confounders)

    @property
    def has_few_events(self) -> bool:
        if "events" not in (counts := self.study.counts):
            return False
        # The flow has all the events, in any strategy.
        events, total = (
            counts["events"].to_numpy(int),
            self.trial.endings.get("events", 0),
        )
        others = total - events, total - events.sum()
        return super().has_few_events or self.request.disclosure.reveals(*others)

    @property
    def _is_rounded(self) -> bool:
        """Whether a small count would follow from the strategies' people."""
        sizes = np.array(self.arm_sizes)
        left = self.study.people - np.append(sizes, sizes.sum())
        return self.request.disclosure.reveals(
            np.subtract.outer(sizes, sizes).ravel(), left
        )

    @property
    def counts(self) -> pd.DataFrame:
        if not self._is_rounded:
            return self.study.counts
        digits = -1 - int(np.log10(2 * self.request.disclosure.least))
        return self.study.counts.round({"people": digits})

    @property
    def table_notes(self) -> list[str]:
        outcome = self.trial.outcome.in_words(self.request.names)
        sentences = [
            f"Each strategy's row gives {outcome}.",
            "Its people are those who followed it at the first visit, and its time at "
            "risk is the visits at which they still did.",
            "A person can follow several strategies.",
        ]
        if self._is_rounded:
            sentences.append(
                "The people are rounded, so that no small count follows from them."
            )
        return sentences

    def further_effects(self) -> Parts:
        trial, request, notes = self.trial, self.request, list[Note]()
        if trial.outcome.at_end:
            return
        if request.disclosure:
            yield request.disclosure.withheld("the curves")
            return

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
        yield "Followers", self._followers()
        yield "Balance", self._balance()

    def checklist(self) -> Parts:
        has_evalues = self.main("ratio") is not None and not self.hidden.effects
        return [target(self.request, has_evalues)]

    def flow(self) -> Parts:
        people, ended = self.trial.counts["people"], self.trial.endings
        ended["followed to the end"] = people - sum(ended.values())
        disclosure = self.request.disclosure
        counts: dict[str, Any] = {"At the first visit": people}
        counts |= disclosure.parts({INDENT + why: n for why, n in ended.items()})
        return [flow_table(counts, "How follow-up ended", disclosure)]

    def _missingness(self) -> Part:
        total, names = self.trial.counts["rows"], self.request.names
        counts = [
            (names(name), n) for name, n in self.trial.missing_counts.items() if n
        ]
        if not counts:
            return Paragraph("No confounder has a missing value.")
        caption = f"Missing confounder values, in the {total:,} rows of all visits"
        return gaps_table(counts, total, caption, self.request.disclosure)

    def _baseline(self) -> Iterator[Part]:
        disclosure = self.request.disclosure
        table = first_visit_table(self.trial, self.request.names, disclosure)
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
        if self.request.disclosure:
            yield self.request.disclosure.withheld("the followers at each visit")
            return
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
        if (frame := balance_by_visit(self.trial, names)).empty:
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
