"""Read how each row's follow-up ended, and catch the usual slips in coding it."""

import numbers
import re

import numpy as np

from miwols._checks import Note, found
from miwols._data.columns import Column
from miwols._data.labels import answer, yes_or_no
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._formula.formulas import NOT_A_FLAG
from miwols._formula.surv import Surv
from miwols._typing import Array
from miwols._working_models.follow_up import CENSORED, COMPETING, EVENT

# A name under which 1 usually means no event, as does CDISC's CNSR.
_NO_EVENT = re.compile(
    r"(?<![a-z])(cnsr|cens|censor|censored|censoring|alive|survived)(?![a-z])"
)
_ENOUGH = 5
_NEGATED = re.compile(r"(?<![a-z])(not|non|un)(?![a-z])")
_EVENT_LABEL = re.compile(
    r"dead|died|death|deceased|event|fail(ed|ure)|relapsed?|recurr(ed|ence)"
)


def read_status(surv: Surv, column: Column, notes: list[Note]) -> Array:
    name, labels = column.name, column.as_labels()
    codes = column.as_numbers()
    if codes is None and (codes := yes_or_no(labels)) is None:
        likely = [v for v in labels.levels if _EVENT_LABEL.fullmatch(answer(v))]
        event = repr(likely[0]) if len(likely) == 1 else "the event's label"
        raise MIWOLSError(
            f"The status {name!r} holds the labels {listing(labels.levels)}. Name the "
            f"event, as in Surv({surv.time.name}, {name} == {event}). "
            "For competing events, code them 1, 2, ... with 0 for censored."
        )
    levels = np.unique(codes)
    shown = listing((f"{level:g}" for level in levels), quote=False)
    if (levels < 0).any() or (levels % 1).any():
        raise MIWOLSError(
            f"The status {name!r} has the values {shown}. It must be 0 for censored "
            "and a whole number for an event. The time comes first in Surv()."
        )
    last = f"{levels[-1]:g}"
    notes += _misnamed(surv, name)
    if surv.cause is None:
        if levels[-1] <= 1:
            return codes
        cure = "For competing events, give the code of yours in cause="
        if levels[0] > 0:
            cure = f"If {levels[0]:g} means censored, as R allows"
            cure += f", write Surv({surv.time.name}, {name} == {last})"
        else:
            cure += f"; to count any event, write Surv({surv.time.name}, {name} > 0)"
        raise MIWOLSError(
            f"The status {name!r} has the codes {shown}, not 0 and 1. {cure}."
        )
    if not isinstance(surv.cause, numbers.Real) or surv.cause not in levels[levels > 0]:
        raise MIWOLSError(
            f"cause={surv.cause!r} is not an event in {name!r}, whose codes are "
            f"{shown}. Only 0 means censored."
        )
    if levels[0] > 0:
        notes.append(found("nobody-censored", column=name, cause=surv.cause))
    return np.select([codes == 0, codes == surv.cause], [CENSORED, EVENT], COMPETING)


def lost_survivors(surv: Surv, sample: Sample, status: Array) -> list[Note]:
    """Tell if only events are left, once blank times and statuses are dropped."""
    if (status == CENSORED).any() or sample.is_whole or sample.table is None:
        return []
    columns = (name for part in surv.parts for name in part.variables)
    if not (blank := sample.whole().partial(dict.fromkeys(columns))):
        return []
    return [found("only-events", columns=blank)]


def check_not_flag(column: Column, status: Array) -> None:
    """Refuse a term of a hazard model that only records how follow-up ended."""
    seen = ~column.missing
    censored, others = (
        column.values[seen & rows] for rows in (status == CENSORED, status != CENSORED)
    )
    if min(len(censored), len(others)) < _ENOUGH or np.ptp(others):
        return
    flagged = censored[censored != others[0]]
    # A flag of loss leaves out those who were followed to the end.
    is_named = re.search("lost|loss|ltfu|drop|cens|cnsr", column.name.casefold())
    is_flag = len(flagged) == len(censored) or (is_named and len(flagged) >= _ENOUGH)
    if is_flag and not np.ptp(flagged):
        raise MIWOLSError(
            f"{column.name!r} is a flag of who was censored, which Surv() knows from "
            "the status. censoring= and hazard= take a formula of what was known at "
            "the start, as in '~ age + sex'. Leave the flag out."
        )


def check_not_loss_flag(column: Column, seen: Array) -> None:
    """Refuse a term of the censoring model that only says whose outcome is missing."""
    if min(seen.sum(), (~seen).sum()) < _ENOUGH:
        return
    # A flag may be blank on one side.
    values = np.where(column.missing, np.inf, column.values)
    followed, lost = values[seen], values[~seen]
    is_flag = (followed == followed[0]).all() and (lost == lost[0]).all()
    if is_flag and followed[0] != lost[0]:
        raise MIWOLSError(
            f"{column.name!r} is a flag of whose outcome is missing, so it predicts "
            f"perfectly who is seen. Leave it out. {NOT_A_FLAG}"
        )


def _misnamed(surv: Surv, name: str) -> list[Note]:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold()
    is_plain = surv.status is not None and surv.status.code == "_x0"
    if not (is_plain and _NO_EVENT.search(words)) or _NEGATED.search(words):
        return []
    return [found("status-name", column=name, time=surv.time.name)]
