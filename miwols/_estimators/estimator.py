"""What every estimator answers for itself."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from miwols._estimators.populations import Population
from miwols._estimators.problem import Problem, Solution
from miwols._estimators.replicates import Resampler
from miwols._estimators.weightings import Weighting
from miwols._numerics.families import Family
from miwols._numerics.influence import Statistic
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Estimator(abc.ABC):
    """
    Estimating equations for the effect of a treatment.

    `weighting` is the one that it applies, or that targets the same population.
    """

    name: str
    weighting: Weighting

    title: ClassVar[str]
    # What a methods paragraph calls it.
    full_name: ClassVar[str]
    # The works that it cites for it.
    references: ClassVar[tuple[str, ...]] = ()
    # Whether the parameters are the outcome model's, as opposed to one average.
    reports_coefficients: ClassVar[bool] = True
    # Whether they include the treatment-free ones.
    reports_free: ClassVar[bool] = True

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Solve the equations."""

    def statistic(self, solution: Solution) -> Statistic:
        """Give the parameters, ending with the coefficients of each row's effect."""
        coef = solution.coef
        return Statistic(
            np.where(solution.is_finite, coef.value, np.nan), coef.influence
        )

    def check(self, problem: Problem) -> None:
        """Refuse data that these equations do not cover."""
        return

    def aimed_at(self, population: Population | None) -> Self:
        """Give the estimator for a stated estimand, if its parameters depend on one."""
        return self

    def robustness(self, family: Family, has_constant_blip: bool) -> str:
        """Say whether the blip's coefficients are doubly robust under a link."""
        return "not doubly robust"

    def refit(self, problem: Problem, counts: Array) -> Solution:
        """Solve again, with each row repeated some number of times."""
        return self.solve(problem.resampled(counts))

    def resampler(self, problem: Problem) -> Resampler | None:
        """Give a way to solve many replicates at once, if there is one."""
        return None

    @property
    def weighting_text(self) -> str:
        """How the summary describes the weights."""
        return self.weighting.description

    @property
    def phrase(self) -> str:
        """How a methods paragraph describes the estimator."""
        return self.full_name
