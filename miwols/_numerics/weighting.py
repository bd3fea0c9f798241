"""The weightings. Each is a weight and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from miwols._errors import MIWOLSError, count
from miwols._pickling import Portable
from miwols._typing import Array

WeightFunction = Callable[[Array, Array], Any]


class Weights(NamedTuple):
    """Weights, with their derivatives in the logit of p and the treated share."""

    value: Array
    by_logit: Array | None = None
    by_share: Array | None = None


# From the treatment, the propensity and the treated share to the weights.
Weighting = Callable[[Array, Array, float], Weights]


def _overlap(z: Array, p: Array, share: float) -> Weights:
    return Weights(np.abs(z - p), (1 - 2 * z) * p * (1 - p))


def _inverse(z: Array, p: Array, share: float) -> Weights:
    value = 1 / np.where(z == 1, p, 1 - p)
    return Weights(value, (p - z) * value)


def _stabilised(z: Array, p: Array, share: float) -> Weights:
    plain = _inverse(z, p, share).value
    value = plain * np.where(z == 1, share, 1 - share)
    return Weights(value, (p - z) * value, (2 * z - 1) * plain)


def _unweighted(z: Array, p: Array, share: float) -> Weights:
    return Weights(np.ones(len(z)))


WEIGHTINGS: dict[str, Weighting] = {
    "abs": _overlap,
    "ipw": _inverse,
    "sipw": _stabilised,
    "unw": _unweighted,
}


@dataclass(frozen=True)
class UserWeighting:
    """A user's function w(z, p), the one weighting differentiated numerically."""

    function: WeightFunction

    def __call__(self, z: Array, p: Array, share: float) -> Weights:
        step = 1e-5
        value = self._values(z, p)
        if not value.any() and np.ptp(z):
            raise MIWOLSError("The weighting function is 0 in every row. Check it.")
        up = (self._values(z, expit(logit(p) + step)) - value) / step
        down = (value - self._values(z, expit(logit(p) - step))) / step
        # Next to a jump, as in trimming, only the smaller difference is a slope.
        smaller = np.where(np.abs(up) < np.abs(down), up, down)
        is_smooth = np.abs(up - down) <= np.abs(smaller)
        return Weights(value, np.where(is_smooth, (up + down) / 2, smaller))

    def __reduce__(self) -> tuple[Any, ...]:
        return UserWeighting, (Portable(self.function),)

    def _values(self, z: Array, p: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                raw = np.asarray(self.function(z.copy(), p.copy()), dtype=float)
            values = np.array(np.broadcast_to(raw, z.shape))
        except MIWOLSError:
            raise
        except Exception as error:
            raise MIWOLSError(
                f"The weighting function failed: {error!r}. It must take two arrays, "
                "z and p, and return one weight per row."
            ) from error
        if bad := int((~np.isfinite(values) | (values < 0)).sum()):
            raise MIWOLSError(
                f"The weighting function gave {count(bad, 'weight')} that are "
                "negative or not finite. Make it return non-negative numbers."
            )
        return values


def arm_masses(weighting: Weighting, p: Array, share: float) -> tuple[Array, Array]:
    """Give the weight that each row is expected to put on control and treatment."""
    zeros = np.zeros(len(p))
    control = (1 - p) * weighting(zeros, p, share).value
    return control, p * weighting(zeros + 1, p, share).value


def balances(weighting: Weighting, p: Array) -> bool:
    """Check p w(1, p) = (1 - p) w(0, p), up to a constant as for 'sipw'."""
    control, treated = arm_masses(weighting, p[(p > 1e-8) & (p < 1 - 1e-8)], 0.5)
    return bool(np.allclose(treated * control.sum(), control * treated.sum(), 1e-6, 0))


def effective_size(weights: Array) -> float:
    """Give Kish's effective sample size: the equal weights that are as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
