"""A score test of which of a study's terms a Cox model lacks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from miwols._formula.terms import DesignColumn
from miwols._numerics.hazard import Hazard
from miwols._numerics.linalg import (
    cross,
    generalised_inverse,
    has_many_levels,
    take_rows,
)
from miwols._study.specification import Specification
from miwols._typing import Array

# Under random censoring, this and the check of follow-up find something in 2% of fits.
_ALPHA = 0.01
# More rows would only slow the test, and find a dependence too slight to matter.
_TESTED_ROWS = 40_000


def term_columns(
    spec: Specification, is_wanted: Callable[[DesignColumn], bool], rows: Array
) -> tuple[list[str], Array]:
    """Give some of the two formulas' columns, each with the name of its term."""
    terms, columns = dict[str, str](), [np.empty((len(rows), 0))]
    for design in filter(None, [spec.free, spec.propensity]):
        new = {
            i: c
            for i, c in enumerate(design.columns)
            if c.parts
            and not c.is_of_large_factor
            and c.name not in terms
            and is_wanted(c)
        }
        terms |= {c.name: c.term for c in new.values()}
        matrix = take_rows(design.basis.design, rows)[:, np.array(list(new), np.intp)]
        columns.append(np.asarray(matrix))
    return list(terms.values()), np.hstack(columns)


def predictors_of(
    hazard: Hazard,
    spec: Specification,
    is_wanted: Callable[[DesignColumn], bool] = bool,
) -> list[str]:
    """Name those of some terms that a score test would add to a hazard's model."""
    rows = np.arange(0, len(hazard.time), len(hazard.time) // _TESTED_ROWS + 1)
    own = take_rows(hazard.design, rows)
    # Very many levels count as known, which can only make the test cautious.
    own = np.asarray(own[:, ~own.is_level] if has_many_levels(own) else own)
    terms, columns = term_columns(spec, is_wanted, rows)
    if terms and len(rows) < len(hazard.time):
        hazard = hazard.on(rows, hazard.weights[rows])
    if not (terms and hazard.ends.any()):
        return []
    score, variance = _score(hazard, np.hstack([own, columns]), own.shape[1])
    # Nor may a row's many people find what is too slight to matter.
    variance *= -(-hazard.frequencies.total(len(rows)) // _TESTED_ROWS)
    if not _is_significant(score, variance):
        return []
    names = np.array(terms)
    each = {
        name: _chi2(score[names == name], variance[names == name][:, names == name])
        for name in dict.fromkeys(terms)
    }
    p_values = {
        name: special.chdtrc(df, chi2) for name, (chi2, df) in each.items() if df
    }
    ranked = sorted(p_values, key=p_values.__getitem__)
    return [name for name in ranked if p_values[name] < _ALPHA] or ranked[:1]


def _score(hazard: Hazard, x: Array, fitted: int) -> tuple[Array, Array]:
    """Give the score for the columns after the `fitted` ones, and its variance."""
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    risk, slots, weights = hazard.risk, hazard.slots, hazard.weights
    means = risk.means_of(x)
    information = cross(x, weights * risk.curvature, x)
    information -= cross(means, risk.information, means)
    # Take out what the model's own terms explain.
    slopes = (
        generalised_inverse(information[:fitted, :fitted])
        @ information[:fitted, fitted:]
    )
    x, means = (v[:, fitted:] - v[:, :fitted] @ slopes for v in (x, means))
    # Alone, either variance would raise false alarms for a rare level.
    gaps = x[slots.ended] - means[slots.of_ended]
    squared = hazard.frequencies.per_person(weights**2)
    observed = cross(gaps, squared[slots.ended], gaps)
    squares = replace(risk, weights=squared, x=x)
    at_risk = slots.from_then(slots.outlasted, squared * risk.relative, x)
    mixed = cross(at_risk, risk.jumps, means)
    expected = cross(x, squared * risk.outlasted, x) - mixed - mixed.T
    expected += cross(means, risk.jumps * squares.surviving, means)
    return weights * risk.resid @ x, (observed + expected) / 2


def _chi2(score: Array, variance: Array) -> tuple[float, int]:
    values, vectors = np.linalg.eigh(variance)
    kept = values > 1e-6
    return float(np.sum((score @ vectors[:, kept]) ** 2 / values[kept])), int(
        kept.sum()
    )


def _is_significant(score: Array, variance: Array) -> bool:
    chi2, df = _chi2(score, variance)
    return bool(df and special.chdtrc(df, chi2) < _ALPHA)
