"""The simulation of the default learners, which calibration.py runs."""

import numpy as np

import miwols
from tests.benchmarks.tools import REPS, repeat, row, summarised
from tests.helpers import make_curved, model


def learned(seed, shape):
    data, stack = (
        make_curved(4000, seed, shape),
        miwols.CrossFit(seed=seed, progress=False),
    )
    return [
        row(model(data, "c + v + x", method, learners=own).fit().average_effect(), 1)
        for method in ("gest", "aipw")
        for own in (None, stack)
    ]


def learners():
    """The default learners against the formulas, n = 4,000."""
    names = [
        f"{m}, {kind}" for m in ("gest", "aipw") for kind in ("formulas", "learners")
    ]
    for shape, share in ("rough", 3), ("smooth", 2), ("linear", 1), ("hard", 1):
        reps = REPS * share // 20
        found = repeat(learned, reps, shape)
        print(f"The truth is {shape}, {reps} replicates")
        print(summarised(found, names))
        errors = np.sqrt((found[..., 0] ** 2).mean(axis=0))
        print(
            "Root mean squared error, over the formulas':",
            errors[1::2] / errors[::2],
            flush=True,
        )
