"""
How the average effect moves if a confounder's unseen values confound.

Among the rows where it is seen, let delta be the estimate without the confounder
less the estimate with it, and let s be the other rows' share of the effective
weight. To first order the bias is ``k * s * delta``. For a risk, a rate or a ratio,
each arm has its own delta on the scale of the link, which moves its mean in those rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from miwols._covariance.estimate import Estimate, estimate_frame
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count, listing
from miwols._estimators.estimator import Estimator
from miwols._estimators.means import arm_means, average
from miwols._estimators.problem import Problem, Solution
from miwols._estimators.weightings import Weighting
from miwols._formula.design import Design
from miwols._formula.layout import lay_out
from miwols._inference.answer import Answer
from miwols._inference.fit import Fit
from miwols._inference.quantities import Quantity
from miwols._numerics.basis import Basis
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Statistic
from miwols._numerics.linalg import hstack
from miwols._study.refusals import refuse
from miwols._study.specification import Specification
from miwols._study.study_features import features_of
from miwols._typing import Array


def sensitivity_table(
    answer: Answer, name: str, k: Array, alpha: float
) -> pd.DataFrame:
    both = answer.fit.across(lambda member: effect_and_bias(member, answer, name))
    contrasts, is_log = answer.estimand.contrasts, answer.estimand.scale != "difference"
    tables = {}
    for i, contrast in enumerate(contrasts):
        estimate = both[i :: len(contrasts)]
        rows = estimate.contrast(np.column_stack([np.ones(len(k)), -k]))
        table = estimate_frame(
            [replace(rows, is_log=is_log)], pd.Index(k, name="k"), alpha
        )
        effect, bias = estimate.value
        zero_k = effect / bias if bias else np.nan
        tables[contrast] = table.assign(
            bias=k * bias, tipping_k=_tipping(estimate, alpha), zero_k=zero_k
        )
    return answer.by_contrast(tables)


def effect_and_bias(fit: Fit, answer: Answer, name: str) -> Estimate:
    """Estimate, jointly, each contrast and then each one's bias at k = 1."""
    spec = fit.spec
    _refuse_inapplicable(spec, name)
    assert spec.propensity is not None
    full, seen = spec.problem, ~spec.sample.column(name).missing
    reduced = full.with_terms(
        _without(spec.propensity, name, spec.sample),
        _without(spec.free, name, spec.sample),
    )
    estimand, compute = answer.estimand, answer.quantity.compute
    statistics: _Bias = _Bias(
        full, reduced, seen, fit.estimator, fit.weighting, compute
    )
    if answer.averaging.has_means:
        outcome, weighting = spec.outcome, fit.weighting_of(estimand.population)
        link = "ratio" if outcome.family.reports_means else "difference"
        link = "odds_ratio" if outcome.is_risk and link == "ratio" else link
        statistics = _BiasOfMeans(
            full, reduced, seen, fit.estimator, weighting, compute, link, estimand.scale
        )
    like = Quantity(
        "bias", logarithms=None if estimand.scale == "difference" else slice(None)
    )
    people = spec.sample.count(seen)
    try:
        if people <= spec.shape[1]:
            raise MIWOLSError("There are too few of them.")
        return fit.estimates(statistics, like)[0][1]
    except MIWOLSError as error:
        raise MIWOLSError(
            f"The sensitivity analysis needs a fit to the {count(people)} where "
            f"{name!r} is seen, and could not be done. {error} Try a simpler model."
        ) from error


def _refuse_inapplicable(spec: Specification, name: str) -> None:
    def uses(design: Design) -> bool:
        return any(name in column.variables for column in design.columns)

    imputed, others = spec.selection.imputed, listing(spec.partial)
    has = features_of(spec=spec) | {
        "sensitivity": True,
        "imputed confounder": imputed is not None and name in imputed.counts,
        "complete confounder": name not in spec.partial,
    }
    alternatives = f"Use one of {others}" if others else "This fit has none"
    refuse(has, about="sensitivity", confounder=name, alternatives=alternatives)
    assert spec.propensity is not None
    if uses(spec.blip):
        cause = (
            "it modifies the effect, so there is no estimate without it to compare "
            "with. Fit again without it in blip="
        )
    elif not (uses(spec.free) or uses(spec.propensity)):
        cause = "the models use only its indicator. Add its values to the formulas"
    else:
        return
    raise MIWOLSError(f"The sensitivity analysis does not apply to {name!r}: {cause}.")


def _without(design: Design, name: str, sample: Sample) -> Basis:
    """
    Give a design with one confounder held at its median, or its commonest level.

    Unlike dropping its columns, this does not depend on how the model was written.
    """
    column = sample.column(name)
    seen = np.flatnonzero(~column.missing)
    ranked = seen[np.argsort(column.values[seen])]
    middle = np.array(sample.count(~column.missing) // 2)
    row = int(ranked[sample.frequencies[ranked].rows_of(middle)])
    if column.kind != "number":
        row = int(np.argmax(column.values == np.argmax(sample.level_counts(column))))
    rows = np.full(len(sample), row)
    held = replace(sample, columns=sample.columns | {name: column.take(rows)})
    values = {factor: factor.values for factor in design.factors}
    for factor in design.factors:
        if factor.expression.columns == factor.expression.variables == (name,):
            values[factor] = factor.values[rows]
        elif name in factor.expression.variables:
            values[factor] = factor.held_at(held)
    matrix = lay_out(design.columns, len(sample), values)
    return Basis.of(hstack([(1.0, matrix), (1.0, np.ones((len(sample), 1)))]))


@dataclass(frozen=True)
class _Bias:
    """Computes the effect and its bias from a solution, or from a replicate of it."""

    full: Problem
    reduced: Problem
    seen: Array
    estimator: Estimator
    weighting: Weighting
    effect_of: Callable[[Solution], Statistic]

    def __call__(self, solution: Solution) -> list[Statistic]:
        size = solution.problem.arm_model.arms - 1

        def with_bias(parts: Array) -> Array:
            effect, crude, adjusted, share = np.split(parts, size * np.arange(1, 4))
            return np.append(effect, share * (crude - adjusted))

        share = self._share(solution.problem, self._information(solution.problem))
        return [_function_of(with_bias, *self._three_ways(solution, size), share)]

    def _three_ways(self, solution: Solution, size: int) -> list[Statistic]:
        """Give the first estimates; then where it is seen, without it and with it."""
        problem, seen = solution.problem, self.seen
        counts = np.zeros(len(seen))
        counts[problem.rows] = (
            problem.sample_weights / self.full.sample_weights[problem.rows]
        )

        def where_seen(whole: Problem) -> Statistic:
            part = _first(
                self.effect_of(self.estimator.refit(whole, counts * seen)), size
            )
            return Statistic(part.value, lambda: part.influence().among_all_rows(seen))

        own = _first(self.effect_of(solution), size)
        return [own, where_seen(self.reduced), where_seen(self.full)]

    def _share(self, problem: Problem, weights: Fitted) -> Statistic:
        return average(problem, Fitted(~self.seen[problem.rows] * 1.0), weights)

    def _information(self, problem: Problem) -> Fitted:
        """
        Give the harmonic mean of each row's weight in the two arms.

        That is in proportion to p(1 - p) under 'abs', and equal under 'ipw'.
        """
        treatment = problem.arm_model
        if treatment.arms > 2:
            is_weighted = self.weighting.uses_propensity
            return (
                self.weighting.membership(treatment)
                if is_weighted
                else treatment.overlap
            )
        p = treatment.probability(1)
        p = Fitted(np.clip(p.value, 1e-13, 1 - 1e-13), p.slopes)
        control, treated = self.weighting.masses(p, treatment.shares)
        return control * treated / (control + treated + 1e-100)


@dataclass(frozen=True)
class _BiasOfMeans(_Bias):
    """
    The same from each arm's mean, compared on a `scale`.

    Confounding is taken to be as strong on the scale `link`, since the rows where the
    confounder is unseen may have another risk or rate.
    """

    link: str
    scale: str

    def __call__(self, solution: Solution) -> list[Statistic]:
        problem, (link, inverse) = solution.problem, _LINKS[self.link]
        arms, (on_scale, _) = problem.arm_model.arms, _LINKS[self.scale]

        def with_bias(parts: Array) -> Array:
            mean, crude, adjusted, unseen, share = np.split(
                parts, arms * np.arange(1, 5)
            )
            moved = inverse(link(unseen) - link(crude) + link(adjusted))
            before, after = on_scale(mean), on_scale(mean + share * (moved - unseen))
            effect = before[1:] - before[0]
            return np.append(effect, effect - (after[1:] - after[0]))

        lacks = ~self.seen[problem.rows]
        parts = [
            *self._three_ways(solution, arms),
            _first(arm_means(solution, self.weighting, lacks, augment=False), arms),
            self._share(problem, self.weighting.membership(problem.arm_model)),
        ]
        return [_function_of(with_bias, *parts)]


# Each scale's function of a mean, and its inverse. They take complex numbers.
_LINKS: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "difference": (np.asarray, np.asarray),
    "ratio": (np.log, np.exp),
    "odds_ratio": (lambda p: np.log(p / (1 - p)), lambda x: 1 / (1 + np.exp(-x))),
}


def _first(statistic: Statistic, size: int) -> Statistic:
    return statistic.mapped(statistic.value[:size], np.eye(len(statistic.value), size))


def _function_of(function: Callable[[Array], Array], *parts: Statistic) -> Statistic:
    """Apply a smooth function, whose gradient a complex step gives exactly."""
    whole = Statistic.stack(*parts)
    steps = whole.value + 1e-30j * np.eye(len(whole.value))
    with np.errstate(all="ignore"):
        value = function(whole.value)
        gradient = np.array([function(step).imag for step in steps]) * 1e30
    if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
        raise MIWOLSError(
            "An arm's mean is estimated at or past a bound, such as 0, in those rows "
            "or in the others."
        )
    return whole.mapped(value, gradient)


def _tipping(estimate: Estimate, alpha: float) -> float:
    """Find the k nearest 0 at which an end of the interval is 0; NaN if none."""
    (effect, bias), cov = estimate.value, estimate.covariance
    k = 0.0
    for _ in range(1 if estimate.df_of is None else 20):  # The t quantile moves with k.
        rows = estimate.contrast(np.array([[1, -k]]))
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
        last, k = k, float(real[np.argmin(np.abs(real))])
        if abs(k - last) <= 1e-11 * abs(k):
            break
    return k
