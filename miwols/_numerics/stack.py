"""
Square roots of covariances, set one below another to give a root of their sum.

Joining m wide roots would take m squared times the room of one, so they are kept apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from miwols._numerics.linalg import column_norms, gram_of
from miwols._numerics.wide import ArrayOrWide, Wide, full, is_wide
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Stack:
    """Matrices with the same columns, of which some are wide."""

    parts: Sequence[ArrayOrWide]


# A square root R of a covariance, which is ``R.T @ R``.
Root: TypeAlias = ArrayOrWide | Stack


def parts_of(root: Root) -> Sequence[ArrayOrWide]:
    return root.parts if isinstance(root, Stack) else [root]


def stacked(roots: Sequence[Root]) -> Array | Stack:
    """Give an array, unless some of the roots are wide."""
    parts = [part for root in roots for part in parts_of(root)]
    if any(isinstance(part, Wide) and is_wide(part.shape[1]) for part in parts):
        return Stack(parts)
    return np.vstack([full(part) for part in parts])


def by_part(function: Callable[[ArrayOrWide], ArrayOrWide], root: Root) -> Root:
    """Apply a function that acts on each row alone, as choosing columns does."""
    if not isinstance(root, Stack):
        return function(root)
    return stacked([function(part) for part in root.parts])


def norms_of(root: Root) -> Array:
    """Give the length of each column."""
    if not isinstance(root, Stack):
        return column_norms(root)
    return np.sqrt(sum(column_norms(part) ** 2 for part in root.parts))


def covariance_of(root: Root) -> Array:
    first, *others = parts_of(root)
    return sum((full(gram_of(part)) for part in others), full(gram_of(first)))
