"""Fit the outcome model with given instruments: ``W = [u B, v P]``."""

import numpy as np

from miwols._errors import MIWOLSError
from miwols._estimators.problem import Problem, Solution, outcome_design
from miwols._numerics.equations import solve
from miwols._numerics.fitted import Fitted
from miwols._numerics.linalg import decompose
from miwols._typing import Array

# Below the first relative weight a row carries no information. It is given the
# second, so that the coefficients it alone informs stay defined.
_WEIGHTLESS, _FLOOR = 1e-10, 1e-14


class BlipError(MIWOLSError):
    """Some `columns` of the blip cannot be estimated on the rows that carry weight."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns

    def __str__(self) -> str:
        return "A blip term cannot be estimated."


def fit_outcome(problem: Problem, u: Fitted, v: Fitted, balancing: Array) -> Solution:
    """Solve ``W.T @ (y - mean) = 0``."""
    free, weights = problem.free, problem.sample_weights
    weightless = balancing <= _WEIGHTLESS * np.minimum(balancing, 1).max()
    if weightless.any():
        _check_blip(problem, ~weightless)
        free = free.isolating(weightless)
        floor = _FLOOR * np.mean(weights * u.value) / weights
        u = Fitted(np.maximum(u.value, floor), u.slopes)
    system = solve(
        lambda *predictors: (problem.residual(*predictors), (u, v)),
        [free, problem.blip],
        weights,
        diagnose=lambda: _check_blip(problem, ~weightless),
    )
    return Solution(problem, balancing, system[0], system[1])


def _check_blip(problem: Problem, rows: Array) -> None:
    """Refuse blip columns that add nothing to the outcome design on some rows."""
    free, blip = problem.free.design, problem.blip.design
    found = decompose(outcome_design(free[rows], blip[rows], problem.z[rows]))
    # A resample may have lost some columns already, which is not at issue here.
    lost = np.intersect1d(found.omitted - free.shape[1], problem.blip.used)
    if len(lost):
        raise BlipError(lost.tolist())
