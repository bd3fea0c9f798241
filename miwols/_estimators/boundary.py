"""
What it adds to an estimate's error that an estimated propensity chose its rows.

Another sample would move each row's margin m from the bound, and so keep other people.
With u the row's influence and K a kernel at the bound, the estimate then moves by
``sum(K(m) * u * change in m)``. That is taken to be independent of its other error.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logit, ndtr, ndtri

from miwols._frequencies import Frequencies
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import (
    cross,
    generalised_inverse,
    gram_of,
    hstack,
    row_products,
    take_rows,
    totals,
)
from miwols._numerics.wide import ArrayOrWide, full
from miwols._typing import Array, Matrix
from miwols._working_models.treatment_model import ArmModel

# The kernel's half-width, in standard errors of a row's margin.
_REACH = 3.0
# The most people beyond the bound for whom each one within it may stand.
_MOST_STOOD_FOR = 3.0
# Past these, the margins' errors would take longer than the fit.
_MOST_TERMS, _MOST_CELLS = 1000, 50_000_000


@dataclass(frozen=True, eq=False)
class Boundary:
    """
    The kept `rows` that are near the bound, with their `margins` on the logit scale.

    The margins' errors are `moves` times independent standard normal numbers. The
    `kernel` adds up to the density of all the people there, whether kept or not.
    `unmatched` is the share that another sample would add, with too few like them kept.
    """

    rows: Array
    margins: Array
    moves: Array
    kernel: Array
    unmatched: float

    @classmethod
    def of(
        cls,
        model: ArmModel,
        trim: float,
        kept: Array,
        frequencies: Frequencies,
        groups: Array | None = None,
    ) -> Self | None:
        """Measure it from the model of all the rows; None if that is too large."""
        design: Matrix = model.basis.matrix  # type: ignore[attr-defined]
        if design.shape[1] * (model.arms - 1) > _MOST_TERMS:
            return None
        margins, rarest = _margins(model, trim)
        slopes = hstack([(slope, design) for slope in margins.slopes.values()])
        covariance = _covariance(margins, design, frequencies, groups)
        variances = row_products(slopes, covariance, slopes)
        reach = _REACH * np.sqrt(np.maximum(variances, 1e-24))
        kernel = np.maximum(1 - np.abs(margins.value) / reach, 0) / reach
        near = np.flatnonzero(kept & (kernel > 0))
        if len(near) * len(covariance) > _MOST_CELLS:
            return None
        mass = kernel * model.sample_weights
        inside, outside = (
            np.bincount(rarest, mass * side, model.arms) for side in (kept, ~kept)
        )
        stood_for = np.minimum(outside / np.maximum(inside, 1e-100), _MOST_STOOD_FOR)
        crossing = model.sample_weights * ndtr(-_REACH * np.abs(margins.value) / reach)
        unmatched = crossing[~kept].sum() - _MOST_STOOD_FOR * crossing[kept].sum()
        return cls(
            (np.cumsum(kept) - 1)[near],
            np.maximum(margins.value[near], 0),
            _moves(full(take_rows(slopes, near)), covariance, mass[near]),
            kernel[near] * (1 + stood_for[rarest[near]]),
            float(max(unmatched, 0) / model.sample_weights[kept].sum()),
        )

    def root(self, influence: Influence) -> ArrayOrWide:
        """Give a square root of what it adds to some estimates' covariance."""
        first, *others = (
            cross(
                self.moves,
                self.kernel * (scores.scale * scores.residuals.values)[self.rows],
                take_rows(scores.matrix, self.rows),
            )
            @ loading
            for scores, loading in influence.worked_out().loadings.items()
        )
        return sum(others, first)

    def trimmed_again(self, counts: Array, seed: int) -> Array:
        """
        Move the bound as another sample might, for a replicate with these counts.

        Those who now fall outside are left out. The fit lacks those who would come in,
        so the people as far inside the old bound stand for them and count twice.
        """
        raw = np.random.PCG64([seed, 1]).random_raw(self.moves.shape[1])
        change = self.moves @ ndtri(((raw >> np.uint64(12)) + 0.5) / 2**52)
        counts = counts * 1.0
        counts[self.rows] *= 1 + np.sign(change) * (np.abs(change) > self.margins)
        return counts


def _margins(model: ArmModel, trim: float) -> tuple[Fitted, Array]:
    """Give each row's margin, and the least likely arm that it is for."""
    each = [model.probability(arm) for arm in range(model.arms)]
    rarest = np.argmin([p.value for p in each], axis=0)
    least = sum((p * (1.0 * (rarest == k)) for k, p in enumerate(each)), Fitted(0.0))
    p = np.maximum(least.value, 1e-100)
    return least.chain(logit(p) - logit(trim), 1 / (p * (1 - p))), rarest


def _covariance(
    margins: Fitted, design: Matrix, frequencies: Frequencies, groups: Array | None
) -> Array:
    """Give the sandwich of the coefficients of all the model's linear predictors."""
    ones, width = np.ones(len(design)), design.shape[1]
    places = np.split(np.eye(width * len(margins.slopes)), len(margins.slopes))
    inverse = generalised_inverse(gram_of(design))
    parts = (
        source.influence(ones, design) @ (inverse @ place)
        for source, place in zip(margins.slopes, places, strict=True)
    )
    influence = sum(parts, Influence())
    if groups is None:
        scores, loading = influence.factored(
            lambda model: frequencies.root.per_person(model.values)
        )
    else:
        by_row, loading = influence.factored(lambda model: model.values)
        scores = totals(groups, groups.max() + 1, by_row)
    return full(loading).T @ full(gram_of(scores)) @ full(loading)


def _moves(slopes: Array, covariance: Array, weights: Array) -> Array:
    """Give the errors' principal components, which no coding of the terms changes."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-200))
    sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    moves = slopes @ (scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0)))
    moves = moves @ np.linalg.eigh(cross(moves, weights, moves))[1][:, ::-1]
    return moves * np.where(weights @ moves**3 < 0, -1, 1)
