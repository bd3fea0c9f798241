"""
A toy kind of study: direct standardisation over the strata of one column.

It supplies its question, estimates, notes, facts and words, and changes nothing in the
package. test_toy_study.py shows what the results layer makes of that.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from miwols._checks import Severity, about, emit, found, passed
from miwols._checks.catalogue import Check
from miwols._covariance.estimate import Estimate
from miwols._errors import MIWOLSError
from miwols._estimators.populations import ALL
from miwols._inference.estimand import NamedArms, Question
from miwols._inference.estimates import arm_means
from miwols._presentation.report.account import ArmAccount
from miwols._presentation.report.common_parts import SOFTWARE, paragraph
from miwols._presentation.study import ArmStudy, Facts
from miwols._results.arm_results import ArmResults
from miwols._saving.saved_notes import read_notes, write_notes
from miwols._study.outcome import Risk

CHECKS = {
    "thin-stratum": Check(
        severity=Severity.DOUBT,
        finding="A level of {column:name} has only {rows:rows} of {arm:name}.",
        cure="Merge levels of {column}.",
        passed="Every stratum has {least} rows or more in each arm.",
        meaning="A stratum has under five people in an arm.",
    )
}


@dataclass(frozen=True)
class Standardised:
    """Each arm's standardised risk, with a root of their covariance."""

    outcome: str
    strata: str
    arms: tuple
    sizes: np.ndarray
    risks: np.ndarray
    root: np.ndarray
    notes: tuple


def standardise(data, outcome, treatment, strata):
    """Give ``sum(share of the stratum * the arm's risk in it)`` for each arm."""
    arms, y = pd.get_dummies(data[treatment]), data[outcome]
    influence, notes = [], []
    for k, (arm, is_in) in enumerate(arms.items()):
        chance = is_in.groupby(data[strata]).transform("mean")
        risk = (y * is_in).groupby(data[strata]).transform("mean") / chance
        influence.append(risk + is_in * (y - risk) / chance)
        if (rows := is_in.groupby(data[strata]).sum().min()) < 5:
            values = {"column": strata, "rows": rows, "arm": arm}
            notes.append(found("thin-stratum", about(arms=[k]), **values))
    risks = np.mean(influence, axis=1)
    root = np.linalg.qr((np.transpose(influence) - risks) / len(y), mode="r")
    notes = tuple(notes or [passed("thin-stratum", least=5)])
    emit(notes)
    sizes = arms.sum().to_numpy()
    fit = Standardised(outcome, strata, tuple(arms), sizes, risks, root, notes)
    return StandardisedResults(None, fit)


class Standardisation(ArmStudy):
    @property
    def question(self):
        outcome = Risk(self.fit.outcome, np.empty(0), is_binary=True)
        return Question(NamedArms("arm", self.fit.arms), outcome, ALL)

    def means(self, asked):
        if (asked.over, asked.by, asked.augment) != (None, None, None):
            raise MIWOLSError("A standardised risk is for everyone, in one way.")
        risks = Estimate(self.fit.risks, self.fit.root)
        return arm_means(self.question, [risks], told=self.notes)

    @property
    def notes(self):
        return self.fit.notes

    @property
    def people(self):
        return int(self.fit.sizes.sum())

    @property
    def facts(self):
        done = [("Outcome", self.fit.outcome), ("Strata", self.fit.strata)]
        return Facts("Direct standardisation", done, [("People", self.people)])

    @property
    def assumptions(self):
        return [f"Assumptions: nothing confounds within a level of {self.fit.strata}."]

    def account(self, request):
        return StandardisationAccount(self, request)

    def saved(self, has_rows):
        return vars(self.fit) | {"notes": write_notes(self.fit.notes)}

    @staticmethod
    def restored(model, *, notes, **fields):
        return Standardised(**fields, notes=read_notes(notes))


class StandardisationAccount(ArmAccount):
    def methods(self):
        strata = self.request.names(self.study.fit.strata)
        book = self.request.cite("hernan_robins_2020")
        yield paragraph(f"We standardised each risk over {strata}{book}.", SOFTWARE)


class StandardisedResults(ArmResults):
    _kind = Standardisation
