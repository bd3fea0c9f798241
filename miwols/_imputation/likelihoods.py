"""
The chance of each row's outcome, as a function of a linear predictor.

Each model draws its own parameters from their posterior. A draw is the estimate plus
the effect of noise on the scores, and so does not depend on how the columns are coded.
"""

import abc
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from miwols._numerics.arrowhead import inverse_cross, inverse_gram, leverages
from miwols._numerics.newton import Newton, Step
from miwols._numerics.risk_sets import Slots
from miwols._numerics.wide import ArrayOrWide
from miwols._study.outcome import Rate, Time
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix
from miwols._working_models.follow_up import CENSORED, COMPETING, EVENT

# Past this, a linear predictor would overflow and its chance is nil anyway.
_LARGEST = 300
# Censoring tells of a column only if at least this many rows are lost early.
_FEWEST_LOST = 20
# The grid for the arcsinh of standardised residuals.
_BINS, _REACH = 1024, 8


@dataclass(eq=False)
class Likelihood(abc.ABC):
    """
    An outcome `y` in some `arms`, with the parameters that were last drawn.

    Each row has `added` half-events, one for each coefficient in all. As in Firth's
    method, they keep the estimate finite in a level with no events. A dispersion is
    taken from the `trusted` rows.
    """

    y: Array
    arms: Array
    added: Any = field(default=0.0, kw_only=True)
    trusted: Any = field(default=True, kw_only=True)

    @abc.abstractmethod
    def at(self, eta: Array, rows: Any) -> Array:
        """Give some rows' log-likelihood, less what is free of `eta`."""

    @abc.abstractmethod
    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Give each row's score, with its half-events, and its information."""

    @abc.abstractmethod
    def start(self) -> float:
        """Give a linear predictor that suits the average row."""

    @abc.abstractmethod
    def draw_nuisance(self, eta: Array, rng: np.random.Generator) -> None:
        """Draw any variance, dispersion or baseline hazard."""

    def informative(self) -> Array:
        """Count each arm's events, or whatever else limits the terms it can bear."""
        return np.bincount(self.arms, self.y > 0)

    def draw(
        self, design: Matrix, coef: Array | None, rng: np.random.Generator
    ) -> Array:
        """Give new coefficients, from the last ones if there are any."""
        rounds = 1
        if coef is None:
            inverse = inverse_gram(design)
            self.added = leverages(design, inverse) / 2
            coef, rounds = inverse @ (np.ones(len(design)) @ design) * self.start(), 4
        solver = _Scoring(coef, design @ coef, self, design)
        for _ in range(rounds):
            self.draw_nuisance(solver.eta, rng)
            solver.solve()
        noise = np.sqrt(solver.information) * rng.normal(size=len(design))
        return solver.coef + solver.covariance @ (noise @ design)


@dataclass(eq=False)
class _Scoring(Newton):
    likelihood: Likelihood
    design: Matrix
    information: Array = field(init=False)
    covariance: ArrayOrWide = field(init=False)

    max_steps = 500

    def next_step(self) -> Step:
        score, self.information = self.likelihood.derivatives(self.eta)
        self.covariance = inverse_cross(self.design, self.information)
        step = self.covariance @ (score @ self.design)
        change = self.design @ step
        # Under a link, a step that moves some row far may well overshoot.
        size = (
            0.0 if isinstance(self.likelihood, Measurements) else np.abs(change).max()
        )
        is_last = size < 0.5 or score @ change < 0.1
        return Step(step, change, is_last, longest=1 / max(size / 2, 1))


class Measurements(Likelihood):
    """
    Least squares with a variance for each arm, and the residuals' own distribution.

    A normal one would blame the missing value for every outlier of a skewed outcome.
    """

    variance: Array
    _log_density: tuple[Array, Array]

    def at(self, eta: Array, rows: Any) -> Array:
        resid = (self.y[rows] - eta) / np.sqrt(self.variance[rows])
        # The second term is the Jacobian of the arcsinh.
        level = np.interp(np.arcsinh(resid), *self._log_density)
        return level - np.log1p(resid**2) / 2

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return (self.y - eta) / self.variance, 1 / self.variance

    def start(self) -> float:
        return float(self.y.mean())

    def draw_nuisance(self, eta: Array, rng: np.random.Generator) -> None:
        squares = np.bincount(self.arms, (self.y - eta) ** 2) + 1e-12 * self.y.var()
        variances = squares / rng.chisquare(np.maximum(self.informative(), 1))
        self.variance = variances[self.arms]
        resid = (self.y - eta) / np.sqrt(self.variance)
        self._log_density = _log_density(np.arcsinh(resid))

    def informative(self) -> Array:
        return np.bincount(self.arms)


def _log_density(values: Array) -> tuple[Array, Array]:
    """Give a grid, and a kernel estimate on it that keeps the values' variance."""
    spread = max(values.std(), 1e-6)
    width = 0.9 * len(values) ** -0.2
    shrunk = (values - values.mean()) / np.sqrt(1 + width**2) + values.mean()
    counts, edges = np.histogram(shrunk, _BINS, (-_REACH, _REACH))
    grid = (edges[1:] + edges[:-1]) / 2
    density = gaussian_filter1d(
        counts / len(values), width * spread / (grid[1] - grid[0])
    )
    # One row's worth of wide tails, so that no residual is impossible.
    tails = np.exp(-np.abs(grid) / spread)
    return grid, np.log(density + tails / tails.sum() / len(values) + 1e-300)


class Logistic(Likelihood):
    """A yes/no outcome, or a proportion with a dispersion of its own."""

    dispersion = 1.0

    def at(self, eta: Array, rows: Any) -> Array:
        return (self.y[rows] * eta - np.logaddexp(0, eta)) / self.dispersion

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        p, added = expit(eta), self.added * self.dispersion
        score, trials = self.y - p + added * (1 - 2 * p), 1 + 2 * added
        return score / self.dispersion, trials * p * (1 - p) / self.dispersion

    def start(self) -> float:
        return float(np.log((self.y.sum() + 0.5) / ((1 - self.y).sum() + 0.5)))

    def draw_nuisance(self, eta: Array, rng: np.random.Generator) -> None:
        if (self.y % 1).any():
            p, weights = expit(eta), self.trusted * rng.exponential(size=len(eta))
            self.dispersion = weights @ (self.y - p) ** 2 / (weights @ (p * (1 - p)))

    def informative(self) -> Array:
        return np.minimum(*(np.bincount(self.arms, y) for y in (self.y, 1 - self.y)))


@dataclass(eq=False)
class Counts(Likelihood):
    """
    The negative binomial, with the variance ``mean + dispersion * mean**2``.

    A Poisson likelihood would blame the missing value for all of a count's excess.
    """

    exposure: Array
    dispersion: float = field(default=0.0, kw_only=True)

    def mean(self, eta: Array, rows: Any = slice(None)) -> Array:
        return self.exposure[rows] * np.exp(np.minimum(eta, _LARGEST))

    def at(self, eta: Array, rows: Any) -> Array:
        y, mean, dispersion = self.y[rows], self.mean(eta, rows), self.dispersion
        if not dispersion:
            return y * eta - mean
        return y * eta - (y + 1 / dispersion) * np.log1p(dispersion * mean)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        y, excess = self.y + self.added * (mean > 0), 1 + self.dispersion * mean
        return (y - mean) / excess, mean * (1 + self.dispersion * y) / excess**2

    def start(self) -> float:
        return float(np.log((self.y.sum() + 0.5) / self.exposure.sum()))

    def draw_nuisance(self, eta: Array, rng: np.random.Generator) -> None:
        mean = self.mean(eta)
        excess = (self.y - mean) ** 2 - self.y
        for _ in range(3):
            weights = self.trusted / (1 + self.dispersion * mean) ** 2
            information = weights @ mean**2
            self.dispersion = max(float(weights @ excess / information), 0.0)
        # It cannot be negative, so noise alone would add some to Poisson counts.
        if self.dispersion < 2 * np.sqrt(2 / information):
            self.dispersion = 0.0
        else:
            weights *= rng.exponential(size=len(eta))
            self.dispersion = max(float(weights @ excess / (weights @ mean**2)), 0.0)


@dataclass(eq=False)
class Endings(Counts):
    """
    Cox's model in each arm: a Poisson one whose exposure is the baseline hazard.

    A row that ends is at risk for half of that time's jump, which holds under ties.
    """

    time: Array
    outlasts_ties: bool

    @cached_property
    def slots(self) -> Slots:
        return Slots.of(self.time, self.y > 0, self.arms, self.outlasts_ties)

    def start(self) -> float:
        return 0.0

    def draw_nuisance(self, eta: Array, rng: np.random.Generator) -> None:
        slots, risks = self.slots, np.exp(np.minimum(eta, _LARGEST))
        at_risk = slots.from_then(slots.outlasted, risks, np.ones(len(risks)))
        at_risk += slots.among_ended(risks[slots.ended]) / 2
        ended = slots.among_ended(rng.exponential(size=len(slots.ended)))
        jumps = ended / np.maximum(at_risk, 1e-300)
        self.exposure = slots.so_far(jumps)[slots.outlasted]
        self.exposure[slots.ended] += jumps[slots.of_ended] / 2


def likelihoods_of(draft: Specification, rows: Array) -> list[Likelihood]:
    """Give the factors of the outcome's likelihood, for the rows at some positions."""
    outcome, groups = draft.outcome, list(draft.treatment.groups.values())
    y, arms = outcome.values[rows], np.argmax(groups, axis=0)[rows]
    if isinstance(outcome, Time):
        return _endings(outcome.times.time[rows], outcome.times.status[rows], arms)
    if outcome.family.is_linear:
        return [Measurements(y, arms)]
    if outcome.is_risk:
        return [Logistic(y, arms)]
    if not isinstance(outcome, Rate):
        return [Counts(y, arms, np.ones(len(y)))]
    if outcome.is_binary:
        return _endings(outcome.exposure[rows], np.where(y, EVENT, CENSORED), arms)
    return [Counts(y, arms, outcome.exposure[rows])]


def _endings(time: Array, status: Array, arms: Array) -> list[Likelihood]:
    """Give a hazard for each way of ending, since being lost may tell of a column."""
    lost = (status == CENSORED) & (time < time.max())
    ways = [(status == EVENT, True), (status == COMPETING, True)]
    if lost.sum() >= _FEWEST_LOST:
        ways.append((lost, False))
    return [
        Endings(ends * 1.0, arms, np.zeros(len(time)), time, comes_first)
        for ends, comes_first in ways
        if ends.any()
    ]
