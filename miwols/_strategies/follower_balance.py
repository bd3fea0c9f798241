"""Whether the weights make each visit's followers like those they stand for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from miwols._checks import Note, about, found, passed, phrase
from miwols._covariance.covariance import Covariance
from miwols._data.visits import visit_name
from miwols._diagnostics.balance import columns_shown, compare_arms
from miwols._formula.factors import Factor
from miwols._inference.balance_check import LIMIT, LIMIT_OF_WEIGHTS_ALONE, beyond_chance
from miwols._strategies.followers import described_factors
from miwols._strategies.trial import Trial
from miwols._typing import Array

# This many followers and others are enough to find the visits that need a full look.
_SCREENED, _MOST_EXAMINED = 1000, 8


class _Suspect(NamedTuple):
    """A factor's column at one visit, and by about how many errors it is off."""

    errors: float
    factor: Factor
    column: int
    visit: int


def follower_balance_notes(
    trial: Trial, covariance: Covariance, told: Sequence[Note]
) -> list[Note]:
    """Check balance()'s differences, but for any that a loss, `told` of, explains."""
    factors = [factor for factor in described_factors(trial) if not factor.is_large]
    if not (trial.is_weighted and factors):
        return []
    is_alone = not trial.rows.designs["outcome"].data_columns
    limit, levels = (
        LIMIT_OF_WEIGHTS_ALONE if is_alone else LIMIT,
        trial.strategies.levels,
    )
    columns = sum(len(factor.levels or factor.values.T) for factor in factors)
    least = beyond_chance(columns * len(trial.times) * len(levels))
    worst: dict[tuple[int, str], tuple[float, int]] = {}
    for s in range(len(levels)):
        of_loss = (
            n for n in told if n.code == "cannot-stay" or n.get("model") == "loss"
        )
        is_loss_told = any(note.concerns(about(arms=[s])) for note in of_loss)
        suspects = sorted(_screened(trial, s, factors, limit), key=lambda c: -c.errors)
        for suspect in suspects[:_MOST_EXAMINED]:
            term, smd, std_err = _examined(trial, covariance, s, suspect, True)
            if is_loss_told:
                _, own, own_error = _examined(trial, covariance, s, suspect, False)
                if not abs(own) > max(limit, least * own_error):
                    continue
            if abs(smd) > max(
                limit, least * std_err, abs(worst.get((s, term), [0])[0])
            ):
                worst[s, term] = smd, suspect.visit
    if not worst:
        return [passed("imbalance", result=phrase("followers", limit=str(limit)))]
    ranked = sorted(worst.items(), key=lambda item: -abs(item[1][0]))
    note = found(
        "imbalance",
        *dict.fromkeys(about(arms=[s]) for s, _ in worst),
        terms=[
            phrase(
                "term-at",
                term=term,
                smd=smd,
                strategy=levels[s],
                visit=visit_name(trial.times, visit),
            )
            for (s, term), (smd, visit) in ranked
        ],
        largest=max(abs(smd) for smd, _ in worst.values()),
        weights=None,
        limit=str(limit),
        consequence=phrase("weights-alone", estimate="estimate")
        if is_alone
        else phrase("outcome-model"),
        cure=phrase("add"),
    )
    return [note]


def _at(
    trial: Trial, factor: Factor, rows: Array
) -> tuple[Array, list[tuple[str, Array]]]:
    """Mark the rows where a factor is seen, and give its columns there."""
    sample, seen = trial.rows.selection.sample, np.ones(len(rows), dtype=bool)
    for name in sample.partial(factor.expression.variables):
        seen &= ~sample.column(name).missing[rows]
    return seen, list(columns_shown(replace(factor, values=factor.values[rows]), None))


def _screened(
    trial: Trial, s: int, factors: list[Factor], limit: float
) -> Iterator[_Suspect]:
    """Look at some rows of every visit at once. Each visit has two sides, in turn."""
    cohort, of_sides = trial.cohort, []
    for visit, step in enumerate(cohort.steps[s]):
        sides = (
            (step.rows, cohort.weights_before(s, visit)),
            (step.followers, cohort.weights[s][visit]),
        )
        for rows, weights in sides:
            some = slice(None, None, 1 + len(rows) // _SCREENED)
            of_sides.append((rows[some], weights[some]))
    rows, weights = map(np.concatenate, zip(*of_sides, strict=True))
    starts = np.cumsum([0] + [len(rows) for rows, _ in of_sides[:-1]])

    def totals(values: Array) -> Array:
        return np.add.reduceat(values, starts).reshape(-1, 2).T

    for factor in factors:
        seen, columns = _at(trial, factor, rows)
        own = weights * seen
        sizes = totals(own)
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = np.sqrt(totals(own**2)[1]) / sizes[1]
            for i, (_, values) in enumerate(columns):
                values = values - values[seen.argmax()]
                everyone, followers = totals(own * values) / sizes
                variance = totals(own * values**2)[0] / sizes[0] - everyone**2
                varies = variance > 1e-9 * everyone**2
                smd = np.abs(followers - everyone) / np.sqrt(
                    np.where(varies, variance, np.inf)
                )
                for visit in np.flatnonzero(smd > 0.6 * limit).tolist():
                    yield _Suspect(smd[visit] / noise[visit], factor, i, visit)


def _examined(
    trial: Trial, covariance: Covariance, s: int, suspect: _Suspect, with_loss: bool
) -> tuple[str, float, float]:
    """Give a term's name, its standardised difference and that one's error."""
    cohort, visit = trial.cohort, suspect.visit
    step, arriving = cohort.steps[s][visit], cohort.weights_before(s, visit)
    seen, columns = _at(trial, suspect.factor, step.rows)
    term, values = columns[suspect.column]
    if with_loss:
        onward = np.append(cohort.weights[s][visit], np.zeros(len(seen) - step.size))
    else:
        assert cohort.treatment is not None
        complies = cohort.treatment.z[step.rows] == step.assigned
        onward = arriving * complies / cohort.chances[0].value[step.rows]
    onward *= seen
    follows = onward > 0
    sides = [values[seen], values[follows]]
    weights = [arriving[seen], arriving[follows]], [arriving[seen], onward[follows]]
    _, smd, *_ = compare_arms(sides, *weights)
    shares = onward / onward.sum() - arriving * seen / arriving[seen].sum()
    std_err = np.linalg.norm(shares)
    people = cohort.people[cohort.visits.person[step.rows]]
    for clusters in (way for way in covariance.clusterings if way is not None):
        standardised = (values - values[seen].mean()) / values[seen].std()
        std_err = max(
            std_err,
            np.linalg.norm(np.bincount(clusters[people], shares * standardised)),
        )
    return term, smd, float(std_err)
