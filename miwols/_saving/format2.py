"""
Migrate format 2 to format 3.

A note was only its text and whether it warned, and the text chose its marks. Those
releases' texts are fixed, so they are read here, once, for a code and the same marks.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

from miwols._checks import Note, Severity, Subject, about, found, phrase
from miwols._inference.estimates import COEFFICIENT

# From a warning's text to the estimates that it marked.
Marks = Callable[[str], Sequence[Subject]]

_CODES = {
    "Dropped .* missing outcome": "dropped-rows",
    "Dropped .* missing confounder": "complete-cases",
    "Dropped .* sample weight": "zero-weights",
    "Trimming left out": "trimmed",
    "If that is a code for": "missing-code",
    "which count as levels": "missing-label",
    "as redundant": "redundant-term",
    "Indicators left out": "spanned-indicator",
    "from the blip, as double": "blip-term-added",
    "Quasi-separation": "separation",
    "Overlap is poor|under a 1% chance": "poor-overlap",
    "Censoring before the horizon": "dependent-censoring",
    "follow-up always ends": "past-follow-up",
    "No outcome is seen": "no-outcome-seen",
    "censoring weights reach": "large-censoring-weights",
    "fits the outcome exactly": "exact-fit",
    "no finite estimate": "infinite-coefficient",
    "bootstrap replicates": "failed-replicates",
    "There is no p-value": "no-standard-error",
    "rests on a row that": "lone-row",
    "overlap is poor|cause is poor overlap": "large-weights",
    "events or non-events, where|followers have only": "few-events",
    "effective degrees of freedom|may be short": "short-interval",
    "where 25 are needed": "few-followers",
    "Positivity is in doubt for": "cannot-follow",
    "model looks wrong": "wrong-weights",
    "its last value predicts": "stale-value",
    "too close to call": "close-calls",
}
_UNMARKED = "as redundant|They get no weight|a blip coefficient was infinite"
_OF_COEFFICIENTS = re.compile(
    r"The intervals? for (.*) cannot be trusted|There is no p-value for (.*): the "
    r"standard|The estimate of (.*) rests on a row that"
)
_TWINS = re.compile(
    r"Column (.+?) has labels that differ only [^:]*(: .*)?\. They count"
)


def upgraded_note(saved: tuple[str, bool], marks: Marks) -> Note:
    text, warns = saved
    subjects = tuple(marks(text)) if warns else ()
    severity = (
        Severity.DOUBT if subjects else Severity.CHECK if warns else Severity.NOTE
    )
    if twins := _TWINS.match(text):  # Its labels may have to be withheld.
        examples = twins[2] and phrase("examples", labels=twins[2].removeprefix(": "))
        column = ast.literal_eval(twins[1])
        return found(
            "similar-labels", severity=severity, column=column, examples=examples
        )
    codes = (code for pattern, code in _CODES.items() if re.search(pattern, text))
    return Note(next(codes, "earlier-release"), severity, subjects, (), (text, ""))


def nothing(text: str) -> Sequence[Subject]:
    """Mark no estimate, as the notes on choosing the rows did not."""
    return ()


def of_a_fit(coefficients: Sequence[str] = ()) -> Marks:
    """Mark every estimate, or else just the coefficients that a warning names."""

    def marks(text: str) -> Sequence[Subject]:
        if re.search(_UNMARKED, text):
            return ()
        if not (match := _OF_COEFFICIENTS.search(text)):
            return [about()]
        listed = f", {match[match.lastindex or 0]}, "
        named = [i for i, name in enumerate(coefficients) if f", {name}, " in listed]
        if not named or listed.endswith(" more, "):
            return [about(measure=COEFFICIENT)]
        return [about(measure=COEFFICIENT, position=position) for position in named]

    return marks


def of_strategies(levels: Sequence[str]) -> Marks:
    """Mark the strategies that a warning names, or all if it names none."""

    def marks(text: str) -> Sequence[Subject]:
        named = [
            about(arms=[s]) for s, level in enumerate(levels) if repr(level) in text
        ]
        return named or [about()]

    return marks


def renamed(kept: dict[str, Any], averaging: str) -> dict[str, Any]:
    """Name a fit's own averages by their kind, where they were called 'default'."""
    pattern = r"^(support of )?default "
    return {re.sub(pattern, rf"\g<1>{averaging} ", name): v for name, v in kept.items()}
