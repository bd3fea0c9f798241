"""Maximum likelihood by Newton's method, with the limit taken under separation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from miwols._numerics.basis import Basis
from miwols._numerics.families import Bounded
from miwols._numerics.linalg import cross, entrywise, gram_of, inverse, take_rows
from miwols._numerics.newton import ConvergenceError, Newton, Step
from miwols._numerics.rank import decompose, in_use
from miwols._numerics.wide import ArrayOrWide
from miwols._typing import Array, Matrix

# The rows looked at before deciding whether a shortcut is worth a full pass.
_SCREEN = 4096
# The linear predictor that stands for infinity: a probability within 1e-13 of 0 or 1.
LIMIT = 30.0
# Newton's method ends on a step that moves no row's predictor by more.
_LAST_STEP = 1e-7


@dataclass(frozen=True, eq=False)
class Maximum:
    """
    The maximum of a likelihood.

    `separated` marks the rows whose response is predicted perfectly. The other
    rows alone determine `coef`, the coefficients of `basis.matrix`, and `eta`, the
    linear predictor.
    """

    basis: Basis
    coef: Array
    eta: Array
    covariance: ArrayOrWide
    separated: Array


def maximise(
    family: Bounded, basis: Basis, y: Array, weights: Array, offset: Array
) -> Maximum:
    """Maximise the likelihood, on the rows for which it has a finite maximum."""
    separated = _one_sided(basis.design, family.edge(y))
    while len(rows := np.flatnonzero(~separated)):
        is_whole = len(rows) == len(y)
        data = basis, y, weights, offset
        if not is_whole:
            data = basis.on(rows), y[rows], weights[rows], offset[rows]
        maximum = _climb(family, *data)
        if maximum.separated.any():
            separated[rows] = maximum.separated
        elif is_whole:
            return maximum
        else:
            working = maximum.basis.extended(basis.design)
            eta = offset + working.matrix @ maximum.coef
            return replace(maximum, basis=working, eta=eta, separated=separated)
    nothing = basis.on(rows).extended(basis.design)
    return Maximum(nothing, np.zeros(0), offset, np.eye(0), separated)


def near_maximum(
    family: Bounded, basis: Basis, y: Array, weights: Array, eta: Array
) -> Maximum | None:
    """Come within about 1e-5 from a fair start, unless the maximum may be infinite."""
    start = np.zeros(basis.matrix.shape[1])
    try:
        maximum = _newton(family, basis, y, weights, eta, start, eta, 1e-2)
    except ConvergenceError:
        return None
    return None if maximum.separated.any() else maximum


def _one_sided(matrix: Matrix, edge: Array) -> Array:
    """
    Mark the rows that one column separates by itself, as a rare level's dummy does.

    Newton's method would find them too, but in twenty steps.
    """
    for rows in slice(_SCREEN), slice(None):
        signs, bounds = entrywise(np.sign, matrix[rows]), edge[rows]
        nonzero = np.ones(len(bounds)) @ entrywise(abs, signs)
        if not (is_one_sided := np.abs(bounds @ signs) == nonzero).any():
            return np.zeros(len(edge), dtype=bool)
        matrix = matrix[:, is_one_sided]
    return in_use(matrix)


def _climb(
    family: Bounded, basis: Basis, y: Array, weights: Array, offset: Array
) -> Maximum:
    """Do a large fit from a small one: to the distinct rows, or to every eighth."""
    matrix, coef = basis.matrix, np.zeros(basis.matrix.shape[1])
    if (guess := family.guess(y)) is not None:
        bread = inverse(gram_of(matrix))
        coef = coef if bread is None else bread @ ((guess - offset) @ matrix)
    cold = offset + matrix @ coef if coef.any() else offset
    whole = partial(_newton, family, basis, y, weights, offset)
    if len(y) < max(8 * _SCREEN, 400 * len(coef)):
        return whole(coef, cold)
    rows, totals, codes = _fewer_rows(matrix, y, weights, offset)
    few = replace(
        basis, design=take_rows(basis.design, rows), matrix=take_rows(matrix, rows)
    )
    near = coef
    if guess is None and (bread := inverse(gram_of(few.matrix))) is not None:
        near = bread @ (family.centre(y, weights) * np.ones(len(rows)) @ few.matrix)
    try:
        eta = offset[rows] + few.matrix @ near
        # A sample's maximum is only a start, so it need not be found exactly.
        last_step = _LAST_STEP if codes is not None else 0.05
        fewer = y[rows], totals, offset[rows]
        warm_start = _newton(family, few, *fewer, near, eta, last_step)
    except ConvergenceError:
        return whole(coef, cold)
    # A far start, as for an outlier that the small fit missed, can stall Newton.
    eta = offset + matrix @ warm_start.coef
    if warm_start.separated.any() or np.abs(eta - cold).max() > 15:
        return whole(coef, cold)
    if codes is not None and all((v[rows][codes] == v).all() for v in (eta, y)):
        # A second projection agrees, so the rows that share a code are the same.
        return replace(
            warm_start, basis=basis, eta=eta, separated=np.zeros(len(y), bool)
        )
    # The worst of many rows overstates what is left, for a sum over them all.
    return whole(warm_start.coef, eta, 10 * _LAST_STEP)


def _fewer_rows(
    matrix: Matrix, y: Array, weights: Array, offset: Array
) -> tuple[Array, Array, Array | None]:
    """Give some rows and their weights, and if they stand for all, each row's code."""
    # Equal rows have equal projections.
    keys = matrix @ np.sin(np.arange(1, matrix.shape[1] + 1)) + y + offset
    if len(np.unique(keys[:_SCREEN])) >= 0.9 * _SCREEN:
        return np.arange(0, len(y), 8), weights[::8], None
    codes, distinct = pd.factorize(keys, size_hint=16 * _SCREEN)
    rows = np.empty(len(distinct), np.intp)
    rows[codes] = np.arange(len(y))
    return rows, np.bincount(codes, weights), codes


def _newton(
    family: Bounded,
    basis: Basis,
    y: Array,
    weights: Array,
    offset: Array,
    coef: Array,
    eta: Array,
    last_step: float = _LAST_STEP,
) -> Maximum:
    """Climb to the maximum, or stop short on finding some separated rows."""
    solver = _GLMNewton(coef, eta, family, basis, y, weights, offset, last_step)
    solver.solve()
    assert solver.covariance is not None
    return Maximum(basis, solver.coef, solver.eta, solver.covariance, solver.separated)


@dataclass(eq=False)
class _GLMNewton(Newton):
    family: Bounded
    basis: Basis
    y: Array
    weights: Array
    offset: Array
    last_step: float
    covariance: ArrayOrWide | None = None

    def __post_init__(self) -> None:
        self._edge, self._unit = self.family.edge(self.y), self.family.unit(self.y)
        self._total = self._unit * self.weights.sum()
        self.separated = np.zeros(len(self.y), dtype=bool)

    def next_step(self) -> Step | None:
        matrix, weights, edge = self.basis.matrix, self.weights, self._edge
        has_moved = self.covariance is not None
        if has_moved and all(map(self._is_separating, [slice(_SCREEN), slice(None)])):
            self.separated = edge != 0
            return None
        resid, variance = self.family.misfit(self.y, self.eta)
        self.covariance = inverse(cross(matrix, weights * variance, matrix))
        if self.covariance is None:
            raise ConvergenceError
        score = (weights * resid) @ matrix
        step = self.covariance @ score
        change = matrix @ step
        largest, gain = np.abs(change).max(), score @ step / self._total
        if largest < self.last_step or (gain < 1e-20 and largest < 1e-4):
            return Step(step, change, is_last=True)
        if gain < 1e-9 and largest > 0.1:
            # The likelihood is flat, yet some predictors keep growing.
            suspects = (edge * change > 1e-3) & (np.abs(resid) < 1e-4 * self._unit)
            self.separated = _separated(self.basis.design, suspects)
            if self.separated.any():
                return None
        return Step(step, change, False, shortest=1e-9 if largest > 1 else 1.0)

    def _is_separating(self, rows: slice) -> bool:
        return bool((self._edge[rows] * (self.eta[rows] - self.offset[rows])).min() > 0)

    def loss(self, eta: Array) -> float:
        return float(self.weights @ self.family.loss(self.y, eta))

    def rounding(self, loss: float) -> float:
        return 1e-12 * abs(loss)


def _separated(matrix: Matrix, suspects: Array) -> Array:
    """Confirm the suspects that have a direction of the design to themselves."""
    separated = suspects.copy()
    separated[suspects] = in_use(
        decompose(matrix[~suspects]).along_null(matrix[suspects])
    )
    return separated
