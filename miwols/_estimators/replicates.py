"""
Many bootstrap replicates of a small linear MI-WOLS fit, solved side by side.

One replicate alone is mostly Python's overhead. Here every array has a line for each
replicate, and one matrix product gives all their Gram matrices. A replicate that needs
more care, as one that loses a reference level, is left for the estimator itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from miwols._estimators.problem import Problem
from miwols._estimators.weightings import Supposed, Weighting
from miwols._numerics.basis import Basis
from miwols._numerics.fitted import Fitted
from miwols._numerics.linalg import SAFE
from miwols._typing import Array
from miwols._working_models.dropout import Censoring
from miwols._working_models.two_arms import BinaryRegression

# The most rows times squared columns, past which a replicate is mostly arithmetic.
_MOST_CELLS = 40_000_000
_MOST_STEPS, _LAST_STEP = 8, 1e-7


@dataclass(frozen=True, eq=False)
class _Regression:
    """A design, with the product of each pair of its columns."""

    matrix: Array

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        first, second = np.triu_indices(self.matrix.shape[1])
        places = np.empty((self.matrix.shape[1],) * 2, np.intp)
        places[first, second] = places[second, first] = np.arange(len(first))
        return self.matrix[:, first] * self.matrix[:, second], places

    def bread(self, weights: Array, idle: Any = False) -> tuple[Array, Array]:
        """Invert each line's Gram matrix, less `idle` columns, and mark the safe."""
        products, places = self._pairs
        grams = (weights @ products)[:, places]
        diagonals = np.einsum("bii->bi", grams)
        diagonals += idle
        scale = np.sqrt(np.maximum(diagonals, 1e-100))
        scales = scale[:, :, None] * scale[:, None]
        # The ridge moves no solution, since each step starts from the residuals.
        inverses = np.linalg.inv(grams / scales + 1e-13 * np.eye(len(places)))
        is_safe = np.abs(inverses).max(axis=(1, 2)) < 1 / SAFE
        return inverses / scales * is_safe[:, None, None], is_safe

    def step(self, bread: Array, weighted_resid: Array) -> Array:
        return np.einsum("bij,bj->bi", bread, weighted_resid @ self.matrix)


@dataclass(frozen=True, eq=False)
class Replicates:
    """For each replicate: its rows' `counts`, its models, and if they are sound."""

    problem: Problem
    counts: Array
    treatment: Supposed
    coef: Array
    resid: Array
    is_sound: Array

    def difference(self, weighting: Weighting, augment: bool) -> Array:
        """Give what means.difference() does, as a column."""
        treatment, blip = self.treatment, self.problem.blip.design
        size = self.counts * weighting.membership(treatment).value
        total = np.einsum("bi,bi->b", size @ blip, self.coef[:, -blip.shape[1] :])
        if augment:
            weights = self.counts * weighting.augmentation(treatment).value
            total += (weights * self.resid) @ (2 * treatment.z - 1)
        return (total / np.maximum(size.sum(axis=1), 1e-300))[:, None]


@dataclass(frozen=True, eq=False)
class Resampler:
    """What all the replicates of a problem share. They start from its own logits."""

    problem: Problem
    weighting: Weighting
    model: BinaryRegression

    @classmethod
    def of(cls, problem: Problem, weighting: Weighting) -> "Resampler | None":
        """Give None for a problem that is not this simple, or not small."""
        model = problem.treatment
        if not (isinstance(model, BinaryRegression) and weighting.is_rowwise):
            return None
        designs = model.basis.design, problem.free.design, problem.blip.design
        width = sum(design.shape[1] for design in designs)
        is_simple = (
            problem.family.is_linear
            and type(problem.censoring) is Censoring
            and model.exact is None
            and all(isinstance(design, np.ndarray) for design in designs)
            and len(problem.z) * width**2 <= _MOST_CELLS
        )
        return cls(problem, weighting, model) if is_simple else None

    @cached_property
    def _outcome_basis(self) -> Basis:
        return Basis.of(self.problem.design())

    @cached_property
    def _regressions(self) -> tuple[_Regression, _Regression]:
        return (
            _Regression(np.asarray(self.model.basis.matrix)),
            _Regression(np.asarray(self._outcome_basis.matrix)),
        )

    def solve(self, counts: Array) -> Replicates:
        problem, (_, outcome) = self.problem, self._regressions
        counts = counts * problem.sample_weights
        p, is_sound = self._propensities(counts)
        treated = Fitted(
            np.where(is_sound, counts @ problem.z / counts.sum(axis=1), 0.5)[:, None]
        )
        treatment = Supposed(
            problem.z, problem.sample_weights, p, [1 - treated, treated]
        )
        weights = counts * self.weighting(treatment).value
        absent = counts @ np.abs(outcome.matrix) == 0
        bread, is_safe = outcome.bread(weights, absent)
        coef, resid = np.zeros(bread.shape[:2]), problem.y.value
        for _ in range(3):  # Further steps recover the digits lost to the Gram matrix.
            coef += (step := outcome.step(bread, weights * resid))
            resid = resid - step @ outcome.matrix.T
        coef = coef @ self._outcome_basis.transform.T
        is_sound &= is_safe & self._outcome_basis.identified.all()
        is_sound &= ~absent[:, problem.free.design.shape[1] :].any(axis=1)
        if self._outcome_basis.matrix is self._outcome_basis.design:
            coef[absent] = np.nan
        else:
            is_sound &= ~absent.any(axis=1)
        return Replicates(problem, counts, treatment, coef, resid, is_sound)

    def _propensities(self, counts: Array) -> tuple[Fitted, Array]:
        model, (logit, _) = self.model, self._regressions
        eta = np.tile(model.system.predictors[0], (len(counts), 1))
        # A column whose rows were drawn in one arm separates them: a rare level's.
        is_in = (logit.matrix > 0) * (logit.matrix.min(axis=0) >= 0) * 1.0
        untreated, treated = ((counts * rows) @ is_in > 0 for rows in model.members)
        idle = ~(treated & untreated) & is_in.any(axis=0)
        separated = idle @ is_in.T > 0
        counts = counts * ~separated
        is_sound, left = np.zeros(len(counts), dtype=bool), np.arange(len(counts))
        for _ in range(_MOST_STEPS):
            resid, variance = model.family.misfit(model.z, eta[left])
            bread, is_safe = logit.bread(counts[left] * variance, idle[left])
            change = logit.step(bread, counts[left] * resid) @ logit.matrix.T
            eta[left] += change
            is_safe &= (
                np.abs(eta[left] * ~separated[left]).max(axis=1) < model.limit / 2
            )
            is_last = np.abs(change).max(axis=1) < _LAST_STEP
            is_sound[left] = is_safe & is_last
            if not len(left := left[is_safe & ~is_last]):
                break
        eta = np.where(separated, model.limit * (2 * model.z - 1), eta)
        return model.family.mean(Fitted(eta * is_sound[:, None])), is_sound
