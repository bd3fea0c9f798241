"""Keep the labels that may name people out of text that is to be shared."""

import re
from collections.abc import Callable, Iterable, Sequence

from miwols._checks import Note
from miwols._formula.design import Design


def numbering(labels: tuple[object, ...]) -> dict[str, str]:
    """Give each label, as text, the number that is shown in its place."""
    return {str(label): f"#{i}" for i, label in enumerate(labels, 1)}


def withholder(designs: Iterable[Design]) -> Callable[[str], str]:
    """Give a function that takes such labels out of a coefficient's name."""
    factors = dict.fromkeys(f for design in designs for f in design.factors)
    patterns = [
        (
            re.compile(rf"({re.escape(f.name)}\[(?:[A-Z]\.)?)(.*?)\](?!\])"),
            numbering(f.levels or ()),
        )
        for f in factors
        if f.is_identifying
    ]

    def withheld(text: str) -> str:
        for pattern, numbers in patterns:
            text = pattern.sub(
                lambda m, numbers=numbers: f"{m[1]}{numbers.get(m[2], m[2])}]",  # type: ignore[misc]
                text,
            )
        return text

    return withheld


def withheld_notes(notes: Iterable[Note], designs: Sequence[Design]) -> list[Note]:
    """Take such labels out of notes."""
    withheld, factors = withholder(designs), (f for d in designs for f in d.factors)
    # A small factor's labels are in the results anyway.
    shown = {f.name for f in factors if f.levels is not None and not f.is_large}

    def without_examples(note: Note) -> Note:
        is_private = note.get("examples") and note.get("column") not in shown
        return note.having(examples=None) if is_private else note

    return [without_examples(note).with_names(withheld) for note in notes]
