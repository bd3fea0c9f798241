"""Backward induction on arrays: each stage's outcome gains the later regrets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from miwols._errors import MIWOLSError
from miwols._estimators.estimator import Estimator
from miwols._estimators.means import average
from miwols._estimators.problem import Problem, Solution
from miwols._numerics.fitted import Fitted, Source
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.linalg import take_rows
from miwols._study.treatment import ranked
from miwols._typing import Array, Matrix


@dataclass(frozen=True, eq=False)
class _Among:
    """A later stage's source, which gives a number to only a mask of the rows."""

    source: Source
    member: Array

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        rows = np.flatnonzero(self.member)
        own = self.source.influence(slope[rows], take_rows(matrix, rows))
        return own.among_all_rows(self.member)


def _padded(values: Fitted, member: Array) -> Fitted:
    """Place a stage's values among an earlier one's rows, with 0 for the others."""

    def padded(of_members: Array) -> Array:
        everyone = np.zeros(len(member))
        everyone[member] = of_members
        return everyone

    slopes = {_Among(k, member): padded(slope) for k, slope in values.slopes.items()}
    return Fitted(padded(values.value), slopes)


@dataclass(frozen=True)
class Induction:
    """
    The stages' problems in time order. `sign` is 1 if more is better, else -1.

    `members` marks each stage's rows among the first's. A later stage's are all, or
    none of them, among any earlier one's. A stage's outcome is
    ``y + sum(regret[k] for the later stages k that the person faces)``.
    """

    problems: Sequence[Problem]
    estimator: Estimator
    sign: int
    members: Sequence[Array]

    def _with_regrets(
        self, position: int, problem: Problem, later: Sequence[Solution | None]
    ) -> Fitted:
        """Add to a stage's outcome the regrets of the last few stages."""
        y, first = problem.response, len(self.problems) - len(later)
        for k, solution in reversed(list(enumerate(later, first))):
            if solution is None or not self._is_within(k, position):
                continue
            member = self.members[k][self.members[position]][problem.rows]
            for regret in self._regrets(solution):
                y = y + (regret if member.all() else _padded(regret, member))
        return y

    def _is_within(self, later: int, position: int) -> bool:
        return bool(self.members[position][self.members[later]].all())

    def _regrets(self, solution: Solution) -> list[Fitted]:
        """Give what each arm adds to the best outcome less the one that was had."""
        effects = [blip.fitted for blip in solution.blips]
        best = ranked([self.sign * effect.value for effect in effects])[0]
        had = solution.problem.treatment.members
        return [((best == k) - had[k]) * effect for k, effect in enumerate(effects, 1)]

    def best_outcome(self, solution: Solution) -> Fitted:
        """Give the outcome as it would be if this and later decisions were the best."""
        return sum(self._regrets(solution), solution.problem.y)

    def before(
        self, position: int, problem: Problem, later: Sequence[Solution | None]
    ) -> Problem:
        """Give a stage's problem the regrets of all those that follow."""
        if not later:
            return problem
        response = self._with_regrets(position, problem, later)
        return replace(problem, response=response, final=later[-1])

    def refit(self, counts: Array, first: int = 0) -> list[Solution | None]:
        """Solve a stage for a resample of its rows, and any later ones within them."""
        everyone = np.zeros(len(self.members[0]), counts.dtype)
        everyone[self.members[first]] = counts
        later: list[Solution | None] = []
        for k in reversed(range(first, len(self.problems))):
            if not self._is_within(k, first):
                later.insert(0, None)
                continue
            if not (drawn := everyone[self.members[k]]).any():
                raise MIWOLSError("The replicate has nobody at a stage.")
            problem = self.before(k, self.problems[k].resampled(drawn), later)
            later.insert(0, self.estimator.solve(problem))
        return later

    def refit_stage(self, position: int, counts: Array) -> Solution:
        solution = self.refit(counts, position)[0]
        assert solution is not None
        return solution

    def value(self, first: Solution) -> Statistic:
        """Give the mean outcome under the best regime, as observed, and the gain."""
        problem = first.problem
        observed = Fitted(self.problems[0].y.value[problem.rows])
        outcomes = self.best_outcome(first), observed
        final = problem.final or first
        means = Statistic.stack(*(_mean(problem, y, final) for y in outcomes))
        layout = np.array([[1, 0, 1], [0, 1, -1]])
        return means.mapped(means.value @ layout, layout)


def _mean(problem: Problem, y: Fitted, final: Solution) -> Statistic:
    """Average an outcome. If some are unseen, the last stage's model stands in."""
    weights = final.problem.censoring.weights
    if np.all(weights.value == 1):
        return average(problem, y, Fitted(1.0), kind="outcome")
    # The weighted residuals mend that model, so either it or the weights may be wrong.
    return average(problem, y - final.resid, Fitted(1.0), extra=(final, weights))
