"""The design and the working model for outcomes that are not all seen."""

from dataclasses import replace

import numpy as np

from miwols._checks import Note
from miwols._formula.design import Design
from miwols._formula.formulas import Formulas
from miwols._formula.parse import CODING
from miwols._formula.terms import Coder
from miwols._frequencies import Frequencies
from miwols._study.outcome import Outcome, Time
from miwols._typing import Array, Matrix
from miwols._working_models.dropout import Censoring, Dropout
from miwols._working_models.follow_up import (
    FollowUp,
    ModelledFollowUp,
    censoring_hazard,
)
from miwols._working_models.two_arms import Logistic


def censoring_design(
    formulas: Formulas, is_categorical: bool, coder: Coder, notes: list[Note]
) -> Design | None:
    """Build the user's terms, with every treatment unless the arms are strata."""
    if formulas.censoring is None:
        return None
    terms = [(), *filter(None, formulas.censoring)]
    if formulas.surv is not None and len(terms) == 1:
        return None
    columns = coder.columns(terms)
    if formulas.surv is None:
        written = {factor.name for term in terms if len(term) == 1 for factor in term}
        for treatment in formulas.treatments:
            if treatment.name not in written:
                coded = replace(
                    treatment, name=f"C({treatment.name})", coding=f"{CODING}()"
                )
                coded = treatment if treatment.coding else coded
                implied = coder.columns(
                    [(), (coded if is_categorical else treatment,)]
                )[1:]
                columns += [replace(column, origin="implied") for column in implied]
    design = Design.of(columns, coder.sample)
    notes += design.notes("censoring model")
    return design


def hazard_design(
    formulas: Formulas, free: Design, coder: Coder, notes: list[Note]
) -> Design | None:
    """Build the event model's terms. ``hazard=True`` takes the outcome model's."""
    if formulas.hazard is None or formulas.hazard is formulas.free:
        return None if formulas.hazard is None else free
    design = Design.of(
        coder.columns([(), *filter(None, formulas.hazard)]), coder.sample
    )
    notes += design.notes("event model")
    return design


def cox_matrix(design: Design | None, rows: int) -> Matrix:
    if design is None or not design.data_columns:
        return np.empty((rows, 0))
    # Risk sets mix a factor's levels, so codes pay only if there are very many.
    is_large = any(factor.is_large for factor in design.factors)
    return (design.basis.dense_if_few if is_large else design.basis).matrix


def censoring_model(
    outcome: Outcome,
    design: Design | None,
    event_matrix: Matrix | None,
    z: Array,
    sample_weights: Array,
    frequencies: Frequencies,
) -> Censoring:
    if not isinstance(outcome, Time):
        if design is None or outcome.seen is None:
            return Censoring()
        return Dropout(Logistic(outcome.seen * 1.0, sample_weights, design.basis))
    times = outcome.times
    follow_up, matrix = (
        (times.time, times.status, times.horizon),
        cox_matrix(design, len(z)),
    )
    hazard = censoring_hazard(
        *follow_up, z, sample_weights, matrix, times.is_discrete, frequencies
    )
    if event_matrix is None:
        return FollowUp(hazard, times.status, times.horizon)
    # Y* moves with its models far more than weights do, so they never count as known.
    hazard = replace(hazard, kind="average")
    return ModelledFollowUp(
        hazard,
        times.status,
        times.horizon,
        event_matrix,
        outcome.is_binary,
        outcome.has_prediction_term,
    )
