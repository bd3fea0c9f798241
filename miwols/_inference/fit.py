"""A specification, an estimator and a covariance: the numbers behind the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from miwols._checks import Note, Subject, about
from miwols._covariance.bootstrap import SideBySide
from miwols._covariance.covariance import Covariance, Replicate
from miwols._covariance.estimate import Estimate
from miwols._errors import NoRowsError
from miwols._estimators.averaging import BLIP, CURVE, DIFFERENCE, Averaging
from miwols._estimators.estimator import Estimator
from miwols._estimators.populations import ALL, Population
from miwols._estimators.problem import Solution
from miwols._estimators.replicates import Replicates, Resampler
from miwols._estimators.weightings import Weighting, weighting_for
from miwols._inference.estimand import Estimand
from miwols._inference.estimates import COEFFICIENT
from miwols._inference.quantities import (
    OUTCOME_MODEL,
    PRECISION,
    ROUNDING,
    Quantity,
    Statistics,
    computed,
    effective_sizes,
    parameters,
)
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.wide import ArrayOrWide, full
from miwols._study.specification import Specification
from miwols._typing import Array

# Every estimate but a hazard ratio, which has neither that model nor one of censoring.
ON_OUTCOME_MODEL = about(model="outcome")


@dataclass(eq=False)
class Fit:
    """
    Quantities that are worked out when first asked for, and then kept by name.

    Results without rows live on what was kept, and have `degrees` of freedom for it.
    The `notes` came from fitting, and the `kept_notes` from later checks.
    A regime's stage has a `refit` that solves the later stages too, and may have
    `extras`, further quantities to estimate with the parameters.
    """

    spec: Specification
    estimator: Estimator
    covariance: Covariance
    values: dict[str, Array] = field(default_factory=dict)
    roots_or_draws: dict[str, ArrayOrWide] = field(default_factory=dict)
    degrees: dict[str, Array] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    kept_notes: dict[str, tuple[Note, ...]] = field(default_factory=dict)
    is_stage: bool = False
    refit: Callable[[Array], Solution] | None = None
    extras: Sequence[Quantity] = ()
    # The last subgroups that it was imputed again for, and the fits that gave.
    regrouped: tuple[Array, Sequence["Fit"]] | None = None

    # The question, and the weights that answer it.

    @cached_property
    def estimand(self) -> Estimand:
        """The user's own, or else that of the weights' population."""
        spec = self.spec
        implied = spec.treatment.population_of(self.estimator.weighting)
        population = spec.population or implied
        return Estimand(spec.treatment, spec.outcome, population, spec.selection.trim)

    @property
    def is_stated(self) -> bool:
        """Whether the user gave the estimand."""
        return self.spec.population is not None

    @property
    def can_augment(self) -> bool:
        return self.spec.has_propensity and self.spec.treatment.has_weights

    @property
    def populations(self) -> list[Population]:
        """Those that can be averaged over."""
        return list(dict.fromkeys([*self.spec.populations, self.estimand.population]))

    def weighting_of(self, population: Population) -> Weighting:
        """Give the weights that reach a population: the estimator's own, if they do."""
        weighting = self.estimator.weighting
        is_reached = weighting.population is population
        return weighting if is_reached else weighting_for(population)

    @property
    def weighting(self) -> Weighting:
        """The weights that the headline rests on, and so that diagnostics describe."""
        if self.is_stated and self.can_augment:
            return self.weighting_of(self.estimand.population)
        return self.estimator.weighting

    def balancing(self, solution: Solution) -> Array:
        """Give those weights, times any for censoring."""
        if self.weighting is self.estimator.weighting:
            return solution.balancing
        problem = solution.problem
        return self.weighting(problem.arm_model).value * problem.censoring.weights.value

    @property
    def weights(self) -> Array:
        """The balancing weights times any sample weights."""
        return self.spec.selection.weighted(self.balancing(self.solution))

    @property
    def has_linear_effects(self) -> bool:
        """Whether a row's effect is the blip design times some coefficients."""
        is_linear = self.spec.outcome.family.is_linear
        return is_linear or not self.estimator.reports_coefficients

    @cached_property
    def averaging(self) -> Averaging:
        """How a difference is averaged unless the user asks for another way."""
        needs_means = self.spec.outcome.family.reports_means
        is_blip = not needs_means and self.estimator.reports_coefficients
        is_augmented = self.can_augment and (self.is_stated or not is_blip)
        return self.spec.treatment.averaging(needs_means, is_augmented)

    def subject(self, weighted_to: Population | None) -> Subject:
        """Describe the estimates that rest on the outcome model and on some weights."""
        return ON_OUTCOME_MODEL | about(weights=weighted_to and weighted_to.name)

    @property
    def model_subject(self) -> Subject:
        """What all of the estimator's own coefficients have in common."""
        weighting = self.estimator.weighting
        return self.subject(weighting.population) | about(
            population=weighting.target.name
        )

    def coefficient_subject(self, position: int) -> Subject:
        return self.model_subject | about(measure=COEFFICIENT, position=position)

    # The quantities.

    @property
    def parameters(self) -> Quantity:
        return parameters(self.estimator)

    @property
    def effective_sizes(self) -> Quantity:
        return effective_sizes(self.balancing)

    def average(
        self, population: Population, averaging: Averaging | None = None
    ) -> Quantity:
        averaging, treatment = averaging or self.averaging, self.spec.treatment
        layout = averaging.layout(len(treatment.levels), len(treatment.contrasts))
        weighting, of_replicates = self.weighting_of(population), None
        if (
            averaging in (BLIP, DIFFERENCE)
            and weighting.is_rowwise
            and weighting.augmenting
        ):
            of_replicates = methodcaller(
                "difference", weighting, averaging.is_augmented
            )
        compute = partial(averaging.function, weighting=weighting)
        name = f"{averaging.name} {population.name}"
        return Quantity(name, compute, layout.logarithms, of_replicates)

    @property
    def model_quantities(self) -> list[Quantity]:
        model = [] if self.has_linear_effects else [OUTCOME_MODEL]
        return [self.parameters, *model, *self.extras]

    @property
    def first_quantities(self) -> list[Quantity]:
        """The parameters, and what would otherwise take a second bootstrap."""
        if not self.covariance.refits:
            return [self.parameters]
        averages = [self.average(population) for population in self.populations]
        if CURVE in self.spec.treatment.averagings:
            averages.append(self.average(ALL, CURVE))
        return self.model_quantities + averages

    # Their values and their inference.

    @property
    def members(self) -> Sequence["Fit"]:
        """The fits behind this one, which are several for an `Ensemble`."""
        return (self,)

    def combine(self, parts: Sequence[Estimate]) -> Estimate:
        return parts[0]

    def across(
        self, estimate: Callable[["Fit"], Estimate], apart: bool = False
    ) -> Estimate:
        """Combine the members' estimates, each value `apart` if they are many."""
        return estimate(self)

    def mean(self, values: Callable[["Fit"], Any]) -> Any:
        """Average an array or a table over the members."""
        first, *others = self.members
        if not others:
            return values(first)
        return sum(map(values, others), values(first)) / len(self.members)

    def run(self) -> "Fit":
        """Estimate the `first_quantities`."""
        quantities = self.first_quantities
        _, arrays, self.covariance = self._with_errors(
            partial(computed, quantities), quantities
        )
        names = (quantity.name for quantity in quantities)
        self.roots_or_draws.update(zip(names, arrays, strict=True))
        return self

    @cached_property
    def solution(self) -> Solution:
        with self.spec.explaining_failures():
            return self.estimator.solve(self.spec.problem)

    def has(self, quantity: Quantity) -> bool:
        """Tell whether it can be had, which without rows means that it was kept."""
        first = self.members[0]
        is_kept = quantity.name in first.values or quantity.name in first.roots_or_draws
        return is_kept or self.spec.arrays is not None

    def value(self, quantity: Quantity) -> Array:
        if quantity.name not in self.values:
            self.values[quantity.name] = quantity.compute(self.solution).value
        return self.values[quantity.name]

    def influence(self, quantity: Quantity) -> Influence:
        """Give a quantity's influence, and keep its errors if that is still to do."""
        if quantity.name in self.roots_or_draws:
            return quantity.compute(self.solution).influence()
        return self._kept(quantity).influence()

    def _kept(self, quantity: Quantity) -> Statistic:
        [(statistic, array)] = self._further(partial(computed, [quantity]), [quantity])
        self.roots_or_draws[quantity.name] = array
        self.values.setdefault(quantity.name, statistic.value)
        return statistic

    def estimate(self, quantity: Quantity) -> Estimate:
        if (name := quantity.name) not in self.roots_or_draws:
            self._kept(quantity)
        statistic = Statistic(self.value(quantity), partial(self.influence, quantity))
        estimate = self._inferred(statistic, self.roots_or_draws[name], quantity)
        if name in self.degrees:
            return replace(estimate, df_of=partial(_recorded_df, self.degrees[name]))
        return estimate

    def estimates(
        self, statistics: Statistics, like: Quantity
    ) -> list[tuple[Statistic, Estimate]]:
        """Estimate statistics in the units of a quantity, without keeping them."""
        return [(s, self._inferred(s, a, like)) for s, a in self._further(statistics)]

    def _inferred(
        self, statistic: Statistic, array: ArrayOrWide, like: Quantity
    ) -> Estimate:
        of_mean, *of_blip = self.value(PRECISION)
        floor = np.full(len(statistic.value), of_mean)
        if like.name in (self.parameters.name, OUTCOME_MODEL.name):
            if self.estimator.reports_coefficients:
                floor[: -len(of_blip)] = 0
            unit = of_mean if self.has_linear_effects else ROUNDING
            floor[-len(of_blip) :] = np.multiply(of_blip, unit)
        elif self.spec.treatment.unit_label:  # These are not in the outcome's units.
            floor[:] = 0
        elif like.logarithms is not None:
            floor[like.logarithms] = ROUNDING
        estimate = self.covariance.estimate(statistic, array, self.spec.shape)
        return replace(estimate, floor=floor)

    def _further(
        self, statistics: Statistics, quantities: Sequence[Quantity] = ()
    ) -> list[tuple[Statistic, ArrayOrWide]]:
        values, arrays, _ = self._with_errors(statistics, quantities)
        return list(zip(values, arrays, strict=True))

    def _with_errors(
        self, statistics: Statistics, quantities: Sequence[Quantity]
    ) -> tuple[Sequence[Statistic], list[ArrayOrWide], Covariance]:
        """Estimate some statistics, which may be those of known `quantities`."""
        values = statistics(self.solution)
        refit = self.refit or partial(self.estimator.refit, self.spec.problem)
        replicate: Replicate = partial(_replicate, refit, statistics)
        at_once = [q.of_replicates for q in quantities if q.of_replicates]
        is_known = self.covariance.refits and 0 < len(at_once) == len(quantities)
        if (
            is_known
            and not self.is_stage
            and (resampler := self.estimator.resampler(self.spec.problem))
        ):
            replicate = SideBySide(replicate, partial(_replicates, resampler, at_once))
        return values, *self.covariance.roots_or_draws(
            values, replicate, self.spec.shape
        )

    # The coefficients.

    @property
    def param_names(self) -> list[str]:
        return self.spec.param_names(self.estimator)

    @property
    def causal(self) -> slice:
        """Where the causal coefficients are in `params`."""
        start = len(self.spec.free.columns) if self.estimator.reports_free else 0
        return slice(start, len(self.param_names))

    @cached_property
    def _parameters(self) -> Estimate:
        estimate = self.estimate(self.parameters)
        if not (blank := np.isnan(estimate.value)).any():
            return estimate
        # What stands for an infinite coefficient still gives the right predictions.
        return replace(estimate, value=self.value(OUTCOME_MODEL), blank=blank)

    @cached_property
    def params(self) -> Estimate:
        return self._parameters[: len(self.param_names)]

    @cached_property
    def blip(self) -> Estimate:
        """The coefficients that give each row's effect from the blip design."""
        return self._parameters[-self.spec.blip_width :]


def _replicate(
    refit: Callable[[Array], Solution], statistics: Statistics, counts: Array
) -> Array:
    return np.concatenate([statistic.value for statistic in statistics(refit(counts))])


def _replicates(
    resampler: Resampler,
    quantities: Sequence[Callable[[Replicates], Array]],
    counts: Array,
) -> list[Array | None]:
    solved = resampler.solve(counts)
    values = np.hstack([quantity(solved) for quantity in quantities])
    return [v if ok else None for v, ok in zip(values, solved.is_sound, strict=True)]


def _recorded_df(df: Array, contrasts: ArrayOrWide) -> Array:
    contrasts = full(contrasts)
    if np.count_nonzero(contrasts, axis=1).max(initial=0) > 1:
        raise NoRowsError("This needs the rows, for its own degrees of freedom.")
    return df[np.abs(contrasts).argmax(axis=1)]
