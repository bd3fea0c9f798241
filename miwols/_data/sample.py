"""The rows of a user's table that an analysis uses, and their columns."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.columns import Column, read_column
from miwols._data.lazy import open_table
from miwols._data.tables import Table
from miwols._errors import MIWOLSError, listing, suggestion
from miwols._frequencies import ONCE, Frequencies
from miwols._typing import Array

Counting = Literal["frequency weights", "successes and failures", "collapsed"]


@dataclass(eq=False)
class Sample:
    """
    Some rows of a table, by position, with the columns read so far.

    `table` lets a later call name a column that no formula uses, such as the
    clusters. It is not saved with results. If a row may stand for many people,
    `counting` says why. These rows and the table's then have their `frequencies`, and
    `notes` has what the counting found.
    """

    full_index: pd.Index
    rows: Array
    columns: dict[str, Column] = field(default_factory=dict)
    table: Table | None = None
    counting: Counting | None = None
    frequencies: Frequencies = ONCE
    table_frequencies: Frequencies = ONCE
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(
        cls, data: Any, subset: Any = None, wanted: Collection[str] = ()
    ) -> "Sample":
        table = open_table(data, wanted)
        rows = np.arange(len(table.index))
        if subset is not None:
            rows = _subset_rows(pd.Series(rows, table.index), subset)
        return cls(table.index, rows, table=table).expecting(wanted)

    def expecting(self, names: Iterable[Any]) -> "Sample":
        """Have a lazy table read together those of the names that are its columns."""
        wanted = {name for name in names if isinstance(name, str)}
        if self.table is not None:
            self.table.load([i for i, name in enumerate(self.names) if name in wanted])
        return self

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def people(self) -> int:
        return self.frequencies.total(len(self))

    def count(self, marks: Array) -> int:
        """Count the people in the rows that are marked."""
        return self.frequencies.count(marks)

    def level_counts(self, labels: Column) -> Array:
        """Count the people at each level of a column with these rows."""
        if not self.frequencies:
            return labels.level_counts
        return self.frequencies.by_code(labels.values + 1, len(labels.levels) + 1)[1:]

    @property
    def is_collapsed(self) -> bool:
        """Whether the rows are cells that the user's engine counted."""
        return self.counting == "collapsed"

    @cached_property
    def index(self) -> pd.Index:
        return self.full_index if self.is_whole else self.full_index[self.rows]

    @cached_property
    def is_whole(self) -> bool:
        return np.array_equal(self.rows, np.arange(len(self.full_index)))

    @cached_property
    def names(self) -> list[str]:
        """The table's column names, in order."""
        labels = self.columns if self.table is None else self.table.labels
        return [str(label) for label in labels]

    def find(self, identifier: str) -> str | None:
        """Give the column that a name in formula code means, if any."""
        return self._identifiers.get(identifier)

    @cached_property
    def _identifiers(self) -> dict[str, str]:
        # Python normalises identifiers, so the micro sign arrives as Greek mu.
        normal = {unicodedata.normalize("NFKC", name): name for name in self.names}
        return normal | {name: name for name in self.names}

    def whole(self) -> "Sample":
        """Give every row of the table, whichever of them this sample has."""
        rows, frequencies = np.arange(len(self.full_index)), self.table_frequencies
        return replace(self, rows=rows, columns={}, frequencies=frequencies)

    def take(self, keep: Array) -> "Sample":
        """Keep some rows, by position or by mask."""
        if keep.dtype == bool and keep.all():
            return self
        columns = {name: column.take(keep) for name, column in self.columns.items()}
        rows, frequencies = self.rows[keep], self.frequencies[keep]
        return replace(self, rows=rows, columns=columns, frequencies=frequencies)

    def repeated(self) -> "Sample":
        """Give each person a row of their own."""
        if not self.frequencies:
            return self
        rows = self.frequencies.spaced(len(self), 1)
        return replace(self, frequencies=ONCE).take(rows)

    def column(self, name: str) -> Column:
        if name not in self.columns:
            self.columns[name] = self._read(name)
        return self.columns[name]

    def missing(self, names: tuple[str, ...]) -> Array:
        """Mark the rows where any of the columns is missing."""
        mask = np.zeros(len(self), dtype=bool)
        for name in names:
            mask |= self.column(name).missing
        return mask

    def partial(self, names: Iterable[str]) -> list[str]:
        """List the columns, of those named, that have a missing value."""
        return [name for name in names if self.column(name).missing.any()]

    def per_row(self, values: Any, role: str) -> Column:
        """Read an argument that is a column's name or has a value per row."""
        if isinstance(values, str):
            # Not kept in `columns`, so that identifiers stay out of saved results.
            return self.columns.get(values) or self._read(values)
        if self.is_collapsed:
            raise MIWOLSError(
                f"With collapse=True, {role} must be the name of a column, since the "
                "rows stay in the engine. Add it to your query."
            )
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and not values.index.equals(self.full_index):
            return read_column(role, self._aligned(values, role))
        column = read_column(role, values)
        if len(column.values) == len(self.full_index):
            return column.take(self.rows)
        if len(column.values) != len(self):
            raise MIWOLSError(
                f"{role} has {len(column.values):,} values, but the data has "
                f"{len(self.full_index):,} rows. Give one value per row of the data, "
                "or the name of a column."
            )
        return column

    def unknown(self, name: str) -> MIWOLSError:
        """Explain why the table has no such column."""
        return MIWOLSError(f"The data has no column {name!r}.{self._hint(name)}")

    def require(self, name: str) -> None:
        """Check that a column is there, without reading it."""
        if name not in self.columns and name not in self.names:
            raise self.unknown(name)

    def position(self, name: str) -> int:
        """Find the one column of the table that has a name."""
        if self.table is None or name not in self.names:
            raise self.unknown(name)
        if self.names.count(name) > 1:
            raise MIWOLSError(
                f"The data has duplicate columns named {name!r}. Rename or remove "
                "all but one, as in data.loc[:, ~data.columns.duplicated()]."
            )
        return self.names.index(name)

    def _read(self, name: str) -> Column:
        position = self.position(name)
        assert self.table is not None
        column = read_column(name, self.table.read(position))
        return column if self.is_whole else column.take(self.rows)

    def _aligned(self, values: pd.Series, role: str) -> pd.Series:
        if values.index.equals(self.index):
            return values
        if values.index.is_unique and self.full_index.is_unique:
            positions = values.index.get_indexer(self.index)
            if (positions >= 0).all():
                return values.iloc[positions]
        raise MIWOLSError(
            f"The index of {role} does not match the data's. Take it from the same "
            "frame, or pass .to_numpy() to match rows by position."
        )

    def _hint(self, name: str) -> str:
        if self.table is None:
            return (
                " Saved results hold only the columns that their formulas use: "
                f"{listing(self.names)}. Pass the values themselves, or fit again."
            )
        if re.search(r"\.\w+\(.*\)$", name):
            return (
                " The fit worked that term out once, for all of its table. Give the "
                "new rows a column of that name, or fit with a column of your own."
            )
        for separator in ";", "\t", "|", ",", " ":
            for header in self.names:
                parts = [part.strip('" ') for part in header.split(separator)]
                if name in parts and len(parts) > len(self.names):
                    return (
                        f" Its header {header[:40]!r} holds several names, so the "
                        "file was read with the wrong separator. Read it again with "
                        f"sep={separator!r}."
                    )
        cells = (cell for row in self.table.head() for cell in row)
        if any(name in str(cell).replace(";", " ").split() for cell in cells):
            return (
                " That name appears among the values, so the file has rows above its "
                "header. Read it again with skiprows=."
            )
        if name in self.table.index.names:
            return " It is part of the index: use data.reset_index()."
        if name in map(str.strip, self.names):
            return (
                " Its header has spaces around that name. Remove them with "
                "data.rename(columns=str.strip)."
            )
        if near := suggestion(name, self.names):
            is_plain = all(other.isidentifier() for other in self.names)
            return near + (
                "" if is_plain else ' A name with spaces goes inside Q("...").'
            )
        return f" Check the spelling: its columns are {listing(self.names, 12)}."


def _subset_rows(positions: pd.Series, subset: Any) -> Array:
    """Select as statsmodels does, with .loc, but read a 0 or 1 per row as a mask."""
    if not isinstance(subset, pd.Series | pd.Index | list | slice | str):
        subset = np.asarray(subset)
    if np.ndim(subset) == 1 and len(subset) == len(positions) > 2:
        flags = (
            subset
            if isinstance(subset, pd.Series)
            else pd.Series(subset, positions.index)
        )
        if flags.dtype.kind in "iuf" and flags.isin([0, 1]).all():
            subset = flags == 1
    try:
        rows = np.atleast_1d(np.asarray(positions.loc[subset]))
    except (LookupError, ValueError, TypeError, pd.errors.IndexingError) as error:
        raise MIWOLSError(
            f"subset does not select rows of the data ({error}). Give one True or "
            "False per row, or labels of the index."
        ) from error
    if not positions.index.is_unique and np.bincount(rows).max(initial=0) > 1:
        raise MIWOLSError(
            "subset repeats labels that several rows of the data share, so it would "
            "take each of those rows many times. Give one True or False per row."
        )
    return rows
