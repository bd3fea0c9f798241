"""The arrays that define one estimation problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.basis import Basis
from miwols._numerics.propensity import Logistic, fit_logistic
from miwols._typing import Array

if TYPE_CHECKING:
    from miwols._numerics.equations import Solution


@dataclass(eq=False)
class Assignment:
    """The treatment and its propensities: modelled, known, or neither."""

    z: Array
    weights: Array
    basis: Basis | None
    known: Array | None

    @cached_property
    def logistic(self) -> Logistic | None:
        if self.basis is None:
            return None
        return fit_logistic(self.basis, self.z, self.weights)

    @cached_property
    def share(self) -> float:
        return float(self.weights @ self.z / self.weights.sum())

    @property
    def has_propensity(self) -> bool:
        return self.basis is not None or self.known is not None

    @property
    def p(self) -> Array:
        if self.logistic is not None:
            return self.logistic.p
        if self.known is None:
            raise MIWOLSError(
                "This needs propensities, but the fit has no treatment model. Give "
                "treatment= a formula, as in 'z ~ age + sex'."
            )
        return self.known


@dataclass(frozen=True, eq=False)
class Problem:
    """
    An outcome, an assignment and the treatment-free and blip designs.

    `rows` gives positions in the full sample, for a problem on some of them. If
    the outcome includes multiples of other solutions' effects, `upstream` pairs
    each row's multiple with that solution.
    """

    y: Array
    assignment: Assignment
    free: Basis
    blip: Basis
    rows: Array
    upstream: tuple[tuple[Array, "Solution"], ...] = ()

    def resampled(self, counts: Array) -> "Problem":
        """Weight each row by a count, and leave out those with none."""
        rows, old = np.flatnonzero(counts), self.assignment

        free = self.free.on(rows)
        assignment = Assignment(
            old.z[rows],
            old.weights[rows] * counts[rows],
            free if old.basis is self.free else old.basis and old.basis.on(rows),
            None if old.known is None else old.known[rows],
        )
        if not 0 < assignment.z.sum() < len(rows):
            raise MIWOLSError("The rows hold only one arm of the treatment.")
        blip = self.blip.on(rows)
        return Problem(self.y[rows], assignment, free, blip, self.rows[rows])
