"""
Averages of the outcome model over a population, with or without augmentation.

With ``m`` the fitted mean under arm ``a``, and ``g`` and ``h`` from POPULATIONS, it
is ``sum(g m + (z == a) h / p_a c (y - m)) / sum(g)``, where c is any censoring weight.
The second term makes it doubly robust for that population, even if the blip is wrong.
With an exposure, ``g`` is multiplied by it: the result is the population's events
over its time at risk.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from miwols._errors import MIWOLSError
from miwols._estimators.problem import Problem, Solution
from miwols._estimators.treatment import TreatmentModel
from miwols._estimators.weightings import own_arm
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import (
    Influence,
    Kind,
    Residuals,
    Scaled,
    Scores,
    Statistic,
)
from miwols._numerics.linalg import cross, inverse, times
from miwols._typing import Array, Population


def _variance(treatment: TreatmentModel) -> Fitted:
    return treatment.p * (1 - treatment.p)


_Rule = Callable[[TreatmentModel], Fitted]
# For each: g, how much a row belongs to it, and h, what g is expected to be.
POPULATIONS: dict[Population, tuple[_Rule, _Rule]] = {
    "all": (lambda t: Fitted(1.0), lambda t: Fitted(1.0)),
    "treated": (lambda t: Fitted(t.z), lambda t: t.p),
    "untreated": (lambda t: Fitted(1 - t.z), lambda t: 1 - t.p),
    "overlap": (_variance, _variance),
}
# Where arms() puts each contrast, after the two means. The ratios are logarithms.
SCALES = {"difference": 2, "ratio": 3, "odds_ratio": 4}


def arms(
    solution: Solution, over: Population, member: Array | None = None, *, augment: bool
) -> Statistic:
    """Give the mean without treatment and with it, then their SCALES."""
    problem = solution.problem
    g, means = POPULATIONS[over][0](problem.treatment), []
    tilt = _tilt(problem, over) if augment else None
    for arm, is_in in enumerate([1 - problem.z, problem.z]):
        extra = None if tilt is None else (solution, is_in * tilt)
        means.append(average(problem, solution.mean(arm), g, member, extra))
    both = Statistic.stack(*means)
    mean, typical = both.value, np.mean(np.abs(problem.y.value) / problem.exposure)
    for bound in 0, 1:  # What is left of a limit is rounding error.
        mean = np.where(np.abs(mean - bound) < 1e-10 * min(typical, 1), bound, mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        links = np.column_stack([mean, np.log(mean), logit(mean)])
        slopes = np.column_stack([np.ones(2), 1 / mean, 1 / (mean * (1 - mean))])
        contrasts = links[1] - links[0]
    gradient = np.where(np.isfinite(contrasts), slopes, 0) * [[-1], [1]]
    return both.mapped(np.append(mean, contrasts), np.hstack([np.eye(2), gradient]))


def difference(
    solution: Solution, over: Population, member: Array | None = None, *, augment: bool
) -> Statistic:
    """Give the mean with treatment less the mean without, within a mask's rows."""
    problem = solution.problem
    g = POPULATIONS[over][0](problem.treatment)
    extra = None
    if augment:
        extra = solution, (2 * problem.z - 1) * _tilt(problem, over)
    return average(problem, solution.effect, g, member, extra)


def regress_scores(solution: Solution, design: Array) -> Statistic:
    """Regress each row's augmented difference on a design."""
    problem = solution.problem
    extra = solution, (2 * problem.z - 1) * _tilt(problem, "all")
    return average(problem, solution.effect, Fitted(1.0), None, extra, design)


def _tilt(problem: Problem, over: Population) -> Fitted:
    """Give the weights that carry each arm's residuals to a population."""
    treatment = problem.treatment
    h, c = POPULATIONS[over][1](treatment), problem.censoring.weights
    return h * c / own_arm(treatment.z, treatment.p)


def average(
    problem: Problem,
    values: Fitted,
    g: Fitted,
    member: Array | None = None,
    extra: tuple[Solution, Fitted] | None = None,
    design: Array | None = None,
    kind: Kind = "average",
) -> Statistic:
    """
    Average some values with weights `g`, or regress them on a design.

    `extra` adds a solution's residuals, each times a weight. The result is NaN if
    no row counts. `kind` is 'outcome' if the values carry the outcome's own noise.
    """
    weights = times(problem.sample_weights, 1.0 if member is None else member)
    g = g * problem.exposure
    size = times(weights, g.value)
    total = size * values.value
    if extra is not None:
        total = total + weights * extra[1].value * extra[0].resid.value
    found: Array | None
    if design is None:
        design, found = (
            np.ones((len(size), 1)),
            np.array([[1 / (size.sum() or np.nan)]]),
        )
    else:
        found = inverse(cross(design, size, design))
    if found is None:
        raise MIWOLSError("The sample weights are too uneven to estimate the blip.")
    bread = found
    coef = bread @ (total @ design)

    def influence() -> Influence:
        centred, w = values - design @ coef, Scaled(size, design)
        x = Scaled(np.ones(len(size)), design)
        direct = {Scores(Residuals(kind, centred.value, [x], bread, [w]), *w): bread}
        terms = g * centred
        if extra is not None:
            solution, reach = extra
            direct[Scores(solution.residuals, weights * reach.value, design)] = bread
            terms += reach * solution.resid
        return Influence(direct) + terms.influence(weights, design) @ bread

    return Statistic(coef, influence)
