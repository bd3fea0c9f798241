"""Any kind of table, read one column at a time as pandas would hold it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from miwols._errors import MIWOLSError

# The key in `attrs` for the categories that came with no order, and were sorted.
SORTED = "miwols sorted"


@dataclass(frozen=True, eq=False)
class Table:
    """A table that the user's later edits cannot reach. `read` takes a position."""

    labels: list[Any]
    index: pd.Index
    read: Callable[[int], Any]
    # Its first rows, for working out why a column was not found.
    head: Callable[[], Any]
    # Says which columns will be wanted, so that a lazy table reads them together.
    load: Callable[[Sequence[int]], None] = lambda positions: None

    @classmethod
    def of(cls, data: Any, wanted: Collection[str] = ()) -> "Table":
        """Open a table. The `wanted` columns tell whether a Series is one of them."""
        if is_polars_frame(data):
            copy = data.clone()
            index, read = pd.RangeIndex(len(copy)), partial(_from_polars, copy)
            return cls(copy.columns, index, read, copy.head(10).rows)
        frame = _as_frame(data, wanted)
        return cls(
            list(frame.columns),
            frame.index,
            lambda position: frame.iloc[:, position],
            lambda: frame.head(10).reset_index(allow_duplicates=True).to_numpy(),
        )

    def to_frame(self) -> pd.DataFrame:
        columns = {i: self.read(i).array for i in range(len(self.labels))}
        return pd.DataFrame(columns, self.index).set_axis(self.labels, axis=1)


def is_polars_frame(data: Any) -> bool:
    return type(data).__module__.startswith("polars") and hasattr(data, "to_series")


def is_records(data: Any) -> bool:
    return isinstance(data, list | tuple) and all(isinstance(r, Mapping) for r in data)


def _as_frame(data: Any, wanted: Collection[str]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        # From pandas 3 an edit copies first, so a shallow copy is safe from it.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if isinstance(data, pd.Series):
        is_row = data.name not in wanted or data.index.isin(wanted).any()
        return pd.DataFrame([data]) if is_row else data.to_frame().copy()
    if is_records(data):
        return pd.DataFrame(list(map(dict, data)))
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        return _from_arrow(data)
    if hasattr(data, "to_pandas"):
        return _as_frame(data.to_pandas(), wanted)
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([data] if one_row else dict(data), copy=True)
        except ValueError as error:
            raise MIWOLSError(f"The data's columns do not line up: {error}.") from error
    raise MIWOLSError(
        "The data must be a pandas, Polars or Dask DataFrame, an Arrow table or "
        "dataset, a DuckDB relation, a dict of "
        f"columns or a list of dicts, not {type(data).__name__}. Read or convert it "
        "first."
    )


def _from_polars(frame: Any, position: int) -> pd.Series:
    series = frame.to_series(position).alias("")  # Its name might read as a pattern.
    kind = str(series.dtype)
    if kind.endswith("Int128"):
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():  # Floats would lose digits.
        parts = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(*parts))
    try:
        column = series.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which is optional.
        column = pd.Series(series.to_list())
        if kind.startswith("Enum"):
            column = column.astype(pd.CategoricalDtype(list(series.dtype.categories)))
    if "Categorical" in kind:
        column = _sorted(column.astype("category"))
        column.attrs[SORTED] = [column.name]
    return column


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = table.to_pandas()
    for i, (name, dtype) in enumerate(frame.dtypes.items()):
        if table.column_names.count(name) != 1:
            continue
        if dtype.kind == "f" and "int" in str(table[name].type):
            frame.isetitem(i, pd.arrays.ArrowExtensionArray(table[name]))
        elif dtype == "category" and not (
            dtype.ordered or table.schema.pandas_metadata
        ):
            frame.isetitem(i, _sorted(frame[name]))
            if not dtype.categories.is_monotonic_increasing:
                frame.attrs[SORTED] = [*frame.attrs.get(SORTED, ()), name]
    return frame


def _sorted(column: pd.Series) -> pd.Series:
    """Sort a dictionary's labels, which are in the order that the rows had them."""
    return column.cat.reorder_categories(sorted(column.cat.categories))
