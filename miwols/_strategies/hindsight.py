"""
Find a stored column that was made from the treatment or the outcome.

A strategy sets the treatment, but cannot set a dose or a running total that was worked
out from it. Only an exact match in every row counts, so chance plays no part.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from miwols._checks import Note, about, found, passed, phrase
from miwols._data.columns import Column
from miwols._data.labels import spelling
from miwols._data.visits import Visits
from miwols._formula.history import History
from miwols._strategies.endings import VisitOutcome
from miwols._typing import Array

# The people in a first look, and the rows that a match needs on each side.
_SCREENED, _FEWEST = 300, 10
_FEW_LEVELS = 10


@dataclass(frozen=True, eq=False)
class _Response:
    """The treatment's arm or the outcome in each row, and NaN where it is not known."""

    values: Array
    visits: Visits
    fewest: int = _FEWEST

    def screen(self) -> "_Response":
        keep = self.visits.person < _SCREENED
        return _Response(self.values[keep], self.visits.take(keep), 0)

    def is_shown_now(self, column: Column, others: Collection[Column]) -> bool:
        """Tell whether a column records the response of its own row."""
        before = np.append(self.values, np.nan)[self.visits.earlier(1)]
        if ((self.values != before) > column.missing).sum() < self.fewest:
            return False  # With so few changes, it may as well be the visit before's.
        is_so = np.where(np.isnan(self.values), np.nan, self.values != 0)
        so_far = np.where(np.isnan(is_so), np.nan, self.visits.latest(is_so == 1) >= 0)
        if self._records(column, is_so) or self._records(column, so_far):
            return True
        if (x := column.as_numbers()) is None:
            return False
        if self._is_line(x, self.values) or self._is_running_total(x):
            return True
        if (is_so == 0).sum() < self.fewest:
            return False
        was_so = np.nan_to_num(before) != 0
        factors = (other.as_numbers() for other in others if other is not column)
        return any(
            self._is_line(x, is_so * v, rival=was_so * v)
            for v in factors
            if v is not None
        )

    def is_shown_ahead(self, column: Column, ends_rows: bool) -> bool:
        """Tell whether a column sums up the response over the person's whole record."""
        visits, x = self.visits, column.as_numbers()
        totals = visits.totals(np.nan_to_num(self.values))[visits.person]
        latest = visits.latest(np.nan_to_num(self.values) != 0)
        is_ahead = (totals != 0) & (np.append(latest, -1)[visits.earlier(1)] < 0)
        is_telling = (is_ahead > column.missing).sum() >= self.fewest
        if is_telling and self._records(column, (totals != 0) * 1.0):
            return True
        if x is None:
            return False
        rows = visits.number[visits.is_last][visits.person] * 1.0
        return self._is_line(x, totals) or (ends_rows and self._is_line(x, rows))

    def _records(self, column: Column, is_so: Array) -> bool:
        """Tell whether its gaps, its zeros or its few levels say where that is so."""
        is_seen = ~column.missing
        if self._splits(is_seen, is_so):
            return True
        x, is_so = column.values, np.where(is_seen, is_so, np.nan)
        if column.kind == "number" and self._splits(x != 0, is_so):
            return True
        yes, no = np.unique(x[is_so == 1]), np.unique(x[is_so == 0])
        return len(yes) + len(no) <= _FEW_LEVELS and self._splits(
            np.isin(x, yes), is_so
        )

    def _splits(self, marks: Array, is_so: Array) -> bool:
        yes, no = marks[is_so == 1], marks[is_so == 0]
        is_match = (yes.all() and not no.any()) or (no.all() and not yes.any())
        return bool(is_match) and min(len(yes), len(no)) >= self.fewest

    def _is_running_total(self, x: Array) -> bool:
        rows = self.visits.earlier(1)
        change = np.where(rows < 0, np.nan, x - x[rows])
        if self._is_line(change, self.values[rows]):
            # Where nobody switches, only the first row tells it from a lagged total.
            change = np.where(rows < 0, x, change)
        is_so = np.where(np.isnan(change + self.values), np.nan, self.values != 0)
        return self._splits(change != 0, is_so) or self._is_line(change, self.values)

    def _is_line(self, x: Array, y: Array, rival: Array | None = None) -> bool:
        """Tell whether x is a linear function of y, and not just of some `rival`."""
        if rival is not None and self.fewest and self._is_line(x, rival):
            return False
        is_known = np.isfinite(x) & np.isfinite(y)
        x, y = x[is_known], y[is_known]
        if not len(x) or (y != np.median(y)).sum() < self.fewest:
            return not self.fewest
        x, y = x - x.mean(), y - y.mean()
        if not x.any():
            return not (self.fewest or y.any())
        return bool((x @ y) ** 2 > (1 - 1e-9) * (x @ x) * (y @ y))


def stored_column_notes(
    history: History,
    of_models: Mapping[str, Collection[str]],
    of_rules: Collection[Collection[str]],
    treatment: tuple[str, Array],
    outcome: VisitOutcome,
    responses: Collection[str],
) -> Iterator[Note]:
    """Check the columns of each model and rule, other than the `responses` own."""
    visits, (name, arms) = history.visits, treatment
    is_read = outcome.seen & (visits.number <= outcome.horizon)
    if outcome.at_end:
        is_read &= visits.number == outcome.horizon
    sources = {
        ("treatment", name): _Response(arms * 1.0, visits),
        ("outcome", outcome.name): _Response(
            np.where(is_read, outcome.values, np.nan), visits
        ),
    }
    users = [(model, about(), used) for model, used in of_models.items()]
    users += [("rule", about(arms=[s]), used) for s, used in enumerate(of_rules)]
    names = history.at_any_visit(n for *_, used in users for n in used) - {*responses}
    columns = {n: history.sample.column(n) for n in sorted(names)}
    first = np.flatnonzero(visits.person < _SCREENED)
    few = {n: column.take(first) for n, column in columns.items()}
    is_clear = True
    for (role, source), response in sources.items():
        screen = response.screen()
        ends_rows = role == "outcome" and outcome.ends.sum() >= _FEWEST
        for n, column in columns.items():
            if screen.is_shown_now(few[n], few.values()) and response.is_shown_now(
                column, columns.values()
            ):
                # The treatment comes before the loss, whose model may therefore use it.
                subjects = [
                    subject
                    for user, subject, used in users
                    if n in history.at_same_visit(used)
                    and (user, role) != ("loss", "treatment")
                ]
                when = phrase("same-visit")
                cure = phrase("lag-treatment" if role == "treatment" else "lag-outcome")
            elif screen.is_shown_ahead(few[n], ends_rows) and response.is_shown_ahead(
                column, ends_rows
            ):
                subjects = [
                    s for _, s, used in users if n in history.at_any_visit(used)
                ]
                when, cure = phrase("whole-record"), phrase("remove")
            else:
                continue
            if subjects:
                is_clear = False
                yield found(
                    "known-too-late",
                    *dict.fromkeys(subjects),
                    column=n,
                    spelling=spelling(n),
                    role=role,
                    source=source,
                    when=when,
                    cure=cure,
                )
    if is_clear:
        yield passed("known-too-late")
