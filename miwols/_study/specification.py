"""Everything that the formulas and the data determine, ready for any estimator."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, NoRowsError, UnsupportedError, count, listing
from miwols._estimators.estimator import Estimator
from miwols._estimators.outcome_regression import BlipError
from miwols._estimators.populations import Population, read_estimand
from miwols._estimators.problem import Problem, outcome_design
from miwols._formula.design import Design
from miwols._formula.evaluate import numbers_of
from miwols._formula.formulas import Formulas
from miwols._formula.parse import Term
from miwols._formula.split import by_pattern
from miwols._formula.terms import Coder, DesignColumn
from miwols._frequencies import Frequencies
from miwols._numerics.basis import Basis
from miwols._numerics.fitted import Fitted
from miwols._numerics.linalg import has_many_levels
from miwols._study.censoring import (
    censoring_design,
    censoring_model,
    cox_matrix,
    hazard_design,
)
from miwols._study.levels import labelled_code_notes
from miwols._study.options import Options
from miwols._study.outcome import Outcome
from miwols._study.outcome_reading import read_outcome
from miwols._study.refusals import refuse
from miwols._study.selection import Selection
from miwols._study.study_features import features_of
from miwols._study.treatment import Categorical, Treatment
from miwols._study.treatment_reading import read_treatment
from miwols._typing import Array, Matrix
from miwols._working_models.treatment_model import (
    ArmModel,
    ExactBalance,
    SeparationError,
    TreatmentModel,
    Unmodelled,
)
from miwols._working_models.two_arms import Known


@dataclass(frozen=True, eq=False)
class Predictions:
    """
    What learners predicted for each row, without the rows of its fold.

    `treatment` and `outcome` have a row for each arm, or else just one. This split is
    one of `repeats`, and has `size` folds.
    """

    folds: Array
    treatment: Array
    outcome: Array
    names: dict[str, str]
    size: int
    repeats: int


@dataclass(frozen=True, eq=False)
class Specification:
    """
    The responses and the designs, on the rows used.

    `partial` lists the confounders that are missing in some of those rows.
    `population` is that of the user's ``estimand=``, if they gave one. After
    remove_data, every per-row array is empty and `arrays` is None.
    """

    selection: Selection
    outcome: Outcome
    treatment: Treatment
    free: Design
    blip: Design
    propensity: Design | None
    known_propensity: Array | None
    confounders: tuple[str, ...]
    partial: tuple[str, ...]
    has_constant_blip: bool
    spans_constant: bool
    notes: tuple[Note, ...]
    censoring: Design | None = None
    arrays: Problem | None = None
    learned: Predictions | None = None
    population: Population | None = None
    hazard: Design | None = None

    def with_arrays(self) -> "Specification":
        """Lay out the problem that the estimators solve."""
        z = self.treatment.z
        weights = self.selection.weighted(np.ones(len(z)))
        # Only relative weights matter, and a mean of 1 keeps tolerances relative.
        weights /= weights.mean()
        rows = self.selection.sample
        outcome, bases = self.outcome, (self.free.basis, self.blip.basis.dense_if_few)
        problem = Problem(
            Fitted(outcome.values),
            outcome.family,
            self._treatment_model(z, weights),
            *bases,
            rows.rows if rows.is_whole else np.arange(len(z)),
            censoring=censoring_model(
                outcome,
                self.censoring,
                self._event_matrix(),
                z,
                weights,
                self.frequencies,
            ),
            predictions=None if self.learned is None else self.learned.outcome,
            frequencies=self.frequencies,
        )
        if outcome.own_exposure is not None:
            problem = replace(problem, exposure=outcome.own_exposure)
        return replace(self, arrays=problem)

    def _event_matrix(self) -> Matrix | None:
        """Give the event model's columns. The outcome's terms bring the blip's."""
        if self.hazard is None:
            return None
        matrix = cox_matrix(self.hazard, len(self.treatment.z))
        if self.hazard is not self.free or self.has_constant_blip:
            return matrix
        terms = self.treatment.terms(self.treatment.z)
        both = outcome_design(matrix, self.blip.basis.dense_if_few.matrix, *terms)
        return Basis.of(both).matrix if has_many_levels(both) else np.asarray(both)

    def _treatment_model(self, z: Array, weights: Array) -> TreatmentModel:
        if self.learned is not None:
            return self.treatment.learned_model(weights, self.learned.treatment)
        if self.propensity is not None:
            model = self.treatment.model(weights, self.propensity.basis)
            if not self.treatment.exact_balance:
                return model
            assert isinstance(model, ArmModel)
            names = self.propensity.names, self.treatment.arm_names
            return replace(model, exact=ExactBalance(*names))
        if self.known_propensity is not None:
            return Known(z, weights, self.known_propensity)
        assert isinstance(self.treatment, Categorical)
        arms, treated = self.treatment.arms, self.treatment.treated_arm
        return Unmodelled(z, weights, arms=arms, treated=treated)

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        """Tell a numerical failure in the user's terms."""
        try:
            yield
        except SeparationError as error:
            assert self.propensity is not None
            pull = np.abs(error.direction) * self.propensity.standard_deviations
            leading = [i for i in np.argsort(-pull) if pull[i] >= 0.2 * pull.max()]
            names = listing(self.propensity.names[i] for i in leading)
            raise MIWOLSError(
                f"Complete separation: the treatment model predicts "
                f"{self.treatment.name!r} perfectly, mainly from {names}, so no "
                "treated and untreated rows are comparable. Remove any term that "
                "records the treatment itself, or use fewer terms."
            ) from None
        except BlipError as error:
            lost = listing(self.blip_names[i] for i in error.columns)
            raise MIWOLSError(
                f"The blip term {lost} cannot be "
                "estimated: the rows that would inform it are all in one arm, or the "
                "confounders already determine their treatment. Remove the term from "
                "blip=, merge levels, or leave those rows out with subset=."
            ) from None

    def require_rows(self) -> Problem:
        if self.arrays is None:
            raise NoRowsError("This needs the rows that were fitted.")
        return self.arrays

    @property
    def problem(self) -> Problem:
        return self.require_rows()

    @property
    def sample(self) -> Sample:
        self.require_rows()
        return self.selection.sample

    @property
    def frequencies(self) -> Frequencies:
        return self.selection.sample.frequencies

    def fewest_in_an_arm(
        self, codes: Array, size: int, kinds: Sequence[Array]
    ) -> Array:
        """For each code, give the least count of any kind of person in any arm."""
        counts = [
            np.bincount(codes, self.frequencies.in_all(arm * kind), size)
            for arm in self.treatment.groups.values()
            for kind in kinds
        ]
        return np.min(counts, axis=0)

    def require_own_rows(self) -> Sample:
        """Give the rows, for a result that has a value for each."""
        if self.sample.is_collapsed:
            raise UnsupportedError(
                "This has a value for each row, but with collapse=True the rows stay "
                "in the engine and the fit has only their cells. Give some rows to "
                "predict() or effects(), or see overlap() for the weights."
            )
        return self.sample

    def row_order(self, others: Iterable[str] = ()) -> Array:
        """Sort the rows by their values, so that random draws ignore their order."""
        names = sorted({*self.selection.missing_counts, *others})
        keys = [self.sample.per_row(name, name).values for name in names]
        problem = self.problem
        return np.lexsort(
            [problem.sample_weights, *keys, problem.response.value, problem.z]
        )

    def new_rows(self, data: Any) -> Sample:
        return Sample.of(data, wanted=(*self.confounders, self.treatment.name))

    def labelled(self, table: pd.DataFrame, scale: str = "difference") -> pd.DataFrame:
        """Put which arm is compared with which in the corner of a table of effects."""
        table.columns.name, attrs = self.heading(scale)
        table.attrs |= attrs
        return table

    def heading(self, scale: str) -> tuple[str, dict[str, Any]]:
        """Give that corner, and what a plot of the table needs to know."""
        ratio = "" if scale == "difference" else f", {scale.replace('_', ' ')}"
        return self.treatment.heading + ratio, {
            "scale": scale,
            "measure": self.outcome.effect_name(scale),
            "outcome": self.outcome.name,
            "compared": self.treatment.heading,
        }

    @property
    def censoring_assumptions(self) -> list[str]:
        return self.outcome.censoring_assumptions(self.censoring is not None)

    @property
    def has_treatment_model(self) -> bool:
        """Whether the weights adjust for the confounders, or are known to be right."""
        is_modelled = self.propensity is not None and bool(self.propensity.data_columns)
        return is_modelled or self.known_propensity is not None

    @property
    def has_outcome_model(self) -> bool:
        """Whether anything but the weights adjusts for the confounders."""
        return bool(self.free.data_columns)

    @property
    def populations(self) -> list[Population]:
        """Those that can be averaged over, and that results keep unasked."""
        every = self.treatment.populations
        if self.treatment.exact_balance:  # Another's weights may have no solution.
            every = [p for p in every if p is self.population]
        return [p for p in every if self.has_propensity or not p.follows_propensity]

    @property
    def has_propensity(self) -> bool:
        return self.propensity is not None or self.known_propensity is not None

    def check_for(self, estimator: Estimator) -> None:
        """Refuse an estimator that this specification cannot serve."""
        refuse(
            features_of(spec=self, estimator=estimator),
            treatment=self.treatment.name,
            weighting=estimator.weighting.name,
        )
        _check_target(self.treatment, estimator)
        estimator.check(self.problem)

    @property
    def designs(self) -> list[Design]:
        every = (self.free, self.propensity, self.blip, self.censoring, self.hazard)
        return list(dict.fromkeys(design for design in every if design is not None))

    @property
    def shape(self) -> tuple[int, int]:
        """The people in the outcome design, and its columns."""
        return self.selection.used, len(self.free.columns) + self.blip_width

    @property
    def blip_width(self) -> int:
        return len(self.treatment.labels) * len(self.blip.columns)

    @property
    def exog_names(self) -> list[str]:
        """The names of the outcome design's columns."""
        return self.free.names + self.blip_names

    @property
    def blip_names(self) -> list[str]:
        labels, names = self.treatment.labels, self.blip.names
        return [crossed(label, name) for label in labels for name in names]

    def param_names(self, estimator: Estimator) -> list[str]:
        if not estimator.reports_coefficients:
            return self.treatment.labels
        return self.exog_names if estimator.reports_free else self.blip_names

    @property
    def description(self) -> list[str]:
        """A line for each model, with its terms."""
        lines = {"treatment": f"{self.treatment.name}, {self.treatment.comparison}"}
        for name, design in (
            ("its model", self.propensity),
            ("treatment-free", self.free),
            ("blip", self.blip),
            ("censoring", self.censoring),
            ("hazard", self.hazard),
        ):
            if design is self.propensity and name == "treatment-free":
                lines[name] = "the same"
            elif design is not None:
                terms = dict.fromkeys(c.term for c in design.columns if c.parts)
                lines[name] = listing(terms, 30, quote=False) or "constant"
        return [f"{name + ':':<16}{text}" for name, text in lines.items()]

    def without_outcome_model(self) -> "Specification":
        """Keep only an intercept and a constant effect, sharing the propensities."""
        constant = Design.of(Coder(self.sample).columns([()]), self.sample)
        arrays = replace(self.problem, free=constant.basis, blip=constant.basis)
        return replace(
            self, free=constant, blip=constant, has_constant_blip=True, arrays=arrays
        )


def specify(
    selection: Selection,
    formulas: Formulas,
    options: Options,
) -> Specification:
    """Check the columns and build the designs."""
    sample = selection.sample
    notes = [*selection.notes, *formulas.notes]
    treatment = read_treatment(formulas, sample, options, notes)
    if (population := read_estimand(options.estimand)) is not None:
        treatment.check_population(population, f"estimand={options.estimand!r}")
    if options.estimator is not None:
        _check_target(treatment, options.estimator)
    outcome = read_outcome(formulas, sample, treatment, options, notes)
    known = _read_known(sample, options.propensity)
    notes += labelled_code_notes(formulas.terms, sample)

    coder = Coder(sample)
    blip = Design.of(coder.columns(formulas.blip), sample)
    _check_columns(blip, "blip")
    design_notes = blip.notes("blip")

    def design(columns: list[DesignColumn], model: str, extra: int) -> Design:
        _check_rows(sample, sum(c.origin == "written" for c in columns) + extra, model)
        built = Design.of(columns, sample)
        _check_columns(built, model)
        design_notes.extend(built.notes(model))
        if selection.missing == "pattern":
            built = by_pattern(built, formulas.confounders, treatment.z, coder)
        _check_rows(sample, len(built.columns) + extra, model)
        return built

    written = coder.columns(formulas.free)
    names = {column.name for column in written}
    added = [replace(c, origin="blip") for c in blip.columns if c.name not in names]
    terms, width = formulas.propensity, len(treatment.labels) * len(blip.columns)
    modelled: Design | None
    if terms is not None and not added and _names(terms) == _names(formulas.free):
        model = "treatment and treatment-free models"
        free = modelled = design(written, model, width)
    else:
        free = design(written + added, "treatment-free model", width)
        modelled = design(coder.columns(terms), "treatment model", 0) if terms else None
    if treatment.exact_balance and modelled and not modelled.spans_constant:
        raise MIWOLSError("exact_balance= needs an intercept in the treatment model.")
    is_plain = not added and selection.missing != "pattern" and free.has_intercept
    if (
        formulas.surv
        and is_plain
        and _names(formulas.censoring or []) == _names(formulas.free) != [[]]
    ):
        censoring: Design | None = free
    else:
        censoring = censoring_design(
            formulas, isinstance(treatment, Categorical), coder, design_notes
        )
    hazard = hazard_design(formulas, free, coder, design_notes)
    spec = Specification(
        selection,
        outcome,
        treatment,
        free,
        blip,
        modelled,
        known,
        formulas.confounders,
        tuple(sample.partial(formulas.confounders)),
        is_constant(blip),
        free.spans_constant,
        tuple(dict.fromkeys((*notes, *coder.notes, *design_notes))),
        censoring,
        population=population,
        hazard=hazard,
    )
    _check_names(spec)
    return spec.with_arrays()


def crossed(label: str, name: str) -> str:
    """Name the product of the treatment and a column or term of the blip."""
    return label if name == "Intercept" else f"{label}:{name}"


def is_constant(design: Design) -> bool:
    return len(design.columns) == 1 and not np.ptp(design.matrix)


def _names(terms: list[Term]) -> list[list[str]]:
    return [[factor.name for factor in term] for term in terms]


def _check_target(treatment: Treatment, estimator: Estimator) -> None:
    weighting = estimator.weighting
    role = f"weighting={weighting.name!r}"
    treatment.check_population(treatment.population_of(weighting), role)


def _check_columns(design: Design, model: str) -> None:
    if not design.columns:
        raise MIWOLSError(
            f"Every term of the {model} is 0 in the rows used. Keep its intercept, or "
            "use other terms."
        )


def _check_rows(sample: Sample, parameters: int, model: str) -> None:
    if sample.people <= parameters:
        raise MIWOLSError(
            f"There are too few rows: {sample.people:,} for {parameters:,} parameters "
            f"in the {model}. Use fewer terms or merge levels."
        )


def _check_names(spec: Specification) -> None:
    name, times = Counter(spec.exog_names).most_common(1)[0]
    if times > 1:
        raise MIWOLSError(
            f"Two coefficients would be named {name!r}. Rename the column or level."
        )


def _read_known(sample: Sample, values: Any) -> Array | None:
    if values is None:
        return None
    if isinstance(values, float):
        column = Column("propensity", "number", np.full(len(sample), values))
    else:
        column = sample.per_row(values, "propensity")
    known = numbers_of(column)
    if bad := int((~((known > 0) & (known < 1))).sum()):
        raise MIWOLSError(
            f"The propensity {column.name!r} is missing or not strictly between 0 and "
            f"1 in {count(bad)}. Give each row's probability of treatment, and leave "
            "out rows that could only be in one arm."
        )
    return known
