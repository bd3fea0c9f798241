"""A study of a regime, as the results layer needs it."""

import itertools
from collections.abc import Sequence
from typing import Any

from miwols._checks import Note
from miwols._decision.study_facts import method_facts, missing_table
from miwols._errors import MIWOLSError, count
from miwols._inference.doubts import coefficients_of
from miwols._inference.estimates import Estimates
from miwols._labels import Labels
from miwols._presentation.number_tables import marked_table
from miwols._presentation.report.request import Request
from miwols._presentation.study import Facts, Study
from miwols._presentation.summary import gaps_summary
from miwols._presentation.summary_tables import Table
from miwols._regimes.regime_account import RegimeAccount
from miwols._regimes.regime_fit import RegimeFit, rules_of
from miwols._saving.members import write_fits
from miwols._saving.schema import read_fit
from miwols._typing import Record


class RegimeStudy(Study[RegimeFit]):
    """Its main estimates are the mean outcome under the rules, and as observed."""

    def aim(self, names: Labels) -> str:
        regime = self.fit.regime
        treatments = ", then ".join(names(spec.treatment.name) for spec in regime.specs)
        best = "largest" if regime.maximize else "smallest"
        outcome = names(regime.specs[0].outcome.name)
        return (
            f"the rules for choosing {treatments} that give the {best} mean of "
            f"{outcome}"
        )

    @property
    def main_estimates(self) -> Sequence[Estimates]:
        return [self.fit.value]

    @property
    def notes(self) -> list[Note]:
        return [*self.fit.regime.notes, *self.fit.notes]

    @property
    def people(self) -> int:
        return self.fit.regime.specs[0].selection.used

    @property
    def facts(self) -> Facts:
        regime, spec = self.fit.regime, self.fit.regime.specs[0]
        better = "larger" if regime.maximize else "smaller"
        done = [
            ("Outcome", f"{spec.outcome.name} ({better} is better)"),
            *method_facts(self.fit.stages[0]),
        ]
        counts = [
            ("Stages", len(regime.specs)),
            ("Rows used", self.people),
            ("Rows dropped", spec.selection.offered - self.people),
            *spec.outcome.censoring_counts,
        ]
        return Facts(f"Treatment regime by {regime.estimator.title}", done, counts)

    @property
    def assumptions(self) -> list[str]:
        regime = self.fit.regime
        is_weighted = regime.estimator.weighting.uses_propensity
        models = "one of its two models" if is_weighted else "its outcome model"
        return [
            "Assumptions, at every stage: no unmeasured confounding given the history "
            "and its missingness; CIT or CIO; positivity; the blip is right, as is "
            f"{models}; and no later effect varies with unseen values. The paper "
            "proves one stage only.",
            "Each stage's standard errors include the estimation of the later stages.",
            "The regime's mean is estimated from the data that chose its rules, so it "
            "is optimistic where effects are near 0.",
            *regime.specs[0].censoring_assumptions,
        ]

    def estimate_tables(self, alpha: float) -> list[Table]:
        fit, tables = self.fit, []
        for i, (stage, share) in enumerate(
            zip(fit.stages, fit.close_calls, strict=True)
        ):
            treatment = stage.spec.treatment
            heading = f"stages[{i}]: blip of {treatment.name}, {treatment.comparison}"
            if treatment.link != "logit":
                heading += f", by a {treatment.link} model"
            footer = [f"Rule: {fit.rules[i]}"]
            if condition := fit.regime.eligible[i]:
                rows = count(stage.spec.selection.used)
                footer.insert(0, f"Eligible: the {rows} where {condition}.")
            if i + 1 < len(fit.stages):
                footer.append(
                    f"A later decision is too close to call in {share:.1%} of rows."
                )
            tables.append(marked_table(heading, coefficients_of(stage), alpha))
            tables[-1].footer = footer
        return [*tables, *super().estimate_tables(alpha)]

    def tables(self, of_estimates: list[Table], alpha: float) -> list[Table]:
        regime = self.fit.regime
        tables = [*of_estimates, *missing_table(regime.specs[0])]
        for spec in itertools.compress(regime.specs, regime.eligible):
            rows = spec.selection
            gaps = ((name, n) for name, n in rows.missing_counts.items() if n)
            title = f"Missing values in those eligible for {spec.treatment.name}"
            tables += gaps_summary(gaps, rows.used, title)
        return tables

    def account(self, request: Request) -> RegimeAccount:
        if request.by:
            raise MIWOLSError(
                "A regime's report has no subgroups. Leave out by=, and add the column "
                "to a stage's blip."
            )
        return RegimeAccount(self, request)

    def saved(self, has_rows: bool) -> Record:
        fit = self.fit
        fits = [write_fits(stage, has_rows) for stage in fit.stages]
        return {"fits": fits, "close_calls": fit.close_calls, "rules": fit.rules}

    @staticmethod
    def restored(model: Any, **saved: Any) -> RegimeFit:
        regime = model._regime
        pairs = zip(regime.specs, saved["fits"], strict=True)
        stages = regime.linked(
            [read_fit(s, regime.estimator, **fit) for s, fit in pairs]
        )
        rules = saved["rules"] or rules_of(regime, stages)
        return RegimeFit(regime, stages, saved["close_calls"], rules)
