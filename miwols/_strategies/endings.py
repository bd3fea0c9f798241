"""Read how each row ends, in a loss or an event, and catch the usual slips."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._checks import Note, found
from miwols._data.labels import yes_or_no
from miwols._data.sample import Sample
from miwols._data.visits import Visits, visit_name
from miwols._errors import MIWOLSError, check_flag, listing
from miwols._formula.evaluate import single_column
from miwols._formula.factors import column_notes
from miwols._formula.parse import Expression
from miwols._numerics.families import BINOMIAL, Family
from miwols._study.levels import unknown_notes
from miwols._study.outcome import Outcome
from miwols._study.outcome_reading import check_outcome, is_binary, outcome_numbers
from miwols._typing import Array, Record


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitOutcome(Outcome):
    """
    An event by the `horizon`, or a value read `at_end`. That visit's name is `when`.

    `values` is 0 where there is nothing to read. `seen` marks the rows that are not
    lost, and `ends` those with an event of any cause.
    """

    seen: Array
    ends: Array
    horizon: int
    when: str
    at_end: bool
    cause: int | None = None

    @property
    def noun(self) -> str:
        return "risk" if self.is_binary else "mean"

    @property
    def is_risk(self) -> bool:
        return self.is_binary or self.family is BINOMIAL

    has_one_event = True

    @property
    def is_cumulative_risk(self) -> bool:
        return not self.at_end

    @property
    def facts(self) -> list[tuple[str, str]]:
        family = f"{self.family.name}, {self.family.link} link"
        return [("Family", family), ("Horizon", self.when)]

    def saved_fields(self, rows: slice) -> Record:
        return super().saved_fields(rows) | {
            "ends": self.ends[rows],
            "horizon": self.horizon,
            "when": self.when,
            "at_end": self.at_end,
            "cause": self.cause,
        }

    @property
    def curve(self) -> str:
        return "survival" if self.cause is None else "cumulative incidence"

    def in_words(self, names: Callable[[str], str]) -> str:
        name = names(self.name) + ("" if self.cause is None else f" = {self.cause}")
        when = "at" if self.at_end else "by the end of"
        return f"the {self.noun} of {name} {when} {names(self.when)}"


def read_lost(flag: Expression | None, sample: Sample, visits: Visits) -> Array:
    if flag is None:
        return np.zeros(len(sample), dtype=bool)
    visits.refuse(
        sample.missing(flag.variables),
        f"has no value of {flag.name!r} at {{visit}}",
        "Give 1 in the row where a person is lost, and 0 in every other.",
    )
    column = single_column(flag, sample, "loss", {})
    values = column.as_numbers()
    values = yes_or_no(column.as_labels()) if values is None else values
    if values is None or not is_binary(values):
        shown = listing(column.as_labels().levels)
        raise MIWOLSError(
            f"The loss {flag.name!r} has the values {shown}. "
            "It must be 1 in the row where a person is lost, and 0 in every other."
        )
    visits.refuse(
        (values == 1) & ~visits.is_last,
        "has rows after being lost at {visit}",
        f"Remove those rows. {flag.name!r} must be 1 for a loss, and 0 for staying.",
    )
    return values == 1


def read_visit_outcome(
    expression: Expression,
    sample: Sample,
    visits: Visits,
    lost: Array,
    family: Family,
    *,
    horizon: int,
    at_end: Any,
    cause: Any,
    notes: list[Note],
) -> VisitOutcome:
    name, at_end = expression.name, is_at_end(at_end, family)
    y = np.full(len(sample), np.nan)
    if (is_there := ~sample.missing(expression.variables)).any():
        y[is_there] = outcome_numbers(
            single_column(expression, sample, "outcome", {}), family
        )
        notes += [*column_notes(expression, sample), *unknown_notes(expression, sample)]
    is_due = visits.number == horizon if at_end else visits.number <= horizon
    visits.refuse(
        is_due & ~lost & ~is_there,
        f"has no outcome {name!r} at {{visit}}, and is not lost there",
        "Fill it in, or mark that row as lost in censoring= and remove any later rows.",
    )
    ends = np.zeros(len(y), dtype=bool)
    if not at_end:
        ends, y = _events(name, y, visits, lost, cause, notes)
    elif unread := int((is_due & lost & is_there).sum()):
        notes.append(found("outcome-not-read", column=name, rows=unread))
    _check_stops(name, y, visits, lost | ends, horizon, at_end)
    is_read = is_due & ~lost
    if not is_read.any():
        raise MIWOLSError("Everyone is lost by the horizon. Give an earlier horizon=.")
    check_outcome(name, y[is_read], family)
    return VisitOutcome(
        name,
        np.where(is_read, y, 0),
        is_binary(y[is_read]),
        family,
        seen=~lost,
        lost=int((lost & (visits.number <= horizon)).sum()),
        ends=ends,
        horizon=horizon,
        when=visit_name(visits.labels, horizon),
        at_end=at_end,
        cause=None if cause is None else int(cause),
    )


def is_at_end(at_end: Any, family: Family) -> bool:
    return family is not BINOMIAL if at_end is None else check_flag("at_end", at_end)


def _events(
    name: str, codes: Array, visits: Visits, lost: Array, cause: Any, notes: list[Note]
) -> tuple[Array, Array]:
    """Mark the rows with an event of any cause, and give 1 for the cause asked for."""
    ends = np.nan_to_num(codes) != 0
    levels = np.unique(codes[ends])
    shown = listing((f"{level:g}" for level in levels), quote=False)
    if (levels < 0).any() or (levels % 1).any() or (cause is None and any(levels > 1)):
        raise MIWOLSError(
            f"The event {name!r} has the codes {shown} beside 0. For competing events, "
            "number them from 1 and give the code of yours in cause=. To count any "
            f"event, write I({name} > 0). For a proportion, give at_end=True."
        )
    if not (cause is None or (isinstance(cause, numbers.Real) and cause in levels)):
        raise MIWOLSError(
            f"cause={cause!r} is not an event in {name!r}, whose events are {shown}."
        )
    visits.refuse(
        ends & lost,
        "is lost and also has an event at {visit}",
        "If the event was seen, the row is not lost. If not, leave its outcome blank.",
    )
    visits.refuse(
        ends & ~visits.is_last,
        "has rows after the event at {visit}",
        f"Remove those rows: {name!r} must be 0 until the row in which it happens. For "
        "an outcome that can come and go, give at_end=True.",
    )
    if ends.sum() > 10 * len(visits.labels) and not ends[visits.first_rows].any():
        notes.append(found("no-first-events"))
    return ends, (codes == (1 if cause is None else cause)) * 1.0


def _check_stops(
    name: str, y: Array, visits: Visits, is_over: Array, horizon: int, at_end: bool
) -> None:
    stops = visits.is_last & (visits.number < horizon) & ~is_over
    cure = "If they left the study, mark that row as lost in censoring=."
    if not at_end:
        cure += " If another event ended it, such as death, code that and give cause=."
    elif (y[stops] == 1).any() and is_binary(y[~np.isnan(y)]):
        cure += f" If {name!r} is an event, give family='binomial' without at_end."
    visits.refuse(
        stops,
        "has no rows after {visit}, and neither a loss nor an event there",
        f"{cure} Or give an earlier horizon=.",
    )
