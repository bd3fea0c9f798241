"""The logistic treatment model, by Newton's method, with separation handled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from miwols._errors import MIWOLSError
from miwols._numerics.influence import Equations, Influence, Part
from miwols._numerics.linalg import Basis, cross, decompose, inverse, row_products
from miwols._typing import Array

_MAX_STEPS = 100
# The logit given to rows whose limit is infinite: a probability within 1e-13 of 0 or 1.
_SEPARATED_LOGIT = 30.0


class SeparationError(MIWOLSError):
    """The confounders predict every row's treatment; `direction` shows how."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction

    def __str__(self) -> str:
        return "The treatment model has complete separation."


@dataclass(eq=False)
class Logistic:
    """
    A fitted treatment model.

    `separated` marks the rows whose treatment is predicted perfectly. The other
    rows alone determine `coef`, the coefficients of `basis.matrix`.
    """

    basis: Basis
    coef: Array
    p: Array
    z: Array
    weights: Array
    covariance: Array
    separated: Array

    @cached_property
    def variance(self) -> Array:
        return self.p * (1 - self.p)

    @cached_property
    def equations(self) -> Equations:
        matrix, covariance = self.basis.matrix, self.covariance
        curvature = self.weights * self.variance
        return Equations(
            "propensity",
            self.z - self.p,
            lambda: curvature * row_products(matrix, covariance, matrix),
        )

    def influence(self, gradient: Array) -> Influence:
        """Carry the coefficients' influence into estimates with this gradient."""
        loading = self.covariance @ gradient
        return Influence(
            (Part(self.equations, self.weights, self.basis.matrix, loading),)
        )


def fit_logistic(basis: Basis, z: Array, weights: Array) -> Logistic:
    """Maximise the likelihood, taking the limit where the maximum is at infinity."""
    separated = np.zeros(len(z), dtype=bool)
    design, working = basis.matrix, basis
    while True:
        rows = ~separated if separated.any() else slice(None)
        coef, covariance, found = _newton(working.matrix[rows], z[rows], weights[rows])
        if covariance is not None:
            break
        separated[rows] = found
        if separated.all():
            raise SeparationError(working.transform @ coef)
        change = Basis.of(design[~separated])
        transform = basis.transform @ change.transform
        working = Basis(design @ change.transform, transform, change.identified)
    logit = working.matrix @ coef
    logit[separated] = _SEPARATED_LOGIT * (2 * z[separated] - 1)
    return Logistic(working, coef, expit(logit), z, weights, covariance, separated)


def _newton(
    matrix: Array, z: Array, weights: Array
) -> tuple[Array, Array | None, Array]:
    """Give coefficients and their covariance, or else some separated rows."""
    sign, total = 2 * z - 1, weights.sum()
    coef = np.zeros(matrix.shape[1])
    margin = np.zeros(len(z))  # The logit of the arm that each row is in.
    for _ in range(_MAX_STEPS):
        miss = expit(-margin)
        weighted_miss = weights * miss
        covariance = inverse(cross(matrix, weighted_miss * (1 - miss), matrix))
        if covariance is None:
            break
        score = matrix.T @ (sign * weighted_miss)
        step = covariance @ score
        change = sign * (matrix @ step)
        largest, gain = np.abs(change).max(), score @ step / total
        if largest < 1e-8 or (gain < 1e-20 and largest < 1e-4):
            return coef + step, covariance, np.zeros(len(z), dtype=bool)
        if gain < 1e-9 and largest > 0.1:
            # The likelihood is flat, yet some logits keep growing.
            found = _separated(matrix, (change > 1e-3) & (miss < 1e-4))
            if found.any():
                return coef, None, found
        length = _step_length(margin, change, weights) if largest > 1 else 1.0
        coef, margin = coef + length * step, margin + length * change
        if margin.min() > 0:
            return coef, None, np.ones(len(z), dtype=bool)
    raise MIWOLSError(
        "The treatment model did not converge. The confounders may predict the "
        "treatment almost perfectly: remove or coarsen the terms that do, and check "
        "for extreme values."
    )


def _step_length(margin: Array, change: Array, weights: Array) -> float:
    """Halve a long step until it raises the likelihood."""

    def loss(logits: Array) -> float:
        return float(
            weights @ (np.log1p(np.exp(-np.abs(logits))) - np.minimum(logits, 0))
        )

    length, current = 1.0, loss(margin)
    while loss(margin + length * change) > current * (1 + 1e-12) and length > 1e-9:
        length /= 2
    return length


def _separated(matrix: Array, suspects: Array) -> Array:
    """Confirm the suspects that have a direction of the design to themselves."""
    null = decompose(matrix[~suspects]).null_space
    is_off = np.abs(matrix @ null) > 1e-8 * (np.abs(matrix) @ np.abs(null))
    return suspects & is_off.any(axis=1)
