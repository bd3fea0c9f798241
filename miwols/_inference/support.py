"""
One check of support, for every effect that is reported.

It asks how often an interval like the one shown would cover, given how few rows or
clusters carry the estimate, and how many events they have.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from miwols._checks import Note, Subject, about, found, passed, phrase
from miwols._covariance.degrees_of_freedom import (
    Loadings,
    Units,
    loadings,
    ratio,
    rests_on_exact_fit,
)
from miwols._covariance.estimate import Estimate
from miwols._estimators.populations import Population
from miwols._inference.estimates import COEFFICIENT
from miwols._inference.fit import Fit
from miwols._inference.positivity import overlap_cure
from miwols._inference.quantities import Quantity
from miwols._numerics.influence import Influence
from miwols._typing import Array

_LEAST_EVENTS = 10
# The coverage at which to warn. It is worked out for normal noise of one size, and the
# true one is a point lower, or more under large weights.
# An interval with its own df falls short only
# through the guess at _SHARED.
_LEAST_COVERAGE, _UNDER_LARGE_WEIGHTS, _WITH_OWN_DF = 0.925, 0.93, 0.9
# Below this, a note suggests a better covariance even where no warning is due.
_FEW_DF = 50
_SCREEN = 20_000
# With fewer in an arm, the plain interval for a difference covers under about 93%.
_FEW_ROWS_IN_ARM = 15
# Weights this many times their arm's mean are the cause of an estimate's thin support.
_HEAVY = 5
# A cluster's rows are taken to be correlated by 0.2, as they seldom are by more.
_SHARED = 0.25


class Support(NamedTuple):
    """
    What each estimate rests on. NaN stands for nothing to doubt.

    Its interval has an effective `df` and a true `coverage`. `events` are the fewest in
    an arm. It `is_exact` if it rests on a row that is fitted exactly, and `is_blank` if
    it has no standard error. The rows that carry it have `weight` times the usual.
    """

    df: Array
    coverage: Array
    events: Array
    is_exact: Array
    is_blank: Array
    weight: Array

    @classmethod
    def unknown(cls, size: int) -> "Support":
        return cls(*np.full((len(cls._fields), size), np.nan))

    @classmethod
    def joined(cls, parts: Sequence["Support"]) -> "Support":
        return cls(*np.hstack(parts))

    def part(self, chosen: slice) -> "Support":
        return Support(*(values[chosen] for values in self))


def assess(
    fit: Fit,
    influence: Influence,
    estimate: Estimate,
    weighted_to: Population | None = None,
) -> Support:
    """Assess each estimate, which may be augmented for a population."""
    support = Support.unknown(influence.width)
    a = loadings(fit.covariance.with_leverages(influence))
    is_there = np.isfinite(estimate.value)
    if estimate.blank is not None:
        is_there &= ~estimate.blank
    if not (a and is_there.any()):
        return support
    if not is_there.all():
        a = {model: v[:, is_there] for model, v in a.items()}
    places = np.flatnonzero(is_there)
    own_df = None if estimate.df is None else estimate.df[is_there]
    quantile = (
        special.ndtri(0.975) if own_df is None else special.stdtrit(own_df, 0.975)
    )
    for units in fit.covariance.summands(_SHARED):
        df, coverage = _coverage(fit, units, *_absorbed(fit, units, a), quantile).T
        is_worse = ~(coverage >= support.coverage[places]) & np.isfinite(coverage)
        support.df[places[is_worse]] = df[is_worse]
        support.coverage[places[is_worse]] = coverage[is_worse]
    support.events[places] = _events(fit, a)
    support.is_exact[places] = rests_on_exact_fit(a, fit.spec.frequencies)
    support.is_blank[places] = np.isnan(estimate.statistic()[is_there])
    if ((support.events < _LEAST_EVENTS) | (support.coverage < 0.945)).any():
        support.weight[places] = _relative_weights(fit, a, weighted_to)
    return support


def support_of(
    fit: Fit, quantity: Quantity, weighted_to: Population | None = None
) -> Support:
    """Assess an estimate that the fit keeps, and keep that with it."""
    fit = fit.members[0]  # The rows and the events are the same in each.
    if (key := f"support of {quantity.name}") not in fit.values:
        influence = fit.influence(quantity)
        support = assess(fit, influence, fit.estimate(quantity), weighted_to)
        fit.values[key] = np.column_stack(support)
    kept = fit.values[key].T  # Older files have fewer fields.
    return Support(*kept, *Support.unknown(kept.shape[1])[len(kept) :])


def _relative_weights(fit: Fit, a: Loadings, weighted_to: Population | None) -> Any:
    """Give the weight of the rows that carry each estimate, over its arm's mean."""
    weighting = (
        fit.weighting_of(weighted_to) if weighted_to else fit.estimator.weighting
    )
    population, outcome = weighting.population, fit.spec.outcome
    if not fit.can_augment or population is None or population.follows_propensity:
        return np.nan
    treatment = fit.spec.problem.arm_model
    weights, relative = weighting(treatment).value, np.zeros(len(treatment.z))
    for rows in treatment.members:
        people = fit.spec.frequencies.in_all(rows)
        if outcome.events is not None and people @ outcome.events < _LEAST_EVENTS:
            return np.nan  # Events are then too few under any weights.
        relative += rows * weights / np.average(weights, weights=people)
    squares = fit.spec.frequencies.per_person(reduce(np.add, a.values()) ** 2)
    return relative @ squares / np.maximum(squares.sum(axis=0), 1e-300)


def _absorbed(fit: Fit, units: Units, a: Loadings) -> tuple[Loadings, Array | None]:
    """
    Take out of the loadings what is constant in a cluster, if each has a fixed effect.

    That noise is then in the fitted means and not the residuals, and the sandwich has
    it through their average. Give that part too.
    """
    groups, free = units.groups, fit.spec.free
    if groups is None or len(free.columns) < len(np.unique(groups)):
        return a, None
    within, between = {}, {}
    for model, loading in a.items():
        noise = np.broadcast_to(np.reshape(model.noise, (-1, 1)), (len(groups), 1))
        in_all = units.frequencies.in_all(noise)
        slopes = units.pooled(loading * noise) / np.maximum(
            units.pooled(in_all * noise), 1e-300
        )
        between[model] = slopes[groups] * in_all
        within[model] = loading - between[model]
    total, whole = reduce(np.add, between.values()), reduce(np.add, a.values())
    if np.sum(total**2) < 1e-6 * np.sum(whole**2) or not free.spans(groups):
        return a, None
    return within, total


def _coverage(
    fit: Fit, units: Units, a: Loadings, between: Array | None, quantile: Array
) -> Array:
    """Give the effective df, and the chance that a 95% interval covers."""
    parts = within = units.variance(reduce(np.add, a.values()))
    if between is not None:
        parts = within + (of_means := units.variance(between))
    true, (rows, width) = parts.sum(axis=0), fit.spec.shape
    rough = ratio(true, units.squares(parts))
    findings = np.full((len(true), 2), np.nan)
    terms = width
    if fit.spec.treatment.exact_balance:
        terms = max(len(model.bread) for model in a)
    # Leverages are the slow part, and matter little to many units and few terms.
    if (wanted := (true > 0) & ((rough < 500) | (rows < 50 * terms))).any():
        mean, second = units.traces({model: v[:, wanted] for model, v in a.items()})
        if between is not None:
            # Centring the means loses about one cluster's share of their variance.
            sums, of_means = (
                np.abs(units.pooled(between)[:, wanted]),
                of_means[:, wanted],
            )
            lost = (sums**2).sum(axis=0) / np.maximum(sums.sum(axis=0) ** 2, 1e-300)
            mean += (1 - lost) * of_means.sum(axis=0)
            second += (of_means * (of_means + 2 * within[:, wanted])).sum(axis=0)
        df = ratio(mean, second)
        bias = (
            fit.covariance.correction(rows, width) * np.maximum(mean, 0) / true[wanted]
        )
        reach = np.broadcast_to(quantile, len(true))[wanted] * np.sqrt(bias)
        findings[wanted] = np.column_stack([df, 2 * special.stdtr(df, reach) - 1])
    return findings


def _events(fit: Fit, a: Loadings) -> Array:
    """
    Count the events, or non-events if fewer, in the arm where they are scarcest.

    Only the rows that move an estimate appreciably count, so that a subgroup cannot
    borrow the events of the rest. Sample weights have no say in that, since the cases
    of a case-control study have small ones and still carry the estimate.
    """
    outcome = fit.spec.outcome
    fewest = np.full(next(iter(a.values())).shape[1], np.nan)
    if (y := outcome.events) is None:
        return fewest
    arms, y = fit.spec.treatment.groups.values(), y * 1.0
    moves = reduce(np.add, (v / np.reshape(m.noise, (-1, 1)) for m, v in a.items()))
    frequencies = fit.spec.frequencies
    moves = frequencies.per_person(np.abs(moves, out=moves))
    if (sample_weights := fit.spec.selection.sample_weights) is not None:
        moves /= sample_weights[:, None]
    for i, column in enumerate(moves.T):
        whole = column @ frequencies.in_all(column)
        for arm in arms:
            in_all = frequencies.in_all(size := column * arm)
            if (of_arm := size @ in_all) <= 0.1 * whole:
                continue
            least = of_arm / in_all.sum() / 4
            for part in slice(_SCREEN), slice(None):  # The first rows may have enough.
                rows = frequencies[part].in_all(size[part] >= least)
                events = y[part] @ rows
                findings = min(
                    events, rows.sum() - events if outcome.is_risk else events
                )
                if findings >= _LEAST_EVENTS:
                    break
            fewest[i] = np.fmin(fewest[i], findings)
    return fewest


def thin_level_notes(fit: Fit, positions: Array) -> list[Note]:
    """Count the levels of the blip's largest factor that have too little in an arm."""
    spec = fit.spec
    factor = max(spec.blip.factors, key=lambda factor: len(factor.levels or ()))
    size, events = len(factor.levels or ()), spec.outcome.events
    kinds = [np.isfinite(spec.outcome.where_seen(np.zeros(len(factor.values))))]
    least, unit = _FEW_ROWS_IN_ARM, "rows"
    if events is not None:
        others = [kinds[0] * (1.0 - events)] if spec.outcome.is_risk else []
        kinds = [events * 1.0, *others]
        least, unit = _LEAST_EVENTS, "events or non-events"
    fewest = spec.fewest_in_an_arm(factor.values, size, kinds)
    if not (thin := int((fewest < least).sum())):
        return []
    note = found(
        "thin-levels",
        *(about(measure=COEFFICIENT, position=position) for position in positions),
        thin=thin,
        levels=size,
        factor=factor.name,
        least=str(least),
        unit=unit,
    )
    return [note]


def support_notes(
    fit: Fit, names: Sequence[Any], subjects: Sequence[Subject], support: Support
) -> list[Note]:
    """Give a note for each named estimate whose interval is in doubt."""
    unit = "rows" if fit.covariance.clusters is None else "clusters"
    notes = [passed("short-interval", unit=unit)]
    if np.isfinite(support.events).any():
        notes.append(passed("few-events"))
    for name, subject, *values in zip(names, subjects, *support, strict=True):
        if (finding := _finding(fit, Support(*values), unit)) is not None:
            notes.append(finding.having(estimates=[name]).narrowed(subject))
    return notes


def _finding(fit: Fit, one: Support, unit: str) -> Note | None:
    """Give the gravest thing that is wrong with one estimate."""
    covariance, is_heavy = fit.covariance, one.weight > _HEAVY
    if one.is_blank == 1:
        return found("no-standard-error")
    if one.is_exact == 1:
        return found("lone-row")
    if one.events < _LEAST_EVENTS and is_heavy:
        lack = phrase("few-events", events=one.events)
        return found(
            "large-weights", lack=lack, weight=one.weight, cure=overlap_cure(fit)
        )
    if one.events < _LEAST_EVENTS:
        lack = phrase("in-arm")
        return found("few-events", lack=lack, events=one.events, cure=phrase("merge"))
    least = _UNDER_LARGE_WEIGHTS if is_heavy else _LEAST_COVERAGE
    is_short = one.coverage < (_WITH_OWN_DF if covariance.has_own_df else least)
    is_few = one.df < _FEW_DF and one.coverage < 0.945 and not covariance.has_own_df
    if not (is_short or is_few):
        return None
    values = {
        "df": one.df,
        "unit": unit,
        "coverage": np.floor(100 * one.coverage) / 100,
    }
    if is_short and is_heavy:
        cure = phrase("both", covariance=covariance.cure, overlap=overlap_cure(fit))
        lack = phrase("few-rows", **values)
        return found("large-weights", lack=lack, weight=one.weight, cure=cure)
    verdict = phrase("untrusted" if is_short else "a-little", **values)
    return found(
        "short-interval",
        matters=bool(is_short),
        verdict=verdict,
        coverage=one.coverage,
        cure=covariance.cure,
    )
