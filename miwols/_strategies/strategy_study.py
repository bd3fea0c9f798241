"""A study of strategies, as the results layer needs it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._errors import MIWOLSError
from miwols._inference.estimand import Question
from miwols._inference.estimates import Estimates, arm_means
from miwols._presentation.report.request import Request
from miwols._presentation.study import ArmStudy, Asked, Facts
from miwols._presentation.summary import gaps_summary
from miwols._presentation.summary_tables import Table
from miwols._strategies.strategy_account import TrialAccount
from miwols._strategies.strategy_fit import StrategyFit
from miwols._strategies.strategy_methods import assumptions
from miwols._strategies.strategy_saving import read_strategy_fit, write_strategy_fit
from miwols._typing import Record


class StrategyStudy(ArmStudy[StrategyFit]):
    """Its arms are the strategies."""

    @property
    def question(self) -> Question:
        return self.fit.trial.question

    def means(self, asked: Asked) -> Estimates:
        if str(asked.over).casefold() not in ("none", "all", "ate"):
            raise MIWOLSError(
                f"over={asked.over!r} has no meaning for a strategy, whose effect is "
                "in everyone at the first visit. For a group of people, use by=."
            )
        if asked.augment is not None:
            raise MIWOLSError(
                "augment= is for one decision. A strategy's regressions are weighted "
                "already; for the outcome formula alone, fit with weighting='unw'."
            )
        outcome = self.question.outcome
        corner = f"{outcome.noun}, {self.fit.trial.outcome.when}"
        if asked.by is None:
            followed = self.fit.followed([self.fit.trial.outcome.horizon])
            return arm_means(
                self.question,
                [self.fit.means],
                told=self.notes,
                corner=corner,
                followed=followed,
            )
        groups, means, notes = self.fit.by_group(asked.by)
        # Each group has its own models, so only the data's notes carry over.
        told = self.fit.trial.notes
        return arm_means(
            self.question, means, groups, notes=notes, told=told, corner=corner
        )

    def effects(self, asked: Asked) -> Estimates:
        effects = super().effects(asked)
        return replace(
            effects, corner=f"{effects.title}, {self.fit.trial.outcome.when}"
        )

    @property
    def notes(self) -> list[Note]:
        return [*self.fit.trial.notes, *self.fit.notes]

    @property
    def people(self) -> int:
        return self.fit.trial.counts["people"]

    @property
    def counts(self) -> pd.DataFrame:
        followers = self.fit.followers
        counts = {"people": followers.number[:, 0]}
        if self.question.outcome.is_binary:
            counts["events"] = followers.events.sum(axis=1)
        table = pd.DataFrame(counts, self.question.treatment.arm_names).astype("Int64")
        return table.assign(time_at_risk=followers.number.sum(axis=1))

    def unadjusted(self) -> "StrategyStudy":
        return StrategyStudy(self.fit.unadjusted())

    @property
    def facts(self) -> Facts:
        trial, covariance = self.fit.trial, self.fit.covariance
        details = covariance.details("estimated" if trial.is_weighted else None)
        described = covariance.name, *details, covariance.size_text
        done = [
            ("Outcome", trial.outcome.name),
            *trial.outcome.facts,
            ("Treatment", trial.treatment_name),
            ("Weighting", "inverse probability" if trial.is_weighted else "none"),
            ("Covariance", ", ".join(filter(None, described))),
        ]
        counts = [
            ("People", self.people),
            ("Rows", trial.counts["rows"]),
            ("Visits to horizon", len(trial.times)),
            *((name.capitalize(), n) for name, n in trial.endings.items()),
        ]
        return Facts("Sustained strategies by iterated regression", done, counts)

    @property
    def assumptions(self) -> Sequence[str]:
        return assumptions(self.fit.trial)

    def tables(self, of_estimates: list[Table], alpha: float) -> list[Table]:
        trial = self.fit.trial
        rules = zip(trial.strategies.levels, trial.strategies.rules, strict=True)
        of_estimates[0].footer = [f"{name}: {rule}." for name, rule in rules]
        gaps = ((name, n) for name, n in trial.missing_counts.items() if n)
        title = "Missing confounder values, over all visits"
        return [
            *of_estimates,
            self._followers(),
            *gaps_summary(gaps, trial.counts["rows"], title),
        ]

    def _followers(self) -> Table:
        followers = self.fit.followers
        columns = {
            "first visit": map("{:.0f}".format, followers.number[:, 0]),
            "horizon": map("{:.0f}".format, followers.number[:, -1]),
            "events": map("{:.0f}".format, followers.events.sum(axis=1)),
            "largest weight": map("{:.1f}".format, followers.max_weight.max(axis=1)),
            "least effective": map(
                "{:.0f}".format, np.floor(followers.effective_size.min(axis=1))
            ),
        }
        if not self.question.outcome.is_binary:
            del columns["events"]
        rows = list(
            zip(self.question.treatment.arm_names, *columns.values(), strict=True)
        )
        return Table(rows, "l" + "r" * len(columns), "Followers", ["", *columns])

    def account(self, request: Request) -> TrialAccount:
        return TrialAccount(self, request)

    def saved(self, has_rows: bool) -> Record:
        return {"fit": write_strategy_fit(self.fit, has_rows)}

    @staticmethod
    def restored(model: Any, **saved: Any) -> StrategyFit:
        return read_strategy_fit(model._trial, **saved["fit"])
