"""
The outcome that Cox models expect of each row in each arm, from the start of follow-up.

Over the steps k of a grid, with S the chance of no event of any kind before a step,

    Q = sum of S_k gain_k.

For a risk, the gain is the chance of the event within the step. For a restricted mean,
it is the time lived in it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.fitted import Fitted
from miwols._numerics.hazard import Hazard
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import cross
from miwols._numerics.stand_in import StandIn
from miwols._typing import Array, Matrix
from miwols._working_models.time_grid import CERTAIN, Baseline, Grid

# Q is only a term of a regression, which mends most of what a coarse grid misses.
_POINTS = 16
# The rows worked on at once, so that their arrays stay in the processor's cache.
_CHUNK = 2048
# A row may be far riskier in another arm than any was in its own. Past this, Q is flat.
_RISKIEST = 50


class _Steps(NamedTuple):
    """
    Arrays by step and row: the terms of Q, and the slope of each in the event's hazard.

    That slope leaves out what the hazard takes from the later steps.
    """

    increments: Array
    own_slopes: Array | float


@dataclass(frozen=True, eq=False)
class CoxPrediction:
    """
    Q for the risk by a `horizon`, or for the mean restricted to it.

    `designs` has the hazards' design as it would be with everyone in each arm.
    """

    event: Hazard
    competing: Hazard | None
    designs: Sequence[Matrix]
    horizon: float
    is_risk: bool

    @property
    def has_fit(self) -> bool:
        try:
            return bool(self._relative)
        except MIWOLSError:
            return False

    @cached_property
    def by_arm(self) -> list[Fitted]:
        """Q in each arm. Any influence that rests on it must be `completed`."""
        values = np.empty((len(self.designs), len(self.event.time)))
        for arm, rows in self._chunks():
            values[arm, rows] = self._steps(arm, rows).increments.sum(axis=0)
        pairs = zip(values, self._stand_ins, strict=True)
        return [Fitted(of_arm, {stand_in: 1.0}) for of_arm, stand_in in pairs]

    def completed(self, influence: Influence) -> Influence:
        """Put the hazard models' own influence in place of their stand-ins'."""
        slopes = [stand_in.slopes(influence) for stand_in in self._stand_ins]
        for stand_in in self._stand_ins:
            influence = stand_in.others(influence)
        by_step, by_eta = self._gradients(slopes)
        for hazard in self._relative:
            by_jump = sum(
                baseline.by_jump(by_step[name])
                for name, baseline in self._baselines.items()
                if baseline.hazard is hazard
            )
            by_coef = sum(map(cross, self.designs, by_eta[hazard], slopes))
            influence += hazard.through(np.asarray(by_jump), np.asarray(by_coef))
        return influence

    @cached_property
    def _stand_ins(self) -> list[StandIn]:
        return [StandIn(len(self.event.time)) for _ in self.designs]

    @cached_property
    def _relative(self) -> dict[Hazard, Array]:
        """Each hazard's relative risks, by arm and row."""
        relative = {}
        for hazard in filter(None, [self.event, self.competing]):
            eta = np.array([design @ hazard.coef for design in self.designs])
            eta -= hazard.risk.eta.max()
            relative[hazard] = np.exp(np.minimum(eta, _RISKIEST))
        return relative

    @cached_property
    def _points(self) -> Array:
        """The steps' ends. A first step at 0 has the events at that very time."""
        if self.is_risk and self.competing is None:
            return np.array([self.horizon])  # One step is then exact.
        ended = np.concatenate([hazard.slots.ended for hazard in self._relative])
        time, frequencies = self.event.time, self.event.frequencies
        people, total = (
            frequencies[ended].each(len(ended)),
            frequencies.total(len(time)),
        )
        wanted = np.array([self.horizon])
        return Grid.of(time[ended], people, total, wanted, _POINTS).points

    @cached_property
    def _lengths(self) -> Array:
        return np.diff(self._points, prepend=0)

    @cached_property
    def _baselines(self) -> dict[str, Baseline]:
        """
        The hazards in each step.

        That `ahead` is the part that comes before a typical moment of the step: of the
        event for a restricted mean, and of the competing event for a risk.
        """
        points, baselines = self._points, {}
        for name, hazard in ("event", self.event), ("competing", self.competing):
            if hazard is None:
                continue
            step = np.searchsorted(points, times := hazard.slots.times)
            baselines[name] = Baseline.of(hazard, step, len(points))
            if hazard is self.competing or not self.is_risk:
                end, length = np.take([points, self._lengths], step, 1, mode="clip")
                left = (end - times) / np.where(length > 0, length, 1)
                baselines["ahead"] = Baseline.of(hazard, step, len(points), left)
        return baselines

    def _chunks(self) -> Iterator[tuple[int, slice]]:
        size = _CHUNK * _POINTS // len(self._points)
        for arm in range(len(self.designs)):
            for start in range(0, len(self.event.time), size):
                yield arm, slice(start, start + size)

    def _steps(self, arm: int, rows: slice) -> _Steps:
        outlasts = {
            name: np.exp(
                np.multiply.outer(-b.values[arm], self._relative[b.hazard][arm, rows])
            )
            for name, b in self._baselines.items()
        }
        spared = outlasts["event"]
        survives, alive = spared * outlasts.get("competing", 1.0), np.ones(spared.shape)
        for step in range(1, len(alive)):
            np.multiply(alive[step - 1], survives[step - 1], out=alive[step])
        alive *= outlasts.get("ahead", 1.0)
        if self.is_risk:
            return _Steps(alive * (1 - spared), alive * spared)
        return _Steps(alive * self._lengths[:, None], 0.0)

    def _gradients(
        self, slopes: Sequence[Array]
    ) -> tuple[dict[str, Array], dict[Hazard, Array]]:
        """Give the estimates' gradients in each step's hazards, and Q's in each eta."""
        shape = len(slopes), len(self._points), slopes[0].shape[1]
        by_step = {name: np.zeros(shape) for name in self._baselines}
        by_eta = {hazard: np.zeros(r.shape) for hazard, r in self._relative.items()}
        for arm, rows in self._chunks():
            increments, own = self._steps(arm, rows)
            later = np.zeros(increments.shape)
            for step in range(len(later) - 1, 0, -1):
                np.add(later[step], increments[step], out=later[step - 1])
            of_hazards = {
                "event": own - later,
                "competing": -later,
                "ahead": -increments,
            }
            for name, baseline in self._baselines.items():
                scaled = of_hazards[name] * self._relative[baseline.hazard][arm, rows]
                by_step[name][arm] += scaled @ slopes[arm][rows]
                # A jump that nobody outlasts is infinite whatever the terms.
                values = baseline.values[arm]
                finite = np.where(values < CERTAIN / 1e9, values, 0)
                by_eta[baseline.hazard][arm, rows] += finite @ scaled
        return by_step, by_eta
