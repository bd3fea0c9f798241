"""Whether censoring weights alone can stand in for the people who were lost."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from miwols._checks import Note, Phrase, Subject, about, found, passed, phrase
from miwols._covariance.sandwich import plain_sandwich, under
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._inference.estimates import MEAN
from miwols._inference.fit import ON_OUTCOME_MODEL, Fit
from miwols._inference.hazard_predictors import predictors_of, term_columns
from miwols._inference.materiality import MATERIAL_SHIFT, could_move, share_of
from miwols._inference.quantities import Quantity
from miwols._numerics.basis import Basis
from miwols._numerics.hazard import Hazard
from miwols._numerics.linalg import (
    hstack,
)
from miwols._study.outcome import Time
from miwols._study.specification import Specification
from miwols._study.times import Times
from miwols._typing import Array, Matrix
from miwols._working_models.follow_up import (
    CENSORED,
    COMPETING,
    EVENT,
    FollowUp,
    ModelledFollowUp,
)

_EXPECTED_TO_REACH, _NO_CHANCE = 10, 0.02
# The share of rows that rests on an event model alone, which the check keeps.
UNREACHED = Quantity("unreached")


def follow_up_notes(fit: Fit) -> Iterator[Note]:
    spec = fit.spec
    if not (isinstance(spec.outcome, Time) and spec.outcome.lost):
        return
    rows, causes = _out_of_reach(spec, spec.outcome.times)
    if spec.hazard is not None:
        share = spec.sample.count(rows) / spec.selection.used
        fit.values[UNREACHED.name] = np.array([share])
    yield (reach := _past_follow_up(fit, rows, causes))
    if spec.hazard is not None or not reach.warns:
        yield _dependence(fit)


def _past_follow_up(fit: Fit, rows: Array, causes: dict[Phrase, str]) -> Note:
    spec, people = fit.spec, fit.spec.sample.count(rows)
    if not causes:
        return passed("past-follow-up")
    matters = could_move(fit, share_of(fit, rows))
    consequence, cure = phrase("no-stand-in"), phrase("model-event")
    if spec.hazard is not None:
        lacking = sorted(set(causes.values()) - set(spec.hazard.data_columns))
        matters = matters and bool(lacking)
        consequence = phrase("model-lacks" if lacking else "on-model", lacking=lacking)
        cure = phrase("add-to-hazard")
    elif not matters:
        consequence = phrase("too-few")
    return found(
        "past-follow-up",
        ON_OUTCOME_MODEL,
        matters=matters,
        rows=people,
        share=people / spec.selection.used,
        causes=causes,
        consequence=consequence,
        cure=cure if matters else None,
    )


def _dependence(fit: Fit) -> Note:
    """Look for terms that the censoring follows, and measure what they change."""
    spec, follow_up = fit.spec, _follow_up(fit.spec)
    known = set(spec.hazard.names) if spec.hazard else set()
    terms = predictors_of(follow_up.hazard, spec, lambda c: c.name not in known)
    if not terms:
        return passed("dependent-censoring")
    finding, cure = phrase("lacking"), phrase("model-event")
    moved, consequence = list[Subject](), phrase("unrelated")
    if spec.hazard is not None:
        finding, cure = phrase("both-lacking"), phrase("add-to-hazard")
    # Weights alone are biased by any such term, since the other models have it too.
    if not isinstance(follow_up, ModelledFollowUp) or any(
        bears_on_ending(spec, terms, kind, follow_up.design)
        for kind in (EVENT, COMPETING)
    ):
        moved, consequence = _moved_by(fit, terms)
    return found(
        "dependent-censoring",
        *moved,
        matters=bool(moved),
        of="outcome",
        finding=finding,
        terms=terms,
        consequence=consequence,
        cure=cure if moved else None,
    )


def bears_on_ending(
    spec: Specification, terms: Collection[str], kind: int, design: Matrix
) -> bool:
    """Tell whether some terms predict a kind of event, beyond a design's."""
    follow_up = _follow_up(spec)
    ends = (follow_up.status == kind) & (follow_up.hazard.time <= follow_up.horizon)
    hazard = replace(
        follow_up.hazard,
        ends=ends,
        design=design,
        outlasts_ties=follow_up.status != EVENT,
        is_discrete=True,
    )
    return bool(predictors_of(hazard, spec, lambda column: column.term in terms))


def censoring_on(spec: Specification, hazard: Hazard, terms: Collection[str]) -> Hazard:
    """Give a model of the censoring with further terms, each with a slope by arm."""
    rows = np.arange(len(hazard.time))
    _, columns = term_columns(spec, lambda column: column.term in terms, rows)
    # One slope for all would hide the bias where only one arm drops out by a term.
    by_arm = [(members, columns) for members in spec.problem.treatment.members]
    design = hstack([(1.0, np.ones((len(rows), 1))), (1.0, hazard.design), *by_arm])
    is_discrete = spec.outcome.has_event_model or hazard.has_heavy_ties
    return replace(hazard, design=Basis.of(design).matrix, is_discrete=is_discrete)


def _moved_by(fit: Fit, terms: Collection[str]) -> tuple[list[Subject], Phrase]:
    """Fit the cure, and pick out the estimates that it moves."""
    spec, follow_up = fit.spec, _follow_up(fit.spec)
    averaging = spec.treatment.averaging(True, fit.averaging.is_augmented)
    compute = fit.average(fit.estimand.population, averaging).compute
    cured = replace(follow_up, hazard=censoring_on(spec, follow_up.hazard, terms))
    try:
        after = compute(
            fit.estimator.solve(replace(spec.problem, censoring=cured))
        ).value
    except MIWOLSError:
        return [ON_OUTCOME_MODEL], phrase("unmeasured")
    before = under(plain_sandwich(fit.covariance), compute(fit.solution), spec.shape)
    with np.errstate(divide="ignore", invalid="ignore"):  # A ratio may be undefined.
        shifts = np.nan_to_num(np.abs(after - before.value) / before.std_err)
    layout = averaging.layout(len(spec.treatment.levels), len(spec.treatment.contrasts))
    of_means = shifts[layout.means]
    of_effects = max(shifts[layout.contrasts[s]].max() for s in spec.outcome.scales)
    if of_effects > MATERIAL_SHIFT:
        return [ON_OUTCOME_MODEL], phrase(
            "moves", estimate="the effect", shift=of_effects
        )
    arms = np.flatnonzero(of_means > MATERIAL_SHIFT).tolist()
    moved = [ON_OUTCOME_MODEL | about(measure=MEAN, arms=[arm]) for arm in arms]
    estimate = f"an arm's {spec.outcome.noun}"
    moves = phrase("moves", estimate=estimate, shift=of_means.max())
    return moved, moves if moved else phrase("stays")


def _follow_up(spec: Specification) -> FollowUp:
    assert isinstance(spec.problem.censoring, FollowUp)
    return spec.problem.censoring


def without_terms(spec: Specification) -> Hazard:
    """Give the model under which censoring depends on the arm alone."""
    hazard = _follow_up(spec).hazard
    if not hazard.design.shape[1]:
        return hazard
    return replace(hazard, design=np.empty((len(hazard.time), 0)), is_discrete=True)


class _Group(NamedTuple):
    column: str
    words: Phrase
    rows: Array


def _out_of_reach(spec: Specification, times: Times) -> tuple[Array, dict[Phrase, str]]:
    """Find the rows that could not be followed to the horizon, and say who they are."""
    rows, causes = np.zeros(len(times.time), dtype=bool), dict[Phrase, str]()
    if not (reached := times.time >= times.horizon).any():
        return rows, causes
    sample, names = spec.sample, spec.selection.missing_counts
    if not (groups := [g for name in names for g in _unreached(sample, name, reached)]):
        return rows, causes
    by_arm, modelled = map(_uncensored, [without_terms(spec), _follow_up(spec).hazard])
    people = spec.frequencies.each(len(rows))
    for name, words, group in groups:
        # Many would have reached it if censored as their arms were. That is no cause
        # for doubt if the censoring model gives them a small chance, but a real one.
        alive = _kaplan_meier(
            times.time[group], times.status[group] != CENSORED, people[group]
        )
        enough = _EXPECTED_TO_REACH / max(alive, 1e-300)
        is_explained = _NO_CHANCE * people[group].sum() < modelled[group].sum() < enough
        if by_arm[group].sum() >= enough and not is_explained:
            rows[group], causes[words] = True, name
    return rows, causes


def _uncensored(hazard: Hazard) -> Array:
    """Give how many of each row's people would be uncensored at the horizon."""
    by_arm = np.bincount(hazard.slots.strata, hazard.risk.jumps)
    chances = np.exp(-hazard.risk.relative * by_arm[hazard.strata.astype(np.intp)])
    return hazard.frequencies.in_all(chances)


def _unreached(sample: Sample, name: str, reached: Array) -> Iterator[_Group]:
    """Yield the ends of a column's range, or its levels, where nobody was reached."""
    column = sample.column(name)
    values = column.values
    if column.missing.any() and not column.missing[reached].any():
        yield _Group(name, phrase("blank", column=name), np.flatnonzero(column.missing))
    if column.kind == "number":
        low, high = (f.reduce(values[reached]) for f in (np.fmin, np.fmax))
        for end, beyond in ("low", values < low), ("high", values > high):
            if sample.count(beyond) >= _EXPECTED_TO_REACH:
                yield _Group(
                    name, phrase("end", end=end, column=name), np.flatnonzero(beyond)
                )
        return
    is_absent = column.take(reached).level_counts == 0
    is_common = sample.level_counts(column) >= _EXPECTED_TO_REACH
    for code in np.flatnonzero(is_absent & is_common):
        yield _Group(
            name, phrase("levels", column=name), np.flatnonzero(values == code)
        )


def _kaplan_meier(time: Array, is_event: Array, people: Array) -> float:
    """Give the share with no event by the last time."""
    backwards = np.lexsort([~is_event, time])[::-1]
    at_risk = np.cumsum(people[backwards])
    return float(np.prod(1 - (is_event * people)[backwards] / at_risk))
