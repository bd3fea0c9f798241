"""Covariances for a whole regime, and a check that they can be trusted."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note, about, found, passed
from miwols._covariance.bootstrap import Bootstrap
from miwols._covariance.cov_types import COVARIANCES, choose_covariance
from miwols._covariance.covariance import Covariance
from miwols._covariance.sandwich import plain_sandwich, under
from miwols._errors import MIWOLSError, check_option
from miwols._inference.doubts import fit_notes
from miwols._inference.estimates import Estimates
from miwols._inference.fit import Fit
from miwols._inference.fit_checks import checked
from miwols._inference.quantities import Quantity, Statistics, computed
from miwols._inference.support import support_notes, support_of
from miwols._numerics.influence import Statistic
from miwols._regimes.backward import Induction
from miwols._regimes.regime import VALUE, Regime
from miwols._regimes.rules import rule_in_words
from miwols._study.treatment import ranked
from miwols._typing import Array

VALUE_ROWS = ["regime", "observed", "difference"]
# A continuous modifier always leaves a few rows near its threshold; that is harmless.
_NON_REGULAR_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class RegimeFit:
    """
    Each stage's fit, and its rule in words.

    `close_calls` has, for each stage, the share of rows with some later decision
    too close to call.
    """

    regime: Regime
    stages: list[Fit]
    close_calls: Array
    rules: Sequence[str]

    @property
    def notes(self) -> list[Note]:
        return self.regime.by_stage(list(map(fit_notes, self.stages)))

    @property
    def _value(self) -> Quantity:
        """Without rows the quantity cannot be computed, only found by its name."""
        return next(iter(self.stages[0].extras), VALUE)

    @property
    def value(self) -> Estimates:
        """The mean outcome under the rules, as observed, and their difference."""
        first, of_rules = self.stages[0], about(uses="rules")
        # The rules rest on every stage's models, so a doubt about any of those counts.
        uses = of_rules.union(
            *(
                fit.model_subject | about(stage=fit.spec.treatment.name)
                for fit in self.stages
            )
        )
        subjects = [
            about(row=row) | (about() if row == "observed" else uses)
            for row in VALUE_ROWS
        ]
        names = [f"the {row} row of the mean outcome" for row in VALUE_ROWS]
        return Estimates(
            "value",
            f"mean of {self.regime.specs[0].outcome.name}",
            pd.Index(VALUE_ROWS),
            [first.estimate(self._value)],
            subjects,
            support_notes(first, names, subjects, support_of(first, self._value)),
            [note.narrowed(of_rules) for note in (*self.regime.notes, *self.notes)],
        )


def rules_of(regime: Regime, stages: Sequence[Fit]) -> list[str]:
    return [rule_in_words(fit.spec, regime.sign * fit.blip.value) for fit in stages]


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
    elif str(cov_type).upper() not in map(str.upper, COVARIANCES):
        check_option("cov_type", cov_type, (*COVARIANCES, "m-out-of-n"))
    chosen = cov_type, cov_kwds, use_t, adjust_propensity
    covariance, alone = choose_covariance(regime.specs[0].sample, *chosen), []
    for spec, member in zip(regime.specs, regime.members, strict=True):
        if member.all() or covariance.refits:
            own = _drawn_for(covariance, member)
        else:
            own = choose_covariance(spec.sample, *chosen)
        alone.append(Fit(spec, regime.estimator, own))
    stages = regime.linked(alone)
    close_calls = _close_calls(stages, regime)
    if exponent is not None:
        assert isinstance(covariance, Bootstrap)
        power = (1 + exponent * (1 - close_calls[0])) / (1 + exponent)
        stages[0].covariance = replace(covariance, size=round(covariance.units**power))
    if covariance.refits:
        _resample_together(regime.induction, stages)
    for fit, share in zip(stages, close_calls, strict=True):
        checked(fit)
        if share > _NON_REGULAR_SHARE and exponent is None:
            fit.notes += (found("close-calls", share=share),)
        elif exponent is None and fit is not stages[-1]:
            fit.notes += (passed("close-calls"),)
    return RegimeFit(regime, stages, close_calls, rules_of(regime, stages))


def _drawn_for(bootstrap: Covariance, member: Array) -> Covariance:
    """Keep drawing from everyone, but count only the rows of one stage."""
    if member.all():
        return bootstrap
    groups = np.arange(len(member)) if bootstrap.groups is None else bootstrap.groups
    return replace(bootstrap, groups=groups[member])


def _close_calls(stages: Sequence[Fit], regime: Regime) -> Array:
    """Count a decision as too close if the best arm is not clearly above the next."""
    weights, sign = stages[0].spec.problem.sample_weights, regime.sign
    is_close, shares = np.zeros(len(weights), dtype=bool), [0.0]
    for k in range(len(stages) - 1, 0, -1):
        fit, before = stages[k], regime.members[k - 1]
        sandwich = plain_sandwich(fit.covariance)
        blips, design = fit.solution.blips, fit.spec.blip.matrix
        blip = under(
            sandwich, Statistic.stack(*(b.coef for b in blips)), fit.spec.shape
        )
        best, second, *_ = ranked([sign * b.fitted.value for b in blips])
        signs = ((best == a) * 1.0 - (second == a) for a in range(1, len(blips) + 1))
        gaps = blip.contrast(np.hstack([s[:, None] * design for s in signs]))
        is_close[regime.members[k]] |= ~(gaps.p_value < 0.05)
        shares.insert(0, float(np.average(is_close[before], weights=weights[before])))
    return np.array(shares)


def _resample_together(induction: Induction, stages: Sequence[Fit]) -> None:
    """Bootstrap every stage from one set of replicates, each solved once."""
    each: list[Statistics] = [partial(computed, fit.first_quantities) for fit in stages]
    pairs = zip(each, stages, strict=True)
    values = [s for statistics, fit in pairs for s in statistics(fit.solution)]
    draws, done = stages[0].covariance.roots_or_draws(
        values, partial(_replicate, induction, each), stages[0].spec.shape
    )
    for fit, member in zip(stages, induction.members, strict=True):
        fit.roots_or_draws.update({q.name: draws.pop(0) for q in fit.first_quantities})
        fit.covariance = _drawn_for(done, member)


def _replicate(induction: Induction, each: list[Statistics], counts: Array) -> Array:
    pairs = zip(each, filter(None, induction.refit(counts)), strict=True)
    return np.concatenate(
        [s.value for statistics, solution in pairs for s in statistics(solution)]
    )
