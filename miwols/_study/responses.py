"""The two left-hand sides: the outcome and the treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._data.columns import Column
from miwols._data.labels import marks_no_value, near_twins
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._formula.design import check_magnitude
from miwols._formula.evaluate import Learned, evaluate, numbers_of
from miwols._formula.factors import Factor
from miwols._formula.parse import Expression
from miwols._numerics.families import LINEAR, Family
from miwols._typing import Array

_TREATED = ("1", "1.0", "true", "yes")


@dataclass(frozen=True, eq=False)
class Outcome:
    """The outcome in the rows used, and the kind of model that it gets."""

    name: str
    values: Array
    is_binary: bool
    family: Family = LINEAR


@dataclass(frozen=True, eq=False)
class Treatment:
    """A two-level factor, control level first; its coefficient's name; its takers."""

    factor: Factor
    label: str
    treated_rows: int

    @property
    def name(self) -> str:
        return self.factor.name

    @property
    def z(self) -> Array:
        return self.factor.values.astype(float)

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.factor.levels or ()


def read_outcome(expression: Expression, sample: Sample) -> Outcome:
    y = numbers_of(_single_column(expression, sample, "outcome", {}))
    if y.min() == y.max():
        raise MIWOLSError(
            f"The outcome {expression.name!r} is {y[0]:g} in every row used, so "
            "there is no effect to estimate. Check the column and any subset."
        )
    check_magnitude(expression.name, y)
    return Outcome(expression.name, y, is_binary(y))


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def read_treatment(expression: Expression, sample: Sample, treated: Any) -> Treatment:
    name = expression.name
    learned: Learned = {}
    labels = _single_column(expression, sample, "treatment", learned).as_labels()
    _check_two_levels(name, labels)
    first, second = labels.levels
    usual = [v for v in labels.levels if str(v).strip().casefold() in _TREATED]
    if treated is None:
        treated = usual[0] if usual else second
    elif np.ndim(treated) or treated not in labels.levels:
        raise MIWOLSError(
            f"treated={treated!r} is not a level of {name!r}. "
            f"Use {first!r} or {second!r}."
        )
    levels = (first, second) if treated == second else (second, first)
    # Under codes 1 and 2 either could mean treated, so the name has to tell.
    is_plain = levels[1] in usual and levels[0] not in (2, "2")
    z = labels.with_levels(levels).values
    label = name if is_plain else f"{name}[T.{levels[1]}]"
    factor = Factor(expression, sample, z, levels, (), learned)
    return Treatment(factor, label, int(z.sum()))


def _single_column(
    expression: Expression, sample: Sample, role: str, learned: Learned
) -> Column:
    value = evaluate(expression, sample, learned)
    if not isinstance(value, Column):
        raise MIWOLSError(
            f"The {role} {expression.name!r} has several columns. Give exactly one."
        )
    if expression.coding not in (None, "_coding()"):
        raise MIWOLSError(
            f"The {role} {expression.name!r} cannot take a contrast or levels. Write "
            "the column's name alone, and choose the treated level with treated=."
        )
    return value


def _check_two_levels(name: str, labels: Column) -> None:
    levels = labels.levels
    markers = [level for level in levels if marks_no_value(level)]
    if len(levels) == 1:
        cure = "Both arms must be present: check any subset and the dropped rows."
    elif markers:
        cure = f"If some mean 'no value', read the file with na_values={markers}."
    elif twins := near_twins(labels):
        cure = f"{listing(twins)} differ only by case or outer spaces: merge them."
    elif len(levels) > 2:
        cure = "Recode it as two groups, or compare two at a time with subset=."
    else:
        return
    raise MIWOLSError(
        f"The treatment {name!r} needs exactly two levels, one per arm, but has "
        f"{len(levels):,}: {listing(levels)}. {cure}"
    )
