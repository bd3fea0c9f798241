"""Turn the arguments of fit() into a sandwich or a bootstrap."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from miwols._data.sample import Sample
from miwols._errors import (
    MIWOLSError,
    check_count,
    check_flag,
    check_keywords,
    check_option,
    count,
)
from miwols._numerics.bootstrap import Bootstrap
from miwols._numerics.sandwich import Sandwich
from miwols._parallel import check_jobs, generator
from miwols._typing import Array, CovType

_KEYWORDS = {
    "cluster": ("groups", "use_correction"),
    "bootstrap": ("reps", "seed", "groups", "n_jobs", "progress"),
}


def choose_covariance(
    sample: Sample,
    cov_type: Any,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    adjust_propensity: bool,
) -> Sandwich | Bootstrap:
    spellings = {name.casefold(): name for name in get_args(CovType)}
    cov_type = spellings.get(str(cov_type).casefold(), cov_type)
    check_option("cov_type", cov_type, get_args(CovType))
    use_t = use_t is not None and check_flag("use_t", use_t)
    adjust_propensity = check_flag("adjust_propensity", adjust_propensity)
    options = {} if cov_kwds is None else cov_kwds
    if not isinstance(options, Mapping):
        raise MIWOLSError("cov_kwds must be a dict, as in {'groups': 'clinic'}.")
    where = f"cov_kwds for cov_type={cov_type!r}"
    check_keywords(options, _KEYWORDS.get(cov_type, ()), where)
    groups = options.get("groups")
    if groups is not None:
        groups = _read_groups(sample, groups)
    elif cov_type == "cluster":
        raise MIWOLSError(
            "cov_type='cluster' needs the clusters: give cov_kwds={'groups': 'clinic'}."
        )

    if cov_type != "bootstrap":
        correct = check_flag("use_correction", options.get("use_correction", True))
        return Sandwich(cov_type, adjust_propensity, use_t, groups, correct)
    if use_t or not adjust_propensity:
        raise MIWOLSError(
            "The bootstrap always refits the propensity model and has no t "
            "distribution. Leave out adjust_propensity and use_t, or use a sandwich."
        )
    reps = check_count("reps", options.get("reps", 1000), 2)
    return Bootstrap(
        seeds=generator(options.get("seed")).integers(2**63, size=reps),
        rows=len(sample),
        groups=groups,
        n_jobs=check_jobs(options.get("n_jobs")),
        progress=check_flag("progress", options.get("progress", True)),
    )


def _read_groups(sample: Sample, values: Any) -> Array:
    column = sample.per_row(values, "groups").as_labels()
    if column.missing.any():
        raise MIWOLSError(
            f"The groups {column.name!r} are missing in {count(column.missing.sum())} "
            "used. Give every row a cluster, or leave those rows out with subset=."
        )
    if len(column.levels) < 2:
        raise MIWOLSError(
            f"The groups {column.name!r} put every row in one cluster. Give a column "
            "with many clusters."
        )
    return np.asarray(column.values)
