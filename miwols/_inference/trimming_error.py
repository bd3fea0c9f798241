"""Give a study's covariance the error that comes from choosing its rows by trimming."""

import contextlib
from dataclasses import replace
from typing import Any

from miwols._checks import found, phrase
from miwols._covariance.cov_types import choose_covariance
from miwols._covariance.covariance import Covariance
from miwols._errors import MIWOLSError
from miwols._study.specification import Specification

# A share of the people kept. Fewer could hardly move the estimate.
_NOTICEABLE = 0.05


def covariance_of_study(spec: Specification, *arguments: Any) -> Covariance:
    """Choose it from the arguments of fit(), and tell of any error that it lacks."""
    covariance, selection = choose_covariance(spec.sample, *arguments), spec.selection
    if selection.trim is None or spec.known_propensity is not None:
        return covariance
    boundary, untrimmed, lack = selection.boundary, selection.untrimmed, None
    if boundary is None:
        # A subset of the rows kept, as in compare(), has trimmed none of its own.
        lack = "as-given" if selection.trimmed else None
    elif covariance.groups is not None:
        clustered = None
        if untrimmed is not None:
            with contextlib.suppress(MIWOLSError):  # Trimmed rows may have no cluster.
                groups = choose_covariance(untrimmed.sample, *arguments).groups
                clustered = None if groups is None else untrimmed.boundary(groups)
        boundary, lack = clustered or boundary, None if clustered else "unclustered"
    if boundary is not None and boundary.unmatched > _NOTICEABLE:
        lack = "just-outside"
    notes = []
    if lack is not None:
        notes = [found("trimming-error", matters=boundary is None, lack=phrase(lack))]
    return replace(covariance, boundary=boundary, doubts=[*covariance.doubts, *notes])
