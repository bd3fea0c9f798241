"""Leave out the people with extreme propensities, as Crump and others (2009) do."""

import numbers
from dataclasses import replace
from functools import partial

import numpy as np

from miwols._checks import found
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._estimators.boundary import Boundary
from miwols._formula.formulas import Formulas
from miwols._study.options import Options
from miwols._study.selection import Selection, Untrimmed, select_rows
from miwols._study.specification import Specification, specify
from miwols._study.treatment import Categorical
from miwols._typing import Array

# A level with one treated row in ten must not fall either side of 0.1 by rounding.
_ROUNDING = 1e-9


def specify_study(
    sample: Sample, formulas: Formulas, options: Options
) -> Specification:
    """Choose the rows and build the designs; after any trimming, build them afresh."""
    spec = specify(select_rows(sample, [formulas], options), formulas, options)
    if options.trim is None:
        return spec
    kept = _within_bounds(spec, options.trim)
    selection = trimmed(spec.selection, kept, options.trim)
    if spec.known_propensity is None:
        model, trim = spec.problem.arm_model, float(options.trim)
        measure = partial(Boundary.of, model, trim, kept, spec.frequencies)
        untrimmed = Untrimmed(spec.sample, measure)
        selection = replace(selection, boundary=measure(), untrimmed=untrimmed)
    return specify(selection, formulas, options)


def trimmed(selection: Selection, kept: Array, trim: float) -> Selection:
    sample, weights = selection.sample, selection.sample_weights
    counts = {
        name: number - sample.count(sample.column(name).missing & ~kept)
        for name, number in selection.missing_counts.items()
    }
    left_out = sample.count(~kept)
    note = found("trimmed", rows=left_out, trim=f"{trim:g}")
    return replace(
        selection,
        sample=sample.take(kept),
        sample_weights=None if weights is None else weights[kept],
        used=selection.used - left_out,
        missing_counts=counts,
        notes=(*selection.notes, note),
        trim=float(trim),
        trimmed=left_out,
    )


def _within_bounds(spec: Specification, trim: object) -> Array:
    treatment = spec.treatment
    assert isinstance(treatment, Categorical)
    most = 1 / treatment.arms
    if not (isinstance(trim, numbers.Real) and 0 < float(trim) < most):
        raise MIWOLSError(
            f"trim must be a number above 0 and below {most:.3g}, not {trim!r}. It is "
            "the least propensity to keep, as in trim=0.1, and not a quantile."
        )
    with spec.explaining_failures():
        model = spec.problem.arm_model
        least = np.min([model.probability(k).value for k in range(model.arms)], axis=0)
    kept = least >= float(trim) - _ROUNDING
    for name, rows in treatment.groups.items():
        if not kept[rows].any():
            raise MIWOLSError(
                f"trim={trim!r} leaves no rows with {name}: none has more than a "
                f"{least[rows].max():.3g} chance of its least likely arm. Trim less, "
                "or use estimand='ATO'."
            )
    return kept
