"""The kinds of response. Each has its canonical link, so one solver serves all."""

from typing import ClassVar

import numpy as np
from scipy.special import expit

from miwols._numerics.fitted import Fitted
from miwols._typing import Array


class Family:
    """The linear model, and what any other family must say differently."""

    name: ClassVar[str] = "gaussian"

    def mean(self, eta: Fitted) -> Fitted:
        """Invert the link."""
        return eta

    def effect(self, free: Fitted, blip: Fitted) -> Fitted:
        """Give the mean with treatment less the mean without."""
        return blip


class Binomial(Family):
    """A yes/no response or a proportion, with the logit link."""

    name = "binomial"

    def mean(self, eta: Fitted) -> Fitted:
        mean = expit(eta.value)
        return eta.chain(mean, mean * (1 - mean))

    def edge(self, y: Array) -> Array:
        """Give 1 where a response is the highest possible, and -1 the lowest."""
        return (y == 1).astype(float) - (y == 0)

    def misfit(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Give the residuals and variances, exact however small they are."""
        rarer = expit(-np.abs(eta))
        return y - ~np.signbit(eta) + np.copysign(rarer, eta), rarer * (1 - rarer)

    def loss(self, y: Array, eta: Array) -> Array:
        """Give minus each row's log-likelihood."""
        return np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0) - y * eta)


LINEAR, BINOMIAL = Family(), Binomial()
