"""How a kind of study describes its counts. What to hide is decided elsewhere."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from miwols._data.columns import Column
from miwols._formula.factors import Factor
from miwols._frequencies import ONCE, Frequencies
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Tally:
    """
    The people with each of a column's `values`, in each of some `groups` of rows.

    A missing value is NaN. A report gives the mean of a column that `is_number`, and
    otherwise a count for each level. Nothing is counted until it is asked for.
    """

    values: Array
    groups: Sequence[Array]
    frequencies: Frequencies = ONCE
    is_number: bool = True

    @classmethod
    def of_column(
        cls,
        column: Column,
        groups: Iterable[Array],
        frequencies: Frequencies,
        as_levels: bool,
    ) -> "Tally":
        values = np.where(column.missing, np.nan, column.values)
        is_number = column.kind == "number" and not as_levels
        return cls(values, list(groups), frequencies, is_number)

    @classmethod
    def of_factor(cls, factor: Factor, groups: Iterable[Array]) -> "Tally":
        """Count a formula's factor. A basis, such as a spline's, counts as one sum."""
        sample, values = factor.sample, factor.values
        if is_number := factor.levels is None:
            values = values @ np.arange(1.0, values.shape[1] + 1)
        values = np.where(sample.missing(factor.expression.variables), np.nan, values)
        return cls(values, list(groups), sample.frequencies, is_number)

    @cached_property
    def _table(self) -> Array:
        codes, levels = pd.factorize(self.values, sort=True)
        return np.column_stack(
            [
                self.frequencies[rows].by_code(codes[rows] + 1, len(levels) + 1)
                for rows in self.groups
            ]
        )

    @property
    def counts(self) -> Array:
        """By value, in order, and by group."""
        return self._table[1:]

    @property
    def missing(self) -> Array:
        return self._table[0]

    @property
    def seen(self) -> Array:
        return self.counts.sum(axis=0)

    @property
    def unusual(self) -> Array:
        """Each group's people who are away from its commonest value, if it has one."""
        commonest = self.counts.max(axis=0, initial=0)
        return self.seen - np.where(commonest > 1, commonest, 0)

    @property
    def implied(self) -> Array:
        """The counts that follow from what a report gives of each group."""
        counts = self.counts
        if not len(counts):
            return self.seen
        # A size, a mean and an SD are three equations for the counts of three values.
        if not self.is_number or len(counts) <= 3:
            return counts.ravel()
        solved = counts[:, np.count_nonzero(counts, axis=0) <= 3]
        return np.append(self.unusual, solved[solved > 0])


@dataclass(frozen=True, eq=False)
class Census:
    """
    The counts behind a study's effects.

    `arms` has each arm's people, and any events, lost and time_at_risk. Each person
    has one event at most if `has_one_event`. `outcomes` counts the outcome's values in
    the groups that are compared. The estimates are what the counts alone would give,
    unless the study `is_adjusted`.

    If a person can be in several arms, or in none, `everyone` counts them all.
    `endings` divides them by how follow-up ended, with any "events".
    """

    arms: pd.DataFrame | None = None
    has_one_event: bool = False
    outcomes: Sequence[Tally] = ()
    is_adjusted: bool = True
    everyone: int | None = None
    endings: Mapping[str, int] = field(default_factory=dict)

    def column(self, name: str) -> Array:
        """Give one count of each arm, or nothing if the study has no such count."""
        if self.arms is None or name not in self.arms:
            return np.zeros(0)
        return self.arms[name].to_numpy(float)
