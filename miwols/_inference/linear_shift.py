"""How far a change of terms would move the effect, judged by least squares."""

from collections.abc import Collection

import numpy as np

from miwols._inference.materiality import MATERIAL_SHIFT
from miwols._numerics.basis import Basis
from miwols._numerics.linalg import best_inverse, cross, hstack, product
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix


def matters_without(spec: Specification, names: Collection[str]) -> bool:
    """Tell whether leaving out every term of some columns would move the effect."""
    return _differ(spec, _terms(spec), _terms(spec, names))


def matters_with(spec: Specification, column: Array) -> bool:
    """Tell whether one more term would move the effect."""
    terms = _terms(spec)
    return _differ(spec, terms, hstack([(1.0, terms), (1.0, column[:, None])]))


def _terms(spec: Specification, left_out: Collection[str] = ()) -> Matrix:
    """Join the terms of the treatment and outcome models."""
    parts: list[tuple[float, Matrix]] = [(1.0, np.ones((len(spec.sample), 1)))]
    seen = {"Intercept"}
    for design in filter(None, (spec.free, spec.propensity)):
        kept = [
            i
            for i, column in enumerate(design.columns)
            if column.name not in seen and column.data_columns.isdisjoint(left_out)
        ]
        if kept:
            parts.append((1.0, design.basis.design[:, np.array(kept)]))
        seen.update(design.names)
    return hstack(parts)


def _differ(spec: Specification, given: Matrix, changed: Matrix) -> bool:
    (effect, error), (other, _) = _effects(spec, given), _effects(spec, changed)
    return bool((np.abs(other - effect) > MATERIAL_SHIFT * error).any())


def _effects(spec: Specification, terms: Matrix) -> tuple[Array, Array]:
    """
    Give the treatment's coefficients, and their sandwich errors.

    With y and z less their regressions on the terms, ``sum(w z (y - z'b)) = 0``.
    """
    problem, matrix = spec.problem, Basis.of(terms).matrix
    weights = problem.sample_weights * problem.censoring.weights.value
    both = np.column_stack(
        [problem.y.value / problem.exposure, *spec.treatment.terms(problem.z)]
    )
    weights = weights * problem.exposure
    coef = best_inverse(cross(matrix, weights, matrix)) @ cross(matrix, weights, both)
    both = both - product(matrix, coef)
    y, z = both[:, 0], both[:, 1:]
    bread = np.linalg.pinv(cross(z, weights, z))
    effects = bread @ (z.T @ (weights * y))
    influence = (z * (weights * (y - z @ effects))[:, None]) @ bread
    return effects, np.sqrt(spec.frequencies.per_person(influence**2).sum(axis=0))
