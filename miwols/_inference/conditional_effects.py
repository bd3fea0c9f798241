"""The effect at given values of the confounders, on the outcome's scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from miwols._covariance.estimate import Estimate
from miwols._data.sample import Sample
from miwols._formula.design import Design
from miwols._inference.fit import Fit
from miwols._inference.quantities import OUTCOME_MODEL, PRECISION
from miwols._numerics.coded import Coded
from miwols._numerics.fitted import Fitted
from miwols._numerics.linalg import gram_of, has_many_levels, hstack, row_products
from miwols._numerics.rank import in_use
from miwols._numerics.stack import Stack
from miwols._typing import Array, Matrix

Pool = Callable[[Array], Array]


def designs_of_effect(fit: Fit) -> list[Design]:
    """Give the designs that a row's effect depends on."""
    return [fit.spec.blip] if fit.has_linear_effects else [fit.spec.free, fit.spec.blip]


def effects_at(
    fit: Fit, new: Sample | None, pool: Pool | None = None, contrast: int = 0
) -> Estimate:
    """Give a contrast's effects for new or fitted rows, as `pool` averages them."""
    return fit.across(lambda member: _effects(member, new, pool, contrast), apart=True)


def _effects(
    fit: Fit, new: Sample | None, pool: Pool | None, contrast: int
) -> Estimate:
    if new is None:
        fit.spec.require_rows()
    designs = designs_of_effect(fit)
    matrices = [d.basis.design if new is None else d.on(new) for d in designs]
    # A contrast's own degrees of freedom need its every entry.
    if (
        pool is not None
        or fit.covariance.has_own_df
        or not any(map(has_many_levels, matrices))
    ):
        matrices = list(map(np.asarray, matrices))
    matrices[-1] = fit.spec.treatment.effect_design(matrices[-1], contrast, new)
    pool = pool or np.asarray
    if fit.has_linear_effects:
        return _contrasts(fit.blip, matrices[0], pool)
    (free, blip), model = matrices, fit.estimate(OUTCOME_MODEL)

    def effect(coef: Array) -> Fitted:
        beta, psi = np.split(coef, [free.shape[1]])
        predictors = Fitted(free @ beta, {0: 1.0}), Fitted(blip @ psi, {1: 1.0})
        return fit.spec.outcome.family.effect(*predictors)

    effects = effect(model.value)
    value = pool(effects.value)
    floor = np.full(len(value), fit.value(PRECISION)[0])
    if model.draws is None:
        gradient = hstack([(effects.slopes[i], matrices[i]) for i in (0, 1)])
        return replace(_contrasts(model, gradient, pool), value=value, floor=floor)
    # A coefficient may be infinite in some replicates, where its effect is not.
    count, total, squares = np.zeros((3, len(value)))
    for draw in model.draws:
        gap, lost = effect(np.nan_to_num(draw)).value, np.isnan(draw)
        if lost.any():
            gap[in_use(hstack([(1.0, m) for m in matrices])[:, lost])] = np.nan
        gap = pool(gap) - value
        count += np.isfinite(gap)
        total, squares = total + np.nan_to_num(gap), squares + np.nan_to_num(gap) ** 2
    count[count < 2] = np.nan
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    return Estimate(value, np.sqrt(variance)[None], floor=floor)


def _contrasts(estimate: Estimate, rows: Matrix, pool: Pool) -> Estimate:
    """Apply rows of contrasts. Those that are codes are each taken apart."""
    if not isinstance(rows, Coded):
        return estimate.contrast(pool(np.asarray(rows)))
    # Only pooling makes a stack, and these are one member's estimates.
    assert not isinstance(estimate.root, Stack)
    assert not isinstance(estimate.less, Stack)
    covariance = gram_of(estimate.root)
    if estimate.less is not None:
        covariance = covariance - gram_of(estimate.less)
    variance = row_products(rows, covariance, rows)
    blank = (variance < 0) & (estimate.less is not None)
    if estimate.blank is not None:
        blank |= in_use(rows[:, estimate.blank])
    # Without their own degrees of freedom, all contrasts have the same.
    df = estimate.own_df(np.eye(1, rows.shape[1]))
    return Estimate(
        rows @ estimate.value,
        np.sqrt(np.abs(variance))[None],
        blank=blank,
        floor=None if estimate.floor is None else abs(rows) @ estimate.floor,
        degrees=None if df is None else np.repeat(df, len(rows)),
    )
