"""
Weights that match each arm's means to the population's exactly.

This is inverse probability tilting (Graham, Pinto and Egel, 2012). Each arm has its own
odds, ``exp(A b)``, which make its rows add up on every term to those they stand for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError, listing
from miwols._estimators.populations import OVERLAP, TREATED, UNTREATED, Population
from miwols._numerics.basis import Basis
from miwols._numerics.equations import System, solve
from miwols._numerics.families import POISSON, Poisson
from miwols._numerics.fitted import Fitted
from miwols._numerics.glm import Maximum, maximise
from miwols._numerics.influence import Residuals
from miwols._numerics.linalg import column_norms, take_rows
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.rank import decompose
from miwols._typing import Array, Matrix
from miwols._working_models.treatment_model import ArmModel, ExactBalance


class _Tilting(Poisson):
    """The response is 1 in the rows to be matched, and 0 in those that get weights."""

    def misfit(self, y: Array, eta: Array) -> tuple[Array, Array]:
        odds = (1 - y) * np.exp((1 - y) * eta)
        return y - odds, odds

    def loss(self, y: Array, eta: Array) -> Array:
        with np.errstate(over="ignore"):  # A step that overflows is then halved.
            return (1 - y) * np.exp((1 - y) * eta) - y * eta

    def guess(self, y: Array) -> Array:
        return np.full(len(y), np.log(y.sum() / max(len(y) - y.sum(), 1)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Tilt(Residuals):
    """One `arm`'s residuals. It keeps the outcome's, once they are `balanced`."""

    arm: int
    balanced: dict[Any, Residuals] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class _TiltingSystem(System):
    arm: int

    @cached_property
    def residuals(self) -> Tilt:
        return Tilt(**vars(super().residuals), arm=self.arm)


def exact_weights(treatment: ArmModel, population: Population) -> Fitted:
    """Give weights that add up, in each arm, to the size of a population."""
    if population.name not in (kept := treatment.exact_weights):
        kept[population.name] = _weights(treatment, population)
    return kept[population.name]


def _weights(treatment: ArmModel, population: Population) -> Fitted:
    members, one = treatment.members, Fitted(1.0)
    if population in (TREATED, UNTREATED):
        focal = treatment.treated if population is TREATED else 0
        return treatment.of_own_arm(
            lambda k: one if k == focal else _odds(treatment, k, members[focal], one)
        )
    if population is not OVERLAP:
        return treatment.of_own_arm(
            lambda k: 1 + _odds(treatment, k, 1 - members[k], one)
        )
    if treatment.arms == 2:  # The logit's own equations are those of balance.
        return treatment.overlap_weights

    def of_arm(k: int) -> Fitted:
        usual = 1 / treatment.probability(k) - 1
        return 1 + _odds(treatment, k, 1 - members[k], treatment.overlap, usual)

    return treatment.overlap * treatment.of_own_arm(of_arm)


def _odds(
    treatment: ArmModel,
    arm: int,
    target: Array,
    counts: Fitted,
    usual: Fitted | None = None,
) -> Fitted:
    """Tilt an arm's `usual` odds, where each row `counts` so much in the population."""
    usual, own = usual or Fitted(1.0), treatment.members[arm]
    # The overlap population has nobody who could not be in some arm.
    counted = np.broadcast_to(counts.value > 1e-10, len(own))
    rows = np.flatnonzero((own + target) * counted)
    weights = (treatment.sample_weights * counts.value)[rows]
    offset = own * np.log(np.maximum(usual.value, 1e-300))
    maximum = _maximum(treatment, arm, rows, target[rows], weights, offset[rows])
    # A row unlike any in the population has a weight of 0.
    weighted = own * counted
    weighted[rows[maximum.separated]] = 0

    def odds(eta: Fitted) -> Fitted:
        return weighted * usual * POISSON.mean(weighted * eta)

    system = solve(
        lambda eta: (counts * (target - odds(eta)), [Fitted(1.0)]),
        [maximum.basis.extended(_design(treatment))],
        treatment.sample_weights,
        start=[maximum.basis.transform @ maximum.coef],
        kind="propensity",
    )
    # The rows to be matched have noise too, though no slope.
    parts: dict[str, Any] = vars(system) | {"variance": np.ones(len(own))}
    return odds(_TiltingSystem(**parts, arm=arm)[0].fitted)


def _design(treatment: ArmModel) -> Matrix:
    basis: Basis = treatment.basis  # type: ignore[attr-defined]
    return basis.design


def _maximum(
    treatment: ArmModel, arm: int, rows: Array, y: Array, weights: Array, offset: Array
) -> Maximum:
    assert treatment.exact is not None
    design, own = take_rows(_design(treatment), rows), np.flatnonzero(y == 0)
    rank = decompose(take_rows(design, own))
    unmatched = rank.along_null(design)
    is_off = np.abs((weights * y) @ unmatched) > 1e-9 * (weights @ abs(unmatched))
    if is_off.any():
        null = np.asarray(rank.null_space[:, is_off])
        cause = "has no row with some level or combination of"
        raise _no_solution(
            treatment.exact, arm, np.flatnonzero(null.any(axis=1)), cause
        )
    basis = Basis.of(take_rows(design, own)).extended(design)
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            maximum = maximise(_Tilting(), basis, y, weights, offset)
        if not maximum.separated[own].all():
            return maximum
    except ConvergenceError:
        pass
    cause = "cannot be weighted to the others' means of"
    raise _no_solution(treatment.exact, arm, _out_of_reach(design, y, weights), cause)


def _out_of_reach(design: Matrix, y: Array, weights: Array) -> Array:
    """Find the columns that stay unbalanced under the best of bounded tilts."""
    from scipy.optimize import minimize  # Slow to import, and seldom needed.
    from scipy.special import logsumexp

    wanted, own = (weights * y) @ design / (weights @ y), design[np.flatnonzero(y == 0)]
    means = np.ones(len(y)) @ design / len(y)
    sd = np.sqrt(np.maximum(column_norms(design) ** 2 / len(y) - means**2, 0))
    scale = np.where(sd > 1e-7 * np.abs(means), 1 / np.maximum(sd, 1e-300), 0)

    def loss(coef: Array) -> tuple[float, Array]:
        total = logsumexp(eta := own @ (scale * coef))
        gaps = scale * (np.exp(eta - total) @ own - wanted)
        return total - wanted @ (scale * coef) + 1e-4 * coef @ coef, gaps + 2e-4 * coef

    pull = np.abs(minimize(loss, np.zeros(len(scale)), jac=True, method="L-BFGS-B").x)
    return np.argsort(-pull)[: np.count_nonzero(pull >= 0.3 * pull.max())]


def _no_solution(
    names: ExactBalance, arm: int, columns: Sequence[int] | Array, cause: str
) -> MIWOLSError:
    terms = (names.terms[i] for i in columns if i < len(names.terms))
    return MIWOLSError(
        f"Exact balance has no solution: the arm {names.arms[arm]} {cause} "
        f"{listing(term for term in terms if term != 'Intercept')}. Merge levels or "
        "remove those terms from the treatment model, leave out the people who have no "
        "counterparts, or ask about a population that every arm can stand for."
    )
