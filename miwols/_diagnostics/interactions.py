"""
Test each working model for omitted confounder-by-indicator interactions.

The statistic is Wald's, with the sandwich evaluated under the model as fitted, which
makes it a robust score test. Evaluated under the larger model, the sandwich rejects
far too often when a pattern has few rows, and the larger logistic model separates.
"""

import numpy as np
import pandas as pd
from scipy import special

from miwols._errors import MIWOLSError, listing
from miwols._fitting.analysis import Analysis
from miwols._fitting.fit import Fit
from miwols._formula.design import Design
from miwols._formula.specification import Specification
from miwols._limits import check_size
from miwols._numerics.basis import Basis
from miwols._numerics.equations import outcome_design
from miwols._numerics.estimate import Estimate
from miwols._numerics.influence import Equations, Influence, Part
from miwols._numerics.linalg import cross, decompose
from miwols._numerics.sandwich import Sandwich
from miwols._typing import Array


def interaction_tests(fit: Fit, confounder: str | None) -> pd.DataFrame:
    spec, groups = fit.analysis.spec, fit.covariance.groups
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
    names = spec.partial if confounder is None else [confounder]
    problem, rows = spec.problem, {}
    weights, logistic = problem.assignment.weights, problem.assignment.logistic
    if spec.propensity is not None and logistic is not None:
        resid = weights * logistic.equations.resid
        # A binary residual's variance is known; estimating it fails in small cells.
        noise = weights * np.sqrt(logistic.variance) if groups is None else resid
        curvature = weights * logistic.variance * ~logistic.separated
        added = _interactions(spec, spec.propensity, names)
        rows["treatment"] = _test(
            logistic.basis.matrix, added, curvature, resid, noise, groups
        )
    if not problem.upstream:
        # Balancing weights would hide the very misfit that is being looked for.
        resid = weights * Analysis(spec, "unw").solution.resid
        fitted = outcome_design(
            problem.free.matrix, problem.blip.matrix, spec.treatment.z
        )
        added = _interactions(spec, spec.free, names)
        rows["outcome"] = _test(fitted, added, weights, resid, resid, groups)
    index = pd.Index(list(rows), name="model")
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "p_value"])


def _interactions(spec: Specification, design: Design, names: list[str]) -> Array:
    pairs = [
        (name, i)
        for name in names
        for i, column in enumerate(design.columns)
        if column.origin != "indicator"
        and column.variables
        and name not in column.variables
    ]
    check_size(
        len(spec.y), len(pairs), "the interactions (test one confounder at a time)"
    )
    matrix = np.empty((len(spec.y), len(pairs)), order="F")
    for out, (name, i) in zip(matrix.T, pairs, strict=True):
        out[:] = design.matrix[:, i] * spec.sample.column(name).missing
    return matrix


def _test(
    fitted: Array,
    added: Array,
    curvature: Array,
    resid: Array,
    noise: Array,
    groups: Array | None,
) -> tuple[float, int, float]:
    """Test the added columns. With nothing to add, the model cannot be rejected."""
    root, width = np.sqrt(curvature)[:, None], fitted.shape[1]
    kept = decompose(np.hstack([fitted, added]) * root).kept
    added = added[:, kept[kept >= width] - width]
    if not added.shape[1]:
        return 0.0, 0, 1.0
    if groups is not None and groups.max() < 2 * added.shape[1]:
        raise MIWOLSError(
            f"{groups.max() + 1} clusters are too few to test {added.shape[1]} "
            "interactions. Test one indicator at a time, with confounder=."
        )
    fitted = fitted[:, kept[kept < width]]
    gram = cross(fitted, curvature, fitted)
    added = added - fitted @ np.linalg.solve(gram, cross(fitted, curvature, added))
    added = Basis.of(added).matrix
    equations = Equations("outcome", noise, lambda: np.zeros(len(noise)))
    scores = Influence(
        (Part(equations, np.ones(len(noise)), added, np.eye(added.shape[1])),)
    )
    statistic, df, _ = Estimate(
        resid @ added, Sandwich(groups=groups).root(scores)
    ).wald()
    return statistic, df, float(special.chdtrc(df, statistic))
