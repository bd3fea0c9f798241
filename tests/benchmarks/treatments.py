"""The simulations of several arms and of doses, which calibration.py runs."""

import itertools

from tests.benchmarks.tools import REPS, repeat, row, summarised
from tests.helpers import make_arms, model

TERMS = "c + x", "c + x + I(c**2)"


def with_arms(seed, treatment, outcome):
    data, options = (
        make_arms(1000, seed),
        {"treatment": f"z ~ {treatment}", "blip": "c"},
    )
    found = []
    for method in "abs", "ipw", "aipw":
        table = model(data, outcome, method, **options).fit().average_effect(pairs=True)
        found += [row(table, truth, i) for i, truth in enumerate([1, 2, 1])]
    return found


def with_doses(seed, treatment, outcome):
    data, options = (
        make_arms(1000, seed),
        {"treatment": f"dose ~ {treatment}", "blip": "c"},
    )
    line = model(data, outcome, "gest", outcome="u", dose="linear", **options).fit()
    bent = model(
        data, outcome, "gest", outcome="bent", dose="quadratic", **options
    ).fit()
    free = 1.7**2 / 3  # The mean of c**2.
    return [
        row(line.average_effect(), 1),
        row(line.effects({"c": [1]}), 1.5),
        row(bent.dose_response(3), free + 3 - 9 / 4),
        row(bent.dose_response(4, reference=1), 3 - 15 / 4),
    ]


def run(function, names):
    for treatment, outcome in itertools.product([True, False], repeat=2):
        print("treatment model right:", treatment, "outcome model right:", outcome)
        found = repeat(function, REPS, TERMS[treatment], TERMS[outcome])
        print(summarised(found, names), flush=True)


def arms():
    """Three arms, n = 1,000. A wrong model lacks a square."""
    pairs = "b vs a", "c vs a", "c vs b"
    run(with_arms, [f"{m}, {p}" for m in ("abs", "ipw", "aipw") for p in pairs])


def doses():
    """A dose, n = 1,000. A wrong model lacks a square."""
    linear = ["linear, mean slope", "linear, slope at c = 1"]
    run(with_doses, [*linear, "quadratic, mean at 3", "quadratic, 4 against 1"])
