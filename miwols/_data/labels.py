"""Checks that a column of labels is really meant as categories."""

import json
import keyword
import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np

from miwols._checks import Note, found, passed, phrase
from miwols._data.columns import Column
from miwols._errors import MIWOLSError, count, listing
from miwols._typing import Array

# Digits with any mix of signs, separators, currency, percent or a unit.
_NUMBER = re.compile(
    r"['=\"(]*[-+\u2212]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019_\s]*"
    r"([eE][-+]?\d+)?\s*[-%$€£¥)\"]*"
)
_MEASURE = re.compile(r"[^\d]{0,4}[-+]?\d[\d.,\s]*[^\d]{0,8}")
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}([ T].*)?")
_NO_VALUE = re.compile(
    r"[-.?*\u2013\u2014]+|\.[a-z]|#?n[/.]?a\.?|nan|null|<na>|\\n|#[a-z/0]+[!?]", re.I
)
_ALIKE = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019", "------''")
ANSWERS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
# Up to this many levels, a factor is plausible whatever its labels look like.
_FEW_LEVELS = 20


# read_stata and read_spss have no na_values=, and a top code is not missing.
CODES = (
    "Read the file with convert_categoricals=False (in pyreadstat, "
    "apply_value_formats=False), then set any codes that mean 'no value' to NaN"
)


def is_value_labelled(column: Column) -> bool:
    """Tell whether a category has bare numbers, as from a partly labelled variable."""
    is_number = (type(level) in (int, float) for level in column.levels)
    return column.kind == "category" and any(is_number)


def missing_cure(column: Column, labels: list[Any]) -> str:
    """Say how to make some labels missing, in a way that suits the column."""
    if column.kind == "category":
        return f"use .cat.remove_categories({labels}) on the column"
    return f"replace them by None, or give read_csv na_values={labels}"


def marks_no_value(label: Any) -> bool:
    """Tell whether a label is a common way of typing 'no value'."""
    return isinstance(label, str) and bool(_NO_VALUE.fullmatch(label.strip()))


def refuse_disguised(column: Column, as_category: bool = True) -> None:
    """Refuse numbers held as text, and dates, where no C() asked for labels."""
    if column.kind in ("number", "boolean"):
        return
    # Labels of rows since dropped, such as a row of units, still made it text.
    every, column = column.levels, column.as_labels()
    name, text = column.name, [str(level).strip() for level in column.levels]
    dates = sum(bool(_DATE.fullmatch(label)) for label in text)
    if column.kind == "text" and 2 * dates > len(text):
        raise MIWOLSError(
            f"Column {name!r} holds dates or times as text. Parse them with "
            "pd.to_datetime, or with parse_dates= in read_csv. As a confounder, they "
            "must then be a number, such as the year, or a few periods."
        )
    if column.kind == "date":
        raise MIWOLSError(
            f"Column {name!r} holds dates or times, which are not a term as they "
            "stand. Turn them into a number, such as the year or the days since a "
            "start date, or into a few periods."
        )
    numeric = [bool(_NUMBER.fullmatch(label)) for label in text]
    # With few values, such a column may serve as a category, but never as a number.
    is_refused = not as_category and _has_labelled_code(column, every)
    if not (is_refused or _mostly_numbers(column, text, numeric)):
        return
    counts = column.level_counts
    stray = [i for i, is_number in enumerate(numeric) if not is_number]
    commas = [label for label in text if "," in label]
    if stray:
        examples = [column.levels[i] for i in stray]
        cause = (
            f"it has {count(counts[stray].sum(), 'value')} such as "
            f"{listing(examples, 3)} that cannot be read as a number"
        )
        cure = f"Correct them, or read the file with na_values={examples[:3]}"
        if is_value_labelled(column):
            cause, cure = (
                f"some codes have labels, such as {listing(examples, 3)}",
                CODES,
            )
    elif words := [v for v in every if not _NUMBER.fullmatch(str(v).strip())]:
        cause = f"rows that are not used have values such as {listing(words, 3)}"
        cure = "Read the file without those rows, as with skiprows="
        if is_value_labelled(column):
            cure = "Convert the rows that are used with .astype(float)"
    elif commas:
        cause = f"values such as {commas[0]!r} have a comma"
        cure = "Read the file with decimal=',' or thousands=','"
    else:
        odd = [label for label in text if not re.fullmatch(r"[-+]?[0-9.]+", label)]
        cause = f"values such as {(odd or text)[0]!r} are strings"
        cure = "Remove any symbols and convert it with pd.to_numeric"
    other = f", or write C({spelling(name)}) to use it as a category"
    raise MIWOLSError(
        f"Column {name!r} holds numbers as text: {cause}. "
        f"{cure}{other if as_category else ''}."
    )


def _has_labelled_code(labels: Column, every: tuple[Any, ...]) -> bool:
    """Tell if a category has three bare numbers, and among `every` level a label."""
    numbers = sum(type(level) in (int, float) for level in labels.levels)
    has_text = any(isinstance(level, str) for level in every)
    return labels.kind == "category" and numbers >= 3 and has_text


def _mostly_numbers(column: Column, text: list[str], numeric: list[bool]) -> bool:
    if column.kind == "category":
        # The dtype is a deliberate choice, except that read_stata and read_spss
        # give it to a measurement with one labelled code, such as 'refused'.
        has_text = any(isinstance(level, str) for level in column.levels)
        return has_text and sum(numeric) > _FEW_LEVELS
    if not any(numeric) and len(text) <= _FEW_LEVELS:
        return False
    counts = column.level_counts
    real = [i for i, label in enumerate(text) if not marks_no_value(label)]
    if any(numeric) and (
        2 * sum(numeric) >= len(real) or 2 * counts[numeric].sum() >= counts[real].sum()
    ):
        return True
    decimals = [label for label in text if re.search(r"\d[.,]\d", label)]
    return sum(bool(_MEASURE.fullmatch(label)) for label in decimals) > _FEW_LEVELS


def refuse_identifier(labels: Column, rows: int) -> None:
    """Refuse a factor that has a level for most rows."""
    levels = len(labels.levels)
    if levels > _FEW_LEVELS and 2 * levels > rows:
        raise MIWOLSError(
            f"{labels.name!r} has {levels:,} levels in {count(rows)}, so it looks "
            "like an identifier and cannot be a factor. Remove it from the formula "
            "(to cluster on it, use cov_type='cluster'), or group its values."
        )


def near_twins(labels: Column) -> list[Any]:
    """List the labels that differ only by case, spacing or how they are encoded."""
    groups = defaultdict(list)
    for level in labels.levels:
        if isinstance(level, str):
            groups[plain(level)].append(level)
    return [level for group in groups.values() if len(group) > 1 for level in group]


def plain(label: Any) -> str:
    """Reduce a label to what a reader would see in it."""
    text = str(label)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).translate(_ALIKE)
        text = "".join(c for c in text if c.isprintable() or c.isspace())
    return " ".join(text.casefold().split()).removesuffix(".0")


def answer(label: Any) -> str:
    """Give a label's words, without any code in front as in '1. Yes'."""
    return re.sub(r"^\W*\d+\W+(?=[^\W\d])", "", plain(label))


def yes_or_no(labels: Column) -> Array | None:
    """Give 1 for yes and 0 for no, if every label is one or the other."""
    answers = [ANSWERS.get(answer(level)) for level in labels.levels]
    return None if None in answers else np.array(answers, dtype=float)[labels.values]


def twins_text(twins: list[Any]) -> str:
    shown = listing(map(ascii, twins), quote=False)  # They may print alike.
    return f"differ only by case, spacing or encoding: {shown}"


def label_notes(labels: Column) -> list[Note]:
    """Warn of labels that were probably not meant as levels of their own."""
    name, similar, blank = (
        labels.name,
        passed("similar-labels"),
        passed("missing-label"),
    )
    if twins := near_twins(labels):
        # They may print alike.
        examples = phrase("examples", labels=map(ascii, twins))
        similar = found("similar-labels", column=name, examples=examples)
    if markers := [level for level in labels.levels if marks_no_value(level)]:
        cure = missing_cure(labels, markers)
        blank = found("missing-label", column=name, labels=markers, cure=cure)
    return [similar, blank]


def dummy_notes(column: Column) -> list[Note]:
    """Warn of a measurement that is about to get a dummy for each of its values."""
    labels = column.as_labels()
    is_many = len(labels.levels) > _FEW_LEVELS and is_value_labelled(labels)
    if not (is_many or _has_labelled_code(labels, column.levels)):
        return []
    words = [level for level in labels.levels if isinstance(level, str)]
    note = found(
        "numbers-as-category",
        column=labels.name,
        levels=len(labels.levels),
        cure=CODES if words else phrase("convert"),
        spelling=spelling(labels.name),
    )
    return [note]


def spelling(name: str) -> str:
    """Write a column's name as a formula would."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"
