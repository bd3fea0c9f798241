"""The target trial that the visits emulate: its protocol, and the records for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.visits import Visits
from miwols._errors import MIWOLSError, NoRowsError
from miwols._estimators.populations import ALL
from miwols._formula.design import Design
from miwols._formula.factors import Factor
from miwols._formula.layout import lay_out
from miwols._inference.estimand import Question
from miwols._strategies.endings import VisitOutcome
from miwols._strategies.iterated_regression import Cohort, Step
from miwols._strategies.named_rules import Strategies
from miwols._study.selection import Selection
from miwols._study.treatment import Treatment
from miwols._typing import Array
from miwols._working_models.treatment_model import ArmModel
from miwols._working_models.two_arms import Logistic


@dataclass(frozen=True, eq=False)
class Plan:
    """A strategy's arm for each row, and the factors whose `values` that changes."""

    arms: Array
    values: Mapping[Factor, Array]


@dataclass(frozen=True, eq=False)
class Records:
    """
    The rows, with a design for the "outcome" and for any "treatment" and "loss".

    `bare` names the columns with gaps whose earlier values are in no term.
    """

    selection: Selection
    visits: Visits
    treatment: Treatment
    designs: Mapping[str, Design]
    plans: tuple[Plan, ...]
    bare: tuple[str, ...]

    @property
    def confounders(self) -> list[Factor]:
        """The factors that were known before the treatment of the same visit."""
        factors = (f for design in self.designs.values() for f in design.factors)
        return [f for f in dict.fromkeys(factors) if f not in self.plans[0].values]


@dataclass(frozen=True, eq=False)
class Trial:
    """
    What is asked and of how many. After remove_data there are no `records`.

    `models` has each model's formula. `counts` has the "people" and their "rows", and
    by the horizon the "events" and "competing" events. `missing_counts` is by rows.
    """

    strategies: Strategies
    outcome: VisitOutcome
    treatment_name: str
    visit_labels: pd.Index
    models: Mapping[str, str]
    counts: Mapping[str, int]
    missing_counts: Mapping[str, int]
    has_sample_weights: bool
    notes: tuple[Note, ...]
    records: Records | None

    @property
    def question(self) -> Question:
        return Question(self.strategies, self.outcome, ALL)

    @property
    def is_weighted(self) -> bool:
        return "treatment" in self.models

    @property
    def endings(self) -> dict[str, int]:
        """How follow-up ended, by the horizon."""
        counts = {} if self.outcome.at_end else {"events": self.counts["events"]}
        if self.outcome.cause is not None:
            counts["competing events"] = self.counts["competing"]
        return counts | {"lost": self.outcome.lost}

    @property
    def times(self) -> pd.Index:
        """The visits up to the horizon."""
        return self.visit_labels[: self.outcome.horizon + 1]

    @property
    def rows(self) -> Records:
        if self.records is None:
            raise NoRowsError("This needs the rows that were fitted.")
        return self.records

    @cached_property
    def cohort(self) -> Cohort:
        records, seen = self.rows, self.outcome.seen
        visits, designs = records.visits, records.designs
        weights = records.selection.weighted(np.ones(len(seen)))
        # Only relative weights matter, and a mean of 1 keeps tolerances relative.
        weights /= weights[visits.first_rows].mean()
        treatment = staying = None
        if "treatment" in designs:
            treatment = records.treatment.model(weights, designs["treatment"].basis)
        if "loss" in designs:
            staying = Logistic(seen * 1.0, weights, designs["loss"].basis)
        assert isinstance(treatment, ArmModel | None)
        return Cohort(
            visits,
            self.outcome.values,
            self.outcome.family,
            weights[visits.first_rows],
            treatment,
            staying,
            [list(self._steps(plan)) for plan in records.plans],
            np.arange(visits.people),
            visits.people,
        )

    def _steps(self, plan: Plan) -> Iterator[Step]:
        records, outcome = self.rows, self.outcome
        design, z = records.designs["outcome"], records.treatment.factor.values
        values = {f: plan.values.get(f, f.values) for f in design.factors}
        rows = records.visits.first_rows
        origins, is_compatible = np.arange(len(rows)), (z == plan.arms) & outcome.seen
        for _ in self.times:
            follows = is_compatible[rows]
            order = np.append(np.flatnonzero(follows), np.flatnonzero(~follows))
            rows, size = rows[order], int(np.count_nonzero(follows))
            here = {factor: v.take(rows, axis=0) for factor, v in values.items()}
            # A constant, as a static rule's treatment is, only repeats the intercept.
            varying = {factor for factor, v in here.items() if (v != v[:1]).any()}
            live = {
                i: column
                for i, column in enumerate(design.columns)
                if not i or any(factor in varying for factor, _ in column.parts)
            }
            matrix = lay_out(list(live.values()), len(rows), here)
            columns = np.array(list(live))
            yield Step(rows, size, origins[order], plan.arms[rows], matrix, columns)
            origins = np.flatnonzero(~outcome.ends[rows[:size]])
            rows = rows[origins] + 1


def visit_number(labels: pd.Index, given: Any, role: str) -> int:
    """Find a visit by its time. Dates and durations may also be counted from 0."""
    is_count = isinstance(given, int | np.integer) and not isinstance(given, bool)
    if pd.api.types.is_numeric_dtype(labels):
        is_number = is_count or isinstance(given, float | np.floating)
        is_it = np.isclose(labels, given if is_number else np.nan, 1e-6, 0)
    elif is_count:
        is_it = np.arange(len(labels)) == given
    else:
        text = labels.astype(str) == str(given)
        is_it = text | np.array([np.all(label == given) for label in labels])
    if not is_it.any():
        first, last = labels.astype(str)[[0, -1]]
        raise MIWOLSError(
            f"{role} must be a visit, from {labels.name} = {first} to {last}, "
            f"not {given!r}."
        )
    return int(is_it.argmax())
