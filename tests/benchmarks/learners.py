"""The simulation of the default learners, which calibration.py runs."""

import numpy as np

import miwols
from tests.benchmarks.tools import REPS, repeat, row, summarised
from tests.helpers import make_curved, model


def learned(seed, curved):
    data, stack = (
        make_curved(2000, seed, curved),
        miwols.CrossFit(seed=seed, progress=False),
    )
    return [
        row(model(data, "c + v + x", method, learners=own).fit().average_effect(), 1)
        for method in ("gest", "aipw")
        for own in (None, stack)
    ]


def learners():
    """The default learners against the formulas, n = 2,000."""
    names = [
        f"{m}, {kind}" for m in ("gest", "aipw") for kind in ("formulas", "learners")
    ]
    for curved, reps in (True, REPS // 4), (False, REPS // 8):
        found = repeat(learned, reps, curved)
        print(f"Both formulas {'wrong' if curved else 'right'}, {reps} replicates")
        print(summarised(found, names))
        errors = np.sqrt((found[..., 0] ** 2).mean(axis=0))
        print(
            "Root mean squared error, over the formulas':",
            errors[1::2] / errors[::2],
            flush=True,
        )
