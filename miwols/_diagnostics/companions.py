"""Confounders that are blank together, as the results of one blood test are."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from miwols._data.sample import Sample
from miwols._study.specification import Specification
from miwols._typing import Array

# Another column must be blank this much more often in a column's gaps than elsewhere,
# and by this many standard errors.
_APART, _LEAST_Z = 0.2, 4
# Each pattern takes two fits, so rarer ones count as the nearest of these.
_MOST_PATTERNS = 4


class Blanks(NamedTuple):
    """Some columns' `names`, the `rows` that lack them, and those with all `seen`."""

    names: tuple[str, ...]
    rows: Array
    seen: Array


def companions_of(spec: Specification, name: str) -> list[str]:
    """Name the confounders whose values tend to be missing where this one's are."""
    sample, gaps = spec.sample, spec.sample.column(name).missing
    designs = [design for design in (spec.free, spec.propensity) if design]
    valued = {v for design in designs for c in design.columns for v in c.variables}
    sizes = np.array([sample.count(gaps), sample.count(~gaps)])

    def is_tied(blank: Array) -> bool:
        counts = np.array([sample.count(blank & gaps), sample.count(blank & ~gaps)])
        apart, share = np.subtract(*counts / sizes), counts.sum() / sizes.sum()
        error = np.sqrt(share * (1 - share) * (1 / sizes).sum())
        return bool(apart > max(_APART, _LEAST_Z * error))

    others = (other for other in spec.partial if other != name and other in valued)
    return [other for other in others if is_tied(sample.column(other).missing)]


def blank_with(sample: Sample, name: str, companions: Sequence[str]) -> list[Blanks]:
    """Split a column's gaps by which of its companions are blank too."""
    names, gaps = (name, *companions), sample.column(name).missing
    masks = np.column_stack([sample.column(column).missing for column in names])
    distinct, codes = np.unique(masks[gaps], axis=0, return_inverse=True)
    sizes = sample.frequencies[gaps].by_code(codes.ravel())
    common = distinct[np.argsort(-sizes, kind="stable")[:_MOST_PATTERNS]]
    nearest = np.argmin([(masks != mask).sum(axis=1) for mask in common], axis=0)
    return [
        Blanks(
            tuple(compress(names, mask)),
            gaps & (nearest == i),
            ~sample.missing(tuple(compress(names, mask))),
        )
        for i, mask in enumerate(common)
    ]
