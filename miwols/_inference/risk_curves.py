"""Each arm's adjusted risk over time: the estimator at every time, on shared models."""

import operator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from miwols._checks import Note, about, found, phrase
from miwols._covariance.estimate import ESTIMATE_COLUMNS
from miwols._errors import MIWOLSError
from miwols._estimators.averaging import MEANS
from miwols._estimators.estimator import Estimator
from miwols._estimators.means import arm_means
from miwols._estimators.populations import Population
from miwols._estimators.prediction_term import cox_prediction, with_prediction
from miwols._estimators.problem import Problem, Solution
from miwols._estimators.weightings import Weighting, effective_size
from miwols._frequencies import Frequencies
from miwols._inference.estimates import risk_limits, with_exact_limits
from miwols._inference.fit import Fit
from miwols._numerics.families import LINEAR
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.stand_in import StandIn
from miwols._study.outcome import Time
from miwols._study.times import Times
from miwols._typing import Array
from miwols._working_models.cox_prediction import CoxPrediction
from miwols._working_models.follow_up import CENSORED, EVENT, FollowUp

_MOST_TIMES = 60
# Sound curves are seldom moved this far to make them valid.
_NOTICEABLE = 0.02


def default_times(times: Times, frequencies: Frequencies) -> tuple[Array, bool]:
    """Give 0, the events' times and the horizon, and whether none was left out."""
    rows = (times.status == EVENT) & (times.time <= times.horizon)
    events = times.time[rows]
    is_every = len(np.unique(events)) <= _MOST_TIMES
    if not is_every:
        ranks = np.linspace(0, times.events - 1, _MOST_TIMES).astype(int)
        events = frequencies[rows].ranked(events, ranks)
    return np.unique(np.append(events, [0, times.horizon])), is_every


def risk_table(
    fit: Fit, times: Array, population: Population, alpha: float
) -> tuple[Array, list[Note]]:
    """Give ESTIMATE_COLUMNS for the risk by time and then by arm, and any notes."""
    points, position = np.unique(times, return_inverse=True)
    follow_up, like = fit.spec.problem.censoring, fit.average(population, MEANS)
    assert isinstance(follow_up, FollowUp)
    batches = follow_up.batches(points)
    # A sandwich holds each solution while it works; a bootstrap should run only once.
    rows = []
    for part in [batches] if fit.covariance.refits else [[batch] for batch in batches]:
        risks = partial(_risks, fit.estimator, fit.weighting_of(population), part)
        for each in zip(*(m.estimates(risks, like) for m in fit.members), strict=True):
            rows.append(fit.combine([estimate for _, estimate in each]).columns(alpha))
    raw, std_err, _, upper, p_value = np.moveaxis(np.array(rows), -1, 0)
    risk = np.clip(np.apply_along_axis(_rising, 0, raw), 0, 1)
    if fit.spec.outcome.is_cumulative_risk and follow_up.horizon in points:
        # The risk by the horizon is in other tables, so the curve keeps to it.
        final = np.clip(raw[points == follow_up.horizon], 0, 1)
        since = (points - follow_up.horizon)[:, None]
        risk = np.clip(
            risk, np.where(since < 0, 0, final), np.where(since > 0, 1, final)
        )
    notes = []
    if (moved := np.abs(risk - raw).max()) > _NOTICEABLE:
        finding, subject = (
            phrase("moved", moved=moved),
            about(population=population.name),
        )
        notes.append(
            found("curve-turns-back", subject, finding=finding, cure=phrase("earlier"))
        )
    limits = risk_limits(risk, upper - raw)
    limits = with_exact_limits(
        risk, limits, *_before_events(fit, population, points), alpha
    )
    columns = risk, std_err, *limits, p_value
    return np.stack(columns, axis=-1)[position].reshape(-1, len(columns)), notes


def _before_events(
    fit: Fit, population: Population, points: Array
) -> tuple[Array, Array]:
    """By time and arm, give the effective number followed, and mark no events yet."""
    spec, problem = fit.spec, fit.spec.problem
    assert isinstance(spec.outcome, Time)
    times, members = spec.outcome.times, problem.treatment.members
    firsts = [
        times.time[(times.status == EVENT) & (m > 0)].min(initial=np.inf)
        for m in members
    ]
    is_early = (points[:, None] > 0) & (points[:, None] < firsts)
    sizes, weights = np.ones(is_early.shape), problem.sample_weights
    if is_early.any() and fit.can_augment:
        weights = weights * fit.weighting_of(population)(problem.arm_model).value
    for i, arm in np.argwhere(is_early):
        is_followed = (times.time >= points[i]) | (times.status != CENSORED)
        if (own := weights * members[arm] * is_followed).any():
            sizes[i, arm] = effective_size(own, spec.frequencies)
    return sizes, is_early


def curve_frame(
    risks: Array, index: pd.Index, at_risk: Array, is_survival: bool
) -> pd.DataFrame:
    """Lay out a curve of risks, or its complement. No point of it is a hypothesis."""
    table = pd.DataFrame(risks, index, ESTIMATE_COLUMNS).assign(
        p_value=np.nan, at_risk=at_risk
    )
    if not is_survival:
        return table
    lower, upper = 1 - table["ci_upper"], 1 - table["ci_lower"]
    return table.assign(estimate=1 - table["estimate"], ci_lower=lower, ci_upper=upper)


def _rising(values: Array) -> Array:
    """Give the isotonic regression, as Westling and others (2024) do for curves."""
    blocks: list[list[float]] = []
    for value in values:
        blocks.append([value])
        while len(blocks) > 1 and np.mean(blocks[-2]) > np.mean(blocks[-1]):
            blocks[-2:] = [blocks[-2] + blocks[-1]]
    return np.repeat([np.mean(block) for block in blocks], list(map(len, blocks)))


def _risks(
    estimator: Estimator, weighting: Weighting, batches: list[Array], solution: Solution
) -> list[Statistic]:
    problem = solution.problem
    follow_up, risks = problem.censoring, []
    assert isinstance(follow_up, FollowUp)
    within = cache(lambda: cox_prediction(problem))
    for times in batches:
        if (last := times.max()) > follow_up.horizon:
            cox = cox_prediction(replace(problem, censoring=follow_up.until(last)))
        else:
            cox = within()
        risks += _batch(estimator, weighting, problem, cox, times)
    return risks


def _batch(
    estimator: Estimator,
    weighting: Weighting,
    problem: Problem,
    cox: CoxPrediction | None,
    times: Array,
) -> list[Statistic]:
    assert isinstance(problem.censoring, FollowUp)
    stand_in, arms = StandIn(len(problem.z)), problem.arm_model.arms
    risks, means = problem.censoring.risks_by(times, stand_in), []
    family = LINEAR if problem.family.is_linear else problem.family
    for time, (y, censoring) in zip(times, risks.studies, strict=True):
        then = replace(problem, response=y, censoring=censoring, family=family)
        try:
            solved = estimator.solve(then)
        except MIWOLSError:  # The first few events are easily separated from the rest.
            solved = estimator.solve(replace(then, family=LINEAR))
        if cox is not None:
            solved = with_prediction(solved, replace(cox, horizon=time, is_risk=True))
        means.append(
            arm_means(solved, weighting, augment=problem.treatment.has_propensity)
        )

    @cache
    def influences() -> list[Influence]:
        parts = [mean.influence() @ np.eye(len(mean.value))[:, :arms] for mean in means]
        of_hazards = risks.influences(list(map(stand_in.slopes, parts)))
        return list(map(operator.add, map(stand_in.others, parts), of_hazards))

    def influence(position: int) -> Influence:
        return influences()[position]

    return [
        Statistic(mean.value[:arms], partial(influence, i))
        for i, mean in enumerate(means)
    ]
