"""
What results without their rows may keep of a term: only what is known to be safe.

That is code, single values, and short lists or lookups of them. Anything else, such as
a fitted model or a score for each person, might hold the rows over again.
"""

import datetime
import decimal
import dis
import functools
import inspect
import numbers
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import emit, found, phrase
from miwols._data.columns import Column
from miwols._formula.factors import MANY_LEVELS, Factor
from miwols._saving.values import Unavailable
from miwols._study.identifiers import numbering

_SINGLE = (
    *(type(None), numbers.Number, decimal.Decimal, np.generic, np.dtype, range, slice),
    *(datetime.date, datetime.time, datetime.timedelta, pd.Interval, pd.Period),
    type(pd.NA),
)
_LONGEST_TEXT = 200
# Code that looks values up, or hands them to a function that might.
_LOOKUP = re.compile(r"isin|map|replace|apply|\[|(?<![\w.])(?!(I|bs|cr|cc)\()\w+\(")
# A lookup may have an entry for this many rows of the study, as for each region.
_ROWS_PER_ENTRY = 20


def is_identifier(column: Column) -> bool:
    """Tell whether a column has so many labels, or whole numbers, as to name people."""
    rows = len(column.values)
    if column.kind == "number":
        values = column.values[~column.missing]
        distinct = 0 if (values % 1).any() else len(np.unique(values))
        return distinct > max(MANY_LEVELS, rows / 2)
    most = max(MANY_LEVELS, rows / _ROWS_PER_ENTRY)
    return column.kind != "date" and len(column.levels) > most


def kept_levels(column: Column) -> tuple[Any, ...]:
    """Give a category's levels, which are a definition. Others tell of the rows."""
    is_definition = column.kind == "category" and not (
        len(column.values) and is_identifier(column)
    )
    return column.levels if is_definition else ()


def anonymous(factor: Factor) -> Factor:
    """Give a factor with nothing unsafe. If it needs that, it can no longer predict."""
    if not len(factor.sample):
        return factor
    expression, rows = factor.expression, len(factor.sample)
    columns = [factor.sample.column(name) for name in expression.variables]
    # Beside an identifier, even a short list is likely to be one of people.
    most = max(rows // _ROWS_PER_ENTRY, MANY_LEVELS)
    is_personal = any(
        is_identifier(column)
        and (column.kind != "number" or _LOOKUP.search(expression.code))
        for column in columns
    )
    unsafe = [
        name
        for name, value in expression.namespace.items()
        if not _is_safe(value, 0 if is_personal else most)
    ]
    kept = {k: v for k, v in expression.namespace.items() if k not in unsafe}
    reduced = replace(factor, expression=replace(expression, namespace=kept))
    if factor.is_identifying:
        cause = "identifying"
    elif unsafe and not reduced.is_reproduced():
        cause = "uses"
    elif not _is_safe(factor.learned, 10 * MANY_LEVELS + most):
        cause = "learned"
    elif not expression.is_plain and any(
        c.kind == "category"
        and not kept_levels(c)
        and (c.ordered or ".cat" in expression.code)
        for c in columns
    ):
        cause = "category"
    else:
        return reduced
    emit([found("term-not-saved", term=factor.name, cause=phrase(cause))])
    levels = factor.levels
    if levels is not None and factor.is_identifying:
        levels = tuple(numbering(levels).values())
    gone = Unavailable.because(f"{factor.name!r} needs what remove_data took out")
    return replace(
        factor,
        expression=replace(expression, code="_gone()", namespace={"_gone": gone}),
        learned={},
        levels=levels,
    )


def _is_safe(value: Any, most: int) -> bool:
    """Tell whether a value is all code and single values, with `most` in any lists."""
    waiting, seen, longest = [value], set(), _LONGEST_TEXT if most else 0
    while waiting:
        part = waiting.pop()
        if isinstance(part, str):
            if len(part) > longest:
                return False
        elif isinstance(part, _SINGLE) or _is_imported(part) or id(part) in seen:
            continue
        elif isinstance(part, FunctionType):
            seen.add(id(part))
            waiting += _seen_by(part)
        elif isinstance(part, functools.partial):
            waiting += [part.func, *part.args, *part.keywords.values()]
        elif (items := _items(part, most)) is None:
            return False
        else:
            most -= len(part) if type(part) is not np.ndarray else part.size
            waiting += items
    return True


def _items(part: Any, most: int) -> list[Any] | None:
    """Give what a short list or lookup holds; None for a long one, or another thing."""
    if type(part) is np.ndarray:
        return list(part.flat) if part.size <= most else None
    is_plain = type(part) in (list, tuple, set, frozenset, dict, pd.Series)
    if not (is_plain or isinstance(part, pd.Index)) or len(part) > most:
        return None
    if isinstance(getattr(part, "dtype", None), pd.CategoricalDtype):
        return [part.dtype.categories]
    if isinstance(part, Mapping | pd.Series):
        return [each for pair in part.items() for each in pair]
    return list(part)


def _is_imported(part: Any) -> bool:
    """Tell whether pickle writes only its name."""
    if inspect.ismodule(part) or isinstance(part, np.ufunc):
        return True
    module, name = getattr(part, "__module__", None), getattr(part, "__name__", None)
    is_named = isinstance(name, str) and module != "__main__"
    return is_named and getattr(sys.modules.get(module or ""), str(name), None) is part


def _seen_by(function: FunctionType) -> list[Any]:
    """Give the values that are saved with a notebook's function."""
    outside = function.__globals__
    return [
        *(outside[name] for name in _names(function.__code__) if name in outside),
        *(cell.cell_contents for cell in function.__closure__ or ()),
        *(function.__defaults__ or ()),
        *(function.__kwdefaults__ or {}).values(),
        *vars(function).values(),
    ]


def _names(code: CodeType) -> Iterator[str]:
    """Give the global names that some code reads, as cloudpickle finds them."""
    for step in dis.get_instructions(code):
        if step.opname.endswith("_GLOBAL"):
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
