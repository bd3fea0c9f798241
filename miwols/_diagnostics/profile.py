"""The effect along one modifier, averaged over the others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from miwols._data.columns import missing_label
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._inference.estimate import estimate_frame
from miwols._inference.fit import Fit

_GRID, _FEW_VALUES, _BACKGROUND_ROWS = 60, 6, 2000


def effect_profile(
    fit: Fit, name: str, alpha: float
) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    """Give the effects where a modifier is seen and unseen, and if it is continuous."""
    blip, sample = fit.spec.blip, fit.spec.sample
    used = blip.data_columns
    if name not in used:
        raise MIWOLSError(
            f"The blip does not vary with {name!r}; it uses "
            f"{listing(used) or 'no column'}. Fit again with it in blip=."
        )
    column = sample.column(name)
    seen = np.flatnonzero(~column.missing)
    values = np.unique(column.values[seen])
    is_coded = any(
        f.expression.coding and name in f.expression.variables for f in blip.factors
    )
    is_curve = column.kind == "number" and len(values) > _FEW_VALUES and not is_coded
    if is_curve:
        values = np.linspace(values[0], values[-1], _GRID)
    # Evenly spaced rows stand for the other modifiers in a large sample.
    rows = seen[:: len(seen) // _BACKGROUND_ROWS + 1] if len(used) > 1 else seen[:1]
    columns = {v: sample.column(v).take(np.tile(rows, len(values))) for v in used}
    columns[name] = replace(column, values=np.repeat(values, len(rows)))
    size = len(rows) * len(values)
    design = blip.on(Sample(pd.RangeIndex(size), np.arange(size), columns))
    contrasts = design.reshape(len(values), len(rows), -1)
    weights = fit.spec.problem.sample_weights
    means = np.average(contrasts, axis=1, weights=weights[rows])
    labels = values if column.kind == "number" else [column.levels[i] for i in values]
    table = estimate_frame([fit.blip.contrast(means)], labels, alpha)
    unseen = table.iloc[:0]
    if column.missing.any():
        mean = np.average(blip.matrix, axis=0, weights=weights * column.missing)
        unseen = estimate_frame(
            [fit.blip.contrast(mean[None])], [missing_label(column.levels)], alpha
        )
    return table, unseen, is_curve
