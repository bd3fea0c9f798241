"""
How the average effect moves if a confounder's unseen values confound.

Among the rows where it is seen, let delta be the estimate without the confounder
less the estimate with it, and let s be the other rows' share of the effective
weight. To first order the bias is ``k * s * delta``. For a risk, a rate or a ratio,
each arm has its own delta on the scale of the link, which moves its mean in those rows.
Columns that are blank together are left out together, with a term for each pattern.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from miwols._checks import emit, found
from miwols._covariance.estimate import Estimate, estimate_frame
from miwols._data.sample import Sample
from miwols._diagnostics.companions import Blanks, blank_with, companions_of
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
    answer: Answer, name: str, k: Array, alpha: float, warns: bool = True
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
    table, spec = answer.by_contrast(tables), answer.fit.spec
    companions = companions_of(spec, name)
    modifiers = [other for other in companions if _uses(spec.blip, other)]
    if modifiers and warns:
        emit([found("blank-with-modifier", column=name, others=modifiers)])
    if together := _left_out_with(spec, name):
        table.columns.name += f", with {listing(together, quote=False)}"
        table.attrs["together"] = together
    return table


def _left_out_with(spec: Specification, name: str) -> list[str]:
    return [o for o in companions_of(spec, name) if not _uses(spec.blip, o)]


def _uses(design: Design, name: str) -> bool:
    return any(name in column.variables for column in design.columns)


def effect_and_bias(fit: Fit, answer: Answer, name: str) -> Estimate:
    """Estimate, jointly, each contrast and then each one's bias at k = 1."""
    spec = fit.spec
    _refuse_inapplicable(spec, name)
    patterns = blank_with(spec.sample, name, _left_out_with(spec, name))
    biases = [_bias_from(fit, answer, blanks) for blanks in patterns]
    is_difference = answer.estimand.scale == "difference"
    like = Quantity("bias", logarithms=None if is_difference else slice(None))
    fewest = min(patterns, key=lambda blanks: spec.sample.count(blanks.seen))
    people = spec.sample.count(fewest.seen)
    try:
        if people <= spec.shape[1]:
            raise MIWOLSError("There are too few of them.")
        return fit.estimates(partial(_in_all, biases), like)[0][1]
    except MIWOLSError as error:
        verb = "are" if fewest.names[1:] else "is"
        raise MIWOLSError(
            f"The sensitivity analysis needs a fit to the {count(people)} where "
            f"{listing(fewest.names)} {verb} seen, and could not be done. {error} Try "
            "a simpler model."
        ) from error


def _bias_from(fit: Fit, answer: Answer, blanks: Blanks) -> "_Bias":
    spec, estimand, compute = fit.spec, answer.estimand, answer.quantity.compute
    assert spec.propensity is not None
    reduced = spec.problem.with_terms(
        _without(spec.propensity, blanks.names, spec.sample),
        _without(spec.free, blanks.names, spec.sample),
    )
    shared = spec.problem, reduced, blanks.seen, blanks.rows, fit.estimator
    if not answer.averaging.has_means:
        return _Bias(*shared, fit.weighting, compute)
    outcome, weighting = spec.outcome, fit.weighting_of(estimand.population)
    link = "ratio" if outcome.family.reports_means else "difference"
    link = "odds_ratio" if outcome.is_risk and link == "ratio" else link
    return _BiasOfMeans(*shared, weighting, compute, link, estimand.scale)


def _in_all(biases: Sequence["_Bias"], solution: Solution) -> list[Statistic]:
    """Give the effects, and add up their biases from each pattern of blanks."""
    total, *others = (bias(solution) for bias in biases)
    size = len(total.value) // 2
    adding = np.vstack([np.eye(2 * size), np.diag(np.repeat([0, 1], size))])
    for other in others:
        both = Statistic.stack(total, other)
        total = both.mapped(both.value @ adding, adding)
    return [total]


def _refuse_inapplicable(spec: Specification, name: str) -> None:
    imputed, others = spec.selection.imputed, listing(spec.partial)
    has = features_of(spec=spec) | {
        "sensitivity": True,
        "imputed confounder": imputed is not None and name in imputed.counts,
        "complete confounder": name not in spec.partial,
    }
    alternatives = f"Use one of {others}" if others else "This fit has none"
    refuse(has, about="sensitivity", confounder=name, alternatives=alternatives)
    assert spec.propensity is not None
    if _uses(spec.blip, name):
        cause = (
            "it modifies the effect, so there is no estimate without it to compare "
            "with. Fit again without it in blip="
        )
    elif not (_uses(spec.free, name) or _uses(spec.propensity, name)):
        cause = "the models use only its indicator. Add its values to the formulas"
    else:
        return
    raise MIWOLSError(f"The sensitivity analysis does not apply to {name!r}: {cause}.")


def _typical_row(sample: Sample, name: str) -> int:
    """Find a row with a column's median, or with its commonest level."""
    column = sample.column(name)
    if column.kind != "number":
        return int(np.argmax(column.values == np.argmax(sample.level_counts(column))))
    seen = np.flatnonzero(~column.missing)
    ranked = seen[np.argsort(column.values[seen])]
    middle = np.array(sample.count(~column.missing) // 2)
    return int(ranked[sample.frequencies[ranked].rows_of(middle)])


def _without(design: Design, names: Sequence[str], sample: Sample) -> Basis:
    """
    Give a design with some confounders held at their typical values.

    Unlike dropping their columns, this does not depend on how the model was written.
    """
    rows = {name: np.full(len(sample), _typical_row(sample, name)) for name in names}
    typical = {name: sample.column(name).take(rows[name]) for name in names}
    held = replace(sample, columns=sample.columns | typical)
    values = {factor: factor.values for factor in design.factors}
    for factor in design.factors:
        columns, variables = factor.expression.columns, factor.expression.variables
        if rows.keys().isdisjoint(variables):
            continue
        if len(columns) == 1:
            values[factor] = factor.values[rows[columns[0]]]
        else:
            values[factor] = factor.held_at(held)
    matrix = lay_out(design.columns, len(sample), values)
    return Basis.of(hstack([(1.0, matrix), (1.0, np.ones((len(sample), 1)))]))


@dataclass(frozen=True)
class _Bias:
    """
    Computes the effect and its bias from a solution, or from a replicate of it.

    The bias is from the rows that `lacks` marks, as judged by those marked `seen`.
    """

    full: Problem
    reduced: Problem
    seen: Array
    lacks: Array
    estimator: Estimator
    weighting: Weighting
    effect_of: Callable[[Solution], Statistic]

    def __call__(self, solution: Solution) -> Statistic:
        size = solution.problem.arm_model.arms - 1

        def with_bias(parts: Array) -> Array:
            effect, crude, adjusted, share = np.split(parts, size * np.arange(1, 4))
            return np.append(effect, share * (crude - adjusted))

        share = self._share(solution.problem, self._information(solution.problem))
        return _function_of(with_bias, *self._three_ways(solution, size), share)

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
        return average(problem, Fitted(self.lacks[problem.rows] * 1.0), weights)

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

    def __call__(self, solution: Solution) -> Statistic:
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

        lacks = self.lacks[problem.rows]
        parts = [
            *self._three_ways(solution, arms),
            _first(arm_means(solution, self.weighting, lacks, augment=False), arms),
            self._share(problem, self.weighting.membership(problem.arm_model)),
        ]
        return _function_of(with_bias, *parts)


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
