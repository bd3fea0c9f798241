"""How much information an estimate rests on, as degrees of freedom."""

from collections.abc import Iterator

import numpy as np

from miwols._numerics.influence import EXACT_FIT, Influence
from miwols._numerics.linalg import gram_root, row_blocks
from miwols._typing import Array


def _outcome_loadings(influence: Influence, power: float = 0.5) -> Iterator[Array]:
    """Yield how much each row's outcome moves the estimates, over (1 - h)**power."""
    for residuals, parts in influence.by_model().items():
        if residuals.kind == "outcome":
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
    for residuals, parts in influence.by_model().items():
        size = np.abs(residuals.values)
        # Such a row has no residual, which is quicker to rule out.
        if residuals.kind == "outcome" and size.min() <= 1e-9 * size.max():
            squares = np.vstack(list(parts.blocks(lambda _: 1.0))) ** 2
            exact = squares[residuals.slack <= EXACT_FIT].sum(axis=0)
            found |= exact > 0.01 * squares.sum(axis=0)
    return found
