"""
The part of the format for a study that was fitted several times, as after imputing.

Each member is written whole, as schema.py says. With one member, so is the study.
"""

from collections.abc import Sequence
from typing import Any

from miwols._estimators.estimator import Estimator
from miwols._inference.fit import Fit
from miwols._inference.keeping import keep_balance
from miwols._inference.repeats import together
from miwols._saving.schema import read_fit, read_model, write_fit, write_model
from miwols._study.specification import Specification
from miwols._typing import Record


def write_study(
    specs: Sequence[Specification], estimator: Estimator, has_rows: bool = True
) -> Record:
    first, *others = (write_model([spec], estimator, has_rows) for spec in specs)
    return first | {"members": others} if others else first


def read_study(
    *, members: Sequence[Record] = (), **first: Any
) -> tuple[list[Specification], Estimator]:
    read = [read_model(**written) for written in (first, *members)]
    return [spec for [spec], _ in read], read[0][1]


def write_fits(fit: Fit, has_rows: bool = True) -> Record:
    if not has_rows:
        keep_balance(fit)
    first, *others = (write_fit(member, has_rows) for member in fit.members)
    return first | {"members": others} if others else first


def read_fits(
    specs: Sequence[Specification], estimator: Estimator, saved: Record
) -> Fit:
    first = dict(saved)
    pairs = zip(specs, [first, *first.pop("members", ())], strict=True)
    fits = [read_fit(spec, estimator, **written) for spec, written in pairs]
    return together(fits)
