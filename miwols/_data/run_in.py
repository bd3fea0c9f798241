"""The rows that a subset leaves out before each person's first visit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._data.schedule import read_clock
from miwols._data.visits import Visits
from miwols._errors import MIWOLSError
from miwols._typing import Array

# A step may be off by this share, as February is from other months.
_UNEVEN = 0.12


@dataclass(frozen=True, eq=False)
class RunIn:
    """
    Those rows together with the study's own, which are at the positions `inside`.

    They need not be evenly spaced, so `places` has each row's time in steps.
    """

    sample: Sample
    visits: Visits
    inside: Array
    places: Array

    @property
    def numbers(self) -> Array:
        """Count the rows from 0 at the first visit, and backwards before it."""
        is_before = np.ones(len(self.places), dtype=int)
        is_before[self.inside] = 0
        return self.visits.number - self.visits.totals(is_before)[self.visits.person]

    def earlier(self, steps: int) -> Array:
        """Give the person's row some whole steps before, or else -1."""
        found = np.full(len(self.places), -1)
        for back in range(1, int(self.visits.number.max()) + 1):
            rows = self.visits.earlier(back)
            off = np.where(rows < 0, np.inf, self.places - self.places[rows] - steps)
            found = np.where((abs(off) < _UNEVEN) & (found < 0), rows, found)
            if off.min() > 0:
                break
        return found

    def with_column(self, column: Column) -> "RunIn":
        """Change a column in the study's own rows, to values that it has elsewhere."""
        whole = self.sample.column(column.name).take(np.arange(len(self.places)))
        whole.values[self.inside] = column.values
        if whole.exact is not None:
            whole.exact[self.inside] = column.exact
        sample = replace(self.sample, columns={column.name: whole})
        return replace(self, sample=sample)


def read_run_in(sample: Sample, visits: Visits, id: Any, time: Any) -> RunIn | None:
    """Find the earlier rows, if there are any, of the people in a sorted sample."""
    if len(sample) == len(sample.full_index):
        return None
    whole = sample.whole()
    try:
        ids, times = whole.per_row(id, "id"), whole.per_row(time, "time")
    except MIWOLSError:  # They were given for the subset alone.
        return None
    codes, firsts = ids.as_labels().values, sample.rows[visits.first_rows]
    people = np.full(codes.max() + 2, -1)
    people[codes[firsts]] = np.arange(visits.people)
    person = people[codes]
    is_usable = (person >= 0) & ~times.missing
    if times.kind == "number":
        is_usable &= np.isfinite(times.values)
    ticks = np.full(len(whole), np.nan)
    ticks[is_usable] = read_clock(times.take(np.flatnonzero(is_usable))).ticks
    if not len(before := np.flatnonzero(ticks < ticks[firsts][person])):
        return None
    rows = np.append(before, sample.rows)
    order = np.lexsort([ticks[rows], person[rows]])
    rows, inside = rows[order], np.flatnonzero(order >= len(before))
    number = np.arange(len(rows)) - np.searchsorted(person[rows], person[rows])
    gaps = np.diff(ticks[sample.rows])[visits.number[1:] > 0]
    places = number * 1.0
    if len(gaps):
        places = (ticks[rows] - ticks[firsts][person[rows]]) / gaps.mean()
        places[inside] = visits.number
    return RunIn(
        whole.take(rows), replace(visits, number=number, ids=None), inside, places
    )
