"""What a reader must know of a strategy's estimate: thin support, or a missing term."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from miwols._checks import Note, Phrase, about, found, passed, phrase
from miwols._covariance.covariance import Covariance
from miwols._covariance.estimate import Estimate
from miwols._data.visits import visit_name
from miwols._estimators.weightings import effective_size
from miwols._inference.materiality import MATERIAL_SHIFT
from miwols._numerics.linalg import entrywise
from miwols._numerics.rank import decompose, in_use
from miwols._strategies.iterated_regression import Cohort, Step
from miwols._strategies.loss_checks import is_moved_by_visit, lacking_terms
from miwols._strategies.trial import Trial
from miwols._typing import Array

# Below the first effective number HC3 covers about 87%, and below the second HC0 89%.
_FEW_FOLLOWERS, _FEW_FOR_HC0 = 25, 100
_LEAST_EVENTS = 10
# This many of a visit's rows are enough to tell what is material.
_ENOUGH = 10_000
# Positivity fails if this share of a visit's people has under this chance to follow.
_STRANDED, _NO_CHANCE = 0.05, 0.005
# It nearly fails if, over all visits, this share has under this chance and few follow.
_MANY_UNLIKELY, _UNLIKELY = 0.1, 0.1
# Weights are wrong if their total is off by this share, and by this many errors.
_MATERIAL, _NOT_CHANCE = 0.15, 4.0


def strategy_notes(
    trial: Trial,
    cohort: Cohort,
    covariance: Covariance,
    means: Estimate,
    group: Phrase | None = None,
) -> list[Note]:
    """Check each strategy, in the whole cohort or in a `group` of it."""
    notes, least = list[Note](), np.inf
    for s, level in enumerate(trial.strategies.levels):
        sizes = _effective_sizes(cohort, covariance, s)
        own = [*_thin(trial, cohort, covariance, s, sizes), *_aliased(trial, cohort, s)]
        if cohort.treatment is not None:
            tallies = list(_tallies(cohort, s))
            own += _cannot_follow(trial, tallies) or _seldom_followed(tallies)
            own += _cannot_stay(trial, cohort, s, tallies)
            own += _misweighted(trial, cohort, covariance, means, s, tallies)
        name = phrase("strategy", name=level, group=group)
        notes += (
            note.having(estimates=[name]).narrowed(about(arms=[s])) for note in own
        )
        least = min(least, *sizes)
    notes.append(passed("few-followers", size=np.floor(least), unit=_unit(covariance)))
    if trial.outcome.is_binary:
        notes.append(passed("few-events"))
    if cohort.treatment is not None:
        notes += passed("cannot-follow"), passed("wrong-weights")
    return notes


def _unit(covariance: Covariance) -> str:
    return "followers" if covariance.clusters is None else "clusters"


def _effective_sizes(cohort: Cohort, covariance: Covariance, s: int) -> list[float]:
    def size(step: Step, weights: Array) -> float:
        if not (ways := [way for way in covariance.clusterings if way is not None]):
            return effective_size(weights)
        people = cohort.people[cohort.visits.person[step.followers]]
        return min(effective_size(np.bincount(way[people], weights)) for way in ways)

    return list(map(size, cohort.steps[s], cohort.weights[s]))


def _thin(
    trial: Trial, cohort: Cohort, covariance: Covariance, s: int, sizes: list[float]
) -> Iterator[Note]:
    path, fewest, unit = cohort.steps[s], min(sizes), _unit(covariance)
    visit, size = visit_name(trial.times, int(np.argmin(sizes))), np.floor(fewest)
    events = sum(cohort.y[step.followers].sum() for step in path)
    is_cured = covariance.clusters is not None and getattr(covariance, "use_t", False)
    if fewest < _FEW_FOLLOWERS and not (is_cured and fewest >= _LEAST_EVENTS):
        yield found("few-followers", visit=visit, size=size, unit=unit)
    elif trial.outcome.is_binary and events < _LEAST_EVENTS:
        yield found("few-events", lack=phrase("followers"), events=events, cure=None)
    elif fewest < _FEW_FOR_HC0 and covariance.name in ("HC0", "cluster"):
        yield found(
            "short-interval",
            matters=False,
            verdict=phrase("few-followers", visit=visit, size=size, unit=unit),
            cure=phrase("use-hc3") if covariance.clusters is None else None,
        )


def _aliased(trial: Trial, cohort: Cohort, s: int) -> Iterator[Note]:
    matters = False
    columns, terms, visits = (
        trial.rows.designs["outcome"].columns,
        dict[str, None](),
        [],
    )
    for visit, step in enumerate(cohort.steps[s]):
        left_out = np.setdiff1d(np.arange(len(step.columns)), step.basis.used)
        if not in_use(step.design[:, left_out]).any():
            continue
        rank = decompose(step.basis.design)
        unknown = rank.along_null(step.design)
        varies = np.ones(len(step.rows)) @ entrywise(abs, unknown) > 0
        if varies.any():
            terms |= dict.fromkeys(
                columns[i].term for i in step.columns[rank.omitted[varies]]
            )
            visits.append(visit_name(trial.times, visit))
            # Their predictions may be off by the outcome's standard deviation.
            share = np.average(in_use(unknown), weights=cohort.weights_before(s, visit))
            matters |= share > MATERIAL_SHIFT / np.sqrt(
                effective_size(cohort.weights[s][visit])
            )
    if visits:
        yield found(
            "term-not-followed", matters=bool(matters), terms=terms, visits=visits
        )


class _Tally(NamedTuple):
    """
    How one model's chances fare at one visit, as shares of the people's weight.

    The `stranded` had next to no chance to follow. The `unlikely` had little, and are
    represented by a number of `proxies` who did. The weighted followers have an
    `excess` over those whom they stand for, with a `variance`.
    """

    model: str
    visit: int
    stranded: float
    unlikely: float
    proxies: int
    excess: float
    variance: float


def _tallies(cohort: Cohort, s: int) -> Iterator[_Tally]:
    treatment, staying = cohort.treatment, cohort.staying
    assert treatment is not None
    p = treatment.propensity
    for visit, step in enumerate(cohort.steps[s]):
        some = slice(None, None, 1 + len(step.rows) // _ENOUGH)
        rows, assigned = step.rows[some], step.assigned[some]
        weights = cohort.weights_before(s, visit)[some]
        complies = treatment.z[rows] == assigned
        chances = p[assigned, rows] if p.ndim > 1 else abs(p[rows] - (assigned == 0))
        yield _tally("treatment", visit, some.step, weights, chances, complies)
        if staying is not None:
            rows = rows[places := np.flatnonzero(complies)]
            arriving, stays = weights[places] / chances[places], staying.z[rows]
            yield _tally(
                "loss", visit, some.step, arriving, staying.p.value[rows], stays
            )


def _tally(
    model: str, visit: int, every: int, weights: Array, chances: Array, follows: Array
) -> _Tally:
    """Tally a sample that has one row in `every`."""
    shares = weights / weights.sum() * (chances >= _NO_CHANCE)
    inverse = 1 / np.maximum(chances, _NO_CHANCE)
    excess, variance = shares @ (follows * inverse - 1), shares**2 @ (inverse - 1)
    is_unlikely = chances < _UNLIKELY
    unlikely = shares @ is_unlikely, every * int(is_unlikely @ (1.0 * follows))
    return _Tally(model, visit, 1 - shares.sum(), *unlikely, excess, variance)


def _first_stranded(tallies: list[_Tally], model: str) -> _Tally | None:
    return next(
        (t for t in tallies if t.model == model and t.stranded > _STRANDED), None
    )


def _cannot_follow(trial: Trial, tallies: list[_Tally]) -> list[Note]:
    if (first := _first_stranded(tallies, "treatment")) is None:
        return []
    visit = visit_name(trial.times, first.visit)
    return [found("cannot-follow", visit=visit, share=first.stranded)]


def _cannot_stay(
    trial: Trial, cohort: Cohort, s: int, tallies: list[_Tally]
) -> list[Note]:
    if (first := _first_stranded(tallies, "loss")) is None:
        return []
    terms = lacking_terms(trial, cohort, s)
    note = found(
        "cannot-stay",
        matters=bool(terms),
        visit=visit_name(trial.times, first.visit),
        share=first.stranded,
        terms=terms,
        lacks=phrase("lacks") if terms else None,
        cure=phrase("add-to-outcome") if terms else None,
    )
    return [note]


def _seldom_followed(tallies: list[_Tally]) -> list[Note]:
    """Tell if a few followers stand for many who seldom do as the rule says."""
    of_treatment = [tally for tally in tallies if tally.model == "treatment"]
    share = 1 - np.prod([1 - tally.unlikely for tally in of_treatment])
    proxies = sum(tally.proxies for tally in of_treatment)
    if share < _MANY_UNLIKELY or proxies >= _FEW_FOLLOWERS:
        return []
    return [found("seldom-followed", share=share, proxies=proxies)]


def _misweighted(
    trial: Trial,
    cohort: Cohort,
    covariance: Covariance,
    means: Estimate,
    s: int,
    tallies: list[_Tally],
) -> Iterator[Note]:
    for model in "treatment", "loss":
        if (drift := _first_drift(t for t in tallies if t.model == model)) is None:
            continue
        matters, consequence = True, phrase("alone")
        cure: Phrase | None = phrase("add", treatment=trial.treatment_name)
        if model == "loss" and (terms := lacking_terms(trial, cohort, s)):
            consequence, cure = (
                phrase("lacks", terms=terms),
                phrase("add-to-outcome", terms=terms),
            )
        elif model == "loss" and not is_moved_by_visit(
            trial, cohort, covariance, s, means
        ):
            matters, consequence, cure = False, phrase("harmless"), None
        yield found(
            "wrong-weights",
            matters=matters,
            model=model,
            visit=visit_name(trial.times, drift.visit),
            direction="many" if drift.excess > 0 else "few",
            consequence=consequence,
            cure=cure,
        )


def _first_drift(tallies: Iterable[_Tally]) -> _Tally | None:
    """Find where the followers first fail to add up, at one visit or over several."""
    excess = variance = 0.0
    for here in tallies:
        excess, variance = excess + here.excess, variance + here.variance
        for tally in here, here._replace(excess=excess, variance=variance):
            if abs(tally.excess) > max(
                _MATERIAL, _NOT_CHANCE * np.sqrt(tally.variance)
            ):
                return tally
    return None


def stale_value_notes(trial: Trial) -> Iterator[Note]:
    """Tell if treatment or loss follows a last value, where a term has only a gap."""
    records, cohort = trial.rows, trial.cohort
    models = {"treatment": cohort.treatment, "loss": cohort.staying}
    for name in records.bare:
        column = records.selection.sample.column(name)
        latest = records.visits.latest(~column.missing)
        rows = np.flatnonzero(column.missing & (latest >= 0))
        if len(rows) < _FEW_FOLLOWERS:
            continue
        last = column.values[latest[rows]] - column.values[latest[rows]].mean()
        for role, model in models.items():
            residuals = [] if model is None else model.instruments
            scores = [last * resid.value[rows] for resid in residuals]
            if any(abs(s.sum()) > 3.3 * np.linalg.norm(s) for s in scores):
                yield found("stale-value", column=name, model=role)
                break
