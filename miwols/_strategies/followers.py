"""Who follows each strategy at each visit: how many, and how like the others."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from miwols._diagnostics.balance import (
    BALANCE_COLUMNS,
    by_level,
    columns_shown,
    compare_arms,
    furthest,
)
from miwols._estimators.weightings import effective_size
from miwols._formula.factors import Factor
from miwols._formula.parse import Expression
from miwols._formula.terms import Coder
from miwols._labels import Labels
from miwols._presentation.report.census import Tally
from miwols._presentation.report.disclosure import HIDDEN
from miwols._strategies.iterated_regression import Cohort, Step
from miwols._strategies.trial import Trial
from miwols._typing import Array

_OVERLAP_COLUMNS = ["followers", "events", "max_weight", "effective_size"]


class Followers(NamedTuple):
    """The columns of overlap(), each by strategy and visit."""

    number: Array
    events: Array
    max_weight: Array
    effective_size: Array


def overlap_values(cohort: Cohort, counts_events: bool) -> Array:
    """Give _OVERLAP_COLUMNS, by strategy and visit."""

    def row(step: Step, weights: Array) -> list[Any]:
        rows = step.followers
        own = weights
        if np.ptp(cohort.sample_weights):
            own = weights / cohort.sample_weights[cohort.visits.person[rows]]
        events = cohort.y[rows].sum() if counts_events else np.nan
        return [len(rows), events, own.max(), effective_size(weights)]

    each = zip(cohort.steps, cohort.weights, strict=True)
    return np.array([list(map(row, path, weights)) for path, weights in each])


def overlap_table(trial: Trial, values: Array) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [trial.strategies.levels, trial.times], names=["strategy", trial.times.name]
    )
    table = pd.DataFrame(np.vstack(list(values)), index, _OVERLAP_COLUMNS)
    table = table if trial.outcome.is_binary else table.drop(columns="events")
    return table.astype({name: int for name in _OVERLAP_COLUMNS[:2] if name in table})


def weight_table(trial: Trial) -> pd.DataFrame:
    records, cohort = trial.rows, trial.cohort
    sample, first = records.selection.sample, records.visits.first_rows
    # The cohort's sample weights have a mean of 1.
    unit = records.selection.weighted(np.ones(len(sample)))[first].mean()
    table = np.zeros((len(sample), len(cohort.steps)))
    table[records.visits.number > trial.outcome.horizon] = np.nan
    for s, path in enumerate(cohort.steps):
        for step, weights in zip(path, cohort.weights[s], strict=True):
            table[step.followers, s] = unit * weights
    columns = pd.Index(trial.strategies.levels, name="strategy")
    return pd.DataFrame(table, sample.index, columns).iloc[np.argsort(sample.rows)]


def balance_by_visit(
    trial: Trial, labels: Labels | None = None, without: Collection[str] = ()
) -> pd.DataFrame:
    """Compare each visit's followers with all who had followed up to it."""
    cohort, sample = trial.cohort, trial.rows.selection.sample
    factors = [f for f in described_factors(trial) if f.name not in without]
    seen = {f: ~sample.missing(f.expression.variables) for f in factors}
    keys, rows = [], []
    for s, name in enumerate(trial.strategies.levels):
        for visit, step in enumerate(cohort.steps[s]):
            arriving = cohort.weights_before(s, visit)
            places = np.append(step.rows, step.followers)
            is_follower = np.arange(len(places)) >= len(step.rows)
            before = np.append(arriving, arriving[: step.size])
            after = np.append(arriving, cohort.weights[s][visit])
            for factor in factors:
                sides = [seen[factor][places] & (is_follower == b) for b in (0, 1)]
                for term, row in _compared(
                    factor, places, sides, before, after, labels
                ):
                    keys.append((name, trial.times[visit], term))
                    rows.append(row)
    index = pd.MultiIndex.from_tuples(
        keys, names=["strategy", trial.times.name, "term"]
    )
    return pd.DataFrame(rows, index, BALANCE_COLUMNS)


def first_visit_table(
    trial: Trial, labels: Labels, hidden: Collection[str]
) -> pd.DataFrame:
    """Describe each strategy's followers at the start, by each term that varies."""
    sample, first = trial.rows.selection.sample, trial.rows.visits.first_rows
    groups = [path[0].followers for path in trial.cohort.steps]
    table: dict[str, list[str]] = {}
    for factor in described_factors(trial):
        seen = ~sample.missing(factor.expression.variables)
        each = [rows[seen[rows]] for rows in groups]
        if factor.is_large or not all(map(len, each)):
            continue
        for name, values in columns_shown(factor, labels):
            if not np.ptp(here := values[first[seen[first]]]):
                continue
            is_binary = bool(np.isin(here, (0, 1)).all())
            cells = [_share_or_mean(values[rows], is_binary) for rows in each]
            table[name] = [HIDDEN] * len(each) if factor.name in hidden else cells
    return pd.DataFrame(table, list(map(labels, trial.strategies.levels))).T


def term_tallies(trial: Trial) -> Iterator[tuple[str, Tally]]:
    """
    Count each term in everyone at the first visit, and in each strategy's followers.

    A term that only varies later is counted by whether a person ever had another value.
    """
    visits = trial.rows.visits
    first = visits.first_rows
    groups = [np.arange(len(first))]
    groups += [visits.person[path[0].followers] for path in trial.cohort.steps]
    for factor in described_factors(trial):
        whole = Tally.of_factor(factor, ())
        start = whole.values[first]
        if len(usual := np.unique(start[~np.isnan(start)])) > 1:
            yield factor.name, Tally(start, groups, is_number=whole.is_number)
        else:
            is_other = ~np.isnan(whole.values) & ~np.isin(whole.values, usual)
            ever = np.bincount(visits.person, is_other) > 0
            # If it is nearly everyone, as for the visit itself, that tells of nobody.
            if ever.mean() < 0.5:
                yield factor.name, Tally(ever * 1.0, groups[:1])


def _share_or_mean(values: Array, is_binary: bool) -> str:
    if is_binary:
        return f"{values.mean():.1%}"
    return f"{values.mean():.3g} ({values.std(ddof=int(len(values) > 1)):.3g})"


def described_factors(trial: Trial) -> Iterator[Factor]:
    """Yield each confounder as it is, then its transforms and its indicator."""
    sample, factors = trial.rows.selection.sample, trial.rows.confounders
    coder, described = Coder(sample), dict[str, Factor]()
    coded = {f.expression.variables for f in factors if f.expression.code == "_x0"}
    for factor in factors:
        for name in factor.expression.variables:
            if (name,) not in coded and sample.column(name).kind == "number":
                described.setdefault(name, coder.factor(Expression.column(name)))
        described.setdefault(factor.name, factor)
        for name in factor.partial:
            indicator = coder.factor(Expression.indicator([name]))
            described.setdefault(indicator.name, indicator)
    yield from described.values()


def _compared(
    factor: Factor,
    places: Array,
    sides: list[Array],
    before: Array,
    after: Array,
    labels: Labels | None,
) -> Iterator[tuple[str, Any]]:
    """Yield a row for each of a factor's columns that varies in some rows."""
    here = factor.values[places]
    if not sides[0].any() or not np.ptp(here[sides[0]], axis=0).any():
        return
    if factor.is_large:
        levels = len(factor.levels or ())
        name = f"{(labels or str)(factor.name)}: worst of {levels:,} levels"
        yield name, furthest(by_level(here, levels, sides, (before, after)))
        return
    of_before, of_after = ([w[side] for side in sides] for w in (before, after))
    for name, values in columns_shown(replace(factor, values=here), labels):
        yield name, compare_arms([values[side] for side in sides], of_before, of_after)
