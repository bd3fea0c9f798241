"""
Predictors that are blank in the same rows as the column to impute.

A model fitted where such a predictor has values says nothing of the rows where it has
none. So each pattern of those blanks gets a model of what its rows do have.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from miwols._checks import Note, found, phrase
from miwols._data.columns import Column
from miwols._imputation.seen_values import FEWEST_SEEN
from miwols._typing import Array

# Blanks go together if the share with none differs by this much, and not by chance.
_APART, _LEAST_Z = 0.2, 3
# The seen rows that an indicator's coefficient needs.
_FEWEST_BLANK = 10
# Rarer patterns share the model with every indicator.
_MOST_PATTERNS = 8


@dataclass(frozen=True, eq=False)
class Pattern:
    """
    Some `rows`, the rows `informing` them, and the columns that are `left_out` there.

    Those that are `flagged` still predict through being blank.
    """

    rows: Array
    informing: Array
    left_out: tuple[str, ...] = ()
    flagged: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.left_out, self.flagged

    @classmethod
    def of_all(cls, rows: Array) -> "Pattern":
        return cls(rows, np.ones(len(rows), dtype=bool))


def patterns_of(
    gaps: Array, seen: Array, blanks: Mapping[str, Array], enough: int
) -> Iterator[Pattern]:
    """Split a column's gaps. A pattern with `enough` seen rows needs no others."""
    tied = [name for name, blank in blanks.items() if _is_tied(blank, gaps, seen)]
    if not tied:
        yield Pattern.of_all(gaps)
        return
    masks = np.column_stack([blanks[name] for name in tied])
    distinct, sizes = np.unique(masks[gaps], axis=0, return_counts=True)
    rest = gaps.copy()
    for mask in distinct[np.argsort(-sizes, kind="stable")[:_MOST_PATTERNS]]:
        alike = (masks == mask).all(axis=1)
        rest &= ~alike
        blank = [name for name, is_blank in zip(tied, mask, strict=True) if is_blank]
        if (alike & seen).sum() >= enough:
            yield Pattern(gaps & alike, alike, tuple(blank))
            continue
        scarce = [n for n in tied if (seen & ~blanks[n]).sum() < FEWEST_SEEN]
        left_out = tuple(dict.fromkeys(blank + scarce))
        flagged = tuple(n for n in blank if (seen & blanks[n]).sum() >= _FEWEST_BLANK)
        yield Pattern(gaps & alike, np.ones(len(gaps), dtype=bool), left_out, flagged)
    if rest.any():
        yield Pattern.of_all(rest)


def _is_tied(blank: Array, gaps: Array, seen: Array) -> bool:
    apart, share = blank[gaps].mean() - blank[seen].mean(), blank[gaps | seen].mean()
    error = np.sqrt(share * (1 - share) * (1 / gaps.sum() + 1 / seen.sum()))
    is_scarce = apart > 0 and blank[seen].sum() < _FEWEST_BLANK
    return bool(abs(apart) > _LEAST_Z * error and (abs(apart) > _APART or is_scarce))


def left_out_note(target: Column, other: Column, rows: int, is_term: bool) -> Note:
    """Say that another column does not help, or that it is the target over again."""
    if is_term and _is_derived(other, target):
        return found("derived-column", column=target.name, other=other.name)
    return found(
        "shared-blanks",
        column=target.name,
        other=other.name,
        rows=rows,
        indicator=phrase("indicator") if is_term else None,
        cure=phrase("impute") if is_term else None,
    )


def _is_derived(other: Column, target: Column) -> bool:
    """Tell whether a column is a monotone function of a number, or bands of it."""
    both = ~(other.missing | target.missing)
    if target.kind != "number" or len(np.unique(target.values[both])) < FEWEST_SEEN:
        return False
    steps = np.diff(other.values[both][np.argsort(target.values[both])] * 1.0)
    if other.kind == "number":
        return bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0))
    return bool(0 < np.count_nonzero(steps) < len(np.unique(other.values[both])))
