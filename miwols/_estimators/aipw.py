"""
Augmented inverse probability weighting.

A row's score is ``m1 - m0 + z (y - m1) / p - (1 - z) (y - m0) / (1 - p)``. The
paper prints the opposite sign on its m0 term, which is not doubly robust.
"""

import numpy as np

from miwols._estimators.base import POSITIVITY_FAILS, Estimator
from miwols._estimators.means import difference, regress_scores
from miwols._estimators.outcome import fit_outcome
from miwols._estimators.problem import Problem, Solution
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Statistic


class AIPW(Estimator):
    """The unweighted outcome model, corrected by its weighted residuals."""

    title = "AIPW"
    weighting_text = "inverse probability"
    without_overlap = POSITIVITY_FAILS
    reports_coefficients = False

    def solve(self, problem: Problem) -> Solution:
        balancing = self.weighting(problem.treatment).value
        return fit_outcome(problem, Fitted(1.0), Fitted(problem.z), balancing)

    def statistic(self, solution: Solution) -> Statistic:
        """Give the mean score, then the scores' regression on the blip design."""
        basis = solution.problem.blip
        # Unlike m1 - m0, this regression is doubly robust.
        slopes = regress_scores(solution, basis.matrix)
        value = np.where(basis.identified, basis.transform @ slopes.value, np.nan)
        return Statistic.stack(
            difference(solution, "all", augment=True),
            slopes.mapped(value, basis.transform.T),
        )
