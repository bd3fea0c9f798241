"""A user's function w(z, p) as a weighting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from miwols._checks import Note, found, passed
from miwols._errors import MIWOLSError, count
from miwols._estimators.weightings import Weighting
from miwols._numerics.equations import Predictor
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Influence
from miwols._numerics.linalg import cross
from miwols._pickling import Portable
from miwols._typing import Array
from miwols._working_models.treatment_model import ArmModel

WeightFunction = Callable[[Array, Array], Any]


class UserWeighting(Weighting):
    """
    A user's function w(z, p), the one weighting differentiated numerically.

    `recorded` has a treatment model with what `record` gave for it, which spares
    saved results from needing the function.
    """

    def __init__(
        self,
        function: WeightFunction,
        recorded: tuple[ArmModel, Array, Array] | None = None,
    ) -> None:
        super().__init__(
            "function",
            "the user's function",
            "with weights from our own function of the propensity",
            _Numerical(function),
            needs_two_arms=True,
        )
        self.function, self._recorded = function, recorded

    def __call__(self, treatment: ArmModel) -> Fitted:
        return _of_logit(treatment.probability(1), *self.record(treatment))

    def record(self, treatment: ArmModel) -> tuple[Array, Array]:
        if self._recorded is not None and self._recorded[0] is treatment:
            return self._recorded[1:]
        return _Numerical(self.function).with_slope(
            treatment.z, treatment.probability(1)
        )

    def notes(self, treatment: ArmModel) -> list[Note]:
        p = treatment.propensity
        inside = Fitted(p[(p > 1e-8) & (p < 1 - 1e-8)])
        control, treated = (mass.value for mass in self.masses(inside, []))
        # Up to a constant, as for 'sipw'.
        if np.allclose(treated * control.sum(), control * treated.sum(), 1e-6, 0):
            return [passed("unbalanced-function")]
        return [found("unbalanced-function")]

    def __reduce__(self) -> tuple[Any, ...]:
        return UserWeighting, (Portable(self.function),)


def _of_logit(p: Fitted, value: Array, slope: Array) -> Fitted:
    """Attach each row's slope in its logit, or its slopes in the coefficients."""
    if slope.ndim == 2:
        [model] = p.slopes
        return Fitted(value, {_Coupled(model, slope @ model.basis.transform): 1.0})
    variance = p.value * (1 - p.value)
    return p.chain(value, slope / np.where(variance > 0, variance, np.inf))


@dataclass(frozen=True, eq=False)
class _Coupled:
    """The source of weights that depend on other rows, as when they are normalised."""

    model: Predictor
    jacobian: Array

    def influence(self, slope: Array, matrix: Array) -> Influence:
        return self.model.through(cross(self.jacobian, slope, matrix))


@dataclass(frozen=True)
class _Numerical:
    """A user's function as a weighting's formula."""

    function: WeightFunction

    def __call__(self, treatment: ArmModel) -> Fitted:
        z, p = treatment.z, treatment.probability(1)
        if not p.slopes:
            return Fitted(self._values(z, p.value))
        return _of_logit(p, *self.with_slope(z, p))

    def with_slope(self, z: Array, p: Fitted) -> tuple[Array, Array]:
        value, logits = self._values(z, p.value), logit(p.value)
        if not value.any() and np.ptp(z):
            raise MIWOLSError("The weighting function is 0 in every row. Check it.")

        def slope(direction: Any) -> Array:
            step = 1e-5 / np.abs(direction).max()
            up = (self._values(z, expit(logits + step * direction)) - value) / step
            down = (value - self._values(z, expit(logits - step * direction))) / step
            # Next to a jump, as in trimming, only the smaller difference is a slope.
            smaller = np.where(np.abs(up) < np.abs(down), up, down)
            is_smooth = np.abs(up - down) <= np.abs(smaller)
            return np.where(is_smooth, (up + down) / 2, smaller)

        if not p.slopes or not self._couples_rows(z, p.value, value):
            return value, slope(1.0)
        [(model, speed)], variance = p.slopes.items(), p.value * (1 - p.value)
        # How fast the logit moves with the linear predictor: 1, but for a probit.
        speed, basis = (
            np.divide(speed, variance, out=np.ones(len(z)), where=variance > 0),
            model.basis.dense,
        )
        jacobian = np.column_stack([slope(speed * column) for column in basis.matrix.T])
        return value, jacobian @ np.linalg.pinv(basis.transform)

    def _couples_rows(self, z: Array, p: Array, value: Array) -> bool:
        """Tell whether moving some rows' propensities moves other rows' weights."""
        rank = np.argsort(np.argsort(p))
        for moved in rank % 2 == 0, rank % 2 == 1:
            changed = self._values(z, np.where(moved, p * (1 - 0.01 * (1 - p)), p))
            if not np.allclose(changed[~moved], value[~moved], 1e-12, 0):
                return True
        return False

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
