"""A study of one treatment decision, as the results layer needs it."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._decision.assumptions import assumptions
from miwols._decision.decision_account import DecisionAccount
from miwols._decision.decision_summary import (
    Naming,
    effect_tables,
    free_table,
    named_effects,
    named_means,
)
from miwols._decision.study_facts import (
    arms_table,
    facts_of,
    imputation_table,
    learner_table,
    missing_table,
    weightless_notes,
)
from miwols._errors import MIWOLSError, NoRowsError
from miwols._inference.answer import ask, headline
from miwols._inference.doubts import effects_of, means_of, study_notes
from miwols._inference.estimand import Estimand
from miwols._inference.estimates import Estimates
from miwols._inference.fit import Fit
from miwols._inference.hazard_ratio import hazard_ratios
from miwols._inference.unadjusted import unadjusted
from miwols._presentation.report.request import Request
from miwols._presentation.study import ArmStudy, Asked, Facts
from miwols._presentation.summary_tables import Table
from miwols._saving.members import read_fits, write_fits
from miwols._study.outcome import Time
from miwols._typing import Record


@dataclass(frozen=True, eq=False)
class Decision(ArmStudy[Fit]):
    """Its `naming` is what the user chose to call things in a summary."""

    naming: Naming = Naming()  # noqa: RUF009 - a tuple

    @property
    def question(self) -> Estimand:
        return self.fit.estimand

    def means(self, asked: Asked) -> Estimates:
        if not self.fit.spec.treatment.levels:
            raise MIWOLSError("A dose has no arms. For its means, use dose_response().")
        answer = ask(
            self.fit, asked.over, asked.by, augment=asked.augment, needs_means=True
        )
        return means_of(answer)

    def effects(self, asked: Asked) -> Estimates:
        # The fit has each contrast's own influence, which pooling and the df need.
        given = asked.over, asked.by, asked.scale, asked.augment, asked.every_pair
        return effects_of(ask(self.fit, *given))

    @property
    def scales(self) -> list[str]:
        return super().scales if self.fit.spec.treatment.levels else ["difference"]

    @cached_property
    def main_estimates(self) -> Sequence[Estimates]:
        fit, spec, rows = self.fit, self.fit.spec, []
        population = fit.estimand.population
        # If the headline has no weights, nothing beside it should.
        is_augmented = fit.weighting.uses_propensity or fit.averaging.is_augmented
        if spec.treatment.levels:
            averaging = spec.treatment.averaging(True, is_augmented)
            rows.append(named_means(replace(headline(fit), averaging=averaging)))
        augment = None if is_augmented else False
        for scale in self.scales:
            rows.append(named_effects(ask(fit, population.name, None, scale, augment)))
        if isinstance(spec.outcome, Time):
            # As for learners, or an arm with no events.
            with contextlib.suppress(MIWOLSError):
                rows.append(hazard_ratios(fit, population))
        return rows

    @property
    def checked_estimates(self) -> Sequence[Estimates]:
        with contextlib.suppress(NoRowsError):
            return () if self.fit.covariance.refits else self.main_estimates
        return ()

    @property
    def notes(self) -> list[Note]:
        return study_notes(self.fit)

    @property
    def people(self) -> int:
        return self.fit.spec.selection.used

    @cached_property
    def counts(self) -> pd.DataFrame:
        spec = self.fit.spec
        tallies = {"people": np.ones(len(spec.sample)), **spec.outcome.tallies()}
        arms = spec.treatment.groups
        people = np.array(
            [spec.frequencies.in_all(rows * 1.0) for rows in arms.values()]
        )
        table = pd.DataFrame(
            {name: people @ v for name, v in tallies.items()}, list(arms)
        )
        whole = [name for name in table if name != "time_at_risk"]
        return table.round(dict.fromkeys(whole, 0)).astype(
            dict.fromkeys(whole, "Int64")
        )

    def unadjusted(self) -> "Decision":
        return Decision(unadjusted(self.fit))

    @property
    def facts(self) -> Facts:
        return facts_of(self.fit, self.naming.outcome or self.fit.spec.outcome.name)

    @property
    def assumptions(self) -> list[str]:
        return [*assumptions(self.fit), *weightless_notes(self.fit)]

    def estimate_tables(self, alpha: float) -> list[Table]:
        return effect_tables(self.fit, self.naming, alpha)

    def tables(self, of_estimates: list[Table], alpha: float) -> list[Table]:
        fit = self.fit
        return [
            *arms_table(fit),
            *of_estimates,
            *free_table(fit, self.naming, alpha),
            *missing_table(fit.spec),
            *imputation_table(fit),
            *learner_table(fit),
        ]

    def account(self, request: Request) -> DecisionAccount:
        return DecisionAccount(self, request)

    def saved(self, has_rows: bool) -> Record:
        return {"fit": write_fits(self.fit, has_rows)}

    @staticmethod
    def restored(model: Any, **saved: Any) -> Fit:
        return read_fits(model._specs, model._estimator, saved["fit"])
