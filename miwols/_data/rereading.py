"""Check that a table which was read again is still the same table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from miwols._data.columns import Column
from miwols._errors import MIWOLSError
from miwols._typing import Array

# An engine's threads add in any order, which changes the last bits of an average.
_ROUNDING, _ROUNDING_OF_FLOAT32 = 1e-11, 1e-5


def changed() -> MIWOLSError:
    return MIWOLSError(
        "The table gave other rows when it was read again, as when its file has "
        "changed or its query is random. Build the model again, from a table that "
        "stays the same, such as a collected frame."
    )


def matching(old: Sequence[Column], new: Sequence[Column]) -> Array:
    """
    Find each old row among the new, since a join may give them in another order.

    Rows that are equal in all that was read before can take each other's place.
    """
    new = _coded_alike(old, new)
    order = _order(*(_hashes([c.identities for c in side]) for side in (old, new)))
    if order is not None:
        return order
    order = _order(*_rough_hashes(old, new))
    if order is None:
        raise changed()
    for a, b in zip(old, new, strict=True):
        # A chain of values, each near the next, has one hash and may be long.
        if _is_float(a) and not np.allclose(
            b.values[order], a.values, *_tolerances(a), equal_nan=True
        ):
            raise changed()
    return order


def check_same_cells(
    keys: Sequence[Sequence[Column]],
    people: Sequence[Array],
    outcomes: Sequence[Array] | None,
) -> None:
    """
    Refuse two counts unless their cells have the same people, mean and mean square.

    Each argument has the first count and then the second, whose cells may be finer.
    """
    hashes = _rough_hashes(keys[0], _coded_alike(*keys))
    cells, distinct = pd.factorize(np.concatenate(hashes))
    sides = np.split(cells, [len(people[0])])

    def totals(values: Sequence[Array]) -> list[Array]:
        each = zip(sides, people, values, strict=True)
        return [np.bincount(at, n * v, len(distinct)) for at, n, v in each]

    sizes, again = totals([np.ones(len(n)) for n in people])
    if (sizes != again).any():
        raise changed()
    if outcomes is None:
        return
    seen = [~np.isnan(y) for y in outcomes]
    if np.ptp(totals(seen), axis=0).any():
        raise changed()
    centre = np.average(outcomes[0][seen[0]], weights=people[0][seen[0]])
    centred = [np.nan_to_num(y - centre) for y in outcomes]
    spread = np.sqrt(np.average(centred[0] ** 2, weights=people[0]))
    slack = _ROUNDING * (abs(centre) + 100 * spread)
    for power, allowed in (1, slack), (2, 2 * slack * (spread + slack)):
        first, second = (t / sizes for t in totals([y**power for y in centred]))
        if not np.allclose(second, first, 100 * _ROUNDING, allowed):
            raise changed()


def _coded_alike(old: Sequence[Column], new: Sequence[Column]) -> list[Column]:
    recoded = [b.with_levels(a.levels) for a, b in zip(old, new, strict=True)]
    for a, b, c in zip(old, new, recoded, strict=True):
        # A label that is new would otherwise pass for a missing value.
        if a.kind != b.kind or not np.array_equal(b.missing, c.missing):
            raise changed()
    return recoded


def _order(first: Array, second: Array) -> Array | None:
    order = np.arange(len(first))
    if np.array_equal(first, second):
        return order
    order[np.argsort(first, kind="stable")] = np.argsort(second, kind="stable")
    return order if np.array_equal(first, second[order]) else None


def _hashes(columns: Sequence[Array]) -> Array:
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _rough_hashes(old: Sequence[Column], new: Sequence[Column]) -> list[Array]:
    """Hash each side's rows, taking floats that differ only by rounding as equal."""
    pairs = (_rough(a, b) for a, b in zip(old, new, strict=True))
    return list(map(_hashes, zip(*pairs, strict=True)))


def _rough(old: Column, new: Column) -> Sequence[Array]:
    if not _is_float(old):
        return old.identities, new.identities
    both = np.append(old.values, new.values)
    distinct, codes = np.unique(both, return_inverse=True)
    if not np.array_equal(np.sort(old.values), np.sort(new.values), equal_nan=True):
        is_apart = ~np.isclose(distinct[1:], distinct[:-1], *_tolerances(old))
        codes = np.append(0, np.cumsum(is_apart))[codes]
    return np.split(codes, [len(old.values)])


def _is_float(column: Column) -> bool:
    return column.kind == "number" and not column.is_integer


def _tolerances(column: Column) -> tuple[float, float]:
    """Give the relative and absolute errors, since a sum near 0 has cancelled."""
    relative = _ROUNDING_OF_FLOAT32 if column.dtype == np.float32 else _ROUNDING
    sizes = np.abs(column.values[np.isfinite(column.values) & (column.values != 0)])
    # The upper sizes, as most of a column can be such sums.
    usual = np.quantile(sizes, 0.9) if len(sizes) else 0.0
    return relative, relative * float(usual)
