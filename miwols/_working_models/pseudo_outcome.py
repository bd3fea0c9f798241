"""
An outcome for every row of a censored study, right if either hazard model is.

With W a row's inverse chance of being uncensored, and Q the outcome that the event
model expects of those still alive, it is Rubin and van der Laan's (2007)

    Y* = known W Y + sum over times of Q (censored - expected to be) W.

Each term of the sum hands a signed `share` of the row to the event model, which then
carries it forward in time. W is exact, and Q is taken at the nearest point of a grid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from miwols._numerics.fitted import Fitted
from miwols._numerics.hazard import Hazard
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import cross, has_many_levels
from miwols._typing import Array, Matrix
from miwols._working_models.time_grid import CERTAIN, Baseline, Grid

# The grid's points times the rows make about this many cells, within limits. A
# small study needs more, since single events move its curves.
GRID_CELLS, GRID_LIMITS = 1_000_000, (64, 512)
# The slopes for a standard error need far fewer points. Past some rows, they get them.
SLOPE_LIMITS, _FEW_ROWS = (16, 96), 1000
# The cells worked on at once, so that their arrays stay in the processor's cache.
_CHUNK = 32_768
# Below this chance of being alive, Q would be lost to rounding. So little of the row
# is then left that its slopes do not matter.
_LEAST_ALIVE = 1e-9


@dataclass(frozen=True, eq=False)
class PseudoOutcome:
    """
    Y* for the risk by each of `horizons`, or for the mean restricted to just one.

    The hazards are those of `censoring`, the `event` and any `competing` event.
    `weights` has each row's W at its own end, or 0 if it was censored.
    """

    censoring: Hazard
    event: Hazard
    competing: Hazard | None
    weights: Array
    horizons: Array
    is_risk: bool
    is_coarse: bool = False

    @cached_property
    def values(self) -> Array:
        """Y*, by horizon and row."""
        values = np.array([self.weights * self._seen(time) for time in self.horizons])
        up_to = np.arange(self._steps) < self._ends[:, None]
        for chunk in self._chunks():
            values[:, chunk.rows] += up_to @ chunk.increments()
        return values

    @property
    def fitted(self) -> Fitted:
        """Y* at the only horizon, for use in estimating equations."""
        return Fitted(self.values[0], {self: 1.0})

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        if has_many_levels(matrix):
            return self.event.deferred(slope, matrix, self._exact, self._within)
        return self._exact(np.multiply(slope[:, None], np.asarray(matrix), order="C"))

    def _exact(self, slopes: Array) -> Influence:
        return self.influences([slopes])[0]

    def _within(self, slope: Array, matrix: Matrix) -> Influence:
        hazards = self.censoring, self.event
        if not any(has_many_levels(hazard.design) for hazard in hazards):
            return Influence()
        by_eta = self._gradients([np.empty((len(slope), 0))]).by_eta(0)
        parts = (h.within_levels(slope * v, matrix) for h, v in by_eta.items())
        return sum(parts, Influence())

    def influences(self, matrices: Sequence[Array]) -> list[Influence]:
        """For each horizon, give the influence on the sum of ``Y* * matrix``."""
        gradients = self._gradients(matrices)
        return [gradients.influence(i) for i in range(len(matrices))]

    def _gradients(self, matrices: Sequence[Array]) -> "_Gradients":
        gradients = _Gradients(self._for_slopes, matrices)
        for chunk in self._for_slopes._chunks():
            gradients.add(chunk)
        return gradients

    @cached_property
    def _for_slopes(self) -> "PseudoOutcome":
        return replace(self, is_coarse=True) if self._people > _FEW_ROWS else self

    @property
    def _people(self) -> int:
        return self.event.frequencies.total(len(self.weights))

    def _seen(self, horizon: float) -> Array:
        """Give a known outcome, less what the steps to its nearest point count."""
        time = self.event.time
        if self.is_risk:
            return (self.event.ends & (time <= horizon)) * 1.0
        return np.minimum(time, horizon) - self._grid.points[self._nearest]

    @cached_property
    def _grid(self) -> Grid:
        hazards = filter(None, [self.censoring, self.event, self.competing])
        ended = np.concatenate([hazard.slots.ended for hazard in hazards])
        people = self.event.frequencies[ended].each(len(ended))
        limits = SLOPE_LIMITS if self.is_coarse else GRID_LIMITS
        size = int(np.clip(GRID_CELLS // self._people, *limits))
        endings = self.event.time[ended]
        return Grid.of(endings, people, self._people, self.horizons, size)

    @property
    def _steps(self) -> int:
        return len(self._grid.borders)

    @cached_property
    def _ends(self) -> Array:
        return np.searchsorted(self._grid.points, self.horizons)

    @cached_property
    def _nearest(self) -> Array:
        return self._grid.nearest(self.event.time)

    @cached_property
    def _baselines(self) -> dict[str, Baseline]:
        """
        The hazards in each step.

        That `ahead` is the part that comes before a typical moment of the step: of the
        event for a restricted mean, and of the competing event for a risk.
        """
        grid, steps = self._grid, self._steps
        of_censoring = grid.nearest(self.censoring.slots.times)
        step = grid.step_of(times := self.event.slots.times)
        baselines = {
            "censoring": Baseline.of(
                self.censoring, of_censoring, steps, accumulates=True
            ),
            "event": Baseline.of(self.event, step, steps),
        }
        if not self.is_risk:
            left = (grid.points[step + 1] - times) / np.diff(grid.points)[step]
            baselines["ahead"] = Baseline.of(self.event, step, steps, left)
        elif self.competing is not None:
            step = grid.step_of(others := self.competing.slots.times)
            # The share of the step's events that come later.
            events = np.sort(self.event.time[self.event.ends])
            passed = np.searchsorted(events, np.append(grid.points, np.inf), "right")
            later = passed[step + 1] - np.searchsorted(events, others, "right")
            later = later / np.maximum(np.diff(passed)[step], 1)
            baselines["competing"] = Baseline.of(self.competing, step, steps)
            baselines["ahead"] = Baseline.of(self.competing, step, steps, later)
        return baselines

    def _chunks(self) -> Iterator["_Chunk"]:
        size = min(_CHUNK // (self._steps + 1), 1024) + 1
        for arm in range(len(self.event.slots.spans)):
            members = np.flatnonzero(self.event.strata == arm)
            for start in range(0, len(members), size):
                yield _Chunk(self, arm, members[start : start + size])


class _Chunk:
    """
    Some rows of one arm, with arrays by step and row.

    Someone alive at a step's start `survives` it, and is expected to `gain` some of the
    outcome in it. `inverse` is W for the steps that the row was followed through.
    """

    def __init__(self, outcome: PseudoOutcome, arm: int, rows: Array) -> None:
        self.arm, self.rows, self._nearest = arm, rows, outcome._nearest[rows]
        self._baselines, steps = outcome._baselines, outcome._steps
        self._lengths = (
            None if outcome.is_risk else np.diff(outcome._grid.points)[:, None]
        )
        self.survives = self._spared = self._outlasting("event")
        if self._lengths is not None:
            self.gain = self._lengths * self._outlasting("ahead")
        else:
            self.gain = 1 - self.survives
        if "competing" in self._baselines:
            unhindered = self._outlasting("ahead")
            self.gain, self._spared = self.gain * unhindered, self.survives * unhindered
            self.survives = self.survives * self._outlasting("competing")

        censoring = self._baselines["censoring"]
        is_followed = np.arange(steps)[:, None] < self._nearest
        if len(censoring.hazard.coef):
            self.inverse = (
                np.exp(-censoring.of_rows(arm, rows) * is_followed) * is_followed
            )
        else:
            self.inverse = (
                np.exp(np.minimum(censoring.values[arm], 700))[:, None] * is_followed
            )
        self.share = np.empty((steps + 1, len(rows)))
        self.share[0], self.share[1:] = 1, self.inverse
        self.share[:-1] -= self.inverse
        self.share[self._nearest, np.arange(len(rows))] -= outcome.weights[rows]
        for step in range(1, steps):
            self.share[step] += self.share[step - 1] * self.survives[step - 1]

    def _outlasting(self, name: str) -> Array:
        exponent = self._baselines[name].of_rows(self.arm, self.rows)
        return np.exp(exponent, out=exponent)

    def increments(self) -> Array:
        """Give what each step adds to Y*."""
        modelled = self.share[:-1] * self.gain
        return (
            modelled
            if self._lengths is None
            else modelled + self._lengths * self.inverse
        )

    def derivatives(
        self, ends: Array
    ) -> tuple[dict[str, tuple[Array, Array]], Array, Array]:
        """
        Give Y*'s slopes in each step's hazards, for the horizons at some points.

        Each is ``fixed + varying * total``, where the total is the outcome expected by
        a horizon. Give those totals next, and last Q at the rows' own points.
        """
        alive, gained = np.ones(self.share.shape), np.zeros(self.share.shape)
        for step, gain in enumerate(self.gain):
            np.multiply(alive[step], self.survives[step], out=alive[step + 1])
            np.add(gained[step], alive[step] * gain, out=gained[step + 1])
        # At each point, Q is ``base + scale * total``.
        scale = 1 / np.maximum(alive, _LEAST_ALIVE)
        base, share = -gained * scale, self.share[:-1]
        of_survival = share * (self.gain - base[:-1]), -share * scale[:-1]
        change = np.diff(base, axis=0)
        slopes = {"event": of_survival, "competing": of_survival}
        if self._lengths is None:
            slopes["event"] = of_survival[0] + share * self._spared, of_survival[1]
        else:
            change += self._lengths
        slopes["censoring"] = (
            self.inverse * change,
            self.inverse * np.diff(scale, axis=0),
        )
        if "ahead" in self._baselines:
            slopes["ahead"] = -share * self.gain, np.zeros_like(share)
        totals, place = gained[ends], (self._nearest, np.arange(len(self.rows)))
        expected = (base[place] + scale[place] * totals) * (
            self._nearest < ends[:, None]
        )
        return slopes, totals, expected


class _Gradients:
    """Adds up how each horizon's sum of ``Y* * matrix`` moves with the hazards."""

    def __init__(self, outcome: PseudoOutcome, matrices: Sequence[Array]) -> None:
        self._outcome, self._matrices, baselines = outcome, matrices, outcome._baselines
        self._up_to = np.arange(outcome._steps) < outcome._ends[:, None]
        (rows, width), arms = matrices[0].shape, len(outcome.event.slots.spans)
        shape = arms, outcome._steps, len(matrices), width
        self._by_step = {name: np.zeros(shape) for name in baselines}
        self._by_eta = {
            baseline.hazard: np.zeros((len(matrices), rows))
            for baseline in baselines.values()
        }
        self._expected = np.empty((len(matrices), rows))

    def add(self, chunk: _Chunk) -> None:
        arm, rows = chunk.arm, chunk.rows
        slopes, totals, self._expected[:, rows] = chunk.derivatives(self._outcome._ends)
        matrix = np.stack([matrix[rows] for matrix in self._matrices], axis=1)
        for name, baseline in self._outcome._baselines.items():
            (fixed, varying), relative = (
                slopes[name],
                baseline.hazard.risk.relative[rows],
            )
            scaled = relative[:, None, None] * matrix
            self._by_step[name][arm] += np.tensordot(fixed, scaled, 1)
            self._by_step[name][arm] += np.tensordot(
                varying, scaled * totals.T[..., None], 1
            )
            if len(baseline.hazard.coef):
                # A jump that nobody outlasts is infinite whatever the terms.
                values = (
                    self._up_to
                    * np.where(baseline.values < CERTAIN / 1e9, baseline.values, 0)[arm]
                )
                by_eta = values @ fixed + totals * (values @ varying)
                self._by_eta[baseline.hazard][:, rows] += relative * by_eta

    def _of_weight(self, i: int) -> Array:
        """Give Y*'s slope in the hazard that a known row outlasted."""
        outcome = self._outcome
        return outcome.weights * (
            outcome._seen(outcome.horizons[i]) - self._expected[i]
        )

    def by_eta(self, i: int) -> dict[Hazard, Array]:
        """Give each row's slope in its own linear predictor, for each hazard."""
        censoring = self._outcome.censoring
        slopes = {hazard: by_eta[i] for hazard, by_eta in self._by_eta.items()}
        own = self._of_weight(i) * censoring.risk.outlasted
        return slopes | {censoring: slopes[censoring] + own}

    def influence(self, i: int) -> Influence:
        outcome, matrix = self._outcome, self._matrices[i]
        censoring, slots = outcome.censoring, outcome.censoring.slots
        scale = self._of_weight(i) * censoring.risk.relative
        by_jump = {censoring: slots.from_then(slots.outlasted, scale, matrix)}
        for name, baseline in outcome._baselines.items():
            by_step = self._by_step[name][:, :, i] * self._up_to[i][:, None]
            by_jump[baseline.hazard] = by_jump.get(
                baseline.hazard, 0
            ) + baseline.by_jump(by_step)
        total = Influence()
        for hazard, by_eta in self.by_eta(i).items():
            by_coef = cross(hazard.design, by_eta, matrix)
            total += hazard.through(by_jump.pop(hazard), by_coef)
        return total
