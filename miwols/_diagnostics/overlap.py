"""The range of the propensities, and how uneven the weights are."""

import numpy as np
import pandas as pd

from miwols._data.patterns import find_patterns, pattern_label
from miwols._estimators.weightings import effective_size
from miwols._inference.fit import Fit
from miwols._typing import Array

_COLUMNS = ["nobs", "p_min", "p_max", "effective_size", "max_weight", "top5_share"]
_DOSE_COLUMNS = ["nobs", "dose_min", "dose_max", "residual_sd"]


def overlap_table(fit: Fit) -> pd.DataFrame:
    table = fit.mean(_overlap)
    counts = table.columns.intersection(["nobs", "lost"])
    return table.round(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, int))


def _overlap(fit: Fit) -> pd.DataFrame:
    spec = fit.spec
    p, weights, z = spec.problem.treatment.chances, fit.weights, spec.treatment.z
    groups = {"all": np.arange(len(z))}
    if spec.partial:
        codes, patterns = find_patterns(spec.sample, spec.partial)
        members = np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])
        groups |= dict(zip(map(pattern_label, patterns), members, strict=True))
    arms = range(spec.treatment.arms)
    if arms:
        cells = [rows[z[rows] == arm] for rows in groups.values() for arm in arms]
        shown = (
            [p[k, rows] for rows in groups.values() for k in arms]
            if p.ndim > 1
            else [p[own] for own in cells]
        )
        table = [
            _row(own, weights[rows]) for own, rows in zip(shown, cells, strict=True)
        ]
        codes_of = np.divmod(np.arange(len(cells)), len(arms))
        index = pd.MultiIndex(
            [list(groups), list(spec.treatment.levels)],
            codes_of,
            names=["pattern", "arm"],
        )
        found = pd.DataFrame(table, index, _COLUMNS)
    else:
        cells = list(groups.values())
        table = [(len(i), z[i].min(), z[i].max(), np.std(z[i] - p[i])) for i in cells]
        found = pd.DataFrame(
            table, pd.Index(list(groups), name="pattern"), _DOSE_COLUMNS
        )
    if spec.outcome.seen is None:
        return found
    lost, c = ~spec.outcome.seen, spec.problem.censoring.weights.value
    return found.assign(
        lost=[lost[own].sum() for own in cells],
        max_censoring_weight=[c[own].max() if len(own) else np.nan for own in cells],
    )


def _row(p: Array, weights: Array) -> tuple[float, ...]:
    ends, ranked = (p.min(), p.max()) if len(p) else (np.nan, np.nan), np.sort(weights)
    top = ranked[-5:].sum() / ranked.sum() if ranked.any() else np.nan
    return (
        len(ranked),
        *ends,
        effective_size(ranked),
        ranked[-1] if len(ranked) else np.nan,
        top,
    )
