"""
Test each working model for omitted confounder-by-indicator interactions.

The statistic is Wald's, with the sandwich evaluated under the model as fitted, which
makes it a robust score test. Evaluated under the larger model, the sandwich rejects
far too often when a pattern has few rows, and the larger logistic model separates.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from miwols._covariance.sandwich import Clustered, plain_sandwich
from miwols._diagnostics.score_test import Masked, ScoreTest
from miwols._errors import MIWOLSError, check_option, listing
from miwols._estimators.outcome_regression import fit_outcome
from miwols._estimators.problem import outcome_design
from miwols._formula.design import Design
from miwols._inference.fit import Fit
from miwols._inference.pooling import pooled_chi2
from miwols._limits import limits
from miwols._numerics.families import BINOMIAL
from miwols._numerics.fitted import Fitted
from miwols._numerics.linalg import hstack
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix

# Weights follow the response if its weighted moments are off by this many errors.
_INFORMATIVE = 2.5


def interaction_tests(
    fit: Fit, confounder: str | None, against: Collection[str] | None
) -> pd.DataFrame:
    first, *others = tables = [_tests(one, confounder, against) for one in fit.members]
    if not others:
        return first
    for name in first.index[first["df"] > 0]:
        statistics, df = np.array([t.loc[name].iloc[:2] for t in tables]).T
        f, below = pooled_chi2(statistics, df.mean())
        p_value = special.fdtrc(df.mean(), below, f)
        first.loc[name, ["statistic", "p_value"]] = f * df.mean(), p_value
    return first


def _tests(
    fit: Fit, confounder: str | None, against: Collection[str] | None
) -> pd.DataFrame:
    spec, sandwich = fit.spec, plain_sandwich(fit.covariance)
    if isinstance(sandwich, Clustered):
        sandwich = replace(sandwich, use_correction=False)
    if spec.learned is not None:
        raise MIWOLSError(
            "Learners find their own interactions, so there is no formula to test. "
            "Compare their losses in the summary, and see plot_calibration()."
        )
    if not spec.partial:
        raise MIWOLSError(
            "No confounder is missing in the rows used, so there are no interactions "
            "with indicators to test."
        )
    if confounder not in (None, *spec.partial):
        raise MIWOLSError(
            f"{confounder!r} is not a partly missing confounder of this fit. "
            f"Use one of {listing(spec.partial)}."
        )
    names = list(spec.partial) if confounder is None else [confounder]
    for name in against or ():
        check_option("column in against", name, spec.confounders)
    designs = filter(None, [spec.propensity, spec.free])
    added = {design: _interactions(spec, design, names, against) for design in designs}
    problem, tests = spec.problem, {}
    weights, treatment = problem.sample_weights, problem.treatment
    # A yes/no response has a known variance; estimating it fails in small cells.
    if spec.propensity is not None:
        slopes, resid, is_unit = treatment.standardised()
        rows = np.tile(np.arange(len(weights)), len(slopes))
        each, products = weights[rows], added[spec.propensity]
        starts = products.base.shape[1] * np.arange(len(slopes[0]))[:, None]
        copies = Masked(
            _copies(slopes, products.base),
            [mask[rows] for mask in products.masks],
            [(starts + columns).ravel() for columns in products.columns],
        )
        is_known = is_unit and not sandwich.clusters
        is_known = is_known and not _are_informative(spec, rows, resid.ravel(), 1.0)
        resid = each * resid.ravel()
        noise = each if is_known else resid
        fitted = _copies(slopes, spec.propensity.basis.independent)
        tests["treatment"] = ScoreTest(
            fitted, copies, each, resid, noise, sandwich.on(rows)
        )
    if not problem.response.slopes:
        # Balancing weights would hide the very misfit that is being looked for.
        unweighted = fit_outcome(
            problem,
            Fitted(1.0),
            list(map(Fitted, treatment.terms)),
            np.ones(len(weights)),
        )
        resid, inside = unweighted.resid.value, ~unweighted.separated
        variance = problem.family.variance(problem.y.value - resid) * inside
        is_known = problem.family is BINOMIAL and spec.outcome.is_binary
        is_known &= not (problem.censoring.follows_outcome or sandwich.clusters)
        is_known = is_known and not _are_informative(spec, slice(None), resid, variance)
        weights = weights * problem.censoring.weights.value
        noise = np.sqrt(variance) if is_known else resid
        fitted = outcome_design(
            problem.free.independent, problem.blip.independent, *treatment.terms
        )
        tests["outcome"] = ScoreTest(
            fitted,
            added[spec.free],
            weights * variance,
            weights * resid,
            weights * noise,
            sandwich,
        )
    index, results = (
        pd.Index(list(tests), name="model"),
        map(ScoreTest.run, tests.values()),
    )
    table = [
        (chi2, df, special.chdtrc(df, chi2) if df else 1.0) for chi2, df in results
    ]
    return pd.DataFrame(table, index, ["statistic", "df", "p_value"])


def _are_informative(
    spec: Specification, rows: Array | slice, resid: Array, variance: Array | float
) -> bool:
    """Tell if sample weights follow the response, which undoes its known variance."""
    weights, in_all = spec.selection.sample_weights, spec.frequencies[rows].in_all
    if weights is None or not np.ptp(weights):
        return False
    squares = (weights[rows] / weights.mean()) ** 2
    scores = [squares * part for part in (resid, resid**2 - variance)]
    return any(
        abs(in_all(s).sum()) > _INFORMATIVE * np.sqrt(in_all(s) @ s) for s in scores
    )


def _copies(slopes: Array, matrix: Matrix) -> Matrix:
    """Lay out a design as `Standardised` describes. Several arms need it in full."""
    each = [hstack([(slope, matrix) for slope in copy]) for copy in slopes]
    return np.vstack(each) if len(each) > 1 else each[0]


def _interactions(
    spec: Specification,
    design: Design,
    names: list[str],
    against: Collection[str] | None,
) -> Masked:
    """Cross each indicator with the columns of the other confounders."""
    usable = {
        i: column
        for i, column in enumerate(design.columns)
        if column.origin != "indicator"
        and column.variables
        and not column.variables.issuperset(names)
        and (against is None or column.variables <= set(against))
    }
    added = Masked(
        design.basis.design[:, np.array(list(usable), np.intp)],
        [spec.sample.column(name).missing for name in names],
        [
            np.flatnonzero([n not in c.variables for c in usable.values()])
            for n in names
        ],
    )
    if added.width > limits.max_columns:
        small = {
            v for c in usable.values() if not c.is_of_large_factor for v in c.variables
        }
        raise MIWOLSError(
            f"The test would have {added.width:,} interactions, past the limit of "
            f"{limits.max_columns:,}. Test one indicator, as in confounder="
            f"{names[0]!r}, or fewer columns, as in against={sorted(small)[:3]}; or "
            "raise miwols.limits.max_columns."
        )
    return added
