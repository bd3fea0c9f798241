"""What a report holds, whatever form it is written in. All of its text is plain."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from miwols._presentation.number_tables import number, share_text

# A page has room for this many columns of values.
_MOST_COLUMNS = 7


@dataclass(frozen=True)
class Paragraph:
    """Some sentences. An aside is set smaller."""

    text: str
    kind: Literal["", "aside", "question", "subheading"] = ""


@dataclass(frozen=True)
class Bullets:
    """A list."""

    items: Sequence[str]


@dataclass(frozen=True)
class Table:
    """
    Rows of text under a header. The first `labels` columns name each row.

    A table of `words` is set to the left, and one of numbers to the right.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    note: str = ""
    words: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str, note: str = "") -> "Table":
        """Round a frame. A label that repeats down its index is written once."""
        depth, rows, before = frame.index.nlevels, [], tuple[Any, ...]()
        for key, *values in frame.itertuples(name=None):
            keys = key if depth > 1 else (key,)
            shown = [
                "" if keys[: i + 1] == before[: i + 1] and i + 1 < depth else str(k)
                for i, k in enumerate(keys)
            ]
            rows.append([*shown, *map(_cell, values, frame.columns)])
            before = keys
        return cls(
            caption, [*[""] * depth, *map(str, frame.columns)], rows, depth, note
        )

    def in_parts(self) -> Iterator["Table"]:
        """Split a table that no page could hold, repeating its labels."""
        values = np.arange(self.labels, len(self.header))
        parts = np.array_split(values, -(-len(values) // _MOST_COLUMNS))
        for i, part in enumerate(parts, 1):
            columns = [*range(self.labels), *part]
            yield replace(
                self,
                caption=self.caption + (f" ({i} of {len(parts)})" if parts[1:] else ""),
                header=[self.header[k] for k in columns],
                rows=[[row[k] for k in columns] for row in self.rows],
                note=self.note if i == len(parts) else "",
            )


def _cell(value: Any, heading: Any) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, str):
        return value
    return p_cell(value) if heading == "p" else number(value)


def p_cell(p: float) -> str:
    return "<0.001" if p < 0.001 else share_text(p)


@dataclass(frozen=True)
class Picture:
    """A matplotlib figure. Under min_count, it is shown only if it `is_screened`."""

    figure: Any
    caption: str
    is_screened: bool = False


Part = Paragraph | Bullets | Table | Picture
Sections = Sequence[tuple[str, Iterable[Part]]]


@dataclass(frozen=True)
class Document:
    """A title, the question in one sentence, and sections under their headings."""

    title: str
    question: str
    sections: Sequence[tuple[str, Sequence[Part]]]

    def numbered(self) -> Iterator[tuple[str, list[tuple[Part, int]]]]:
        """Give each part of each section its number among those of its kind."""
        counts = Counter[type]()
        for heading, parts in self.sections:
            each = (p.in_parts() if isinstance(p, Table) else [p] for p in parts)
            numbered = []
            for part in itertools.chain.from_iterable(each):
                counts[type(part)] += 1
                numbered.append((part, counts[type(part)]))
            yield heading, numbered
