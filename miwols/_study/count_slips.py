"""Counts that are not numbers of different people who share their row's values."""

import re
from collections.abc import Iterator

import numpy as np

from miwols._checks import Note, found, passed, phrase
from miwols._data.columns import Column
from miwols._data.labels import plain, spelling
from miwols._data.sample import Sample
from miwols._data.screening import SCREENED_ROWS, cell_codes, spare_columns
from miwols._formula.formulas import Formulas
from miwols._formula.parse import columns_of
from miwols._typing import Array

_TOTAL = re.compile(r"\b(sub)?totals?\b|^\W*(all|overall|sum|both|combined|any)\b")
# Below these median counts, a row's people may well all have had one outcome.
_IN_A_TABLE, _IN_A_SURVEY = 5, 10
_FEWEST_CELLS, _MANY_ROWS = 4, 30


def summary_notes(sample: Sample, formulas: Formulas, name: str) -> list[Note]:
    """Tell if each row's outcome is a summary of its people, or only one person's."""
    if formulas.counts:
        return []
    outcomes = columns_of([formulas.responses])
    sample = sample.take(~sample.missing(outcomes))
    people = sample.frequencies.each(len(sample))
    if len(sample) < _FEWEST_CELLS or not sample.frequencies.are_whole:
        return []
    if formulas.surv is None and formulas.outcome.is_plain:
        risks = sample.column(outcomes[0]).as_numbers()
        if risks is not None and _are_proportions(risks, people):
            outcome, counts = spelling(outcomes[0]), spelling(name)
            return [found("proportions-as-people", outcome=outcome, counts=counts)]
    if sample.is_collapsed:  # The engine's cells are no longer the user's rows.
        return []
    if np.median(people) >= _IN_A_TABLE and _lacks_variation(sample, formulas):
        return [found("counts-of-one-outcome", column=name)]
    return [passed("counts-of-one-outcome")]


def _are_proportions(risks: Array, people: Array) -> bool:
    """Tell whether each is some whole number out of its row's people."""
    is_inside = (risks > 0) & (risks < 1)
    if not (is_inside.any() and risks.min() >= 0 and risks.max() <= 1):
        return False
    events = risks * people
    # By chance, one in n outcomes of a half or a tenth would be whole too.
    is_varied = len(np.unique(risks[is_inside])) >= 3
    return is_varied and bool(np.abs(events - np.rint(events)).max() < 1e-4)


def _lacks_variation(sample: Sample, formulas: Formulas) -> bool:
    """Tell whether people who are alike share their outcome far too often."""
    rows, people = len(sample), sample.frequencies.each(len(sample))
    outcomes = columns_of([formulas.responses])
    keys = [sample.column(n).values for n in formulas.columns if n not in outcomes]
    cells = cell_codes(keys, rows)
    values = cell_codes((sample.column(name).values for name in outcomes), rows)
    is_large = rows >= _MANY_ROWS and np.median(people) >= _IN_A_SURVEY
    # Counting a measurement that finely would leave most people alone in their row.
    if is_large and values.max() + 1 >= 0.9 * rows:
        return True
    if cells.max() + 1 < 0.9 * rows:
        return False
    # One person in a row has the commonest outcome's chance, at most, of matching.
    commonest = np.bincount(values, people).max() / people.sum()
    if np.mean(commonest ** (people - 1)) > 0.5:
        return False
    is_table = all(2 * len(np.unique(key)) <= rows for key in keys)
    return bool(is_large or (is_table and values.max() >= 2))


def twice_notes(given: Array, totals: Array, formulas: Formulas) -> list[Note]:
    """Tell if frequency weights only repeat the totals of cbind()."""
    if totals.max() > 1 and np.array_equal(given, totals):
        return [found("counted-twice", outcome=formulas.outcome.name)]
    return []


def total_notes(sample: Sample, formulas: Formulas) -> Iterator[Note]:
    """Look for a label whose rows are the sum of the others, by arm and outcome."""
    outcomes = formulas.outcome.variables if formulas.counts else formulas.required
    keys = tuple(dict.fromkeys((*outcomes, *formulas.treatment.columns)))
    sample = sample.take(~sample.missing(formulas.treatment.columns))
    is_small = len(sample) <= SCREENED_ROWS and not sample.is_collapsed
    names = [*dict.fromkeys([*formulas.columns, *(sample.names if is_small else ())])]
    for column in spare_columns(sample, names):
        others = (sample.column(key).values for key in keys if key != column.name)
        if candidates := dict(_margins(sample, column)):
            cells = cell_codes(others, len(sample))
            for label, rows in candidates.items():
                gaps = np.bincount(cells, sample.frequencies.in_all(2.0 * rows - 1))
                if len(gaps) > 1 and np.abs(gaps).max() < 1e-6:
                    yield _total_note(column.name, label)
                    return
    yield passed("total-rows")


def _margins(sample: Sample, column: Column) -> Iterator[tuple[str | None, Array]]:
    """Give each label with half the people that reads as a total, or is blank."""
    marks: dict[str | None, Array] = {None: column.missing}  # As from SQL's ROLLUP.
    for code, level in enumerate(column.levels):
        if isinstance(level, str) and _TOTAL.search(plain(level)):
            marks[level] = column.values == code
    for label, rows in marks.items():
        is_half = rows.any() and abs(2 * sample.count(rows) - sample.people) <= 1
        # A margin has fewer rows than the cells that it adds up.
        if is_half and 2 * rows.sum() < len(rows):
            yield label, rows


def _total_note(name: str, label: str | None) -> Note:
    if label is None:
        return found(
            "total-rows", column=name, label=phrase("blank"), kept=phrase("has-value")
        )
    return found(
        "total-rows",
        column=name,
        label=phrase("label", level=label),
        kept=phrase("others", level=label),
    )
