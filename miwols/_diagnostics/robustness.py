"""
How strong a confounder that nobody measured must be to remove a linear effect.

These are Cinelli and Hazlett's (2020) formulas, with weighted sums of squares. A
confounder's strength is its partial R² with the treatment, and with the outcome.
"""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from miwols._checks import emit, found
from miwols._covariance.estimate import Estimate, estimate_frame
from miwols._errors import MIWOLSError, check_option
from miwols._estimators.problem import Problem
from miwols._formula.design import Design
from miwols._formula.layout import lay_out
from miwols._inference.answer import Answer
from miwols._inference.fit import Fit
from miwols._numerics.basis import Basis
from miwols._numerics.linalg import best_inverse, gram_of, hstack
from miwols._study.refusals import refusal
from miwols._study.study_features import features_of
from miwols._typing import Array, Matrix


class Strength(NamedTuple):
    """A confounder's partial R² with the treatment, and with the outcome."""

    treatment: Any
    outcome: Any


@dataclass(frozen=True, eq=False)
class Robustness:
    """
    One `effect`, from a regression with `df` residual degrees of freedom.

    `unit` is the residual SD of the outcome over that of the treatment.
    """

    effect: Estimate
    unit: float
    df: float

    def bias(self, strength: Strength) -> Any:
        """Give the most that it can add to the effect's size."""
        odds = strength.treatment / (1 - strength.treatment)
        return (
            np.sign(self.effect.value[0]) * self.unit * np.sqrt(odds * strength.outcome)
        )

    def widening(self, strength: Strength) -> Any:
        """Give what adjusting for it would multiply the standard error by."""
        left = (1 - strength.outcome) / (1 - strength.treatment)
        return np.sqrt(left * self.df / (self.df - 1))

    def adjusted(self, strength: Strength) -> Estimate:
        effect, wider = self.effect, self.widening(strength)
        root = np.nan_to_num(effect.std_err * wider)[None]
        return Estimate(effect.value - self.bias(strength), root, degrees=effect.df)

    def margin(self, alpha: float) -> float:
        return float(self.effect.interval(alpha)[1][0] - self.effect.value[0])

    def values(self, margin: float) -> dict[str, float]:
        """Give the robustness values, for an interval of this half-width."""
        f = abs(self.effect.value[0]) / self.unit
        critical = margin / self.unit * np.sqrt(self.df / (self.df - 1))
        for_interval = _equal_strength(np.maximum(f - critical, 0))
        if f > critical and f * critical > 1:  # A weaker tie to the outcome does more.
            for_interval = (f**2 - critical**2) / (1 + f**2)
        return {
            "partial_r2": f**2 / (1 + f**2),
            "robustness_value": _equal_strength(f),
            "robustness_value_alpha": for_interval,
        }


def _equal_strength(f: float) -> float:
    return float(np.sqrt(f**4 + 4 * f**2) - f**2) / 2


def robustness_refusal(fit: Fit) -> str | None:
    """Say why a fit has no robustness values, and what it has instead."""
    has = features_of(spec=fit.spec) | {"robustness": True}
    return refusal(has, about="robustness")


def robustness_of(
    answer: Answer, benchmarks: Mapping[str, Sequence[str]], multiples: Array
) -> list[tuple[Robustness, dict[str, Strength]]]:
    """Give each contrast's robustness, and the strength of each named confounder."""
    fit = answer.fit
    if (cause := robustness_refusal(fit)) is not None:
        raise MIWOLSError(cause)
    for name in (name for group in benchmarks.values() for name in group):
        check_option("benchmark", name, fit.spec.confounders)
    regressions = {member: _Regression(member, answer) for member in fit.members}
    units = fit.mean(lambda member: regressions[member].units)
    shares = {
        label: fit.mean(lambda m, names=names: regressions[m].partial_r2(names))  # type: ignore[misc]
        for label, names in benchmarks.items()
    }
    [effects], df = answer.effects, regressions[fit.members[0]].df
    return [
        (
            Robustness(effects[i : i + 1], unit, df),
            {
                f"{k:g}x {label}": _bound(k, *of_label[i])
                for label, of_label in shares.items()
                for k in multiples
            },
        )
        for i, unit in enumerate(units)
    ]


def robustness_table(
    answer: Answer,
    benchmarks: Mapping[str, Sequence[str]],
    multiples: Array,
    alpha: float,
    warns: bool = True,
) -> pd.DataFrame:
    tables = {}
    each = robustness_of(answer, benchmarks, multiples)
    for contrast, (of_effect, bounds) in zip(
        answer.estimand.contrasts, each, strict=True
    ):
        rows = [of_effect.effect, *map(of_effect.adjusted, bounds.values())]
        index = pd.Index(["none", *bounds], name="confounder")
        strength = Strength(*np.array([(0, 0), *bounds.values()], float).T)
        tables[contrast] = estimate_frame(rows, index, alpha).assign(
            r2_treatment=strength.treatment,
            r2_outcome=strength.outcome,
            bias=of_effect.bias(strength) + 0.0,
            **of_effect.values(of_effect.margin(alpha)),
        )
    impossible = {k for _, bounds in each for k, v in bounds.items() if np.isnan(v[0])}
    if impossible and warns:
        emit([found("impossible-benchmark", benchmarks=sorted(impossible))])
    return answer.by_contrast(tables)


def _bound(k: float, treatment: float, outcome: float) -> Strength:
    """Bound a confounder that is k times as strong as a benchmark with these R²."""
    with np.errstate(all="ignore"):
        shared = k * treatment**2 / (1 - k * treatment) / (1 - treatment)
        factor = (np.sqrt(k) + np.sqrt(shared)) ** 2 / (1 - shared)
        bound = k * treatment / (1 - treatment), factor * outcome / (1 - outcome)
    is_possible = all(0 <= share < 1 for share in bound)
    return Strength(*bound) if is_possible else Strength(np.nan, np.nan)


class _Regression:
    """The weighted regression in which each of the treatment's terms is an effect."""

    def __init__(self, fit: Fit, answer: Answer) -> None:
        self.fit, spec, problem = fit, fit.spec, fit.spec.problem
        self.weights = self._weights(problem)
        self.y, self.terms = problem.y.value, problem.treatment.terms
        # Modifiers are centred on the population, so that each term is its average.
        counts = problem.sample_weights
        if spec.treatment.has_weights:
            weighting = fit.weighting_of(answer.estimand.population)
            counts = counts * weighting.membership(problem.arm_model).value
        blip = spec.blip.matrix
        self.modifiers = (blip - np.average(blip, 0, counts)) * (
            np.ptp(blip, axis=0) > 0
        )
        self.df = float(spec.sample.count(self.weights) - spec.shape[1])

    def _weights(self, problem: Problem) -> Array:
        weights = problem.sample_weights * problem.censoring.weights.value
        if not self.fit.spec.treatment.has_weights:
            return weights
        return weights * self.fit.weighting(problem.arm_model).value

    @property
    def units(self) -> Array:
        left = self._residual_sums_of_squares(self._controls((), ()), self.weights)
        return np.sqrt(left[-1] / left[:-1])

    def partial_r2(self, names: Sequence[str]) -> Array:
        """
        Give some columns' partial R² with each term, and then with the outcome.

        Weights that balance the columns hide their strength. So both are under weights
        that were fitted without them, as a hidden confounder's are.
        """
        spec, weights = self.fit.spec, self.weights
        if spec.propensity is not None and spec.treatment.has_weights:
            columns = _without(spec.propensity, names)
            ones = np.ones((len(weights), 1))
            fewer = Basis.of(hstack([(1.0, columns), (1.0, ones)]))
            weights = self._refitted(spec.problem.with_terms(fewer))
        left, whole = (
            self._residual_sums_of_squares(controls, weights)
            for controls in (self._controls((), names), self._controls(names, ()))
        )
        shares = np.maximum(1 - left / whole, 0)
        return np.column_stack(np.broadcast_arrays(shares[:-1], shares[-1]))

    def _refitted(self, problem: Problem) -> Array:
        """Give a smaller model's weights, or else count the weighted rows alike."""
        # A function that trims may leave nobody once the propensities are flatter.
        with contextlib.suppress(MIWOLSError):
            weights = self._weights(problem)
            if all(weights @ arm > 0 for arm in problem.treatment.members):
                return weights
        return problem.sample_weights * (self.weights > 0)

    def _controls(self, without: Sequence[str], including: Sequence[str]) -> Matrix:
        spec = self.fit.spec
        parts = [(1.0, _without(spec.free, without))]
        lacking = [name for name in including if name not in spec.free.data_columns]
        if lacking and spec.propensity is not None:
            parts += [
                (1.0, spec.propensity.basis.design[:, _uses(spec.propensity, lacking)])
            ]
        modifiers = self.modifiers[:, ~_uses(spec.blip, without)]
        ones = np.ones((len(self.y), 1))
        return hstack([(1.0, ones), *parts, *((z, modifiers) for z in self.terms)])

    def _residual_sums_of_squares(self, controls: Matrix, weights: Array) -> Array:
        """Give the sum of squares left in each term, and then in the outcome."""
        root = np.sqrt(weights)
        matrix = Basis.of(hstack([(root, controls)])).matrix
        bread = best_inverse(gram_of(matrix))
        resid = np.array([root * values for values in (*self.terms, self.y)])
        for _ in range(2):  # A second step recovers the digits lost to the Gram matrix.
            resid -= [matrix @ (bread @ (values @ matrix)) for values in resid]
        squares = resid @ resid.T
        precision = np.linalg.inv(squares[:-1, :-1])
        explained = squares[-1, :-1] @ precision @ squares[:-1, -1]
        return np.append(1 / precision.diagonal(), squares[-1, -1] - explained)


def _without(design: Design, names: Sequence[str]) -> Matrix:
    """Take some confounders out of a design, in which ``x:c`` then becomes ``c``."""
    is_used, left = _uses(design, names), {}
    for column in itertools.compress(design.columns, is_used):
        gone = [p for p in column.parts if set(names) & set(p[0].expression.columns)]
        rest = column.without(gone)
        left[tuple((f, np.asarray(part).tobytes()) for f, part in rest.parts)] = rest
    kept = design.basis.design[:, ~is_used]
    others = [column for column in left.values() if column.parts]
    return hstack([(1.0, kept), (1.0, lay_out(others, len(kept)))]) if others else kept


def _uses(design: Design, names: Sequence[str]) -> Array:
    """Mark the columns that are made from some confounders, or from their gaps."""
    return np.array([not c.data_columns.isdisjoint(names) for c in design.columns])
