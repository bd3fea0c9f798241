"""Each strategy's mean with its covariance: overall, in groups and at every visit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note, found, phrase
from miwols._covariance.cov_types import COVARIANCES, choose_covariance
from miwols._covariance.covariance import Covariance, ways_of
from miwols._covariance.estimate import Estimate
from miwols._data.columns import Column
from miwols._data.grouping import grouping_keys, grouping_label_notes, read_grouping
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._formula.design import Design
from miwols._formula.terms import Coder
from miwols._inference.estimates import in_group
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.wide import ArrayOrWide
from miwols._strategies.follower_balance import follower_balance_notes
from miwols._strategies.followers import Followers, overlap_values
from miwols._strategies.iterated_regression import Adjust, Cohort
from miwols._strategies.strategy_checks import stale_value_notes, strategy_notes
from miwols._strategies.trial import Trial
from miwols._study.refusals import refuse
from miwols._typing import Array

_COV_TYPES = "HC0", "HC2", "HC3", "cluster", "bootstrap"
# Gives the statistics one at a time, since each holds its regressions.
Statistics = Callable[[Cohort], Iterator[Statistic]]


@dataclass(frozen=True, eq=False)
class StrategyFit:
    """The `values` of the means at the horizon, and `overlap` by strategy and visit."""

    trial: Trial
    covariance: Covariance
    values: Array
    root_or_draws: ArrayOrWide
    overlap: Array
    notes: tuple[Note, ...]

    @property
    def means(self) -> Estimate:
        statistic = Statistic(self.values, Influence)
        return self.covariance.estimate(statistic, self.root_or_draws, self._shape)

    @property
    def followers(self) -> Followers:
        return Followers(*np.moveaxis(self.overlap, -1, 0))

    def followed(self, visits: Sequence[int]) -> Array:
        """Give the fewest effective followers up to some visits, then by strategy."""
        fewest = np.minimum.accumulate(self.followers.effective_size, axis=1)
        return fewest[:, visits].T.ravel()

    @property
    def _shape(self) -> tuple[int, int]:
        return self.trial.counts["people"], 1

    @cached_property
    def _curve(self) -> dict[int, Estimate]:
        return {self.trial.outcome.horizon: self.means}

    def by_visit(self, visits: Sequence[int]) -> list[Estimate]:
        """Give the means by the end of some visits, each from its own backward pass."""
        if new := sorted(set(visits) - self._curve.keys()):
            statistics = partial(_at_visits, new, self.covariance.adjust)
            self._curve.update(zip(new, self._estimates(statistics), strict=True))
        return [self._curve[visit] for visit in visits]

    def by_group(self, by: Any) -> tuple[pd.Index, list[Estimate], list[Note]]:
        """Fit every model again within each group of people."""
        trial, covariance = self.trial, self.covariance
        codes, labels = _groups_of_people(trial, by)
        masks = [codes == group for group in range(len(labels))]
        notes = grouping_label_notes(trial.rows.selection.sample, by)
        statistics = partial(
            _in_groups, masks, trial.outcome.horizon, covariance.adjust
        )
        estimates = self._estimates(statistics)
        for i, (mask, means) in enumerate(zip(masks, estimates, strict=True)):
            values = {"column": labels.name, "level": labels[i]}
            if np.isnan(means.value).all():
                group = phrase("named" if labels.name else "unnamed-group", **values)
                own = [
                    found("empty-group", finding=phrase("no-followers", group=group))
                ]
            else:
                group = phrase(
                    "in-group" if labels.name else "in-unnamed-group", **values
                )
                own = strategy_notes(
                    trial, trial.cohort.on(mask), covariance, means, group
                )
            notes += (note.narrowed(in_group(labels, i)) for note in own)
        return labels, estimates, notes

    def unadjusted(self) -> "StrategyFit":
        """Fit each strategy's followers as they are, with no terms and no weights."""
        records, covariance = self.trial.rows, self.covariance
        sample = records.selection.sample
        designs = {"outcome": Design.of(Coder(sample).columns([()]), sample)}
        records = replace(records, designs=designs, bare=())
        of_outcome = (
            n for n in self.trial.notes if n.get("column") == self.trial.outcome.name
        )
        trial = replace(
            self.trial,
            models={"outcome": "~ 1"},
            notes=tuple(of_outcome),
            records=records,
        )
        return _fitted(trial, covariance, self.overlap)

    def _estimates(self, statistics: Statistics) -> list[Estimate]:
        measured, done = _measure(self.trial, self.covariance, statistics)
        return [done.estimate(s, spread, self._shape) for s, spread in measured]


def fit_trial(
    trial: Trial,
    cov_type: Any,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    adjust_propensity: bool,
) -> StrategyFit:
    covariance = _covariance(trial, cov_type, cov_kwds, use_t, adjust_propensity)
    return _fitted(
        trial, covariance, overlap_values(trial.cohort, trial.outcome.is_binary)
    )


def _fitted(trial: Trial, covariance: Covariance, overlap: Array) -> StrategyFit:
    statistics = partial(_at_visits, [trial.outcome.horizon], covariance.adjust)
    [(means, root_or_draws)], covariance = _measure(trial, covariance, statistics)
    fit = StrategyFit(trial, covariance, means.value, root_or_draws, overlap, ())
    notes = (
        *covariance.notes,
        *covariance.notes_on(fit.means),
        *strategy_notes(trial, trial.cohort, covariance, fit.means),
        *stale_value_notes(trial),
    )
    return replace(
        fit, notes=(*notes, *follower_balance_notes(trial, covariance, notes))
    )


def _covariance(
    trial: Trial, cov_type: Any, cov_kwds: Any, use_t: bool | None, stacked: bool
) -> Covariance:
    """Choose a covariance whose units are the people, or clusters of them."""
    name, records = str(cov_type).casefold(), trial.rows
    others = {n.casefold() for n in COVARIANCES.keys() - set(_COV_TYPES)}
    has = {
        "strategies": True,
        "other covariance": name in others,
        "cluster": name == "cluster",
        "use_t": bool(use_t),
    }
    refuse(has, cov_type=cov_type, cov_types=listing(_COV_TYPES))
    if isinstance(cov_kwds, Mapping) and cov_kwds.get("groups") is not None:
        rows = records.selection.sample
        ways = (
            records.visits.per_person(rows, way, "groups")
            for way in ways_of(rows, cov_kwds["groups"])
        )
        people = _people(trial, {f"groups {i}": way for i, way in enumerate(ways)})
        cov_kwds = {**cov_kwds, "groups": list(people.columns)}
    else:
        people = _people(trial, {})
    return choose_covariance(people, cov_type, cov_kwds, use_t, stacked)


def _people(trial: Trial, columns: dict[str, Column]) -> Sample:
    """Give a sample with a row for each person."""
    size = trial.counts["people"]
    return Sample(pd.RangeIndex(size), np.arange(size), columns)


def _groups_of_people(trial: Trial, by: Any) -> tuple[Array, pd.Index]:
    """Give each person's group, from columns that are fixed at the start."""
    visits, rows = trial.rows.visits, trial.rows.selection.sample
    columns = {
        key if isinstance(key, str) else "": visits.per_person(rows, key, "by")
        for key in grouping_keys(rows, by)
    }
    codes, labels = read_grouping(_people(trial, columns), list(columns))
    return codes, labels.rename(None) if "" in columns else labels


def _measure(
    trial: Trial, covariance: Covariance, statistics: Statistics
) -> tuple[list[tuple[Statistic, ArrayOrWide]], Covariance]:
    """Give each statistic a root of its covariance, or else its draws."""
    shape = trial.counts["people"], 1
    replicate = partial(_replicate, trial.cohort, statistics)
    measured: list[tuple[Statistic, ArrayOrWide]] = []
    try:
        for statistic in statistics(trial.cohort):
            bare = Statistic(statistic.value, Influence)
            if covariance.refits:
                measured.append((bare, statistic.value))
            else:
                [root], _ = covariance.roots_or_draws([statistic], replicate, shape)
                measured.append((bare, root))
    except ConvergenceError:
        raise MIWOLSError(
            "An outcome regression did not converge among a strategy's followers, who "
            "may be too few for its terms. Use fewer terms, or an earlier horizon=."
        ) from None
    if not covariance.refits:
        return measured, covariance
    values = [statistic for statistic, _ in measured]
    draws, done = covariance.roots_or_draws(values, replicate, shape)
    return list(zip(values, draws, strict=True)), done


def _replicate(cohort: Cohort, statistics: Statistics, counts: Array) -> Array:
    return np.concatenate([s.value for s in statistics(cohort.on(counts))])


def _at_visits(
    visits: Sequence[int], adjust: Adjust, cohort: Cohort
) -> Iterator[Statistic]:
    return (cohort.means(visit, adjust) for visit in visits)


def _in_groups(
    masks: Sequence[Array], horizon: int, adjust: Adjust, cohort: Cohort
) -> Iterator[Statistic]:
    for mask in masks:
        try:
            yield cohort.on(mask).means(horizon, adjust)
        except MIWOLSError:
            yield cohort.unknown_means()
