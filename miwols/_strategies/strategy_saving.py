"""The fields of the saved format that describe strategies. `schema` has the rules."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from miwols._checks import Note
from miwols._covariance.cov_types import COVARIANCES, VARIANTS
from miwols._data.visits import Visits
from miwols._numerics.families import FAMILIES
from miwols._saving import format2
from miwols._saving.saved_notes import read_notes, write_notes
from miwols._saving.schema import (
    read_design,
    read_factor,
    read_rows,
    reading,
    shown_notes,
    write_design,
    write_factor,
    write_rows,
)
from miwols._strategies.endings import VisitOutcome
from miwols._strategies.named_rules import Strategies
from miwols._strategies.strategy_fit import StrategyFit
from miwols._strategies.trial import Plan, Records, Trial
from miwols._study.treatment import restored_treatment
from miwols._typing import Array, Record


def write_trial(trial: Trial, has_rows: bool = True) -> Record:
    records = trial.records if has_rows else None
    return {
        "strategies": trial.strategies.levels,
        "rules": trial.strategies.rules,
        "outcome": trial.outcome.saved_fields(slice(None if has_rows else 0)),
        "treatment_name": trial.treatment_name,
        "visit_labels": trial.visit_labels,
        "models": dict(trial.models),
        "counts": dict(trial.counts),
        "missing_counts": dict(trial.missing_counts),
        "has_sample_weights": trial.has_sample_weights,
        "notes": _write_notes(trial.notes, trial, has_rows),
        "records": records and _write_records(records),
    }


@reading()
def read_saved_trial(
    *,
    strategies: tuple[str, ...],
    rules: tuple[str, ...],
    outcome: Record,
    notes: Any,
    records: Record | None,
    **plain: Any,
) -> Trial:
    outcome["family"] = FAMILIES[outcome["family"]]
    return Trial(
        Strategies.of(strategies, rules),
        VisitOutcome(**outcome),
        notes=read_notes(notes, format2.nothing),
        records=_read_records(plain["visit_labels"], **records) if records else None,
        **plain,
    )


def _write_records(records: Records) -> Record:
    used = (f for design in records.designs.values() for f in design.factors)
    factors = dict.fromkeys([records.treatment.factor, *used])
    places = {factor: i for i, factor in enumerate(factors)}
    return {
        "rows": write_rows(records.selection, True),
        "visit_numbers": records.visits.number,
        "factors": [write_factor(factor, True) for factor in factors],
        "treatment": records.treatment.saved_fields(),
        "designs": {
            model: write_design(design, places, str)
            for model, design in records.designs.items()
        },
        "plans": [
            (plan.arms, {places[f]: values for f, values in plan.values.items()})
            for plan in records.plans
        ],
        "bare": records.bare,
    }


def _read_records(
    labels: pd.Index,
    *,
    rows: Record,
    visit_numbers: Array,
    factors: list[Record],
    treatment: Record,
    designs: dict[str, Record],
    plans: list[tuple[Array, dict[int, Array]]],
    bare: tuple[str, ...],
) -> Records:
    selection = read_rows(**rows)
    pool = [read_factor(selection.sample, **factor) for factor in factors]
    return Records(
        selection,
        Visits(visit_numbers, labels),
        restored_treatment(pool[0], **treatment),
        {m: read_design(pool, selection.used, **d) for m, d in designs.items()},
        tuple(Plan(arms, {pool[i]: v for i, v in of.items()}) for arms, of in plans),
        bare,
    )


def write_strategy_fit(fit: StrategyFit, has_rows: bool = True) -> Record:
    return {
        "cov_type": fit.covariance.key or fit.covariance.name,
        "covariance": fit.covariance.saved_fields(has_rows),
        "values": fit.values,
        "root_or_draws": fit.root_or_draws,
        "overlap": fit.overlap,
        "notes": _write_notes(fit.notes, fit.trial, has_rows),
    }


@reading()
def read_strategy_fit(
    trial: Trial, *, cov_type: str, covariance: Record, notes: Any, **arrays: Array
) -> StrategyFit:
    chosen = (COVARIANCES | VARIANTS)[cov_type](**covariance)
    marks = format2.of_strategies(trial.strategies.levels)
    return StrategyFit(trial, chosen, notes=read_notes(notes, marks), **arrays)


def _write_notes(notes: Sequence[Note], trial: Trial, has_rows: bool) -> list[Record]:
    if trial.records is not None:
        notes = shown_notes(notes, list(trial.records.designs.values()), has_rows)
    return write_notes(notes)
