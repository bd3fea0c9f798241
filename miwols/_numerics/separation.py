"""
A GLM's coefficients when some run off to infinity, as for a level with no events.

The fitted means have a limit even then. Large coefficients stand for it, and only
the directions that the other rows inform are left to be solved for.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._numerics.basis import Basis
from miwols._numerics.coded import Coded
from miwols._numerics.families import Bounded
from miwols._numerics.glm import LIMIT, maximise
from miwols._numerics.linalg import gram_of, hstack, inverse, slices, take_rows
from miwols._numerics.newton import ConvergenceError
from miwols._numerics.rank import decompose, in_use
from miwols._typing import Array, Matrix


@dataclass(frozen=True, eq=False)
class Start:
    """For each design, its coefficients at the maximum and the basis that is free."""

    coefs: Sequence[Array]
    bases: Sequence[Basis]
    separated: Array


def start_at_maximum(
    family: Bounded,
    bases: Sequence[Basis],
    whole: Basis,
    y: Array,
    weights: Array,
    offset: Array,
    weightless: Array,
) -> Start:
    """
    Fit a GLM on `whole`, whose design has the columns of `bases` side by side.

    Rows that are `weightless` settle only what the others leave open.
    """
    design, separated = whole.design, np.zeros(len(y), dtype=bool)
    rows: Any = slice(None)
    first = whole.on(rows := np.flatnonzero(~weightless)) if weightless.any() else whole
    coef, separated[rows] = fit_to_limit(
        family, first, y[rows], weights[rows], offset[rows]
    )
    informs = ~weightless
    if weightless.any():
        rows, rank = np.flatnonzero(weightless), decompose(first.design)
        undetermined, known = rank.along_null(design[rows]), design[rows] @ coef
        is_open = np.flatnonzero(in_use(undetermined) & (np.abs(known) < LIMIT / 2))
        if len(rows := rows[is_open]):
            data = y[rows], np.ones(len(rows)), offset[rows] + known[is_open]
            extra, separated[rows] = fit_to_limit(
                family, Basis.of(undetermined[is_open]), *data
            )
            coef = coef + rank.null_space @ extra
            informs[rows] = True
    parts = slices(basis.design.shape[1] for basis in bases)
    if separated.any() or not whole.identified.all():
        bases = narrowed_to(bases, design, informs & ~separated)
    return Start([coef[part] for part in parts], bases, separated)


def narrowed_to(bases: Sequence[Basis], design: Matrix, member: Array) -> list[Basis]:
    """Keep the columns that some rows inform. `design` has the bases side by side."""
    rows = np.flatnonzero(member)
    rank = decompose(take_rows(design, rows))
    is_kept = np.isin(np.arange(design.shape[1]), rank.kept)
    is_finite = ~rank.involved
    parts = zip(bases, slices(basis.design.shape[1] for basis in bases), strict=True)
    return [basis.narrowed(rows, is_kept[at], is_finite[at]) for basis, at in parts]


def fit_to_limit(
    family: Bounded, basis: Basis, y: Array, weights: Array, offset: Array
) -> tuple[Array, Array]:
    """Give the design's coefficients, and the rows that they send to a bound."""
    maximum = maximise(family, basis, y, weights, offset)
    coef, separated = maximum.basis.transform @ maximum.coef, maximum.separated
    if not separated.any():
        return coef, separated
    rank, edge = decompose(basis.design[~separated]), family.edge(y[separated])
    margins = hstack([(edge, rank.along_null(basis.design[separated]))])
    direction = _outwards(margins)
    eta = maximum.eta[separated] - np.log(family.unit(y))
    length = np.max((LIMIT - edge * eta) / (margins @ direction))
    return coef + max(length, 0) * (rank.null_space @ direction), separated


def _outwards(margins: Matrix) -> Array:
    """Find a direction that raises every row's margin."""
    ones = np.ones(len(margins))
    if isinstance(margins, Coded):
        least = Basis.of(margins)
        bread = inverse(gram_of(least.matrix))
        assert bread is not None  # A basis is well conditioned.
        direction = least.transform @ (bread @ (ones @ least.matrix))
    else:
        direction = np.linalg.lstsq(margins, ones, rcond=None)[0]
    if (margins @ direction).min() > 0.2:
        return direction
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    rows = margins.tocsr() if isinstance(margins, Coded) else np.unique(margins, axis=0)
    ones = np.ones(rows.shape[0])
    programme = linprog(rows.T @ ones, -rows, -ones, bounds=(None, None))
    if not programme.success:
        raise ConvergenceError
    return programme.x
