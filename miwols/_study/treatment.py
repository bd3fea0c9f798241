"""The treatment, and which of its levels is the treated one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._data.columns import Column
from miwols._data.labels import marks_no_value, near_twins
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._formula.evaluate import Learned, single_column
from miwols._formula.factors import Factor
from miwols._formula.parse import Expression
from miwols._typing import Array

_TREATED = ("1", "1.0", "true", "yes")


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


def read_treatment(expression: Expression, sample: Sample, treated: Any) -> Treatment:
    name = expression.name
    learned: Learned = {}
    labels = single_column(expression, sample, "treatment", learned).as_labels()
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
