"""Fit the outcome model with given instruments: ``W = [u B, v P, ...]``."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError
from miwols._estimators.problem import Problem, Regression
from miwols._numerics.basis import Basis
from miwols._numerics.dense import multiply
from miwols._numerics.equations import System, solve
from miwols._numerics.families import Bounded
from miwols._numerics.fitted import Fitted
from miwols._numerics.linalg import take_rows
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.rank import decompose
from miwols._numerics.separation import Start, start_at_maximum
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


class _Doubt(Exception):
    """The equations are near singular without the rows that have no weight."""

    @classmethod
    def throw(cls) -> None:
        raise cls


def fit_outcome(
    problem: Problem, u: Fitted, v: Sequence[Fitted], balancing: Array
) -> Regression:
    """Solve ``W.T @ (c (y - mean)) = 0``, where c is the censoring weight."""
    c = problem.censoring.weights
    u, v, balancing = c * u, [c * each for each in v], multiply(balancing, c.value)
    bases, weights = problem.bases, problem.sample_weights
    unbalanced = _is_weightless(balancing)

    def solved(u: Fitted, start: Any, diagnose: Callable[[], Any]) -> System:
        def equations(*predictors: Fitted) -> tuple[Fitted, Sequence[Fitted]]:
            return problem.residual(*predictors), (u, *v)

        return solve(equations, bases, weights, start=start, diagnose=diagnose)

    def solution(system: System) -> Regression:
        blips = [system[i] for i in range(1, len(bases))]
        return Regression(problem, balancing, blips, separated, system[0])

    start, separated = None, np.zeros(len(weights), dtype=bool)
    if unbalanced.any():
        # Rows with no weight at all, as censored ones, usually need no special care.
        if problem.family.is_linear and not balancing[unbalanced].any():
            with contextlib.suppress(_Doubt):
                system = solved(u, None, _Doubt.throw)
                return solution(system)
        check_blip(problem, ~unbalanced)
    weightless = (
        unbalanced & _is_weightless(u.value) if unbalanced.any() else unbalanced
    )
    try:
        if isinstance(problem.family, Bounded):
            maximum = _maximum(problem, problem.family, weights * u.value, weightless)
            start, bases, separated = (
                maximum.coefs,
                list(maximum.bases),
                maximum.separated,
            )
        if weightless.any():
            free = bases[0].isolating(weightless | separated)
            bases[0] = free if free is bases[0] else _without_unseen(free, c.value)
            floor = _FLOOR * np.mean(weights * u.value) / weights
            u = Fitted(np.maximum(u.value, floor), u.slopes)
        system = solved(u, start, lambda: check_blip(problem, ~unbalanced))
    except ConvergenceError:
        raise MIWOLSError(
            "The outcome model did not converge. The terms may predict the outcome "
            "almost perfectly: use fewer, and check for extreme values."
        ) from None
    return solution(system)


def _without_unseen(free: Basis, c: Any) -> Basis:
    """Mark as unidentified the coefficients that only stand-in outcomes inform."""
    if np.all(c):
        return free
    rank = decompose(take_rows(free.design, np.flatnonzero(c)))
    return replace(free, identified=free.identified & ~rank.involved)


def _is_weightless(weights: Array) -> Array:
    return weights <= _WEIGHTLESS * min(np.max(weights), 1)


def _maximum(
    problem: Problem, family: Bounded, weights: Array, weightless: Array
) -> Start:
    bases, whole = problem.bases, Basis.of(problem.design())
    if not whole.identified.all():
        check_blip(problem, ~weightless)
    offset = np.zeros(len(weights)) + np.log(problem.exposure)
    y = problem.y.value
    start = start_at_maximum(family, bases, whole, y, weights, offset, weightless)
    if (start.separated | weightless).all():
        raise MIWOLSError(
            "Complete separation: the outcome model predicts the outcome perfectly, so "
            "its sampling error cannot be estimated. Remove any term that records the "
            "outcome itself, or use fewer terms."
        )
    return start


def check_blip(problem: Problem, rows: Array) -> None:
    """Refuse blip columns that add nothing to the outcome design on some rows."""
    rank = decompose(take_rows(problem.design(), np.flatnonzero(rows)))
    lost = rank.omitted - problem.free.design.shape[1]
    # A resample may have lost some columns already, which is not at issue here.
    lost = lost[
        (lost >= 0) & np.isin(lost % problem.blip.design.shape[1], problem.blip.used)
    ]
    if len(lost):
        raise BlipError(lost.tolist())
