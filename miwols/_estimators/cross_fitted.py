"""
AIPW and G-estimation from out-of-fold predictions.

Their equations are Neyman-orthogonal: to first order, the learners' errors do not
move them. So the predictions count as fixed, and have no influence.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from miwols._estimators.aipw import AIPW
from miwols._estimators.gest import GEstimation
from miwols._estimators.outcome_regression import check_blip
from miwols._estimators.problem import Problem, Solution
from miwols._numerics.equations import System, solve
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence, Residuals, Statistic
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class _Predicted(Solution):
    """A solution whose `means` in each arm, and whose `actual` ones, are given."""

    means: list[Fitted]
    actual: Fitted
    system: System | None = None

    @property
    def coef(self) -> Statistic:
        return self.blips[0].coef if self.blips else Statistic(np.zeros(0), Influence)

    def mean(self, arm: int) -> Fitted:
        return self.means[arm]

    def effect(self, arm: int) -> Fitted:
        return self.blips[0].fitted if self.blips else self.means[arm] - self.means[0]

    @cached_property
    def resid(self) -> Fitted:
        return self.problem.y - self.actual

    @cached_property
    def residuals(self) -> Residuals:
        if self.system is not None:
            return self.system.residuals
        values = self.resid.value
        return replace(Residuals.of_ones(len(values)), kind="outcome", values=values)


def _predictions(problem: Problem) -> Array:
    assert problem.predictions is not None
    if problem.blip.design.shape[1] > 1:
        check_blip(problem, np.ones(len(problem.z), dtype=bool))
    return problem.predictions


class LearnedAIPW(AIPW):
    """With an outcome learner for each arm."""

    title = "Cross-fitted AIPW"
    full_name = f"cross-fitted {AIPW.full_name}"

    def solve(self, problem: Problem) -> Solution:
        means, treatment = _predictions(problem), problem.arm_model
        actual = (np.array(treatment.members) * means).sum(axis=0)
        balancing = self.weighting(treatment).value
        none = np.zeros(len(problem.z), dtype=bool)
        return _Predicted(
            problem, balancing, [], none, list(map(Fitted, means)), Fitted(actual)
        )


class LearnedGEstimation(GEstimation):
    """``sum(P (z - p) (y - m - (z - p) P psi)) = 0``, where m is the mean given x."""

    title, full_name = "Cross-fitted G-estimation", "cross-fitted G-estimation"
    reports_free = False

    def solve(self, problem: Problem) -> Solution:
        [m], [resid] = _predictions(problem), problem.treatment.instruments
        system = solve(
            lambda blip: (problem.y - m - resid * blip, [resid]),
            [problem.blip],
            problem.sample_weights,
        )
        system = replace(system, variance=np.ones(len(m)))
        blip, p = system[0], problem.treatment.propensity
        means = [m + (arm - p) * blip.fitted for arm in (0, 1)]
        actual, none = m + resid * blip.fitted, np.zeros(len(m), dtype=bool)
        return _Predicted(
            problem, np.abs(resid.value), [blip], none, means, actual, system
        )
