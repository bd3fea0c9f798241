"""
Each cluster's own block of ``(I - H)(I - H)'``, and its inverse square root.

That block is ``I + Z K Z'``, where Z has the hat matrix's two factors side by side. Of
a large factor's columns, only those of the cluster's own levels are needed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from miwols._covariance.degrees_of_freedom import Units, hat_middle
from miwols._numerics.coded import Coded
from miwols._numerics.influence import EXACT_FIT, Residuals
from miwols._numerics.linalg import has_many_levels, hstack
from miwols._numerics.wide import ArrayOrWide, entries_at, full, sparse
from miwols._typing import Array


class Batch(NamedTuple):
    """Clusters of one size: their rows, and how far each of some axes is stretched."""

    rows: Array
    axes: Array
    stretch: Array

    @classmethod
    def of(cls, rows: Array, z: Array, middle: Array) -> "Batch":
        q, r = np.linalg.qr(z) if z.shape[1] > z.shape[2] else (None, z)
        values, vectors = np.linalg.eigh(r @ middle @ r.swapaxes(1, 2))
        # A direction that the model fits exactly, as a cluster's own dummy, gets 0.
        kept = np.where(1 + values > EXACT_FIT, 1 + values, np.inf)
        return cls(rows, vectors if q is None else q @ vectors, kept**-0.5 - 1)

    def change(self, columns: Array) -> Array:
        along = self.axes.swapaxes(1, 2) @ columns[self.rows]
        return self.axes @ (self.stretch[..., None] * along)


def batches(model: Residuals, units: Units) -> Iterator[Batch]:
    assert units.groups is not None
    root = units.frequencies.root
    if any(has_many_levels(side.matrix) for side in model.x):
        ones = np.ones(len(units.groups))
        x, w = map(Coded.of, model.sides(root.in_all(ones), root.per_person(ones)))
        middle = units.coupling([model])
        if _are_equal(x, w):  # As for a logit, which then has half the columns.
            fold = np.arange(x.shape[1]), x.shape[1] + np.arange(x.shape[1])
            first, *others = (middle[i][:, j] for i in fold for j in fold)
            yield from _with_levels(x, sum(others, first), units.groups)
        else:
            both = Coded.of(hstack([(1.0, x), (1.0, w)]))
            yield from _with_levels(both, middle, units.groups)
        return
    left, right = model.hat_factors()
    left, right = root.in_all(left), root.per_person(right)
    middle = hat_middle(right.T @ right)
    for _, rows in _of_one_size(units.groups):
        yield Batch.of(rows, np.concatenate([left[rows], right[rows]], axis=2), middle)


def _are_equal(x: Coded, w: Coded) -> bool:
    return all(
        a.table is b.table and np.allclose(a.scale, b.scale, 1e-13, 0)
        for a, b in zip(x.blocks, w.blocks, strict=True)
    )


def _of_one_size(groups: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the clusters of each size, and their rows."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        yield clusters, order[starts[clusters, None] + np.arange(size)]


def _with_levels(z: Coded, middle: ArrayOrWide, groups: Array) -> Iterator[Batch]:
    border, levels = np.flatnonzero(~z.is_level), np.flatnonzero(z.is_level)
    shared, entries = np.ascontiguousarray(z[:, border]), z[:, levels].tocsr().tocoo()
    # Number each cluster's own levels from 0.
    pairs, of_entry = np.unique(
        groups[entries.row] * len(levels) + entries.col, return_inverse=True
    )
    owners = pairs // len(levels)
    counts = np.bincount(owners, minlength=groups.max() + 1)
    firsts = np.cumsum(counts) - counts
    places = entries.row, of_entry - firsts[owners[of_entry]]
    own = sparse(entries.data, *places, (len(groups), max(counts.max(), 1)))
    tall = full(middle[:, border])
    for number in np.unique(counts):
        # Sparse matrices are slow to index, so do that once for many sizes.
        [clusters] = np.nonzero(counts == number)
        [members] = np.nonzero(counts[groups] == number)
        local = own[members, :][:, :number].toarray()
        columns = levels[
            pairs[firsts[clusters, None] + np.arange(number)] % len(levels)
        ]
        among = _among(middle, columns)
        for alike, at in _of_one_size(np.searchsorted(clusters, groups[members])):
            rows, side = members[at], tall[columns[alike]]
            corner = np.broadcast_to(tall[border], (len(at), *2 * border.shape))
            of_cluster = np.block([[corner, side.swapaxes(1, 2)], [side, among[alike]]])
            z_of_cluster = np.concatenate([shared[rows], local[at]], axis=2)
            yield Batch.of(rows, z_of_cluster, of_cluster)


def _among(matrix: ArrayOrWide, columns: Array) -> Array:
    """For each row of positions, give the square part of a matrix at them."""
    down, across = np.broadcast_arrays(columns[:, :, None], columns[:, None])
    return entries_at(matrix, down.ravel(), across.ravel()).reshape(down.shape)
