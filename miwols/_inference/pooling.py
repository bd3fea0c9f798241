"""Rubin's rules, for the estimates and the fits of several imputations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from miwols._checks import Note, found, passed
from miwols._covariance.estimate import Estimate, root_of
from miwols._inference.ensemble import Ensemble, merged
from miwols._inference.fit import Fit
from miwols._numerics.linalg import generalised_inverse
from miwols._numerics.stack import stacked
from miwols._numerics.wide import ArrayOrWide
from miwols._typing import Array

# The Monte Carlo error, as a share of the standard error, for a note and a warning.
# At the second, one seed in twenty moves the estimate by half its standard error.
_ENOUGH, _TOO_FEW = 0.1, 0.25


@dataclass(frozen=True, eq=False)
class Pooled(Estimate):
    """
    The mean of m estimates, with the total covariance ``U + (1 + 1/m) B``.

    `between` is the root of the second term, with a row for each imputation. Here
    `df_of` gives the degrees of freedom that complete data would have.
    """

    between: Array = field(kw_only=True)

    def contrast(self, rows: Array) -> "Pooled":
        return _with(super().contrast(rows), self.between @ rows.T)

    def __getitem__(self, part: slice | Array) -> "Pooled":
        return _with(super().__getitem__(part), self.between[:, part])

    @cached_property
    def share(self) -> Array:
        """The share of each variance that is due to the missing values."""
        added = np.linalg.norm(self.between, axis=0)
        return np.minimum(added / np.where(self.std_err == 0, 1, self.std_err), 1) ** 2

    @cached_property
    def df(self) -> Array | None:
        """Barnard and Rubin's degrees of freedom."""
        if (complete := self.own_df()) is None:
            return None
        return _joined(self.share**2 / (len(self.between) - 1), complete, self.share)

    @property
    def missing_information(self) -> Array:
        assert self.df is not None
        return self.share + (1 - self.share) * 2 / (self.df + 3)

    @property
    def monte_carlo_error(self) -> Array:
        return self.std_err * np.sqrt(self.share / (len(self.between) + 1))

    def wald(self, null: Array | float = 0.0) -> tuple[float, int, float | None]:
        """Give Li, Raghunathan and Rubin's test, since m rows say little about B."""
        if len(self.value) == 1 or np.isnan(self.std_err).any():
            statistic, rank, _ = super().wald(null)
            return statistic, rank, None if self.df is None else float(self.df[0])
        added, scale = (
            self.between.T @ self.between,
            np.where(self.std_err > 0, self.std_err, 1),
        )
        within = self.covariance - added
        root = root_of(within / np.outer(scale, scale), 1e-13) * scale
        alone = Estimate(
            self.value, root, self.df_of, contrasts=self.contrasts, floor=self.floor
        )
        statistic, rank, complete = alone.wald(null)
        r = np.sum(generalised_inverse(within) * added) / rank
        if complete is None:
            return statistic / (1 + r), rank, None
        r, t = max(r, 1e-50), rank * (len(self.between) - 1)
        df = t * (1 + 1 / rank) * (1 + 1 / r) ** 2 / 2
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        return statistic / (1 + r), rank, float(_joined(1 / df, complete, r / (1 + r)))


def _with(estimate: Estimate, between: Array) -> Pooled:
    return Pooled(**estimate.fields, between=between)


def _joined(
    inverse: Array | float, complete: Array | float, share: Array | float
) -> Array:
    """Keep Rubin's df, given by its inverse, below that of the complete data."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return np.asarray(observed / (1 + observed * inverse))


def pool_estimates(parts: Sequence[Estimate], usual_df: float) -> Pooled:
    """Pool estimates. Those that use the normal distribution count as `usual_df`."""
    m, mean = len(parts), Estimate.mean_of(parts)
    is_finite = np.isfinite(mean.value)
    between = np.zeros((m, len(mean.value)))
    between[:, is_finite] = [p.value[is_finite] - mean.value[is_finite] for p in parts]
    between *= np.sqrt((1 + 1 / m) / (m - 1))

    def complete(rows: ArrayOrWide | None) -> Array:
        size = len(mean.value if rows is None else rows)
        each = (part.own_df(rows) for part in parts)
        df = np.mean([np.full(size, np.inf) if v is None else v for v in each], axis=0)
        return np.where(np.isinf(df), usual_df, df)

    degrees = None if parts[0].degrees is None else complete(None)
    root = stacked([mean.root, between])
    return _with(replace(mean, root=root, df_of=complete, degrees=degrees), between)


@dataclass(eq=False)
class PooledFit(Ensemble):
    """The fits of several imputations. The first stands for all in naming things."""

    def combine(self, parts: Sequence[Estimate]) -> Estimate:
        return pool_estimates(parts, self.covariance.usual_df(*self.spec.shape))

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "PooledFit":
        first = fits[0]
        pooled = cls(first.spec, first.estimator, first.covariance, parts=tuple(fits))
        pooled.notes = (*merged(fits, "imputations"), *pooled.precision_notes)
        return pooled

    @property
    def precision_notes(self) -> list[Note]:
        causal, m = self.params[self.causal], len(self.members)
        assert isinstance(causal, Pooled)
        ratios = np.nan_to_num(np.sqrt(causal.share / (m + 1)))
        if ratios.max() <= _ENOUGH:
            return [passed("few-imputations")]
        names = np.array(self.param_names[self.causal])[ratios > _ENOUGH]
        wanted = 10 * int(np.ceil((m + 1) * (ratios.max() / _ENOUGH) ** 2 / 10) + 1)
        note = found(
            "few-imputations",
            matters=bool(ratios.max() > _TOO_FEW),
            estimates=names,
            m=m,
            share=ratios.max(),
            wanted=wanted,
        )
        return [note]


def pooled_chi2(statistics: Array, df: float) -> tuple[float, float]:
    """Give the F statistic and denominator df of Li, Meng, Raghunathan and Rubin."""
    m = len(statistics)
    r = max((1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1), 1e-12)
    statistic = (statistics.mean() / df - (m + 1) / (m - 1) * r) / (1 + r)
    return max(statistic, 0.0), df ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2
