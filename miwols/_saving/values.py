"""
Convert between live values and the plain data that is saved.

Saved data holds only Python's own types, so it does not depend on module paths or
on the versions of NumPy, pandas or patsy. Every container is a tuple whose first
item is a tag. A tag's meaning never changes, since every format uses these.
"""

import contextlib
import datetime
import decimal
import hashlib
import importlib
import inspect
import io
import pickle
import sys
import zlib
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from miwols._errors import MIWOLSError
from miwols._pickling import dumps

_PLAIN = (
    *(type(None), bool, int, float, str, bytes, decimal.Decimal),
    *(datetime.date, datetime.time, datetime.datetime, datetime.timedelta),
)
_CONTAINERS = {"tuple": tuple, "list": list, "set": set}


class Unavailable:
    """Stands in for a user's object that could not be restored here."""

    def __init__(self, saved: tuple[Any, ...], reason: str) -> None:
        self.saved, self.reason = saved, reason

    @classmethod
    def because(cls, reason: str) -> "Unavailable":
        return cls(("unavailable", reason), reason)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self()

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise MIWOLSError(
            f"A function saved with these results is not available: {self.reason}. "
            "The estimates are intact; for this call, fit the model again."
        )


def encode(value: Any, arrays: dict[bytes, bytes] | None = None) -> Any:
    """Give plain data. Equal `arrays` become one object, which pickle writes once."""
    arrays = {} if arrays is None else arrays
    if type(value) in _PLAIN:
        return value
    if type(value) in _CONTAINERS.values():
        return type(value).__name__, [encode(item, arrays) for item in value]
    if type(value) is dict:
        return "dict", [(encode(k), encode(item, arrays)) for k, item in value.items()]
    if isinstance(value, np.ndarray) and value.dtype != object:
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        if (key := hashlib.sha256(buffer.getbuffer()).digest()) not in arrays:
            arrays[key] = zlib.compress(buffer.getvalue(), 1)
        return "array", arrays[key]
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if value is pd.NA or value is pd.NaT:
        return None
    if inspect.ismodule(value):
        return "module", value.__name__
    if isinstance(value, Unavailable):
        return value.saved
    if parts := _pandas_parts(value):
        return tuple(encode(part, arrays) for part in parts)
    return "object", dumps(value), tuple(sys.version_info[:2])


def _pandas_parts(value: Any) -> tuple[Any, ...] | None:
    match value:
        case pd.Timestamp():
            return "time", value.isoformat(), value.unit, _zone(value.tz)
        case pd.Timedelta():
            return "duration", value.isoformat(), value.unit
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.DatetimeTZDtype():
            return "zoned dtype", value.unit, _zone(value.tz)
        case pd.ArrowDtype():
            return "arrow dtype", str(value.pyarrow_dtype)
        case np.dtype() | pd.api.extensions.ExtensionDtype():
            return "dtype", str(value)
        case pd.Series():
            return "series", pd.Index(value, tupleize_cols=False), value.index
        case pd.MultiIndex():
            codes = [np.asarray(level) for level in value.codes]
            return "multi", list(value.levels), codes, list(value.names)
        case pd.RangeIndex():
            return "range", value.start, value.stop, value.step, value.name
        case pd.CategoricalIndex():
            parts = np.asarray(value.codes), value.categories, bool(value.ordered)
            return "categorical", *parts, value.name
        case pd.Index():
            is_array = isinstance(value.dtype, np.dtype) and value.dtype != object
            values = value.to_numpy() if is_array else value.tolist()
            return "index", values, value.dtype, value.name
    return None


def _zone(tz: Any) -> Any:
    """Give a time zone by name if it has one."""
    with contextlib.suppress(LookupError, TypeError, ValueError, OSError):
        return None if tz is None else pd.Timestamp(0, tz=str(tz)) and str(tz)
    return tz


def decode(saved: Any, record: Callable[[Any], Any] | None = None) -> Any:
    """Reverse `encode`. `record` reads the objects that only format 1 had."""
    if not isinstance(saved, tuple):
        return saved
    match saved:
        case "record", *_ if record:
            return record(saved)
        case "dict", pairs:
            return {decode(key): decode(item, record) for key, item in pairs}
        case "tuple" | "list" | "set" as tag, items:
            return _CONTAINERS[tag](decode(item, record) for item in items)
        case "array", data:
            return np.load(io.BytesIO(zlib.decompress(data)), allow_pickle=False)
        case "unavailable", reason:
            return Unavailable.because(reason)
        case "module" | "object", *_:
            return _restore(saved)
    return _pandas(*map(decode, saved))


def _pandas(*parts: Any) -> Any:
    match parts:
        case "timestamp", text:
            return pd.Timestamp(text)
        case "time", text, unit, zone:
            time = pd.Timestamp(text).as_unit(unit)
            return time if zone is None else time.tz_convert(zone)
        case "timedelta", text:
            return pd.Timedelta(text)
        case "duration", text, unit:
            return pd.Timedelta(text).as_unit(unit)
        case "period", ordinal, frequency:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "interval", left, right, closed:
            return pd.Interval(left, right, closed)
        case "zoned dtype", unit, zone:
            return pd.DatetimeTZDtype(unit, zone)
        case "dtype" | "arrow dtype" as tag, name:
            return _dtype(name, tag == "arrow dtype")
        case "series", values, index:
            return pd.Series(values, index)
        case "multi", levels, codes, names:
            return pd.MultiIndex(levels, codes, names=names)
        case "range", start, stop, step, name:
            return pd.RangeIndex(start, stop, step, name=name)
        case "categorical", codes, categories, ordered, name:
            values = pd.Categorical.from_codes(codes, categories, ordered)
            return pd.CategoricalIndex(values, name=name)
        case "index", values, dtype, name:
            try:
                return pd.Index(values, dtype, name=name, tupleize_cols=False)
            except (TypeError, ValueError, ImportError):  # A dtype unknown here.
                return pd.Index(values, name=name, tupleize_cols=False)
    raise MIWOLSError(f"The saved results are damaged: unknown part {parts[0]!r}.")


def _dtype(name: str, is_arrow: bool) -> Any:
    """Give a dtype by name, or None if it is unknown here."""
    try:
        if not is_arrow:
            return pd.api.types.pandas_dtype(name)
        if name == "string":  # pandas reads 'string[pyarrow]' as another dtype.
            return pd.ArrowDtype(importlib.import_module("pyarrow").string())
        return pd.api.types.pandas_dtype(f"{name}[pyarrow]")
    except (TypeError, ImportError, NotImplementedError):
        return None


def _restore(saved: tuple[Any, ...]) -> Any:
    """Restore a user's object, without letting its absence spoil the rest."""
    # Code saved by value is bytecode, which can crash another version of Python.
    is_code = saved[0] == "object" and b"cloudpickle" in saved[1]
    if is_code and saved[2] != tuple(sys.version_info[:2]):
        return Unavailable(saved, "it was saved under Python {}.{}".format(*saved[2]))
    try:
        if saved[0] == "module":
            return importlib.import_module(saved[1])
        return pickle.loads(saved[1])
    except Exception as error:
        return Unavailable(saved, repr(error))
