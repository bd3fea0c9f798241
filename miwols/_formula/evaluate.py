"""Run a factor's code on the rows where its variables are observed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from miwols._data.columns import Column, read_column
from miwols._data.labels import refuse_disguised
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.parse import CODING, Expression
from miwols._typing import Array

# One column of any kind, or the numeric columns of a spline.
Value = Column | Array


class Evaluator:
    """An expression whose stateful transforms have learned from a sample."""

    def __init__(self, expression: Expression, sample: Sample) -> None:
        self.expression = expression
        self.sample = sample
        self.is_plain = expression.code in ("_x0", "_m0")
        self._state: dict[str, Any] = {}
        if not self.is_plain:
            self._factor = patsy.EvalFactor(expression.code)
            self._explained(self._learn, sample)

    def __call__(self, sample: Sample) -> Value:
        """Give the values on the observed rows of a sample, all of them valid."""
        expression = self.expression
        observed = ~sample.missing(expression.variables)
        value: Value
        if expression.code == "_x0":
            value = sample.column(expression.variables[0])
            value = value if observed.all() else value.take(observed)
        elif expression.code == "_m0":
            value = Column(expression.name, "number", self._mask(sample, 0))
        else:
            value = self._explained(self._run, sample)
        _check_values(expression, value, int(observed.sum()))
        return value

    def coding(self) -> tuple[Any, Any]:
        """Give the contrast and the levels that C() was passed."""

        def options(contrast: Any = None, levels: Any = None) -> tuple[Any, Any]:
            return contrast, None if levels is None else list(levels)

        def run(sample: Sample) -> tuple[Any, Any]:
            code = str(self.expression.coding)
            inputs = self._inputs(sample) if "_x" in code or "_m" in code else {}
            names = [{CODING: options}, self.expression.namespace, vars(patsy.builtins)]
            contrast, levels = patsy.EvalEnvironment([inputs, *names]).eval(code)
            return contrast, levels

        result: tuple[Any, Any] = self._explained(run, self.sample)
        return result

    def _learn(self, sample: Sample) -> None:
        env = patsy.EvalEnvironment([self.expression.namespace])
        for step in range(self._factor.memorize_passes_needed(self._state, env)):
            self._factor.memorize_chunk(self._state, step, self._inputs(sample))
            self._factor.memorize_finish(self._state, step)

    def _run(self, sample: Sample) -> Value:
        result = self._factor.eval(self._state, self._inputs(sample))
        if np.ndim(result) == 2 and np.shape(result)[1] > 1:
            return np.asarray(result, dtype=float)
        return read_column(self.expression.name, result)

    def _mask(self, sample: Sample, position: int) -> Array:
        function, names = self.expression.masks[position]
        return (sample.missing(names) == (function == "missing")).astype(float)

    def _inputs(self, sample: Sample) -> dict[str, pd.Series]:
        observed = ~sample.missing(self.expression.variables)
        inputs = {
            f"_x{i}": sample.column(name).take(observed).as_series()
            for i, name in enumerate(self.expression.variables)
        }
        for i in range(len(self.expression.masks)):
            inputs[f"_m{i}"] = pd.Series(self._mask(sample, i)[observed])
        return inputs

    def _explained(self, step: Callable[[Sample], Any], sample: Sample) -> Any:
        """Run user code, tracing a failure back to a misread column if possible."""
        try:
            with np.errstate(all="ignore"):  # _check_values reports the result.
                return step(sample)
        except Exception as error:
            cause = error.__cause__ or error
            if isinstance(cause, MIWOLSError):
                raise cause from None
            for name in self.expression.variables:
                column = sample.column(name)
                if column.kind == "text":
                    refuse_disguised(column, as_category=False)
                elif column.kind == "number":
                    _refuse_infinite(name, column.values)
            raise MIWOLSError(
                f"Cannot evaluate {self.expression.name!r} on this data: {cause}. "
                "Correct the term, or the values of its columns."
            ) from error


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
            "observed, as with the log of a negative number. Change the transform, or "
            "set those values to missing in the data if that is what they are."
        )
    if values.dtype.kind == "f":
        _refuse_infinite(name, values)


def _refuse_infinite(name: str, values: Array) -> None:
    if infinite := int(np.isinf(values).sum()):
        raise MIWOLSError(
            f"{name!r} has {count(infinite, 'infinite value')}, as from a division "
            "by zero or the log of zero. Correct them, or set them to NaN in the data "
            "if they are unknown."
        )


def evaluate_new(expression: Expression, fitted: Sample, new: Sample) -> Value:
    """Evaluate on new rows exactly as on the fitted ones, or refuse."""
    evaluator = Evaluator(expression, fitted)
    if evaluator.is_plain:
        return evaluator(new)
    new, both = _conformed(expression.columns, fitted, new)
    value = evaluator(new)
    # Code such as x - x.mean() would quietly mean something else on other rows.
    apart = np.concatenate([_plain(evaluator(fitted)), _plain(value)])
    if not _agree(apart, _plain(evaluator(both))):
        raise MIWOLSError(
            f"{expression.name!r} depends on the other rows of the data, so it would "
            "mean something else on new rows. Use center(), standardize() or fixed "
            "numbers in the formula, or compute the column before fitting."
        )
    return value


def _conformed(
    names: tuple[str, ...], fitted: Sample, new: Sample
) -> tuple[Sample, Sample]:
    """Give new columns the fitted ones' kinds; also stack them under those."""
    alone, stacked = {}, {}
    for name in names:
        old, column = fitted.column(name), new.column(name)
        if old.kind == "number":
            column = Column(name, "number", numbers_of(column))
        else:
            labels = column.as_labels()
            levels = tuple(dict.fromkeys((*old.levels, *labels.levels)))
            column = replace(
                old, values=labels.with_levels(levels).values, levels=levels
            )
        alone[name] = column
        stacked[name] = replace(column, values=np.append(old.values, column.values))
    total = len(fitted) + len(new)
    return (
        Sample(new.full_index, new.rows, alone),
        Sample(pd.RangeIndex(total), np.arange(total), stacked),
    )


def numbers_of(column: Column) -> Array:
    """Give a column as floats, where only numbers will do."""
    values = column.as_numbers()
    if values is None:
        refuse_disguised(column, as_category=False)
        raise MIWOLSError(
            f"Column {column.name!r} must hold numbers, but holds text such as "
            f"{column.as_labels().levels[0]!r}. Recode it as numbers (0 and 1 for "
            "no and yes)."
        )
    return values


def _plain(value: Value) -> Array:
    if not isinstance(value, Column):
        return value
    if value.kind == "number":
        return value.values
    return np.array([str(level) for level in value.levels], dtype=object)[value.values]


def _agree(first: Array, second: Array) -> bool:
    if first.shape != second.shape or "O" in (first.dtype.kind, second.dtype.kind):
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=0, atol=1e-10 * np.abs(first).max())
