"""
The cumulative hazard of censoring within strata, with each row's influence on it.

With no terms it is minus the log of Kaplan and Meier's estimate. With terms it is
Cox's model with Breslow's ties. Any other ending comes before a censoring at the same
time, so it leaves that risk set. In order of falling time each risk set is a prefix,
and every sum is a running total.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence, Residuals, Scaled, Scores
from miwols._numerics.linalg import cross, take_rows
from miwols._typing import Array

_MAX_STEPS, _MANY_ROWS = 100, 32_768
# A direction with less than this share of its first information left is at its limit.
_FLAT = 1e-10


@dataclass(frozen=True, eq=False)
class _Stratum:
    """
    One stratum's rows, latest first, with `x` centred and a row for each term.

    The risk set of the i-th of its censoring `times` is the rows before ``ends[i]``.
    Row j is in those from ``first[j]`` on.
    """

    rows: Array
    weights: Array
    censored: Array
    x: Array
    times: Array
    ends: Array
    first: Array
    counts: Array

    @classmethod
    def of(cls, hazard: "Hazard", member: Array) -> "_Stratum":
        rows = np.flatnonzero(member)
        rows = rows[np.lexsort((~hazard.censored[rows], -hazard.time[rows]))]
        time, censored = hazard.time[rows], hazard.censored[rows]
        weights, places = hazard.weights[rows], np.flatnonzero(censored)
        ends = places[np.diff(time[places], append=-np.inf) < 0] + 1
        first = np.cumsum(np.bincount(ends, minlength=len(rows) + 1))[:-1]
        counts = np.bincount(first[places], weights[places], len(ends))
        x = hazard.design.T.take(rows, axis=1)
        x -= x.mean(axis=1, keepdims=True)
        return cls(rows, weights, censored, x, time[ends - 1], ends, first, counts)


@dataclass(frozen=True, eq=False)
class _Risk:
    """A stratum at some coefficients, with each row's risk and each time's jump."""

    stratum: _Stratum
    eta: Array

    @cached_property
    def relative(self) -> Array:
        return np.exp(self.eta - self.eta.max())

    @cached_property
    def size(self) -> Array:
        return _up_to(self.stratum.weights * self.relative, self.stratum.ends)

    @cached_property
    def jumps(self) -> Array:
        return self.stratum.counts / self.size

    @cached_property
    def expected(self) -> Array:
        """How many censorings each row was expected to have."""
        return self.relative * _onwards(self.jumps)[self.stratum.first]

    @cached_property
    def means(self) -> Array:
        """The terms' mean in each risk set."""
        own = self.stratum
        return _up_to(own.x * (own.weights * self.relative), own.ends) / self.size

    @property
    def loglike(self) -> float:
        own = self.stratum
        with np.errstate(divide="ignore"):  # A step that underflows is then halved.
            below = own.counts @ np.log(self.size)
        found = (own.weights * own.censored) @ (self.eta - self.eta.max()) - below
        return float(found) if np.isfinite(found) else -np.inf

    @property
    def score(self) -> Array:
        own = self.stratum
        return own.x @ (own.weights * (own.censored - self.expected))

    @property
    def information(self) -> Array:
        x, means, own = self.stratum.x.T, self.means.T, self.stratum
        return cross(x, own.weights * self.expected, x) - cross(
            means, own.counts, means
        )

    def martingale(self, values: Array) -> Array:
        """Integrate values at each time against each row's residual process."""
        own = self.stratum
        found = _onwards(values * self.jumps).take(own.first, axis=1)
        found *= -self.relative
        found[:, own.censored] += values.take(own.first[own.censored], axis=1)
        return found


def _up_to(values: Array, ends: Array) -> Array:
    """Add up each prefix, along the last axis."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=totals[..., 1:])
    return totals.take(ends, axis=-1)


def _onwards(values: Array) -> Array:
    """Add up from each place to the end of the last axis, with a final 0."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=totals[..., -2::-1])
    return totals


@dataclass(frozen=True, eq=False)
class Hazard:
    """The model, fitted when first needed. `design` may have no columns."""

    time: Array
    censored: Array
    strata: Array
    weights: Array
    design: Array

    def on(self, rows: Array, weights: Array) -> "Hazard":
        parts = self.time[rows], self.censored[rows], self.strata[rows], weights
        return Hazard(*parts, take_rows(self.design, rows))

    @cached_property
    def _strata(self) -> list[_Stratum]:
        members = (self.strata == s for s in np.unique(self.strata[self.censored]))
        return [_Stratum.of(self, member) for member in members]

    @cached_property
    def _fit(self) -> tuple[Array, list[_Risk], Array]:
        """The coefficients, the strata at them, and their covariance."""
        coef = np.zeros(self.design.shape[1])
        if not (len(coef) and self._strata):
            return coef, self._at(coef), np.diag(coef)
        if len(self.time) > _MANY_ROWS:  # Start from a fit to every eighth row.
            few = np.arange(0, len(self.time), 8)
            start = self.on(few, self.weights[few])._fit[0]
            coef = start if np.ptp(self.design @ start) < 15 else coef
        risks, axes = self._at(coef), None
        for _ in range(_MAX_STEPS):
            information = sum((risk.information for risk in risks), np.zeros(1))
            axes = self._axes(information) if axes is None else axes
            values, vectors = np.linalg.eigh(axes.T @ information @ axes)
            free = axes @ vectors[:, values > _FLAT]
            covariance = free / values[values > _FLAT] @ free.T
            step = covariance @ sum(risk.score for risk in risks)
            moved = self._at(coef + step)
            largest = max(
                np.ptp(a.eta - b.eta) for a, b in zip(moved, risks, strict=True)
            )
            while largest > 1 and _loglike(moved) < _loglike(risks) - 1e-9 * len(
                self.time
            ):
                step, largest = step / 2, largest / 2
                moved = self._at(coef + step)
            coef, risks = coef + step, moved
            if largest < 1e-7:
                return coef, risks, covariance
        raise MIWOLSError(
            "The censoring model did not converge. Use fewer terms in censoring=, and "
            "check them for extreme values."
        )

    def _at(self, coef: Array) -> list[_Risk]:
        return [_Risk(stratum, coef @ stratum.x) for stratum in self._strata]

    def _axes(self, information: Array) -> Array:
        """Give directions of unit information, less those constant in each risk set."""
        size = np.sqrt(np.einsum("ij,ij->j", self.design, self.design))
        scale = np.sqrt(self.weights[self.censored].sum() / len(self.time)) * size
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        return (
            vectors[:, values > _FLAT]
            / np.sqrt(values[values > _FLAT])
            / scale[:, None]
        )

    @cached_property
    def _residuals(self) -> Residuals:
        """The influence is worked out whole, so these are ones, with no leverage."""
        ones = np.ones(len(self.time))
        nothing = [Scaled(ones, np.zeros((len(ones), 1)))]
        return Residuals("propensity", ones, nothing, np.eye(1), nothing)

    def _scores(self, parts: Sequence[Array], width: int) -> Scores:
        """Put each stratum's columns back in the order of the rows."""
        place = np.zeros(len(self.time), np.intp)
        rows = np.concatenate([stratum.rows for stratum in self._strata])
        place[rows] = 1 + np.arange(len(rows))
        joined = np.hstack([np.zeros((width, 1)), *parts])
        return Scores(self._residuals, self.weights, joined.take(place, axis=1).T)

    @cached_property
    def _cox_scores(self) -> Scores:
        parts = [
            r.stratum.x * (r.stratum.censored - r.expected) - r.martingale(r.means)
            for r in self._fit[1]
        ]
        return self._scores(parts, self.design.shape[1])

    def before(self, horizon: float) -> Fitted:
        """Give each row's cumulative hazard just before its end or the horizon."""
        total, starts = np.zeros(len(self.time)), []
        for risk in self._fit[1]:
            own = risk.stratum
            until = np.minimum(self.time[own.rows], horizon)
            starts.append(np.searchsorted(-own.times, -until, side="right"))
            total[own.rows] = risk.relative * _onwards(self._steps(risk))[starts[-1]]
        return Fitted(total, {_Before(self, starts, total): 1.0} if starts else {})

    def _steps(self, risk: _Risk) -> Array:
        if self.design.shape[1]:
            return risk.jumps
        # If all who are left are censored, nobody remains to be given that weight.
        return -np.log1p(-np.where(risk.jumps < 1 - 1e-12, risk.jumps, 0))

    def influence(self, source: "_Before", slope: Array, matrix: Array) -> Influence:
        _, risks, covariance = self._fit
        parts, gradient = [], np.zeros((len(covariance), matrix.shape[1]))
        for risk, start in zip(risks, source.starts, strict=True):
            own = risk.stratum
            pull = matrix.T.take(own.rows, axis=1) * slope[own.rows]
            later = np.searchsorted(start, np.arange(len(own.times)), side="right")
            felt = _up_to(
                pull * risk.relative, later
            )  # By those who outlast each time.
            if len(covariance):
                gradient += cross(own.x.T, source.total[own.rows], pull.T)
                gradient -= cross(risk.means.T, risk.jumps, felt.T)
            else:
                felt *= np.exp(self._steps(risk))
            parts.append(risk.martingale(felt / risk.size))
        width = matrix.shape[1]
        found = {self._scores(parts, width): np.eye(width)}
        if len(covariance):
            found[self._cox_scores] = covariance @ gradient
        return Influence(found)


def _loglike(risks: Sequence[_Risk]) -> float:
    return sum(risk.loglike for risk in risks)


@dataclass(frozen=True, eq=False)
class _Before:
    """The source of each row's `total`, summed from its place in `starts` on."""

    hazard: Hazard
    starts: Sequence[Array]
    total: Array

    def influence(self, slope: Array, matrix: Array) -> Influence:
        return self.hazard.influence(self, slope, matrix)
