"""The sections on who was studied: their flow, their gaps, their arms and weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from miwols._decision.baseline import AFTER, BEFORE, as_seen, baseline_table, formatted
from miwols._decision.methods_section import required
from miwols._decision.study_facts import missing_table, weighted_rows
from miwols._decision.tallies import confounder_tally, term_tallies
from miwols._diagnostics.balance import balance_table
from miwols._diagnostics.overlap import overlap_table
from miwols._estimators.populations import OVERLAP
from miwols._inference.fit import Fit
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.diagnostic_plots import love_plot
from miwols._presentation.plots.propensity_plots import (
    calibration_plot,
    propensity_plot,
)
from miwols._presentation.report.common_parts import (
    INDENT,
    figure_of,
    flow_table,
    gaps_table,
    headed_table,
)
from miwols._presentation.report.disclosure import HIDDEN, HiddenRows
from miwols._presentation.report.document import Paragraph, Part, Table
from miwols._presentation.report.request import Request

_MOST_PATTERNS = 8


@dataclass(frozen=True, eq=False)
class People:
    """Those of one decision. It may be a stage of a regime, which has `others`."""

    fit: Fit
    request: Request
    others: Sequence[Fit] = ()

    def flow(self, with_arms: bool = True) -> Iterator[Part]:
        counts = self._selected | self._of_arms() if with_arms else self._selected
        caption = "From the data to the analysis"
        yield flow_table(counts, caption, self.request.disclosure)

    @cached_property
    def _selected(self) -> dict[str, Any]:
        spec, selection = self.fit.spec, self.fit.spec.selection
        disclosure, everyone = self.request.disclosure, spec.sample.whole().people
        reasons = ["a missing confounder"] if selection.missing == "drop" else []
        if selection.sample_weights is not None:
            reasons.append("a sample weight of 0")
        left_out = {
            "outside the subset": everyone - selection.offered,
            f"no {required(spec)}": selection.offered - selection.answered,
            " or ".join(reasons): selection.described - selection.used,
        }
        if selection.trim is not None:
            why = f"trimmed, with under a {selection.trim:g} chance of an arm"
            left_out[why] = selection.trimmed
        is_few = disclosure.hides_whole(everyone, selection.used)
        counts: dict[str, Any] = {"In the data": HIDDEN if is_few else everyone}
        counts |= disclosure.parts(
            {f"Left out: {k}": n for k, n in left_out.items() if n > 0}
        )
        counts["Analysed"] = selection.used
        return counts

    def _of_arms(self) -> dict[str, Any]:
        spec, disclosure = self.fit.spec, self.request.disclosure
        arms = [self.request.names(arm) for arm in spec.treatment.arm_names]
        sizes = list(map(spec.sample.count, spec.problem.treatment.members))
        counts: dict[str, Any] = {
            INDENT + a: n for a, n in zip(arms, sizes, strict=True)
        }
        weighted = weighted_rows(self.fit)
        if weighted and not (
            disclosure.hides_count(weighted) or disclosure.hides_whole(sizes, weighted)
        ):
            counts["Of all those, with a weight of 0"] = sum(sizes) - sum(weighted)
            counts["Of all those, with weight"] = sum(weighted)
            for arm, size in zip(arms, weighted, strict=True):
                counts[f"{INDENT}{arm}, with weight"] = size
        if lost := spec.outcome.lost:
            is_few = disclosure.hides_part(lost, spec.selection.used)
            counts[f"Of all those, {spec.outcome.lost_as}"] = HIDDEN if is_few else lost
        return counts

    def missingness(self) -> Iterator[Part]:
        spec, names, disclosure = (
            self.fit.spec,
            self.request.names,
            self.request.disclosure,
        )
        gaps = [name for name, n in spec.selection.missing_counts.items() if n]
        if not gaps:
            yield Paragraph("No confounder has a missing value.")
        elif disclosure:
            # Any other rows would differ from the baseline's by a few people.
            counts = {n: spec.sample.count(as_seen(self.fit, n).missing) for n in gaps}
            used, caption = (
                spec.selection.used,
                "Missing confounder values, in the people analysed",
            )
            hidden = [n for n in gaps if disclosure.hides_part(counts[n], used)]
            yield gaps_table(counts, used, caption, names, hidden)
        else:
            [table] = missing_table(spec, names)
            yield Table(table.title, table.data[0], table.data[1:])
        yield from self._missing_responses()

    def _missing_responses(self) -> Iterator[Part]:
        """Count each outcome and treatment apart, where the flow has them together."""
        selection, request = self.fit.spec.selection, self.request
        if not (dropped := selection.offered - selection.answered):
            return
        notes = (note for note in selection.notes if note.code == "dropped-rows")
        gaps = [dict(gap.values) for note in notes for gap in note.get("gaps") or ()]
        if not (counts := {gap["column"]: gap["rows"] for gap in gaps}):
            # An earlier release saved only their total.
            yield Paragraph("Add how many people lacked each outcome and treatment.")
            return
        is_hidden = HIDDEN in self._selected.values()
        is_hidden |= request.disclosure.hides_reasons(list(counts.values()), dropped)
        caption = "Missing outcomes and treatments, for which people were left out"
        hidden = counts if is_hidden else ()
        yield gaps_table(counts, selection.offered, caption, request.names, hidden)

    @cached_property
    def _hidden_rows(self) -> dict[str, HiddenRows]:
        """The confounders that have hidden cells in the baseline table."""
        disclosure, hidden = self.request.disclosure, {}
        for name in self.fit.spec.confounders if disclosure else ():
            fits = [self.fit, *(f for f in self.others if name in f.spec.confounders)]
            if rows := disclosure.shared([confounder_tally(f, name) for f in fits]):
                hidden[name] = rows
        return hidden

    @cached_property
    def hidden(self) -> set[str]:
        """The columns of which no statistic may be shown, such as an imbalance."""
        disclosure, hidden = self.request.disclosure, set(self._hidden_rows)
        for factor, tally in term_tallies(self.fit) if disclosure else ():
            if disclosure.hides_term(tally):
                hidden.update(factor.expression.columns)
        return hidden

    def _described(self) -> pd.DataFrame:
        fit, names = self.fit, self.request.names
        if not self._hidden_rows:
            return formatted(baseline_table(fit, None, names), 1)
        parts = [formatted(baseline_table(fit, [], names), 1)]
        for name in fit.spec.confounders:
            part = formatted(baseline_table(fit, [name], names), 1).iloc[1:]
            rows = self._hidden_rows.get(name)
            parts.append(_masked(part, rows) if rows else part)
        return pd.concat(parts)

    def baseline(self) -> Iterator[Part]:
        spec, hidden = self.fit.spec, self._hidden_rows
        table = self._described().rename({"Rows": "People"}, level=0)
        note = "Means and percentages are among the people for whom a variable is seen."
        if spec.selection.sample_weights is not None:
            note += " They use the sample weights, and the counts do not."
        hiding = f" {self.request.disclosure.note}" if hidden else ""
        if not spec.treatment.has_weights:
            table.columns = [
                name if when == BEFORE else f"Correlation {name}"
                for when, name in table
            ]
            yield Table.of(table, "The people analysed", note + hiding)
            return
        note += " SMD is the standardised mean difference."
        if spec.selection.imputed is not None:
            note += " It includes the values that were imputed."
        yield Table.of(
            table[BEFORE], "The people analysed, before weighting", note + hiding
        )
        note, after = "The first row is each arm's effective sample size.", table[AFTER]
        if self.hidden:  # A rare term gives its few people large weights.
            after, hiding = after.copy(), f" {self.request.disclosure.note}"
            after.iloc[0] = HIDDEN
        yield Table.of(after, "The same people, after weighting", note + hiding)

    def balance(self) -> Iterator[Part]:
        fit, spec, hidden = self.fit, self.fit.spec, self.hidden
        # A dummy's imbalance follows from its counts.
        table = balance_table(fit, None, {}, plot_labels(self.request.labels), hidden)
        if self.request.disclosure:  # The people who were lost may be few.
            table = table.drop(columns="smd_lost", errors="ignore")
        if hidden:
            yield self.request.disclosure.withheld(
                "the variables that have hidden cells, or a term that few people have"
            )
        if table.empty:
            yield Paragraph("There is no confounder to show.")
            return
        table = table.iloc[
            np.argsort(-table.iloc[:, 0].abs().to_numpy(), kind="stable")
        ]
        caption = "Each term's imbalance. The dotted lines are the customary limits."
        is_overlap = (
            fit.weighting.population is OVERLAP and len(spec.treatment.levels) == 2
        )
        if (is_overlap or spec.treatment.exact_balance) and spec.learned is None:
            name = "Overlap" if is_overlap else "These"
            caption += (
                f" {name} weights balance a logistic model's terms even if it is wrong."
            )
        yield figure_of(
            lambda: love_plot(table, spec.treatment, None), caption, is_screened=True
        )

    def overlap(self) -> Iterator[Part]:
        fit, treatment, names = self.fit, self.fit.spec.treatment, self.request.names
        if not fit.spec.has_propensity:
            yield Paragraph(
                "The fit has no treatment model, so there are no propensities."
            )
            return
        if self.hidden:
            yield self.request.disclosure.withheld("the propensities and the weights")
            return
        arms = dict(zip(treatment.levels, treatment.arm_names, strict=True))
        ranges = overlap_table(fit).iloc[: _MOST_PATTERNS * max(len(arms), 1)]
        caption = (
            "The propensities and weights, by the commonest patterns of missingness"
        )
        if disclosure := self.request.disclosure:
            yield disclosure.withheld(
                "the plots of the propensities, and the patterns of missingness"
            )
            kept = ["nobs", "effective_size", "top5_share", "residual_sd"]
            ranges = ranges.iloc[: max(len(arms), 1)].filter(kept)
            caption = "The weights" if arms else "The doses"
        else:
            yield from self._plots(bool(arms))
        lost = ["lost", "max_censoring_weight"]
        unwanted = ["top5_share"] if fit.spec.outcome.lost else lost
        ranges = ranges.drop(columns=unwanted, errors="ignore")
        # The extremes of a handful of rows would be single people's values.
        fewest = (
            ranges["nobs"].groupby(ranges.index.get_level_values(0)).transform("min")
        )
        ranges = ranges[(fewest >= 5).to_numpy()].rename(index=names.pattern, level=0)
        if arms:
            ranges = ranges.rename(index=lambda arm: names(arms[arm]), level=1)
            ranges["effective_size"] = ranges["effective_size"].round().astype(int)
        yield headed_table(ranges, caption)

    def _plots(self, has_arms: bool) -> Iterator[Part]:
        fit, names = self.fit, plot_labels(self.request.labels)
        if has_arms:  # A dose's own plot of overlap has a point for each person.
            caption = "The propensities in each arm."
            yield figure_of(lambda: propensity_plot(fit, False, names, None), caption)
        if fit.spec.learned is not None or not has_arms:
            caption = "The treatment model's calibration."
            yield figure_of(lambda: calibration_plot(fit, names, None), caption)


def _masked(part: pd.DataFrame, hidden: HiddenRows) -> pd.DataFrame:
    """Hide cells of one variable's rows, the last of which may count its gaps."""
    part = part.copy()
    if hidden.shares:
        is_count = part.columns.get_level_values(0) == BEFORE
        is_count &= part.columns.get_level_values(1) != "SMD"
        part.loc[:, is_count] = part.loc[:, is_count].map(lambda v: v.split(" ")[0])
        part.loc[:, ~is_count] = HIDDEN
    part.iloc[np.flatnonzero(hidden.values)] = HIDDEN
    if hidden.gaps:
        part.iloc[-1] = HIDDEN
    return part
