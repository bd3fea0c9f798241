"""Factors with their missing values filled in: 0, or a level of their own."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import patsy

from miwols._data.columns import Column, missing_label
from miwols._data.labels import label_notes, refuse_disguised, refuse_identifier
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note, count, listing
from miwols._formula.evaluate import Evaluator, Value, evaluate_new, numbers_of
from miwols._formula.parse import Expression
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Factor:
    """
    An expression evaluated on the fitted rows.

    A numeric factor has no `levels`, and `values` is a matrix that is 0 where
    the factor is missing. A categorical factor holds positions in `levels`, and
    one past the last where it is missing. `partial` lists the variables that
    are missing somewhere.
    """

    expression: Expression
    values: Array
    levels: tuple[Any, ...] | None
    partial: tuple[str, ...]
    contrast: Any = field(default=None, metadata={"saved": False})

    @property
    def name(self) -> str:
        return self.expression.name

    @property
    def is_filled(self) -> bool:
        """Whether some values are zeros that stand for missing ones."""
        return self.levels is None and bool(self.partial)

    @property
    def missing_label(self) -> str:
        return missing_label(self.levels or ())

    def on(self, new: Sample, fitted: Sample) -> Array:
        """Give `values` for new rows."""
        for name in self.expression.variables:
            gaps = new.column(name).missing
            if gaps.any() and name not in self.partial:
                raise MIWOLSError(
                    f"Column {name!r} is missing in {count(gaps.sum())} of the new "
                    "data, but was complete in the rows fitted, so the model has no "
                    "indicator for it. Fill in those values or leave the rows out."
                )
        observed = ~new.missing(self.expression.variables)
        value = self.values[:0]
        if observed.any():
            found = evaluate_new(self.expression, fitted, new)
            value = _encoded(self.name, found, self.levels)
        return _filled(value, observed, self.levels)


def learn_factor(expression: Expression, sample: Sample, notes: list[Note]) -> Factor:
    """Evaluate and check a confounder."""
    observed = ~sample.missing(expression.variables)
    if not observed.any():
        raise MIWOLSError(
            f"{expression.name!r} is missing in all {count(len(sample))} used, so "
            "there is nothing to adjust for. Remove it from the formulas, or check "
            "how the data was read."
        )
    evaluator = Evaluator(expression, sample)
    value = evaluator(sample)
    contrast = levels = None
    if expression.coding is not None:
        if not isinstance(value, Column):
            raise MIWOLSError(
                f"C() takes one column, but {expression.name!r} has more."
            )
        contrast, levels = evaluator.coding()
    if isinstance(value, Column) and (expression.coding or value.kind != "number"):
        if expression.coding is None:
            refuse_disguised(value)
        value = value.as_labels()
        refuse_identifier(value)
        levels = value.levels if levels is None else _explicit_levels(levels, value)
    for name in expression.variables:
        if sample.column(name).kind in ("text", "category"):
            notes.extend(label_notes(sample.column(name).as_labels()))
    partial = tuple(sample.partial(expression.variables))
    values = _filled(_encoded(expression.name, value, levels), observed, levels)
    factor = Factor(expression, values, levels, partial, contrast)
    if partial and factor.missing_label != "missing":
        notes.append(
            Note(
                f"{factor.name} already has a level 'missing', so rows with no value "
                f"have the separate level {factor.missing_label!r}."
            )
        )
    return factor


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


class MissingLevelContrast:
    """
    A patsy contrast that codes the observed levels as the user asked.

    The missing level gets a dummy of its own, so it is never the reference and
    never enters a polynomial or a sum to zero.
    """

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def code_with_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return self._coded("code_with_intercept", "")

    def code_without_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return self._coded("code_without_intercept", "T.")

    def _coded(self, method: str, prefix: str) -> patsy.ContrastMatrix:
        coded = self._observed(method)
        if not self.factor.partial:
            return coded
        matrix = np.pad(coded.matrix, (0, 1))
        matrix[-1, -1] = 1
        suffix = f"[{prefix}{self.factor.missing_label}]"
        return patsy.ContrastMatrix(matrix, [*coded.column_suffixes, suffix])

    def _observed(self, method: str) -> patsy.ContrastMatrix:
        contrast, levels = self.factor.contrast, list(self.factor.levels or ())
        try:
            if contrast is None:
                contrast = patsy.Treatment
            if callable(contrast):
                contrast = contrast()
            if hasattr(contrast, method):
                contrast = getattr(contrast, method)(levels)
            if not isinstance(contrast, patsy.ContrastMatrix):
                matrix = np.asarray(contrast, dtype=float)
                suffixes = [f"[custom{i}]" for i in range(matrix.shape[1])]
                contrast = patsy.ContrastMatrix(matrix, suffixes)
            if len(contrast.matrix) != len(levels):
                raise ValueError(f"it has {count(len(contrast.matrix))}")
        except Exception as error:
            raise MIWOLSError(
                f"The contrast in {self.factor.name!r} does not suit the observed "
                f"levels {listing(levels)}: {error}. Write it for those levels alone; "
                "the missing level is added afterwards and cannot be the reference."
            ) from error
        return contrast
