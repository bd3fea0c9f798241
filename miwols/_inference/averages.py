"""Choose among the averages, and put them on a scale."""

from dataclasses import replace
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError, check_flag, check_option
from miwols._estimators.means import SCALES
from miwols._inference.estimate import Estimate
from miwols._inference.fit import Fit


def choose_average(fit: Fit, scale: Any, augment: Any) -> str:
    """Check the arguments of average_effect(), and give the kind of average."""
    check_option("scale", scale, SCALES)
    spec, estimator = fit.spec, fit.estimator
    if scale == "odds_ratio" and not spec.outcome.is_risk:
        raise MIWOLSError(
            f"An odds ratio needs a yes/no outcome, and {spec.outcome.name!r} is not "
            "one. Use scale='ratio' or scale='difference'."
        )
    is_plain = scale == "difference" and spec.outcome.family.is_linear
    is_optional = is_plain and estimator.reports_coefficients
    if augment is None:
        augment = spec.has_propensity and not is_optional
    elif check_flag("augment", augment) and not spec.has_propensity:
        raise MIWOLSError(
            "augment=True needs propensities, but the fit has no treatment model. Give "
            "treatment= a formula, as in 'z ~ age + sex'."
        )
    elif not (augment or is_optional) and estimator.weighting.uses_propensity:
        raise MIWOLSError(
            "Ratios, AIPW and the binomial and Poisson families are always augmented, "
            "since they are not doubly robust otherwise. Leave out augment=False."
        )
    if is_plain:
        return "difference" if augment else "blip"
    return "arms" if augment else "modelled arms"


def place_of(average: Estimate, scale: str) -> slice:
    """Find one contrast among the arms' means. A lone difference is one already."""
    place = 0 if len(average.value) == 1 else SCALES[scale]
    return slice(place, place + 1)


def on_scale(average: Estimate, scale: str) -> Estimate:
    return replace(average[place_of(average, scale)], is_log=scale != "difference")


def undefined(ratio: Estimate) -> str | None:
    """Say why a ratio has no interval, or has one that leaves something out."""
    if not ratio.is_log:
        return None
    if not np.isfinite(ratio.value).all():
        return (
            "has no interval, since an arm's mean is estimated at or past its bound, "
            "as with no events"
        )
    if ratio.draws is not None and (lost := (~np.isfinite(ratio.draws)).sum()):
        return (
            f"could not be formed in {lost:,} bootstrap replicates, as with no events "
            "in an arm, so its interval is too short"
        )
    return None
