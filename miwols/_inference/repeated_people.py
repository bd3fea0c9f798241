"""Rows that belong to one person or group, in a fit that takes them as independent."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from miwols._checks import Note, found, passed, phrase
from miwols._data.screening import SCREENED_ROWS, cell_codes, some_rows, spare_columns
from miwols._inference.fit import Fit
from miwols._study.specification import Specification
from miwols._typing import Array

_IDENTIFIER = re.compile(
    r"(.*[\W_])?(id|identifier)|(p|pt|pat|patient|person|u?subj|subject|study|hh)id"
    r"|subject|patient|person|participant|seqn"
)
# A variance this many times the one given takes a 95% interval's coverage to 90%.
_DESIGN_EFFECT, _STANDARD_ERRORS, _FEWEST_GROUPS = 1.42, 5, 20


def repeated_people(fit: Fit) -> Iterator[Note]:
    """Find rows that go together, and measure what clustering by them would change."""
    spec = fit.spec
    if spec.sample.counting or fit.covariance.clusters is not None:
        return
    for name, rows, groups in _groupings(spec):
        if (effect := _design_effect(fit, rows, groups)) > _DESIGN_EFFECT:
            sign = phrase("twins") if name is None else phrase("named", column=name)
            yield found(
                "repeated-people",
                sign=sign,
                groups=name or "id",
                ratio=np.sqrt(effect),
            )
            return
    yield passed("repeated-people")


def _groupings(spec: Specification) -> Iterator[tuple[str | None, Array, Array]]:
    """Give any identifier's name, some rows that are whole groups, and their groups."""
    sample = spec.sample
    words = (re.sub(r"(?<=[a-z])(?=[A-Z])", "_", n).casefold() for n in sample.names)
    each = zip(sample.names, words, strict=True)
    named = [name for name, word in each if _IDENTIFIER.fullmatch(word)]
    for column in spare_columns(sample, named):
        rows = _band(column.values, column.missing)
        yield column.name, rows, pd.factorize(column.values[rows])[0]
    columns = [sample.column(name) for name in spec.confounders]
    first = some_rows(len(sample), 1000)
    distinct = {column: len(pd.unique(column.values[first])) for column in columns}
    # Only a column with many values can tell one person from another.
    if not (fine := [c for c in columns if distinct[c] >= _FEWEST_GROUPS]):
        return
    finest = max(fine, key=distinct.__getitem__)
    rows = _band(finest.values, finest.missing)
    if not len(rows):
        return
    baseline = [spec.problem.z[rows], *(column.values[rows] for column in columns)]
    treatment = cell_codes(baseline[:1], len(rows))
    for column in fine:
        known = ~column.missing[rows]
        groups = pd.factorize(column.values[rows][known])[0]
        if _keeps_its_treatment(groups, treatment[known]):
            yield None, rows[known], groups
    # More columns only make twins rarer, and a few fine ones usually rule them out.
    few = cell_codes([column.values[rows] for column in fine[:3]], len(rows))
    if _share_with_twins(few) < 0.5:
        return
    # Visits repeat the baseline values, and a faulty merge repeats the outcome too.
    for key in (baseline, [*baseline, spec.outcome.values[rows]]):
        groups = cell_codes(key, len(rows))
        if (share := _share_with_twins(groups)) < 0.5:
            return
        if _twins_by_chance(key) < share / 3:
            yield None, rows, groups


def _band(values: Array, missing: Array) -> Array:
    """Choose rows by their value, so that those which share one stay together."""
    if len(values) <= SCREENED_ROWS:
        return np.flatnonzero(~missing)
    rows = some_rows(len(values))
    if not len(known := values[rows][~missing[rows]]):
        return rows[:0]
    reach = SCREENED_ROWS / len(values) / 4
    low, high = np.quantile(known, [0.5 - reach, 0.5 + reach], method="lower")
    return np.flatnonzero((low <= values) & (values <= high))[:SCREENED_ROWS]


def _keeps_its_treatment(groups: Array, treatment: Array) -> bool:
    """Tell whether rows that share a value share a treatment, as chance would not."""
    if len(groups) < 2:
        return False
    one_rows = np.empty(groups.max() + 1, np.intp)
    one_rows[groups] = treatment
    # A few are mixed, where two people happen to have the same value.
    mixed = len(np.unique(groups[one_rows[groups] != treatment]))
    commonest = np.bincount(treatment).max() / len(treatment)
    mixed_by_chance = np.sum(1 - commonest ** (np.bincount(groups) - 1.0))
    return bool(mixed_by_chance >= max(_FEWEST_GROUPS, 20 * mixed))


def _share_with_twins(groups: Array) -> float:
    return np.count_nonzero(np.bincount(groups)[groups] > 1) / max(len(groups), 1)


def _twins_by_chance(key: list[Array]) -> float:
    """Shuffle the columns apart, but for those that another one determines."""
    rows, rng = len(key[0]), np.random.default_rng(0)
    codes = sorted((cell_codes([v], rows) for v in key), key=lambda c: -c.max())
    free: list[Array] = []
    for own in codes:
        if not any(_determines(other, own) for other in free):
            free.append(own)
    return _share_with_twins(cell_codes(map(rng.permutation, free), rows))


def _determines(fine: Array, coarse: Array) -> bool:
    lookup = np.empty(fine.max() + 1, np.intp)
    lookup[fine] = coarse
    return np.array_equal(lookup[fine], coarse)


def _design_effect(fit: Fit, rows: Array, groups: Array) -> float:
    """
    Give the clustered variance over the usual one, or 1 if chance could explain it.

    For the scores s, that is ``sum_g (sum s)^2 / sum s^2``. Were the rows independent,
    their difference would have the variance ``2 sum_g sum_{i != j} s_i^2 s_j^2``.
    """
    if np.count_nonzero(np.bincount(groups) > 1) < _FEWEST_GROUPS:
        return 1.0
    problem, solution = fit.spec.problem, fit.solution
    weights = solution.balancing[rows] * problem.sample_weights[rows]
    if not weights.sum() > 0:
        return 1.0
    effects = [1.0]
    for term in fit.spec.treatment.terms(problem.z[rows]):
        centred = term - np.average(term, weights=weights)
        scores = _unit_scale(weights * centred * solution.resid.value[rows])
        sums, squares = np.bincount(groups, scores), np.bincount(groups, scores**2)
        excess = sums @ sums - squares.sum()
        variance = 2 * max(squares @ squares - np.sum(scores**4), 0)
        if variance and excess > _STANDARD_ERRORS * np.sqrt(variance):
            effects.append(1 + excess / squares.sum())
    return max(effects)


def _unit_scale(scores: Array) -> Array:
    return scores / (np.abs(scores).max() or 1)
