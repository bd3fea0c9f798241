"""How alike the arms are, before and after weighting."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from miwols._checks import emit
from miwols._formula.constants import Namespace
from miwols._formula.factors import Factor
from miwols._formula.formulas import right_side
from miwols._formula.parse import Parser, columns_of
from miwols._formula.terms import Coder
from miwols._frequencies import ONCE, Frequencies
from miwols._inference.balance_check import confounder_factors
from miwols._inference.fit import Fit
from miwols._labels import Labels
from miwols._typing import Array

_ROUNDING = 1e-14
BALANCE_COLUMNS = [
    f"{statistic}_{when}"
    for statistic in ("smd", "variance_ratio", "ks")
    for when in ("before", "after")
]


def balance_table(
    fit: Fit,
    extra: str | None,
    namespace: Namespace,
    labels: Labels | None = None,
    without: Collection[str] = (),
) -> pd.DataFrame:
    """
    Give a row for each term, but none that uses the columns that are to go `without`.

    With `labels`, give the table to draw, in which a large factor has one row.
    """
    return fit.mean(lambda member: _balance(member, extra, namespace, labels, without))


def _balance(
    fit: Fit,
    extra: str | None,
    namespace: Namespace,
    labels: Labels | None,
    without: Collection[str],
) -> pd.DataFrame:
    spec = fit.spec
    # A copy, so that columns read for extra terms are not saved with the results.
    sample = replace(spec.sample, columns=dict(spec.sample.columns))
    coder = Coder(sample)
    terms: list[tuple[Factor, ...]] = [(f,) for f in confounder_factors(spec, coder)]
    lost = None if spec.outcome.seen is None else ~spec.outcome.seen
    if extra is not None:
        parser = Parser(sample, namespace)
        written = right_side(parser, extra, "extra")
        emit(parser.notes)
        terms += [tuple(map(coder.factor, term)) for term in written if term]

    groups, after = spec.treatment.groups.values(), fit.weights
    before, model = spec.problem.sample_weights, spec.problem.treatment
    doses = model.amounts
    rows: list[tuple[str, Any]] = []
    for term in {tuple(f.name for f in term): term for term in terms}.values():
        if any(
            name in without for name in columns_of([tuple(f.expression for f in term)])
        ):
            continue
        seen = ~sample.missing(tuple(v for f in term for v in f.expression.variables))
        arms = [np.flatnonzero(seen & member) for member in groups]
        weights = [[w[arm] for arm in arms] for w in (before, after)]
        people = [spec.frequencies[arm] for arm in arms]
        sides = [] if lost is None else [seen & ~lost, seen & lost]
        if len(term) == 1 and term[0].is_large:
            [factor], levels = term, term[0].levels or ()
            of_levels = by_level(
                factor.values, len(levels), arms, (before, after), doses
            )
            if sides:
                of_lost = by_level(factor.values, len(levels), sides, (before, before))
                of_levels = np.hstack([of_levels, of_lost[:, :1]])
            if labels is None:
                rows += zip(
                    (f"{factor.name}[{v}]" for v in levels), of_levels, strict=True
                )
            else:
                name = labels.term(factor.name, f"worst of {len(levels):,} levels")
                rows.append((name, furthest(of_levels)))
            continue
        for parts in itertools.product(
            *(columns_shown(factor, labels) for factor in term)
        ):
            titles, columns = zip(*parts, strict=True)
            values = np.prod(columns, axis=0)
            row = [correlation(values[seen], v[seen], before[seen]) for v in doses]
            row = row or compare_arms(
                [values[arm] for arm in arms], weights[0], weights[1], people
            )
            if sides:
                each = [before[side] for side in sides]
                on_sides = [values[side] for side in sides], each, each
                of_sides = [spec.frequencies[side] for side in sides]
                row.append(compare_arms(*on_sides, of_sides)[0])
            rows.append(
                (
                    " \N{MULTIPLICATION SIGN} ".join(titles)
                    if labels
                    else ":".join(titles),
                    row,
                )
            )
    headings = ["corr_dose", "corr_residual"] if doses else BALANCE_COLUMNS
    index = pd.Index([name for name, _ in rows], name="term")
    if lost is not None:
        headings = [*headings, "smd_lost"]
    return pd.DataFrame([row for _, row in rows], index, headings)


def furthest(table: Array) -> Array:
    """Give each column's value that is furthest from 0."""
    return np.take_along_axis(table, np.nan_to_num(np.abs(table)).argmax(0)[None], 0)[0]


def by_level(
    codes: Array,
    levels: int,
    arms: Sequence[Array],
    weights: tuple[Array, Array],
    doses: Sequence[Array] = (),
) -> Array:
    """Give a row for each level's dummy, from the levels' total weights."""

    def totals(rows: Array, weights: Array) -> Array:
        at_level = np.bincount(codes[rows], weights[rows], levels)
        return np.column_stack([at_level.sum() - at_level, at_level])

    def correlations(dose: Array) -> Array:
        [rows], before = arms, weights[0]
        dose = dose - np.average(dose[rows], weights=before[rows])
        variance = np.average(dose[rows] ** 2, weights=before[rows])
        sd = np.sqrt(totals(rows, before).prod(axis=1) * variance)
        return totals(rows, before * dose)[:, 1] / np.where(sd, sd, np.inf)

    if doses:
        return np.column_stack(list(map(correlations, doses)))
    values = [np.arange(2.0 * bool(len(codes[rows]))) for rows in arms]
    each = np.array([[totals(rows, w) for rows in arms] for w in weights])
    return np.array(
        [compare_arms(values, *map(list, each[:, :, i])) for i in range(levels)]
    )


def columns_shown(factor: Factor, labels: Labels | None) -> Iterator[tuple[str, Array]]:
    """Yield a factor's columns, with every level shown, the reference included."""

    def name(level: Any) -> str:
        if labels is not None:
            return labels.term(factor.name, None if level is True else level)
        return factor.name + ("" if level is None else f"[{level}]")

    if factor.levels is None:
        for i, values in enumerate(factor.values.T):
            yield name(i if factor.values.shape[1] > 1 else None), values
    else:
        for i, level in enumerate(factor.levels):
            if level is not False:
                yield name(level), (factor.values == i).astype(float)


def correlation(values: Array, dose: Array, weights: Array) -> float:
    if not (len(values) and np.ptp(values) and np.ptp(dose)):
        return 0.0
    covariance = np.cov(values, dose, aweights=weights)
    return float(covariance[0, 1] / np.sqrt(covariance.diagonal().prod()))


def compare_arms(
    arms: list[Array],
    before: list[Array],
    after: list[Array],
    frequencies: Sequence[Frequencies] = (),
) -> list[float]:
    """Give each statistic before and after. Each list has the control first."""
    if not all(len(arm) for arm in arms):
        return [np.nan] * len(BALANCE_COLUMNS)
    pooled = np.concatenate(arms)
    low, high = pooled.min(), pooled.max()
    if high - low <= _ROUNDING * max(abs(low), abs(high)):  # It is one value.
        arms, pooled, high = (
            [np.full(len(arm), low) for arm in arms],
            0 * pooled + low,
            low,
        )
    is_binary = bool(((pooled == low) | (pooled == high)).all())
    order = None if is_binary else np.argsort(pooled)
    statistics, scale, frequencies = [], None, frequencies or [ONCE] * len(arms)
    with np.errstate(divide="ignore", invalid="ignore"):
        for weights in before, after:
            shares = [w / w.sum() for w in weights]
            means = [s @ (arm - low) for s, arm in zip(shares, arms, strict=True)]
            # As in cobalt: p(1 - p) for two values, else the unbiased variance.
            variances = [
                s
                @ (arm - low - mean) ** 2
                / (1 if is_binary else 1 - s @ f.per_person(s))
                for s, arm, mean, f in zip(
                    shares, arms, means, frequencies, strict=True
                )
            ]
            # What is left of a constant is rounding error, and no spread to divide by.
            noise = _ROUNDING * max(abs(low), abs(high), high - low)
            variances = [v * (not v <= noise**2) for v in variances]
            scale = np.sqrt(np.mean(variances)) if scale is None else scale
            if len(arms) > 2:  # The pair that is furthest apart.
                means, variances = (
                    [min(means), max(means)],
                    [min(variances), max(variances)],
                )
            gap = means[1] - means[0]
            if order is None:
                distance = abs(gap) / (high - low) if gap else 0.0
            else:
                below = block_diag(*shares)[:, order].cumsum(axis=1)[:, :-1]
                distance = np.ptp(below[:, np.diff(pooled[order]) > 0], axis=0).max()
            statistics.append(
                (gap / scale if gap else 0.0, variances[1] / variances[0], distance)
            )
    return [value for pair in zip(*statistics, strict=True) for value in pair]
