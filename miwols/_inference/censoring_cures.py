"""Terms that the models of follow-up lack, and what adding them does to an estimate."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from miwols._checks import Phrase, phrase
from miwols._covariance.sandwich import plain_sandwich, under
from miwols._estimators.problem import Solution
from miwols._inference.fit import Fit
from miwols._inference.hazard_predictors import (
    Terms,
    lacked_by_hazard,
    lacked_by_logit,
    term_columns,
)
from miwols._inference.materiality import MATERIAL_SHIFT
from miwols._numerics.basis import Basis
from miwols._numerics.hazard import Hazard
from miwols._numerics.influence import Statistic
from miwols._numerics.linalg import hstack
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix
from miwols._working_models.dropout import Censoring, Dropout
from miwols._working_models.follow_up import (
    COMPETING,
    EVENT,
    FollowUp,
    ModelledFollowUp,
)

# Censoring often does follow a confounder while the other model is right. These tests
# are then all that stands before a warning, so they are strict.
_CHANCE = 0.001


class Cure(NamedTuple):
    """
    Some `terms` that censoring follows, with words for that and for what to do.

    `censoring` allows for them. It is None if they have no bearing on the event.
    """

    terms: list[str]
    finding: Phrase
    advice: Phrase
    censoring: Censoring | None


def cures(spec: Specification, candidates: Terms) -> Iterator[Cure]:
    """Yield each way in which the models of follow-up fail to allow for some terms."""
    model = spec.problem.censoring
    if isinstance(model, Dropout):
        if terms := lacked_by_logit(model.model, spec.frequencies, candidates):
            design = _widened(model.model.basis.design, _only(candidates, terms))
            cured = Dropout(replace(model.model, basis=design))
            yield Cure(terms, phrase("of-missing"), phrase("add-to-censoring"), cured)
    elif isinstance(model, ModelledFollowUp):
        yield from _of_event_model(spec, model, candidates)
    else:
        assert isinstance(model, FollowUp)
        terms = lacked_by_hazard(model.hazard, candidates)
        words = phrase("lacking"), phrase("model-event")
        if not terms and model.hazard.design.shape[1]:
            by_arm = partial(_in_each_arm, spec.problem.treatment.terms, candidates)
            terms = lacked_by_hazard(model.hazard, by_arm, _CHANCE)
            words = phrase("by-arm"), phrase("interact")
        if terms:
            hazard = _censoring_on(spec, model.hazard, _only(candidates, terms))
            yield Cure(terms, *words, replace(model, hazard=hazard))


def _of_event_model(
    spec: Specification, model: ModelledFollowUp, candidates: Terms
) -> Iterator[Cure]:
    if not (terms := lacked_by_hazard(model.hazard, candidates)):
        return
    assert spec.hazard is not None
    known = {column.term for column in spec.hazard.columns}
    endings = [_ending(model, kind, model.design) for kind in (EVENT, COMPETING)]
    if absent := [term for term in terms if term not in known]:
        columns, cured = _only(candidates, absent), None
        if any(lacked_by_hazard(ending, columns) for ending in endings):
            cured = replace(model, hazard=_censoring_on(spec, model.hazard, columns))
        yield Cure(absent, phrase("both-lacking"), phrase("add-to-hazard"), cured)
    # The event model alone answers for these terms, so it must have their form right.
    further = partial(
        _other_forms, spec.problem.treatment.terms, _only(candidates, terms)
    )
    each = (lacked_by_hazard(ending, further, _CHANCE) for ending in endings)
    if misfit := list(dict.fromkeys(term for found in each for term in found)):
        # Unlike a censoring model, this can be fitted under a closing date too.
        design = _widened(model.design, _only(further, misfit)).matrix
        cured = replace(model, design=design)
        yield Cure(misfit, phrase("wrong-form"), phrase("mend-form"), cured)


def _only(candidates: Terms, terms: Collection[str]) -> Terms:
    def chosen(rows: Array) -> tuple[list[str], Array]:
        names, columns = candidates(rows)
        is_wanted = np.isin(names, list(terms))
        return [name for name in names if name in terms], columns[:, is_wanted]

    return chosen


def _in_each_arm(
    arms: Sequence[Array], terms: Terms, rows: Array
) -> tuple[list[str], Array]:
    names, columns = terms(rows)
    return names * len(arms), np.hstack([z[rows, None] * columns for z in arms])


def _other_forms(
    arms: Sequence[Array], terms: Terms, rows: Array
) -> tuple[list[str], Array]:
    """Give some terms' columns in each arm but the first, and then their squares."""
    names, columns = terms(rows)
    centred = columns - columns.mean(axis=0)
    has_square = np.array([len(np.unique(column)) > 2 for column in columns.T], bool)
    parts = [*(z[rows, None] * centred for z in arms), centred[:, has_square] ** 2]
    return names * len(arms) + list(compress(names, has_square)), np.hstack(parts)


def _widened(design: Matrix, terms: Terms) -> Basis:
    _, columns = terms(np.arange(len(design)))
    ones = np.ones((len(design), 1))
    return Basis.of(hstack([(1.0, ones), (1.0, design), (1.0, columns)]))


def _ending(follow_up: FollowUp, kind: int, design: Matrix) -> Hazard:
    """Give a model of one kind of event."""
    return replace(
        follow_up.hazard,
        ends=(follow_up.status == kind) & (follow_up.hazard.time <= follow_up.horizon),
        design=design,
        outlasts_ties=follow_up.status != EVENT,
        is_discrete=True,
    )


def _censoring_on(spec: Specification, hazard: Hazard, terms: Terms) -> Hazard:
    is_discrete = spec.outcome.has_event_model or hazard.has_heavy_ties
    # One slope for all would hide the bias where only one arm drops out by a term.
    by_arm = partial(_in_each_arm, spec.problem.treatment.members, terms)
    design = _widened(hazard.design, by_arm).matrix
    return replace(hazard, design=design, is_discrete=is_discrete)


def _named(spec: Specification, terms: Collection[str]) -> Terms:
    return partial(term_columns, spec, lambda column: column.term in terms)


def bears_on_ending(
    spec: Specification, terms: Collection[str], kind: int, design: Matrix
) -> bool:
    """Tell whether some terms predict a kind of event, beyond a design's."""
    follow_up = spec.problem.censoring
    assert isinstance(follow_up, FollowUp)
    return bool(lacked_by_hazard(_ending(follow_up, kind, design), _named(spec, terms)))


def censoring_on(spec: Specification, hazard: Hazard, terms: Collection[str]) -> Hazard:
    """Give a model of the censoring with some further terms."""
    return _censoring_on(spec, hazard, _named(spec, terms))


def shifts(
    fit: Fit,
    cured: Solution,
    compute: Callable[[Solution], Statistic],
    tests: int | None = None,
) -> Array:
    """
    Give how many standard errors a cure moves each estimate.

    With a number of `tests`, a move that is within its own noise counts as none.
    """
    sandwich, shape = plain_sandwich(fit.covariance), fit.spec.shape
    after, before = compute(cured), compute(fit.solution)
    with np.errstate(divide="ignore", invalid="ignore"):  # A ratio may be undefined.
        gaps = np.abs(after.value - before.value)
        moves = np.nan_to_num(gaps / under(sandwich, before, shape).std_err)
    if tests is None or moves.max() <= MATERIAL_SHIFT:
        return moves
    gap = Statistic(
        gaps, lambda: after.influence() + before.influence() @ -np.eye(len(gaps))
    )
    noise = under(sandwich, gap, shape).std_err
    return moves * (gaps > -ndtri(_CHANCE / tests) * noise)
