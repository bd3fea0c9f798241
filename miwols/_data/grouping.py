"""Read a `by=` argument."""

from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.columns import missing_label
from miwols._data.labels import label_notes
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._typing import Array

_MAX_GROUPS = 200


def grouping_keys(sample: Sample, by: Any) -> list[Any]:
    """Tell a list of columns' names from a list with a value for each row."""
    is_names = isinstance(by, list | tuple) and 0 < len(by) < len(sample)
    return list(by) if is_names and all(isinstance(key, str) for key in by) else [by]


def grouping_label_notes(sample: Sample, by: Any) -> list[Note]:
    """Check the labels that make the groups."""
    columns = (sample.per_row(key, "by") for key in grouping_keys(sample, by))
    labelled = (column.as_labels() for column in columns if column.kind != "number")
    return [note for column in labelled for note in label_notes(column)]


def read_grouping(sample: Sample, by: Any) -> tuple[Array, pd.Index]:
    """Give each row's group number, and the groups' labels; missing is a group too."""
    keys = grouping_keys(sample, by)
    columns = [sample.per_row(key, "by").as_labels() for key in keys]
    codes = np.column_stack([c.values % (len(c.levels) + 1) for c in columns])
    combined = np.ravel_multi_index(tuple(codes.T), tuple(codes.max(axis=0) + 1))
    _, first, groups = np.unique(combined, return_index=True, return_inverse=True)
    if len(first) > _MAX_GROUPS:
        raise MIWOLSError(
            f"by= gives {len(first):,} groups, more than {_MAX_GROUPS}. Cut a "
            "continuous column into bands first, as with pd.cut."
        )
    levels = []
    for key, column, positions in zip(keys, columns, codes[first].T, strict=True):
        labels = (*column.levels, missing_label(column.levels))
        name = key if isinstance(key, str) else None
        levels.append(pd.Index([labels[i] for i in positions], name=name))
    return groups, levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
