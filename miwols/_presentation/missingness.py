"""Describe the missing values in a table, before any model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._checks import emit
from miwols._data.grouping import grouping_label_notes, read_grouping
from miwols._data.patterns import find_patterns, pattern_label
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError


@public
def missingness(
    data: Any, columns: Sequence[str] | str | None = None, by: Any = None
) -> pd.DataFrame:
    """
    Count missing values by column and by pattern.

    Parameters
    ----------
    data : DataFrame
        Any table that the models accept. Blank text counts as missing.
    columns : sequence of str, optional
        The columns to describe; by default all but `by`.
    by : str or array_like, optional
        The treatment, or any other grouping.

    Returns
    -------
    DataFrame
        ``count`` and ``share``, then both again for each group, as in
        ``share[qsmk=1]``. The index has three sections: ``variable``, the rows
        missing each column; ``pattern``, the rows missing exactly some columns;
        and ``rows``, with ``complete cases``, ``incomplete`` and ``all``.

    Examples
    --------
    >>> import miwols
    >>> table = miwols.missingness(miwols.datasets.load_nhefs(), ["income", "price71"])
    >>> table.loc["variable", "count"].to_dict()
    {'income': 62, 'price71': 92}
    """
    sample = Sample.of(data)
    if not len(sample):
        raise MIWOLSError("The data has no rows. Check how it was read.")
    if columns is None:
        columns = [n for n in sample.names if not (isinstance(by, str) and n == by)]
    names = (
        [columns]
        if isinstance(columns, str)
        else list(dict.fromkeys(map(str, columns)))
    )
    sample.expecting([*names, by])
    codes, patterns = find_patterns(sample, sample.partial(names))
    incomplete = sample.missing(tuple(names))
    groups = {"": np.ones(len(sample), dtype=bool)}
    if by is not None:
        emit(grouping_label_notes(sample, by))
        numbers, labels = read_grouping(sample, by)
        prefix = f"{labels.name}=" if labels.name else ""
        groups |= {f"[{prefix}{label}]": numbers == i for i, label in enumerate(labels)}

    table = {}
    for suffix, rows in groups.items():
        counts = np.array(
            [
                *(sample.column(name).missing[rows].sum() for name in names),
                *np.bincount(codes[rows], minlength=len(patterns)),
                *((~incomplete[rows]).sum(), incomplete[rows].sum(), rows.sum()),
            ]
        )
        table[f"count{suffix}"], table[f"share{suffix}"] = counts, counts / rows.sum()
    sections = {
        "variable": names,
        "pattern": [pattern_label(pattern) for pattern in patterns],
        "rows": ["complete cases", "incomplete", "all"],
    }
    # Levels in this order keep the index sorted, so pandas can slice it quietly.
    keys = [(section, name) for section, labels in sections.items() for name in labels]
    levels = [
        pd.Categorical(part, list(dict.fromkeys(part)))
        for part in zip(*keys, strict=True)
    ]
    return pd.DataFrame(
        table, pd.MultiIndex.from_arrays(levels, names=["section", "name"])
    )
