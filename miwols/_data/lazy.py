"""A table that is still a query or a file, of which only some columns are read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from miwols._data.columns import Column
from miwols._data.queries import query_of, read_columns
from miwols._data.rereading import changed, matching
from miwols._data.tables import Table
from miwols._errors import MIWOLSError
from miwols._limits import limits, machine_memory

# The least that a fit holds for each row, beside its columns.
_NUMBERS_PER_ROW = 20
_COLLAPSE = "collapse=True, so that its engine counts the rows that are alike"


def open_table(data: Any, wanted: Iterable[str] = ()) -> Table:
    """Open any table. The `wanted` columns tell whether a Series is one of them."""
    if not (source := _source(data)):
        return Table.of(data, list(wanted))
    source.check_size(2)
    index = pd.RangeIndex(source.size)
    return Table(source.labels, index, source.read, list, source.load)


@dataclass(frozen=True, eq=False)
class _Source:
    """`collect` reads the columns at some positions, with their rows in any order."""

    labels: list[Any]
    size: int
    collect: Callable[[list[int]], list[Column]]
    if_too_large: str = f"Give {_COLLAPSE}"
    columns: dict[int, Column] = field(default_factory=dict)

    def read(self, position: int) -> Column:
        self.load([position])
        return self.columns[position]

    def load(self, positions: Sequence[int]) -> None:
        """Read more columns, along with the earlier ones to line their rows up by."""
        if self.columns.keys() >= set(positions):
            return
        every = list(dict.fromkeys([*self.columns, *positions]))
        self.check_size(len(every))
        loaded, known = self.collect(every), len(self.columns)
        if len(loaded[0].values) != self.size:
            raise changed()
        if known:
            order = matching(list(self.columns.values()), loaded[:known])
            loaded[known:] = (column.take(order) for column in loaded[known:])
        self.columns.update(zip(every[known:], loaded[known:], strict=True))

    def check_size(self, columns: int) -> None:
        """Refuse rows that the limits, or this machine's memory, could not hold."""
        needed = 8 * self.size * (columns + _NUMBERS_PER_ROW)
        if self.size * columns > limits.max_cells or needed > machine_memory():
            raise MIWOLSError(
                f"The table has {self.size:,} rows, and fitting them would take at "
                f"least {needed * 1e-9:.3g} GB of memory. {self.if_too_large}; or keep "
                "fewer rows in your query."
            )


def _source(data: Any) -> _Source | None:
    if hasattr(type(data), "scanner"):  # narwhals takes no Arrow datasets.
        return _Source(
            data.schema.names,
            data.count_rows(),
            partial(_scan, data),
            "Open it with duckdb.from_arrow() or polars.scan_pyarrow_dataset(), and "
            f"give {_COLLAPSE}",
        )
    if (query := query_of(data)) is None:
        return None
    return _Source(query.labels, query.size(), query.read)


def _scan(dataset: Any, positions: list[int]) -> list[Column]:
    names = [dataset.schema.names[i] for i in positions]
    return list(read_columns(dataset.to_table(names), names))
