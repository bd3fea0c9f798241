"""Checks that a treatment's levels are its arms, and which reads as the control."""

import difflib
import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from miwols._checks import Note, found
from miwols._data.codes import has_code
from miwols._data.columns import Column
from miwols._data.labels import (
    ANSWERS,
    answer,
    is_value_labelled,
    marks_no_value,
    missing_cure,
    near_twins,
    plain,
    twins_text,
)
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count, listing
from miwols._formula.parse import Expression, Term
from miwols._typing import Array

_MOST_ARMS, _FEWEST_ROWS = 20, 3
_UNKNOWN = re.compile(
    r"missing|unknown|unk|refused|declined|do(n'?t| not) know|dk|blank|"
    r"not (known|recorded|stated|reported|available|applicable)|no (answer|data)"
)
_CONTROL = re.compile(
    r"\b(controls?|ctrl|ctl|placebo|pbo|sham|none|never|no|not|non|nein|nee|nej|nie|nao|"
    r"não|false|usual|standard|soc|tau|baseline|ref|reference|comparator|comparison|"
    r"wait ?list|waiting|absent|negative|without|vehicle|saline|kontrolle|témoin|"
    r"un(treated|exposed|vaccinated|insured)|non\w*(user|smoker|treated|exposed)s?)\b"
    r"|^(n|0|0 ?[a-zµμ]+)$"
)
_ACTIVE = re.compile(
    r"\b(treat|treated|treatment|exposed|cases?|drug|intervention|active|experimental|"
    r"vaccinated|current|ever|yes|ja|oui|si|sí|sim|true)\b"
)


def reads_as_control(chosen: Any, other: Any) -> bool:
    words, others = (re.sub(r"[\W_]+", " ", answer(v)).strip() for v in (chosen, other))
    if _is_control(chosen) or re.fullmatch(
        f"(un|non|not|no) ?{re.escape(others)}", words
    ):
        return True
    return bool(_ACTIVE.search(others)) and not (
        _CONTROL.search(others) or _ACTIVE.search(words) or words == "1"
    )


def _is_control(level: Any) -> bool:
    words = re.sub(r"[\W_]+", " ", answer(level)).strip()
    is_short = words.count(" ") < 5  # In a sentence, "no" could be about anything.
    return is_short and bool(_CONTROL.search(words))


def reference_notes(labels: Column) -> list[Note]:
    """Warn if the arms are compared with the first, where another is the control."""
    first, *others = labels.levels
    if _is_control(first) or not (controls := list(filter(_is_control, others))):
        return order_notes(labels, first)
    return [
        found(
            "control-not-reference", column=labels.name, first=first, controls=controls
        )
    ]


def order_notes(labels: Column, control: Any) -> list[Note]:
    """Warn if the control was chosen by an order that the user may not have meant."""
    if not labels.has_lost_order or _is_control(control):
        return []
    return [found("lost-order", column=labels.name, control=control)]


def unknown_notes(expression: Expression, sample: Sample) -> list[Note]:
    """Warn that a comparison, as ``status == 'dead'``, takes 'unknown' for a no."""
    notes = []
    for name in () if expression.is_plain else expression.variables:
        column = sample.column(name)
        if column.kind not in ("text", "category"):
            continue
        labels = column.as_labels()
        unknown = [
            level
            for level in labels.levels
            if _UNKNOWN.fullmatch(answer(level)) and repr(level) not in expression.code
        ]
        if unknown:
            counts = sample.level_counts(labels)
            rows = counts[[labels.levels.index(v) for v in unknown]].sum()
            note = found(
                "unknown-as-answer",
                term=expression.name,
                rows=rows,
                column=name,
                labels=unknown,
                cure=missing_cure(labels, unknown),
            )
            notes.append(note)
    return notes


def labelled_code_notes(terms: Iterable[Term], sample: Sample) -> list[Note]:
    """Warn that ``age > 50`` ranks a labelled code, such as 'refused', as a number."""
    return [
        note
        for term in terms
        for factor in term
        if any(is_value_labelled(sample.column(name)) for name in factor.variables)
        for note in unknown_notes(factor, sample)
    ]


def check_levels(
    name: str, labels: Column, counts: Array, is_bare_number: bool
) -> None:
    """Refuse levels that are not clearly arms."""
    levels = labels.levels
    markers = [level for level in levels if marks_no_value(level)]
    dose = "for an amount, give GEstimationModel dose='linear'"
    if len(levels) == 1:
        cure = "Both arms must be present: check any subset and the dropped rows."
    elif markers or (len(levels) > 2 and (markers := _codes_for_none(labels))):
        cure = f"If some mean 'no value', {missing_cure(labels, markers)}."
    elif twins := near_twins(labels):
        cure = f"Merge those that {twins_text(twins)}."
    elif len(levels) == 2:
        return
    elif len(levels) > _MOST_ARMS or labels.kind == "date":
        cure = f"Group them into at most {_MOST_ARMS} arms, to use with C(); or {dose}."
    elif is_bare_number:
        cure = f"For several arms, write C({name}); {dose}."
    elif slip := _slip(labels, counts):
        cure = "{!r} looks like another spelling of {!r}. ".format(*slip)
        cure += "Merge them, or rename it if it is an arm."
    elif (fewest := counts.min()) < _FEWEST_ROWS:
        rarest = levels[counts.argmin()]
        cure = f"{rarest!r} has only {count(fewest)}. Correct it or leave it out."
    else:
        return
    cause = f"needs two levels, one per arm, but has {len(levels)}"
    if len(levels) > 2:
        cause = f"has {len(levels):,} levels, which are not clearly arms"
    raise MIWOLSError(f"The treatment {name!r} {cause}: {listing(levels)}. {cure}")


def _codes_for_none(labels: Column) -> list[Any]:
    levels = labels.levels
    words = [level for level in levels if _UNKNOWN.fullmatch(answer(level))]
    numbers = {v: float(plain(v)) for v in levels if re.fullmatch(r"-?\d+", plain(v))}
    if words or len(levels) > _MOST_ARMS:
        return words
    if len(numbers) < len(levels):  # Among words, a lone 99 is a code wherever it lies.
        return [v for v in numbers if re.fullmatch(r"-9+|99+", plain(v))]
    values = np.array(list(numbers.values()))
    if not has_code(Column(labels.name, "number", values.repeat(2))):
        return []
    return [levels[np.abs(values - np.median(values)).argmax()]]


def _slip(labels: Column, counts: Array) -> tuple[Any, Any] | None:
    """Find a level that says what a commoner one does, or is a rare near copy of it."""
    meanings = ANSWERS | {"1": 1, "0": 0}
    ranked = sorted(zip(counts, labels.levels, strict=True), key=lambda p: p[0])
    for (few, rare), (many, usual) in itertools.combinations(ranked, 2):
        spelling, other = plain(rare), plain(usual)
        # The arms of 'drug a', 'drug b' or '10 mg', '20 mg' are meant to look alike.
        stems = [re.sub(r"\d+|(?<![^\W_])\w$", "#", text) for text in (spelling, other)]
        is_close = difflib.SequenceMatcher(None, spelling, other).ratio() >= 0.66
        is_copy = is_close and stems[0] != stems[1] and 20 * few <= many
        is_same = (
            re.sub(r"[\s_-]", "", spelling) == re.sub(r"[\s_-]", "", other)
            and not spelling.lstrip("-").isdigit()
        )
        if is_copy or is_same or meanings.get(spelling, -1) == meanings.get(other, -2):
            return rare, usual
    return None
