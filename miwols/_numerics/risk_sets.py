"""
Who is at risk at each time, and a proportional hazards model's sums over them.

A row's chance of outlasting a time is ``exp(-relative * jump)``. Rows are added up by
the last time that they outlast, and a sum over a risk set is then a running total.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from miwols._numerics.linalg import slices
from miwols._typing import Array, Matrix

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Slots:
    """
    Each stratum's span of slots: one for its start, then its endings' times in order.

    Each row has the last slot that it `outlasted`. The rows at the positions `ended`
    had the ending that is modelled, in the slot after that.
    """

    spans: Sequence[slice]
    times: Array
    outlasted: Array
    ended: Array

    @classmethod
    def of(cls, time: Array, ends: Array, strata: Array, outlasts_ties: Any) -> "Slots":
        """`outlasts_ties` marks the rows that leave after any ending at their time."""
        members = [np.flatnonzero(strata == k) for k in range(int(strata.max()) + 1)]
        times = [np.append(-1, np.unique(time[rows[ends[rows]]])) for rows in members]
        spans, outlasted = slices(map(len, times)), np.empty(len(time), np.intp)
        leaves = np.where(outlasts_ties & ~ends, np.nextafter(time, np.inf), time)
        for rows, endings, span in zip(members, times, spans, strict=True):
            outlasted[rows] = span.start + np.searchsorted(endings, leaves[rows]) - 1
        return cls(spans, np.concatenate(times), outlasted, np.flatnonzero(ends))

    @cached_property
    def of_ended(self) -> Array:
        return self.outlasted[self.ended] + 1

    @cached_property
    def strata(self) -> Array:
        return np.repeat(
            np.arange(len(self.spans)), [s.stop - s.start for s in self.spans]
        )

    def so_far(self, values: Array) -> Array:
        return np.concatenate([values[span].cumsum(axis=0) for span in self.spans])

    def among_ended(self, values: Array) -> Array:
        """Add up, in each slot, a value for each row that ended."""
        return np.bincount(self.of_ended, values, len(self.times)).astype(float)

    def from_then(self, slot: Array, scale: Array, matrix: Array) -> Array:
        """For each slot, add up the scaled rows whose own `slot` is not earlier."""
        totals = self.placing(slot, scale).T @ matrix
        for span in self.spans:
            backwards = totals[span][::-1]
            np.cumsum(backwards, axis=0, out=backwards)
        return totals

    def placing(self, slot: Array, scale: Array) -> scipy.sparse.csr_array:
        """Give a matrix with each row's scale in the column of its slot."""
        entries = scale, slot, np.arange(len(slot) + 1)
        return scipy.sparse.csr_array(entries, (len(slot), len(self.times)))

    def placing_ended(self, scale: Array) -> scipy.sparse.csr_array:
        shape = len(self.outlasted), len(self.times)
        return scipy.sparse.csr_array((scale, (self.ended, self.of_ended)), shape)

    def tied_share(self, people: Array) -> float:
        """Give the share of their risk set that ends along with a typical person."""
        counts = self.among_ended(people[self.ended])
        at_risk = counts + self.from_then(self.outlasted, people, np.ones(len(people)))
        return float(
            counts @ ((counts - 1) / np.maximum(at_risk, 1)) / max(counts.sum(), 1)
        )


@dataclass(frozen=True, eq=False)
class Breslow:
    """Cox's model at some linear predictor, with each time's jump at its best."""

    slots: Slots
    weights: Array
    x: Matrix
    eta: Array

    @cached_property
    def relative(self) -> Array:
        return np.exp(self.eta - self.eta.max())

    @cached_property
    def surviving(self) -> Array:
        """The total risk of the rows that outlast each slot."""
        risks = self.weights * self.relative
        return self.slots.from_then(self.slots.outlasted, risks, np.ones(len(risks)))

    @cached_property
    def jumps(self) -> Array:
        counts, ending = self._of_ended
        return counts / np.maximum(self.surviving + ending, _TINY)

    @property
    def _of_ended(self) -> tuple[Array, Array]:
        """The weight and the total risk of the rows that end in each slot."""
        slots, weights = self.slots, self.weights[self.slots.ended]
        risks = weights * self.relative[slots.ended]
        return slots.among_ended(weights), slots.among_ended(risks)

    def _ending(self, hazard: Array) -> tuple[Array, Array, Array]:
        """Give an ending's log-likelihood, then its score and curvature in `eta`."""
        return np.log(hazard) - hazard, 1 - hazard, hazard

    @cached_property
    def _endings(self) -> tuple[Array, Array, Array]:
        slots = self.slots
        return self._ending(self.relative[slots.ended] * self.jumps[slots.of_ended])

    @cached_property
    def outlasted(self) -> Array:
        """The cumulative hazard that each row outlasted."""
        return self.relative * self.slots.so_far(self.jumps)[self.slots.outlasted]

    def _with_endings(self, values: Array, of_ended: Array) -> Array:
        values[self.slots.ended] += of_ended
        return values

    @property
    def loss(self) -> float:
        of_ended = self.weights[self.slots.ended] @ self._endings[0]
        return float(self.weights @ self.outlasted - of_ended)

    @cached_property
    def resid(self) -> Array:
        """Each row's martingale residual."""
        return self._with_endings(-self.outlasted, self._endings[1])

    @cached_property
    def curvature(self) -> Array:
        return self._with_endings(self.outlasted.copy(), self._endings[2])

    @cached_property
    def information(self) -> Array:
        """The information about the logarithm of each jump."""
        of_ended = self.weights[self.slots.ended] * self._endings[2]
        total = self.jumps * self.surviving + self.slots.among_ended(of_ended)
        return np.maximum(total, _TINY)

    @cached_property
    def means(self) -> Array:
        """The terms' mean in each risk set."""
        return self.means_of(np.asarray(self.x))

    def means_of(self, x: Array) -> Array:
        slots = self.slots
        sums = slots.from_then(slots.outlasted, self.weights * self.relative, x)
        sums *= self.jumps[:, None]
        sums += slots.placing_ended(self.weights[slots.ended] * self._endings[2]).T @ x
        return np.divide(sums, self.information[:, None], out=sums)

    def of_rows(self, by_slot: Array) -> Array:
        """Apply the transpose of `means_of`: share a slot's values among its rows."""
        slots, shares = self.slots, by_slot / self.information[:, None]
        at_risk = slots.placing(slots.outlasted, self.weights * self.relative)
        out = at_risk @ slots.so_far(shares * self.jumps[:, None])
        ending = self.weights[slots.ended] * self._endings[2]
        out[slots.ended] += ending[:, None] * shares[slots.of_ended]
        return out

    def martingale(self, values: Array) -> Array:
        """Give each row the values at its ending, less their expectation."""
        slots, both = self.slots, np.empty((2 * len(values), values.shape[1]))
        both[: len(values)] = values
        expected = np.multiply(values, self.jumps[:, None], out=both[len(values) :])
        for span in slots.spans:
            np.cumsum(expected[span], axis=0, out=expected[span])
        parts = (
            slots.placing_ended(self._endings[1]),
            slots.placing(slots.outlasted, -self.relative),
        )
        return scipy.sparse.hstack(parts, "csr") @ both


class Discrete(Breslow):
    """
    Prentice and Gloeckler's (1978) exact likelihood for times that are grouped.

    Its curves are product limits, and with no terms they are Kaplan and Meier's. Where
    nobody outlasts a slot its jump is infinite and tells nothing, so 0 stands for it.
    """

    @cached_property
    def jumps(self) -> Array:
        slots, (counts, ending) = self.slots, self._of_ended
        is_finite = (self.surviving > 0) & (counts > 0)
        surviving, ending = np.where(is_finite, [self.surviving, ending], 1.0)
        # This is exact if tied rows have one risk. If not, it is too small.
        jumps = np.log1p(ending / surviving) * counts / ending
        relative = self.relative[slots.ended]
        risks = self.weights[slots.ended] * relative
        for _ in range(50):
            hazard = relative * jumps[slots.of_ended]
            odds = np.exp(-hazard) / -np.expm1(-hazard)
            total = np.maximum(slots.among_ended(risks * odds), _TINY)
            slope = slots.among_ended(risks * odds * (hazard + hazard * odds))
            step = (
                is_finite * np.log(total / surviving) * total / np.maximum(slope, _TINY)
            )
            jumps = jumps * (1 + step)
            if np.abs(step).max() < 1e-8:
                break
        return jumps * is_finite

    def _ending(self, hazard: Array) -> tuple[Array, Array, Array]:
        chance = np.where(hazard > 0, -np.expm1(-hazard), 1.0)
        score = hazard * np.exp(-hazard) / chance
        return np.log(chance), score, score * np.maximum(hazard + score - 1, 0)
