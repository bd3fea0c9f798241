"""E-values: how strong a confounder must be to explain a ratio away."""

import numpy as np
import pandas as pd

from miwols._study.specification import Specification

# Below this risk, a hazard ratio is close to the risk ratio.
_RARE = 0.15


def evalue_frame(ratios: pd.DataFrame) -> pd.DataFrame:
    """Give the E-values of a table of ratios, and of their limits nearer to 1."""
    ratio, lower, upper = ratios["estimate"], ratios["ci_lower"], ratios["ci_upper"]
    limit = lower.where(ratio > 1, upper)
    of_limit = _evalue(limit).mask((lower <= 1) & (upper >= 1), 1)
    return pd.DataFrame(
        {
            "ratio": ratio,
            "limit": limit,
            "evalue": _evalue(ratio),
            "evalue_limit": of_limit,
        }
    )


def hazard_evalue_frame(
    hazard_ratios: pd.DataFrame, spec: Specification
) -> pd.DataFrame:
    """Give the same for the risk ratios that hazard ratios stand for."""
    ratios = hazard_ratios[["estimate", "ci_lower", "ci_upper"]]
    events, problem = spec.outcome.events, spec.problem
    assert events is not None
    # Each event also stands for those that censoring hid, as in Kaplan-Meier.
    in_all = events * problem.censoring.inverse_chances
    if np.average(in_all, weights=problem.sample_weights) >= _RARE:
        ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
    table = evalue_frame(ratios).assign(hazard_ratio=hazard_ratios["estimate"])
    return table.rename_axis(columns=hazard_ratios.columns.name)


def _evalue(ratio: pd.Series) -> pd.Series:
    above = np.maximum(ratio, 1 / ratio)
    return above + np.sqrt(above * (above - 1))
