"""
A Cox model's information, where a factor has too many levels to write it out.

It is the curvature's Gram matrix, which is sparse, less what the risk sets' means
explain, which is dense but has few large directions. So conjugate gradients solve it in
a few passes over the rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miwols._numerics.linalg import cross, inverse, product
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.risk_sets import Breslow
from miwols._numerics.wide import ArrayOrWide
from miwols._typing import Array, Matrix

# Each row gets this share of the mean curvature, which a level with no events lacks.
_RIDGE = 1e-13
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class SparseInformation:
    """The information of a `design` at the model `risk`. ``@`` applies its inverse."""

    design: Matrix
    risk: Breslow
    tolerance: float = 1e-10

    @cached_property
    def _curvature(self) -> Array:
        curvature = self.risk.weights * self.risk.curvature
        return curvature + _RIDGE * curvature.mean()

    @cached_property
    def rough(self) -> ArrayOrWide:
        """The inverse, were the baseline hazard known."""
        rough = inverse(cross(self.design, self._curvature, self.design), np.inf)
        if rough is None:
            raise ConvergenceError
        return rough

    def _times(self, coef: Array) -> Array:
        eta, risk = np.ascontiguousarray(product(self.design, coef)), self.risk
        explained = risk.of_rows(risk.means_of(eta) * risk.information[:, None])
        eta *= self._curvature[:, None]
        eta -= explained
        return cross(self.design, 1.0, eta)

    def __matmul__(self, scores: Array) -> Array:
        resid = scores.reshape(len(scores), -1).copy()
        solution, direction = np.zeros(resid.shape), self.rough @ resid
        size = np.einsum("ij,ij->j", resid, direction)
        enough = self.tolerance**2 * size
        for _ in range(_MOST_STEPS):
            if not len(left := np.flatnonzero(size > enough)):
                return solution.reshape(scores.shape)
            moving = direction[:, left]
            change = self._times(moving)
            curvature = np.einsum("ij,ij->j", moving, change)
            # What is left along a direction with no information is rounding error.
            is_flat = curvature < 1e-8 * size[left]
            length = size[left] / np.where(is_flat, np.inf, curvature)
            solution[:, left] += length * moving
            resid[:, left] -= length * change
            rough = self.rough @ resid[:, left]
            smaller = np.einsum("ij,ij->j", resid[:, left], rough) * ~is_flat
            direction[:, left] = rough + smaller / size[left] * moving
            size[left] = smaller
        raise ConvergenceError
