"""
Arithmetic on fitted values that keeps track of where they came from.

A weight such as ``abs(z - p)`` is written as in the paper. Its derivative in each
model's linear predictor follows by the chain rule, and with it the influence of
having estimated that model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from miwols._numerics.dense import multiply
from miwols._numerics.influence import Influence
from miwols._typing import Array, Matrix


class Source(Protocol):
    """Something estimated that gives each row a number, as a linear predictor does."""

    def influence(self, slope: Array, matrix: Matrix) -> Influence:
        """Give its influence on the sum over rows of ``slope * number * matrix``."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """A value for each row, with its slope in each `Source` that it depends on."""

    value: Any
    slopes: Mapping[Any, Any] = field(default_factory=dict)

    # NumPy then leaves ``array * fitted`` to the methods below.
    __array_ufunc__ = None

    def chain(self, value: Any, derivative: Any) -> "Fitted":
        """Give a function of these values, from its own value and derivative."""
        return Fitted(
            value, {k: multiply(derivative, s) for k, s in self.slopes.items()}
        )

    def influence(self, weights: Array, matrix: Matrix) -> Influence:
        """Give the sources' influence on the sum of ``weights * value * matrix``."""
        parts = (
            k.influence(multiply(weights, s), matrix) for k, s in self.slopes.items()
        )
        return sum(parts, Influence())

    def __add__(self, other: Any) -> "Fitted":
        if not isinstance(other, Fitted):
            return Fitted(self.value + other, self.slopes)
        return Fitted(self.value + other.value, _added(self.slopes, other.slopes))

    def __sub__(self, other: Any) -> "Fitted":
        if not isinstance(other, Fitted):
            return Fitted(self.value - other, self.slopes)
        slopes = _added(self.slopes, other.chain(None, -1.0).slopes)
        return Fitted(self.value - other.value, slopes)

    def __rsub__(self, other: Any) -> "Fitted":
        return self.chain(other - self.value, -1.0)

    def __mul__(self, other: Any) -> "Fitted":
        if not isinstance(other, Fitted):
            return self.chain(multiply(self.value, other), other)
        of_self, others = self.chain(None, other.value), other.chain(None, self.value)
        return Fitted(
            multiply(self.value, other.value), _added(of_self.slopes, others.slopes)
        )

    def __rtruediv__(self, other: Any) -> "Fitted":
        inverse = 1 / self.value
        # In this order a tiny probability does not overflow when it is squared.
        slopes = {key: -(s * inverse) * inverse for key, s in self.slopes.items()}
        return Fitted(inverse, slopes) * other

    def __truediv__(self, other: Any) -> "Fitted":
        return self * (1 / other)

    def __abs__(self) -> "Fitted":
        return self.chain(np.abs(self.value), np.sign(self.value))

    __radd__, __rmul__ = __add__, __mul__


def _added(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> dict[Any, Any]:
    both = {key: first[key] + slope for key, slope in second.items() if key in first}
    return {**first, **second, **both}
