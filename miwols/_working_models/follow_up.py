"""
A censored time as an outcome: its value up to a horizon, and the weights for it.

The outcome is known for a row with an event by the horizon or follow-up to it. Its
weight is then ``1 / G(min(T, horizon)-)``, where G is the chance of being uncensored.
With a model of the event, every row has a pseudo-outcome instead, and no such weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from miwols._errors import MIWOLSError
from miwols._frequencies import ONCE, Frequencies
from miwols._numerics.fitted import Fitted, Source
from miwols._numerics.hazard import Hazard
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import take_rows
from miwols._typing import Array, Matrix
from miwols._working_models.cox_prediction import CoxPrediction
from miwols._working_models.dropout import Censoring, Weighted
from miwols._working_models.pseudo_outcome import PseudoOutcome
from miwols._working_models.treatment_model import Rebase

CENSORED, EVENT, COMPETING = range(3)
# The solutions that a curve holds at once have about this many rows in all.
_BATCH_ROWS = 1_000_000


def is_known(time: Array, status: Array, horizon: float) -> Array:
    return (status != CENSORED) | (time >= horizon)


def value_by(
    time: Array,
    status: Array,
    horizon: float,
    is_risk: bool,
    frequencies: Frequencies = ONCE,
) -> Array:
    """Give whether the event came by the horizon, or else the time up to it."""
    y = (status == EVENT) & (time <= horizon) if is_risk else np.minimum(time, horizon)
    return filled(y.astype(float), is_known(time, status, horizon), frequencies)


def filled(y: Array, seen: Array, frequencies: Frequencies = ONCE) -> Array:
    """Give the unseen outcomes, which get no weight, a value that is safe to use."""
    return np.where(seen, y, frequencies[seen].mean(y[seen]) if seen.any() else 0)


def reach(time: Array, status: Array, z: Array) -> Array:
    """Give the latest horizon that each arm can speak of."""
    arms = (z == arm for arm in range(int(z.max()) + 1))
    return np.array(
        [time[a].max() if (status[a] == CENSORED).any() else np.inf for a in arms]
    )


class Risks(NamedTuple):
    """
    The outcome and its censoring for the risk by each of some times.

    They depend on the hazard models only through a stand-in source. `influences` takes
    each time's slopes in that source, by row and estimate, and gives their influence.
    """

    studies: list[tuple[Fitted, Censoring]]
    influences: Callable[[list[Array]], list[Influence]]


def censoring_hazard(
    time: Array,
    status: Array,
    horizon: float,
    z: Array,
    weights: Array,
    design: Matrix,
    is_discrete: bool,
    frequencies: Frequencies = ONCE,
) -> Hazard:
    """Model the censoring before the horizon. An event at the same time comes first."""
    failure = (
        "The censoring model did not converge. If a term fixes when follow-up ends, as "
        "a date of entry does, take it out of censoring= and give hazard=True. "
        "Otherwise use fewer terms, and check them for extreme values."
    )
    lost = ~is_known(time, status, horizon)
    is_discrete = is_discrete or not design.shape[1]
    return Hazard(
        time,
        lost,
        z,
        weights,
        design,
        False,
        is_discrete,
        failure=failure,
        frequencies=frequencies,
    )


@dataclass(frozen=True, eq=False)
class FollowUp(Censoring):
    """Censoring in time, with each arm's `hazard` of it before the horizon."""

    hazard: Hazard
    status: Array
    horizon: float

    follows_outcome = True

    @property
    def weights(self) -> Fitted:
        return self._inverse_chances

    @property
    def inverse_chances(self) -> Array:
        return self._inverse_chances.value

    @property
    def longest(self) -> float:
        return self.horizon

    @cached_property
    def _inverse_chances(self) -> Fitted:
        time = self.hazard.time
        if self.horizon > reach(time, self.status, self.hazard.strata).min():
            raise MIWOLSError("An arm's follow-up ends before the horizon.")
        known = is_known(time, self.status, self.horizon)
        total = self.hazard.before(self.horizon)
        value = np.exp(np.where(known, total.value, -np.inf))
        return total.chain(value, value)

    def until(self, horizon: float) -> Self:
        """Give the same for another horizon. An earlier one shares the hazard's fit."""
        hazard = self.hazard
        if horizon > self.horizon:
            hazard = replace(hazard, ends=~is_known(hazard.time, self.status, horizon))
        return replace(self, hazard=hazard, horizon=horizon)

    def batches(self, times: Array) -> list[Array]:
        """Split ordered times into those that `risks_by` should take together."""
        return list(times[:, None])

    def risks_by(self, times: Array, stand_in: Source) -> Risks:
        time, weights = self.hazard.time, [self.until(end).weights for end in times]
        studies: list[tuple[Fitted, Censoring]] = [
            (
                Fitted(value_by(time, self.status, end, True, self.hazard.frequencies)),
                Weighted(Fitted(w.value, {stand_in: 1.0})),
            )
            for end, w in zip(times, weights, strict=True)
        ]
        ones = np.ones(len(time))
        return Risks(
            studies,
            lambda slopes: [
                w.influence(ones, s) for w, s in zip(weights, slopes, strict=True)
            ],
        )

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        hazard = self.hazard.on(rows, sample_weights)
        return replace(self, hazard=hazard, status=self.status[rows])


@dataclass(frozen=True, eq=False)
class ModelledFollowUp(FollowUp):
    """
    The same with a Cox model of each kind of event on a `design`, by arm.

    If it `predicts`, Cox's prediction is a term of the regression behind the means.
    """

    design: Matrix
    is_risk: bool
    predicts: bool = True

    follows_outcome = False

    @property
    def weights(self) -> Fitted:
        return Fitted(1.0)

    def outcome(self, given: Fitted) -> Fitted:
        return self._outcome if self.hazard.ends.any() else given

    @cached_property
    def _outcome(self) -> Fitted:
        return self._pseudo_outcome(np.array([self.horizon]), self.is_risk).fitted

    @cached_property
    def _event_hazards(self) -> tuple[Hazard, Hazard | None]:
        """At one time the event comes first, then a competing one, then censoring."""
        time, status = self.hazard.time, self.status
        failure = (
            "The event model did not converge. Give hazard= fewer terms, none of them "
            "recorded after the treatment, and check them for extreme values."
        )
        event, competing = (
            replace(
                self.hazard,
                ends=(status == kind) & (time <= self.horizon),
                design=self.design,
                outlasts_ties=status != EVENT,
                failure=failure,
            )
            for kind in (EVENT, COMPETING)
        )
        return event, competing if competing.ends.any() else None

    def prediction(self, design: Matrix, by_arm: Sequence[Matrix]) -> CoxPrediction:
        """Model the events on a design, which is `by_arm` with everyone in each arm."""
        models = self if design is self.design else replace(self, design=design)
        return CoxPrediction(*models._event_hazards, by_arm, self.horizon, self.is_risk)

    def _pseudo_outcome(self, horizons: Array, is_risk: bool) -> PseudoOutcome:
        hazards = self.hazard, *self._event_hazards
        return PseudoOutcome(*hazards, self.inverse_chances, horizons, is_risk)

    def batches(self, times: Array) -> list[Array]:
        """Keep the horizon alone, so that its grid and its risk are the fit's own."""
        early, size = (
            times[times < self.horizon],
            min(_BATCH_ROWS // len(self.status) + 1, 20),
        )
        parts = np.split(early, range(size, len(early), size))
        parts += [times[times == self.horizon], times[times > self.horizon]]
        return [part for part in parts if len(part)]

    def risks_by(self, times: Array, stand_in: Source) -> Risks:
        models = self.until(times.max()) if times.max() > self.horizon else self
        outcome = models._pseudo_outcome(times, is_risk=True)
        return Risks(
            [(Fitted(y, {stand_in: 1.0}), Censoring()) for y in outcome.values],
            outcome.influences,
        )

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        fewer = super().on(rows, sample_weights, rebase)
        return replace(fewer, design=take_rows(self.design, rows))
