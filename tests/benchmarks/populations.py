"""How often the warnings about populations come, which calibration.py runs."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.benchmarks.tools import REPS, repeat
from tests.helpers import fit

# The rows; the treatment's intercept and slope; how much the effect varies with c.
DESIGNS = {
    "small trial": (100, 0, 0, 1),
    "trial": (2000, 0, 0, 1),
    "rare treatment": (2000, -3.5, 0.3, 0),
    "small study": (200, -0.5, 0.6, 0),
    "good overlap": (2000, -1, 0.6, 0),
    "fair overlap": (2000, -1, 1, 0),
    "fair overlap, large": (20_000, -1, 1, 0),
    "weak overlap": (2000, -1, 1.5, 0),
    "poor overlap": (2000, -1, 2, 0),
    "very poor overlap": (2000, -1, 3, 0),
    "effect varies": (2000, -1.5, 0.8, 1),
}


def warned_and_covered(seed, rows, intercept, slope, variation):
    """The outcome model lacks a square, so the weights must do the work."""
    rng = np.random.default_rng(seed)
    c = rng.normal(size=rows)
    z = rng.binomial(1, expit(intercept + slope * c))
    y = c + 0.5 * c**2 + z * (0.2 + variation * c) + rng.normal(size=rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fit(pd.DataFrame({"y": y, "z": z, "c": c}), "c")
        effect = res.average_effect(augment=True).iloc[0]
    said = {warning.message.code for warning in caught}
    covers = effect.ci_lower < 0.2 < effect.ci_upper
    return ["population-matters" in said, "poor-overlap" in said, covers]


def populations():
    """Warnings from average_effect(augment=True) with no estimand, in percent."""
    rates = [
        repeat(warned_and_covered, REPS, *d).mean(axis=0) for d in DESIGNS.values()
    ]
    columns = ["two answers", "poor overlap", "coverage of the ATE"]
    print((100 * pd.DataFrame(rates, list(DESIGNS), columns)).round(1).to_string())
