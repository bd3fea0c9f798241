"""
Whether imputing row by row makes clustered intervals too short.

Let rho be the correlation within a cluster of what the imputation model cannot predict,
and a how far each row's noise moves the estimate. Errors that a cluster's gaps share
would multiply the variance between imputations, B, by the design effect

    d = 1 + rho * (sum over clusters of (sum of a in its gaps)^2 / sum(a^2) - 1).

With a share s of the values seen, Rubin's variance lacks about ``B (d - 1) (1 + s)``.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from miwols._checks import Note, found, passed, phrase
from miwols._covariance.degrees_of_freedom import loadings
from miwols._imputation.predictors import Predictors
from miwols._imputation.shared_blanks import Pattern
from miwols._inference.answer import headline
from miwols._inference.fit import Fit
from miwols._inference.pooling import Pooled
from miwols._numerics.linalg import best_inverse, gram_of, take_rows, totals
from miwols._study.specification import Specification
from miwols._typing import Array

# The coverage below which to warn, and below which to make a note.
_LEAST_COVERAGE, _WORTH_A_NOTE = 0.92, 0.935
# A category is judged by this many of its commonest levels.
_MOST_LEVELS = 8


class _Column(NamedTuple):
    """
    For an imputed column, the variance that is `lacking` as a multiple of B.

    Its `weight` is in proportion to its part of B. It `is_whole` if most of its gaps
    are in clusters with no value.
    """

    name: str
    lacking: float
    weight: float
    is_whole: bool


def clustered_gap_notes(fit: Fit) -> list[Note]:
    """Check the main effect of a fit that pools imputations."""
    first, record = fit.members[0], fit.spec.selection.imputed
    if record is None or fit.covariance.groups is None or len(fit.members) < 2:
        return []
    answer = headline(fit)
    [effects] = answer.effects
    assert isinstance(effects, Pooled)
    place = int(np.nan_to_num(effects.share).argmax())
    influence = first.influence(answer.quantity)
    treatment = fit.spec.treatment
    layout = answer.averaging.layout(len(treatment.levels), len(treatment.contrasts))
    chosen = np.eye(influence.width)[:, [layout.contrasts["difference"].start + place]]
    a = reduce(np.add, loadings(influence @ chosen).values())[:, 0]
    names = [name for name, number in record.counts.items() if number]
    if not (names and np.isfinite(a).all() and effects.share[place] > 0):
        return []
    notes = []
    for groups in fit.covariance.clusterings:
        assert groups is not None
        columns = [_measured(first.spec, name, groups, a) for name in names]
        parts = np.array([column.lacking * column.weight for column in columns])
        whole = sum(column.weight for column in columns) + 1e-300
        ratio = 1 + effects.share[place] * parts.sum() / whole
        coverage = 2 * ndtr(ndtri(0.975) / np.sqrt(ratio)) - 1
        if coverage < _WORTH_A_NOTE:
            worst = columns[parts.argmax()]
            note = found(
                "clustered-gaps",
                matters=bool(coverage < _LEAST_COVERAGE),
                column=worst.name,
                coverage=np.floor(100 * coverage) / 100,
                cure=phrase("whole" if worst.is_whole else "partly"),
            )
            notes.append(note)
    return notes or [passed("clustered-gaps")]


def _measured(spec: Specification, name: str, groups: Array, a: Array) -> _Column:
    assert spec.selection.imputed is not None
    gaps, size = spec.selection.imputed.rows[name], groups.max() + 1
    seen = ~gaps & ~spec.sample.column(name).missing
    resid, before = _unpredicted(spec, name, gaps, seen)
    squares, sizes = np.sum(resid**2), np.bincount(groups[seen], minlength=size)
    rho = 0.0
    if squares > 0 and (pairs := sizes @ (sizes - 1)):
        products = np.sum(totals(groups[seen], size, resid) ** 2) - squares
        rho = float(np.clip(products / pairs / (squares / len(resid)), 0, 1))
    own, sums = a[gaps] @ a[gaps], np.bincount(groups[gaps], a[gaps])
    excess = max(rho * (sums @ sums / (own or 1) - 1), 0)
    # A column adds to B as far as it bears on the outcome.
    bearing = max(1 - squares / (np.sum(before**2) or 1), 1e-12)
    return _Column(
        name,
        excess * (1 + seen.sum() / (seen | gaps).sum()),
        own * bearing,
        _is_mostly_unseen(groups, gaps, seen),
    )


def _unpredicted(
    spec: Specification, name: str, gaps: Array, seen: Array
) -> list[Array]:
    """Give the seen values' residuals, given the outcome and then without it."""
    assert spec.selection.imputed is not None
    column, auxiliary = spec.sample.column(name), []
    values = column.values[seen, None] * 1.0
    if column.kind != "number":
        levels = np.argsort(-np.bincount(column.values[seen].astype(np.intp)))
        values = (values == levels[:_MOST_LEVELS]) * 1.0
    for other in spec.selection.imputed.auxiliary:
        if other in spec.sample.names:  # Saved files lack them.
            helper = spec.sample.per_row(other, other)
            # A cluster's own label says nothing of a cluster with no values.
            if helper.kind == "number" or not _is_mostly_unseen(
                helper.values, gaps, seen
            ):
                auxiliary.append(other)
    predictors = Predictors(spec, [name], auxiliary, np.arange(len(seen)), None, [])
    residuals = []
    for with_outcome in True, False:
        matrix = predictors.matrix(Pattern.of_all(seen), "modifiers", with_outcome)
        x = take_rows(matrix, np.flatnonzero(seen))
        residuals.append(values - x @ (best_inverse(gram_of(x)) @ (values.T @ x).T))
    return residuals


def _is_mostly_unseen(labels: Array, gaps: Array, seen: Array) -> bool:
    return bool(np.isin(labels[gaps], labels[seen]).mean() < 0.5)
