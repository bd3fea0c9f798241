"""The median over several splits into folds, as in Chernozhukov and others (2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from miwols._covariance.estimate import Estimate
from miwols._inference.ensemble import Ensemble, merged
from miwols._inference.fit import Fit
from miwols._inference.pooling import PooledFit
from miwols._numerics.stack import by_part, norms_of, stacked
from miwols._numerics.wide import ArrayOrWide, Wide, diagonal
from miwols._typing import Array


@dataclass(eq=False)
class RepeatedFit(Ensemble):
    """The fits of one study with learners, each on other folds."""

    def combine(self, parts: Sequence[Estimate]) -> Estimate:
        """Give the median of each variance plus its squared gap from the median."""
        values, first = np.array([part.value for part in parts]), parts[0]
        with np.errstate(invalid="ignore"):  # A log ratio may be infinite.
            value = np.median(values, axis=0)
            gaps = np.where(np.isfinite(values - value), values - value, 0)
        variance = np.median(np.square([p.std_err for p in parts]) + gaps**2, axis=0)
        mean = Estimate.mean_of(parts)
        # The correlations are those of the mean covariance.
        root = stacked([mean.root, gaps / np.sqrt(len(parts))])
        size = norms_of(root)
        scale = np.sqrt(np.nan_to_num(variance)) / np.where(size > 0, size, 1)

        def scaled(part: ArrayOrWide) -> ArrayOrWide:
            return part @ diagonal(scale) if isinstance(part, Wide) else part * scale

        def df_of(rows: ArrayOrWide) -> Array:
            return np.asarray(first.own_df(rows))

        uses_t = first.df_of is not None
        degrees = (
            None
            if first.degrees is None or np.isinf(first.degrees).all()
            else first.degrees
        )
        return replace(
            mean,
            value=value,
            root=by_part(scaled, root),
            df_of=df_of if uses_t else None,
            degrees=degrees,
        )


def together(fits: Sequence[Fit]) -> Fit:
    """Report some fits as one: repeated splits by their median, imputations pooled."""
    first, learned = fits[0], fits[0].spec.learned
    if len(fits) == 1:
        return first
    if learned is None or learned.repeats == 1:
        return PooledFit.of(fits)
    notes = tuple(merged(fits, "splits"))
    return RepeatedFit(
        first.spec, first.estimator, first.covariance, notes=notes, parts=fits
    )
