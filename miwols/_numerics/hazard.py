"""A proportional hazards model within strata, with each row's influence on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError
from miwols._frequencies import ONCE, Frequencies
from miwols._numerics.basis import Basis
from miwols._numerics.coded import Coded
from miwols._numerics.cox_information import SparseInformation
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Deferred, Influence, Kind, Residuals, Scores
from miwols._numerics.linalg import (
    column_norms,
    cross,
    entrywise,
    has_many_levels,
    product,
    take_rows,
)
from miwols._numerics.newton import ConvergenceError, Newton, Step
from miwols._numerics.risk_sets import Breslow, Discrete, Slots
from miwols._numerics.wide import Wide, full, identity
from miwols._typing import Array, Matrix

_MANY_ROWS = 32_768
# A direction with less than this share of its first information left is at its limit.
_FLAT = 1e-10
# Past this range of the linear predictor, the smallest risks would underflow.
_WIDEST = 500
# The linear predictor that stands for minus infinity.
_LIMIT = 30.0
# Past this `tied_share`, Breslow's approximation is biased by a percent or more.
_HEAVY_TIES = 0.04


@dataclass(frozen=True, eq=False)
class Hazard:
    """
    A model of the rows' `ends` in strata 0, 1, ..., fitted when needed.

    `design` may be empty. A row that leaves in another way at the time of an ending was
    at risk of it only if it `outlasts_ties`. `failure` is the error if there is no fit.
    """

    time: Array
    ends: Array
    strata: Array
    weights: Array
    design: Matrix
    outlasts_ties: Any = False
    is_discrete: bool = True
    kind: Kind = "propensity"
    failure: str = "The hazard model did not converge."
    frequencies: Frequencies = ONCE

    def on(self, rows: Array, weights: Array) -> "Hazard":
        outlasts = np.broadcast_to(self.outlasts_ties, len(self.time))
        design = take_rows(self.design, rows)
        return replace(
            self,
            time=self.time[rows],
            ends=self.ends[rows],
            strata=self.strata[rows],
            weights=weights,
            design=Basis.of(design).matrix if has_many_levels(design) else design,
            outlasts_ties=outlasts[rows],
            frequencies=self.frequencies[rows],
        )

    @cached_property
    def slots(self) -> Slots:
        return Slots.of(self.time, self.ends, self.strata, self.outlasts_ties)

    @property
    def has_heavy_ties(self) -> bool:
        return (
            self.slots.tied_share(self.frequencies.each(len(self.time))) > _HEAVY_TIES
        )

    @property
    def coef(self) -> Array:
        return self._maximum[0]

    @property
    def risk(self) -> Breslow:
        """The model at its estimate."""
        return self._maximum[1]

    @property
    def covariance(self) -> Any:
        """The inverse information, with 0 for the directions that are at a limit."""
        return self._maximum[2]

    @cached_property
    def _by_rows(self) -> Matrix:
        if has_many_levels(self.design):
            return self.design
        return np.ascontiguousarray(self.design)

    def at(self, eta: Array) -> Breslow:
        ties = Discrete if self.is_discrete else Breslow
        return ties(self.slots, self.weights, self._by_rows, eta)

    @cached_property
    def _maximum(self) -> tuple[Array, Breslow, Any]:
        design, weights = self.design, self.weights
        coef, small = np.zeros(design.shape[1]), 1e-7
        if not (len(coef) and self.ends.any()):
            return coef, self.at(np.zeros(len(weights))), np.diag(coef)
        solver: _CoxNewton
        if has_many_levels(design):
            coef = self._start_of_levels()
            solver = _SparseCoxNewton(coef, design @ coef, self, small)
        else:
            if len(weights) > _MANY_ROWS:
                # The last step leaves an error of about its square.
                coef, small = self._start(), 1e-4
            solver = _CoxNewton(coef, design @ coef, self, small)
        try:
            solver.solve()
        except ConvergenceError:
            raise MIWOLSError(self.failure) from None
        return solver.coef, self.at(solver.eta), solver.covariance

    def _start(self) -> Array:
        """Fit every eighth row, then take cheap steps with that fit's information."""
        few = np.arange(0, len(self.time), 8)
        coef, _, covariance = self.on(few, self.weights[few])._maximum
        eta, last = self.design @ coef, 2.0
        if np.ptp(eta) > 15:
            return 0 * coef
        while last > 1e-4:
            step = covariance @ (self.weights * self.at(eta).resid @ self.design) / 8
            change = self.design @ step
            if np.ptp(change) > last / 2:
                break
            coef, eta, last = coef + step, eta + change, np.ptp(change)
        return coef

    def _start_of_levels(self) -> Array:
        """Put the levels with no endings at their limit, which Newton nears slowly."""
        is_level = Coded.of(self.design).is_level
        coef = np.zeros(len(is_level))
        coef[is_level] = -_LIMIT * (
            self.ends * 1.0 @ entrywise(abs, self.design[:, is_level]) == 0
        )
        return coef

    def axes(self, information: Array) -> Array:
        """Give directions of unit information, less those constant in each risk set."""
        scale = column_norms(self.design) * np.sqrt(np.mean(self.weights * self.ends))
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        return (
            vectors[:, values > _FLAT]
            / np.sqrt(values[values > _FLAT])
            / scale[:, None]
        )

    def last_before(self, horizon: float) -> Array:
        """Give the last slot that each row outlasted before the horizon."""
        slots = self.slots
        ends = [
            s.start + np.searchsorted(slots.times[s], horizon) - 1 for s in slots.spans
        ]
        return np.minimum(slots.outlasted, np.take(ends, self.strata.astype(np.intp)))

    def before(self, horizon: float) -> Fitted:
        """Give each row's cumulative hazard just before its end or the horizon."""
        slot = self.last_before(horizon)
        total = self.risk.relative * self.slots.so_far(self.risk.jumps)[slot]
        return Fitted(
            total, {_Before(self, slot, total): 1.0} if self.ends.any() else {}
        )

    @cached_property
    def _residuals(self) -> Residuals:
        return replace(Residuals.of_ones(len(self.time)), kind=self.kind)

    @cached_property
    def _cox_scores(self) -> Scores:
        return Scores(self._residuals, self.weights * self.risk.resid, self._by_rows)

    def through(self, by_jump: Array, by_coef: Array) -> Influence:
        """Give the influence of estimates with these gradients. It alters the first."""
        risk, loadings = self.risk, {}
        by_jump *= risk.jumps[:, None]
        explained: Any = 0.0
        if has_many_levels(self.design):
            by_coef = by_coef - cross(self.design, 1.0, risk.of_rows(by_jump))
            loading = loadings[self._cox_scores] = self.covariance @ by_coef
            explained = risk.means_of(
                np.ascontiguousarray(product(self.design, loading))
            )
        elif len(self.coef):
            loading = self.covariance @ (by_coef - risk.means.T @ by_jump)
            loadings[self._cox_scores], explained = loading, risk.means @ loading
        by_jump /= risk.information[:, None]
        by_jump -= explained
        scores = Scores(self._residuals, self.weights, risk.martingale(by_jump))
        return Influence(loadings | {scores: np.eye(by_jump.shape[1])})

    def within_levels(self, by_eta: Array, matrix: Matrix) -> Influence:
        """Give the influence on a design's levels, through this model's own levels."""
        if not (has_many_levels(self.design) and self.ends.any()):
            return Influence()
        rough, gradient = self.covariance.rough, cross(self.design, by_eta, matrix)
        if not (isinstance(rough, Wide) and isinstance(gradient, Wide)):
            return Influence({self._cox_scores: rough @ gradient})
        return Influence({self._cox_scores: Wide.of(rough.sparse @ gradient.sparse)})

    def deferred(
        self,
        slope: Array,
        matrix: Matrix,
        exact: Callable[[Array], Influence],
        within: Callable[[Array, Matrix], Influence],
    ) -> Influence:
        """Give a `Deferred` influence that counts as this model's."""
        slope = np.broadcast_to(slope, len(matrix))
        scores = Deferred(self._residuals, slope, matrix, exact, within)
        return Influence({scores: identity(matrix.shape[1])})


@dataclass(eq=False)
class _CoxNewton(Newton):
    hazard: Hazard
    tolerance: float
    covariance: Any = field(init=False)
    _axes: Array | None = None

    def next_step(self) -> Step:
        if np.ptp(self.eta) > _WIDEST:
            raise ConvergenceError
        hazard, risk = self.hazard, self.hazard.at(self.eta)
        design = hazard.design
        information = full(cross(design, hazard.weights * risk.curvature, design))
        information -= cross(risk.means, risk.information, risk.means)
        if self._axes is None:
            self._axes = hazard.axes(information)
        values, vectors = np.linalg.eigh(self._axes.T @ information @ self._axes)
        free = self._axes @ vectors[:, values > _FLAT]
        self.covariance = free / values[values > _FLAT] @ free.T
        step = self.covariance @ (hazard.weights * risk.resid @ design)
        size = np.ptp(change := design @ step)
        return Step(step, change, size < self.tolerance, shortest=1 / max(size, 1))

    def loss(self, eta: Array) -> float:
        return np.inf if np.ptp(eta) > _WIDEST else self.hazard.at(eta).loss

    def rounding(self, loss: float) -> float:
        return 1e-9 * len(self.eta)


class _SparseCoxNewton(_CoxNewton):
    def next_step(self) -> Step:
        if np.ptp(self.eta) > _WIDEST:
            raise ConvergenceError
        hazard, risk = self.hazard, self.hazard.at(self.eta)
        self.covariance = SparseInformation(hazard.design, risk)
        score = hazard.weights * risk.resid @ hazard.design
        # Newton's method mends a rough step at its next.
        step = replace(self.covariance, tolerance=1e-3) @ score
        change = hazard.design @ step
        # The rows whose risk only falls for ever are left once they carry nothing.
        moving = change[risk.curvature > _FLAT * risk.curvature.mean()]
        size, is_last = np.ptp(change), np.ptp(moving) < self.tolerance
        return Step(step, change, is_last, shortest=1 / max(size, 1))


@dataclass(frozen=True, eq=False)
class _Before:
    """The source of each row's `total`, which is summed up to its `slot`."""

    hazard: Hazard
    slot: Array
    total: Array

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        hazard = self.hazard
        if has_many_levels(matrix):
            return hazard.deferred(slope, matrix, self._exact, self._within)
        # Risk sets mix all the rows, so codes do not help.
        by_rows = np.asarray(hazard._by_rows if matrix is hazard.design else matrix)
        by_jump = hazard.slots.from_then(
            self.slot, slope * hazard.risk.relative, by_rows
        )
        by_coef = full(cross(hazard.design, slope * self.total, matrix))
        return hazard.through(by_jump, by_coef)

    def _exact(self, slopes: Array) -> Influence:
        return self.influence(np.ones(len(slopes)), slopes)

    def _within(self, slope: Array, matrix: Matrix) -> Influence:
        return self.hazard.within_levels(slope * self.total, matrix)
