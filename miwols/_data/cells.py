"""Have a table's own engine count the rows that are alike, and fetch only the cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from miwols._checks import Note, found, phrase
from miwols._data.codes import has_code
from miwols._data.columns import Column
from miwols._data.lazy import enum_orders, in_order, read_columns
from miwols._data.sample import Sample
from miwols._data.tables import Table
from miwols._errors import MIWOLSError, listing
from miwols._frequencies import Frequencies
from miwols._limits import limits
from miwols._typing import Array

# A cell is up to two rows, and a fit holds about 50 numbers for each.
_NUMBERS_PER_CELL = 100
# The first rows, which show whether the cells would be too many.
_PILOT_ROWS = 50_000
_STATISTICS = "rows", "seen", "mean", "sd", "min", "max"


@dataclass(frozen=True, eq=False)
class Engine:
    """A narwhals LazyFrame, which nothing but a count of its cells is asked of."""

    frame: Any

    @classmethod
    def of(cls, data: Any) -> "Engine":
        import narwhals.stable.v2 as nw

        if isinstance(data, pd.DataFrame):
            data = data.rename(columns=str).reset_index(drop=True)
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.DataFrame | nw.LazyFrame):
            return cls(frame.lazy())
        if hasattr(type(data), "scanner"):
            raise MIWOLSError(
                "An Arrow dataset cannot count its own rows for collapse=True. Open "
                "it with duckdb.from_arrow() or polars.scan_pyarrow_dataset()."
            )
        return cls.of(Table.of(data).to_frame())

    @cached_property
    def schema(self) -> Any:
        return self.frame.collect_schema()

    @property
    def header(self) -> Sample:
        """The names of the columns with no rows, for reading formulas."""
        table = Table(self.schema.names(), pd.RangeIndex(0), _needs_rows, list)
        return Sample(table.index, np.arange(0), table=table, counting="collapsed")

    def is_number(self, name: str) -> bool:
        return bool(self.schema[name].is_numeric())

    def cells(self, keys: Sequence[str], measured: str | None) -> Sample:
        """Give a row for each cell of the keys, or a few that describe a number."""
        pilot = self._fetch(
            self.frame.select([*keys, *filter(None, [measured])]).head(_PILOT_ROWS)
        )
        most = self._most_cells(pilot[: len(keys)])
        origin = 0.0 if measured is None else _origin(pilot[-1])
        names = [self._unused(name) for name in _STATISTICS[: 6 if measured else 1]]
        query = self._grouped(keys, measured, origin, names)
        columns = self._fetch(query.select([*keys, *names]).head(most + 1))
        if len(columns[0].values) > most:
            _refuse_cells(f"more than {most:,}", most, columns[: len(keys)])
        # Engines give their groups in any order, and a bootstrap's seed must not care.
        order = np.lexsort([column.values for column in columns[: len(keys)]])
        columns = [column.take(order) for column in columns]
        of_keys, statistics = (
            columns[: len(keys)],
            [c.values for c in columns[len(keys) :]],
        )
        people, notes = statistics[0], list[Note]()
        if measured is not None:
            notes = _extreme_notes(measured, np.append(*statistics[-2:]))
            rows, people, values = _as_rows(origin, *statistics)
            of_keys = [
                *(c.take(rows) for c in of_keys),
                Column(measured, "number", values),
            ]
        index, counts = pd.RangeIndex(len(people), name="cell"), Frequencies(people)
        table = Table([c.name for c in of_keys], index, of_keys.__getitem__, list)
        return Sample(
            index,
            np.arange(len(index)),
            {},
            table,
            "collapsed",
            counts,
            counts,
            tuple(notes),
        )

    def _grouped(
        self, keys: Sequence[str], measured: str | None, origin: float, names: list[str]
    ) -> Any:
        import narwhals.stable.v2 as nw

        if measured is None:
            return self.frame.group_by(keys).agg(nw.len().alias(names[0]))
        y, shifted = nw.col(measured).cast(nw.Float64), nw.col(self._unused("shifted"))
        if self.schema[measured].is_float():  # To some engines, NaN is a value.
            y = nw.when(~y.is_nan()).then(y)
        # Some engines take a variance from sums of squares, which a shift keeps small.
        frame = self.frame.select(
            *keys, y.alias(measured), (y - origin).alias(self._unused("shifted"))
        )
        y = nw.col(measured)
        each = nw.len(), y.count(), shifted.mean(), shifted.std(), y.min(), y.max()
        return frame.group_by(keys).agg(**dict(zip(names, each, strict=True)))

    def _unused(self, name: str) -> str:
        taken = {taken.casefold() for taken in self.schema.names()}
        while name in taken:
            name += "_"
        return name

    def _fetch(self, query: Any) -> list[Column]:
        # Polars would otherwise load the whole table before it counted.
        is_polars = query.implementation.is_polars()
        collected = query.collect(**{"engine": "streaming"} if is_polars else {})
        orders = enum_orders(self.schema)
        return [in_order(c, orders) for c in read_columns(collected.to_native())]

    def _most_cells(self, pilot: list[Column]) -> int:
        """Give the most cells to fetch, or refuse if the first rows promise more."""
        import narwhals.stable.v2 as nw

        most = limits.max_cells // _NUMBERS_PER_CELL
        keys = pd.DataFrame({i: column.values for i, column in enumerate(pilot)})
        sizes = keys.value_counts(dropna=False).to_numpy()
        # Chao's lower bound, from the cells that were met only once or twice.
        once, twice = (int((sizes == k).sum()) for k in (1, 2))
        cells = len(sizes) + once * (once - 1) // (2 * twice + 2)
        if cells > most // 10:
            rows = int(self.frame.select(nw.len()).collect().item())
            # A million cells that are nearly a row each would gain nothing.
            allowed = min(most, max(rows // 2, most // 10))
            if min(cells, rows) > allowed:
                _refuse_cells(f"about {min(cells, rows):,}", allowed, pilot)
        return most


def _needs_rows(position: int) -> NoReturn:
    raise MIWOLSError(
        "With collapse=True the rows stay in the engine and have no order, so a term "
        "cannot look at its neighbours. Add it to your query as a column."
    )


def _refuse_cells(cells: str, most: int, keys: list[Column]) -> NoReturn:
    sizes = {column.name: len(pd.unique(column.values)) for column in keys}
    ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
    named = (
        f"{name!r} ({sizes[name]:,} values or more)"
        for name in ranked
        if sizes[name] ** 2 >= sizes[ranked[0]]
    )
    raise MIWOLSError(
        f"collapse=True would give {cells} cells, where {most:,} is the most. In your "
        f"query, round or band {listing(named, quote=False)}. Or leave out collapse=, "
        "if the rows fit in memory; or raise miwols.limits.max_cells."
    )


def _origin(column: Column) -> float:
    values = column.values[np.isfinite(column.values)]
    return float(np.quantile(values, 0.5, method="lower")) if len(values) else 0.0


def _extreme_notes(name: str, extremes: Array) -> list[Note]:
    """Look for bad values among the cells' least and greatest."""
    if np.isinf(extremes).any():
        raise MIWOLSError(
            f"{name!r} has infinite values, as from a division by zero. Correct them, "
            "or make them missing if they are unknown."
        )
    if not (np.isfinite(extremes).any() and has_code(Column(name, "number", extremes))):
        return []
    values = phrase("far-end", low=np.nanmin(extremes), high=np.nanmax(extremes))
    return [found("missing-code", column=name, values=values, cure=phrase("in-query"))]


def _as_rows(
    origin: float,
    rows: Array,
    seen: Array,
    mean: Array,
    sd: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array, Array]:
    """
    Put each cell's people at two values that keep its mean and variance, or at NaN.

    Give the cell, the people and the value of each of those rows that has anyone.
    """
    mean, squares = mean + origin, np.nan_to_num(sd) ** 2 * (seen - 1)
    # A cell that has just two values, as yes and no, keeps them.
    with np.errstate(divide="ignore", invalid="ignore"):
        at_high = np.where(high > low, np.rint(seen * (mean - low) / (high - low)), 0)
        is_two = np.isclose(seen * (mean - low) * (high - mean), squares, 1e-10, 0)
        is_two |= low == high
        above = np.where(is_two, at_high, seen // 2)
        below = seen - above
        step = np.sqrt(squares / (seen * above * below))
        values = np.where(
            is_two, [low, high], [mean - step * above, mean + step * below]
        )
    people = np.column_stack([below, above, rows - seen]).ravel()
    values = np.column_stack([*values, np.full(len(rows), np.nan)]).ravel()
    kept = np.flatnonzero(people)
    return kept // 3, people[kept], values[kept]
