"""Sandwich covariances, and Satterthwaite's degrees of freedom."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from miwols._numerics.estimate import Estimate, fixed_df
from miwols._numerics.influence import EXACT_FIT, Influence, Statistic
from miwols._numerics.linalg import gram_root, row_blocks
from miwols._typing import Array

_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The options of a sandwich; `groups` numbers the clusters from 0."""

    cov_type: str = "HC0"
    adjust_propensity: bool = True
    use_t: bool = False
    groups: Array | None = None
    use_correction: bool = True

    @property
    def uses_satterthwaite(self) -> bool:
        return self.use_t and self.cov_type == "HC2"

    def estimate(
        self, statistic: Statistic, rows: int, width: int, root: Array | None = None
    ) -> Estimate:
        """Add inference to a statistic from a model of this many rows and columns."""
        if root is None:
            root = self.root(statistic.influence()) * np.sqrt(self._factor(rows, width))
        if not self.use_t:
            return Estimate(statistic.value, root)
        if self.uses_satterthwaite:
            return Estimate(
                statistic.value, root, lambda c: satterthwaite(statistic.influence(), c)
            )
        df = rows - width if self.groups is None else self.groups.max()
        return Estimate(statistic.value, root, fixed_df(df))

    def root(self, influence: Influence) -> Array:
        """Give a square root of the covariance, before any small-sample factor."""
        if not self.adjust_propensity:
            influence = influence.with_known_propensity()
        power = _LEVERAGE_POWER.get(self.cov_type, 0.0)

        def blocks() -> Iterator[Array]:
            return influence.blocks(lambda equations: equations.inflated(power))

        if self.groups is None:
            return gram_root(blocks, influence.width)
        sums = np.zeros((self.groups.max() + 1, influence.width))
        for rows, block in zip(row_blocks(len(self.groups)), blocks(), strict=True):
            present, local = np.unique(self.groups[rows], return_inverse=True)
            entries = np.ones(len(local)), (local, np.arange(len(local)))
            sums[present] += scipy.sparse.csr_array(entries) @ block
        return gram_root(lambda: [sums], influence.width)

    def _factor(self, rows: int, width: int) -> float:
        """Give statsmodels' small-sample factor."""
        if self.cov_type == "HC1":
            return rows / (rows - width)
        if self.groups is not None and self.use_correction:
            clusters = int(self.groups.max()) + 1
            return clusters / (clusters - 1) * (rows - 1) / (rows - width)
        return 1.0


def _outcome_loadings(influence: Influence, power: float = 0.5) -> Iterator[Array]:
    """Yield how much each row's outcome moves the estimates, over (1 - h)**power."""
    for equations, parts in influence.by_equations().items():
        if equations.kind == "outcome":
            yield from parts.blocks(lambda block: block.slack**-power if power else 1)


def satterthwaite(influence: Influence, contrasts: Array, power: float = 0.5) -> Array:
    """
    Give each contrast's effective degrees of freedom, ``sum(g)**2 / sum(g**2)``.

    Row i has ``g = (c @ loading_i)**2 / (1 - h_i)``: its share of the variance if
    all outcomes were equally noisy.
    """
    distinct, inverse = np.unique(contrasts, axis=0, return_inverse=True)
    used = np.count_nonzero(distinct, axis=0) > 0
    influence, distinct = influence @ np.eye(len(used))[:, used], distinct[:, used]
    if len(distinct) <= max(used.sum() ** 2, 1):
        first, second = np.zeros((2, len(distinct)))
        for block in _outcome_loadings(influence @ distinct.T, power):
            g = block**2
            first, second = first + g.sum(axis=0), second + (g**2).sum(axis=0)
    else:
        first, second = _moments_of_many(influence, distinct)
    # A contrast that is exactly zero has no variance, and any df will do.
    df = np.divide(first**2, second, out=np.ones(len(first)), where=second > 0)
    return df[inverse.ravel()]


def _moments_of_many(influence: Influence, contrasts: Array) -> tuple[Array, Array]:
    """Get the sums from fourth moments, since a contrast per row would be n by n."""
    root = gram_root(lambda: _outcome_loadings(influence), influence.width)
    whitened, contrasts = influence @ np.linalg.pinv(root, 1e-14), contrasts @ root.T
    i, j = np.triu_indices(influence.width)
    moments = np.zeros((len(i), len(i)))
    for block in _outcome_loadings(whitened):
        pairs = block[:, i] * block[:, j]
        moments += pairs.T @ pairs
    second = np.empty(len(contrasts))
    for rows in row_blocks(len(contrasts)):
        pairs = contrasts[rows, i] * contrasts[rows, j] * np.where(i == j, 1, 2)
        second[rows] = np.einsum("ij,ij->i", pairs @ moments, pairs)
    return (contrasts**2).sum(axis=1), second


def effective_df(influence: Influence, enough: float) -> Array:
    """Give each estimate's Satterthwaite df, roughly if all are far past `enough`."""
    identity = np.eye(influence.width)
    rough = satterthwaite(influence, identity, power=0)  # Leverages are the slow part.
    return rough if rough.min() > 100 * enough else satterthwaite(influence, identity)


def rests_on_exact_fit(influence: Influence) -> Array:
    """Mark the estimates that depend on a row of leverage 1, whose noise is hidden."""
    found = np.zeros(influence.width, dtype=bool)
    for equations, parts in influence.by_equations().items():
        size = np.abs(equations.resid)
        # Such a row has no residual, which is quicker to rule out.
        if equations.kind == "outcome" and size.min() <= 1e-9 * size.max():
            squares = np.vstack(list(parts.blocks(lambda _: 1.0))) ** 2
            exact = squares[equations.slack <= EXACT_FIT].sum(axis=0)
            found |= exact > 0.01 * squares.sum(axis=0)
    return found
