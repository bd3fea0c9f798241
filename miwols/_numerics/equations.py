"""
One solver for every estimator: ``sum(weight * instrument * design * residual) = 0``.

The unknowns are the coefficients of some designs. An estimator says how the
residual, and each design's instrument, follow from their linear predictors.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.basis import Basis
from miwols._numerics.dense import multiply, unless_ones
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import (
    Influence,
    Kind,
    Residuals,
    Scaled,
    Scores,
    Statistic,
)
from miwols._numerics.linalg import cross, hstack, inverse, slices
from miwols._numerics.newton import ConvergenceError, Newton, Step
from miwols._numerics.wide import ArrayOrWide, block, identity
from miwols._typing import Array, Matrix

# From the designs' linear predictors to the residual and an instrument for each.
Equations = Callable[..., tuple[Fitted, Sequence[Fitted]]]


@dataclass(frozen=True, eq=False)
class System:
    """
    Estimating equations at their solution.

    Slopes in the system's own linear predictors are keyed by their position.
    `bread` is the inverse of minus the Jacobian, and `variance` is for `Residuals`.
    """

    kind: Kind
    bases: Sequence[Basis]
    weights: Array
    coefs: Sequence[Array]
    predictors: Sequence[Array]
    resid: Fitted
    instruments: Sequence[Fitted]
    bread: ArrayOrWide
    variance: Array | None = None

    def __getitem__(self, position: int) -> "Predictor":
        return Predictor(self, position)

    @cached_property
    def parts(self) -> list[slice]:
        return slices(basis.matrix.shape[1] for basis in self.bases)

    @property
    def fitted_resid(self) -> Fitted:
        """The residuals, with their slopes keyed by `Predictor` for later models."""
        slopes = self.resid.slopes.items()
        by_source = {self[k] if isinstance(k, int) else k: slope for k, slope in slopes}
        return Fitted(self.resid.value, by_source)

    @cached_property
    def residuals(self) -> Residuals:
        x, w, weights = [], [], unless_ones(self.weights)
        for i, (basis, u) in enumerate(zip(self.bases, self.instruments, strict=True)):
            x.append(Scaled(-self.resid.slopes[i], basis.matrix))
            row_weights = weights if np.ndim(u.value) else self.weights
            w.append(Scaled(multiply(row_weights, u.value), basis.matrix))
        return Residuals(self.kind, self.resid.value, x, self.bread, w, self.variance)

    @cached_property
    def influence(self) -> Influence:
        """The influence of the bases' coefficients, with that of earlier models."""
        total, residuals = Influence(), self.residuals
        weighted = multiply(unless_ones(self.weights), self.resid.value)
        for w, u, part in zip(residuals.w, self.instruments, self.parts, strict=True):
            loading = self.bread.T[part]
            total += Influence({Scores(residuals, *w): loading})
            total += _earlier(u).influence(weighted, w.matrix) @ loading
        if (resid := _earlier(self.resid)).slopes:
            ones = np.ones(len(self.weights))
            total += resid.influence(ones, hstack(residuals.w)) @ self.bread.T
        return total


def _earlier(values: Fitted) -> Fitted:
    slopes = {key: s for key, s in values.slopes.items() if not isinstance(key, int)}
    return Fitted(values.value, slopes)


@dataclass(frozen=True)
class Predictor:
    """One design of a solved system: the source of a linear predictor."""

    system: System
    position: int

    @property
    def basis(self) -> Basis:
        return self.system.bases[self.position]

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.system.predictors[self.position], {self: 1.0})

    @property
    def coef(self) -> Statistic:
        """The coefficients of the design's own columns."""
        value = self.system.coefs[self.position]
        return Statistic(value, lambda: self.through(self.basis.transform.T))

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        return self.through(cross(self.basis.matrix, slope, matrix))

    def through(self, gradient: ArrayOrWide) -> Influence:
        """Give the influence of estimates with this gradient in the basis."""
        place = identity(len(self.system.bread))[:, self.system.parts[self.position]]
        return self.system.influence @ (place @ gradient)


def solve(
    equations: Equations,
    bases: Sequence[Basis],
    weights: Array,
    *,
    start: Sequence[Array] | None = None,
    kind: Kind = "outcome",
    diagnose: Callable[[], Any] = lambda: None,
) -> System:
    """
    Solve by Newton's method, moving within the bases.

    Equations that are not linear need a `start`: each design's coefficients.
    `diagnose` may say why a Jacobian is near singular.
    """
    coefs = (
        [np.zeros(len(b.transform)) for b in bases] if start is None else list(start)
    )
    predictors = [
        b.design @ coef if coef.any() else np.zeros(len(weights))
        for b, coef in zip(bases, coefs, strict=True)
    ]

    is_linear = start is None
    solver = _EquationsNewton(
        coefs, predictors, equations, bases, unless_ones(weights), is_linear, diagnose
    )
    solver.solve()
    assert solver.bread is not None
    return System(
        kind, bases, weights, solver.coef, solver.eta, *solver.evaluated(), solver.bread
    )


@dataclass(eq=False)
class _EquationsNewton(Newton):
    """Here `coef` and `eta` are lists, with an array for each basis."""

    equations: Equations
    bases: Sequence[Basis]
    weights: Any
    is_linear: bool
    diagnose: Callable[[], Any]
    bread: ArrayOrWide | None = None

    def evaluated(self) -> tuple[Fitted, Sequence[Fitted]]:
        return self.equations(*(Fitted(e, {i: 1.0}) for i, e in enumerate(self.eta)))

    def next_step(self) -> Step:
        matrices, is_first = [basis.matrix for basis in self.bases], self.bread is None
        resid, instruments = self.evaluated()
        if is_first or not self.is_linear:
            self.bread = _bread(
                matrices, self.weights, resid, instruments, self.diagnose, is_first
            )
        weighted = multiply(self.weights, resid.value)
        pairs = zip(matrices, instruments, strict=True)
        score = np.concatenate([multiply(weighted, u.value) @ m for m, u in pairs])
        step = self.bread @ score
        steps = [step[part] for part in slices(m.shape[1] for m in matrices)]
        changes = list(map(operator.matmul, matrices, steps))
        if self.is_linear:  # A second step recovers the digits lost to the Gram matrix.
            return Step(steps, changes, is_last=not is_first)
        largest = max(np.abs(change).max() for change in changes)
        return Step(steps, changes, largest < 1e-8, longest=2 / max(largest, 2))

    def move(self, step: Step, length: float) -> None:
        for i, basis in enumerate(self.bases):
            self.coef[i] = self.coef[i] + length * (basis.transform @ step.coef[i])
            self.eta[i] += multiply(step.eta[i], length)


def _bread(
    matrices: Sequence[Matrix],
    weights: Any,
    resid: Fitted,
    instruments: Sequence[Fitted],
    diagnose: Callable[[], Any],
    is_first: bool,
) -> ArrayOrWide:
    def part(u: Fitted, left: Matrix, position: int) -> ArrayOrWide:
        slope = multiply(u.value, resid.slopes[position])
        if position in u.slopes:
            slope = slope + resid.value * u.slopes[position]
        slope = np.broadcast_to(multiply(slope, weights), len(left))
        return cross(left, slope, matrices[position]) * -1.0

    rows = zip(instruments, matrices, strict=True)
    jacobian = block([[part(*row, i) for i in range(len(matrices))] for row in rows])
    bread = inverse(jacobian, max_condition=1e9)
    if bread is None:
        diagnose()
        bread = inverse(jacobian)
    if bread is None and not is_first:
        raise ConvergenceError
    if bread is None:
        raise MIWOLSError(
            "The estimating equations are singular: too few rows carry weight. "
            "Use fewer terms, or overlap weights if the weights are extreme."
        )
    return bread
