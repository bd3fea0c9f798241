"""Read the treatment's column, and tell which kind of treatment it is."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from miwols._checks import Note, found
from miwols._data.columns import Column
from miwols._data.labels import plain
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._formula.design import check_magnitude
from miwols._formula.evaluate import Learned, numbers_of, single_column
from miwols._formula.factors import Factor, column_notes
from miwols._formula.formulas import Formulas
from miwols._study.levels import (
    check_levels,
    order_notes,
    reads_as_control,
    reference_notes,
    unknown_notes,
)
from miwols._study.options import Options
from miwols._study.study_features import check_study
from miwols._study.treatment import DEGREES, Arms, Binary, Dose, Treatment
from miwols._typing import Array

_TREATED = ("1", "1.0", "true", "yes")


def read_treatment(
    formulas: Formulas, sample: Sample, options: Options, notes: list[Note]
) -> Treatment:
    """Read the treatment, and refuse a study that its formulas or levels rule out."""
    check_study(options, formulas)
    treatment = _kind(formulas, sample, options, notes)
    return replace(treatment, exact_balance=bool(options.exact_balance))


def _kind(
    formulas: Formulas, sample: Sample, options: Options, notes: list[Note]
) -> Treatment:
    expression, link = formulas.treatment, options.treatment_link
    learned: Learned = {}
    name, column = (
        expression.name,
        single_column(expression, sample, "treatment", learned),
    )
    if options.dose is not None:
        z = _read_dose(column, formulas, options)
        notes += column_notes(expression, sample)
        factor = Factor(expression, sample, z[:, None], None, (), learned)
        return Dose(factor, name, 0, shape=options.dose, span=(z.min(), z.max()))
    labels = column.as_labels()
    notes += unknown_notes(expression, sample)
    is_bare_number = column.kind == "number" and not expression.coding
    check_levels(name, labels, sample.level_counts(labels), is_bare_number)
    check_study(options, formulas, labels.levels)
    if len(labels.levels) > 2:
        first = _level(labels, "reference", options.reference, labels.levels[0])
        if options.reference is None:
            notes += reference_notes(labels)
        levels, label = (first, *(v for v in labels.levels if v != first)), name
    else:
        levels, label = _two_levels(name, labels, options, notes)
    z = labels.with_levels(levels).values
    factor = Factor(expression, sample, z, levels, (), learned)
    sizes = sample.frequencies.by_code(z)
    if len(levels) == 2:
        return Binary(factor, label, int(sizes[1]), link)
    return Arms(
        factor,
        label,
        int(sizes[1:].sum()),
        sizes=tuple(sizes.tolist()),
        treated=_arm_of_att(labels, levels, options),
    )


def _arm_of_att(
    labels: Column, levels: tuple[Any, ...], options: Options
) -> int | None:
    if options.treated is None:
        return None
    return levels.index(_level(labels, "treated", options.treated, None))


def _two_levels(
    name: str, labels: Column, options: Options, notes: list[Note]
) -> tuple[tuple[Any, ...], str]:
    """Give the levels with the control first, and the name of the coefficient."""
    first, second = labels.levels
    usual = [v for v in labels.levels if str(v).strip().casefold() in _TREATED]
    default = usual[0] if usual else second
    if (control := _level(labels, "reference", options.reference, None)) is not None:
        default = first if control == second else second
    treated = _level(labels, "treated", options.treated, default)
    other = first if treated == second else second
    if control is not None and treated == control:
        raise MIWOLSError(
            f"treated= and reference= are both {treated!r}. Give just one."
        )
    if options.treated is None and control is None and reads_as_control(treated, other):
        notes.append(
            found("reversed-treatment", column=name, treated=treated, other=other)
        )
    elif options.treated is None and control is None and not usual:
        notes += order_notes(labels, other)
    # Against 2 or a dose of 3, a 1 could be either arm, so the name has to tell.
    is_other_code = re.fullmatch(r"-?[\d.]+", plain(other)) and plain(other) not in (
        "0",
        "-1",
    )
    is_plain = treated in usual and not is_other_code
    return (other, treated), name if is_plain else f"{name}[T.{treated}]"


def _level(labels: Column, role: str, given: Any, default: Any) -> Any:
    if given is None:
        return default
    if np.ndim(given) or given not in labels.levels:
        *others, last = labels.levels
        raise MIWOLSError(
            f"{role}={given!r} is not a level of {labels.name!r}. "
            f"Use {listing(others, 20)} or {last!r}."
        )
    return labels.levels[labels.levels.index(given)]


def _read_dose(column: Column, formulas: Formulas, options: Options) -> Array:
    name, degree = formulas.treatment.name, DEGREES[str(options.dose)]
    z = numbers_of(column)
    check_magnitude(name, z**degree)
    if (distinct := len(np.unique(z))) <= degree:
        raise MIWOLSError(
            f"dose={options.dose!r} needs {degree + 1} different doses, but "
            f"{name!r} has {distinct}. Check the column, or fit fewer terms."
        )
    return z
