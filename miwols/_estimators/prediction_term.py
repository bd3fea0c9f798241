"""
The regression behind the arms' means, when the outcome is a pseudo-outcome.

A linear model of a risk is seldom right, so Cox's prediction Q is a further term:

    sum(u [B, z P, Q] (Y* - B beta - z P psi - gamma Q)) = 0,

where u is the estimator's weight on B. If Cox's model is right, gamma tends to 1 and
the rest to 0. If the linear one is, gamma tends to 0. So either protects the means.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from miwols._estimators.problem import Problem, Regression, Solution, outcome_design
from miwols._numerics.basis import Basis
from miwols._numerics.equations import System, solve
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import has_many_levels
from miwols._typing import Array, Matrix
from miwols._working_models.cox_prediction import CoxPrediction
from miwols._working_models.follow_up import ModelledFollowUp

# With less than this share of its size left, the other terms are taken to span Q.
_SPANNED = 1e-6


@dataclass(frozen=True, eq=False)
class _WithPrediction(Regression):
    """Its `terms` are each arm's Q, less a fixed part that the other terms span."""

    prediction: CoxPrediction
    terms: Sequence[Fitted]

    def mean(self, arm: int) -> Fitted:
        gamma = self.free.system[len(self.blips) + 1].fitted
        return super().mean(arm) + gamma * self.terms[arm]

    def effect(self, arm: int) -> Fitted:
        return self.mean(arm) - self.mean(0)

    def completed(self, influence: Influence) -> Influence:
        return self.prediction.completed(influence)


def cox_prediction(problem: Problem) -> CoxPrediction | None:
    """
    Fit Cox's model on the outcome model's terms, as ``hazard=True`` does.

    The terms of a ``hazard=`` formula are not used, since they need not be confounders.
    """
    follow_up = problem.censoring
    if not (isinstance(follow_up, ModelledFollowUp) and follow_up.predicts):
        return None
    free, blip = problem.free.dense_if_few.matrix, problem.blip.dense_if_few.matrix
    arms, design = problem.arm_model.arms, free
    designs: list[Matrix] = [free] * arms
    if _varies(blip):
        design = outcome_design(free, blip, *problem.treatment.terms)
        everyone_in = np.eye(arms)[:, 1:, None] * np.ones(len(free))
        designs = [outcome_design(free, blip, *terms) for terms in everyone_in]
        if has_many_levels(design):
            basis = Basis.of(design)
            design, designs = basis.matrix, [basis.extended(d).matrix for d in designs]
        else:
            design, designs = np.asarray(design), list(map(np.asarray, designs))
    elif not _varies(free):
        return None
    prediction = follow_up.prediction(design, designs)
    # A model that has no fit is not the right one, so it has no protection to give.
    return prediction if prediction.has_fit else None


def _varies(matrix: Matrix) -> bool:
    return matrix.shape[1] > 1 or bool(np.ptp(np.asarray(matrix), axis=0).any())


def with_prediction(solution: Solution, prediction: CoxPrediction | None) -> Solution:
    """Solve again with Q as a term, unless it adds nothing or learners stand for it."""
    if prediction is None or not isinstance(solution, Regression):
        return solution
    problem, system = solution.problem, solution.free.system
    members, u = problem.arm_model.members, system.instruments[0]

    def as_treated(by_arm: Sequence[Fitted]) -> Fitted:
        pairs = zip(by_arm, members, strict=True)
        return sum((values * rows for values, rows in pairs), Fitted(0.0))

    def size(values: Fitted) -> float:
        return float(
            np.average(values.value**2, weights=system.weights * u.value) ** 0.5
        )

    # Taking out what the other terms span changes no fit, and keeps the digits.
    given = as_treated(prediction.by_arm)
    free, *blips = _projected(system, given.value)
    spanned = [free, *(free + blip for blip in blips)]
    terms = [q - part for q, part in zip(prediction.by_arm, spanned, strict=True)]
    if (left := size(as_treated(terms))) <= _SPANNED * size(given):
        return solution
    terms = [term * (1 / left) for term in terms]
    term = as_treated(terms)
    instruments = [u, *(u * z for z in problem.treatment.terms), u * term]

    def equations(*predictors: Fitted) -> tuple[Fitted, Sequence[Fitted]]:
        *linear, gamma = predictors
        return problem.residual(*linear) - gamma * term, instruments

    constant = Basis.of_independent(np.ones((len(problem.z), 1)), None)
    wider = solve(equations, [*system.bases, constant], system.weights)
    return _WithPrediction(
        problem,
        solution.balancing,
        [wider[i] for i in range(1, len(system.bases))],
        solution.separated,
        wider[0],
        prediction,
        terms,
    )


def _projected(system: System, values: Array) -> list[Array]:
    """Give the predictors that a linear system would fit to other values."""
    scores = [(scale * values) @ matrix for scale, matrix in system.residuals.w]
    coef = system.bread @ np.concatenate(scores)
    pairs = zip(system.bases, system.parts, strict=True)
    return [basis.matrix @ coef[part] for basis, part in pairs]


def behind_means(solution: Solution) -> Solution:
    """Give the solution that the arms' means start from, solving for it only once."""
    if "behind means" not in solution.derived:
        wider = with_prediction(solution, cox_prediction(solution.problem))
        solution.derived["behind means"] = None if wider is solution else wider
    return solution.derived["behind means"] or solution
