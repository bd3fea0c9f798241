"""MI-WOLS: regression on ``X = [B, z P]`` with balancing weights, so ``W = w X``."""

from miwols._estimators.base import POSITIVITY_FAILS, Estimator
from miwols._estimators.outcome import fit_outcome
from miwols._estimators.problem import Problem, Solution


class WeightedRegression(Estimator):
    """The paper's estimator."""

    title = "MI-WOLS"

    def solve(self, problem: Problem) -> Solution:
        w = self.weighting(problem.treatment)
        return fit_outcome(problem, w, problem.z * w, w.value)

    @property
    def without_overlap(self) -> str:
        if self.weighting.population == "overlap":
            return (
                "They get no weight, so the effect equals that of a fit without them "
                "and says nothing about them."
            )
        is_inverse = self.weighting.population == "all"
        return POSITIVITY_FAILS if is_inverse else super().without_overlap
