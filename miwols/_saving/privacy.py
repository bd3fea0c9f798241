"""Keep out of a saved file the tables that a user's function can see."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from miwols._checks import emit, found
from miwols._data.sample import Sample
from miwols._pickling import swapped
from miwols._saving.values import Unavailable


def without_tables(
    value: Any,
    owner: str,
    sample: Sample,
    serves: Callable[[Any], bool] = lambda narrowed: False,
) -> Any:
    """
    Cut the study's tables inside a value down to the columns used, or warn.

    `serves` tells whether the narrowed value still does its job.
    """
    if not len(sample):
        return value
    tables: list[Any] = []

    def is_study_data(part: Any) -> bool:
        names = _column_names(part)
        is_wider = not set(names) <= set(sample.columns)
        return is_wider and not set(names).isdisjoint(sample.columns)

    def narrow(table: Any) -> Any:
        tables.append(table)
        if not isinstance(table, pd.DataFrame):
            return Unavailable.because("it needs rows that were removed")
        used = [str(name) in sample.columns for name in table]
        return table.loc[:, used].reset_index(drop=True)

    narrowed = swapped(value, is_study_data, narrow)
    if not tables or serves(narrowed):
        return narrowed if tables else value
    names = dict.fromkeys(name for table in tables for name in _column_names(table))
    emit([found("table-saved", owner=owner, columns=names)])
    return value


def _column_names(part: Any) -> list[str]:
    is_table = isinstance(part, pd.DataFrame) or hasattr(type(part), "to_pandas")
    if not is_table:
        return []
    return list(map(str, getattr(part, "column_names", getattr(part, "columns", ()))))
