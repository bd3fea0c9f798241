"""Person-visit data: whose each row is, and which of their visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note, found
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._data.schedule import Clock, read_clock
from miwols._errors import MIWOLSError, count
from miwols._typing import Array

# Dates are one calendar for all if this share of the people have its first date.
_START_TOGETHER = 0.5


@dataclass(frozen=True, eq=False)
class Visits:
    """
    Rows that are sorted by person and then by time, with no visit skipped.

    `number` counts each row's visit from 0, and `labels` has each visit's time. The
    `ids` serve only messages, and are never saved. If people are seen on dates of their
    own, the labels are the numbers, and `own_dates` names that column.
    """

    number: Array
    labels: pd.Index
    ids: Column | None = None
    own_dates: str | None = None

    @cached_property
    def first_rows(self) -> Array:
        return np.flatnonzero(self.number == 0)

    @cached_property
    def is_last(self) -> Array:
        return np.append(self.number[1:] == 0, True)

    @cached_property
    def person(self) -> Array:
        sizes = np.diff(self.first_rows, append=len(self.number))
        return np.repeat(np.arange(self.people), sizes)

    @property
    def people(self) -> int:
        return len(self.first_rows)

    def take(self, keep: Array) -> "Visits":
        """Keep a mask of rows, which has all of a person's or none."""
        ids = None if self.ids is None else self.ids.take(keep)
        return replace(self, number=self.number[keep], ids=ids)

    def totals(self, values: Array) -> Array:
        """Add up each person's rows."""
        return np.add.reduceat(values, self.first_rows)

    def latest(self, is_so: Array) -> Array:
        """Give the person's latest row so far where something is so, or else -1."""
        rows = np.arange(len(self.number))
        after = np.maximum.accumulate((rows + 1) * is_so)
        return after * (after > rows - self.number) - 1

    def earlier(self, steps: int) -> Array:
        """Give the person's row some visits before, or else -1."""
        return (np.arange(len(self.number)) + 1 - steps) * (self.number >= steps) - 1

    def refuse(self, is_wrong: Array, fault: str, cure: str) -> None:
        """Name the first person with a fault, whose text may hold ``{visit}``."""
        if not len(rows := np.flatnonzero(is_wrong)):
            return
        visit = visit_name(self.labels, self.number[rows[0]])
        people = len(np.unique(self.person[rows]))
        raise _error(self.ids, rows[0], fault.replace("{visit}", visit), people, cure)

    def per_person(self, sample: Sample, values: Any, role: str) -> Column:
        """Read a column that never changes. It may be blank after the first visit."""
        is_array = not isinstance(values, str | pd.Series | pd.DataFrame)
        if is_array and np.shape(values)[:1] != (len(sample.full_index),):
            raise MIWOLSError(
                f"{role} must be the name of a column, or have a value for each of "
                f"the data's {count(len(sample.full_index))}."
            )
        column = sample.per_row(values, role)
        codes = column.values if column.exact is None else column.exact
        at_start = self.first_rows[self.person]
        differs = (codes != codes[at_start]) | column.missing[at_start]
        self.refuse(
            differs & ~column.missing,
            f"has a new value of {column.name!r} at {{visit}}",
            f"{role} must be fixed at the start. Give every row the value from the "
            "person's first visit.",
        )
        return column.take(self.first_rows)


def visit_name(labels: pd.Index, number: int) -> str:
    """Write 'visit = 2' or 'date = 2020-03-01'."""
    return f"{labels.name} = {labels.astype(str)[number]}"


def read_visits(
    sample: Sample, id: Any, time: Any, notes: list[Note]
) -> tuple[Sample, Visits]:
    """Sort the rows, and check that everyone has each visit from the first."""
    ids, times = sample.per_row(id, "id"), sample.per_row(time, "time")
    if ids.missing.any():
        raise MIWOLSError(
            f"The id {ids.name!r} is missing in {count(ids.missing.sum())}. Give every "
            "row its person."
        )
    keys = ids.values if ids.exact is None else ids.as_labels().values

    def refuse(is_wrong: Array, fault: str, cure: str) -> None:
        if len(rows := np.flatnonzero(is_wrong)):
            shown = (_value(times, row) for row in (rows[0], rows[0] - 1))
            text = fault.replace("{before}", "{1}").replace("{time}", "{0}")
            text = text.format(*(f"{times.name} = {time}" for time in shown))
            raise _error(ids, rows[0], text, len(np.unique(keys[rows])), cure)

    refuse(times.missing, "has a row with no time", "Give every row its visit.")
    clock = read_clock(times)
    if (order := _order(keys, clock.ticks)) is not None:
        sample, ids, times = sample.take(order), ids.take(order), times.take(order)
        keys, clock = keys[order], clock.take(order)
    is_first = np.append(True, keys[1:] != keys[:-1])
    refuse(
        ~is_first & (np.diff(clock.ticks, prepend=np.nan) == 0),
        "has two rows at {time}",
        "Keep one row for each person at each visit, and check id= and time=.",
    )
    places = clock.places(is_first)
    refuse(
        ~is_first & ~np.isclose(np.diff(places, prepend=np.nan), 1, 0, 1e-3),
        "goes from {before} to {time}, which is not the usual step",
        "Add a row for each visit that was skipped, with its treatment and outcome, "
        "and blanks for what was not measured. If the schedule is uneven for everyone, "
        "number the visits 0, 1, 2 and give that column in time=.",
    )
    is_late = is_first & (places > places.min() + 1e-3)
    is_staggered = is_late.any() and _has_own_start(clock, places, is_first, is_late)
    refuse(
        is_late & ~is_staggered,
        "starts late, at {time}",
        "Everyone needs a row at the first visit. If people enter at different times, "
        "count each person's visits from their own first, and give that column in "
        "time=.",
    )
    rows = np.arange(len(keys))
    number = rows - np.maximum.accumulate(np.where(is_first, rows, 0))
    end = int(number.argmax())
    longest = np.arange(end - number[end], end + 1)
    # One person's dates may label the visits only if they are everyone's.
    if clock.is_calendar and (clock.ticks != clock.ticks[longest][number]).any():
        labels = pd.RangeIndex(len(longest), name="visit")
        notes.append(found("staggered-entry", column=times.name))
        return sample, Visits(number, labels, ids, times.name)
    labels = pd.Index(times.take(longest).as_series(np.int64), name=times.name)
    return sample, Visits(number, labels, ids)


def _order(keys: Array, ticks: Array) -> Array | None:
    """Sort by person and time; None if they are sorted already."""
    same = keys[1:] == keys[:-1]
    is_sorted = np.all((keys[1:] > keys[:-1]) | (same & (ticks[1:] >= ticks[:-1])))
    return None if is_sorted else np.lexsort([ticks, keys])


def _has_own_start(
    clock: Clock, places: Array, is_first: Array, is_late: Array
) -> bool:
    """Tell dates of entry from one calendar on which a few people start late."""
    if not clock.is_calendar:
        return False
    since = places[is_late] - places.min()
    is_on_grid = np.allclose(since, np.round(since), 0, 1e-3)
    return not is_on_grid or is_late.sum() > (1 - _START_TOGETHER) * is_first.sum()


def _value(column: Column, row: int) -> Any:
    levels = column.take(np.array([row])).as_labels().levels
    return str(levels[0]).removesuffix(" 00:00:00") if levels else None


def _error(
    ids: Column | None, row: int, fault: str, people: int, cure: str
) -> MIWOLSError:
    who = "A person" if ids is None else f"The person {ids.name} = {_value(ids, row)}"
    others = f" (and so for {count(people - 1, 'other')})" if people > 1 else ""
    return MIWOLSError(f"{who} {fault}{others}. {cure}")
