"""Covariances for a whole regime, and a check that they can be trusted."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from miwols._errors import MIWOLSError, Note, check_option
from miwols._fitting.covariance import choose_covariance
from miwols._fitting.fit import Fit, draw
from miwols._numerics.bootstrap import Bootstrap
from miwols._numerics.estimate import Estimate
from miwols._numerics.sandwich import Sandwich
from miwols._regimes.regime import Regime
from miwols._typing import Array, CovType

# A continuous modifier always leaves a few rows near its threshold; that is harmless.
_NON_REGULAR_SHARE = 0.25


@dataclass(eq=False)
class RegimeFit:
    """
    Each stage's fit, and the regime's mean outcome.

    `close_calls` has, for each stage, the share of rows with some later decision
    too close to call.
    """

    regime: Regime
    stages: list[Fit]
    close_calls: Array
    value_draws: Array | None

    @property
    def value(self) -> Estimate:
        covariance, analyses = self.stages[0].covariance, self.regime.analyses
        statistic = self.regime.induction.value([a.solution for a in analyses])
        if isinstance(covariance, Sandwich):
            return covariance.estimate(statistic, *analyses[0].spec.shape)
        assert self.value_draws is not None
        return covariance.estimate(statistic.value, self.value_draws)

    @property
    def notes(self) -> list[Note]:
        return self.regime.by_stage([fit.notes for fit in self.stages])


def fit_regime(
    regime: Regime,
    cov_type: Any,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    adjust_propensity: bool,
) -> RegimeFit:
    exponent = None
    if cov_type == "m-out-of-n":
        cov_type, cov_kwds = "bootstrap", dict(cov_kwds or {})
        exponent = cov_kwds.pop("a", 0.1)
        if not (isinstance(exponent, numbers.Real) and 0 < float(exponent) <= 1):
            raise MIWOLSError(f"a must lie in (0, 1], not {exponent!r}. Try 0.1.")
    elif str(cov_type).upper() not in map(str.upper, get_args(CovType)):
        check_option("cov_type", cov_type, (*get_args(CovType), "m-out-of-n"))
    sample = regime.specs[0].sample
    covariance = choose_covariance(sample, cov_type, cov_kwds, use_t, adjust_propensity)
    close_calls = _close_calls(regime, covariance.groups)
    value_draws = None

    if isinstance(covariance, Sandwich):
        stages = [Fit.of(analysis, covariance) for analysis in regime.analyses]
    else:
        if exponent is not None:
            power = (1 + exponent * (1 - close_calls[0])) / (1 + exponent)
            covariance = replace(covariance, size=round(covariance.units**power))
        stages, value_draws = _bootstrapped(regime, covariance)
    for fit, share in zip(stages, close_calls, strict=True):
        fit.check()
        if share > _NON_REGULAR_SHARE and exponent is None:
            text = (
                f"In {share:.0%} of rows a later decision is too close to call, so "
                "this stage's inference may be non-regular and its intervals wrong. "
                'Use fit(cov_type="m-out-of-n").'
            )
            fit.notes += (Note(text, warns=True),)
    return RegimeFit(regime, stages, close_calls, value_draws)


def _close_calls(regime: Regime, groups: Array | None) -> Array:
    """Count a decision as too close if its effect's 95% interval includes 0."""
    weights = regime.specs[0].problem.assignment.weights
    is_close, shares = np.zeros(len(weights), dtype=bool), [0.0]
    for analysis in regime.analyses[:0:-1]:
        effects = Fit.of(analysis, Sandwich(groups=groups)).blip.rows(
            analysis.spec.blip.matrix
        )
        is_close |= ~(effects.p_value < 0.05)
        shares.insert(0, float(np.average(is_close, weights=weights)))
    return np.array(shares)


def _bootstrapped(regime: Regime, bootstrap: Bootstrap) -> tuple[list[Fit], Array]:
    induction = regime.induction

    def replicate(counts: Array) -> Array:
        solutions = induction.refit(counts)
        return np.concatenate([*map(draw, solutions), induction.value(solutions).value])

    draws, bootstrap = bootstrap.run(replicate)
    ends = np.cumsum([len(draw(analysis.solution)) for analysis in regime.analyses])
    *parts, value_draws = np.split(draws, ends, axis=1)
    pairs = zip(regime.analyses, parts, strict=True)
    return [
        Fit.of_draws(analysis, bootstrap, part) for analysis, part in pairs
    ], value_draws
