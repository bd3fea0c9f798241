"""What the report of one decision says, section by section."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._decision.curves import dose_curve, survival_table
from miwols._decision.methods_section import methods
from miwols._decision.people_sections import People
from miwols._decision.sensitivity_section import robustness_parts, unseen_value_parts
from miwols._decision.subgroup_effects import subgroup_answers, subgroups_of
from miwols._decision.tallies import modifier_tallies, outcome_tally, subgroup_tallies
from miwols._formula.design import Design
from miwols._inference.answer import Answer, ask
from miwols._inference.doubts import coefficients_of
from miwols._inference.estimates import HAZARD_RATIO, doubts_of, in_group
from miwols._inference.fit import Fit
from miwols._presentation.evalues import hazard_evalue_frame
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.dose_plots import dose_grid, response_plot
from miwols._presentation.plots.forest import Subgroups, subgroup_plot
from miwols._presentation.plots.survival_plot import curve_plot
from miwols._presentation.report.account import ArmAccount, Parts
from miwols._presentation.report.census import Census
from miwols._presentation.report.checklists import strobe
from miwols._presentation.report.common_parts import (
    captioned,
    estimates_table,
    figure_of,
    joined,
    marked,
)
from miwols._presentation.report.disclosure import of_hidden
from miwols._presentation.report.document import Paragraph, Table
from miwols._presentation.report.request import Request
from miwols._study.identifiers import withholder
from miwols._study.outcome import Time
from miwols._study.treatment import Dose

if TYPE_CHECKING:
    from miwols._decision.decision import Decision  # noqa: F401 - a base class names it


class DecisionAccount(ArmAccount["Decision"]):
    """It follows STROBE."""

    @property
    def fit(self) -> Fit:
        return self.study.fit

    @property
    def designs(self) -> Sequence[Design]:
        return self.fit.spec.designs

    @property
    def census(self) -> Census:
        spec = self.fit.spec
        return replace(
            super().census,
            outcomes=[outcome_tally(spec)],
            is_adjusted=bool(spec.confounders),
        )

    @cached_property
    def _people(self) -> People:
        return People(self.fit, self.request)

    @property
    def table_notes(self) -> list[str]:
        spec, names, sentences = self.fit.spec, self.request.names, []
        if spec.treatment.levels:
            sentences.append(
                f"Each arm's row gives {spec.outcome.in_words(names)}: unadjusted in "
                f"its own people, and adjusted as if {self.fit.estimand.people(names)} "
                "had been in that arm."
            )
        sentences += spec.outcome.table_notes(names)
        if spec.selection.sample_weights is not None:
            sentences.append(
                "The estimates use the sample weights, and the counts do not."
            )
        if spec.confounders:
            sentences.append(f"Adjusted for {joined(map(names, spec.confounders))}.")
            sentences += self._of_hazard_ratio()
        return sentences

    def _of_hazard_ratio(self) -> Iterator[str]:
        """Say what a hazard ratio leaves out, since only the weights adjust it."""
        spec, names = self.fit.spec, self.request.names
        if (ratios := self.main(HAZARD_RATIO)) is None:
            return
        weighted = spec.propensity.data_columns if spec.propensity else ()
        if weighted and (others := [n for n in spec.confounders if n not in weighted]):
            yield (
                f"The {ratios.title} uses the weights alone, so it is not adjusted for "
                f"{joined(map(names, others), 'or')}."
            )
        elif not weighted:
            yield (
                f"The {ratios.title} uses the weights alone, which have none of those "
                "terms, so it is not adjusted for them."
            )

    def further_effects(self) -> Parts:
        fit, spec, request = self.fit, self.fit.spec, self.request
        if not spec.has_constant_blip and fit.estimator.reports_coefficients:
            if hides_blip(self._people):
                yield request.disclosure.withheld("the terms of the effect")
            else:
                yield blip_table(fit, request, "The terms of the effect")
        treatment, outcome, detailed = (
            spec.treatment,
            spec.outcome,
            request.disclosure.detailed,
        )
        if isinstance(treatment, Dose):
            yield from detailed("the curves", self._dose_curve(treatment))
        elif isinstance(outcome, Time) and spec.learned is None:
            yield from detailed("the curves", self._survival_curves(outcome))

    def _dose_curve(self, dose: Dose) -> Parts:
        alpha, names = self.request.alpha, plot_labels(self.request.labels)
        curve = dose_curve(self.fit, dose, dose_grid(dose), None)
        yield from curve.notes
        table, spec = curve.frame(alpha), self.fit.spec
        figure = figure_of(
            lambda: response_plot(table, spec, None, alpha, names, None),
            "The mean outcome at each dose.",
        )
        yield captioned(figure, curve)

    def _survival_curves(self, outcome: Time) -> Parts:
        fit, alpha, notes = self.fit, self.request.alpha, list[Note]()
        answer = ask(fit, fit.estimand.population.name, needs_means=True)

        def plot() -> Any:
            table, of_curves = survival_table(answer, outcome.times, None, alpha)
            notes.extend(of_curves)
            given = answer.estimand, outcome.times, fit.spec.frequencies, alpha
            return curve_plot(table, *given, plot_labels(self.request.labels), None)

        figure = figure_of(plot, "Adjusted curves, with the people at risk.")
        yield from notes
        yield captioned(figure, replace(self.study.main_estimates[0], notes=notes))

    def subgroups(self) -> Parts:
        fit, request, shown = self.fit, self.request, []
        for answer in subgroup_answers(
            fit, request.by, fit.estimand.population.name, None
        ):
            part, notes = subgroups_of(answer, request.alpha)
            if request.disclosure:
                part, notes = self._screened(answer, part, notes)
            shown.append(part)
            yield from notes
        caption = "The effect in subgroups."
        if fit.can_augment and not fit.averaging.is_augmented:
            caption += " Here every estimate is augmented by the weighted residuals."
        if request.disclosure:
            caption += (
                " Their sizes are hidden. So is the effect where an arm has too few, "
                "with another beside it."
            )
        names, (overall, *groups) = plot_labels(request.labels), shown
        yield figure_of(
            lambda: subgroup_plot(overall, groups, names, None),
            caption,
            is_screened=True,
        )

    def _screened(
        self, answer: Answer, part: Subgroups, notes: list[Note]
    ) -> tuple[Subgroups, list[Note]]:
        part = part._replace(sizes=None)
        if answer.grouping is None:
            return part, notes
        codes, size = answer.grouping.codes[0], len(answer.labels)
        tallies = subgroup_tallies(self.fit.spec, codes, size)
        if not (is_hidden := self.request.disclosure.groups(tallies)).any():
            return part, notes
        table, rows = part.table.copy(), np.repeat(is_hidden, len(part.table) // size)
        table[rows] = np.nan
        is_doubted = np.array(doubts_of(table)) & ~rows
        table.attrs["doubted"] = list(table.index[is_doubted])
        part = part._replace(table=table, p_value=np.nan, is_test_doubted=False)
        # A finding that bears only on hidden groups has nothing left to warn of.
        hidden = {
            in_group(answer.labels, i) for i in np.flatnonzero(is_hidden).tolist()
        }
        kept = []
        for note in notes:
            is_within = [any(h <= s for h in hidden) for s in note.bears_on]
            if not any(is_within):
                kept.append(note)
            elif not all(is_within):
                kept += of_hidden([note])
        return part, kept

    def methods(self) -> Parts:
        return methods(self.fit, self.request)

    def flow(self) -> Parts:
        return self._people.flow()

    def people(self) -> Iterable[tuple[str, Parts]]:
        people = self._people
        yield "Missing values", people.missingness()
        yield "Baseline", people.baseline()
        yield "Balance", people.balance()
        yield "Overlap", people.overlap()

    def sensitivity_analyses(self) -> Iterator[Table | Paragraph]:
        fit, request = self.fit, self.request
        difference, ratios, of_hazards = map(
            self.main, ["difference", "ratio", HAZARD_RATIO]
        )
        assert difference is not None
        hidden = self._people.hidden
        robustness = robustness_parts(fit, request, hidden)
        parts = [marked(part, difference) for part in robustness]
        parts += super().sensitivity_analyses()
        if ratios is None and of_hazards is not None:
            values = hazard_evalue_frame(of_hazards.frame(request.alpha), fit.spec)
            parts.append(self.evalues(values, of_hazards))
        unseen = unseen_value_parts(fit, ratios is not None, request, hidden)
        parts += (marked(part, ratios or difference) for part in unseen)
        yield from parts or [Paragraph("No sensitivity analysis applies to this fit.")]

    def checklist(self) -> Parts:
        return [strobe(self.request, self.fit.spec)]


def hides_blip(people: People) -> bool:
    """Tell whether a term of the effect rests on a count that is hidden."""
    spec, disclosure = people.fit.spec, people.request.disclosure
    return bool(disclosure) and (
        not people.hidden.isdisjoint(spec.blip.data_columns)
        or any(disclosure.groups(each).any() for each in modifier_tallies(spec))
    )


def blip_table(fit: Fit, request: Request, caption: str) -> Table:
    """Give the coefficients of the effect."""
    coefficients, family = coefficients_of(fit), fit.spec.outcome.family
    index = pd.Index(map(withholder(fit.spec.designs), coefficients.index))
    if not family.is_linear:
        caption += f", on the {family.link} scale"
    return estimates_table(replace(coefficients, index=index), request.alpha, caption)
