"""Gaps and treatments that were settled only after follow-up had begun."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from miwols._checks import Note, Phrase, found, passed, phrase
from miwols._data.screening import some_rows
from miwols._inference.fit import Fit
from miwols._inference.linear_shift import matters_without
from miwols._inference.materiality import could_move, share_of
from miwols._study.outcome import Time
from miwols._study.specification import Specification
from miwols._typing import Array
from miwols._working_models.follow_up import CENSORED

# A likelihood ratio statistic with a tail of 2e-5, or less where a cell is empty.
_BEYOND_CHANCE = 18
# A group has "almost none" if it has at most this share of those expected.
_ALMOST_NONE = 0.05
# In a number's tail any strong predictor's share climbs fast, so a step must be sharp.
_SHARP = 0.03
# An outcome is "most" of the gaps' at this share, and odds this many times the others'.
_MOST, _ODDS_RATIO = 0.8, 10


class Ranking(NamedTuple):
    """
    Some `rows` with their `people`, and each one's place among the `values`.

    A step must show within the share `reach` of the people, on either side of it.
    """

    rows: Array
    people: Array
    values: Array
    places: Array
    reach: float = 1.0

    @classmethod
    def of(cls, spec: Specification, values: Array, marks: Array) -> "Ranking":
        rows = np.flatnonzero(marks)
        rows = rows[some_rows(len(rows))]
        people = spec.frequencies[rows].each(len(rows))
        return cls(rows, people, *np.unique(values[rows], return_inverse=True))

    def head_start(self, group: Array) -> float | None:
        """
        Find a value up to which a group has almost nobody, and then its usual share.

        The first k people are compared with the next 2k at most, so that a share that
        rises gradually, as under any ordinary effect, is not taken for a step.
        """
        if not len(self.rows):
            return None
        first = np.bincount(self.places, self.people).cumsum()
        inside = np.bincount(self.places, self.people * group[self.rows]).cumsum()
        before = np.minimum(first, self.reach * first[-1])
        after = np.minimum(
            np.minimum(2 * first, self.reach * first[-1]), first[-1] - first
        )
        start, end = np.interp(
            [first - before, first + after], np.append(0, first), np.append(0, inside)
        )
        some, others = inside - start, end - inside
        share = np.maximum(some / before, inside / first)
        is_step = share * after < _ALMOST_NONE * others
        if not is_step.any():
            return None
        table = (part[is_step] for part in (some, before, others, after))
        statistics = _likelihood_ratio(*table)
        if statistics.max() < _BEYOND_CHANCE:
            return None
        return float(self.values[is_step][statistics.argmax()])

    def rounded(self, value: float) -> float:
        """Keep two digits of the way from the end, since a value is one person's."""
        size = abs(value - self.values[0]) or abs(value) or 1
        return round(value, 1 - int(np.floor(np.log10(size))))


def _likelihood_ratio(some: Array, of: Array, others: Array, of_others: Array) -> Array:
    """Give the G statistic for comparing two shares."""

    def log_likelihood(k: Array, n: Array) -> Array:
        rest = np.maximum(n - k, 0)
        return xlogy(k, k / n) + xlogy(rest, rest / n)

    apart = log_likelihood(some, of) + log_likelihood(others, of_others)
    return 2 * (apart - log_likelihood(some + others, of + of_others))


def immortal_time(fit: Fit) -> Iterator[Note]:
    """Look for a first stretch of follow-up in which only the controls have events."""
    spec, outcome = fit.spec, fit.spec.outcome
    if not isinstance(outcome, Time) or spec.known_propensity is not None:
        return
    time, has_event = outcome.times.time, outcome.times.status != CENSORED
    control, *others = spec.treatment.groups.values()
    for name, arm in zip(spec.treatment.arm_names[1:], others, strict=True):
        ranking = Ranking.of(spec, time, has_event & (arm | control))
        end = ranking.head_start(arm)
        if end is None or end > outcome.times.horizon:
            yield passed("immortal-time")
            continue
        early = has_event & (time <= end)
        share = spec.sample.count(early & control) / spec.sample.count(control)
        yield found(
            "immortal-time",
            matters=could_move(fit, share),
            arm=name,
            time=ranking.rounded(end),
            events=spec.sample.count(early & arm),
            others=spec.sample.count(early & control),
        )


def gaps_from_outcome(fit: Fit) -> Iterator[Note]:
    """Look for columns whose gaps all but record the outcome."""
    spec = fit.spec
    if not spec.partial:
        return
    rankings, suspects, is_record = _rankings(spec), {}, False
    for name in spec.partial:
        blank = spec.sample.column(name).missing
        step, shares = _at_one_end(spec, blank, rankings), _of_one_outcome(spec, blank)
        if sign := step or shares:
            suspects[name] = sign
        # With both signs, the indicator takes those people's events out of the effect.
        if step and shares and could_move(fit, share_of(fit, blank)):
            is_record = True
    if not suspects:
        yield passed("gaps-from-outcome")
        return
    # Together, since columns that are blank together stand in for each other.
    yield found(
        "gaps-from-outcome",
        matters=is_record or matters_without(spec, suspects),
        columns=list(suspects),
        column=next(iter(suspects)),
        sign=next(iter(suspects.values())),
    )


def _seen(spec: Specification) -> Array:
    seen = spec.outcome.seen
    if seen is None or isinstance(spec.outcome, Time):
        return np.ones(len(spec.sample), bool)
    return seen


def _rankings(spec: Specification) -> dict[str, Ranking]:
    """Rank the events by their times, or else the outcomes from either end."""
    outcome = spec.outcome
    if isinstance(outcome, Time):
        times = outcome.times
        return {"early": Ranking.of(spec, times.time, times.status != CENSORED)}
    # The engine's cells keep only the mean and variance of a linear outcome.
    if outcome.is_binary or (spec.sample.is_collapsed and outcome.family.is_linear):
        return {}
    low = Ranking.of(spec, outcome.values, _seen(spec))._replace(reach=_SHARP)
    high = low._replace(values=low.values[::-1], places=low.places.max() - low.places)
    return {"low": low, "high": high}


def _at_one_end(
    spec: Specification, blank: Array, rankings: dict[str, Ranking]
) -> Phrase | None:
    for end, ranking in rankings.items():
        if (value := ranking.head_start(~blank)) is not None:
            return phrase(end, value=ranking.rounded(value), outcome=spec.outcome.name)
    return None


def _of_one_outcome(spec: Specification, blank: Array) -> Phrase | None:
    outcome, count = spec.outcome, spec.sample.count
    if not (outcome.is_binary or isinstance(outcome, Time)):
        return None
    seen = _seen(spec)
    events = outcome.events if isinstance(outcome, Time) else outcome.values > 0
    sides = blank & seen, ~blank & seen
    people = np.array([count(side) for side in sides])
    with_event = np.array([count(side & events) for side in sides])
    if not people.all():
        return None
    statistic = _likelihood_ratio(with_event[0], people[0], with_event[1], people[1])
    if statistic < _BEYOND_CHANCE:
        return None
    of_blank, of_valued = shares = with_event / people
    # From here, a share is of whichever outcome the gaps go with.
    if of_blank < of_valued:
        of_blank, of_valued = 1 - shares
    # A test that is not done for the healthy leaves them blank, which is no slip.
    is_unusual = of_valued < 0.5
    has_odds = of_blank * (1 - of_valued) >= _ODDS_RATIO * of_valued * (1 - of_blank)
    is_mostly = is_unusual and has_odds and of_blank >= _MOST
    is_never_valued = of_valued <= 0.01 * of_blank
    if not (is_mostly or is_never_valued):
        return None
    return phrase("shares", blank=shares[0], valued=shares[1])
