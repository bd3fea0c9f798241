"""Everything that the formulas and the data determine, ready for any estimator."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note, count
from miwols._formula.design import Design
from miwols._formula.evaluate import numbers_of
from miwols._formula.formulas import Formulas
from miwols._formula.parse import Term
from miwols._formula.patterns import by_pattern
from miwols._formula.responses import Treatment, read_outcome, read_treatment
from miwols._formula.selection import Selection
from miwols._formula.terms import Coder, DesignColumn
from miwols._numerics.problem import Assignment, Problem
from miwols._typing import Array


@dataclass(eq=False)
class Specification:
    """The responses and the three designs, on the rows used."""

    selection: Selection
    outcome: str
    y: Array
    treatment: Treatment
    free: Design
    blip: Design
    propensity: Design | None
    known_propensity: Array | None
    confounders: tuple[str, ...]
    notes: tuple[Note, ...]

    @property
    def sample(self) -> Sample:
        return self.selection.sample

    @property
    def designs(self) -> list[Design]:
        every = (self.free, self.propensity, self.blip)
        return list(dict.fromkeys(design for design in every if design is not None))

    @property
    def partial(self) -> list[str]:
        """The confounders that are missing in some of the rows used."""
        return self.sample.partial(self.confounders)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the outcome design."""
        return len(self.y), len(self.free.columns) + len(self.blip.columns)

    @property
    def exog_names(self) -> list[str]:
        """The names of the outcome design's columns."""
        return self.free.names + self.blip_names

    @property
    def blip_names(self) -> list[str]:
        return [self.blip_name(column.name) for column in self.blip.columns]

    def blip_name(self, name: str) -> str:
        label = self.treatment.label
        return label if name == "Intercept" else f"{label}:{name}"

    @property
    def has_constant_blip(self) -> bool:
        matrix = self.blip.matrix
        return matrix.shape[1] == 1 and matrix.min() == matrix.max()

    @cached_property
    def problem(self) -> Problem:
        rows, weights = len(self.y), self.selection.sample_weights
        assignment = Assignment(
            self.treatment.z,
            # Only relative weights matter, and a mean of 1 keeps tolerances relative.
            np.ones(rows) if weights is None else weights / weights.mean(),
            None if self.propensity is None else self.propensity.basis,
            self.known_propensity,
        )
        return Problem(
            self.y, assignment, self.free.basis, self.blip.basis, np.arange(rows)
        )

    def without_outcome_model(self) -> "Specification":
        """Keep only an intercept and a constant effect, sharing the propensities."""
        constant = Design.of(Coder(self.sample).columns([()]), self.sample)
        bare = replace(self, free=constant, blip=constant)
        bare.problem = replace(self.problem, free=constant.basis, blip=constant.basis)
        return bare


def specify(
    selection: Selection,
    formulas: Formulas,
    treated: Any = None,
    propensity: Any = None,
) -> Specification:
    """Check the columns and build the designs."""
    sample = selection.sample
    treatment = read_treatment(formulas.treatment, sample, treated)
    y = read_outcome(formulas.outcome, sample)
    known = None if propensity is None else _read_known(sample, propensity, formulas)

    coder = Coder(sample)
    blip = Design.of(coder.columns(formulas.blip), sample)
    _check_columns(blip, "blip")
    notes = blip.notes("blip")

    def design(columns: list[DesignColumn], model: str, extra: int) -> Design:
        _check_rows(sample, sum(c.origin == "written" for c in columns) + extra, model)
        built = Design.of(columns, sample)
        _check_columns(built, model)
        notes.extend(built.notes(model))
        if selection.missing == "pattern":
            built = by_pattern(built, formulas.confounders, treatment.z, coder)
        _check_rows(sample, len(built.columns) + extra, model)
        return built

    written = coder.columns(formulas.free)
    names = {column.name for column in written}
    added = [replace(c, origin="blip") for c in blip.columns if c.name not in names]
    terms = formulas.propensity
    modelled: Design | None
    if terms is not None and not added and _names(terms) == _names(formulas.free):
        model = "treatment and treatment-free models"
        free = modelled = design(written, model, len(blip.columns))
    else:
        free = design(written + added, "treatment-free model", len(blip.columns))
        modelled = design(coder.columns(terms), "treatment model", 0) if terms else None
    spec = Specification(
        selection,
        formulas.outcome.name,
        y,
        treatment,
        free,
        blip,
        modelled,
        known,
        formulas.confounders,
        tuple(dict.fromkeys((*selection.notes, *coder.notes, *notes))),
    )
    _check_names(spec)
    return spec


def _names(terms: list[Term]) -> list[list[str]]:
    return [[factor.name for factor in term] for term in terms]


def _check_columns(design: Design, model: str) -> None:
    if not design.columns:
        raise MIWOLSError(
            f"Every term of the {model} is 0 in the rows used. Keep its intercept, or "
            "use other terms."
        )


def _check_rows(sample: Sample, parameters: int, model: str) -> None:
    if len(sample) <= parameters:
        raise MIWOLSError(
            f"There are too few rows: {len(sample):,} for {parameters:,} parameters "
            f"in the {model}. Use fewer terms or merge levels."
        )


def _check_names(spec: Specification) -> None:
    name, times = Counter(spec.exog_names).most_common(1)[0]
    if times > 1:
        raise MIWOLSError(
            f"Two coefficients would be named {name!r}. Rename the column or level."
        )


def _read_known(sample: Sample, values: Any, formulas: Formulas) -> Array:
    if formulas.propensity is not None:
        raise MIWOLSError(
            "propensity= gives known probabilities, so there is no treatment model to "
            f"fit. Write treatment={formulas.treatment.name!r}, or drop propensity=."
        )
    if isinstance(values, float):
        values = np.full(len(sample), values)
    column = sample.per_row(values, "propensity")
    known = numbers_of(column)
    if bad := int((~((known > 0) & (known < 1))).sum()):
        raise MIWOLSError(
            f"The propensity {column.name!r} is missing or not strictly between 0 and "
            f"1 in {count(bad)}. Give each row's probability of treatment, and leave "
            "out rows that could only be in one arm."
        )
    return known
