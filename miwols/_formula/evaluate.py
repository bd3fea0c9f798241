"""Run a factor's code on the rows where its variables are observed."""

import ast
import datetime
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from miwols._data.columns import Column, read_column
from miwols._data.labels import CODES, is_value_labelled, refuse_disguised
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.parse import CODING, Expression
from miwols._formula.precision import (
    COUNTED,
    as_typed,
    counted,
    is_smooth,
    needs_integers,
)
from miwols._typing import Array

# One column of any kind, or the numeric columns of a spline.
Value = Column | Array

# For each stateful transform, by its place among the code's calls: what it learned.
Learned = dict[int, dict[str, Any]]
# In place of such a place: whether the code needs integers.
_TYPES = -1
# For counted rows: how many to try some code on, and the most people to write out.
_TRIAL_ROWS, _MOST_REPEATED = 1_000, 5_000_000


def evaluate(expression: Expression, sample: Sample, learned: Learned) -> Value:
    """
    Give the values on the observed rows of a sample, all of them valid.

    A stateful transform that is not yet in `learned` learns from these rows.
    """
    observed = ~sample.missing(expression.variables)
    value: Value
    if expression.code == "_x0":
        value = sample.column(expression.variables[0])
        value = value if observed.all() else value.take(observed)
    elif expression.code == "_m0":
        value = Column(expression.name, "number", _mask(expression, sample, 0))
    else:
        run = _as_for_people if sample.frequencies else _typed_run
        value = _explained(expression, sample, partial(run, learned=learned))
    _check_values(expression, value, int(np.count_nonzero(observed)))
    return value


def single_column(
    expression: Expression, sample: Sample, role: str, learned: Learned
) -> Column:
    """Evaluate the outcome or the treatment."""
    value = evaluate(expression, sample, learned)
    if not isinstance(value, Column):
        raise MIWOLSError(
            f"The {role} {expression.name!r} has several columns. Give exactly one."
        )
    if expression.coding not in (None, "_coding()"):
        raise MIWOLSError(
            f"The {role} {expression.name!r} cannot take a contrast or levels. Write "
            "the column's name alone, and choose with treated= or reference=."
        )
    return value


def coding(expression: Expression, sample: Sample) -> tuple[Any, Any]:
    """Give the contrast and the levels that C() was passed."""

    def options(contrast: Any = None, levels: Any = None) -> tuple[Any, Any]:
        return contrast, None if levels is None else list(levels)

    def run(expression: Expression, sample: Sample) -> Any:
        code = str(expression.coding)
        inputs = _inputs(expression, sample) if "_x" in code or "_m" in code else {}
        names = inputs | {CODING: options}
        return patsy.EvalEnvironment([names, _outside(expression)]).eval(code)

    contrast, levels = _explained(expression, sample, run)
    return contrast, levels


def _outside(expression: Expression) -> dict[str, Any]:
    builtins = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    outside = expression.namespace
    if not is_smooth(expression.code):
        outside = {name: as_typed(value) for name, value in outside.items()}
    return builtins | outside | {COUNTED: counted}


def _as_for_people(expression: Expression, sample: Sample, learned: Learned) -> Value:
    """Run code on rows that stand for several people, as it would run on the people."""
    sample = sample.take(~sample.missing(expression.variables))
    if not _minds_repeats(expression, sample, learned):
        return _typed_run(expression, sample, learned)
    if sample.people <= _MOST_REPEATED and sample.frequencies.are_whole:
        used = {name: sample.column(name) for name in expression.columns}
        value = _typed_run(
            expression, replace(sample, columns=used).repeated(), learned
        )
        rows = sample.frequencies.spaced(len(sample), 1)
        first = np.searchsorted(rows, np.arange(len(sample)))
        if len(plain(value)) != len(rows):
            return value
        if agree(plain(value), plain(value)[first[rows]]):
            return value.take(first) if isinstance(value, Column) else value[first]
    raise MIWOLSError(
        f"{expression.name!r} depends on all the people together, and cannot be worked "
        "out from these counts of them. Give it fixed numbers, as in I(age - 50) or "
        "bs(age, knots=[40, 60]), or compute it as a column first."
    )


def _minds_repeats(expression: Expression, sample: Sample, learned: Learned) -> bool:
    """Tell whether values change when a row at a column's end is copied many times."""
    some = np.arange(0, len(sample), len(sample) // _TRIAL_ROWS + 1)
    columns = [sample.column(name).values for name in expression.columns]
    ends = {int(end(values)) for values in columns for end in (np.argmin, np.argmax)}
    some = np.union1d(some, np.array(list(ends), np.intp))

    def values(extra: Array) -> Array:
        rows = sample.take(np.append(extra, some))
        return plain(_typed_run(expression, rows, dict(learned)))[len(extra) :]

    try:
        usual = values(some[:0])
        return not all(agree(usual, values(np.full(3 * len(some), e))) for e in ends)
    except Exception:  # As for quantiles that the copies have made equal.
        return True


def _typed_run(expression: Expression, sample: Sample, learned: Learned) -> Value:
    """Run code on floats, unless it turns out on the fitted rows to need integers."""
    has_integers = any(sample.column(name).is_integer for name in expression.variables)
    if _TYPES not in learned and has_integers and not is_smooth(expression.code):
        trial = partial(_run, expression, sample)
        needed = needs_integers(lambda dtype: plain(trial({}, dtype)), agree)
        learned[_TYPES] = {"integers": needed}
    needed = _TYPES in learned and learned[_TYPES]["integers"]
    return _run(expression, sample, learned, np.int64 if needed else float)


def _run(
    expression: Expression, sample: Sample, learned: Learned, integers: Any
) -> Value:
    tree, names = ast.parse(expression.code, mode="eval"), _outside(expression)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for place, call in enumerate(calls):
        function = names.get(getattr(call.func, "id", ""))
        if kind := getattr(function, "__patsy_stateful_transform__", None):
            call.func = ast.Name(f"_t{place}")
            names[call.func.id] = partial(_transform, kind, learned, place)
    inputs = _inputs(expression, sample, integers)
    result = patsy.EvalEnvironment([inputs, names]).eval(ast.unparse(tree))
    if np.ndim(result) == 2 and np.shape(result)[1] > 1:
        return np.asarray(result, dtype=float)
    return read_column(expression.name, result)


def _transform(
    kind: type, learned: Learned, place: int, /, *args: Any, **kwargs: Any
) -> Any:
    """Follow patsy's protocol for stateful transforms, keeping the state as data."""
    transform = kind()
    if place not in learned:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        # Extended precision differs between machines, so it cannot be saved.
        learned[place] = {
            name: v.astype(float) if getattr(v, "dtype", None) == np.longdouble else v
            for name, v in vars(transform).items()
        }
    transform.__dict__ = dict(learned[place])
    return transform.transform(*args, **kwargs)


def _mask(expression: Expression, sample: Sample, position: int) -> Array:
    function, names = expression.masks[position]
    return (sample.missing(names) == (function == "missing")).astype(float)


def typed(expression: Expression, column: Column) -> Column:
    """Give a column as some code is to see it."""
    return column if is_smooth(expression.code) else column.as_typed()


def _inputs(
    expression: Expression, sample: Sample, integers: Any = float
) -> dict[str, pd.Series]:
    observed = ~sample.missing(expression.variables)
    columns = (sample.column(name).take(observed) for name in expression.variables)
    inputs = {
        f"_x{i}": typed(expression, column).as_series(integers)
        for i, column in enumerate(columns)
    }
    for i in range(len(expression.masks)):
        inputs[f"_m{i}"] = pd.Series(_mask(expression, sample, i)[observed])
    return inputs


def _explained(
    expression: Expression, sample: Sample, step: Callable[[Expression, Sample], Any]
) -> Any:
    """Run user code, tracing a failure back to a misread column if possible."""
    try:
        with np.errstate(all="ignore"):  # _check_values reports the result.
            return step(expression, sample)
    except MIWOLSError:
        raise
    except Exception as error:
        for name in expression.variables:
            column = sample.column(name)
            if column.kind in ("text", "category"):
                refuse_disguised(column, as_category=False)
            elif column.kind == "number":
                _refuse_infinite(name, column.values)
        if name := _needs_numbers(expression, sample, step):
            raise MIWOLSError(
                f"{expression.name!r} needs numbers, but column {name!r} is stored as "
                "a category, as Stata and SPSS files give a number with labelled "
                f"values. {CODES}. If its levels are all numbers, use .astype(float)."
            ) from error
        raise MIWOLSError(
            f"Cannot evaluate {expression.name!r} on this data: {error}. "
            "Correct the term, or the values of its columns."
        ) from error


def _needs_numbers(
    expression: Expression, sample: Sample, step: Callable[[Expression, Sample], Any]
) -> str:
    """Name a category of the failed code, if it would run on their levels' numbers."""
    columns = {name: sample.column(name) for name in expression.columns}
    numbered = {
        name: Column(name, "number", np.where(c.missing, np.nan, c.values + 1.0))
        for name, c in columns.items()
        if c.kind == "category" and name in expression.variables
    }
    if not numbered:
        return ""
    try:
        with np.errstate(all="ignore"):
            step(expression, replace(sample, columns=columns | numbered))
    except Exception:  # Something else is wrong with it.
        return ""
    return next(iter(numbered))


def _check_values(expression: Expression, value: Value, rows: int) -> None:
    name = expression.name
    values = value.values if isinstance(value, Column) else value
    if len(values) != rows:
        raise MIWOLSError(
            f"{name!r} gives {count(len(values), 'value')} for {count(rows)}. A "
            "transform must give one value per row; put any array it needs in the data."
        )
    undefined = value.missing if isinstance(value, Column) else np.isnan(value).any(1)
    if undefined.any():
        raise MIWOLSError(
            f"{name!r} is NaN in {count(undefined.sum())} where its variables are "
            "observed, as with the log of a negative number or a standardised "
            "constant. Change the transform, or set those values to missing in the "
            "data if that is what they are."
        )
    if values.dtype.kind == "f" and not getattr(value, "is_integer", False):
        _refuse_infinite(name, values)


def _refuse_infinite(name: str, values: Array) -> None:
    if infinite := int(np.isinf(values).sum()):
        raise MIWOLSError(
            f"{name!r} has {count(infinite, 'infinite value')}, as from a division "
            "by zero or the log of zero. Correct them, or set them to NaN in the data "
            "if they are unknown."
        )


def numbers_of(column: Column) -> Array:
    """Give a column as floats, where only numbers will do."""
    values = column.as_numbers()
    if values is None:
        labels = column.as_labels()
        text = next(v for v in labels.levels if type(v) not in (int, float))
        if isinstance(text, datetime.timedelta):
            raise MIWOLSError(
                f"Column {column.name!r} must hold numbers, but holds durations. Give "
                "them a unit, as by dividing them by pd.Timedelta(days=365.25)."
            )
        refuse_disguised(column, as_category=False)
        cure = "Recode it as numbers (0 and 1 for no and yes)"
        raise MIWOLSError(
            f"Column {column.name!r} must hold numbers, but holds text such as "
            f"{text!r}. {CODES if is_value_labelled(labels) else cure}."
        )
    return values


def plain(value: Value) -> Array:
    """Give values in a form that `agree` can compare."""
    if not isinstance(value, Column):
        return value
    if value.kind == "number":
        return value.values
    return np.array([str(level) for level in value.levels], dtype=object)[value.values]


def agree(first: Array, second: Array) -> bool:
    if first.shape != second.shape or "O" in (first.dtype.kind, second.dtype.kind):
        return np.array_equal(first, second)
    size = np.abs(first).max(initial=0, where=np.isfinite(first))
    return np.allclose(first, second, rtol=0, atol=1e-10 * size, equal_nan=True)
