"""
The estimating equations ``W.T @ (y - X @ theta) = 0`` and their influence.

With B the treatment-free design and P the blip design, ``X = [B, z P]`` and
``W = [u B, v P]``. An estimator is a choice of the row multipliers u and v.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.influence import Equations, Influence, Part, Statistic
from miwols._numerics.linalg import cross, decompose, inverse, row_products
from miwols._numerics.problem import Assignment, Problem
from miwols._numerics.weighting import Weighting, Weights
from miwols._typing import Array, Population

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


class Solution:
    """
    The solved equations.

    Attributes
    ----------
    coef : ndarray
        Coefficients of the treatment-free design, then of the blip design.
    effect : ndarray
        Each row's blip.
    balancing : ndarray
        The weights that balance the arms, before any sample weights.
    """

    def __init__(self, problem: Problem, u: Weights, v: Weights, balancing: Array):
        self.problem, self.assignment = problem, problem.assignment
        self.balancing = balancing
        self.multipliers = u, v
        z, weights = self.assignment.z, self.assignment.weights
        free, self._u, self._v = problem.free, weights * u.value, weights * v.value
        weightless = balancing <= _WEIGHTLESS * np.minimum(balancing, 1).max()
        if weightless.any():
            self._check_blip(~weightless)
            free = free.isolating(weightless)
            self._u = np.maximum(self._u, _FLOOR * self._u.mean())
        self._b, self._p = b, p = free.matrix, problem.blip.matrix
        self._split = k = b.shape[1]

        columns = self._project(b), self._project(z[:, None] * p)
        bread = inverse(np.hstack(columns), max_condition=1e9)
        if bread is None:
            self._check_blip(~weightless)
            bread = inverse(np.hstack(columns))
        if bread is None:
            raise MIWOLSError(
                "The estimating equations are singular: too few rows carry weight. "
                "Use fewer terms, or weighting='abs' if the weights are extreme."
            )
        self._bread = bread
        theta, self.resid = np.zeros(len(bread)), problem.y
        for _ in range(2):  # The second round recovers digits lost to the Gram matrix.
            theta += bread @ self._project(self.resid[:, None])[:, 0]
            self.effect = p @ theta[k:]
            self.resid = problem.y - b @ theta[:k] - z * self.effect

        n_free = len(free.transform)
        self._transform = np.zeros((n_free + len(problem.blip.transform), len(theta)))
        self._transform[:n_free, :k] = free.transform
        self._transform[n_free:, k:] = problem.blip.transform
        self.coef = self._transform @ theta

    @property
    def fitted(self) -> Array:
        return self.problem.y - self.resid

    def _project(self, matrix: Array) -> Array:
        """Compute ``W.T @ matrix``."""
        return np.vstack(
            [cross(self._b, self._u, matrix), cross(self._p, self._v, matrix)]
        )

    def _check_blip(self, rows: Array) -> None:
        if lost := _inestimable(self.problem, rows):
            raise BlipError(lost)

    @cached_property
    def equations(self) -> Equations:
        b, p, u, v, k = self._b, self._p, self._u, self._v, self._split
        bread, z = self._bread, self.assignment.z

        def leverage() -> Array:
            def column(matrix: Array, part: slice) -> Array:
                through_free = row_products(b, bread[:k, part], matrix)
                return through_free + z * row_products(p, bread[k:, part], matrix)

            return u * column(b, slice(k)) + v * column(p, slice(k, None))

        return Equations("outcome", self.resid, leverage)

    @cached_property
    def _influence(self) -> Influence:
        """The influence of the coefficients of the bases."""
        assignment, loading, k = self.assignment, self._bread.T, self._split
        total = Influence(
            (
                Part(self.equations, self._u, self._b, loading[:k]),
                Part(self.equations, self._v, self._p, loading[k:]),
            )
        )
        u, v = self.multipliers
        logistic = assignment.logistic
        if logistic is not None and v.by_logit is not None:
            jacobian = self._jacobian(logistic.basis.matrix, u.by_logit, v.by_logit)
            total += logistic.influence(jacobian @ loading)
        if v.by_share is not None:
            ones = np.ones((len(self.resid), 1))
            shares = assignment.weights / assignment.weights.sum()
            share = Influence.of_mean(
                "propensity", assignment.z - assignment.share, shares
            )
            total += share @ (self._jacobian(ones, u.by_share, v.by_share) @ loading)
        for multiple, other in self.problem.upstream:
            jacobian = self._project(multiple[:, None] * other.problem.blip.matrix).T
            total += other.blip_influence(jacobian @ loading)
        return total

    def _jacobian(self, matrix: Array, du: Array | None, dv: Array) -> Array:
        """Differentiate ``W.T @ resid`` in the coefficients of `matrix`, one a row."""
        scale = self.assignment.weights * self.resid
        through_free = np.zeros((matrix.shape[1], self._split))
        if du is not None:
            through_free = cross(matrix, scale * du, self._b)
        return np.hstack([through_free, cross(matrix, scale * dv, self._p)])

    def _influence_through(self, by_free: Array, by_blip: Array) -> Influence:
        """Carry the coefficients' influence into estimates with these gradients."""
        return self._influence @ np.vstack([by_free, by_blip])

    def blip_influence(self, gradient: Array) -> Influence:
        """Do the same for estimates that depend only on the blip's basis."""
        return self._influence_through(
            np.zeros((self._split, gradient.shape[1])), gradient
        )

    def statistic(self) -> Statistic:
        """Give the parameters, ending with the coefficients of each row's effect."""
        identified = np.append(
            self.problem.free.identified, self.problem.blip.identified
        )
        return Statistic(
            np.where(identified, self.coef, np.nan),
            lambda: self._influence @ self._transform.T,
        )

    def average(self, over: Population, member: Array | None = None) -> Statistic:
        """Average the blip over a population, within the rows of a mask."""
        shares, by_logit = population_shares(self.assignment, over, member)
        value = shares @ self.effect

        def influence() -> Influence:
            centred = self.effect - value
            total = Influence.of_mean("average", centred, shares)
            total += self.blip_influence((shares @ self._p)[:, None])
            return total + self._through_logit(by_logit * centred)

        return Statistic(np.array([value]), influence)

    def _through_logit(self, derivative: Array) -> Influence:
        """Give the influence that comes from each row's fitted logit."""
        logistic = self.assignment.logistic
        if logistic is None or not derivative.any():
            return Influence(())
        return logistic.influence(
            logistic.basis.matrix.T @ derivative.reshape(len(derivative), -1)
        )


Estimator = Callable[[Problem], Solution]


def checked_weights(assignment: Assignment, weighting: Weighting) -> Weights:
    z, share = assignment.z, assignment.share
    p = assignment.p if assignment.has_propensity else np.full(len(z), share)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = weighting(z, p, share)
    if not np.isfinite(weights.value).all():
        raise MIWOLSError(
            "Some rows received a treatment to which the model gives probability 0, "
            "so their weights are infinite. Check for extreme values among the "
            "confounders, or use weighting='abs'."
        )
    return weights


def weighted_least_squares(problem: Problem, weighting: Weighting) -> Solution:
    """Solve MI-WOLS, for which ``W = w X``."""
    z, u = problem.assignment.z, checked_weights(problem.assignment, weighting)
    slopes = (None if slope is None else z * slope for slope in u[1:])
    return Solution(problem, u, Weights(z * u.value, *slopes), u.value)


def g_estimation(problem: Problem) -> Solution:
    """Solve G-estimation, for which ``W = [B, (z - p) P]``."""
    z, p = problem.assignment.z, problem.assignment.p
    v = Weights(z - p, -p * (1 - p))
    return Solution(problem, Weights(np.ones(len(z))), v, np.abs(z - p))


def outcome_design(free: Array, blip: Array, z: Array) -> Array:
    """Build X, which the solver itself never needs whole."""
    return np.hstack([free, z[:, None] * blip])


def _inestimable(problem: Problem, rows: Array) -> list[int]:
    """List the blip columns that add nothing to the outcome design on some rows."""
    free, blip, z = problem.free.design, problem.blip.design, problem.assignment.z
    found = decompose(outcome_design(free[rows], blip[rows], z[rows]))
    # A resample may have lost some columns already, which is not at issue here.
    in_use = free.shape[1] + np.flatnonzero(
        np.count_nonzero(problem.blip.transform, axis=1)
    )
    return (np.intersect1d(found.omitted, in_use) - free.shape[1]).tolist()


def population_shares(
    assignment: Assignment, over: Population, member: Array | None
) -> tuple[Array, Array]:
    """Give each row's share of a population, and its derivative in the logit."""
    z, shares = assignment.z, assignment.weights
    by_logit = np.zeros(len(z))
    if over == "overlap":
        p = assignment.p
        shares, by_logit = shares * p * (1 - p), 1 - 2 * p
    elif over != "all":
        shares = shares * (z == (over == "treated"))
    if member is not None:
        shares = shares * member
    with np.errstate(invalid="ignore"):  # An empty population has NaN for an average.
        shares = shares / shares.sum()
    return shares, shares * by_logit
