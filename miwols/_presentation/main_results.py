"""A paper's main table: each arm's counts and mean, and then their contrasts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from miwols._inference.estimand import Question
from miwols._inference.estimates import MEAN, Estimates, with_doubts


def main_frame(
    rows: Sequence[Estimates], labels: Sequence[str], alpha: float
) -> pd.DataFrame:
    """Stack the rows. An arm's mean has no test."""
    table = pd.concat([e.frame(alpha) for e in rows]).set_axis(labels)
    is_mean = np.concatenate([[e.measure == MEAN] * len(e.index) for e in rows])
    table.loc[is_mean, "p_value"] = np.nan
    table.columns.name, table.attrs = None, {"alpha": alpha}
    return with_doubts(table, [flag for e in rows for flag in e.doubted])


def row_labels(
    rows: Sequence[Estimates], arms: Sequence[str], contrasts: Sequence[str]
) -> list[str]:
    """Name each arm's row, and then each contrast's on each scale."""
    return [
        label
        for e in rows
        for label in (
            arms if e.measure == MEAN else [f"{e.title}, {c}" for c in contrasts]
        )
    ]


def crude_table(
    question: Question,
    counts: pd.DataFrame | None,
    rows: Sequence[Estimates],
    alpha: float,
) -> pd.DataFrame:
    """Give any counts beside the unadjusted estimates."""
    treatment = question.treatment
    labels = row_labels(rows, treatment.arm_names, treatment.main_contrasts)
    table = estimates = main_frame(rows, labels, alpha)
    if counts is not None:
        index = counts.index.union(estimates.index, sort=False)
        table = counts.reindex(index).join(estimates)
    table.attrs = estimates.attrs
    return table.rename_axis(columns="unadjusted")
