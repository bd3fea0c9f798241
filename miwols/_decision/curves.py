"""Each arm's curve over time, or the outcome's over a dose, with its notes."""

from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note, about, found, phrase
from miwols._decision.decision_summary import named_means
from miwols._errors import MIWOLSError
from miwols._estimators.averaging import CURVE
from miwols._estimators.populations import ALL
from miwols._inference.answer import Answer
from miwols._inference.doubts import study_notes
from miwols._inference.estimates import Estimates
from miwols._inference.fit import Fit
from miwols._inference.risk_curves import curve_frame, default_times, risk_table
from miwols._inference.support import support_notes, support_of
from miwols._study.times import Times, check_reach
from miwols._study.treatment import Dose
from miwols._typing import Array


def survival_table(
    answer: Answer, follow_up: Times, times: Any, alpha: float
) -> tuple[pd.DataFrame, list[Note]]:
    fit, spec, treatment = answer.fit, answer.fit.spec, answer.estimand.treatment
    if spec.learned is not None:
        raise MIWOLSError(
            "The learners know the outcome only at the horizon, so they give no "
            "curves. Fit again with another horizon, or without learners."
        )
    if times is None:
        points = default_times(follow_up, spec.frequencies)[0]
    else:
        given = [times] if np.ndim(times) == 0 else times
        points = np.array([follow_up.number(time, "Each of times") for time in given])
    if not len(points):
        raise MIWOLSError("times is empty. Give at least one time.")
    check_reach(
        follow_up.time, follow_up.status, treatment, points.max(), "Give earlier times."
    )
    values, notes = risk_table(fit, points, answer.estimand.population, alpha)
    labels = pd.to_timedelta(points, "D") if follow_up.in_days else points
    index = pd.MultiIndex.from_product(
        [labels, treatment.levels], names=["time", treatment.name]
    )
    at_risk = follow_up.at_risk(treatment.z, points, spec.frequencies).ravel()
    table = curve_frame(values, index, at_risk, is_survival=follow_up.cause is None)
    corner = f"{follow_up.curve}, population: {answer.estimand.label}"
    return table.rename_axis(columns=corner), [*named_means(answer).notes, *notes]


def dose_curve(
    fit: Fit, dose: Dose, points: Array, reference: float | None
) -> Estimates:
    """Give the mean outcome at some doses, or its difference from a reference's."""
    outcome, curve = fit.spec.outcome, fit.average(ALL, CURVE)
    rows, title = np.vander(points, dose.degree + 1, True), "mean"
    means, subject = rows @ fit.value(curve), fit.subject(None) | about(measure="curve")
    support = support_of(fit, curve).part(slice(1, None))
    notes = support_notes(fit, dose.labels, [subject] * dose.degree, support)
    asked, (low, high) = points, dose.span
    if reference is not None:
        rows, title = (
            rows - reference ** np.arange(dose.degree + 1),
            f"against {reference:g}",
        )
        asked = np.append(points, reference)
    if asked.min() < low or asked.max() > high:
        notes.append(found("outside-doses", low=low, high=high))
    elif outcome.is_binary and not 0 <= means.min() <= means.max() <= 1:
        finding = phrase("dose", low=means.min(), high=means.max())
        notes.append(
            found("risk-out-of-range", subject, finding=finding, cure=phrase("band"))
        )
    return Estimates(
        "curve",
        title,
        pd.Index(points, name=dose.name),
        [fit.across(lambda member: member.estimate(curve).contrast(rows))],
        [subject] * len(points),
        notes,
        study_notes(fit),
        corner=f"{outcome.name}, {title}",
    )
