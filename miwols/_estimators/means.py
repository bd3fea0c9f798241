"""
Averages of the outcome model over a population, with or without augmentation.

With ``m`` the fitted mean under arm ``a``, the mean in that arm is
``sum(g m + (z == a) w c (y - m)) / sum(g)``. A weighting gives ``g``, how much each row
belongs to its population, and ``w``, its augmentation; c is any censoring weight.
The second term makes it doubly robust for that population, even if the blip is wrong.
With an exposure, ``g`` is multiplied by it: the result is the population's events
over its time at risk.
"""

from functools import cache
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError
from miwols._estimators.prediction_term import behind_means
from miwols._estimators.problem import Problem, Solution
from miwols._estimators.scales import SCALES, signs
from miwols._estimators.weightings import Weighting
from miwols._numerics.dense import multiply, unless_ones
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import (
    Influence,
    Kind,
    Residuals,
    Scaled,
    Scores,
    Statistic,
)
from miwols._numerics.linalg import cross, inverse
from miwols._typing import Array, Matrix


def arm_means(
    solution: Solution,
    weighting: Weighting,
    member: Array | None = None,
    *,
    augment: bool,
) -> Statistic:
    """Give each arm's mean, then the pairs' contrasts on each of SCALES."""
    problem = solution.problem
    # Otherwise they are the linear model's own, and their difference is the blip.
    if augment or problem.family.reports_means:
        solution = behind_means(solution)
    g, size, means = weighting.membership(problem.arm_model), problem.arm_model.arms, []
    w = _residual_weights(problem, weighting) if augment else None
    for arm, rows in enumerate(problem.treatment.members):
        extra = None if w is None else (solution, rows * w)
        means.append(average(problem, solution.mean(arm), g, member, extra))
    stacked = Statistic.stack(*means)
    both = Statistic(
        stacked.value, cache(lambda: solution.completed(stacked.influence()))
    )
    mean, typical = both.value, np.mean(np.abs(problem.y.value) / problem.exposure)
    for bound in 0, 1:  # What is left of a limit is rounding error.
        mean = np.where(np.abs(mean - bound) < 1e-10 * min(typical, 1), bound, mean)
    if problem.family.is_linear:  # No link keeps its means within bounds.
        mean = np.clip(mean, *problem.bounds)
    values = np.concatenate([mean, *(link.contrasts(mean) for link in SCALES.values())])
    gradients = (link.gradient(mean) for link in SCALES.values())
    return both.mapped(values, np.hstack([np.eye(size), *gradients]))


def difference(
    solution: Solution,
    weighting: Weighting,
    member: Array | None = None,
    *,
    augment: bool,
) -> Statistic:
    """Give the difference in means for each pair of arms, within a mask's rows."""
    size = solution.problem.arm_model.arms
    if augment and solution.problem.censoring.longest is not None:
        # These means have bounds and may have a further term, so keep to them.
        means = arm_means(solution, weighting, member, augment=True)
        pairs = np.eye(len(means.value), size) @ signs(size)
        return means.mapped(means.value[:size] @ signs(size), pairs)
    each = Statistic.stack(
        *(
            against_control(solution, k, weighting, member, augment=augment)
            for k in range(1, size)
        )
    )
    return each.mapped(each.value @ signs(size)[1:], signs(size)[1:])


def against_control(
    solution: Solution,
    arm: int,
    weighting: Weighting,
    member: Array | None = None,
    *,
    augment: bool,
    design: Matrix | None = None,
) -> Statistic:
    """Average an arm's effect, or regress it on a design."""
    problem, extra = solution.problem, None
    treatment = problem.arm_model
    if augment:
        sign = treatment.members[arm] - treatment.members[0]
        extra = solution, sign * _residual_weights(problem, weighting)
    g = weighting.membership(treatment)
    return average(problem, solution.effect(arm), g, member, extra, design)


def _residual_weights(problem: Problem, weighting: Weighting) -> Fitted:
    return weighting.augmentation(problem.arm_model) * problem.censoring.weights


def average(
    problem: Problem,
    values: Fitted,
    g: Fitted,
    member: Array | None = None,
    extra: tuple[Solution, Fitted] | None = None,
    design: Matrix | None = None,
    kind: Kind = "average",
) -> Statistic:
    """
    Average some values with weights `g`, or regress them on a design.

    `extra` adds a solution's residuals, each times a weight. The result is NaN if
    no row counts. `kind` is 'outcome' if the values carry the outcome's own noise.
    """
    weights = multiply(
        unless_ones(problem.sample_weights), 1.0 if member is None else member
    )
    g = g * problem.exposure
    size = np.zeros(len(problem.z)) + multiply(weights, g.value)
    total = size * values.value
    if extra is not None:
        total = total + multiply(weights, extra[1].value) * extra[0].resid.value
    bread: Any
    if design is None:
        design, bread = (
            np.ones((len(size), 1)),
            np.array([[1 / (size.sum() or np.nan)]]),
        )
    elif (bread := inverse(cross(design, size, design))) is None:
        raise MIWOLSError("The sample weights are too uneven to estimate the blip.")
    coef = bread @ (total @ design)

    def influence() -> Influence:
        centred, w = values - design @ coef, Scaled(size, design)
        x = Scaled(np.ones(len(size)), design)
        direct = {Scores(Residuals(kind, centred.value, [x], bread, [w]), *w): bread}
        terms = g * centred
        if extra is not None:
            solution, residual_weights = extra
            direct[
                Scores(
                    solution.residuals,
                    multiply(weights, residual_weights.value),
                    design,
                )
            ] = bread
            terms += residual_weights * solution.resid
        return Influence(direct) + terms.influence(weights, design) @ bread

    return Statistic(coef, influence)
