"""Ask a lazy table's engine for columns by position, whatever they are called."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from miwols._data.columns import Column, read_column
from miwols._data.tables import Table


def alias(position: int) -> str:
    """Name a column so that no engine takes it for a path, a pattern or another."""
    return f"c{position}"


@dataclass(frozen=True, eq=False)
class Query:
    """A table that narwhals can query. Its columns come under their `alias`."""

    data: Any

    @cached_property
    def labels(self) -> list[Any]:
        return list(_narwhals(self.data).collect_schema().names())

    def size(self) -> int:
        import narwhals.stable.v2 as nw

        return int(self.select([0]).select(nw.len()).collect().item())

    def is_number(self, position: int) -> bool:
        return bool(self.select([position]).collect_schema().dtypes()[0].is_numeric())

    def select(self, positions: Sequence[int]) -> Any:
        """Give a narwhals LazyFrame, in which values are equal if they read alike."""
        import narwhals.stable.v2 as nw

        return _narwhals(self.data).select(nw.nth(i).alias(alias(i)) for i in positions)

    def read(self, positions: Sequence[int]) -> list[Column]:
        """Read every row of some columns, in any order."""
        return self.fetch(self.select(positions), self._names(positions))

    def _names(self, positions: Sequence[int]) -> list[str]:
        return [str(self.labels[i]) for i in positions]

    def fetch(self, frame: Any, names: Sequence[str], **options: Any) -> list[Column]:
        """Run a query that began with `select`, and give its columns their names."""
        import narwhals.stable.v2 as nw

        columns = list(read_columns(frame.collect(**options).to_native(), names))
        for i, dtype in enumerate(frame.collect_schema().dtypes()):
            if isinstance(dtype, nw.Enum):  # Collecting may have lost its order.
                column = columns[i].with_levels(
                    tuple(level for level in dtype.categories if level.strip())
                )
                columns[i] = replace(
                    column, kind="category", ordered=True, has_lost_order=False
                )
        return columns


class _Polars(Query):
    """Polars takes a name such as '^a.*$' or '*' for a pattern."""

    def select(self, positions: Sequence[int]) -> Any:
        import polars

        return _narwhals(
            self.data.select(polars.nth(i).alias(alias(i)) for i in positions)
        )


class _DuckDB(Query):
    """DuckDB splits names at dots and ignores their case. A join may repeat them."""

    @cached_property
    def labels(self) -> list[Any]:
        return list(self.data.columns)

    def select(self, positions: Sequence[int]) -> Any:
        types, parts = self.data.types, []
        for i in positions:
            # A collation such as NOCASE would put different labels in one cell.
            collation = " COLLATE C" if str(types[i]) == "VARCHAR" else ""
            parts.append(f"#{i + 1}{collation} AS {alias(i)}")
        return _narwhals(self.data.project(", ".join(parts)))


class _Dask(Query):
    """Only counting its cells needs narwhals, which is giving up Dask."""

    @cached_property
    def labels(self) -> list[Any]:
        return list(self.data.columns)

    @cached_property
    def _categories(self) -> dict[str, Column]:
        """The levels that `select` has put codes in place of, as empty columns."""
        return {}

    def size(self) -> int:
        return len(self.data)

    def is_number(self, position: int) -> bool:
        return self.data.dtypes.iloc[position].kind in "iuf"

    def read(self, positions: Sequence[int]) -> list[Column]:
        frame = self._aliased(positions)
        columns = read_columns(frame.compute(), self._names(positions))
        return list(map(_in_order, columns, frame.dtypes))

    def select(self, positions: Sequence[int]) -> Any:
        frame = self._aliased(positions)
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                frame = frame.assign(**{name: self._codes(frame[name])})
        return _narwhals(frame.reset_index(drop=True))

    def fetch(self, frame: Any, names: Sequence[str], **options: Any) -> list[Column]:
        collected = frame.collect(**options).to_native()
        columns = list(read_columns(collected, names))
        for i, key in enumerate(collected.columns):
            if (empty := self._categories.get(key)) is not None:
                codes = columns[i].values.astype(empty.values.dtype)
                columns[i] = replace(empty, name=names[i], values=codes)
        return columns

    def _aliased(self, positions: Sequence[int]) -> Any:
        labels = [self.labels[i] for i in positions]
        names = dict(zip(labels, map(alias, positions), strict=True))
        return self.data[labels].rename(columns=names)

    def _codes(self, series: Any) -> Any:
        """Code a category alike in every partition."""
        if series.name not in self._categories:
            # Even levels that Dask calls known may be only its first partition's.
            met = series.map_partitions(_labels, meta=(None, object)).compute()
            dtype = pd.CategoricalDtype(met.drop_duplicates(), series.dtype.ordered)
            self._categories[series.name] = _in_order(_empty(dtype), series.dtype)
        code = partial(_positions, levels=self._categories[series.name].levels)
        return series.map_partitions(code, meta=(series.name, np.int64))


def _labels(partition: pd.Series) -> pd.Series:
    return pd.Series(list(partition.cat.categories), dtype=object)


def _positions(partition: pd.Series, levels: tuple[Any, ...]) -> pd.Series:
    column = read_column("", partition).with_levels(levels)
    return pd.Series(column.values, partition.index, np.int64, partition.name)


def _empty(dtype: pd.CategoricalDtype) -> Column:
    return read_column("", pd.Series([], dtype=dtype))


def _in_order(column: Column, declared: Any) -> Column:
    """Sort the levels that Dask did not know, which come as its partitions had them."""
    if column.kind != "category" or column.ordered:
        return column
    known = _empty(declared).levels if declared == "category" else ()
    if set(column.levels) <= set(known):
        return column.with_levels(known)
    try:
        levels = tuple(sorted(column.levels))
    except TypeError:
        levels = tuple(sorted(column.levels, key=str))
    return replace(column.with_levels(levels), has_lost_order=levels != column.levels)


def query_of(data: Any) -> Query | None:
    """Open a table whose rows are still in an engine, or give None for any other."""
    if isinstance(data, pd.DataFrame | pd.Series | dict | list | np.ndarray):
        return None
    if hasattr(type(data), "npartitions") and hasattr(type(data), "columns"):
        return _Dask(data)
    if type(data).__name__ == "DuckDBPyRelation":
        return _DuckDB(data)
    import narwhals
    import narwhals.stable.v2 as nw

    if isinstance(data, narwhals.LazyFrame):
        return query_of(native := data.to_native()) or Query(_narwhals(native).lazy())
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.LazyFrame):
        return None
    return _Polars(data) if frame.implementation.is_polars() else Query(data)


def _narwhals(data: Any) -> Any:
    import narwhals.stable.v2 as nw

    return nw.from_native(data)


def read_columns(collected: Any, names: Sequence[str]) -> Iterator[Column]:
    if not hasattr(collected, "column_names"):
        table = Table.of(collected)
        for i, name in enumerate(names):
            yield read_column(name, table.read(i))
        return
    import pyarrow

    # One at a time, since an Arrow table and its copies would not fit side by side.
    for name in names:
        single, collected = collected.select([0]), collected.remove_column(0)
        if not pyarrow.types.is_dictionary(single.schema[0].type):
            # Or pandas might make it the index.
            single = single.replace_schema_metadata()
        yield read_column(name, Table.of(single).read(0))
        del single
        pyarrow.default_memory_pool().release_unused()
