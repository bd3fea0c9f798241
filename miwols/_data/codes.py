"""Checks that a column of numbers holds measurements, and not codes for none."""

import re

import numpy as np

from miwols._checks import Note, Phrase, found, passed, phrase
from miwols._data.columns import Column
from miwols._data.labels import label_notes
from miwols._frequencies import ONCE, Frequencies
from miwols._typing import Array

R_INTEGER_NA = -(2**31)
# Runs of nines, eights or sevens as surveys use them, and the ends of integer types.
_CODE = re.compile(
    r"-?(9+(\.9+)?|9+[4-8]|8{2,}|7{2,}|6{2,}|999+0)|-[1-8]|3276[78]|-32768|65535|21474836\d\d"
)
# A code is far outside if the gap to the other values is this many times their range.
_FAR = 1.5
# A spike has this many people, past a gap this many times those among its neighbours.
_SPIKE, _GAP = 10, 5


def code_notes(column: Column, frequencies: Frequencies = ONCE) -> list[Note]:
    """Warn of values that probably stand for 'no value'."""
    if (codes := _codes(column, frequencies)) is None:
        return [passed("missing-code")]
    cure = phrase("set-nan")
    return [found("missing-code", column=column.name, values=codes, cure=cure)]


def has_code(column: Column) -> bool:
    return _codes(column, ONCE) is not None


def _codes(column: Column, frequencies: Frequencies) -> Phrase | None:
    values = column.values
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    if ends[0] == R_INTEGER_NA:
        return phrase("integer-na", rows=frequencies.count(values == R_INTEGER_NA))
    if not any(map(_is_code, ends)):
        return None
    seen = ~column.missing
    levels, counts = np.unique(values[seen], return_counts=True)
    if frequencies:
        counts = frequencies[seen].by_code(np.searchsorted(levels, values[seen]))
    if not (far := _far_codes(levels, counts)).any():
        return None
    codes, (low, high) = map(_text, levels[far]), levels[~far][[0, -1]]
    return phrase("far", codes=codes, rows=counts[far].sum(), low=low, high=high)


def spiked_codes(values: Array, frequencies: Frequencies) -> Array:
    """Find codes that many people have, where the other values have clearly ended."""
    seen = ~np.isnan(values)
    values, none = values[seen], values[:0]
    if not len(values):
        return none
    is_short = values.max() in (7, 8, 9)
    if not (is_short or _is_code(values.min()) or _is_code(values.max())):
        return none
    levels, places = np.unique(values, return_inverse=True)
    counts = frequencies[seen].by_code(places)
    # Answers numbered from 0 or 1, and then 7 for 'refused' or 9 for 'unknown'.
    answers = int(np.argmax(np.append(np.diff(levels), 0) != 1)) + 1
    rest = levels[answers:]
    is_numbered = (
        levels[0] in (0, 1) and answers >= 2 and np.isin(rest, (7, 8, 9)).all()
    )
    if is_numbered and counts[answers:].sum() >= _SPIKE and (9 in rest or answers <= 2):
        return rest
    low, high = _spike(levels, counts), _spike(levels[::-1], counts[::-1])
    return np.append(levels[:low], levels[len(levels) - high :])


def _spike(levels: Array, counts: Array) -> int:
    """Count the first levels that are codes, and stand apart from the next few."""
    gaps = np.abs(np.diff(levels[:20]))
    for size in range(1, min(len(levels) - _GAP, 10)):
        if not _is_code(levels[size - 1]):
            break
        is_apart = gaps[size - 1] >= _GAP * gaps[size : size + _GAP].max()
        if is_apart and counts[:size].sum() >= _SPIKE:
            return size
    return 0


def grouping_notes(column: Column) -> list[Note]:
    """Check a column that sorts rows into clusters or groups."""
    if column.kind != "number":
        return label_notes(column.as_labels())
    return [*digit_notes(column), *code_notes(column)]


def _text(value: float) -> str:
    return f"{value:.{10 if value % 1 == 0 else 6}g}"  # Six digits survive float32.


def _is_code(value: float) -> bool:
    return np.isfinite(value) and bool(_CODE.fullmatch(_text(value)))


def _far_codes(levels: Array, counts: Array) -> Array:
    """Mark the codes at either end that stand apart from at least two other values."""

    def run(values: Array) -> int:
        return next((i for i, v in enumerate(values[:9]) if not _is_code(v)), 0)

    place = np.arange(len(levels))
    # The most codes that leave a gap, so that 97, 98 and 99 go together.
    for low in range(run(levels), -1, -1):
        for high in range(len(levels) - run(levels[::-1]), len(levels) + 1):
            far, rest = (place < low) | (place >= high), levels[low:high]
            if len(rest) < 2 or counts[far].sum() < 2:
                continue
            reach = _FAR * (rest[-1] - rest[0])
            below = rest[0] - levels[low - 1] if low else np.inf
            above = levels[high] - rest[-1] if high < len(levels) else np.inf
            # Under a quantity that cannot be negative, even -9 stands apart.
            is_signed = low and levels[0] <= -7 and levels[low - 1] < 0 <= rest[0]
            if above > reach and (
                below > reach or (is_signed and _is_sparse(levels[:low]))
            ):
                return far
    return place < 0


def _is_sparse(negatives: Array) -> bool:
    """Tell codes such as -9 and -1 from the lower end of a scale, which has no gaps."""
    return bool(np.diff(np.append(negatives, 0)).max() >= 4)


def digit_notes(column: Column) -> list[Note]:
    """Warn of identifiers that were too long for the floats that hold them."""
    bits = 24 if column.dtype == np.float32 else 53
    is_float = column.dtype is None or column.dtype == np.float32
    if not is_float or not np.fmax.reduce(np.abs(column.values)) > 2**bits:
        return []
    return [found("long-labels", column=column.name)]
