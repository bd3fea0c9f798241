"""The table that describes each arm, before and after weighting."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from miwols._data.columns import Column, missing_label
from miwols._diagnostics.balance import by_level, compare_arms, correlation, furthest
from miwols._estimators.weightings import effective_size
from miwols._formula.factors import MANY_LEVELS
from miwols._frequencies import Frequencies
from miwols._inference.fit import Fit
from miwols._labels import Labels
from miwols._typing import Array

BEFORE, AFTER = "Before weighting", "After weighting"
_WEIGHTED = "Sample weights apply to all but the counts"
_STATISTICS = "count", "mean", "sd"
# Its variable and level; its statistics by weighting, arm and name; its two gaps.
_Row = tuple[tuple[str, str], Array, Sequence[float]]


def baseline_table(
    fit: Fit, names: Sequence[str] | None, labels: Labels
) -> pd.DataFrame:
    """Describe the arms. With imputations, each number is its mean over them."""
    return fit.mean(lambda member: _baseline(member, names, labels))


def _baseline(fit: Fit, names: Sequence[str] | None, labels: Labels) -> pd.DataFrame:
    spec = fit.spec
    weights, doses = (
        (spec.problem.sample_weights, fit.weights),
        spec.problem.treatment.amounts,
    )
    arms = _Arms(
        list(spec.treatment.groups.values()), weights, list(doses), spec.frequencies
    )
    rows = [arms.sizes()]
    for name in spec.confounders if names is None else names:
        described = list(
            arms.described(as_seen(fit, name), is_coded(fit, name), labels)
        )
        if spec.selection.imputed and name in spec.selection.imputed.rows:
            # The weights balance the completed column, so this is as in balance().
            completed = arms.described(
                spec.sample.column(name), is_coded(fit, name), labels
            )
            gaps_of = {key: gaps for key, _, gaps in completed}
            described = [(key, v, gaps_of.get(key, own)) for key, v, own in described]
        rows += described
    index = pd.MultiIndex.from_tuples(
        [tuple(map(_as_text, row[0])) for row in rows], names=["variable", "level"]
    )
    values, gaps = (np.array([row[i] for row in rows]) for i in (1, 2))
    columns: dict[tuple[str, str, str], Array] = {}
    # A dose has no balancing weights, so it is described just once.
    for i, when in enumerate([BEFORE] if doses else [BEFORE, AFTER]):
        for k, arm in enumerate(spec.treatment.groups):
            statistics = zip(_STATISTICS, values[:, i, k].T, strict=True)
            columns |= {
                (when, _as_text(labels(arm)), name): v for name, v in statistics
            }
        if not doses:
            columns[when, "SMD", ""] = gaps[:, i]
    for i, name in enumerate(["with the dose", "with its residual"][: len(doses)]):
        columns["Correlation", name, ""] = gaps[:, i]
    table = pd.DataFrame(columns, index)
    if spec.selection.sample_weights is not None:
        table.columns.names = [_WEIGHTED, None, None]
    return table


def _as_text(label: str) -> str:
    """Put a space before a label that a spreadsheet would run as a formula."""
    return f" {label}" if re.match(r"=|[-+@].*[A-Za-z].*[(|!]", label) else label


def as_seen(fit: Fit, name: str) -> Column:
    """Give a column without any values that were imputed."""
    column, imputed = fit.spec.sample.per_row(name, name), fit.spec.selection.imputed
    if imputed is None or name not in imputed.rows:
        return column
    blank = np.nan if column.kind == "number" else -1
    return replace(column, values=np.where(imputed.rows[name], blank, column.values))


def is_coded(fit: Fit, name: str) -> bool:
    expressions = (f.expression for design in fit.spec.designs for f in design.factors)
    return any(e.coding and e.is_plain and e.variables == (name,) for e in expressions)


@dataclass(frozen=True, eq=False)
class _Arms:
    """The rows of each arm, the weights before and after, and any doses."""

    members: list[Array]
    weights: tuple[Array, Array]
    doses: list[Array]
    frequencies: Frequencies

    def sizes(self) -> _Row:
        sizes = np.full((2, len(self.members), 3), np.nan)
        sizes[0, :, 0] = list(map(self.frequencies.count, self.members))
        sizes[1, :, 0] = [
            effective_size(self.weights[1][m], self.frequencies[m])
            for m in self.members
        ]
        return ("Rows", ""), sizes, [np.nan, np.nan]

    def described(
        self, column: Column, as_levels: bool, labels: Labels
    ) -> Iterator[_Row]:
        name, seen, values = labels(column.name), ~column.missing, column.values
        if column.kind == "number" and not as_levels:
            is_binary = bool(np.isin(values[seen], (0, 1)).all())
            level = labels.level(column.name, 1) if is_binary else "mean (SD)"
            yield (name, level), *self._row(values, seen, is_binary)
        elif len((coded := column.as_labels()).levels) > MANY_LEVELS:
            arms = [rows & seen for rows in self.members]
            gaps = by_level(
                coded.values, len(coded.levels), arms, self.weights, self.doses
            )
            blank = np.full((2, len(arms), 3), np.nan)
            yield (
                (name, f"{len(coded.levels):,} levels"),
                blank,
                list(furthest(gaps)[:2]),
            )
        else:
            for code, level in enumerate(coded.levels):
                dummy = (coded.values == code) * 1.0
                yield (
                    (name, labels.level(column.name, level)),
                    *self._row(dummy, seen, True),
                )
        if not seen.all():
            level = labels.level(column.name, missing_label(column.levels))
            yield (name, level), *self._row(~seen * 1.0, np.ones_like(seen), True)

    def _row(
        self, values: Array, seen: Array, is_binary: bool
    ) -> tuple[Array, list[float]]:
        arms = [np.flatnonzero(rows & seen) for rows in self.members]
        by_arm = [values[rows] for rows in arms]
        people = [self.frequencies[rows] for rows in arms]
        weights = [[w[rows] for rows in arms] for w in self.weights]
        statistics = np.array(
            [
                [
                    _statistics(*of_arm, is_binary)
                    for of_arm in zip(by_arm, each, people, strict=True)
                ]
                for each in weights
            ]
        )
        statistics[1, :, 0] = np.nan
        before = self.weights[0][seen]
        gaps = [correlation(values[seen], dose[seen], before) for dose in self.doses]
        return statistics, gaps or compare_arms(by_arm, weights[0], weights[1], people)[
            :2
        ]


def _statistics(
    values: Array, weights: Array, frequencies: Frequencies, is_binary: bool
) -> tuple[float, ...]:
    if not weights.any():
        return np.nan, np.nan, np.nan
    shares = weights / weights.sum()
    # Taken from one of the values, a constant has no spread at all.
    mean = values[0] + shares @ (values - values[0])
    spare = 1 - shares @ frequencies.per_person(shares)
    if is_binary:
        return frequencies.count(values), mean, np.nan
    return (
        frequencies.total(len(values)),
        mean,
        np.sqrt(shares @ (values - mean) ** 2 / spare) if spare > 0 else np.inf,
    )


def formatted(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Write each arm's statistics in one cell."""
    sds = table.loc[:, table.columns.get_level_values(2) == "sd"].to_numpy()
    least = np.where(sds > 0, sds, np.inf).min(axis=1)
    # A standard deviation keeps at least two digits.
    places = np.maximum(decimals, 1 - np.floor(np.log10(least))).astype(int)

    def cell(count: float, mean: float, sd: float, digits: int) -> str:
        if np.isnan(mean):
            return "" if np.isnan(count) else f"{count:,.0f}"
        if not np.isnan(sd):
            return f"{mean:,.{digits}f} ({sd:,.{digits}f})".replace("inf", "n/a")
        share = f"{mean:.{decimals}%}"
        return share if np.isnan(count) else f"{count:,.0f} ({share})"

    cells = {}
    for key in dict.fromkeys(column[:2] for column in table.columns):
        values = table.loc[
            :, [column[:2] == key for column in table.columns]
        ].to_numpy()
        if values.shape[1] == 1:
            cells[key] = ["" if np.isnan(v) else f"{v:z.3f}" for v in values[:, 0]]
        else:
            cells[key] = list(map(cell, *values.T, places))
    return pd.DataFrame(cells, table.index).rename_axis(columns=table.columns.names[:2])
