"""Cheap looks at a sample, for checks that run on every fit."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._typing import Array

SCREENED_ROWS = 20_000


@functools.lru_cache(maxsize=4)
def some_rows(rows: int, most: int = SCREENED_ROWS) -> Array:
    """Choose the same positions every time, with no period that a table could share."""
    chosen = np.arange(min(rows, most))
    if rows > most:
        chosen = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    chosen.flags.writeable = False
    return chosen


def cell_codes(columns: Iterable[Array], rows: int) -> Array:
    """Give one number to the rows that agree in every column. Blanks agree."""
    codes = np.zeros(rows, np.intp)
    for values in columns:
        own, levels = pd.factorize(values, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes


def spare_columns(sample: Sample, names: Sequence[str]) -> Iterator[Column]:
    """Read columns that the user did not ask for, if that takes no query."""
    # A lazy table has no first rows at hand.
    is_in_memory = bool(names and sample.table and len(sample.table.head()))
    for name in names:
        if is_in_memory or name in sample.columns:
            with contextlib.suppress(MIWOLSError):  # It need not be fit for a model.
                yield sample.per_row(name, name)
