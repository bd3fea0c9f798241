"""A time to an event: its codes, its unit and its horizon."""

import datetime
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.evaluate import numbers_of, single_column
from miwols._formula.factors import column_notes
from miwols._formula.surv import Surv
from miwols._frequencies import Frequencies
from miwols._study.competing import censored_deaths
from miwols._study.levels import unknown_notes
from miwols._study.status import lost_survivors, read_status
from miwols._study.treatment import Treatment
from miwols._typing import Array
from miwols._working_models.follow_up import (
    CENSORED,
    EVENT,
    censoring_hazard,
    reach,
)

_DURATIONS = datetime.timedelta, np.timedelta64
# Times this near each other, relatively, differ only by rounding, even in float32.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Times:
    """
    Each row's time and status, and the `events` by the horizon.

    `in_days` says that the times were durations. `cause` is the event's code, if
    other events compete with it. The hazard models take ties exactly if `is_discrete`,
    and otherwise as Breslow does.
    """

    name: str
    time: Array
    status: Array
    horizon: float
    in_days: bool
    cause: Any
    events: int
    has_event_model: bool = False
    is_discrete: bool = False

    @property
    def horizon_text(self) -> str:
        return f"{self.horizon:g} days" if self.in_days else f"{self.horizon:g}"

    def in_words(self, outcome: str, is_risk: bool) -> str:
        """Say what is measured and by when, given a label such as 'time to death'."""
        end = (
            self.horizon_text if self.in_days else f"{self.name} = {self.horizon_text}"
        )
        event = outcome.removeprefix("time to ")
        if event.startswith("Surv("):
            event = f"the event in {event}"
        if is_risk:
            return f"the risk of {event} by {end}"
        return f"the mean time without {event}, up to {end}"

    @property
    def curve(self) -> str:
        return "survival" if self.cause is None else "cumulative incidence"

    def at_risk(self, z: Array, times: Array, frequencies: Frequencies) -> Array:
        """Count the people still followed at each time, with a column for each arm."""
        arms = (z == arm for arm in np.unique(z))
        return np.transpose(
            [[frequencies[a].count(self.time[a] >= t) for t in times] for a in arms]
        )

    def number(self, value: Any, role: str) -> float:
        """Read a horizon or another time, which must be of the data's own kind."""
        number = _number(value, role, self.in_days)
        if np.isclose(number, self.horizon, _ROUNDING, 0):
            return self.horizon
        same = self.time[np.abs(self.time - number) <= 1e-9 * number]
        return float(same.max()) if len(same) else number

    def has_heavy_ties(self, z: Array, frequencies: Frequencies) -> bool:
        """Tell whether so many are censored together that Breslow's way is biased."""
        lost = self.time[(self.status == CENSORED) & (self.time < self.horizon)]
        if not frequencies and pd.Index(lost).is_unique:
            return False
        follow_up = self.time, self.status, self.horizon, z, np.ones(len(z))
        no_terms = np.empty((len(z), 0))
        return censoring_hazard(*follow_up, no_terms, True, frequencies).has_heavy_ties


def read_times(
    surv: Surv, sample: Sample, treatment: Treatment, horizon: Any, notes: list[Note]
) -> Times:
    time, in_days = _read_time(single_column(surv.time, sample, "time", {}))
    status = np.full(len(time), EVENT, np.int8)
    if surv.status is not None:
        status[:] = read_status(
            surv, single_column(surv.status, sample, "status", {}), notes
        )
    notes += [note for part in surv.parts for note in column_notes(part, sample)]
    notes += [note for part in surv.parts for note in unknown_notes(part, sample)]
    notes += lost_survivors(surv, sample, status)
    advice = _advice(time, treatment.z, sample.frequencies, in_days)
    if horizon is None:
        raise MIWOLSError(
            f"{surv.name} needs a horizon: the time up to which the mean or the risk "
            f"is taken. Choose it from your question. {advice}"
        )
    end = _number(horizon, "horizon", in_days)
    if not end > 0:
        raise MIWOLSError(f"horizon must be positive, not {horizon!r}. {advice}")
    time = _without_rounding(time, end)
    check_reach(time, status, treatment, end, advice)
    if not (events := sample.count((status == EVENT) & (time <= end))):
        raise MIWOLSError(
            f"{surv.name} has no events by the horizon, {end:g}. Check the status and "
            "the horizon's unit."
        )
    notes += censored_deaths(surv, sample, time, status, treatment.z, end)
    return Times(surv.time.name, time, status, end, in_days, surv.cause, events)


def _without_rounding(time: Array, horizon: float) -> Array:
    """Make times equal that differ by rounding, since ties have an order."""
    unit = 10.0 ** (12 - np.ceil(np.log10(horizon)))
    is_horizon = np.abs(time - horizon) <= _ROUNDING * horizon
    return np.where(is_horizon, horizon, np.round(time * unit) / unit)


def check_reach(
    time: Array, status: Array, treatment: Treatment, end: float, cure: str
) -> None:
    last = reach(time, status, treatment.z)
    if end > last.min():
        raise MIWOLSError(
            f"Follow-up in the arm {treatment.levels[last.argmin()]!r} ends at "
            f"{last.min():g}, so nothing is known of it at {end:g}. {cure}"
        )


def _advice(time: Array, z: Array, frequencies: Frequencies, in_days: bool) -> str:
    arms = (z == arm for arm in np.unique(z))
    latest = min(float(frequencies[a].quantile(time[a], 0.9, True)) for a in arms)
    unit = 10.0 ** (np.floor(np.log10(latest or 1)) - 1)
    value = f"{np.floor(latest / unit) * unit:g}"
    written = f"pd.Timedelta(days={value})" if in_days else value
    return f"At horizon={written}, a tenth of each arm or more is still followed."


def _number(value: Any, role: str, in_days: bool) -> float:
    if in_days and isinstance(value, _DURATIONS):
        if isinstance(value, np.timedelta64):  # pandas refuses months and years.
            value = value.astype("m8[us]")
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    elif in_days or isinstance(value, (bool, *_DURATIONS)):
        value = None
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        kind = "a number in the times' own unit"
        if in_days:
            kind = "a duration like the times, as in pd.Timedelta(days=365)"
        raise MIWOLSError(f"{role} must be {kind}, and not negative.")
    return float(value)


def _read_time(column: Column) -> tuple[Array, bool]:
    if in_days := column.kind == "date":
        if not all(isinstance(level, _DURATIONS) for level in column.levels):
            raise MIWOLSError(
                f"The time {column.name!r} holds dates. Give the time since treatment, "
                "as in Surv(end - start, event)."
            )
        days = pd.to_timedelta(list(column.levels)) / pd.Timedelta(days=1)
        time = np.asarray(days)[column.values]
    else:
        # As typed, or a float32 time of 0.1 would be past a horizon of 0.1.
        time = numbers_of(column.as_typed())
    if negative := int((time < 0).sum()):
        raise MIWOLSError(
            f"The time {column.name!r} is negative in {count(negative)}. Correct "
            "those, or leave them out with subset= if follow-up had not yet begun."
        )
    return time, in_days
