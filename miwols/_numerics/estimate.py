"""Estimates with their covariance: intervals and tests for any contrast."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from miwols._numerics.linalg import triangular
from miwols._typing import Array


@dataclass(eq=False)
class Estimate:
    """
    Estimates whose covariance is ``root.T @ root``.

    A contrast of the root keeps twice the digits of a contrast of the
    covariance. `df_of` gives the t degrees of freedom for rows of contrasts, and
    is None under the normal distribution. `draws` come from a bootstrap.
    """

    value: Array
    root: Array
    df_of: Callable[[Array], Array] | None = None
    draws: Array | None = None

    def contrast(self, rows: Array) -> "Estimate":
        df_of = self.df_of
        return Estimate(
            rows @ self.value,
            self.root @ rows.T,
            df_of and (lambda inner: df_of(inner @ rows)),
        )

    def __getitem__(self, part: slice) -> "Estimate":
        selected = self.contrast(np.eye(len(self.value))[part])
        selected.draws = None if self.draws is None else self.draws[:, part]
        return selected

    def rows(self, contrasts: Array | None = None) -> "Rows":
        """Estimate each contrast apart from the others; by default, each value."""
        if contrasts is None:
            contrasts = np.eye(len(self.value))
        root = self.root
        if len(root) > root.shape[1]:
            root = triangular(root)
        return Rows(
            contrasts @ self.value,
            np.linalg.norm(contrasts @ root.T, axis=1),
            None if self.df_of is None else self.df_of(contrasts),
        )

    def wald(self, null: Array | float = 0.0) -> tuple[float, int, float | None]:
        """Give the Wald statistic, its rank and the denominator's df."""
        scale = np.linalg.norm(self.root, axis=0)
        scale[scale == 0] = 1
        _, singular, axes = np.linalg.svd(self.root / scale, full_matrices=False)
        keep = singular > 1e-9 * singular.max()
        # Uncorrelated contrasts with unit variance, whose squares add up.
        independent = axes[keep] / singular[keep, None] / scale
        statistic = float(np.sum((independent @ (self.value - null)) ** 2))
        if self.df_of is None or not keep.any():
            return statistic, int(keep.sum()), None
        return statistic, int(keep.sum()), _pooled_df(self.df_of(independent))


def fixed_df(df: float) -> Callable[[Array], Array]:
    """Give every contrast the same degrees of freedom."""
    return lambda contrasts: np.full(len(contrasts), float(df))


def _pooled_df(df: Array) -> float:
    """Match the mean of an F distribution, as Fai and Cornelius (1996) do."""
    if df.min() <= 2 or df.min() == df.max():
        return float(df.min())
    expected = np.sum(df / (df - 2))
    return float(2 * expected / (expected - len(df)))


@dataclass(eq=False)
class Rows:
    """Separate estimates, each with its standard error and any t df."""

    value: Array
    std_err: Array
    df: Array | None

    @cached_property
    def statistic(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.value / self.std_err

    @property
    def p_value(self) -> Array:
        tail = -np.abs(self.statistic)
        return 2 * (
            special.ndtr(tail) if self.df is None else special.stdtr(self.df, tail)
        )

    def interval(self, alpha: float) -> tuple[Array, Array]:
        level = 1 - alpha / 2
        quantile = (
            special.ndtri(level) if self.df is None else special.stdtrit(self.df, level)
        )
        margin = quantile * self.std_err
        return self.value - margin, self.value + margin
