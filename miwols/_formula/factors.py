"""Factors with their missing values filled in: 0, or a level of their own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note, found
from miwols._data.codes import code_notes, digit_notes
from miwols._data.columns import Column, missing_label
from miwols._data.labels import (
    dummy_notes,
    label_notes,
    refuse_disguised,
    refuse_identifier,
)
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count, listing
from miwols._formula.evaluate import (
    Learned,
    Value,
    agree,
    coding,
    evaluate,
    numbers_of,
    plain,
    typed,
)
from miwols._formula.parse import Expression
from miwols._typing import Array

# A factor with more levels is kept as codes, and is one line in a summary.
MANY_LEVELS = 30
_ROWS_PER_PERSON = 5


@dataclass(frozen=True, eq=False)
class Factor:
    """
    An expression evaluated on the fitted rows.

    A numeric factor has no `levels`, and `values` is a matrix that is 0 where
    the factor is missing. A categorical factor holds positions in `levels`, and
    one past the last where it is missing. `partial` lists the variables that
    are missing somewhere. If `sample` has lost its rows, `is_rowwise` recalls
    whether a row's value was free of the other rows.
    """

    expression: Expression
    sample: Sample
    values: Array
    levels: tuple[Any, ...] | None
    partial: tuple[str, ...]
    learned: Learned
    contrast: Any = None
    is_rowwise: bool = True

    @property
    def name(self) -> str:
        return self.expression.name

    @property
    def is_filled(self) -> bool:
        """Whether some values are zeros that stand for missing ones."""
        return self.levels is None and bool(self.partial)

    @property
    def is_large(self) -> bool:
        return len(self.levels or ()) > MANY_LEVELS

    @property
    def is_identifying(self) -> bool:
        """Whether its levels have so few rows each that they may name people."""
        return (
            self.is_large
            and self.sample.frequencies.total(len(self.values))
            < _ROWS_PER_PERSON * len(self.levels or ())
            and bool(len(self.values))
        )

    @property
    def missing_label(self) -> str:
        return missing_label(self.levels or ())

    def on(self, new: Sample) -> Array:
        """Give `values` for new rows."""
        for name in self.expression.variables:
            gaps = new.column(name).missing
            if gaps.any() and name not in self.partial:
                raise MIWOLSError(
                    f"Column {name!r} is missing in {count(gaps.sum())} of the new "
                    "data. The model has no indicator for it, since the rows fitted "
                    "had no gaps there or had them imputed. Fill in those values or "
                    "leave the rows out."
                )
        observed = ~new.missing(self.expression.variables)
        value = self.values[:0]
        if observed.any():
            is_plain = self.expression.is_plain
            value = self._evaluated(new) if is_plain else self._transformed(new)
        return _filled(value, observed, self.levels)

    def again(self, changed: Sample) -> "Factor":
        """Give the same for the rows with other values, keeping what was learned."""
        observed = ~changed.missing(self.expression.variables)
        values = _filled(self._evaluated(changed), observed, self.levels)
        return replace(self, sample=changed, values=values)

    def held_at(self, changed: Sample) -> Array:
        """Give `values` for the rows with one column changed; 0 if undefined."""
        try:
            return self.again(changed).values
        except MIWOLSError:
            return np.zeros_like(self.values)

    def check_rowwise(self) -> bool:
        """Tell whether parts of the fitted rows get the same values by themselves."""
        if self.expression.is_plain or not len(self.sample):
            return self.is_rowwise
        rows = np.flatnonzero(~self.sample.missing(self.expression.variables))
        first = self.sample.column(self.expression.columns[0])
        rows = rows[np.argsort(first.values[rows])]
        return all(
            self._gives(self.sample.take(part), self.values[part])
            for part in (rows[:1], rows[-1:], rows[: 1 + len(rows) // 3])
        )

    def may_skip_rows(self) -> bool:
        """Tell whether a user's function minds the order of rows that have gaps."""
        has_gaps = self.partial or not self.sample.is_whole
        if not (has_gaps and any(map(callable, self.expression.namespace.values()))):
            return False
        rows = np.flatnonzero(~self.sample.missing(self.expression.variables))[::-1]
        return not self._gives(self.sample.take(rows), self.values[rows])

    @property
    def rounding(self) -> float:
        """The relative error of values that were stored in single precision."""
        if self.levels is not None or self.expression.code != "_x0":
            return 0.0
        is_single = self.sample.column(self.expression.variables[0]).dtype == np.float32
        return float(np.finfo(np.float32).eps) * bool(
            is_single and (self.values % 1).any()
        )

    def is_reproduced(self) -> bool:
        """Tell whether the code still gives the values that were fitted."""
        return self._gives(self.sample, self._observed_values)

    @property
    def _observed_values(self) -> Array:
        return self.values[~self.sample.missing(self.expression.variables)]

    def _gives(self, sample: Sample, expected: Array) -> bool:
        try:
            return agree(expected, self._evaluated(sample))
        except MIWOLSError:
            return False

    def _evaluated(self, sample: Sample) -> Array:
        value = evaluate(self.expression, sample, self.learned)
        return _encoded(self.name, value, self.levels)

    def _transformed(self, new: Sample) -> Array:
        """Run the code on new rows exactly as on the fitted ones, or refuse."""
        new, both = _conformed(self.expression, self.sample, new)
        before = []
        if len(self.sample):
            fitted = evaluate(self.expression, self.sample, self.learned)
            if not agree(
                self._observed_values, _encoded(self.name, fitted, self.levels)
            ):
                raise MIWOLSError(
                    f"{self.name!r} no longer gives the values that were fitted, as "
                    "when a function that it calls has changed. Fit the model again."
                )
            before = [plain(fitted)]
        value = evaluate(self.expression, new, self.learned)
        # Code such as x - x.mean() would quietly mean something else on other rows.
        apart = np.concatenate([*before, plain(value)])
        together = plain(evaluate(self.expression, both, self.learned))
        if not (self.is_rowwise and agree(apart, together)):
            raise MIWOLSError(
                f"{self.name!r} depends on the other rows of the data, so it would "
                "mean something else on new rows. Use center(), standardize() or fixed "
                "numbers in the formula, or compute the column before fitting."
            )
        return _encoded(self.name, value, self.levels)


def _conformed(
    expression: Expression, fitted: Sample, new: Sample
) -> tuple[Sample, Sample]:
    """Give new columns the fitted ones' kinds; also stack them under those."""
    alone, stacked = {}, {}
    for name in expression.columns:
        old, column = (typed(expression, rows.column(name)) for rows in (fitted, new))
        exact = None
        if old.kind == "number":
            values = numbers_of(column)
            is_whole = old.is_integer and not np.nan_to_num(values % 1).any()
            dtype = old.dtype if is_whole else None
            column = Column(name, "number", values, dtype=dtype, exact=column.exact)
            if is_whole and (old.exact is not None or column.exact is not None):
                exact = np.append(_whole(old), _whole(column))
        else:
            labels = column.as_labels()
            levels = tuple(dict.fromkeys((*old.levels, *labels.levels)))
            codes = labels.with_levels(levels).values
            column = replace(old, values=codes, levels=levels)
        alone[name] = column
        stacked[name] = replace(
            column, values=np.append(old.values, column.values), exact=exact
        )
    total = len(fitted) + len(new)
    return (
        Sample(new.full_index, new.rows, alone),
        Sample(pd.RangeIndex(total), np.arange(total), stacked),
    )


def _whole(column: Column) -> Array:
    return (
        np.nan_to_num(column.values).astype(int)
        if column.exact is None
        else column.exact
    )


def learn_factor(expression: Expression, sample: Sample, notes: list[Note]) -> Factor:
    """Evaluate and check a confounder."""
    observed = ~sample.missing(expression.variables)
    if not observed.any():
        raise MIWOLSError(
            f"{expression.name!r} is missing in all {count(sample.people)} used, so "
            "there is nothing to adjust for. Remove it from the formulas, or check "
            "how the data was read."
        )
    learned: Learned = {}
    value = evaluate(expression, sample, learned)
    contrast = levels = None
    if expression.coding is not None:
        if not isinstance(value, Column):
            raise MIWOLSError(
                f"C() takes one column, but {expression.name!r} has more."
            )
        contrast, levels = coding(expression, sample)
    if isinstance(value, Column) and (expression.coding or value.kind != "number"):
        if expression.coding is None:
            refuse_disguised(value)
        if value.kind == "number":
            notes.extend(digit_notes(value))
        if expression.coding is None and expression.is_plain:
            notes.extend(dummy_notes(value))
        value = value.as_labels()
        refuse_identifier(value, sample.count(observed))
        levels = value.levels if levels is None else _explicit_levels(levels, value)
    notes.extend(column_notes(expression, sample))
    partial = tuple(sample.partial(expression.variables))
    values = _filled(_encoded(expression.name, value, levels), observed, levels)
    factor = Factor(expression, sample, values, levels, partial, learned, contrast)
    if levels is not None and len(levels) == 1 and not partial:
        notes.append(found("constant-term", term=factor.name, level=levels[0]))
    if factor.may_skip_rows():
        notes.append(found("row-order", term=factor.name))
    if partial and factor.missing_label != "missing":
        level = factor.missing_label
        notes.append(found("level-named-missing", term=factor.name, level=level))
    return factor


def column_notes(expression: Expression, sample: Sample) -> Iterator[Note]:
    """Warn of stray labels and codes in the columns that an expression reads."""
    for name in expression.variables:
        column = sample.column(name)
        if column.has_months:
            yield found("month-intervals", column=name)
        if column.kind in ("text", "category"):
            yield from label_notes(column.as_labels())
        # As a level of its own, a code does no harm.
        elif column.kind == "number" and not (
            expression.coding and expression.is_plain
        ):
            yield from code_notes(column, sample.frequencies)


def _explicit_levels(levels: list[Any], labels: Column) -> tuple[Any, ...]:
    """Take the user's levels, less any that only stand for the missing one."""
    return tuple(
        level
        for level in dict.fromkeys(levels)
        if level in labels.levels or level not in ("missing", None, np.nan)
    )


def _encoded(name: str, value: Value, levels: tuple[Any, ...] | None) -> Array:
    if not isinstance(value, Column):
        return value
    if levels is None:
        return numbers_of(value)[:, None]
    labels = value.as_labels()
    known = set(levels)
    if unseen := [level for level in labels.levels if level not in known]:
        raise MIWOLSError(
            f"{name!r} has the unseen level {listing(unseen)}; the model knows "
            f"{listing(levels, 10)}. Recode those rows or leave them out."
        )
    return labels.with_levels(levels).values


def _filled(values: Array, observed: Array, levels: tuple[Any, ...] | None) -> Array:
    if observed.all():
        return values
    fill = 0 if levels is None else len(levels)
    filled = np.full((len(observed), *values.shape[1:]), fill, dtype=values.dtype)
    filled[np.flatnonzero(observed)] = values
    return filled
