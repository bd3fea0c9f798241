"""One representation for a column, whatever dtype it arrived in."""

import datetime
import decimal
import numbers
from collections.abc import Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from miwols._data.tables import SORTED, Table
from miwols._errors import MIWOLSError
from miwols._typing import Array

Kind = Literal["number", "boolean", "text", "category", "date"]

# The smallest number of SAS's transport format, which pandas gives for its zero.
XPORT_ZERO = 16.0**-65
_LONG = 10_000
_INT64, _FLOAT32 = np.dtype(np.int64), np.dtype(np.float32)
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_INTERVAL = {"months": pd.Timedelta(days=30)} | {
    unit: pd.Timedelta(1, unit) for unit in ("days", "microseconds", "nanoseconds")
}


@dataclass(frozen=True, eq=False)
class Column:
    """
    A checked column that shares no memory with the user's data.

    A number column holds floats, NaN where missing. Every other kind holds
    narrow positions in `levels`, -1 where missing. `dtype` recalls a date's unit and
    zone, or that numbers were integers or float32. Integers too long for floats
    are also kept `exact`. A category `has_lost_order` if its table could not keep one.
    Durations that were SQL intervals may have had months, as `has_months` says.
    """

    name: str
    kind: Kind
    values: Array
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    dtype: Any = None
    exact: Array | None = None
    has_lost_order: bool = False
    has_months: bool = False

    @cached_property
    def missing(self) -> Array:
        mask = np.isnan(self.values) if self.kind == "number" else self.values < 0
        # Fresh zeros take no memory until they are written to.
        return mask if mask.any() else np.zeros(len(mask), dtype=bool)

    @property
    def identities(self) -> Array:
        """Values that are equal just where the rows are, even for long integers."""
        if self.exact is None:
            return self.values
        if not self.missing.any():
            return self.exact
        return np.where(self.missing, np.inf, self.exact.astype(object))

    def take(self, rows: Array) -> "Column":
        """Keep some rows, by position or by mask."""
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Several times faster than a scattered mask.
        exact = None if self.exact is None else self.exact[rows]
        return replace(self, values=self.values[rows], exact=exact)

    @cached_property
    def level_counts(self) -> Array:
        return np.bincount(self.values + 1, minlength=len(self.levels) + 1)[1:]

    def as_labels(self) -> "Column":
        """Code the column by the levels that occur in it."""
        if self.kind == "number":
            values = self.values
            if (small := self._as_small_numbers()) is not None:
                return small.as_labels()
            if self.exact is not None:
                values = self.exact.astype(object)
                values[self.missing] = None
            codes, levels = pd.factorize(values, sort=True)
            codes = codes.astype(_code_type(levels))
            return Column(self.name, "category", codes, tuple(map(_label, levels)))
        # The first rows usually have every level.
        first = np.bincount(self.values[:_LONG] + 1, minlength=len(self.levels) + 1)
        if first[1:].all():
            return self
        used = np.flatnonzero(self.level_counts)
        if len(used) == len(self.levels):
            return self
        return self.with_levels(tuple(self.levels[i] for i in used))

    def _as_small_numbers(self) -> "Column | None":
        """Spare a long column of codes, such as 0 and 1, the cost of hashing."""
        values = self.values
        if len(values) < _LONG or not 0 <= values.min() <= values.max() < 100:
            return None
        codes = values.astype(np.int8)
        is_whole = (codes == values).all()
        return (
            Column(self.name, "category", codes, tuple(range(codes.max() + 1)))
            if is_whole
            else None
        )

    def with_levels(self, levels: tuple[Any, ...]) -> "Column":
        """Recode to other levels; a label that is not among them becomes -1."""
        if levels == self.levels:
            return replace(self, levels=levels)
        position = {level: i for i, level in enumerate(levels)}
        lookup = [position.get(level, -1) for level in self.levels] + [-1]
        values = np.array(lookup, _code_type(levels)).take(self.values)
        return replace(self, values=values, levels=levels)

    def as_numbers(self) -> Array | None:
        """Give the values as floats, or None if some label is not a number."""
        if self.kind == "number":
            return self.values
        used = self.as_labels()
        if not all(isinstance(level, _NUMBERS) for level in used.levels):
            return None
        return np.array([*used.levels, np.nan], dtype=float)[used.values]

    @property
    def is_integer(self) -> bool:
        return self.kind == "number" and self.dtype == np.int64

    def as_typed(self) -> "Column":
        """Give a float32 column the decimals that it stands for."""
        if self.kind != "number" or self.dtype != np.float32:
            return self
        return replace(self, values=decimals(self.values), dtype=None)

    def as_series(self, integers: Any = float) -> pd.Series:
        """Give the form that formula code expects, with this type for integers."""
        if self.kind == "number":
            values = self.values
            if self.is_integer and integers is not float and not self.missing.any():
                whole = values.astype(np.int64) if self.exact is None else self.exact
                values = whole.astype(object) if integers is object else whole
            return pd.Series(values, name=self.name, copy=True)
        levels = pd.Index(self.levels, tupleize_cols=False)
        if isinstance(self.dtype, pd.DatetimeTZDtype):
            levels = pd.to_datetime(levels, utc=True)  # New rows may mix time zones.
        if self.dtype is not None:
            levels = levels.astype(self.dtype)
        if self.kind == "category":
            coded = pd.Categorical.from_codes(self.values, levels, self.ordered)
            return pd.Series(coded, name=self.name)
        return pd.Series(levels.take(self.values), name=self.name).mask(self.missing)


def _code_type(levels: Sized) -> Any:
    """Give the narrowest type with room for each level, and for a missing one."""
    return np.min_scalar_type(-len(levels) - 2)


def decimals(values: Array) -> Array:
    """Give the short decimals that round to these values in float32, where any do."""
    with np.errstate(all="ignore"):
        places = 6 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.clip(places, 0, 22)
        short = np.round(values * scale) / scale
        return np.where(
            (short.astype(np.float32) == values) & (places > 0), short, values
        )


def missing_label(levels: tuple[Any, ...]) -> str:
    """Name a level for missing values, apart from any that the data has."""
    label = "missing"
    while label in levels:
        label = f"({label})"
    return label


def read_column(name: str, values: Any) -> Column:
    """Convert any one-dimensional values to a Column."""
    if isinstance(values, Column):
        return values
    if not isinstance(values, pd.Series):
        values = _as_series(name, values)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = [_label(level) for level in dtype.categories]
        codes = values.cat.codes.to_numpy()
        column = _coded(name, "category", codes, labels, bool(dtype.ordered))
        is_sorted = values.name in values.attrs.get(SORTED, ())
        return replace(column, has_lost_order=is_sorted)
    if dtype.kind in "iuf":
        return _numbers(name, values)
    if dtype == np.bool_ and (flags := values.to_numpy()).any() and not flags.all():
        return Column(name, "boolean", flags.astype(np.int8), (False, True))
    if dtype.kind == "c":
        raise MIWOLSError(
            f"Column {name!r} holds complex numbers. Use its real part or modulus."
        )
    try:
        codes, uniques = _factorized(values)
    except (TypeError, NotImplementedError) as error:
        raise MIWOLSError(
            f"Column {name!r} holds lists or other nested values. "
            "Give it one number or label per row."
        ) from error
    has_months = any(type(v) is pd.DateOffset and v.kwds.get("months") for v in uniques)
    column = _classified(name, codes, list(map(_as_duration, uniques)))
    if column.kind != "date":
        return column
    # The unit and the time zone must outlast the levels.
    is_own = dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype)
    dtype = dtype if is_own else pd.Index(column.levels).dtype
    return replace(column, dtype=dtype, has_months=has_months)


def _as_duration(value: Any) -> Any:
    """Read the offset that stands for an SQL INTERVAL."""
    if type(value) is not pd.DateOffset or not value.kwds.keys() <= _INTERVAL.keys():
        return value
    parts = (size * _INTERVAL[unit] for unit, size in value.kwds.items())
    return value.n * sum(parts, pd.Timedelta(0))


def _numbers(name: str, values: pd.Series) -> Column:
    dtype = getattr(values.dtype, "subtype", values.dtype)
    floats = np.array(
        values
        if isinstance(values.dtype, np.dtype)
        else values.to_numpy(float, na_value=np.nan),
        dtype=float,
    )
    if dtype.kind == "f":
        floats[floats == XPORT_ZERO] = 0
        return Column(
            name, "number", floats, dtype=_FLOAT32 if dtype.itemsize == 4 else None
        )
    exact = None
    ends = (f.reduce(floats, initial=0) for f in (np.fmin, np.fmax))
    if dtype.itemsize == 8 and max(map(abs, ends)) >= 2**53:
        exact = values.fillna(0).to_numpy(f"{dtype.kind}8", copy=True)
    return Column(name, "number", floats, dtype=_INT64, exact=exact)


def _factorized(values: pd.Series) -> tuple[Array, Any]:
    try:
        return pd.factorize(values)
    except TypeError:  # As with Stata's .a to .z, which are missing values.
        is_missing = values.map(lambda value: isinstance(value, StataMissingValue))
        return pd.factorize(values.mask(is_missing))


def _as_series(name: str, values: Any) -> pd.Series:
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    if type(values).__module__.startswith("polars") and hasattr(values, "to_frame"):
        return Table.of(values.to_frame()).read(0)
    if isinstance(values, list) and any(
        value is None for value in values
    ):  # Keeps long integers whole.
        return pd.Series(values, dtype=object)
    if not isinstance(values, list | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype in ("m8[Y]", "m8[M]"):
        values = values.astype("m8[s]")  # pandas refuses months and years.
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise MIWOLSError(
            f"{name} must have one value per row, but has shape {np.shape(values)}."
        )
    return pd.Series(values)


def _classified(name: str, codes: Array, uniques: list[Any]) -> Column:
    """Decide what a column is from the values it holds, not from its dtype."""
    present = [value for value in uniques if not _is_blank(value)]
    kind: Kind
    if present and all(isinstance(value, bool | np.bool_) for value in present):
        kind = "boolean"
    elif all(isinstance(value, _NUMBERS) for value in present):
        return _from_objects(name, codes, uniques, present)
    elif all(isinstance(value, _DATES) for value in present):
        kind = "date"
    else:
        kind = "text"
    labels = [_label(value) for value in uniques]
    if kind == "text":
        labels = [str(label) for label in labels]
    column = _coded(name, kind, codes, labels)
    try:
        return column.with_levels(tuple(sorted(column.levels)))
    except TypeError:  # Dates mixed with times have no order.
        return column


def _from_objects(
    name: str, codes: Array, uniques: list[Any], present: list[Any]
) -> Column:
    floats = [np.nan if _is_blank(value) else float(value) for value in uniques]
    column = _numbers(name, pd.Series([*floats, np.nan])).take(codes)
    is_long = np.fmax.reduce(np.abs(floats), initial=0) >= 2**53
    kinds = (numbers.Integral, decimal.Decimal) if is_long else numbers.Integral
    if not all(isinstance(v, kinds) and v % 1 == 0 for v in present):
        return column
    exact = None
    if is_long:
        whole = [0 if _is_blank(value) else int(value) for value in uniques]
        fits = max(map(abs, whole)) < 2**63
        exact = np.array([*whole, 0], np.int64 if fits else object)[codes]
    return replace(column, dtype=_INT64, exact=exact)


def _coded(
    name: str, kind: Kind, codes: Array, labels: list[Any], ordered: bool = False
) -> Column:
    """Build a column of labels, with blank labels as missing."""
    levels = tuple(dict.fromkeys(label for label in labels if not _is_blank(label)))
    raw = Column(name, kind, codes.astype(_code_type(labels)), tuple(labels), ordered)
    return raw.with_levels(levels)


def _is_blank(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return not value.strip()
    return isinstance(value, StataMissingValue)


def _label(value: Any) -> Any:
    """Give a plain Python label, the same for 2, 2.0 and np.int8(2)."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and (value.is_integer() or value == XPORT_ZERO):
        return int(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if type(value) is str and not value.isascii():
        # pandas' strings cannot hold a byte that was left undecoded.
        return value.encode(errors="backslashreplace").decode()
    return value
