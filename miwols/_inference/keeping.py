"""Work out what results must still give once they have lost their rows."""

from itertools import product

import numpy as np

from miwols._covariance.estimate import Estimate
from miwols._estimators.averaging import AVERAGINGS, BLIP, MODELLED_MEANS
from miwols._inference.answer import augmentation
from miwols._inference.balance_check import balance_notes
from miwols._inference.fit import Fit
from miwols._inference.positivity import has_positivity_check, unmatched_shares
from miwols._inference.quantities import BLIP_VARIATION, members_by_arm
from miwols._inference.support import support_of

_VARIANCE = "residual variance"


def residual_variance(fit: Fit) -> float:
    """Give one member's, and keep it. An older file with no rows has NaN."""
    spec = fit.spec
    if _VARIANCE not in fit.values:
        if spec.arrays is None:
            return np.nan
        squares = fit.solution.resid.value**2
        seen = ~np.isnan(spec.outcome.where_seen(squares))
        people = spec.sample.count(seen)
        mean = np.average(squares[seen], weights=spec.problem.sample_weights[seen])
        df = max(people - spec.shape[1], 1)
        fit.values[_VARIANCE] = np.array([mean * people / df])
    return float(fit.values[_VARIANCE][0])


def lasting_estimates(fit: Fit) -> dict[str, Estimate]:
    """Estimate all that should outlast the rows, short of drawing more replicates."""
    usual = (
        fit.spec.treatment.averagings if fit.spec.has_propensity else [MODELLED_MEANS]
    )
    wanted = [] if fit.covariance.refits else [fit.averaging, *usual]
    kept = {q.name: fit.estimate(q) for q in fit.model_quantities}
    if fit.spec.outcome.family.is_linear:
        residual_variance(fit)
    if not fit.spec.has_constant_blip:
        fit.value(BLIP_VARIATION)
    for quantity in fit.extras:
        support_of(fit, quantity)
    for averaging, population in product(AVERAGINGS, fit.populations):
        quantity = fit.average(population, averaging)
        if averaging in wanted or quantity.name in fit.roots_or_draws:
            support_of(fit, quantity, population if averaging.is_augmented else None)
            kept[quantity.name] = fit.estimate(quantity)
    for population in fit.populations:
        weighting = fit.weighting_of(population)
        if fit.spec.treatment.has_weights:
            fit.value(members_by_arm(weighting))
        if has_positivity_check(fit, population):
            fit.value(unmatched_shares(weighting))
        if fit.averaging is BLIP and fit.can_augment:
            augmentation(fit, population)
    return kept


def keep_balance(fit: Fit) -> None:
    """Check the weights of every population, for all the members together."""
    for population in fit.populations:
        balance_notes(fit, population)
