"""Estimates with their covariance: intervals and tests for any contrast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from miwols._numerics.linalg import triangular
from miwols._numerics.stack import Root, by_part, covariance_of, norms_of, stacked
from miwols._numerics.wide import ArrayOrWide, Wide, dense_if_small, full, identity
from miwols._typing import Array

ESTIMATE_COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value"]
# From rows of contrasts to the t degrees of freedom of each.
DegreesOf = Callable[[ArrayOrWide], Array]


@dataclass(frozen=True, eq=False)
class Estimate:
    """
    Estimates whose covariance is ``root.T @ root``, less any ``less.T @ less``.

    A contrast of the root keeps twice the digits of a contrast of the covariance.
    `df_of` is None under the normal distribution, and takes contrasts of the
    estimates from which `contrasts` made these. `draws` come from a bootstrap.
    Those marked `blank` have no standard error, nor has any contrast of them. If
    `is_log`, the values are logarithms and `columns` gives the ratios. A standard
    error at or below `floor` is rounding error, and gives no test. Estimates that are
    taken `apart` have their own `degrees`, and no contrasts.
    """

    value: Array
    root: Root
    df_of: DegreesOf | None = None
    draws: Array | None = None
    contrasts: ArrayOrWide | None = None
    blank: Array | None = None
    is_log: bool = False
    less: Root | None = None
    floor: Array | None = None
    degrees: Array | None = None

    @classmethod
    def of_draws(cls, value: Array, draws: Array) -> "Estimate":
        """Take each estimate's variance from those of its draws that are finite."""
        present = np.isfinite(draws)
        counts = present.sum(axis=0)
        mean = np.where(present, draws, 0).sum(axis=0) / np.maximum(counts, 1)
        root = np.where(present, draws - mean, 0) / np.sqrt(np.maximum(counts - 1, 1))
        return cls(value, root, draws=draws)

    @classmethod
    def mean_of(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Average the values and the covariances, with no degrees of freedom."""
        first, scale = parts[0], np.sqrt(len(parts))

        def each(name: str) -> list[Array]:
            return [v for part in parts if (v := getattr(part, name)) is not None]

        def shrunk(root: ArrayOrWide) -> ArrayOrWide:
            return root * (1 / scale) if isinstance(root, Wide) else root / scale

        with np.errstate(invalid="ignore"):  # Log ratios may be infinite both ways.
            value = np.mean(each("value"), axis=0)
        return cls(
            value,
            by_part(shrunk, stacked(each("root"))),
            blank=np.any(each("blank"), axis=0) if each("blank") else None,
            is_log=first.is_log,
            less=by_part(shrunk, stacked(each("less"))) if each("less") else None,
            floor=np.mean(each("floor"), axis=0) if each("floor") else None,
        )

    @property
    def fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(Estimate)}

    def with_covariance(self, covariance: Array) -> "Estimate":
        return replace(Estimate(**self.fields), root=root_of(covariance), less=None)

    def apart(self) -> "Estimate":
        """Forget the covariances, which for an estimate per row take much room."""
        df = np.full(len(self.value), np.inf) if self.df is None else self.df
        root, blank = np.nan_to_num(self.std_err)[None], np.isnan(self.std_err)
        return Estimate(self.value, root, blank=blank, floor=self.floor, degrees=df)

    def contrast(self, rows: Array) -> "Estimate":
        def of_rows(root: ArrayOrWide) -> Array:
            return full(root @ rows.T)

        root = self.root
        if isinstance(root, np.ndarray) and len(root) > root.shape[1]:
            root = triangular(root)
        blank = None if self.blank is None else rows[:, self.blank] != 0
        return Estimate(
            rows @ self.value,
            by_part(of_rows, root),
            self.df_of,
            contrasts=self._original(rows),
            blank=None if blank is None else np.count_nonzero(blank, axis=1) > 0,
            less=None if self.less is None else by_part(of_rows, self.less),
            floor=None if self.floor is None else np.abs(rows) @ self.floor,
        )

    def __getitem__(self, part: slice | Array) -> "Estimate":
        def chosen(root: ArrayOrWide) -> ArrayOrWide:
            return dense_if_small(root[:, part])

        return Estimate(
            self.value[part],
            by_part(chosen, self.root),
            self.df_of,
            None if self.draws is None else self.draws[:, part],
            self._original(dense_if_small(identity(len(self.value))[part])),
            None if self.blank is None else self.blank[part],
            self.is_log,
            None if self.less is None else by_part(chosen, self.less),
            None if self.floor is None else self.floor[part],
            None if self.degrees is None else self.degrees[part],
        )

    def _original(self, rows: ArrayOrWide) -> ArrayOrWide:
        return rows if self.contrasts is None else rows @ self.contrasts

    @cached_property
    def std_err(self) -> Array:
        is_blank = ~np.isfinite(self.value) | (
            False if self.blank is None else self.blank
        )
        std_err = norms_of(self.root)
        if self.less is not None:
            variance = std_err**2 - norms_of(self.less) ** 2
            std_err, is_blank = np.sqrt(np.abs(variance)), is_blank | (variance < 0)
        return np.where(is_blank, np.nan, std_err)

    @property
    def covariance(self) -> Array:
        total = covariance_of(self.root)
        return total if self.less is None else total - covariance_of(self.less)

    @cached_property
    def df(self) -> Array | None:
        return self.own_df()

    def own_df(self, rows: ArrayOrWide | None = None) -> Array | None:
        """Give what `df_of` says of these estimates, or of some contrasts of them."""
        if self.degrees is not None or self.df_of is None:
            return self.degrees
        if rows is not None:
            return self.df_of(self._original(rows))
        if self.contrasts is None:
            return self.df_of(identity(len(self.value)))
        return self.df_of(self.contrasts)

    def statistic(self, null: Array | float = 0.0) -> Array:
        is_real = self.std_err > (0 if self.floor is None else self.floor)
        return (self.value - null) / np.where(is_real, self.std_err, np.nan)

    @property
    def p_value(self) -> Array:
        tail, df = -np.abs(self.statistic()), self.df
        return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        level, df = 1 - alpha / 2, self.df
        quantile = special.ndtri(level) if df is None else _t_quantile(df, level)
        margin = quantile * self.std_err
        return self.value - margin, self.value + margin

    def columns(self, alpha: float) -> Array:
        """Give a row of ESTIMATE_COLUMNS for each estimate."""
        value, std_err, (lower, upper) = self.value, self.std_err, self.interval(alpha)
        if self.is_log:
            with np.errstate(over="ignore"):
                value, lower, upper = np.exp([value, lower, upper])
            std_err = value * std_err
        return np.column_stack([value, std_err, lower, upper, self.p_value])

    def wald(self, null: Array | float = 0.0) -> tuple[float, int, float | None]:
        """Give the Wald statistic, its rank and the denominator's df."""
        # A constraint that is 0 = 0 only lowers the rank.
        if (np.isnan(self.statistic()) & (self.std_err != 0)).any():
            return np.nan, len(self.value), None if self.df_of is None else np.nan
        scale = np.where(self.std_err > 0, self.std_err, 1)
        root = self.root / scale
        if self.less is not None:
            root = root_of(self.covariance / np.outer(scale, scale))
        _, singular, axes = np.linalg.svd(root, full_matrices=False)
        keep = singular > 1e-9 * singular.max()
        # Uncorrelated contrasts with unit variance, whose squares add up.
        independent = axes[keep] / singular[keep, None] / scale
        statistic = float(np.sum((independent @ (self.value - null)) ** 2))
        df = self.contrast(independent).df if keep.any() else None
        return statistic, int(keep.sum()), None if df is None else _pooled_df(df)


def _t_quantile(df: Array, level: float) -> Array:
    """Polish SciPy's quantile, which older versions give to only eight digits."""
    rough = special.stdtrit(df, level)
    with np.errstate(all="ignore"):
        tail, nearby = (special.stdtr(df, -rough * v) for v in (1, 1 + 1e-6))
        change = 1e-6 * (tail - (1 - level)) / (tail - nearby)
    return rough * (1 + np.where(np.abs(change) < 1e-6, change, 0))


def root_of(covariance: Array, least: float = 0.0) -> Array:
    """Give a square root, without any direction whose variance is `least` or less."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.where(values > least, values, 0))).T


def fixed_df(df: float) -> DegreesOf:
    """Give every contrast the same degrees of freedom."""
    return lambda contrasts: np.full(len(contrasts), float(df))


def _pooled_df(df: Array) -> float:
    """Match the mean of an F distribution, as Fai and Cornelius (1996) do."""
    if df.min() <= 2 or df.min() == df.max():
        return float(df.min())
    expected = np.sum(df / (df - 2))
    return float(2 * expected / (expected - len(df)))


def estimate_frame(parts: Sequence[Estimate], index: Any, alpha: float) -> pd.DataFrame:
    """Lay out estimates as every table of them is."""
    values = np.vstack([part.columns(alpha) for part in parts])
    table = pd.DataFrame(values, index, ESTIMATE_COLUMNS)
    table.attrs["alpha"] = alpha
    return table
