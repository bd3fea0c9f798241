"""The regressions that the default learner stacks on a linear model's errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.preprocessing import SplineTransformer

from miwols._learning.boosting import boosted
from miwols._learning.ridge import Ridge
from miwols._learning.trees import Bins, Trees
from miwols._typing import Array

_MOST_CROSSED, _BINS, _CENTRES, _MOST_RULES = 15, 200, 80, 6
_PENALTIES = np.logspace(0, 4, 9)

# From a target, its weights, and the rows to fit and to hold out, to every row's fit.
Layer = Callable[[Array, Array, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Layers:
    """`x` is standardised. Its first rows are `known`, and the rest are to predict."""

    x: Array
    arm: Array
    known: int
    seed: int

    @property
    def in_order(self) -> list[Layer]:
        """The stiffest comes first, since it finds with fewest rows what it can."""
        return [self._splines_and_steps, self._kernel, self._trees]

    def _splines_and_steps(
        self, y: Array, weights: Array, inside: Array, outside: Array
    ) -> Array:
        """Add small trees' nodes as columns, so that splines need not smear a step."""

        def held_out(fitted: Array) -> float:
            return float(weights[outside] @ (y[outside] - fitted[outside]) ** 2)

        ridge = Ridge(self._splines, inside, y[inside], weights[inside], _PENALTIES)
        fits, trees = [ridge.fitted], Trees(self._bins, inside, weights)
        errors = [held_out(ridge.fitted)]
        while len(fits) <= min(int(np.argmin(errors)) + 2, _MOST_RULES):
            ridge.add(3.0 * trees.nodes(y - ridge.fitted[: self.known], leaves=4))
            fits.append(ridge.fitted)
            errors.append(held_out(ridge.fitted))
        return fits[np.argmin(errors)]

    def _kernel(self, y: Array, weights: Array, inside: Array, outside: Array) -> Array:
        return Ridge(self._bumps, inside, y[inside], weights[inside], _PENALTIES).fitted

    def _trees(self, y: Array, weights: Array, inside: Array, outside: Array) -> Array:
        return boosted(self._binned, y, weights, inside, outside, self.seed)

    @cached_property
    def _tamed(self) -> Array:
        """Beyond four deviations, a curve is left to the linear model."""
        return np.clip(self.x, -4, 4)

    @cached_property
    def _splines(self) -> Array:
        x, columns = self._tamed, [self._tamed]
        is_smooth = np.array([len(np.unique(column)) > 5 for column in x.T])
        if is_smooth.any():
            splines = SplineTransformer(n_knots=5)
            columns.append(3 * splines.fit_transform(x[:, is_smooth]))
        if x.shape[1] <= _MOST_CROSSED:
            first, second = np.triu_indices(x.shape[1], 1)
            columns.append(x[:, first] * x[:, second] / 2)
        return np.hstack(columns)

    @cached_property
    def _bumps(self) -> Array:
        """These follow shapes that run across the columns, which trees find hard."""
        # Sorted, so that the order of the rows does not choose the centres.
        rows = self._tamed[np.lexsort(self._tamed[: self.known].T[::-1])]
        distinct = rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))]
        chosen = np.random.RandomState(self.seed).permutation(len(distinct))
        centres = distinct[chosen[:_CENTRES]]
        # Nystroem's features, whose products are close to the kernel's values.
        values, vectors = np.linalg.eigh(_gaussian(centres, centres))
        whitening = 8 * vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
        return np.hstack([self._tamed, _gaussian(self._tamed, centres) @ whitening])

    @cached_property
    def _binned(self) -> Array:
        """The trees would bin these anyway, each time, and slowly under weights."""
        levels = np.linspace(0, 1, _BINS)
        # Sorting first is several times quicker.
        quantiles = np.quantile(np.sort(self.x[: self.known].T), levels, axis=1)
        edges = map(np.unique, quantiles.T)
        return np.column_stack([*map(np.searchsorted, edges, self.x.T), self.arm])

    @cached_property
    def _bins(self) -> Bins:
        return Bins(self._binned)


def _gaussian(x: Array, centres: Array) -> Array:
    """Give the kernel of each row and centre, with a width to suit the columns."""
    exponent = x @ (2 * centres.T)
    exponent -= np.einsum("ij,ij->i", x, x)[:, None]
    exponent -= np.einsum("ij,ij->i", centres, centres)
    exponent /= x.shape[1]
    return np.exp(exponent, out=exponent)
