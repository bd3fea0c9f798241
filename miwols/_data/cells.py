"""Have a table's own engine count the rows that are alike, and fetch only the cells."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from miwols._checks import Note, found, phrase
from miwols._data.codes import has_code
from miwols._data.columns import Column, read_column
from miwols._data.queries import Query, alias, query_of
from miwols._data.sample import Sample
from miwols._data.tables import Table, is_polars_frame
from miwols._errors import MIWOLSError, listing
from miwols._frequencies import Frequencies
from miwols._limits import limits
from miwols._typing import Array

# A cell is up to two rows, and a fit holds about 50 numbers for each.
_NUMBERS_PER_CELL = 100
# The first rows, which show whether the cells would be too many.
_PILOT_ROWS = 50_000


class Engine(abc.ABC):
    """A table, which nothing but a count of its cells is asked of."""

    @staticmethod
    def of(data: Any) -> "Engine":
        query = query_of(data.lazy() if is_polars_frame(data) else data)
        return _InMemory(Sample.of(data)) if query is None else _Remote(query)

    @cached_property
    def header(self) -> Sample:
        """The names of the columns with no rows, for reading formulas."""
        table = Table(self._labels, pd.RangeIndex(0), _needs_rows, list)
        return Sample(table.index, np.arange(0), table=table, counting="collapsed")

    @property
    @abc.abstractmethod
    def _labels(self) -> list[Any]: ...

    @abc.abstractmethod
    def is_number(self, name: str) -> bool: ...

    @abc.abstractmethod
    def _size(self) -> int: ...

    @abc.abstractmethod
    def _first_rows(self, names: Sequence[str]) -> list[Column]: ...

    @abc.abstractmethod
    def _grouped(
        self, keys: Sequence[str], measured: str | None, origin: float, most: int
    ) -> tuple[list[Column], list[Array]]:
        """
        Give the keys and the statistics of every cell, or else of `most` and one more.

        These are its rows, then any measure's count, mean less `origin`, SD and range.
        """

    def cells(self, keys: Sequence[str], measured: str | None) -> Sample:
        """Give a row for each cell of the keys, or a few that describe a number."""
        pilot = self._first_rows([*keys] if measured is None else [*keys, measured])
        most = self._most_cells(pilot[: len(keys)])
        origin = 0.0 if measured is None else _origin(pilot[-1])
        of_keys, statistics = self._grouped(keys, measured, origin, most)
        if len(statistics[0]) > most:
            _refuse_cells(f"more than {most:,}", most, of_keys)
        # Engines give their groups in any order, and a bootstrap's seed must not care.
        # NaN and null are one key once they are read, so the statistics break ties.
        order = np.lexsort([*statistics[::-1], *(c.identities for c in of_keys)])
        of_keys = [column.take(order) for column in of_keys]
        statistics = [values[order] for values in statistics]
        people, notes = statistics[0], list[Note]()
        if measured is not None:
            known = pilot[-1].values
            if len(known) < people.sum():
                known = np.concatenate([known, *statistics[-2:]])
            notes = _extreme_notes(measured, known)
            rows, people, values = _as_rows(origin, *statistics)
            of_keys = [*(c.take(rows) for c in of_keys), read_column(measured, values)]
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

    def _most_cells(self, pilot: list[Column]) -> int:
        """Give the most cells to fetch, or refuse if the first rows promise more."""
        most = limits.max_cells // _NUMBERS_PER_CELL
        sizes = np.bincount(_cell_of(pilot))
        # Chao's lower bound, from the cells that were met only once or twice.
        once, twice = (int((sizes == k).sum()) for k in (1, 2))
        cells = len(sizes) + once * (once - 1) // (2 * twice + 2)
        if cells > most // 10:
            rows = self._size()
            # A million cells that are nearly a row each would gain nothing.
            allowed = min(most, max(rows // 2, most // 10))
            if min(cells, rows) > allowed:
                _refuse_cells(f"about {min(cells, rows):,}", allowed, pilot)
        return most


@dataclass(frozen=True, eq=False)
class _Remote(Engine):
    """A table whose own engine counts it."""

    query: Query

    @property
    def _labels(self) -> list[Any]:
        return self.query.labels

    def is_number(self, name: str) -> bool:
        return self.query.is_number(self.header.position(name))

    def _size(self) -> int:
        return self.query.size()

    def _first_rows(self, names: Sequence[str]) -> list[Column]:
        frame = self.query.select(list(map(self.header.position, names)))
        return self._fetch(frame.head(_PILOT_ROWS), names)

    def _grouped(
        self, keys: Sequence[str], measured: str | None, origin: float, most: int
    ) -> tuple[list[Column], list[Array]]:
        import narwhals.stable.v2 as nw

        positions = list(map(self.header.position, keys))
        by, each = list(map(alias, positions)), {"rows": nw.len()}
        if measured is None:
            frame = self.query.select(positions)
        else:
            at = self.header.position(measured)
            frame = self.query.select([*positions, at])
            y, shifted = nw.col(alias(at)).cast(nw.Float64), nw.col("shifted")
            if frame.collect_schema()[alias(at)].is_float():
                y = nw.when(~y.is_nan()).then(y)  # To some engines, NaN is a value.
            # Some take a variance from sums of squares, which a shift keeps small.
            frame, y = frame.select(*by, y=y, shifted=y - origin), nw.col("y")
            each |= {"seen": y.count(), "mean": shifted.mean(), "sd": shifted.std()}
            each |= {"low": y.min(), "high": y.max()}
        counted = frame.group_by(by).agg(**each).select(*by, *each).head(most + 1)
        columns = self._fetch(counted, [*keys, *each])
        return columns[: len(keys)], [column.values for column in columns[len(keys) :]]

    def _fetch(self, frame: Any, names: Sequence[str]) -> list[Column]:
        # Polars would otherwise load the whole table before it counted.
        options = {"engine": "streaming"} if frame.implementation.is_polars() else {}
        return self.query.fetch(frame, names, **options)


@dataclass(frozen=True, eq=False)
class _InMemory(Engine):
    """A table whose columns are read as for a plain fit, and then counted."""

    rows: Sample

    @property
    def _labels(self) -> list[Any]:
        return self.rows.names

    def is_number(self, name: str) -> bool:
        return self.rows.column(name).kind == "number"

    def _size(self) -> int:
        return len(self.rows)

    def _first_rows(self, names: Sequence[str]) -> list[Column]:
        first = self.rows.expecting(names).rows[:_PILOT_ROWS]
        return [self.rows.column(name).take(first) for name in names]

    def _grouped(
        self, keys: Sequence[str], measured: str | None, origin: float, most: int
    ) -> tuple[list[Column], list[Array]]:
        columns = list(map(self.rows.column, keys))
        cell = _cell_of(columns)
        statistics = [np.bincount(cell).astype(float)]
        if measured is not None:
            y = pd.Series(self.rows.column(measured).values, copy=False)
            own, shifted = y.groupby(cell), (y - origin).groupby(cell)
            each = own.count(), shifted.mean(), shifted.std(), own.min(), own.max()
            statistics += (values.to_numpy(float) for values in each)
        example = np.empty(len(statistics[0]), int)
        example[cell] = self.rows.rows
        return [column.take(example) for column in columns], statistics


def _cell_of(keys: list[Column]) -> Array:
    """Give each row the number of its cell, from 0."""
    frame = pd.DataFrame({i: key.identities for i, key in enumerate(keys)}, copy=False)
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()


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


def _extreme_notes(name: str, known: Array) -> list[Note]:
    """
    Look for bad values among the first rows and the cells' least and greatest.

    Without those rows, the top of a scale from 0 to 99 would stand apart as a code.
    """
    if np.isinf(known).any():
        raise MIWOLSError(
            f"{name!r} has infinite values, as from a division by zero. Correct them, "
            "or make them missing if they are unknown."
        )
    if not (np.isfinite(known).any() and has_code(Column(name, "number", known))):
        return []
    values = phrase("far-end", low=np.nanmin(known), high=np.nanmax(known))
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
