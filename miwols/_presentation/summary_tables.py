"""
statsmodels' Summary and SimpleTable, rendered so that names stay text.

statsmodels does not escape HTML or quote CSV cells, and escapes only part of LaTeX.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from miwols._checks import distinct
from miwols._inference.estimates import Estimates
from miwols._labels import DOUBT, DOUBTED

WIDTH = 78

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {sign: f"${sign}$" for sign in "<>|"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # These would be read as part of a \\.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {DOUBTED: r"\dag{}"}
)
# Inline, since an email or a word processor has no style sheet of Jupyter's.
_TABLE_STYLE = (
    "border-collapse: collapse; margin: 1em 0; border: solid #888; border-width: 1px 0"
)
_CAPTION_STYLE = (
    "caption-side: top; text-align: left; font-weight: bold; padding: 0.3em 0"
)
_CELL_STYLES = {
    "l": "text-align: left; padding: 0.15em 0.6em",
    "r": "text-align: right; padding: 0.15em 0.6em; white-space: nowrap",
}
_RULE = "; border-bottom: 1px solid #888"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def inert(text: str) -> str:
        cell = _one_line(text)
        # A spreadsheet runs a cell that starts like a formula.
        runs = re.match(r"\s*[-+=@]", cell) and not re.fullmatch(r"-[\d.e+-]+", cell)
        return f"'{cell}" if runs else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return out.getvalue()


class Table(SimpleTable):  # type: ignore[misc]
    """
    A table of strings. `aligns` has an 'l' or an 'r' for each column.

    The sentences in `footer` go under it. A summary shows any `prequels` and `sequels`
    around it, without changing the places of its `tables`, which programs rely on.
    For the same reason, only a whole summary shows the marks of the rows' `estimates`.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        title: str,
        header: Sequence[str] | None = None,
    ) -> None:
        cells = [[_one_line(cell) for cell in row] for row in rows]
        cells = cells or [[""] * len(aligns)]
        super().__init__(cells, headers=header, title=_one_line(title))
        self._aligns, self._has_header = aligns, header is not None
        self.footer: Sequence[str] = ()
        self.prequels: list[Table] = []
        self.sequels: list[Table] = []
        self.estimates: Sequence[Estimates] = ()

    @property
    def parts(self) -> list["Table"]:
        return [*self.prequels, self, *self.sequels]

    @property
    def doubted(self) -> list[str]:
        """The names of the rows that get a mark."""
        marks = [flag for estimates in self.estimates for flag in estimates.doubted]
        return [row[0] for row, flag in zip(self.data[1:], marks, strict=False) if flag]

    def marked(self) -> "Table":
        """Give the table with a dagger after each row that is in doubt."""
        marks = [flag for estimates in self.estimates for flag in estimates.doubted]
        if not any(marks):
            return self
        header, *rows = self.data
        rows = [
            [*row, DOUBTED if m else ""] for row, m in zip(rows, marks, strict=False)
        ]
        table = Table(rows, f"{self._aligns}l", self.title, [*header, ""])
        doubts = distinct(note for e in self.estimates for note in e.doubts)
        codes = dict.fromkeys(f"[{note.code}]" for note in doubts if note.warns)
        table.footer = [*self.footer, f"{DOUBT}: see {', '.join(codes)} in the notes."]
        return table

    @property
    def _for_print(self) -> list[list[str]]:
        """The cells, with a small p-value as journals want it."""
        is_p = [self._has_header and cell.startswith("P>") for cell in self.data[0]]
        return [
            [
                "<0.001" if p and c == "0.000" else c
                for c, p in zip(row, is_p, strict=True)
            ]
            for row in self.data
        ]

    def as_text(self, **options: Any) -> str:
        rows = self.data
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        # The column of names takes the spare room, or gives way to the numbers.
        stretch = 0 if self._has_header else 1
        room = WIDTH - sum(widths) - 2 * (len(widths) - 1) + widths[stretch]
        widths[stretch] = max(room, 8)
        lines = []
        for row in rows:
            cells = list(row)
            if len(cells[stretch]) > widths[stretch]:
                lead = "".join(c.ljust(widths[0] + 2) for c in cells[:stretch])
                lines.append(lead + cells[stretch])
                cells[: stretch + 1] = [""] * (stretch + 1)
            padded = (
                cell.ljust(width) if align == "l" else cell.rjust(width)
                for cell, width, align in zip(cells, widths, self._aligns, strict=True)
            )
            if line := "  ".join(padded).rstrip():
                lines.append(line)
        if self._has_header:
            lines.insert(1, "-" * WIDTH)
        title = [
            line.center(WIDTH).rstrip() for line in textwrap.wrap(self.title, WIDTH)
        ]
        footer = map(_wrapped, self.footer)
        return "\n".join([*title, "=" * WIDTH, *lines, "=" * WIDTH, *footer])

    def as_html(self, **options: Any) -> str:
        lines = [
            f'<table class="simpletable" style="{_TABLE_STYLE}">',
            f'<caption style="{_CAPTION_STYLE}">{as_html(self.title)}</caption>',
        ]
        for i, row in enumerate(self._for_print):
            tag = "th" if self._has_header and i == 0 else "td"
            cells = (
                f'<{tag} style="{_CELL_STYLES[align]}{_RULE if tag == "th" else ""}">'
                f"{as_html(cell)}</{tag}>"
                for cell, align in zip(row, self._aligns, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        footer = (f"<p>{as_html(text)}</p>" for text in self.footer)
        return "\n".join([*lines, "</table>", *footer])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        rows = [
            " & ".join(c.translate(_LATEX) for c in row) + r" \\"
            for row in self._for_print
        ]
        if self._has_header:
            rows.insert(1, r"\midrule")
        title = self.title.translate(_LATEX)
        heading = rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{\textbf{{{title}}}}} \\"
        lines = [
            rf"\begin{{tabular}}{{{self._aligns}}}",
            *([heading] if title else []),
            *(r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"),
            *(f"\n{_one_line(text).translate(_LATEX)}" for text in self.footer),
        ]
        return "\n".join(
            [r"\begin{center}", *lines, r"\end{center}"] if center else lines
        )

    def as_csv(self, **options: Any) -> str:
        return _csv([[self.title], *self.data, *([text] for text in self.footer)])


def as_latex(text: str) -> str:
    return text.translate(_LATEX)


def as_html(text: str) -> str:
    # The span keeps Jupyter from reading the text between two dollars as maths.
    safe = html.escape(text).replace("$", "<span>$</span>")
    return safe.encode("ascii", "xmlcharrefreplace").decode()  # Right in any charset.


class Report(Summary):  # type: ignore[misc]
    """An `opening` sentence, if any, then tables and numbered notes."""

    def __init__(
        self, tables: Sequence[Table], notes: Sequence[str], opening: str = ""
    ) -> None:
        super().__init__()
        self.tables, self.notes = list(tables), list(notes)
        self.opening = [_one_line(opening)] if opening else []
        self.add_extra_txt(
            [f"[{i}] {_one_line(note)}" for i, note in enumerate(notes, 1)]
        )

    @property
    def _parts(self) -> list[Table]:
        # A user may have added one of statsmodels' own.
        return [part for t in self.tables for part in getattr(t, "parts", [t])]

    @property
    def shown(self) -> list[Table]:
        return [t.marked() if isinstance(t, Table) else t for t in self._parts]

    @property
    def _notes(self) -> list[str]:
        return ["Notes:", *self.extra_txt.splitlines()] if self.extra_txt else []

    def as_text(self) -> str:
        notes = "\n".join(map(_wrapped, self._notes))
        opening = (
            textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in self.opening
        )
        return "\n\n".join(
            [*opening, *(table.as_text() for table in self.shown), notes]
        )

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(as_html, self._notes))
        opening = (f"<p>{as_html(text)}</p>" for text in self.opening)
        return "\n".join(
            [*opening, *(table.as_html() for table in self.shown), f"<p>{notes}</p>"]
        )

    def as_latex(self) -> str:
        opening, notes = (
            [rf"\noindent {text.translate(_LATEX)}" for text in texts]
            for texts in (self.opening, self._notes)
        )
        return "\n\n".join(
            [*opening, *(table.as_latex_tabular() for table in self.shown), *notes]
        )

    def as_csv(self) -> str:
        # The opening and the marks come last here, so that the tables keep their lines.
        marks = [
            f"{DOUBT}: {name}"
            for t in self._parts
            for name in getattr(t, "doubted", ())
        ]
        notes = _csv([[text] for text in (*self._notes, *self.opening, *marks)])
        return "\n".join([*(table.as_csv() for table in self._parts), notes])


class _Escaped(Report):
    """One of statsmodels' own summaries, unchanged as text."""

    def __init__(self, summary: Summary) -> None:
        tables = []
        for table in summary.tables:
            rows = [[str(cell).strip() for cell in row] for row in table.data]
            tables.append(
                Table(rows, "l" + "r" * (len(rows[0]) - 1), table.title or "")
            )
        super().__init__(tables, (summary.extra_txt or "").splitlines())
        self._text: str = summary.as_text()

    def as_text(self) -> str:
        return self._text


def escaped(summary: Callable[..., Summary], *args: Any, **kwargs: Any) -> Summary:
    """Call a statsmodels result's summary(), keeping its names as text."""
    return _Escaped(summary(*args, **kwargs))


def _wrapped(note: str) -> str:
    """Wrap a note, keeping a call such as fit(a, b) on one line for copying."""
    glued = re.sub(
        r"\w\([^()]{1,50}\)", lambda call: call[0].replace(" ", "\0"), _one_line(note)
    )
    lines = textwrap.fill(
        glued, WIDTH, subsequent_indent="    ", break_on_hyphens=False
    )
    return lines.replace("\0", " ")
