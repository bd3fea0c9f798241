"""Whether the models of follow-up can stand in for the people who were lost."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from miwols._checks import (
    Note,
    Phrase,
    Subject,
    about,
    found,
    is_doubted,
    passed,
    phrase,
)
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._estimators.problem import Solution
from miwols._inference.answer import Answer
from miwols._inference.censoring_cures import Cure, cures, shifts
from miwols._inference.estimates import MEAN, in_group
from miwols._inference.fit import ON_OUTCOME_MODEL, Fit
from miwols._inference.hazard_predictors import term_columns
from miwols._inference.materiality import MATERIAL_SHIFT, could_move, share_of
from miwols._inference.quantities import Quantity, by_group
from miwols._inference.subgroups import Grouping
from miwols._numerics.hazard import Hazard
from miwols._numerics.influence import Statistic
from miwols._study.outcome import Time
from miwols._study.specification import Specification
from miwols._study.times import Times
from miwols._typing import Array
from miwols._working_models.follow_up import CENSORED, FollowUp

# More groups are left out of the score test, as a factor's many levels are.
_MOST_GROUPS = 30
_EXPECTED_TO_REACH, _NO_CHANCE = 10, 0.02
# The share of rows that rests on an event model alone, which the check keeps.
UNREACHED = Quantity("unreached")


def follow_up_notes(fit: Fit) -> Iterator[Note]:
    spec = fit.spec
    # A regime's stages share one model, which no stage can change alone.
    if fit.is_stage or not spec.outcome.lost:
        return
    if not isinstance(spec.outcome, Time):
        yield _dependence(fit)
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
    note = passed("dependent-censoring")
    for cure in cures(fit.spec, partial(term_columns, fit.spec, bool)):
        note = _finding(cure, *_moved_by(fit, cure))
        if note.warns:
            break
    return note


def _finding(cure: Cure, moved: list[Subject], consequence: Phrase) -> Note:
    return found(
        "dependent-censoring",
        *moved,
        matters=bool(moved),
        of="outcome",
        finding=cure.finding,
        terms=cure.terms,
        consequence=consequence,
        cure=cure.advice if moved else None,
    )


def _moved_by(fit: Fit, cure: Cure) -> tuple[list[Subject], Phrase]:
    """Fit the cure, and pick out the estimates that it moves."""
    if cure.censoring is None:
        return [], phrase("unrelated")
    spec, treatment = fit.spec, fit.spec.treatment
    averaging = fit.averaging
    if treatment.levels:
        averaging = treatment.averaging(True, averaging.is_augmented)
    compute = fit.average(fit.estimand.population, averaging).compute
    # A right outcome model excuses a missing outcome, and then the cure is only noise.
    tests = None if isinstance(spec.outcome, Time) else 1
    try:
        cured = fit.estimator.solve(replace(spec.problem, censoring=cure.censoring))
        moves = shifts(fit, cured, compute, tests)
    except MIWOLSError:
        return [ON_OUTCOME_MODEL], phrase("unmeasured")
    layout = averaging.layout(len(treatment.levels), len(treatment.contrasts))
    of_means, of_effects = moves[layout.means], moves.max()
    if averaging.has_means:
        of_effects = max(moves[layout.contrasts[s]].max() for s in spec.outcome.scales)
    if of_effects > MATERIAL_SHIFT:
        return [ON_OUTCOME_MODEL], phrase(
            "moves", estimate="the effect", shift=of_effects
        )
    if not (arms := np.flatnonzero(of_means > MATERIAL_SHIFT).tolist()):
        return [], phrase("stays" if tests is None else "within-chance")
    moved = [ON_OUTCOME_MODEL | about(measure=MEAN, arms=[arm]) for arm in arms]
    estimate = f"an arm's {spec.outcome.noun}"
    return moved, phrase("moves", estimate=estimate, shift=of_means.max())


def group_censoring_notes(answer: Answer, place: slice) -> Iterator[Note]:
    """Check some of each group's estimates, whose biases may cancel in the whole."""
    grouping = answer.grouping
    if grouping is None or answer.is_by_arm or not answer.fit.spec.outcome.lost:
        return
    is_told = any(
        note.code in ("dependent-censoring", "past-follow-up")
        and is_doubted(ON_OUTCOME_MODEL, [note])
        for note in answer.fit.notes
    )
    if is_told or answer.fit.is_stage:
        return
    fit, codes, size = grouping.members[0], grouping.codes[0], len(grouping.labels)
    weighting = fit.weighting_of(answer.estimand.population)
    averages = by_group(answer.averaging, weighting, codes)

    def compute(solution: Solution) -> Statistic:
        parts = averages(solution)
        chosen = np.eye(len(parts[0].value))[:, place]
        return Statistic.stack(*(p.mapped(p.value[place], chosen) for p in parts))

    for cure in cures(fit.spec, partial(_with_groups, fit.spec, grouping)):
        if cure.censoring is None:
            continue
        try:
            problem = replace(fit.spec.problem, censoring=cure.censoring)
            moves = shifts(fit, fit.estimator.solve(problem), compute, size)
        except MIWOLSError:  # The check of the whole fit tells of a cure that fails.
            continue
        moves = moves.reshape(size, -1).max(axis=1)
        if groups := np.flatnonzero(moves > MATERIAL_SHIFT).tolist():
            moved = [in_group(grouping.labels, i) for i in groups]
            consequence = phrase(
                "moves", estimate="a group's estimate", shift=moves.max()
            )
            yield _finding(cure, moved, consequence)
            return


def _with_groups(
    spec: Specification, grouping: Grouping, rows: Array
) -> tuple[list[str], Array]:
    """Give the formulas' columns, and the groups' if the formulas lack them."""
    terms, columns = term_columns(spec, bool, rows)
    codes, size = grouping.codes[0], len(grouping.labels)
    if size > _MOST_GROUPS or set(grouping.names) <= set(spec.confounders):
        return terms, columns
    name = ":".join(map(str, filter(None, grouping.names))) or "by"
    indicators = codes[rows, None] == np.arange(1, size)
    return terms + [name] * (size - 1), np.hstack([columns, indicators])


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
