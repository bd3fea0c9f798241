"""The logistic treatment model, by Newton's method, with separation handled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from miwols._errors import MIWOLSError
from miwols._numerics.basis import Basis
from miwols._numerics.influence import Equations, Influence, Part
from miwols._numerics.linalg import cross, decompose, inverse, row_products, take_rows
from miwols._typing import Array

_MAX_STEPS = 100
# The rows looked at before deciding whether a shortcut is worth a full pass.
_SCREEN = 4096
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
    separated = _one_sided(basis.design, z)
    rows = np.flatnonzero(~separated)
    while len(rows):
        if len(rows) == len(z):
            working, fitted = basis, (basis, z, weights)
        else:
            fitted = basis.on(rows), z[rows], weights[rows]
            working = fitted[0].extended(basis.design)
        coef, covariance, found = _newton(*fitted, _start(*fitted))
        if covariance is not None:
            logit = working.matrix @ coef
            logit[separated] = _SEPARATED_LOGIT * (2 * z[separated] - 1)
            return Logistic(
                working, coef, expit(logit), z, weights, covariance, separated
            )
        separated[rows] = found
        rows = rows[~found]
    # Ridge regression points the same way as the separation, and stays finite.
    gram = cross(basis.matrix, weights, basis.matrix)
    ridge = gram + 1e-6 * np.diag(gram.diagonal())
    direction = np.linalg.solve(ridge, basis.matrix.T @ (weights * (2 * z - 1)))
    raise SeparationError(basis.transform @ direction)


def _one_sided(matrix: Array, z: Array) -> Array:
    """
    Mark the rows that one column separates by itself, as a rare level's dummy does.

    Newton's method would find them too, but in twenty steps.
    """
    found, sign = np.zeros(len(z), dtype=bool), 2 * z - 1
    head = matrix[:_SCREEN].T * sign[:_SCREEN]
    for i in np.flatnonzero(head.min(axis=1) * head.max(axis=1) >= 0):
        signed = matrix[:, i] * sign
        if signed.min() * signed.max() >= 0:
            found |= signed != 0
    return found


def _start(basis: Basis, z: Array, weights: Array) -> Array:
    """Start a large fit from a small one: to the distinct rows, or to every eighth."""
    matrix = basis.matrix
    zeros = np.zeros(matrix.shape[1])
    if len(z) < 8 * _SCREEN:
        return zeros
    # Equal rows have equal projections. Should others too, only time is lost.
    keys = matrix @ np.sin(np.arange(1, len(zeros) + 1)) + z
    if len(np.unique(keys[:_SCREEN])) < 0.9 * _SCREEN:
        codes, distinct = pd.factorize(keys)
        rows, weights = np.empty(len(distinct), np.intp), np.bincount(codes, weights)
        rows[codes] = np.arange(len(z))
    else:
        rows, weights = np.arange(0, len(z), 8), weights[::8]
    few = replace(
        basis, design=take_rows(basis.design, rows), matrix=take_rows(matrix, rows)
    )
    try:
        coef, covariance, _ = _newton(few, z[rows], weights, zeros)
    except MIWOLSError:
        return zeros
    # A far start, as for an outlier that the small fit missed, can stall Newton.
    is_near = covariance is not None and np.abs(matrix @ coef).max() < 15
    return coef if is_near else zeros


def _newton(
    basis: Basis, z: Array, weights: Array, coef: Array
) -> tuple[Array, Array | None, Array]:
    """Give coefficients and their covariance, or else some separated rows."""
    matrix, sign, total = basis.matrix, 2 * z - 1, weights.sum()
    margin = sign * (matrix @ coef)  # The logit of the arm that each row is in.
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
        if largest < 1e-7 or (gain < 1e-20 and largest < 1e-4):
            return coef + step, covariance, np.zeros(len(z), dtype=bool)
        if gain < 1e-9 and largest > 0.1:
            # The likelihood is flat, yet some logits keep growing.
            found = _separated(basis.design, (change > 1e-3) & (miss < 1e-4))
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
