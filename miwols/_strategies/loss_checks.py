"""Whether it matters that the weights for loss fail to stand for the lost."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from miwols._covariance.covariance import Covariance
from miwols._covariance.estimate import Estimate
from miwols._errors import MIWOLSError
from miwols._inference.materiality import MATERIAL_SHIFT
from miwols._numerics.basis import Basis
from miwols._numerics.coded import Coded
from miwols._numerics.linalg import hstack, take_rows
from miwols._strategies.iterated_regression import Cohort
from miwols._strategies.trial import Trial
from miwols._working_models.two_arms import Logistic

_CHANCE = 0.005


def is_moved_by_visit(
    trial: Trial, cohort: Cohort, covariance: Covariance, s: int, means: Estimate
) -> bool:
    """Tell whether giving the loss model the visit as a category moves a strategy."""
    staying, number = cohort.staying, cohort.visits.number
    assert staying is not None
    visits = Coded.of_groups(number, int(number.max()) + 1)
    basis = Basis.of(hstack([(1.0, visits), (1.0, staying.basis.matrix)]))
    cured = replace(
        cohort,
        staying=Logistic(staying.z, staying.sample_weights, basis),
        steps=cohort.steps[s : s + 1],
    )
    try:
        [mean] = cured.means(trial.outcome.horizon, covariance.adjust).value
    except MIWOLSError:
        return True
    return bool(abs(mean - means.value[s]) > MATERIAL_SHIFT * means.std_err[s])


def lacking_terms(trial: Trial, cohort: Cohort, s: int) -> list[str]:
    """
    Name the loss model's terms that bear on the outcome, and that its formula lacks.

    A person's score is the sum over their visits of weight times residual times what
    the outcome's own terms leave of the term.
    """
    records, staying = trial.rows, cohort.staying
    assert staying is not None
    known = {
        *records.designs["outcome"].data_columns,
        trial.treatment_name,
        trial.times.name,
    }
    terms = {
        i: column.term
        for i, column in enumerate(records.designs["loss"].columns)
        if len(column.parts) == 1
        and not column.is_of_large_factor
        and not known.issuperset(column.data_columns)
    }
    if not terms:
        return []
    scores, wanted = np.zeros((cohort.visits.people, len(terms))), np.array(list(terms))
    fits = cohort.regressions(s, trial.outcome.horizon)
    for step, fit, weights in zip(
        cohort.steps[s], fits, cohort.weights[s], strict=True
    ):
        x = np.asarray(take_rows(staying.basis.design, step.followers)[:, wanted])
        own = np.asarray(step.basis.matrix)
        root = np.sqrt(weights * cohort.family.variance(fit.means[: step.size]))[
            :, None
        ]
        left = x - own @ np.linalg.lstsq(own * root, x * root, rcond=None)[0]
        left[:, np.ptp(x, axis=0) == 0] = 0
        scores[cohort.visits.person[step.followers]] += (weights * fit.resid)[
            :, None
        ] * left
    names = np.array(list(terms.values()))

    def p_value(term: str) -> float:
        of_term = scores[:, names == term]
        slopes, _, df, _ = np.linalg.lstsq(of_term, np.ones(len(of_term)), rcond=1e-8)
        return float(chdtrc(df, of_term.sum(axis=0) @ slopes)) if df else 1.0

    return [term for term in dict.fromkeys(terms.values()) if p_value(term) < _CHANCE]
