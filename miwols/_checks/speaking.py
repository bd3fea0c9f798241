"""Tell each cause once. Only a public call warns; the layers below it return notes."""

import inspect
import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from miwols._checks.catalogue import Severity
from miwols._checks.notes import Note
from miwols._checks.wording import message
from miwols._errors import MIWOLSWarning

_PACKAGE = Path(__file__).parents[1]


def emit(notes: Iterable[Note], told: Iterable[Note] = ()) -> None:
    """Warn of each cause, but not of what follows from one that was `told` before."""
    for note in distinct((note for note in notes if note.warns), told):
        if note.warns:
            warning = MIWOLSWarning(message(note))
            warning.code = note.code
            warnings.warn(warning, stacklevel=_first_caller())


def distinct(notes: Iterable[Note], told: Iterable[Note] = ()) -> list[Note]:
    """Give a note for each cause. A consequence of a warning is only a note."""
    notes = list(dict.fromkeys(notes))
    causes = [note for note in (*told, *notes) if note.warns]
    alike: dict[Hashable, list[Note]] = {}
    for note in notes:
        if note.check.follows and any(_follows(note, cause) for cause in causes):
            note = note.at_most(Severity.NOTE)
        alike.setdefault(cause_of(note), []).append(note)
    return list(map(joined, alike.values()))


def _follows(note: Note, cause: Note) -> bool:
    is_cause = cause.code in note.check.follows
    return is_cause and all(map(cause.concerns, note.bears_on))


def cause_of(note: Note) -> Hashable:
    """Give what the notes of one cause have in common."""
    names = note.check.cause
    if names is None:
        values = [(k, v) for k, v in note.values if k not in ("analysis", "members")]
        return note.code, note.severity, note.wording, *values
    return note.code, note.severity, *map(note.get, ("stage", *names))


def joined(notes: Sequence[Note]) -> Note:
    """Tell as one some notes of one cause. Those of the main analysis speak for all."""
    speakers = [note for note in notes if not note.get("analysis")] or notes
    speakers = [note for note in speakers if note.wording is None] or speakers
    lead, worst = speakers[0], speakers[0].check.worst
    sign, worst = (-1, worst[1:]) if worst.startswith("-") else (1, worst)
    if measured := [note for note in speakers if note.get(worst) is not None]:
        lead = min(measured, key=lambda note: sign * note.get(worst))
    if lead.get("estimates"):
        names = (name for note in speakers for name in note.get("estimates") or ())
        lead = lead.having(estimates=dict.fromkeys(names))
    subjects = dict.fromkeys(subject for note in notes for subject in note.bears_on)
    return replace(lead, bears_on=tuple(subjects))


def _first_caller() -> int:
    """Give the stack level of the first frame outside the package."""
    frame, level = inspect.currentframe(), 0
    while frame and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    return level
