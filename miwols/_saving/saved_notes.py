"""How notes are saved: as their values, and as words in case those fall out of use."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from miwols._checks import Note, Phrase, Severity
from miwols._checks.catalogue import checks
from miwols._checks.wording import finding_and_cure, for_reader
from miwols._labels import Labels
from miwols._saving.format2 import Marks, of_a_fit, upgraded_note
from miwols._typing import Record


def write_notes(notes: Iterable[Note]) -> list[Record]:
    return [
        {
            "code": note.code,
            "severity": note.severity.name,
            "bears_on": [sorted(subject, key=repr) for subject in note.bears_on],
            "values": _written(Phrase("", note.values))["values"],
            "wording": finding_and_cure(
                note.having(stage=None, analysis=None, members=None)
            ),
            "has_values": note.wording is None,
        }
        for note in notes
    ]


def read_notes(saved: Sequence[Any], marks: Marks | None = None) -> tuple[Note, ...]:
    """Read notes. Those of formats 1 and 2 are text, and get the `marks` they had."""
    return tuple(
        _read(**note)
        if isinstance(note, dict)
        else upgraded_note(note, marks or of_a_fit())
        for note in saved
    )


def _read(
    *,
    code: str,
    severity: str,
    bears_on: list[Any],
    values: Record,
    wording: tuple[str, str],
    has_values: bool,
) -> Note:
    subjects, own = (
        tuple(map(frozenset, bears_on)),
        _value({"key": "", "values": values}),
    )
    note = Note(code, Severity[severity], subjects, own.values)
    is_worded_afresh = has_values and code in checks() and _fills_templates(note)
    return note if is_worded_afresh else replace(note, wording=wording)


def _fills_templates(note: Note) -> bool:
    try:
        finding_and_cure(note)
        if note.severity is not Severity.OK:
            for_reader(note, Labels(), hides_numbers=False)
    except (KeyError, TypeError, ValueError):
        return False
    return True


def _written(value: Any) -> Any:
    if isinstance(value, Phrase):
        return {"key": value.key, "values": {k: _written(v) for k, v in value.values}}
    return tuple(map(_written, value)) if isinstance(value, tuple) else value


def _value(saved: Any) -> Any:
    if isinstance(saved, dict):
        return Phrase(
            saved["key"], tuple((k, _value(v)) for k, v in saved["values"].items())
        )
    return tuple(map(_value, saved)) if isinstance(saved, tuple) else saved
