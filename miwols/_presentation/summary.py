"""The summary of any kind of study."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from miwols._checks import Note, Severity, distinct
from miwols._checks.wording import message
from miwols._labels import Labels
from miwols._presentation.study import Facts, Study
from miwols._presentation.summary_tables import Report, Table


def summarize(
    study: Study[Any], title: str | None, alpha: float, names: Labels
) -> Report:
    of_estimates = study.estimate_tables(alpha)
    notes = distinct(notes_of(study, of_estimates))
    said = [message(note) for note in notes if note.severity is not Severity.OK]
    return Report(
        [_facts_table(study.facts, title), *study.tables(of_estimates, alpha)],
        list(dict.fromkeys([*study.assumptions, *said])),
        study.sentence(names),
    )


def notes_of(study: Study[Any], tables: Sequence[Table]) -> list[Note]:
    """Give the study's notes, then those of the estimates in some tables."""
    shown = (e for table in tables for part in table.parts for e in part.estimates)
    return [*study.notes, *(note for estimates in shown for note in estimates.notes)]


def _facts_table(facts: Facts, title: str | None) -> Table:
    right = [
        (f"{name}:", value or "" if isinstance(value, str | None) else f"{value:.0f}")
        for name, value in facts.counts
    ]
    left = [(f"{name}:", text) for name, text in facts.done]
    rows = [a + b for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return Table(rows, "lllr", title or facts.title)


def gaps_summary(
    counts: Iterable[tuple[str, int]], total: int, title: str
) -> list[Table]:
    """Tabulate some columns' missing values, if there are any such columns."""
    rows = [(name, f"{n}", f"{n / total:.1%}") for name, n in counts]
    return [Table(rows, "lrr", title, ["", "missing", "share"])] if rows else []
