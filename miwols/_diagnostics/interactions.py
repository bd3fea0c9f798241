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

from miwols._errors import MIWOLSError, check_option, listing
from miwols._estimators.outcome import fit_outcome
from miwols._estimators.problem import outcome_design
from miwols._formula.design import Design
from miwols._inference.fit import Fit
from miwols._inference.pooling import pooled_chi2
from miwols._inference.sandwich import HC0, Clustered, under
from miwols._limits import check_size, limits
from miwols._numerics.basis import Basis
from miwols._numerics.families import BINOMIAL
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence, Residuals, Scores, Statistic
from miwols._numerics.linalg import beside, cross, inverse
from miwols._numerics.rank import decompose
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix

# Rows times the square of the interactions. Up to this, a test takes under a second.
_LITTLE_WORK = 2e9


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
    spec, sandwich = fit.spec, fit.covariance.plain()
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
    pairs = {design: _pairs(spec, design, names, against) for design in designs}
    problem, rows = spec.problem, {}
    weights, treatment = problem.sample_weights, problem.treatment
    if spec.propensity is not None:
        slopes, resid, is_unit = treatment.standardised()
        fitted, added = (
            _copies(slopes, matrix)
            for matrix in (
                spec.propensity.basis.matrix,
                _interactions(spec, spec.propensity, pairs[spec.propensity]),
            )
        )
        each, own = np.tile(weights, len(slopes)), sandwich
        if sandwich.groups is not None:
            own = replace(sandwich, groups=np.tile(sandwich.groups, len(slopes)))
        resid = each * resid.ravel()
        # An arm's variance is known; estimating it fails in small cells.
        noise = each if is_unit and not sandwich.clusters else resid
        rows["treatment"] = _test(fitted, added, each, resid, noise, own)
    if not problem.y.slopes:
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
        is_known &= not problem.censoring.follows_outcome
        weights = weights * problem.censoring.weights.value
        noise = np.sqrt(variance) if is_known and not sandwich.clusters else resid
        fitted = outcome_design(
            problem.free.matrix, problem.blip.matrix, *treatment.terms
        )
        added = _interactions(spec, spec.free, pairs[spec.free])
        rows["outcome"] = _test(
            fitted,
            added,
            weights * variance,
            weights * resid,
            weights * noise,
            sandwich,
        )
    index = pd.Index(list(rows), name="model")
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "p_value"])


def _copies(slopes: Array, matrix: Matrix) -> Matrix:
    """Lay out a design as `Standardised` describes. Several arms need it in full."""
    each = [beside([(slope, matrix) for slope in copy]) for copy in slopes]
    return np.vstack(each) if len(each) > 1 else each[0]


def _pairs(
    spec: Specification,
    design: Design,
    names: list[str],
    against: Collection[str] | None,
) -> dict[str, list[int]]:
    """For each indicator, find the columns to cross it with, unless they are many."""
    usable = {
        i: column
        for i, column in enumerate(design.columns)
        if column.origin != "indicator"
        and column.variables
        and (against is None or column.variables <= set(against))
    }
    pairs = {n: [i for i, c in usable.items() if n not in c.variables] for n in names}
    rows, size = len(spec.sample), sum(map(len, pairs.values()))
    if size > limits.max_interactions and rows * size**2 > _LITTLE_WORK:
        small = {
            v for c in usable.values() if not c.is_of_large_factor for v in c.variables
        }
        raise MIWOLSError(
            f"The test would have {size:,} interactions, past the limit of "
            f"{limits.max_interactions:,}. Test one indicator, as in confounder="
            f"{names[0]!r}, or fewer columns, as in against={sorted(small)[:3]}; or "
            "raise miwols.limits.max_interactions."
        )
    check_size(rows, size, "the interactions (test one confounder at a time)")
    return pairs


def _interactions(
    spec: Specification, design: Design, pairs: dict[str, list[int]]
) -> Array:
    return beside(
        [
            (spec.sample.column(name).missing, np.asarray(design.basis.design[:, own]))
            for name, own in pairs.items()
        ]
    )


def _test(
    fitted: Matrix,
    added: Array,
    curvature: Array,
    resid: Array,
    noise: Array,
    sandwich: HC0,
) -> tuple[float, int, float]:
    """Test the added columns. With nothing to add, the model cannot be rejected."""
    root, width = np.sqrt(curvature), fitted.shape[1]
    kept = decompose(beside([(root, fitted), (root, added)])).kept
    added = added[:, kept[kept >= width] - width]
    if not added.shape[1]:
        return 0.0, 0, 1.0
    if sandwich.clusters and sandwich.usual_df(*fitted.shape) < 2 * added.shape[1]:
        raise MIWOLSError(
            f"{sandwich.clusters} clusters are too few to test {added.shape[1]} "
            "interactions. Test one indicator at a time, with confounder=."
        )
    fitted = fitted[:, kept[kept < width]]
    bread = inverse(cross(fitted, curvature, fitted), np.inf)
    added = added - fitted @ (bread @ cross(fitted, curvature, added))
    added = Basis.of(added).matrix
    model = Residuals("outcome", noise, [], np.eye(0), [])
    scores = Influence(
        {Scores(model, np.ones(len(noise)), added): np.eye(added.shape[1])}
    )
    found = under(sandwich, Statistic(resid @ added, lambda: scores), fitted.shape)
    statistic, df, _ = found.wald()
    return statistic, df, float(special.chdtrc(df, statistic))
