"""
Saved format 3: every field that is written, and how it is read.

A reader's keywords are its record's fields. To save something new, add a keyword
with a default that older files can take, and write it only where it is used: a
release that meets a field it lacks then asks for an upgrade, and never guesses.
Changing or removing a field needs a new version and a migration.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._covariance.cov_types import COVARIANCES, VARIANTS
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._estimators.boundary import Boundary
from miwols._estimators.estimator import Estimator
from miwols._estimators.populations import POPULATIONS
from miwols._estimators.registry import estimator_named, regression
from miwols._estimators.weighting_function import UserWeighting
from miwols._formula.design import Design
from miwols._formula.factors import Factor
from miwols._formula.layout import lay_out
from miwols._formula.parse import Expression
from miwols._formula.terms import DesignColumn
from miwols._frequencies import Frequencies
from miwols._inference.fit import Fit
from miwols._inference.keeping import lasting_estimates
from miwols._inference.quantities import OUTCOME_MODEL, PRECISION
from miwols._learning.losses import losses_of
from miwols._numerics.basis import Basis
from miwols._numerics.linalg import column_norms
from miwols._numerics.wide import ArrayOrWide, Wide, sparse
from miwols._saving import format2
from miwols._saving.anonymous import anonymous, kept_levels
from miwols._saving.privacy import without_tables
from miwols._saving.saved_notes import read_notes, write_notes
from miwols._study.identifiers import withheld_notes, withholder
from miwols._study.outcome import restored_outcome
from miwols._study.selection import Imputed, Selection
from miwols._study.specification import Predictions, Specification
from miwols._study.treatment import Treatment, restored_treatment
from miwols._typing import Array, Record

# Gives a name as the file may hold it.
Shown = Callable[[str], str]


@contextlib.contextmanager
def reading() -> Iterator[None]:
    try:
        yield
    except (TypeError, KeyError) as error:
        raise MIWOLSError(
            f"This file holds something that this miwols does not know ({error}). "
            "Upgrade miwols to open it."
        ) from error


def _per_row(values: Any, has_rows: bool) -> Any:
    return values if has_rows or values is None else values[:0]


def write_model(
    specs: Sequence[Specification], estimator: Estimator, has_rows: bool = True
) -> Record:
    """Describe one stage or several, which share their rows."""
    has_rows = has_rows and specs[0].arrays is not None
    selection, function = specs[0].selection, None
    if isinstance(estimator.weighting, UserWeighting) and has_rows:
        function = estimator.weighting.function
        function = without_tables(function, "The weighting function", selection.sample)
    return {
        "estimator": estimator.name,
        "weighting_function": function,
        "has_rows": has_rows,
        "rows": write_rows(selection, has_rows),
        "stages": [_write_stage(spec, has_rows) for spec in specs],
    }


@reading()
def read_model(
    *, estimator: str, weighting_function: Any, has_rows: bool, rows: Any, stages: Any
) -> tuple[list[Specification], Estimator]:
    selection = read_rows(**rows)
    specs = [_read_stage(selection, **stage) for stage in stages]
    if has_rows:
        specs = [spec.with_arrays() for spec in specs]
    if estimator == "function":
        return specs, regression(UserWeighting(weighting_function))
    return specs, estimator_named(estimator).aimed_at(specs[0].population)


def write_rows(selection: Selection, has_rows: bool) -> Record:
    sample = selection.sample
    return (
        {
            "index": sample.full_index if has_rows else pd.RangeIndex(0),
            "positions": _per_row(sample.rows, has_rows),
            "columns": {
                name: {
                    "kind": column.kind,
                    "values": _per_row(column.values, has_rows),
                    "levels": column.levels if has_rows else kept_levels(column),
                    "ordered": column.ordered,
                    "dtype": column.dtype,
                    "exact": _per_row(column.exact, has_rows),
                }
                for name, column in sample.columns.items()
            },
            "missing": selection.missing,
            "sample_weights": _per_row(selection.sample_weights, has_rows),
            "sizes": (selection.used, selection.offered, selection.answered),
            "missing_counts": selection.missing_counts,
            "notes": write_notes(selection.notes),
        }
        | _write_imputed(selection.imputed, has_rows)
        | _write_trim(selection, has_rows)
        | _write_counts(sample, has_rows)
    )


def _write_counts(sample: Sample, has_rows: bool) -> Record:
    if sample.counting is None:
        return {}
    return {
        "counting": sample.counting,
        "frequencies": _per_row(sample.frequencies.values, has_rows),
        "table_frequencies": _per_row(sample.table_frequencies.values, has_rows),
    }


def _write_trim(selection: Selection, has_rows: bool) -> Record:
    if selection.trim is None:
        return {}
    record = {"trim": selection.trim, "trimmed": selection.trimmed}
    return record | _write_boundary(selection.boundary, has_rows)


def _write_boundary(boundary: Boundary | None, has_rows: bool) -> Record:
    return {"boundary": dict(vars(boundary))} if boundary and has_rows else {}


def _write_imputed(imputed: Imputed | None, has_rows: bool) -> Record:
    if imputed is None:
        return {}
    record = {
        "rows": {name: _per_row(rows, has_rows) for name, rows in imputed.rows.items()},
        "counts": imputed.counts,
        "m": imputed.m,
        "auxiliary": imputed.auxiliary,
        "sweeps": imputed.sweeps,
        "progress": imputed.progress,
    }
    record |= {"where": imputed.where} if imputed.where else {}
    record |= {"is_compatible": True} if imputed.is_compatible else {}
    record |= {} if imputed.is_by_arm else {"is_by_arm": False}
    return {"imputed": record}


def read_rows(
    *,
    index: pd.Index,
    positions: Array,
    columns: dict[str, Record],
    missing: Any,
    sample_weights: Array | None,
    sizes: tuple[int, int, int],
    missing_counts: dict[str, int],
    notes: Any,
    imputed: Record | None = None,
    trim: float | None = None,
    trimmed: int = 0,
    boundary: Record | None = None,
    counting: Any = None,
    frequencies: Array | None = None,
    table_frequencies: Array | None = None,
) -> Selection:
    read = {name: Column(name, **column) for name, column in columns.items()}
    counts = Frequencies(frequencies), Frequencies(table_frequencies)
    sample = Sample(index, positions, read, None, counting, *counts)
    return Selection(
        sample,
        missing,
        sample_weights,
        *sizes,
        missing_counts,
        read_notes(notes, format2.nothing),
        Imputed(**imputed) if imputed else None,
        trim,
        trimmed,
        Boundary(**boundary) if boundary else None,
    )


def _write_stage(spec: Specification, has_rows: bool) -> Record:
    used = (factor for design in spec.designs for factor in design.factors)
    factors = list(dict.fromkeys([spec.treatment.factor, *used]))
    places = {factor: i for i, factor in enumerate(factors)}
    shown = _shown(spec, has_rows)
    stated = {} if spec.population is None else {"estimand": spec.population.name}
    roles = {
        "free": spec.free,
        "blip": spec.blip,
        "treatment": spec.propensity,
        "censoring": spec.censoring,
        "hazard": spec.hazard,
    }
    return (
        {
            "outcome": spec.outcome.saved_fields(slice(None if has_rows else 0)),
            "treatment": {"factor": 0} | spec.treatment.saved_fields(),
            "factors": [write_factor(factor, has_rows) for factor in factors],
            "designs": [write_design(design, places, shown) for design in spec.designs],
            "roles": {role: spec.designs.index(d) for role, d in roles.items() if d},
            "known_propensity": _per_row(spec.known_propensity, has_rows),
            "confounders": spec.confounders,
            "partial": spec.partial,
            "has_constant_blip": spec.has_constant_blip,
            "spans_constant": spec.spans_constant,
            "notes": write_notes(shown_notes(spec.notes, spec.designs, has_rows)),
        }
        | _write_learned(spec.learned, has_rows)
        | stated
    )


def _write_learned(learned: Predictions | None, has_rows: bool) -> Record:
    if learned is None:
        return {}
    rows = slice(None if has_rows else 0)
    record = {
        "folds": learned.folds[rows],
        "treatment": learned.treatment[:, rows],
        "outcome": learned.outcome[:, rows],
        "names": learned.names,
        "size": learned.size,
        "repeats": learned.repeats,
    }
    return {"learned": record}


def _read_stage(
    selection: Selection,
    *,
    outcome: Record,
    treatment: Record,
    factors: list[Record],
    designs: list[Record],
    roles: dict[str, int],
    known_propensity: Array | None,
    confounders: tuple[str, ...],
    partial: tuple[str, ...],
    has_constant_blip: bool,
    notes: Any,
    spans_constant: bool | None = None,
    learned: Record | None = None,
    estimand: str | None = None,
) -> Specification:
    sample = selection.sample
    pool = [read_factor(sample, **factor) for factor in factors]
    built = [read_design(pool, len(sample), **design) for design in designs]
    free, blip, propensity, censoring, hazard = _read_roles(
        **{role: built[i] for role, i in roles.items()}
    )
    return Specification(
        selection,
        restored_outcome(**outcome),
        _read_treatment(pool, **treatment),
        free,
        blip,
        propensity,
        known_propensity,
        confounders,
        partial,
        has_constant_blip,
        free.spans_constant if spans_constant is None else spans_constant,
        _with_those_of(selection, read_notes(notes)),
        censoring,
        learned=Predictions(**learned) if learned else None,
        population=None if estimand is None else POPULATIONS[estimand],
        hazard=hazard,
    )


def _with_those_of(selection: Selection, notes: Sequence[Note]) -> tuple[Note, ...]:
    """Give a stage the rows' own notes, which in format 2 had no marks."""
    own = {note.wording: note for note in selection.notes if note.wording}
    return tuple(
        own.get(note.wording, note) if note.wording else note for note in notes
    )


def _read_treatment(pool: list[Factor], *, factor: int, **fields: Any) -> Treatment:
    return restored_treatment(pool[factor], **fields)


def _read_roles(
    *,
    free: Design,
    blip: Design,
    treatment: Design | None = None,
    censoring: Design | None = None,
    hazard: Design | None = None,
) -> tuple[Design, Design, Design | None, Design | None, Design | None]:
    return free, blip, treatment, censoring, hazard


def write_factor(factor: Factor, has_rows: bool) -> Record:
    is_rowwise = has_rows or factor.check_rowwise()
    factor = factor if has_rows else anonymous(factor)
    expression = factor.expression

    def serves(outside: Any) -> bool:
        changed = replace(expression, namespace=outside[0])
        return replace(factor, expression=changed, learned=outside[1]).is_reproduced()

    namespace, learned = expression.namespace, factor.learned
    if namespace and has_rows:
        namespace, learned = without_tables(
            (namespace, learned), repr(factor.name), factor.sample, serves
        )
    return {
        "name": expression.name,
        "code": expression.code,
        "variables": expression.variables,
        "masks": expression.masks,
        "coding": expression.coding,
        "namespace": namespace,
        "learned": learned,
        "values": _per_row(factor.values, has_rows),
        "levels": factor.levels,
        "partial": factor.partial,
        "is_rowwise": is_rowwise,
    }


def read_factor(
    sample: Sample,
    *,
    name: str,
    code: str,
    variables: tuple[str, ...],
    masks: Any,
    coding: str | None,
    namespace: Record,
    learned: dict[int, Record],
    values: Array,
    levels: tuple[Any, ...] | None,
    partial: tuple[str, ...],
    is_rowwise: bool,
) -> Factor:
    expression = Expression(name, code, variables, masks, coding, namespace)
    return Factor(
        expression, sample, values, levels, partial, learned, None, is_rowwise
    )


def write_design(design: Design, places: dict[Factor, int], shown: Shown) -> Record:
    def written(columns: Sequence[DesignColumn]) -> list[tuple[Any, ...]]:
        return [
            (
                shown(c.name),
                c.term,
                [(places[f], part) for f, part in c.parts],
                c.origin,
            )
            for c in columns
        ]

    # Only a large factor's dummies are written as their levels' positions.
    is_compact = any(factor.is_large for factor in design.factors)
    return ({"has_positions": True} if is_compact else {}) | {
        "columns": written(design.columns),
        "omitted": written(design.omitted),
        "aliases": design.aliases,
        "sizes": design.sizes,
    }


def read_design(
    pool: list[Factor],
    rows: int,
    *,
    columns: Any,
    omitted: Any,
    aliases: Array,
    sizes: Array | None,
    has_positions: bool = False,
) -> Design:
    def read(written: Any) -> tuple[DesignColumn, ...]:
        return tuple(
            DesignColumn(name, term, tuple((pool[i], p) for i, p in parts), origin)
            for name, term, parts, origin in written
        )

    kept = read(columns)
    matrix = lay_out(kept, rows)
    if sizes is None:
        sizes = column_norms(matrix) / np.sqrt(rows)
    return Design(kept, read(omitted), aliases, sizes, Basis.of(matrix))


def write_fit(fit: Fit, has_rows: bool = True) -> Record:
    """Describe the estimates. Without rows, first work out those that must last."""
    recorded, degrees, weighting = None, fit.degrees, fit.estimator.weighting
    if fit.spec.arrays is not None:
        for quantity in fit.parameters, OUTCOME_MODEL, fit.effective_sizes, PRECISION:
            fit.value(quantity)
        if not has_rows:
            kept = lasting_estimates(fit).items()
            losses_of(fit)
            if fit.covariance.has_own_df:
                degrees = {name: np.asarray(estimate.df) for name, estimate in kept}
        elif isinstance(weighting, UserWeighting):
            recorded = weighting.record(fit.spec.problem.arm_model)
    designs = fit.spec.designs
    wide = {
        k: _write_wide(v) for k, v in fit.roots_or_draws.items() if isinstance(v, Wide)
    }
    where_used = _write_boundary(fit.covariance.boundary, has_rows)
    where_used |= {"wide_spreads": wide} if wide else {}
    return where_used | {
        "cov_type": fit.covariance.key or fit.covariance.name,
        "covariance": fit.covariance.saved_fields(has_rows),
        "values": dict(fit.values),
        "spreads": {k: v for k, v in fit.roots_or_draws.items() if k not in wide},
        "degrees": degrees,
        "notes": write_notes(shown_notes(fit.notes, designs, has_rows)),
        "kept_notes": {
            name: write_notes(shown_notes(notes, designs, has_rows))
            for name, notes in fit.kept_notes.items()
        },
        "recorded_weights": recorded,
    }


@reading()
def read_fit(
    spec: Specification,
    estimator: Estimator,
    *,
    cov_type: str,
    covariance: Record,
    values: dict[str, Array],
    spreads: dict[str, ArrayOrWide],
    degrees: dict[str, Array],
    notes: Any,
    recorded_weights: tuple[Array, Array] | None,
    wide_spreads: dict[str, Record] | None = None,
    kept_notes: dict[str, Any] | None = None,
    boundary: Record | None = None,
) -> Fit:
    spreads |= {k: _read_wide(**v) for k, v in (wide_spreads or {}).items()}
    kind = (COVARIANCES | VARIANTS)[cov_type]
    if recorded_weights and isinstance(estimator.weighting, UserWeighting):
        recorded = spec.problem.arm_model, *recorded_weights
        estimator = regression(UserWeighting(estimator.weighting.function, recorded))
    edge = Boundary(**boundary) if boundary else None
    chosen = kind(**covariance, frequencies=spec.frequencies, boundary=edge)
    averaging = Fit(spec, estimator, chosen).averaging.name
    return Fit(
        spec,
        estimator,
        chosen,
        format2.renamed(values, averaging),
        format2.renamed(spreads, averaging),
        format2.renamed(degrees, averaging),
        notes=read_notes(notes, format2.of_a_fit(spec.param_names(estimator))),
        kept_notes={name: read_notes(v) for name, v in (kept_notes or {}).items()},
    )


def _write_wide(root: Wide) -> Record:
    entries = root.sparse.tocoo()
    return {
        "entries": (entries.data, entries.row, entries.col),
        "left": root.left,
        "right": root.right,
    }


def _read_wide(
    *, entries: tuple[Array, Array, Array], left: Array, right: Array
) -> Any:
    return Wide(sparse(*entries, (len(left), right.shape[1])), left, right)


def _shown(spec: Specification, has_rows: bool) -> Shown:
    return str if has_rows else withholder(spec.designs)


def shown_notes(
    notes: Sequence[Note], designs: Sequence[Design], has_rows: bool
) -> Sequence[Note]:
    return notes if has_rows else withheld_notes(notes, designs)
