"""The simulations of hazard= and of its warnings, which calibration.py runs."""

import warnings

import numpy as np
import pandas as pd

from miwols import datasets
from tests.benchmarks.tools import REPS, repeat, row, summarised
from tests.helpers import NHEFS_TERMS, fit, make_registry, registry_risks

DESIGNS = {
    "closing date": ("closing date", {"hazard": True}),
    "drop-out": ("drop-out", {"hazard": True}),
    "drop-out, event model wrong": (
        "drop-out",
        {"hazard": "year + x", "censoring": "c"},
    ),
    "at random": ("at random", {"hazard": True}),
    "closing date, no hazard": ("closing date", {}),
    "drop-out, no hazard": ("drop-out", {}),
    "drop-out, both models wrong": ("drop-out", {"hazard": "year + x"}),
    "at random, no hazard": ("at random", {}),
}
RISKS = {
    "outcome": "Surv(time, died)",
    "horizon": 5,
    "family": "binomial",
    "estimand": "ATE",
}
TRUTH = registry_risks()


def fitted_and_warned(data, terms="year + c + x", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fit(data, terms, None, **RISKS | options)
    codes = {warning.message.code for warning in caught}
    return res, bool(codes & {"dependent-censoring", "past-follow-up"})


def both_arms(seed, ending, options):
    res, warned = fitted_and_warned(make_registry(2000, seed, ending), **options)
    table = res.potential_outcomes()
    return [row(table, TRUTH[0], 0), row(table, TRUTH[1], 1), [warned] * 3]


def registries():
    """Each arm's risk by five years, in 2,000 rows."""
    for name, design in DESIGNS.items():
        rows = repeat(both_arms, REPS, *design)
        print(f"{name}: {rows[:, 2, 0].mean():.1%} warn of censoring")
        print(summarised(rows[:, :2], ["untreated", "treated"]), flush=True)


def false_alarms(seed):
    rng, nhefs = np.random.default_rng(seed), datasets.load_nhefs()
    cohorts = [make_registry(n, seed, "at random") for n in (200, 2000)]
    warned = [fitted_and_warned(data)[1] for data in cohorts]
    weights = rng.lognormal(size=2000)
    warned.append(fitted_and_warned(cohorts[1], sample_weights=weights)[1])
    warned.append(
        fitted_and_warned(cohorts[1].assign(time=np.ceil(cohorts[1].time)))[1]
    )
    for mean in 100, 5000:  # Most are censored, or 2%.
        end = rng.exponential(mean, len(nhefs))
        data = nhefs.assign(
            time=np.minimum(nhefs.months, end),
            died=nhefs.death * (nhefs.months <= end),
            z=nhefs.qsmk,
        )
        warned.append(fitted_and_warned(data, NHEFS_TERMS, horizon=100, family=None)[1])
    return warned


def censoring_alarms():
    """The percentage of fits that warn of censoring when it is random."""
    names = [
        "200 rows",
        "2,000 rows",
        "sample weights",
        "whole years",
        "NHEFS, heavy",
        "NHEFS, light",
    ]
    print(pd.Series(100 * repeat(false_alarms, REPS).mean(axis=0), names).to_string())


def log_ratio(seed):
    res, _ = fitted_and_warned(make_registry(2000, seed, "at random"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ratio, std_err = res.hazard_ratio().iloc[0, :2]
    return np.log(ratio), std_err / ratio, bool(caught)


def hazard_ratios():
    """The weighted Cox model, against its value in two million rows."""
    res, _ = fitted_and_warned(make_registry(2_000_000, REPS, "at random"), family=None)
    truth = np.log(res.hazard_ratio().estimate.item())
    estimate, std_err, warned = repeat(log_ratio, REPS).T
    covers = np.abs(estimate - truth) < 1.96 * std_err
    print(
        summarised(
            np.transpose([[estimate - truth, std_err, covers]], (2, 0, 1)),
            ["log ratio"],
        )
    )
    print(f"{warned.mean():.1%} warn")
