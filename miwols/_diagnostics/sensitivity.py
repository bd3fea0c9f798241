"""
How the average effect moves if a confounder's unseen values confound.

Among the rows where it is seen, let delta be the estimate without the confounder
less the estimate with it, and let s be the other rows' share of the effective
weight. To first order the bias is ``k * s * delta``.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from miwols._errors import MIWOLSError, count, listing
from miwols._fitting.analysis import Analysis
from miwols._fitting.fit import Fit
from miwols._fitting.frames import estimate_frame
from miwols._formula.design import Design
from miwols._numerics.basis import Basis
from miwols._numerics.equations import Estimator, Solution
from miwols._numerics.estimate import Estimate
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.problem import Assignment, Problem
from miwols._numerics.weighting import Weighting, arm_masses
from miwols._typing import Array


def sensitivity_table(fit: Fit, name: str, k: Array, alpha: float) -> pd.DataFrame:
    estimate = effect_and_bias(fit, name)
    rows = estimate.rows(np.column_stack([np.ones(len(k)), -k]))
    table = estimate_frame([rows], pd.Index(k, name="k"), alpha)
    effect, bias = estimate.value
    zero_k = effect / bias if bias else np.nan
    return table.assign(
        bias=k * bias, tipping_k=_tipping(estimate, alpha), zero_k=zero_k
    )


def effect_and_bias(fit: Fit, name: str) -> Estimate:
    """Estimate, jointly, the average effect and its bias at k = 1."""
    analysis, spec = fit.analysis, fit.analysis.spec
    _refuse_inapplicable(analysis, name)
    assert spec.propensity is not None
    full, seen = spec.problem, ~spec.sample.column(name).missing
    z, weights = full.assignment.z, full.assignment.weights
    assignment = Assignment(z, weights, _without(spec.propensity, name), None)
    reduced = replace(full, assignment=assignment, free=_without(spec.free, name))
    statistics = _Bias(full, reduced, seen, analysis.estimator, analysis.weighting)
    try:
        if seen.sum() <= spec.shape[1]:
            raise MIWOLSError("There are too few of them.")
        return fit.estimates(statistics)[0]
    except MIWOLSError as error:
        raise MIWOLSError(
            f"The sensitivity analysis needs a fit to the {count(seen.sum())} where "
            f"{name!r} is seen, which failed. {error} Try a simpler model."
        ) from error


def _refuse_inapplicable(analysis: Analysis, name: str) -> None:
    spec = analysis.spec

    def uses(design: Design) -> bool:
        return any(name in column.variables for column in design.columns)

    if name not in spec.partial:
        cause = "it is not a partly missing confounder in the rows used. "
        cause += (
            f"Use one of {listing(spec.partial)}"
            if spec.partial
            else "This fit has none"
        )
    elif spec.known_propensity is not None:
        cause = "the propensities are known, so unseen values cannot confound"
    elif spec.propensity is None:
        cause = "it needs a treatment model. Give treatment= a formula"
    elif uses(spec.blip):
        cause = (
            "it modifies the effect, so there is no estimate without it to compare "
            "with. Fit again without it in blip="
        )
    elif not any(map(uses, spec.designs)):
        cause = "the models use only its indicator. Add its values to the formulas"
    elif spec.problem.upstream:
        cause = "this stage's outcome depends on later stages, which it may bias too"
    else:
        return
    raise MIWOLSError(f"The sensitivity analysis does not apply to {name!r}: {cause}.")


def _without(design: Design, name: str) -> Basis:
    keep = [name not in column.variables for column in design.columns]
    ones = np.ones((len(design.matrix), int(not design.has_intercept)))
    return Basis.of(np.asfortranarray(np.hstack([ones, design.matrix[:, keep]])))


@dataclass(frozen=True)
class _Bias:
    """Computes the effect and its bias from a solution, or from a replicate of it."""

    full: Problem
    reduced: Problem
    seen: Array
    estimator: Estimator
    weighting: Weighting

    def __call__(self, solution: Solution) -> list[Statistic]:
        assignment, rows, seen = solution.assignment, solution.problem.rows, self.seen
        counts = np.zeros(len(seen))
        counts[rows] = assignment.weights / self.full.assignment.weights[rows]
        adjusted, crude = (
            self.estimator(problem.resampled(counts * seen)).average("all")
            for problem in (self.full, self.reduced)
        )
        delta = crude.value[0] - adjusted.value[0]
        # A row informs the contrast by the harmonic mean of its weight in the two arms:
        # in proportion to p(1 - p) under 'abs', and equally under 'ipw'.
        p = np.clip(assignment.p, 1e-13, 1 - 1e-13)
        control, treated = arm_masses(self.weighting, p, assignment.share)
        total = np.maximum(control + treated, np.finfo(float).tiny)
        shares = assignment.weights * control * treated / total
        shares /= shares.sum()
        share, effect = shares @ ~seen[rows], solution.average("all")

        def influence() -> Influence:
            first, second = np.eye(2)[:, None]
            of_delta = crude.influence() + adjusted.influence() @ -np.eye(1)
            of_share = Influence.of_mean("average", ~seen - share, shares)
            return (
                effect.influence() @ first
                + of_delta.spread(seen) @ (share * second)
                + of_share @ (delta * second)
            )

        return [Statistic(np.append(effect.value, share * delta), influence)]


def _tipping(estimate: Estimate, alpha: float) -> float:
    """Find the k nearest 0 at which an end of the interval is 0; NaN if none."""
    (effect, bias), cov = estimate.value, estimate.root.T @ estimate.root
    k = 0.0
    for _ in range(1 if estimate.df_of is None else 20):  # The t quantile moves with k.
        rows = estimate.rows(np.array([[1, -k]]))
        if not rows.std_err[0] > 0:
            return np.nan
        q2 = ((rows.interval(alpha)[1] - rows.value) / rows.std_err)[0] ** 2
        roots = np.roots(
            [
                bias**2 - q2 * cov[1, 1],
                2 * (q2 * cov[0, 1] - effect * bias),
                effect**2 - q2 * cov[0, 0],
            ]
        )
        real = roots[np.isreal(roots)].real
        if not len(real):
            return np.nan
        k = float(real[np.argmin(np.abs(real))])
    return k
