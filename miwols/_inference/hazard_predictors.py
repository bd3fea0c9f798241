"""A score test of which of a study's terms a Cox model or a logistic one lacks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from miwols._formula.terms import DesignColumn
from miwols._frequencies import Frequencies
from miwols._numerics.hazard import Hazard
from miwols._numerics.linalg import (
    cross,
    generalised_inverse,
    has_many_levels,
    take_rows,
)
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix
from miwols._working_models.two_arms import Logistic

# Under random censoring, this and the check of follow-up find something in 2% of fits.
_ALPHA = 0.01
# More rows would only slow the test, and find a dependence too slight to matter.
_TESTED_ROWS = 40_000

# From the positions of some rows to their columns, each with the name of its term.
Terms = Callable[[Array], tuple[list[str], Array]]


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
    return lacked_by_hazard(hazard, partial(term_columns, spec, is_wanted))


def lacked_by_hazard(
    hazard: Hazard, candidates: Terms, alpha: float = _ALPHA
) -> list[str]:
    """Name the candidates that a score test would add to a hazard's model."""
    if not hazard.ends.any():
        return []
    rows, own = _tested(hazard.design)
    terms, columns = candidates(rows)
    if terms and len(rows) < len(hazard.time):
        hazard = hazard.on(rows, hazard.weights[rows])
    if not (terms and hazard.ends.any()):
        return []
    score, variance = _score(hazard, np.hstack([own, columns]), own.shape[1])
    return _significant(
        terms, score, variance, hazard.frequencies.total(len(rows)), alpha
    )


def lacked_by_logit(
    model: Logistic, frequencies: Frequencies, candidates: Terms
) -> list[str]:
    """Name the candidates that a score test would add to a logistic regression."""
    rows, own = _tested(model.basis.matrix)
    terms, x = candidates(rows)
    if not terms:
        return []
    p, weights = model.p.value[rows], model.sample_weights[rows]
    resid, information = model.z[rows] - p, weights * p * (1 - p)
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    bread = generalised_inverse(cross(own, information, own))
    x -= own @ (bread @ cross(own, information, x))
    squared = frequencies[rows].per_person(weights**2)
    variance = cross(x, squared * (resid**2 + p * (1 - p)) / 2, x)
    people = frequencies[rows].total(len(rows))
    return _significant(terms, weights * resid @ x, variance, people, _ALPHA)


def _tested(design: Matrix) -> tuple[Array, Array]:
    """Give the rows to test on, and a model's own columns there."""
    rows = np.arange(0, len(design), len(design) // _TESTED_ROWS + 1)
    own = take_rows(design, rows)
    # Very many levels count as known, which can only make the test cautious.
    return rows, np.asarray(own[:, ~own.is_level] if has_many_levels(own) else own)


def _significant(
    terms: list[str], score: Array, variance: Array, people: int, alpha: float
) -> list[str]:
    """Test all the terms together, and then name the strongest."""
    # Nor may a row's many people find what is too slight to matter.
    variance = variance * -(-people // _TESTED_ROWS)
    chi2, df = _chi2(score, variance)
    if not (df and special.chdtrc(df, chi2) < alpha):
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
