"""What the simulations share."""

import os
import warnings

import joblib
import numpy as np
import pandas as pd

REPS = int(os.environ.get("REPS", 2000))


def repeat(function, reps, *args):
    """Stack a function's rows of numbers over seeds 0, 1, ..."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(seed, *args)

    return np.array(joblib.Parallel(-1)(map(joblib.delayed(quietly), range(reps))))


def covers(interval, truth):
    low, high = np.asarray(interval).T
    return (low <= truth) & (truth <= high)


def row(table, truth, position=0):
    """Give an estimate's error, its standard error, and whether its interval covers."""
    estimate, std_err, low, high = table.iloc[position, :4]
    return [estimate - truth, std_err, low <= truth <= high]


def summarised(rows, names):
    """Sum up what row() gave, by replicate and then by analysis."""
    errors, std_errs, covered = np.moveaxis(rows, -1, 0)
    columns = {
        "bias": errors.mean(axis=0),
        "its error": errors.std(axis=0) / np.sqrt(len(rows)),
        "sd": errors.std(axis=0),
        "std err": std_errs.mean(axis=0),
        "coverage": covered.mean(axis=0),
    }
    return pd.DataFrame(columns, names).round(4).to_string()
