"""The kinds of outcome: a number, a risk, a rate or a time. Each answers for itself."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.evaluate import numbers_of
from miwols._numerics.families import BINOMIAL, FAMILIES, LINEAR, LINEAR_RISK, Family
from miwols._numerics.fitted import Fitted
from miwols._study.refusals import refuse
from miwols._study.times import Times
from miwols._typing import Array, Record
from miwols._working_models.follow_up import EVENT

PREDICTIONS = "mean", "linear", "var_unscaled"
# From a column's name to what a reader should see.
Names = Callable[[str], str]


@dataclass(frozen=True, eq=False)
class Outcome(abc.ABC):
    """
    The outcome in the rows used, and the family of its model.

    With a censoring model, `seen` marks the rows that have an outcome. The `lost`
    others have stand-in values. A kind gives its `noun`; the rest is as for a number.
    """

    name: str
    values: Array
    is_binary: bool = False
    family: Family = LINEAR
    seen: Array | None = None
    lost: int = 0

    # Whether the data says for how long each person was at risk.
    has_follow_up: ClassVar[bool] = False
    # Words for the methods: why an outcome was not seen, and the model of that.
    lost_as: ClassVar[str] = "with an unseen outcome"
    gap: ClassVar[str] = "The outcome was missing"
    censoring_regression: ClassVar[str] = "a logistic regression"

    @property
    @abc.abstractmethod
    def noun(self) -> str:
        """What its mean is called."""

    @property
    def is_risk(self) -> bool:
        """Whether its mean lies between 0 and 1."""
        return False

    @property
    def has_one_event(self) -> bool:
        """Whether each person has the event once at most."""
        return self.is_risk

    @property
    def is_cumulative_risk(self) -> bool:
        """Whether its mean is a point on a curve, and so has that curve's interval."""
        return False

    @property
    def is_fitted_as_binary(self) -> bool:
        return self.is_binary

    @property
    def scales(self) -> list[str]:
        """Those on which a paper's main table compares the arms."""
        has_ratio = self.is_binary or not self.family.is_linear
        return ["difference", "ratio"] if has_ratio else ["difference"]

    def effect_name(self, scale: str) -> str:
        """Name a comparison of two means."""
        return "odds ratio" if scale == "odds_ratio" else f"{self.noun} {scale}"

    def check_scale(self, scale: str) -> None:
        if scale == "odds_ratio" and not self.is_risk:
            raise MIWOLSError(
                f"An odds ratio needs a yes/no outcome, and {self.name!r} is not one. "
                "Use scale='ratio' or scale='difference'."
            )

    def in_words(self, names: Names) -> str:
        """Say what is measured and by when, to follow 'the effect on'."""
        return f"the {self.noun} of {names(self.name)}"

    @property
    def events(self) -> Array | None:
        """Mark the rows with an event, if it is the events that carry information."""
        return None if self.family.is_linear else self.values > 0

    @property
    def has_event_model(self) -> bool:
        """Whether a pseudo-outcome takes the place of a censored time, in every row."""
        return False

    def where_seen(self, values: Array) -> Array:
        if self.seen is None or self.has_event_model:
            return values
        return np.where(self.seen, values, np.nan)

    def tallies(self) -> dict[str, Array]:
        """Give each row's part in the counts of a paper's main table."""
        seen, tallies = np.nan_to_num(self.where_seen(self.values)), {}
        if self.is_binary or (self.family.takes_exposure and not (seen % 1).any()):
            tallies["events"] = seen
        return tallies | self._lost_tally()

    def _lost_tally(self) -> dict[str, Array]:
        return {"lost": ~self.seen} if self.lost and self.seen is not None else {}

    def unadjusted(self) -> "Outcome":
        """Give the outcome as a comparison without confounders takes it."""
        return self

    @property
    def own_exposure(self) -> Array | None:
        """What each fitted row's mean is multiplied by, if anything."""
        return None

    def predicted(self, eta: Array, rows: Sample, exposure: Any, which: str) -> Array:
        """Give one of PREDICTIONS, from some rows' linear predictor."""
        if exposure is not None:
            eta = eta + np.log(read_exposure(rows, exposure, self.family))
        if which == "linear":
            return eta
        mean: Array = self.family.mean(Fitted(eta)).value
        return mean if which == "mean" else self.family.variance(mean)

    @property
    def facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the outcome, after its name."""
        family = self.family
        if family.is_linear:
            return []
        return [("Family", f"{family.name}, {family.link} link")]

    def censoring_facts(self, has_terms: bool) -> list[tuple[str, str]]:
        return [("Censoring", "logistic weights")] if has_terms else []

    @property
    def censoring_counts(self) -> list[tuple[str, int]]:
        return [] if self.seen is None else [("Outcomes missing", self.lost)]

    @property
    def assumptions(self) -> list[str]:
        """What the summary must add about this kind of outcome."""
        if self.family.reports_means or not self.is_binary:
            return []
        return [
            "The outcome is 0 or 1, and this linear model may fit risks outside that "
            'range. For risks and their ratios, use family="binomial".'
        ]

    def censoring_assumptions(self, has_terms: bool) -> list[str]:
        if self.lost:
            given = "the arm and the censoring terms" if has_terms else "the arm"
            return [
                f"Given {given}, who is lost must be unrelated to the outcome. The "
                f"censoring model {self._censoring_need}."
            ]
        if self.seen is None:
            return []
        return ["Every outcome is seen, so the censoring weights are all 1."]

    _censoring_need: ClassVar[str] = (
        "must be right too, unless the outcome model is and has its terms"
    )

    def table_notes(self, names: Names) -> list[str]:
        """Say how the main table's counts and unadjusted estimates were taken."""
        if not self.lost:
            return []
        return ["Events and unadjusted estimates are among the outcomes seen."]

    def saved_fields(self, rows: slice) -> Record:
        """Give the keywords of `restored_outcome`, with all the rows or none."""
        return {
            "name": self.name,
            "values": self.values[rows],
            "is_binary": self.is_binary,
            "family": self.family.name,
            "seen": None if self.seen is None else self.seen[rows],
            "lost": self.lost,
        }


class Number(Outcome):
    """A measurement, or a count with no time at risk."""

    noun = "mean"


class Risk(Outcome):
    """A yes or no, or a proportion under the binomial family."""

    is_risk = True

    @property
    def noun(self) -> str:
        return "risk" if self.is_binary else "mean"

    @property
    def events(self) -> Array:
        return self.values


@dataclass(frozen=True, eq=False, kw_only=True)
class Rate(Outcome):
    """A count over an `exposure`, which `exposure_column` names if it is a column."""

    exposure: Array
    exposure_column: str | None = None

    noun, has_follow_up = "rate", True

    def tallies(self) -> dict[str, Array]:
        at_risk = np.nan_to_num(self.where_seen(self.exposure))
        return super().tallies() | {"time_at_risk": at_risk}

    @property
    def own_exposure(self) -> Array:
        return self.exposure

    def predicted(self, eta: Array, rows: Sample, exposure: Any, which: str) -> Array:
        if exposure is None and self.exposure_column not in rows.names:
            raise MIWOLSError(
                "The model was fitted with an exposure, which the new rows lack. "
                "Give exposure=, or exposure=1 for rates."
            )
        exposure = self.exposure_column if exposure is None else exposure
        return super().predicted(eta, rows, exposure, which)

    @property
    def facts(self) -> list[tuple[str, str]]:
        column = self.exposure_column or "given for each row"
        return [*super().facts, ("Exposure", column)]

    @property
    def assumptions(self) -> list[str]:
        return [
            "Rates are events over time at risk. They are doubly robust only if the "
            "treatment does not affect that time. If it ends at the event, use Surv()."
        ]

    def saved_fields(self, rows: slice) -> Record:
        own = {"exposure": self.exposure[rows], "exposure_column": self.exposure_column}
        return super().saved_fields(rows) | own


@dataclass(frozen=True, eq=False, kw_only=True)
class Time(Outcome):
    """
    A time to an event, up to a horizon. If `is_binary`, it is the risk by then.

    With an event model, the means' regression `has_prediction_term`, except in results
    that were saved before it had one.
    """

    times: Times
    has_prediction_term: bool = True

    has_follow_up = has_one_event = True
    lost_as = "censored before the horizon"
    gap = "Follow-up ended before the horizon"
    censoring_regression = "each arm's Cox model"
    # A time's weight depends on the time itself, so no outcome model excuses it.
    _censoring_need = "must be right"

    @property
    def noun(self) -> str:
        return "risk" if self.is_binary else "restricted mean"

    @property
    def is_risk(self) -> bool:
        return self.is_binary

    is_cumulative_risk = is_risk

    @property
    def is_fitted_as_binary(self) -> bool:
        return self.is_binary and not self.has_event_model

    def in_words(self, names: Names) -> str:
        return self.times.in_words(names(self.name), self.is_binary)

    @property
    def hazard_ratio_name(self) -> str:
        return (
            "hazard ratio"
            if self.times.cause is None
            else "cause-specific hazard ratio"
        )

    @property
    def events(self) -> Array:
        times = self.times
        return (times.status == EVENT) & (times.time <= times.horizon)

    @property
    def has_event_model(self) -> bool:
        return self.times.has_event_model

    @property
    def starts_from_cox(self) -> bool:
        return self.has_event_model and self.has_prediction_term

    def tallies(self) -> dict[str, Array]:
        at_risk = np.minimum(self.times.time, self.times.horizon)
        return {"events": self.events, **self._lost_tally(), "time_at_risk": at_risk}

    def unadjusted(self) -> "Time":
        return replace(self, times=replace(self.times, has_event_model=False))

    @property
    def facts(self) -> list[tuple[str, str]]:
        return [("Horizon", self.times.horizon_text), *super().facts]

    def censoring_facts(self, has_terms: bool) -> list[tuple[str, str]]:
        model = "Cox" if has_terms else "Kaplan-Meier"
        facts = [("Censoring", f"{model} weights, by arm")]
        return (
            [*facts, ("Event model", "Cox, by arm")] if self.has_event_model else facts
        )

    @property
    def censoring_counts(self) -> list[tuple[str, int]]:
        events = self.times.events
        return [("Events by horizon", events), ("Censored before it", self.lost)]

    def censoring_assumptions(self, has_terms: bool) -> list[str]:
        notes = super().censoring_assumptions(has_terms)
        if self.lost and self.has_event_model:
            notes = [
                "Given the arm and the models' terms, who is lost must be unrelated to "
                "the outcome. The event model or the censoring model must be right. "
                "Each row's outcome is completed from the two, and is fitted by a "
                "linear model."
            ]
        if self.times.cause is not None:
            notes.append(
                "The risk is the cumulative incidence, with other events competing."
            )
        return notes

    def table_notes(self, names: Names) -> list[str]:
        times = self.times
        method = "Kaplan-Meier" if times.cause is None else "Aalen-Johansen"
        unit = "days" if times.in_days else f"the unit of {names(times.name)}"
        return [
            f"Events and time at risk, in {unit}, are counted up to the horizon. The "
            f"unadjusted estimates are {method}'s."
        ]

    def saved_fields(self, rows: slice) -> Record:
        times = self.times
        own = replace(times, time=times.time[rows], status=times.status[rows])
        return super().saved_fields(rows) | {
            "times": dict(vars(own)),
            "has_prediction_term": self.has_prediction_term,
        }


def plain_kind(is_binary: bool, family: Family) -> type[Number | Risk]:
    """Choose the kind of an outcome that has no times and no exposure."""
    return Risk if is_binary or family is BINOMIAL else Number


def restored_outcome(
    *,
    family: str = "gaussian",
    exposure: Array | None = None,
    exposure_column: str | None = None,
    times: Record | None = None,
    has_prediction_term: bool = False,
    **shared: Any,
) -> Outcome:
    """Reverse `saved_fields`. A kind is known by the fields that it has."""
    shared["family"] = (FAMILIES | {LINEAR_RISK.name: LINEAR_RISK})[family]
    if times is not None:
        return Time(
            **shared, times=Times(**times), has_prediction_term=has_prediction_term
        )
    if exposure is not None:
        return Rate(**shared, exposure=exposure, exposure_column=exposure_column)
    return plain_kind(shared["is_binary"], shared["family"])(**shared)


def read_exposure(sample: Sample, values: Any, family: Family) -> Array:
    refuse({"exposure": True, "poisson": family.takes_exposure})
    if isinstance(values, int | float):
        column = Column("exposure", "number", np.full(len(sample), float(values)))
    else:
        column = sample.per_row(values, "exposure")
    times = numbers_of(column)
    if bad := int((~((times > 0) & (times < np.inf))).sum()):
        raise MIWOLSError(
            f"The exposure {column.name!r} is missing, infinite or not positive in "
            f"{count(bad)}. Give each row's time at risk, not its logarithm, and leave "
            "out rows that have none with subset=."
        )
    return times
