"""The same people and the same covariance, with no confounder in any model."""

from dataclasses import replace
from functools import partial
from typing import Self

from miwols._checks import Note
from miwols._errors import UnsupportedError
from miwols._estimators.registry import estimator_named
from miwols._formula.design import Design
from miwols._formula.terms import Coder
from miwols._inference.fit import Fit
from miwols._numerics.fitted import Fitted
from miwols._study.outcome import Time
from miwols._study.specification import Specification
from miwols._typing import Array
from miwols._working_models.dropout import Weighted
from miwols._working_models.treatment_model import Rebase


def unadjusted(fit: Fit) -> Fit:
    """Compare the arms as they are. Times keep each arm's Kaplan-Meier weights."""
    if fit.is_stage:
        raise UnsupportedError(
            "A stage's outcome is adjusted for the later stages, so it has no crude "
            "form. The regime's value() has the mean outcome as observed."
        )
    fit = fit.members[0]
    spec, outcome = fit.spec, fit.spec.outcome.unadjusted()
    constant = Design.of(Coder(spec.sample).columns([()]), spec.sample)
    has_arms = spec.treatment.has_weights
    bare = replace(
        spec,
        selection=replace(spec.selection, imputed=None),
        outcome=outcome,
        treatment=replace(spec.treatment, exact_balance=False),
        free=constant,
        blip=constant,
        # With a constant treatment model, G-estimation of a dose is least squares.
        propensity=None if has_arms else constant,
        known_propensity=None,
        confounders=(),
        partial=(),
        has_constant_blip=True,
        notes=tuple(filter(partial(_is_of_responses, spec), spec.notes)),
        censoring=None,
        learned=None,
        population=None,
        hazard=None,
    ).with_arrays()
    if not isinstance(outcome, Time) and outcome.seen is not None:
        seen = _Complete(Fitted(outcome.seen * 1.0))
        bare = replace(bare, arrays=replace(bare.problem, censoring=seen))
    return Fit(bare, estimator_named("unw" if has_arms else "gest"), fit.covariance)


def _is_of_responses(spec: Specification, note: Note) -> bool:
    """Tell whether a note is about a column that the comparison still uses."""
    column = note.get("column")
    return column is not None and column not in spec.selection.missing_counts


class _Complete(Weighted):
    """Weights of 1 where the outcome is seen, which a bootstrap takes as they are."""

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        return replace(self, given=Fitted(self.given.value[rows]))
