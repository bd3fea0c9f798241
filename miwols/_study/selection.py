"""Choose the rows to analyse, and count those left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np

from miwols._checks import Note, found, passed, phrase
from miwols._data.codes import code_notes
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_option, count, listing
from miwols._estimators.boundary import Boundary
from miwols._formula.evaluate import numbers_of
from miwols._formula.formulas import Formulas
from miwols._study.options import Options
from miwols._typing import Array, Missing


@dataclass(frozen=True, eq=False)
class Imputed:
    """
    For each imputed column, its `rows` that were filled in and their number.

    `where` has any column's condition. The draws were made against the outcome's model
    if `is_compatible`, and every predictor had a term for each arm if `is_by_arm`.
    `again` imputes afresh for some numbered subgroups. It is not saved.
    """

    rows: dict[str, Array]
    counts: dict[str, int]
    m: int
    auxiliary: tuple[str, ...]
    sweeps: int
    progress: bool = True
    where: dict[str, str] = field(default_factory=dict)
    is_compatible: bool = False
    is_by_arm: bool = True
    again: Callable[[Array], Sequence[Any]] | None = None


@dataclass(frozen=True, eq=False)
class Untrimmed:
    """The rows before trimming, and how their clusters give the `boundary`."""

    sample: Sample
    boundary: Callable[[Array], Boundary | None]


@dataclass(frozen=True, eq=False)
class Selection:
    """
    The `used` rows, out of those `offered`. A row counts as all of its people.

    `missing_counts` counts each confounder's missing values among the `answered`
    rows, which are those with an outcome and a treatment, less any `trimmed` for a
    propensity below `trim`. The `boundary` of that takes the rows as independent.
    What is `untrimmed` is not saved.
    """

    sample: Sample
    missing: Missing
    sample_weights: Array | None
    used: int
    offered: int
    answered: int
    missing_counts: dict[str, int]
    notes: tuple[Note, ...]
    imputed: Imputed | None = None
    trim: float | None = None
    trimmed: int = 0
    boundary: Boundary | None = None
    untrimmed: Untrimmed | None = None

    @property
    def described(self) -> int:
        """The rows among which `missing_counts` were taken."""
        return self.answered - self.trimmed

    def weighted(self, values: Array) -> Array:
        """Multiply by any sample weights, and by each row's number of people."""
        values = self.sample.frequencies.in_all(values)
        return values if self.sample_weights is None else values * self.sample_weights


def select_rows(
    sample: Sample,
    stages: Sequence[Formulas],
    options: Options,
    imputed: Sequence[str] = (),
) -> Selection:
    """Choose the rows. Gaps in the columns to be `imputed` cost none."""
    missing, sample_weights = options.missing, options.sample_weights
    check_option("missing", missing, get_args(Missing))
    offered, notes = sample.people, list(sample.notes)
    _require_rows(
        sample, "The data has no rows. Check how it was read, and any subset."
    )
    may_repeat = not (sample.is_whole or sample.counting)
    if may_repeat and (repeats := offered - len(np.unique(sample.rows))):
        notes.append(found("repeated-subset", rows=repeats))
    responses = tuple(dict.fromkeys(name for f in stages for name in f.required))
    confounders = tuple(
        dict.fromkeys(
            name for f in stages for name in (*f.confounders, *f.censoring_columns)
        )
    )
    outcomes = (name for stage in stages for name in stage.outcome.columns)
    sample.expecting([*responses, *outcomes, *confounders, *options.per_row])
    ruled = tuple(name for name in confounders if name not in imputed)
    if missing == "raise" and (gaps := _gaps(sample, (*responses, *ruled))):
        raise MIWOLSError(
            f"missing='raise', and values are missing in {gaps}. Use missing="
            "'indicator' to keep the rows, or missing='drop' for complete cases."
        )

    if gaps := _gaps(sample, responses):
        first = stages[0]
        can_weight = first.surv is None and first.censoring is None
        can_weight &= options.learners is None
        can_weight = can_weight and bool(sample.partial(first.outcome.columns))
        blanks = ((n, sample.count(sample.column(n).missing)) for n in responses)
        each = [phrase("gap", column=name, rows=rows) for name, rows in blanks if rows]
        sample = sample.take(~sample.missing(responses))
        _require_rows(
            sample,
            f"No rows have both an outcome and a treatment: values are missing in "
            f"{gaps}. Check how those columns were read.",
        )
        rows, cure = offered - sample.people, phrase("weight") if can_weight else None
        notes.append(found("dropped-rows", rows=rows, gaps=each, cure=cure))
    else:
        notes.append(passed("dropped-rows"))
    answered = sample.people
    counts = {name: sample.count(sample.column(name).missing) for name in confounders}

    if missing == "drop" and (gaps := _gaps(sample, ruled)):
        sample = sample.take(~sample.missing(ruled))
        _require_rows(
            sample,
            f"No rows are complete: values are missing in {gaps}. Use "
            "missing='indicator', or fewer confounders.",
        )
        notes.append(found("complete-cases", rows=answered - sample.people))

    weights = None
    if sample_weights is not None:
        weights = read_weights(sample.per_row(sample_weights, "sample_weights"), notes)
        if zeros := sample.count(weights == 0):
            sample, weights = sample.take(weights > 0), weights[weights > 0]
            notes.append(
                found("zero-weights", who=phrase("rows", rows=zeros), total=None)
            )
    sizes = sample.people, offered, answered
    return Selection(sample, missing, weights, *sizes, counts, tuple(notes))


def _require_rows(sample: Sample, message: str) -> None:
    if not len(sample):
        raise MIWOLSError(message)


def _gaps(sample: Sample, names: tuple[str, ...]) -> str:
    """Describe the columns that have missing values; empty if none has."""
    counts = {name: sample.count(sample.column(name).missing) for name in names}
    return listing((f"{name} ({n:,})" for name, n in counts.items() if n), quote=False)


def read_weights(column: Column, notes: list[Note]) -> Array:
    weights = numbers_of(column)
    if bad := int((~np.isfinite(weights) | (weights < 0)).sum()):
        raise MIWOLSError(
            f"The sample weights {column.name!r} are missing, negative or infinite in "
            f"{count(bad)}. Correct them, or leave those rows out with subset=."
        )
    if not weights.any():
        raise MIWOLSError(f"The sample weights {column.name!r} are all 0. Check them.")
    notes += code_notes(replace(column, kind="number", values=weights))
    return weights
