"""
Draw one column's missing values from rows where it is seen.

Each draw gives a *code* for every row: a position among the column's seen values. So
an imputed value is always one that somebody has.
"""

import abc
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miwols._numerics.arrowhead import inverse_cross, levels_of
from miwols._numerics.multinomial import Likelihood, probabilities, smoothed
from miwols._numerics.wide import ArrayOrWide
from miwols._typing import Array, Matrix

# Each call draws a code for every row.
Sampler = Callable[[], Array]
# A logit's last step, in squared standard errors.
_CLOSE, _NEAR = 0.01, 1.0


@dataclass(eq=False)
class Draw(abc.ABC):
    """A regression on `counts` copies of rows with known `codes`, worth `scale`."""

    codes: Array
    counts: Array
    scale: Array
    rng: np.random.Generator
    # Those of the last fit, if the next can start from them.
    coef: Array | None = None
    # A number's residual comes from this many rows on either side.
    neighbours: int = 5
    # It rids coefficients of what no known row informs, unless the design has been.
    informed: Callable[[Array], Array] = np.asarray

    @abc.abstractmethod
    def sampler(self, seen: Matrix, unseen: Matrix, is_last: bool) -> Sampler:
        """Fit on the design of the known rows, to draw for that of the others."""


class Numbers(Draw):
    """
    A linear prediction plus the residual of a row with a like prediction.

    The sum is rounded to the nearest seen value. Unlike plain mean matching, this is
    not pulled inwards where the rows with gaps are more extreme than any donor.
    """

    def sampler(self, seen: Matrix, unseen: Matrix, is_last: bool) -> Sampler:
        y, rng = self.scale[self.codes], self.rng
        coef = inverse_cross(seen, self.counts) @ (self.counts * y @ seen)
        y, fitted = np.repeat([y, seen @ coef], self.counts, axis=1)
        wanted, width = unseen @ self.informed(coef), min(2 * self.neighbours, len(y))
        # Among equal predictions, any row must be as likely a donor as another.
        keys = [v + 1e-7 * rng.random(len(v)) for v in (fitted, wanted)]
        ranked = np.argsort(keys[0])
        place = _search(keys[0][ranked], keys[1])
        first = np.clip(place - self.neighbours, 0, len(y) - width)
        resid, midpoints = (y - fitted)[ranked], (self.scale[1:] + self.scale[:-1]) / 2

        def sample() -> Array:
            donors = first + rng.integers(width, size=len(first))
            return _search(midpoints, wanted + resid[donors])

        return sample


def _search(ordered: Array, values: Array) -> Array:
    """Do as searchsorted does, several times faster for taking the values in order."""
    order, places = np.argsort(values), np.empty(len(values), np.intp)
    places[order] = np.searchsorted(ordered, values[order])
    return places


class Levels(Draw):
    """A multinomial logit, which for two levels is a logistic regression."""

    _covariance: ArrayOrWide = np.eye(0)

    @cached_property
    def _y(self) -> Array:
        return smoothed(
            self.codes, len(self.scale), len(self.codes) / self.counts.sum()
        )

    def sampler(self, seen: Matrix, unseen: Matrix, is_last: bool) -> Sampler:
        # Each sweep climbs on from the one before. Stopping short in the last of them
        # would weaken the coefficients, and so bias the effect.
        likelihood = Likelihood(seen, self._y, self.counts)
        start = None if self.coef is None else (self.coef, self._covariance)
        if levels_of(seen) is not None and not len(self._covariance):
            start = None  # Another sample's fit has sent the wrong cells far off.
        self.coef, self._covariance = likelihood.climb(
            _CLOSE if is_last else _NEAR, start
        )
        chances = probabilities(unseen, self.informed(self.coef))
        # Far quicker than cumsum, for so few levels.
        below = list(itertools.accumulate(chances[:-1]))

        def sample() -> Array:
            drawn = self.rng.random(len(unseen))
            return sum((edge < drawn for edge in below), np.zeros(len(unseen), np.intp))

        return sample
