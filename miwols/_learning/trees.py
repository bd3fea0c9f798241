"""
Small regression trees on columns that are already binned, grown best leaf first.

Their nodes are the steps beside the default learner's splines. They are the trees that
scikit-learn grows, but it would sort the columns again for each of the many fits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from miwols._typing import Array

FEWEST_IN_LEAF = 20
# The rows of a node's running sums. Without weights, the first two are the same row.
_COUNT, _WEIGHT, _TOTAL = 0, -2, -1


class Bins:
    """Each column's bins, numbered on from those of the columns before it."""

    def __init__(self, binned: Array) -> None:
        sizes = binned.max(axis=0) + 1
        self._starts = np.cumsum(sizes)[:-1]
        self.by_row = np.ascontiguousarray(binned + np.append(0, self._starts))
        self.by_column = np.ascontiguousarray(self.by_row.T)
        self.column = np.repeat(np.arange(len(sizes)), sizes)

    def running(self, rows: Array, values: Sequence[Array | None]) -> Array:
        """Add up some rows' `values` as far as each bin of a column. None counts."""
        bins, width = self.by_row.take(rows, axis=0).ravel(), len(self.by_column)
        sums = np.empty((len(values), len(self.column)))
        for out, each in zip(sums, values, strict=True):
            of_rows = None if each is None else each.take(rows)
            spread = None if of_rows is None else of_rows.repeat(width)
            out[:] = np.bincount(bins, spread, len(out))
            # Each column then starts from 0, since the one before has the same total.
            out[self._starts] -= len(rows) if of_rows is None else of_rows.sum()
        return sums.cumsum(axis=1, out=sums)


class Node(NamedTuple):
    """The rows that reach a node, its `running` sums, and the bin best to split at."""

    rows: Array
    running: Array
    gain: float
    bin: int


class Trees:
    """Trees that are fitted to the `inside` rows, and that every row goes through."""

    def __init__(self, bins: Bins, inside: Array, weights: Array) -> None:
        self._bins, self._inside = bins, inside
        self._is_inside = np.zeros(len(bins.by_row), dtype=bool)
        self._is_inside[inside] = True
        self._weights = weights
        # Without weights, the counts stand for them.
        self._sizes = [None] if (weights == 1).all() else [None, _rounded(weights)]
        self._root_sizes = bins.running(inside, self._sizes)

    def nodes(self, y: Array, leaves: int) -> Array:
        """Give a column for each node but the root, which marks the rows in it."""
        bins, weighted = self._bins, _rounded(self._weights * y)
        everyone = np.ones(len(self._is_inside), dtype=bool)
        running = np.vstack([self._root_sizes, bins.running(self._inside, [weighted])])
        unsplit, columns = _best_splits([everyone], running[None]), list[Array]()
        while len(unsplit) < leaves:
            best = max(range(len(unsplit)), key=lambda i: unsplit[i].gain)
            if not unsplit[best].gain > 0:
                break
            node = unsplit.pop(best)
            # The cut lies midway to the next bin that has a row.
            counts = node.running[_COUNT, node.bin :]
            cut = node.bin + int((counts > counts[0]).argmax()) // 2
            is_left = bins.by_column[bins.column[node.bin]] <= cut
            sides = [node.rows & is_left, node.rows & ~is_left]
            if len(unsplit) + 2 == leaves:
                columns += sides
                break
            # Only the smaller side is added up. The other has what is left.
            if 2 * counts[0] > counts[-1]:
                sides.reverse()
            rows = (sides[0] & self._is_inside).nonzero()[0]
            smaller = bins.running(rows, [*self._sizes, weighted])
            unsplit += _best_splits(sides, np.array([smaller, node.running - smaller]))
            columns += sides
        return np.reshape(columns, (-1, len(everyone))).T


def _best_splits(rows: list[Array], running: Array) -> list[Node]:
    """Find each node's split with the largest ``sum(w y)**2 / sum(w)`` on its sides."""
    beyond = running[..., -1:] - running
    # The tiny weight makes an empty side gain 0.
    gains, further = (
        np.square(side[:, _TOTAL]) / (side[:, _WEIGHT] + 1e-100)
        for side in (running, beyond)
    )
    unsplit = gains[:, -1].tolist()
    gains += further
    gains[np.minimum(running[:, _COUNT], beyond[:, _COUNT]) < FEWEST_IN_LEAF] = -np.inf
    return [
        Node(rows[i], running[i], gains[i, at] - unsplit[i], at)
        for i, at in enumerate(gains.argmax(axis=1).tolist())
    ]


def _rounded(values: Array) -> Array:
    """
    Round to the finest grid on which every sum over the rows is exact.

    Splits that tie then do so exactly, whatever the order of the rows.
    """
    unit = 2.0 ** (np.frexp(np.abs(values).sum())[1] - 50)
    return np.rint(values / unit) * unit
