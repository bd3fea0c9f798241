"""
Weighted iterated regression: the mean outcome if everyone followed a strategy.

The regressions run backwards over the visits, each among the strategy's followers.
Their stacked sandwich runs forwards, and so needs just one number for each row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from miwols._data.visits import Visits
from miwols._errors import MIWOLSError
from miwols._frequencies import Frequencies
from miwols._numerics.basis import Basis
from miwols._numerics.dense import multiply
from miwols._numerics.families import BINOMIAL, Bounded, Family
from miwols._numerics.fitted import Fitted
from miwols._numerics.glm import LIMIT, near_maximum
from miwols._numerics.influence import (
    EXACT_FIT,
    Influence,
    Kind,
    Residuals,
    Scaled,
    Scores,
    Statistic,
)
from miwols._numerics.linalg import best_inverse, cross, take_rows
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.separation import fit_to_limit
from miwols._numerics.wide import ArrayOrWide
from miwols._typing import Array, Matrix
from miwols._working_models.treatment_model import ArmModel
from miwols._working_models.two_arms import Logistic

# Corrects a model's residuals for their leverage, as a covariance does.
Adjust = Callable[[Residuals, Array], Array]
# A count this many times the greatest seen is a limit's infinity, and no prediction.
_UNBOUNDED = 1e6
_SHORT, _MANY = 1e-6, 500
_MOST_LEVERAGE = 0.9


class _BoundedResiduals(Residuals):
    """
    Those of a logit or a log, whose leverage is capped.

    ``r / (1 - h)`` is a row's residual from the fit without it, by one linear step.
    Near separation h nears 1, and that step goes far past any mean that the link gives.
    """

    def leverage_complement(self, frequencies: Frequencies) -> Array:
        complement = super().leverage_complement(frequencies)
        capped = np.maximum(complement, 1 - _MOST_LEVERAGE)
        return np.where(complement > EXACT_FIT, capped, complement)


@dataclass(frozen=True, eq=False)
class Step:
    """
    One strategy at one visit, in the `rows` of those who have followed it so far.

    It gives each of them the arm `assigned`. The first `size` rows are the followers,
    who had that arm and were not lost. `origins` has each row's place among the last
    visit's followers, or at first among the people. The `design` has the assigned arm
    as the treatment, and only the `columns` that can vary here after its intercept.
    """

    rows: Array
    size: int
    origins: Array
    assigned: Array
    design: Matrix
    columns: Array

    @property
    def followers(self) -> Array:
        return self.rows[: self.size]

    @cached_property
    def basis(self) -> Basis:
        """The design among the followers, less the columns that are aliased there."""
        return Basis.of(self.design[: self.size])


def _among(path: Sequence[Step], keep: Array, were_kept: Array) -> Iterator[Step]:
    """Keep a mask of the table's rows, which goes with one of its people."""
    places = np.cumsum(keep) - 1
    for step in path:
        kept = np.flatnonzero(is_kept := keep[step.rows])
        origins = (np.cumsum(were_kept) - 1)[step.origins[kept]]
        were_kept = is_kept[: step.size]
        yield replace(
            step,
            rows=places[step.rows[kept]],
            size=int(were_kept.sum()),
            origins=origins,
            assigned=step.assigned[kept],
            design=take_rows(step.design, kept),
        )


class Regression(NamedTuple):
    """A step's coefficients and means, and its followers' residuals and separation."""

    coef: dict[int, float]
    means: Array
    resid: Array
    separated: Array


@dataclass(frozen=True, eq=False)
class Cohort:
    """
    The bare arrays, with a `Step` for each strategy at each visit up to the horizon.

    `y` has what each row adds to the outcome if it ends there. `people` has each
    person's place among `everyone` in the study. Unweighted fits have no `treatment`,
    and `staying` is the model of not being lost, if anyone is.
    """

    visits: Visits
    y: Array
    family: Family
    sample_weights: Array
    treatment: ArmModel | None
    staying: Logistic | None
    steps: Sequence[Sequence[Step]]
    people: Array
    everyone: int

    def on(self, counts: Array) -> "Cohort":
        """Count each of `everyone` some number of times, for a resample or a group."""
        if not (counts := counts[self.people]).any():
            raise MIWOLSError("There is nobody to fit.")
        keep = (counts > 0)[self.visits.person]
        rows = np.flatnonzero(keep)
        visits, weights = self.visits.take(keep), (self.sample_weights * counts)
        weights = weights[counts > 0]
        fewer = rows, weights[visits.person], lambda basis: basis.on(rows)
        staying = None
        if self.staying is not None and not self.staying.z[rows].all():
            staying = self.staying.on(*fewer)
        return replace(
            self,
            visits=visits,
            y=self.y[rows],
            sample_weights=weights,
            treatment=self.treatment and self.treatment.on(*fewer),
            staying=staying,
            steps=[list(_among(path, keep, counts > 0)) for path in self.steps],
            people=self.people[counts > 0],
        )

    @cached_property
    def chances(self) -> list[Fitted]:
        """Each row's chance of the treatment that it had, and of staying."""
        of_arm = [] if self.treatment is None else [self.treatment.own_probability]
        try:
            return of_arm if self.staying is None else [*of_arm, self.staying.p]
        except MIWOLSError:
            raise MIWOLSError(
                "The loss model cannot be fitted: its terms predict perfectly who is "
                "lost. Remove any term from censoring= that records the loss itself."
            ) from None

    @cached_property
    def weights(self) -> list[list[Array]]:
        """The followers' weights, by strategy and visit, with the sample weights."""
        each: list[Any] = [1.0, *(chance.value for chance in self.chances)]
        every, both = [], reduce(multiply, each)
        for path in self.steps:
            weights = [self.sample_weights]
            for step in path:
                chances = both[step.followers] if self.chances else 1.0
                weights.append(weights[-1][step.origins[: step.size]] / chances)
            every.append(weights[1:])
        return every

    def weights_before(self, strategy: int, visit: int) -> Array:
        """Give the weights with which a step's rows arrive at it."""
        before = self.weights[strategy][visit - 1] if visit else self.sample_weights
        return before[self.steps[strategy][visit].origins]

    def means(self, horizon: int, adjust: Adjust) -> Statistic:
        """Give each strategy's mean outcome by the end of a visit."""
        passes = [self.regressions(s, horizon) for s in range(len(self.steps))]
        shares = self.sample_weights / self.sample_weights.sum()
        each = zip(self.steps, passes, strict=True)
        means = np.array([shares[path[0].origins] @ f[0].means for path, f in each])
        return Statistic(means, lambda: self._influence(passes, means, adjust))

    def unknown_means(self) -> Statistic:
        """Stand in for means that cannot be estimated."""
        nothing = np.zeros((len(self.people), len(self.steps)))
        return Statistic(
            nothing[0] * np.nan, lambda: self._of_people(nothing, "outcome")
        )

    def regressions(self, strategy: int, horizon: int) -> list[Regression]:
        """Fit each visit's, from the horizon back to the first."""
        fits: list[Regression] = []
        for visit in reversed(range(horizon + 1)):
            step = self.steps[strategy][visit]
            z = self.y[step.followers]
            if fits:
                z[self.steps[strategy][visit + 1].origins] = fits[0].means
            weights = self.weights[strategy][visit]
            fits.insert(0, _regression(self.family, step, z, weights, *fits[:1]))
        return fits

    def _influence(
        self, passes: list[list[Regression]], means: Array, adjust: Adjust
    ) -> Influence:
        shares = self.sample_weights / self.sample_weights.sum()
        own = np.empty((len(shares), len(means)), order="F")
        from_here = np.zeros((len(self.y), len(means)), order="F")
        for s, fits in enumerate(passes):
            u, terms, adjusted = shares, [], []
            for step, fit, w in zip(self.steps[s], fits, self.weights[s], strict=False):
                u, residuals = self._forwards(step, fit, w, u[step.origins])
                terms.append(u * fit.resid)
                adjusted.append(adjust(residuals, terms[-1][:, None])[:, 0].copy())
            path = self.steps[s][: len(fits)]
            for step, totals in zip(path, _onwards(path, terms), strict=True):
                from_here[:, s][step.followers] = totals
            first = shares[path[0].origins] * (fits[0].means - means[s])
            first[: path[0].size] += _onwards(path, adjusted)[0]
            own[:, s][path[0].origins] = first
        influence = self._of_people(own, "outcome")
        # A row's chances are in the weights of all the person's rows from there on.
        of_models = [c.influence(-1 / c.value, from_here) for c in self.chances]
        if of_models:
            rows = sum(of_models, Influence()).by_row(lambda model: model.values)
            influence += self._of_people(self.visits.totals(rows), "propensity")
        return influence

    def _forwards(
        self, step: Step, fit: Regression, weights: Array, u: Array
    ) -> tuple[Array, Residuals]:
        """From the estimate's slope in each row's mean, give that in each response."""
        variance, basis = self.family.variance(fit.means), step.basis
        if fit.separated.any():
            basis = basis.on(np.flatnonzero(~fit.separated)).extended(basis.design)
            weights = weights * ~fit.separated
        own = variance[: step.size]
        bread = _bread(basis.matrix, weights * own)
        gradient = (u * variance) @ step.design @ basis.transform
        x, w = Scaled(own, basis.matrix), Scaled(weights, basis.matrix)
        kind = _BoundedResiduals if isinstance(self.family, Bounded) else Residuals
        residuals = kind("outcome", fit.resid, [x], bread, [w])
        return weights * (basis.matrix @ (bread @ gradient)), residuals

    def _of_people(self, values: Array, kind: Kind) -> Influence:
        """Give an influence that has a row for each of `everyone`."""
        padded = values
        if len(values) < self.everyone:
            padded = np.zeros((self.everyone, values.shape[1]), order="F")
            padded[self.people] = values
        ones = replace(Residuals.of_ones(self.everyone), kind=kind)
        return Influence({Scores(ones, ones.values, padded): np.eye(values.shape[1])})


def _regression(
    family: Family,
    step: Step,
    z: Array,
    weights: Array,
    later: Regression | None = None,
) -> Regression:
    """Fit the followers' responses. The `later` visit's fit is a place to start."""
    if not len(z):
        raise MIWOLSError("A strategy has no followers at some visit.")
    basis, separated = step.basis, np.zeros(len(z), dtype=bool)
    if isinstance(family, Bounded):
        if quick := _from_later(family, step, z, weights, later):
            coef, means = quick
        else:
            coef, separated = _maximum(family, basis, z, weights)
            means = _at_limit(family, step.design @ coef, z)
    else:
        bread = _bread(basis.matrix, weights)
        coef = bread @ ((weights * z) @ basis.matrix)
        # A second step recovers the digits lost to the Gram matrix.
        coef += bread @ ((weights * (z - basis.matrix @ coef)) @ basis.matrix)
        coef = basis.transform @ coef
        means = step.design @ coef
    return Regression(
        dict(zip(step.columns, coef, strict=True)),
        means,
        z - means[: step.size],
        separated,
    )


def _onwards(path: Sequence[Step], terms: list[Array]) -> list[Array]:
    """Add to each follower's term, in place, those of that person's later visits."""
    for visit in reversed(range(len(path) - 1)):
        later = path[visit + 1]
        terms[visit][later.origins[: later.size]] += terms[visit + 1]
    return terms


def _bread(matrix: Matrix, weights: Array) -> ArrayOrWide:
    """Invert the information, which near a limit may lack some directions."""
    return best_inverse(cross(matrix, weights, matrix))


def _from_later(
    family: Bounded, step: Step, z: Array, weights: Array, later: Regression | None
) -> tuple[Array, Array] | None:
    """Fit a large logit from the next visit's slopes. Give coefficients and means."""
    mean = weights @ z / weights.sum()
    if family is not BINOMIAL or len(z) < _MANY or not 0 < mean < 1:
        return None
    basis, coef = step.basis, np.zeros(len(step.columns))
    if later is not None and not later.separated.any():
        coef[basis.used] = [later.coef.get(i, 0) for i in step.columns[basis.used]]
    eta = basis.design @ coef
    # A spread of logits draws their mean risk towards a half.
    shift = logit(mean) * np.sqrt(1 + np.pi / 8 * eta.var()) - eta.mean()
    coef[0] += shift
    if (near := near_maximum(family, basis, z, weights, eta + shift)) is None:
        return None
    coef += basis.transform @ near.coef
    means = _at_limit(family, step.design @ coef, z)
    # The last step is so small that it needs no new information or exponentials.
    score = (weights * (z - means[: step.size])) @ basis.matrix
    last = basis.transform @ (near.covariance @ score)
    return coef + last, means + family.variance(means) * (step.design @ last)


def _maximum(
    family: Bounded, basis: Basis, z: Array, weights: Array
) -> tuple[Array, Array]:
    """Give the design's coefficients, and the rows that they send to a bound."""
    fit = partial(fit_to_limit, family, basis, offset=np.zeros(len(z)))
    try:
        return fit(z, weights)
    except ConvergenceError:
        # Responses within rounding of a bound hide the limit, so stop just short of it.
        return fit(z + _SHORT * (z.mean() - z), weights)


def _at_limit(family: Bounded, eta: Array, z: Array) -> Array:
    """Give the means, as exactly 0 or 1 where the predictor stands for infinity."""
    means, (low, high) = family.mean(Fitted(eta)).value, family.bounds
    near = np.exp(1 - LIMIT) * family.unit(z)
    if means.max() > _UNBOUNDED * max(z.max(), 1):
        raise ConvergenceError
    means[means < low + near], means[means > high - near] = low, high
    return means
