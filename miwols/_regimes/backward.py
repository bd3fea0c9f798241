"""Backward induction on arrays: each stage's outcome gains the later regrets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from miwols._numerics.equations import Estimator, Solution
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.problem import Problem
from miwols._typing import Array


@dataclass(frozen=True)
class Induction:
    """The stages' problems in time order. `sign` is 1 if more is better, else -1."""

    problems: Sequence[Problem]
    estimator: Estimator
    sign: int

    def shortfall(self, solution: Solution) -> Array:
        """Give the best treatment less the one received: times the blip, the regret."""
        return (self.sign * solution.effect > 0) - solution.assignment.z

    def adjusted(self, problem: Problem, later: Sequence[Solution]) -> Problem:
        """Give the outcome as it would be if the later decisions were the best."""
        upstream = tuple((self.shortfall(solution), solution) for solution in later)
        regret = sum(shortfall * solution.effect for shortfall, solution in upstream)
        return replace(problem, y=problem.y + regret, upstream=upstream)

    def refit(self, counts: Array, first: int = 0) -> list[Solution]:
        """Solve the stages from `first` on, for resampled rows."""
        later: list[Solution] = []
        for problem in reversed(self.problems[first:]):
            later.insert(
                0, self.estimator(self.adjusted(problem.resampled(counts), later))
            )
        return later

    def value(self, solutions: Sequence[Solution]) -> Statistic:
        """Give the mean outcome under the best regime, as observed, and the gain."""
        last = solutions[-1]
        weights, y = last.assignment.weights, last.problem.y
        shares, best = weights / weights.sum(), self.adjusted(last.problem, solutions)
        means = np.array([shares @ best.y, shares @ y])
        layout = np.array([[1, 0, 1], [0, 1, -1]])

        def influence() -> Influence:
            regime = Influence.of_mean("average", best.y - means[0], shares)
            for shortfall, solution in best.upstream:
                gradient = (shares * shortfall) @ solution.problem.blip.matrix
                regime += solution.blip_influence(gradient[:, None])
            observed = Influence.of_mean("average", y - means[1], shares)
            return regime @ layout[:1] + observed @ layout[1:]

        return Statistic(means @ layout, influence)
