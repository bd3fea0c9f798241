"""The scales on which two means are compared."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from miwols._typing import Array


def pairs(arms: int) -> list[tuple[int, int]]:
    """List each arm with each later one, so that the control's pairs come first."""
    return list(itertools.combinations(range(arms), 2))


@functools.cache
def signs(arms: int) -> Array:
    """Give a column for each pair, which takes its first arm from its second."""
    identity = np.eye(arms)
    return np.column_stack([identity[later] - identity[k] for k, later in pairs(arms)])


@dataclass(frozen=True)
class Link:
    """
    A contrast ``g(m1) - g(m0)``, for the `function` g with the derivative `slope`.

    It is the logarithm of a ratio unless g is the identity.
    """

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    is_log: bool = True

    def contrasts(self, means: Array) -> Array:
        """Compare each pair of arms, which run along the last axis."""
        first, second = np.transpose(pairs(means.shape[-1]))
        with np.errstate(divide="ignore", invalid="ignore"):  # A risk may be 0.
            linked = self.function(means)
            return linked[..., second] - linked[..., first]

    def gradient(self, means: Array) -> Array:
        """Give each contrast's slopes in the means, as 0 where it is not finite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = self.slope(means)
        gradient = np.where(np.isfinite(slopes), slopes, 0)[:, None] * signs(len(means))
        return gradient * np.isfinite(self.contrasts(means))


SCALES = {
    "difference": Link(np.asarray, np.ones_like, is_log=False),
    "ratio": Link(np.log, np.reciprocal),
    "odds_ratio": Link(logit, lambda risk: 1 / (risk * (1 - risk))),
}
