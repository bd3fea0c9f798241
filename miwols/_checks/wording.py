"""Put a note into words: for the console, or for a reader of a report."""

import re
import string
from typing import Any

from miwols._checks.catalogue import Severity, shared_phrases
from miwols._checks.notes import Note, Phrase
from miwols._errors import count, listing
from miwols._labels import Labels

HIDDEN_NUMBER = "#"


def finding_and_cure(note: Note) -> tuple[str, str]:
    """Give the console's words."""
    check, writer = note.check, _Writer(note)
    if note.wording is not None:
        finding, cure = note.wording
    elif note.severity is Severity.OK:
        finding, cure = writer.fill(check.passed), ""
    else:
        finding, cure = writer.fill(check.finding), writer.fill(check.cure)
    return writer.where + finding, cure


def message(note: Note) -> str:
    """Give the text of a warning, or of a summary's note."""
    code = f"[{note.code}]" if note.warns else ""
    return " ".join(filter(None, [*finding_and_cure(note), code]))


def for_reader(note: Note, labels: Labels, hides_numbers: bool) -> str:
    """Give a report's words, with labels and no code."""
    writer = _Writer(note, labels, hides_numbers)
    if note.wording is None:
        return writer.where + writer.fill(note.check.report or note.check.finding)
    if hides_numbers:  # Finished text may tell a count by a word, or by a plural.
        return (
            f"{writer.where}The check {note.code!r} has a finding that another release "
            "put into words. They may hold a small count, so they are hidden."
        )
    return writer.where + note.wording[0]


class _Writer(string.Formatter):
    """
    Fills a template. Beside the formats of numbers, a field may have these.

    ``name`` is a column or an arm, ``quoted`` the same in quotes, and ``term`` a column
    of a design: a reader gets their labels. A ``title`` keeps its quotes for a reader.
    ``level`` is a value in quotes, and ``rows`` is a count with its noun. A tuple is
    listed, and digits after a word say how many of its items to show.
    """

    def __init__(
        self, note: Note, labels: Labels | None = None, hides_numbers: bool = False
    ) -> None:
        self._note, self._labels, self._hides_numbers = note, labels, hides_numbers
        self._values = dict(note.values)

    @property
    def where(self) -> str:
        stage = self._values.get("stage")
        stage = None if stage is None else Phrase("stage", ())
        places = stage, self._values.get("analysis"), self._values.get("members")
        return "".join(f"{self.format_field(p, '')}: " for p in places if p)

    def fill(self, template: str) -> str:
        return self.vformat(template, (), self._values).strip()

    def format_field(self, value: Any, spec: str) -> str:
        if isinstance(value, Phrase):
            template = {**shared_phrases(), **self._note.check.phrases}[value.key]
            return self.vformat(template, (), self._values | dict(value.values))
        word = re.fullmatch(r"(name|quoted|title|term|level|)(\d*)", spec)
        if isinstance(value, tuple):
            kind, most = (word[1], int(word[2] or 6)) if word else (spec, 6)
            items = [self.format_field(item, kind) for item in value]
            return listing(items, most, quote=False)
        if word and word[1]:
            return self._named(value, word[1])
        if value is None or isinstance(value, str):
            return value or ""
        if self._hides_numbers:
            return f"{HIDDEN_NUMBER} rows" if spec == "rows" else HIDDEN_NUMBER
        return count(value) if spec == "rows" else format(value, spec)

    def _named(self, value: Any, kind: str) -> str:
        if kind == "level" or (self._labels is None and kind == "quoted"):
            return repr(value)
        if kind == "title":
            return repr(value if self._labels is None else self._labels(value))
        if self._labels is None:
            return str(value)
        return self._labels.column(value) if kind == "term" else self._labels(value)
