"""
Convert between live objects and the plain data that is saved.

Saved data holds only Python's own types, so it does not depend on module paths or
on the versions of NumPy, pandas or patsy. Every container is a tuple whose first
item is a tag.
"""

import dataclasses
import datetime
import decimal
import importlib
import inspect
import io
import pickle
import sys
import zlib
from collections.abc import Mapping
from typing import Any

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

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise MIWOLSError(
            f"A function saved with these results is not available: {self.reason}. "
            "The estimates are intact; for this call, fit the model again."
        )


class Encoder:
    """Encodes a graph of objects, keeping shared ones shared."""

    def __init__(self, records: Mapping[str, type]) -> None:
        self._tags = {kind: tag for tag, kind in records.items()}
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._seen:
            # Holding the value stops its id from being reused.
            self._seen[id(value)] = value, self._encode(value)
        return self._seen[id(value)][1]

    def _encode(self, value: Any) -> Any:
        if type(value) in self._tags:
            names = [
                f.name
                for f in dataclasses.fields(value)
                if f.metadata.get("saved", True)
            ]
            fields = {name: self(getattr(value, name)) for name in names}
            return "record", self._tags[type(value)], fields
        if type(value) in _CONTAINERS.values():
            return type(value).__name__, [self(item) for item in value]
        if type(value) is dict:
            return "dict", [(self(key), self(item)) for key, item in value.items()]
        if isinstance(value, np.ndarray) and value.dtype != object:
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            return "array", zlib.compress(buffer.getvalue(), 1)
        if isinstance(value, np.number | np.bool_ | np.str_):
            return value.item()
        if isinstance(value, pd.Index):
            return self._index(value)
        return self._scalar(value)

    def _scalar(self, value: Any) -> Any:
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, pd.Timestamp):
            return "timestamp", value.isoformat()
        if isinstance(value, pd.Timedelta):
            return "timedelta", value.isoformat()
        if isinstance(value, pd.Period):
            return "period", value.ordinal, value.freqstr
        if isinstance(value, pd.Interval):
            return "interval", self(value.left), self(value.right), value.closed
        if inspect.ismodule(value):
            return "module", value.__name__
        if isinstance(value, Unavailable):
            return value.saved
        return "object", dumps(value), tuple(sys.version_info[:2])

    def _index(self, index: pd.Index) -> Any:
        name = self(index.name)
        if isinstance(index, pd.MultiIndex):
            codes = [np.asarray(level) for level in index.codes]
            return (
                "multi",
                self(list(index.levels)),
                self(codes),
                self(list(index.names)),
            )
        if isinstance(index, pd.RangeIndex):
            return "range", index.start, index.stop, index.step, name
        if isinstance(index, pd.CategoricalIndex):
            parts = np.asarray(index.codes), index.categories, bool(index.ordered)
            return "categorical", *map(self, parts), name
        is_array = isinstance(index.dtype, np.dtype) and index.dtype != object
        values = index.to_numpy() if is_array else index.tolist()
        return "index", self(values), str(index.dtype), name


class Decoder:
    """Reverses Encoder."""

    def __init__(self, records: Mapping[str, type]) -> None:
        self._records = records
        self._seen: dict[int, Any] = {}

    def __call__(self, saved: Any) -> Any:
        if not isinstance(saved, tuple):
            return saved
        if id(saved) not in self._seen:
            self._seen[id(saved)] = self._decode(saved)
        return self._seen[id(saved)]

    def _decode(self, saved: tuple[Any, ...]) -> Any:
        match saved:
            case "record", tag, fields:
                return self._records[tag](**{k: self(v) for k, v in fields.items()})
            case "dict", pairs:
                return {self(key): self(item) for key, item in pairs}
            case "tuple" | "list" | "set" as tag, items:
                return _CONTAINERS[tag](self(item) for item in items)
            case "array", data:
                return np.load(io.BytesIO(zlib.decompress(data)), allow_pickle=False)
            case "module" | "object", *_:
                return _restore(saved)
        return self._pandas(saved[0], *map(self, saved[1:]))

    def _pandas(self, tag: str, *parts: Any) -> Any:
        match tag, *parts:
            case "timestamp", text:
                return pd.Timestamp(text)
            case "timedelta", text:
                return pd.Timedelta(text)
            case "period", ordinal, frequency:
                return pd.Period(ordinal=ordinal, freq=frequency)
            case "interval", left, right, closed:
                return pd.Interval(left, right, closed)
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
        raise MIWOLSError(f"The saved results are damaged: unknown part {tag!r}.")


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
