"""The sections on who was studied: their flow, their gaps, their arms and weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from miwols._decision.baseline import (
    AFTER,
    BEFORE,
    as_seen,
    baseline_table,
    formatted,
    is_coded,
)
from miwols._decision.methods_section import required
from miwols._decision.study_facts import missing_table, weighted_rows
from miwols._diagnostics.balance import balance_table
from miwols._diagnostics.overlap import overlap_table
from miwols._estimators.populations import OVERLAP
from miwols._formula.factors import MANY_LEVELS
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
from miwols._presentation.report.disclosure import HIDDEN
from miwols._presentation.report.document import Paragraph, Part, Table
from miwols._presentation.report.request import Request
from miwols._typing import Array

_MOST_PATTERNS = 8


@dataclass(frozen=True, eq=False)
class People:
    """Those of one decision, which may be a stage of a regime."""

    fit: Fit
    request: Request

    def flow(self, with_arms: bool = True) -> Iterator[Part]:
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
        is_few = disclosure.reveals(everyone - selection.used)
        counts: dict[str, Any] = {"In the data": HIDDEN if is_few else everyone}
        counts |= disclosure.parts(
            {f"Left out: {k}": n for k, n in left_out.items() if n > 0}
        )
        counts["Analysed"] = selection.used
        if with_arms:
            counts |= self._of_arms()
        yield flow_table(counts, "From the data to the analysis", disclosure)

    def _of_arms(self) -> dict[str, Any]:
        spec, disclosure = self.fit.spec, self.request.disclosure
        arms = [self.request.names(arm) for arm in spec.treatment.arm_names]
        sizes = list(map(spec.sample.count, spec.problem.treatment.members))
        counts: dict[str, Any] = {
            INDENT + a: n for a, n in zip(arms, sizes, strict=True)
        }
        weighted = weighted_rows(self.fit)
        if weighted and not (
            disclosure.hides(weighted)
            or disclosure.reveals(np.subtract(sizes, weighted))
        ):
            counts["Of all those, with a weight of 0"] = sum(sizes) - sum(weighted)
            counts["Of all those, with weight"] = sum(weighted)
            for arm, size in zip(arms, weighted, strict=True):
                counts[f"{INDENT}{arm}, with weight"] = size
        if lost := spec.outcome.lost:
            is_few = disclosure.hides(lost, spec.selection.used - lost)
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
            counts = (
                (names(name), spec.sample.count(as_seen(self.fit, name).missing))
                for name in gaps
            )
            caption = "Missing confounder values, in the people analysed"
            yield gaps_table(counts, spec.selection.used, caption, disclosure)
        else:
            [table] = missing_table(spec, names)
            yield Table(table.title, table.data[0], table.data[1:])

    @cached_property
    def _described(self) -> tuple[pd.DataFrame, set[str]]:
        """The baseline table, and the confounders that have hidden cells in it."""
        fit, names = self.fit, self.request.names
        if not self.request.disclosure:
            return formatted(baseline_table(fit, None, names), 1), set()
        parts, hidden = [formatted(baseline_table(fit, [], names), 1)], set()
        for name in fit.spec.confounders:
            part = formatted(baseline_table(fit, [name], names), 1).iloc[1:]
            parts.append(shown := self._without_small_counts(name, part))
            if not shown.equals(part):
                hidden.add(name)
        return pd.concat(parts), hidden

    def _without_small_counts(self, name: str, part: pd.DataFrame) -> pd.DataFrame:
        spec, disclosure, part = self.fit.spec, self.request.disclosure, part.copy()
        column, arms = as_seen(self.fit, name), spec.treatment.groups.values()

        def by_arm(rows: Array) -> Array:
            return np.array([spec.sample.count(rows & arm) for arm in arms])

        seen, has_gaps = ~column.missing, column.missing.any()
        missing = by_arm(~seen) if has_gaps else None
        has_few_gaps = has_gaps and disclosure.hides(missing, by_arm(seen))
        is_number = column.kind == "number" and not is_coded(self.fit, name)
        labels = column.as_labels()
        is_binary = is_number and set(labels.levels) <= {0, 1}
        if is_number and len(labels.levels) > 2:
            is_hidden = np.array([disclosure.hides(by_arm(seen))])
        elif len(labels.levels) > MANY_LEVELS:
            is_hidden = np.array([True])
        else:
            codes = range(len(labels.levels))
            counts = np.array([by_arm(labels.values == code) for code in codes])
            is_hidden = disclosure.levels(
                counts, missing, is_number and len(counts) == 2
            )
            if is_number:  # Only the second level is shown, or else the mean.
                is_hidden = is_hidden[-1:] | (has_few_gaps and not is_binary)
            if has_few_gaps:  # A percentage would give the number seen.
                is_count = part.columns.get_level_values(0) == BEFORE
                is_count &= part.columns.get_level_values(1) != "SMD"
                part.loc[:, is_count] = part.loc[:, is_count].map(
                    lambda v: v.split(" ")[0]
                )
                part.loc[:, ~is_count] = HIDDEN
        part.iloc[
            np.flatnonzero(np.append(is_hidden, [has_few_gaps] * int(has_gaps)))
        ] = HIDDEN
        return part

    def baseline(self) -> Iterator[Part]:
        spec, (table, hidden) = self.fit.spec, self._described
        table = table.rename({"Rows": "People"}, level=0)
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
        note = "The first row is each arm's effective sample size."
        yield Table.of(table[AFTER], "The same people, after weighting", note + hiding)

    def balance(self) -> Iterator[Part]:
        fit, spec, hidden = self.fit, self.fit.spec, self._described[1]
        # A dummy's imbalance follows from its counts.
        table = balance_table(fit, None, {}, plot_labels(self.request.labels), hidden)
        if self.request.disclosure:  # The people who were lost may be few.
            table = table.drop(columns="smd_lost", errors="ignore")
        if hidden:
            yield self.request.disclosure.withheld(
                "the variables that have hidden cells"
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
        yield figure_of(lambda: love_plot(table, spec.treatment, None), caption)

    def overlap(self) -> Iterator[Part]:
        fit, treatment, names = self.fit, self.fit.spec.treatment, self.request.names
        if not fit.spec.has_propensity:
            yield Paragraph(
                "The fit has no treatment model, so there are no propensities."
            )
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
