"""
Each row's first-order effect on an estimate, kept in factored form.

Stacked estimating equations have a block-triangular Jacobian, so the influence of
a later block is its own plus a multiple of the earlier blocks'. Keeping the terms
apart lets HC2 adjust each block by its own leverage, and needs no n-by-k array.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from miwols._numerics.linalg import row_blocks
from miwols._typing import Array

# A row with less than this left of 1 - leverage is fitted exactly.
EXACT_FIT = 1e-9


@dataclass(eq=False)
class Equations:
    """One block of the stack: its residuals, and how to get its leverages."""

    kind: Literal["outcome", "propensity", "average"]
    resid: Array
    leverage: Callable[[], Array]

    @cached_property
    def slack(self) -> Array:
        """One minus the leverage, which G-estimation can take just past 1."""
        return np.maximum(np.abs(1 - self.leverage()), EXACT_FIT)

    def inflated(self, power: float) -> Array:
        """Divide the residuals by a power of the slack, with 0/0 as 0."""
        if not power:
            return self.resid
        return np.where(self.slack > EXACT_FIT, self.resid / self.slack**power, 0)


@dataclass(frozen=True, eq=False)
class Part:
    """Row i adds ``resid[i] * multiplier[i] * matrix[i] @ loading``."""

    equations: Equations
    multiplier: Array
    matrix: Array
    loading: Array


@dataclass(frozen=True, eq=False)
class Influence:
    """A sum of parts, with one column per estimate."""

    parts: tuple[Part, ...]

    @classmethod
    def of_mean(
        cls, kind: Literal["propensity", "average"], centred: Array, shares: Array
    ) -> "Influence":
        """Give the influence of a weighted mean, from weights that sum to 1."""
        equations = Equations(kind, centred, lambda: shares)
        return cls.of_rows(equations, shares)

    @classmethod
    def of_rows(cls, equations: Equations, multiplier: Array) -> "Influence":
        ones = np.ones((len(multiplier), 1))
        return cls((Part(equations, multiplier, ones, np.eye(1)),))

    @property
    def width(self) -> int:
        return int(self.parts[0].loading.shape[1])

    def __matmul__(self, contrasts: Array) -> "Influence":
        return Influence(
            tuple(replace(p, loading=p.loading @ contrasts) for p in self.parts)
        )

    def __add__(self, other: "Influence") -> "Influence":
        merged: dict[tuple[int, ...], Part] = {}
        for part in (*self.parts, *other.parts):
            key = id(part.equations), id(part.multiplier), id(part.matrix)
            if key in merged:
                part = replace(part, loading=merged[key].loading + part.loading)
            merged[key] = part
        return Influence(tuple(merged.values()))

    def by_equations(self) -> dict[Equations, "Influence"]:
        return {
            equations: Influence(
                tuple(p for p in self.parts if p.equations is equations)
            )
            for equations in dict.fromkeys(part.equations for part in self.parts)
        }

    def with_known_propensity(self) -> "Influence":
        return Influence(
            tuple(p for p in self.parts if p.equations.kind != "propensity")
        )

    def blocks(
        self, residuals: Callable[[Equations], Array | float]
    ) -> Iterator[Array]:
        """Yield the rows' influence in blocks, with the residuals given."""
        scales = [part.multiplier * residuals(part.equations) for part in self.parts]
        ends = np.cumsum([len(part.loading) for part in self.parts])
        for rows in row_blocks(len(scales[0])):
            scaled = np.empty((ends[-1], len(scales[0][rows])))
            for part, scale, end in zip(self.parts, scales, ends, strict=True):
                out = scaled[end - len(part.loading) : end]
                np.multiply(part.matrix[rows].T, scale[rows], out=out)
            yield (self._loadings.T @ scaled).T

    @cached_property
    def _loadings(self) -> Array:
        return np.vstack([part.loading for part in self.parts])

    def spread(self, member: Array) -> "Influence":
        """Place influence from a subset of rows among all rows, given its mask."""

        def padded(values: Array) -> Array:
            out = np.zeros((len(member), *values.shape[1:]))
            out[member] = values
            return out

        def moved(old: Equations, influence: Influence) -> Part:
            new = Equations(old.kind, padded(old.resid), lambda: padded(old.leverage()))
            matrix = padded(np.vstack(list(influence.blocks(lambda _: 1.0))))
            return Part(new, np.ones(len(member)), matrix, np.eye(self.width))

        return Influence(tuple(moved(*item) for item in self.by_equations().items()))


@dataclass(frozen=True, eq=False)
class Statistic:
    """Estimates, with their influence on request: a bootstrap never asks."""

    value: Array
    influence: Callable[[], Influence]
