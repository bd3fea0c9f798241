"""G-estimation: ``z - p`` is the treatment's instrument, so ``W = [B, (z - p) P]``."""

import numpy as np

from miwols._estimators.base import Estimator
from miwols._estimators.outcome import fit_outcome
from miwols._estimators.problem import Problem, Solution
from miwols._numerics.fitted import Fitted


class GEstimation(Estimator):
    """Robins's estimator of the blip."""

    title = "G-estimation"
    weighting_text = "z - p, as the instrument"

    def solve(self, problem: Problem) -> Solution:
        instrument = problem.z - problem.treatment.p
        return fit_outcome(problem, Fitted(1.0), instrument, np.abs(instrument.value))
