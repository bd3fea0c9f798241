"""
Augmented inverse probability weighting.

A row's score is ``m1 - m0 + z (y - m1) / p - (1 - z) (y - m0) / (1 - p)``. The
paper prints the opposite sign on its m0 term, which is not doubly robust.
"""

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.equations import Solution, checked_weights, population_shares
from miwols._numerics.influence import Equations, Influence, Part, Statistic
from miwols._numerics.linalg import cross, inverse, row_products
from miwols._numerics.problem import Problem
from miwols._numerics.weighting import WEIGHTINGS, Weights
from miwols._typing import Array, Population


class AIPWSolution(Solution):
    """The unweighted outcome model, corrected by its weighted residuals."""

    def __init__(self, problem: Problem) -> None:
        z = problem.assignment.z
        inverse_weights = checked_weights(problem.assignment, WEIGHTINGS["ipw"]).value
        super().__init__(problem, Weights(np.ones(len(z))), Weights(z), inverse_weights)
        self._signed = (2 * z - 1) * inverse_weights

    def statistic(self) -> Statistic:
        """Give the mean score, then the scores' regression on the blip design."""
        average, slopes = self.average("all"), self._regression()
        place = np.eye(1 + len(slopes.value))
        return Statistic(
            np.append(average.value, slopes.value),
            lambda: average.influence() @ place[:1] + slopes.influence() @ place[1:],
        )

    def average(self, over: Population, member: Array | None = None) -> Statistic:
        assignment, p = self.assignment, self.assignment.p
        shares, shares_by_logit = population_shares(assignment, over, member)
        # The residuals are tilted to the population: by p for the treated, and so on.
        tilt, log_slope = {
            "all": (1.0, 0.0),
            "treated": (p, 1 - p),
            "untreated": (1 - p, -p),
            "overlap": (p * (1 - p), 1 - 2 * p),
        }[over]
        inside = assignment.weights * (1 if member is None else member)
        arm = {"treated": assignment.z, "untreated": 1 - assignment.z}.get(over, tilt)
        size = (inside * arm).sum() or np.nan  # An empty population has no average.
        reach = inside * tilt * self._signed / size
        value = shares @ self.effect + reach @ self.resid

        def influence() -> Influence:
            centred = self.effect - value
            by_logit = reach * self.resid * (log_slope + p - assignment.z)
            return (
                Influence.of_mean("average", centred, shares)
                + Influence.of_rows(self.equations, reach)
                + self._influence_through(
                    -(reach @ self._b)[:, None],
                    ((shares - reach * assignment.z) @ self._p)[:, None],
                )
                + self._through_logit(shares_by_logit * centred + by_logit)
            )

        return Statistic(np.array([value]), influence)

    def _regression(self) -> Statistic:
        """Regress the scores on the blip: unlike m1 - m0, this is doubly robust."""
        assignment, basis, blip = self.assignment, self.problem.blip, self._p
        weights, z = assignment.weights, assignment.z
        bread = inverse(cross(blip, weights, blip))
        if bread is None:
            raise MIWOLSError("The sample weights are too uneven to estimate the blip.")
        reach = weights * self._signed
        coef = bread @ (blip.T @ (weights * self.effect + reach * self.resid))

        def influence() -> Influence:
            own = Equations(
                "average",
                self.effect - blip @ coef,
                lambda: weights * row_products(blip, bread, blip),
            )
            identity = np.eye(len(bread))
            direct = (
                Part(own, weights, blip, identity),
                Part(self.equations, reach, blip, identity),
            )
            by_logit = reach * self.resid * (assignment.p - z)
            total = (
                Influence(direct)
                + self._influence_through(
                    -cross(self._b, reach, blip), cross(blip, weights - reach * z, blip)
                )
                + self._through_logit(by_logit[:, None] * blip)
            )
            return total @ (bread @ basis.transform.T)

        value = np.where(basis.identified, basis.transform @ coef, np.nan)
        return Statistic(value, influence)
