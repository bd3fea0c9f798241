"""G-estimation: the treatment less its expected value is the treatment's instrument."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit

from miwols._errors import MIWOLSError
from miwols._estimators.estimator import Estimator
from miwols._estimators.outcome_regression import fit_outcome
from miwols._estimators.problem import Problem, Solution, outcome_design
from miwols._numerics.basis import Basis
from miwols._numerics.equations import Equations, solve
from miwols._numerics.families import BINOMIAL, POISSON, Family
from miwols._numerics.fitted import Fitted
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.separation import narrowed_to, start_at_maximum
from miwols._working_models.two_arms import Logistic


class GEstimation(Estimator):
    """Robins's estimator of the blip."""

    title = full_name = "G-estimation"
    references = ("robins_1992",)
    weighting_text = "z - p, as the instrument"

    def solve(self, problem: Problem) -> Solution:
        instruments = problem.treatment.instruments
        balancing = np.abs(instruments[0].value)
        if problem.family.is_linear:  # W = [B, (z - p) P]
            return fit_outcome(problem, Fitted(1.0), instruments, balancing)
        # The unweighted GLM gives the treatment-free part, and a start for the blip.
        glm = fit_outcome(problem, Fitted(1.0), [Fitted(problem.z)], balancing)
        try:
            system = solve(
                _BLIP_EQUATIONS[problem.family.link](problem, glm.free.fitted),
                [glm.blips[0].basis],
                problem.sample_weights,
                start=[glm.blips[0].coef.value],
            )
        except ConvergenceError:
            raise MIWOLSError(
                "The G-estimation equations have no solution, as can happen with few "
                "events. Simplify the blip, or use MIWOLSModel."
            ) from None
        return replace(glm, blips=[replace(system, variance=glm.residuals.noise**2)[0]])

    def check(self, problem: Problem) -> None:
        if problem.family.link != "logit":
            return
        if not (BINOMIAL.edge(problem.y.value) != 0)[problem.censoring.seen].all():
            raise MIWOLSError(
                "G-estimation with family='binomial' needs an outcome that is 0 or 1, "
                "not a proportion. Use family='poisson' for a risk ratio, or "
                "MIWOLSModel."
            )

    def robustness(self, family: Family, has_constant_blip: bool) -> str:
        return "doubly robust"


def _log_link(problem: Problem, free: Fitted) -> Equations:
    """``sum(P (z - p) (y exp(-z P psi) - m0)) = 0``."""
    instrument = problem.censoring.weights * problem.treatment.instruments[0]
    untreated = problem.exposure * POISSON.mean(free)

    def equations(blip: Fitted) -> tuple[Fitted, Sequence[Fitted]]:
        return problem.y * POISSON.mean(-problem.z * blip) - untreated, [instrument]

    return equations


def _logit_link(problem: Problem, free: Fitted) -> Equations:
    """
    ``sum(P (z - e) (y - m_z)) = 0``, from Tchetgen Tchetgen, Robins and Rotnitzky.

    Here ``e = q m1 / (q m1 + (1 - q) m0)``, and q is the propensity with no event.
    """
    logit_q = _logit_without_event(problem)

    def log_mean(eta: Fitted) -> Fitted:
        return eta.chain(log_expit(eta.value), expit(-eta.value))

    def equations(blip: Fitted) -> tuple[Fitted, Sequence[Fitted]]:
        e = BINOMIAL.mean(logit_q + log_mean(free + blip) - log_mean(free))
        return problem.residual(free, blip), [
            problem.censoring.weights * (problem.z - e)
        ]

    return equations


def _logit_without_event(problem: Problem) -> Fitted:
    """Fit a logit of z on ``[A, y P]``, and give its value at y = 0."""
    assert isinstance(problem.treatment, Logistic)
    y, z, weights = problem.y.value, problem.z, problem.sample_weights
    bases, zeros = [problem.treatment.basis, problem.blip], np.zeros(len(y))
    whole = Basis.of(outcome_design(bases[0].design, bases[1].design, y))
    c = problem.censoring.weights
    unseen = zeros + c.value == 0
    start = start_at_maximum(
        BINOMIAL, bases, whole, z, weights * c.value, zeros, unseen
    )
    # The blip's equations have no use for a direction that only unseen rows inform.
    free = start.bases
    if unseen.any():
        free = narrowed_to(bases, whole.design, ~(unseen | start.separated))
    system = solve(
        lambda a, b: (z - BINOMIAL.mean(a + y * b), [c, c * y]),
        free,
        weights,
        start=start.coefs,
        kind="propensity",
    )
    return system[0].fitted


_BLIP_EQUATIONS = {"log": _log_link, "logit": _logit_link}
