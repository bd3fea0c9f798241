"""A Cox model of the arms alone, under the weights that reach a population."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from miwols._checks import Note, about, found, passed, phrase
from miwols._covariance.estimate import Estimate
from miwols._covariance.sandwich import plain_sandwich, under
from miwols._errors import MIWOLSError
from miwols._estimators.populations import Population
from miwols._estimators.problem import Problem, Solution
from miwols._estimators.weightings import Weighting
from miwols._inference.balance_check import balance_notes
from miwols._inference.censoring_cures import bears_on_ending, censoring_on
from miwols._inference.doubts import population_notes, study_notes
from miwols._inference.estimates import HAZARD_RATIO, Estimates
from miwols._inference.fit import Fit
from miwols._inference.follow_up_checks import without_terms
from miwols._inference.hazard_predictors import predictors_of
from miwols._inference.materiality import MATERIAL_SHIFT
from miwols._inference.quantities import Quantity
from miwols._inference.support import support_notes, support_of
from miwols._numerics.hazard import Hazard
from miwols._numerics.influence import Influence, Residuals, Scaled, Scores, Statistic
from miwols._study.outcome import Time
from miwols._typing import Array
from miwols._working_models.follow_up import EVENT, FollowUp

# Early and late ratios are plainly different at this p-value, if this many times apart.
_ALPHA, _APART = 0.01, 1.25
# Weights for censoring are taken as constant within each of this many periods.
_PERIODS = 20
_RATIO = about(measure=HAZARD_RATIO)


def hazard_ratios(fit: Fit, population: Population) -> Estimates:
    """Give each arm's hazard ratio against the control."""
    spec, outcome = fit.spec, fit.spec.outcome
    assert isinstance(outcome, Time)
    if spec.learned is not None:
        raise MIWOLSError(
            "A hazard ratio has no valid interval with learned propensities. Fit again "
            "without learners, or report the difference in risks."
        )
    # A trial with no confounders needs no weights.
    is_crude = not (spec.has_propensity or spec.confounders)
    weighting = fit.estimator.weighting if is_crude else fit.weighting_of(population)
    has_ties = _unweighted(spec.problem, 0).has_heavy_ties
    compute = partial(_log_ratios, weighting, has_ties)
    quantity = Quantity(f"hazard ratio {population.name}", compute, slice(None))
    support = support_of(fit, quantity, population if spec.has_propensity else None)
    ratios = replace(fit.estimate(quantity), is_log=True)
    contrasts, first = spec.treatment.main_contrasts, fit.members[0]
    shared = _RATIO | about(population=population.name, weights=population.name)
    subjects = [shared | about(arms=[0, arm + 1]) for arm in range(len(contrasts))]
    names = [f"the hazard ratio of {name}" for name in contrasts]
    of_covariance = first.covariance.notes_on(first.estimate(quantity))
    notes = [
        *support_notes(fit, names, subjects, support),
        *(note for note in of_covariance if note not in first.notes),
        *population_notes(fit, population, is_weighted=False),
        *balance_notes(fit, population, of_hazard_ratio=True),
        *_not_proportional(first, outcome, compute),
        *_informative(first, weighting, ratios),
    ]
    title, index = outcome.hazard_ratio_name, pd.Index(contrasts, name="contrast")
    return Estimates(
        HAZARD_RATIO, title, index, [ratios], subjects, notes, study_notes(fit)
    )


def _unweighted(problem: Problem, after: float, until: float = np.inf) -> Hazard:
    """Give the model of the events in a period, with the horizon as the latest end."""
    follow_up = problem.censoring
    assert isinstance(follow_up, FollowUp)
    time, end = follow_up.hazard.time, min(until, follow_up.horizon)
    is_event = (follow_up.status == EVENT) & (time >= after) & (time <= end)
    arms, one_stratum = np.column_stack(problem.treatment.terms), np.zeros(len(time))
    data = time, is_event, one_stratum, problem.sample_weights, arms
    return Hazard(*data, outlasts_ties=True, frequencies=problem.frequencies)


def _log_ratios(
    weighting: Weighting,
    has_ties: bool,
    solution: Solution,
    after: float = 0,
    until: float = np.inf,
) -> Statistic:
    problem = solution.problem
    weights, hazard = weighting(problem.arm_model), _unweighted(problem, after, until)
    hazard = replace(
        hazard,
        ends=hazard.ends & (weights.value > 0),
        weights=hazard.weights * weights.value,
        is_discrete=has_ties,
    )
    if not all(
        (hazard.weights * hazard.ends) @ arm for arm in problem.treatment.members
    ):
        raise MIWOLSError(
            "An arm has no events by the horizon, so there is no hazard ratio. Report "
            "the difference in risks."
        )

    def influence() -> Influence:
        risk = hazard.risk
        scores = risk.resid[:, None] * hazard.design - risk.martingale(risk.means)
        total = weights.influence(problem.sample_weights, scores)
        return (total + _with_leverage(hazard, scores)) @ hazard.covariance

    return Statistic(hazard.coef, influence)


def _with_leverage(hazard: Hazard, scores: Array) -> Influence:
    """Write the scores as residuals times a design, with the arms' leverage."""
    arms = np.asarray(hazard.design)
    weights, ones = hazard.weights, np.ones(len(hazard.time))
    members = np.column_stack([1 - arms.sum(axis=1), arms])
    hat = (
        [Scaled(ones, members)],
        np.diag(1 / (weights @ members)),
        [Scaled(weights, members)],
    )
    centred = arms - np.average(arms, axis=0, weights=weights * hazard.ends)
    return Influence(
        {
            Scores(Residuals("outcome", score / x, *hat), weights, x[:, None]): unit[
                None
            ]
            for score, x, unit in zip(
                scores.T, centred.T, np.eye(arms.shape[1]), strict=True
            )
        }
    )


def _not_proportional(
    fit: Fit, outcome: Time, compute: "partial[Statistic]"
) -> Iterator[Note]:
    """Compare the ratios up to the median event and after it."""
    times, events = outcome.times, outcome.events
    middle = float(fit.spec.frequencies[events].quantile(times.time[events], 0.5, True))
    try:
        early = compute(fit.solution, until=middle)
        late = compute(fit.solution, after=np.nextafter(middle, np.inf))
    except MIWOLSError:  # One period has too few events to tell.
        return
    both, unit = Statistic.stack(early, late), np.eye(len(early.value))
    gap = both.mapped(late.value - early.value, np.vstack([-unit, unit]))
    sandwich, shape = plain_sandwich(fit.covariance), fit.spec.shape
    statistic, rank, _ = under(sandwich, gap, shape).wald()
    p_value = special.fdtrc(rank, sandwich.usual_df(*shape), statistic / max(rank, 1))
    i = int(np.abs(gap.value).argmax())
    if not (p_value < _ALPHA and abs(gap.value[i]) > np.log(_APART)):
        yield passed("non-proportional")
        return
    yield found(
        "non-proportional",
        _RATIO,
        contrast=fit.spec.treatment.contrasts[i],
        early=np.exp(early.value[i]),
        time=middle,
        late=np.exp(late.value[i]),
    )


def _informative(fit: Fit, weighting: Weighting, ratios: Estimate) -> Iterator[Note]:
    """Look for terms that both the censoring and the event follow."""
    spec = fit.spec
    if not (spec.outcome.lost and (terms := predictors_of(without_terms(spec), spec))):
        return
    matters, consequence = False, phrase("unrelated")
    if bears_on_ending(spec, terms, EVENT, np.empty((len(spec.sample), 0))):
        try:
            shift = np.max(np.abs(_shifts(fit, weighting, terms)) / ratios.std_err)
        except MIWOLSError:
            matters, consequence = True, phrase("unmeasured")
        else:
            matters = bool(shift > MATERIAL_SHIFT)
            moves = phrase("moves", estimate="the hazard ratio", shift=shift)
            consequence = moves if matters else phrase("stays")
    yield found(
        "dependent-censoring",
        _RATIO,
        matters=matters,
        of="hazard ratio",
        finding=phrase("of-hazard-ratio"),
        terms=terms,
        consequence=consequence,
        cure=phrase("report-risks") if matters else None,
    )


def _shifts(fit: Fit, weighting: Weighting, terms: Sequence[str]) -> Array:
    """
    Give what weights for censoring would add to each log hazard ratio.

    In each period, an arm has the time at risk T and the rate r, with or without the
    weights ``exp(cumulative hazard of censoring)``. Mantel and Haenszel's ratio is
    ``sum(r1 h) / sum(r0 h)``, where ``h = T0 T1 / (T0 + T1)``.
    """
    problem = fit.spec.problem
    events = _unweighted(problem, 0)
    censoring = censoring_on(fit.spec, without_terms(fit.spec), terms)
    slots, risk, arms = censoring.slots, censoring.risk, problem.z.astype(np.intp)
    weights = problem.sample_weights * weighting(problem.arm_model).value
    shares, people = (
        np.linspace(0, 1, _PERIODS + 1)[1:],
        problem.frequencies[events.ends],
    )
    ends = np.unique(people.quantile(events.time[events.ends], shares))
    size, before, after, time_at_risk = (
        problem.arm_model.arms,
        list[Array](),
        list[Array](),
        [],
    )
    for start, end in itertools.pairwise([0.0, *ends[ends > 0]]):
        exposure = np.clip(events.time - start, 0, end - start)
        is_event = events.ends & (events.time > start) & (events.time <= end)
        is_earlier = slots.times < (start + end) / 2
        so_far = np.bincount(slots.strata, risk.jumps * is_earlier, size)[arms]
        inverse_chances = np.exp(np.where(exposure > 0, so_far * risk.relative, 0))
        for rates, w in (before, weights), (after, weights * inverse_chances):
            counts, totals = (
                np.bincount(arms, w * v, size) for v in (is_event, exposure)
            )
            rates.append(counts / np.where(totals, totals, 1))
        time_at_risk.append(np.bincount(arms, weights * exposure, size))
    control, others = np.split(np.array(time_at_risk), [1], axis=1)
    harmonic = control * others / np.maximum(control + others, 1e-300)

    def log_ratios(rates: Array) -> Array:
        return np.log((rates[:, 1:] * harmonic).sum(axis=0) / (rates[:, 0] @ harmonic))

    return log_ratios(np.array(after)) - log_ratios(np.array(before))
