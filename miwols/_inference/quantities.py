"""What a fit can compute from a solution, and keep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NoReturn

import numpy as np

from miwols._errors import MIWOLSError, NoRowsError
from miwols._estimators.averaging import Averaging
from miwols._estimators.estimator import Estimator
from miwols._estimators.problem import Solution
from miwols._estimators.replicates import Replicates
from miwols._estimators.weightings import Weighting, effective_size
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.linalg import (
    column_norms,
    gram_of,
    has_many_levels,
    root_from_gram,
    triangular,
)
from miwols._numerics.wide import full
from miwols._typing import Array

Statistics = Callable[[Solution], Sequence[Statistic]]
# A standard error below this share of the outcome's own is rounding error.
ROUNDING = 1e-9


def _without_rows(solution: Solution) -> NoReturn:
    raise NoRowsError("This needs the rows that were fitted.")


@dataclass(frozen=True)
class Quantity:
    """
    How to `compute` a statistic, and the `name` under which saved files keep it.

    Those of its values that are `logarithms` have no unit. With
    `of_replicates`, a bootstrap can work it out for many replicates at once.
    """

    name: str
    compute: Callable[[Solution], Statistic] = _without_rows
    logarithms: slice | None = None
    of_replicates: Callable[[Replicates], Array] | None = None


def computed(quantities: Sequence[Quantity], solution: Solution) -> list[Statistic]:
    return [quantity.compute(solution) for quantity in quantities]


def _coefficients(solution: Solution) -> Statistic:
    return solution.coef


def _precision(solution: Solution) -> Statistic:
    """Give the rounding error of a mean, then a multiple of it for each blip term."""
    problem, y = solution.problem, solution.problem.y.value
    of_mean = (ROUNDING * y.std() + 1e-14 * np.abs(y).max()) / np.mean(problem.exposure)
    per_column = np.sqrt(len(y)) / column_norms(problem.blip.design)
    multiples = [per_column / size for size in problem.treatment.term_sizes]
    return Statistic(np.append(of_mean, multiples), Influence)


def _blip_variation(solution: Solution) -> Statistic:
    """Give a square root of the blip columns' sums of squares about their means."""
    if has_many_levels(design := solution.problem.blip.design):
        sums, gram = np.ones(len(design)) @ design, full(gram_of(design))
        centred = gram - np.outer(sums, sums) / len(design)
        centred[np.abs(centred) < 1e-12 * np.abs(gram)] = 0
        return Statistic(full(root_from_gram(centred)), Influence)
    design = np.asarray(design)
    design = design - design[0]  # A constant column is then exactly 0.
    return Statistic(triangular(design - design.mean(axis=0)), Influence)


BLIP_VARIATION = Quantity("blip variation", _blip_variation)
OUTCOME_MODEL = Quantity("outcome model", _coefficients)
PRECISION = Quantity("precision", _precision)


def parameters(estimator: Estimator) -> Quantity:
    return Quantity(
        "parameters", partial(_parameters, estimator), None, attrgetter("coef")
    )


def _parameters(estimator: Estimator, solution: Solution) -> Statistic:
    if not solution.problem.blip.identified.all():
        raise MIWOLSError("The replicate lacks a level of the blip.")
    return estimator.statistic(solution)


def effective_sizes(balancing: Callable[[Solution], Array]) -> Quantity:
    def compute(solution: Solution) -> Statistic:
        problem = solution.problem
        weights, members = (
            balancing(solution) * problem.sample_weights,
            problem.treatment.members,
        )
        sizes = [effective_size(weights * m, problem.frequencies) for m in members]
        return Statistic(np.array(sizes), Influence)

    return Quantity("effective sizes", compute)


def members_by_arm(weighting: Weighting) -> Quantity:
    """Count each arm's rows that belong to a population at all."""

    def compute(solution: Solution) -> Statistic:
        treatment = solution.problem.arm_model
        is_member = weighting.membership(treatment).value > 0
        count = solution.problem.frequencies.count
        counts = [count(rows * is_member) for rows in treatment.members]
        return Statistic(np.array(counts), Influence)

    return Quantity(f"members {weighting.target.name}", compute)


def by_group(averaging: Averaging, weighting: Weighting, groups: Array) -> Statistics:
    """Give a function that averages within each row's numbered group."""

    def averages(solution: Solution) -> list[Statistic]:
        local = groups[solution.problem.rows]
        masks = (local == group for group in range(groups.max() + 1))
        return [averaging.function(solution, weighting, mask) for mask in masks]

    return averages
