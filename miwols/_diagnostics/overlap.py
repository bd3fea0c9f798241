"""The range of the propensities, and how uneven the weights are."""

import numpy as np
import pandas as pd

from miwols._data.patterns import find_patterns, pattern_label
from miwols._estimators.weightings import effective_size
from miwols._inference.fit import Fit

_COLUMNS = ["nobs", "p_min", "p_max", "effective_size", "max_weight", "top5_share"]


def overlap_table(fit: Fit) -> pd.DataFrame:
    table = fit.mean(_overlap)
    counts = table.columns.intersection(["nobs", "lost"])
    return table.round(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, int))


def _overlap(fit: Fit) -> pd.DataFrame:
    spec = fit.spec
    p, weights, z = spec.problem.treatment.p.value, fit.weights, spec.treatment.z
    groups = {"all": np.arange(len(z))}
    if spec.partial:
        codes, patterns = find_patterns(spec.sample, spec.partial)
        members = np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])
        groups |= dict(zip(map(pattern_label, patterns), members, strict=True))
    table = []
    for rows, arm in ((rows, arm) for rows in groups.values() for arm in (0, 1)):
        own = rows[z[rows] == arm]
        if not len(own):
            table.append((0, np.nan, np.nan, 0.0, np.nan, np.nan))
            continue
        ranked = np.sort(weights[own])
        top = ranked[-5:].sum() / ranked.sum() if ranked.any() else np.nan
        table.append(
            (
                len(own),
                p[own].min(),
                p[own].max(),
                effective_size(ranked),
                ranked[-1],
                top,
            )
        )
    levels = [list(groups), list(spec.treatment.levels)]
    codes_of = [np.repeat(np.arange(len(groups)), 2), np.tile([0, 1], len(groups))]
    index = pd.MultiIndex(levels, codes_of, names=["pattern", "arm"])
    found = pd.DataFrame(table, index, _COLUMNS)
    if spec.outcome.seen is None:
        return found
    lost, c = ~spec.outcome.seen, spec.problem.censoring.weights.value
    cells = [rows[z[rows] == arm] for rows in groups.values() for arm in (0, 1)]
    return found.assign(
        lost=[lost[own].sum() for own in cells],
        max_censoring_weight=[c[own].max() if len(own) else np.nan for own in cells],
    )
