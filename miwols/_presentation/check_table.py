"""The table of every check that was made, which reads as prose in a notebook."""

import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from miwols._checks import Note, Severity, distinct
from miwols._checks.wording import finding_and_cure
from miwols._presentation.summary_tables import WIDTH, as_html

_COLUMNS = ["code", "status", "finding", "cure"]
_CELL = "text-align: left; vertical-align: top; padding: 0.25em 0.6em"
# Each reads on both a light page and a dark one.
_STYLES = {
    "doubt": "font-weight: bold; color: #d9480f",
    "check": "font-weight: bold; color: #b08000",
    "note": "",
    "ok": "color: #2f9e44",
}


def check_table(notes: Iterable[Note]) -> pd.DataFrame:
    """List the gravest first. A check has passed only if it found nothing anywhere."""
    notes = distinct(notes)
    failed = {
        code
        for note in notes
        if note.severity is not Severity.OK
        for code in (note.code, *note.check.contradicts)
    }
    shown = [n for n in notes if n.severity is not Severity.OK or n.code not in failed]
    rows = [
        (note.code, note.severity.name.lower(), *finding_and_cure(note))
        for note in sorted(shown, key=lambda note: -note.severity)
    ]
    return CheckTable(list(dict.fromkeys(rows)), columns=_COLUMNS)


class CheckTable(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that shows its sentences whole, where pandas cuts them short."""

    @property
    def _constructor(self) -> type["CheckTable"]:
        return CheckTable

    @property
    def _is_whole(self) -> bool:
        """Whether it still has the shape that it was made with, but for its rows."""
        if list(self.columns) != _COLUMNS or self.empty:
            return False
        is_text = self.map(lambda value: isinstance(value, str)).all(axis=None)
        return bool(is_text and self["status"].isin(_STYLES).all())

    def __repr__(self) -> str:
        if not self._is_whole:
            return repr(pd.DataFrame(self))
        lines, indent = [], " " * 7
        for code, status, finding, cure in self.itertuples(index=False):
            lines += textwrap.wrap(
                f"{status:<7}{code}: {finding} {cure}",
                WIDTH,
                subsequent_indent=indent,
                break_on_hyphens=False,
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if not self._is_whole:
            return super()._repr_html_()
        has_cures = self["cure"].astype(bool).any()
        columns = _COLUMNS if has_cures else _COLUMNS[:-1]
        header = "".join(f'<th style="{_CELL}">{name}</th>' for name in columns)
        lines = ['<table style="border-collapse: collapse">', f"<tr>{header}</tr>"]
        for row in self[columns].itertuples(index=False):
            styles = "white-space: nowrap", _STYLES[row.status], "", ""
            cells = (
                f'<td style="{_CELL}; {style}">{as_html(text)}</td>'
                for text, style in zip(row, styles, strict=False)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def __reduce__(self) -> Any:
        # A saved table names no private class.
        return pd.DataFrame, (pd.DataFrame(self),)
