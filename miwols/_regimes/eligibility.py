"""Who faces each decision, and so which rows each stage is fitted to."""

import ast
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from miwols._checks import Note, Severity, found
from miwols._data.labels import spelling
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count, listing
from miwols._formula.conditions import Conditions, syntax_tree, truth_of
from miwols._formula.formulas import Formulas
from miwols._study.options import Options
from miwols._study.selection import Selection, select_rows
from miwols._typing import Array

_LEAVING_OUT = "dropped-rows", "complete-cases"


def is_eligible(
    sample: Sample, condition: str, treatment: str, later: Iterable[str] = ()
) -> Array:
    """Mark the rows that face a decision. The values of `later` columns are refused."""
    # A copy, so that saved results do not keep the condition's columns.
    reader = Conditions(replace(sample, columns=dict(sample.columns)), {"np": np})
    try:
        column, used = reader.column(condition)
        truth = truth_of(column)
    except MIWOLSError as error:
        raise MIWOLSError(
            f"Cannot tell who faces {treatment!r} from eligible={condition!r}. {error}"
        ) from None
    if too_late := sorted(used.intersection(later) & _valued(condition, sample)):
        raise MIWOLSError(
            f"eligible={condition!r} uses {listing(too_late)}, which is not known "
            f"before {treatment!r} is chosen. Use only what was known by then."
        )
    if (unknown := np.isnan(truth)).any():
        gaps = reader.sample.take(unknown).partial(sorted(used))
        raise MIWOLSError(
            f"eligible={condition!r} is unknown in {count(unknown.sum())}, where "
            f"{listing(gaps)} is missing. Say what holds then, as in "
            f"'observed({spelling(gaps[0])}) & ({condition})'."
        )
    return truth == 1


def _valued(condition: str, sample: Sample) -> set[str | None]:
    """Name the columns whose values a condition reads, and not just their gaps."""

    def names(node: ast.AST) -> set[str | None]:
        match node:
            case ast.Call(ast.Name("missing" | "observed")):
                return set()
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return {name}
            case ast.Name(identifier):
                return {sample.find(identifier)}
        return set().union(*map(names, ast.iter_child_nodes(node)))

    return names(syntax_tree(condition))


def check_conditions(conditions: Sequence[Any]) -> None:
    for condition in conditions:
        if not isinstance(condition, str | None):
            raise MIWOLSError(
                "eligible must be a condition in a string, as in 'responded == 0', or "
                "the name of a column that is true or false."
            )
    if conditions[0] is not None:
        raise MIWOLSError(
            "Everyone in the study faces the first decision. Choose them with subset=, "
            "and keep eligible= for the later stages."
        )


def select_stages(
    sample: Sample,
    stages: Sequence[Formulas],
    conditions: Sequence[str | None],
    options: Options,
) -> list[Selection]:
    """Give each stage's rows. A person lacks only what a stage of their own needs."""
    pairs = list(zip(stages, conditions, strict=True))
    whole = select_rows(sample, [f for f, given in pairs if given is None], options)
    whole = _pointing_to_eligible(whole, sample, pairs)
    facing: dict[int, Array] = {}
    for k, (stage, condition) in enumerate(pairs):
        if condition is None:
            continue
        name = stage.treatment.name
        later = [c for f in stages[k:] for c in f.treatment.columns]
        if len(stage.outcome.columns) == 1:
            later += stage.outcome.columns
        rows = whole.sample.take(is_eligible(whole.sample, condition, name, later))
        if not len(rows):
            raise MIWOLSError(
                f"Nobody meets eligible={condition!r}, so nobody faces {name!r}. Check "
                "the condition, or remove that stage."
            )
        # `take` may give the same sample, which must not gain this stage's columns.
        rows = replace(rows, columns=dict(rows.columns))
        own = select_rows(rows, [stage], Options(missing=options.missing))
        whole, facing[k] = _less_those_dropped(whole, rows, own), own.sample.rows
    if not facing:
        return [whole] * len(stages)
    used = whole.sample.rows
    members = [np.isin(used, facing.get(k, used)) for k in range(len(stages))]
    _check_nesting(stages, members)
    return [
        _among(whole, members[k], stage) if k in facing else whole
        for k, stage in enumerate(stages)
    ]


def _less_those_dropped(whole: Selection, offered: Sample, own: Selection) -> Selection:
    """Drop from every stage those whom a later one cannot use."""
    if own.used == own.offered:
        return whole
    sample, weights = whole.sample, whole.sample_weights
    gone = np.isin(sample.rows, np.setdiff1d(offered.rows, own.sample.rows))
    new = [note for note in own.notes if note.code in _LEAVING_OUT and note.bears_on]
    codes = {note.code for note in new}
    kept = (note for note in whole.notes if note.bears_on or note.code not in codes)
    return replace(
        whole,
        sample=sample.take(~gone),
        sample_weights=None if weights is None else weights[~gone],
        used=whole.used - (own.offered - own.used),
        answered=whole.answered - (own.offered - own.answered),
        missing_counts={
            name: n - sample.count(sample.column(name).missing & gone)
            for name, n in whole.missing_counts.items()
        },
        notes=(*kept, *new),
    )


def _among(whole: Selection, member: Array, stage: Formulas) -> Selection:
    sample, weights = whole.sample.take(member), whole.sample_weights
    sample = replace(sample, columns=dict(sample.columns))
    gaps = {n: sample.count(sample.column(n).missing) for n in stage.confounders}
    sizes = (sample.people,) * 3
    weights = None if weights is None else weights[member]
    return Selection(sample, whole.missing, weights, *sizes, gaps, whole.notes)


def _check_nesting(stages: Sequence[Formulas], members: Sequence[Array]) -> None:
    """Refuse stages that overlap in part, as a stage's errors sum over its rows."""
    for j, k in itertools.combinations(range(len(members)), 2):
        if (faced := members[j][members[k]]).any() and not faced.all():
            earlier, later = stages[j].treatment.name, stages[k].treatment.name
            raise MIWOLSError(
                f"Some of the people who face {later!r} faced {earlier!r}, and some "
                f"did not. Make two stages of {later!r}, each with its own copy of "
                f"that column: one eligible= for those who faced {earlier!r}, and one "
                "for the others."
            )


def _pointing_to_eligible(
    whole: Selection, offered: Sample, stages: Sequence[tuple[Formulas, str | None]]
) -> Selection:
    """Tell of the rows that were dropped for lack of a later treatment alone."""
    if not (dropped := whole.offered - whole.answered):
        return whole
    is_left, new = ~offered.missing(stages[0][0].required), list[Note]()
    for stage in (stage for stage, condition in stages[1:] if condition is None):
        gaps = offered.missing(stage.treatment.columns)
        if rows := offered.count(is_left & gaps):
            names = map(spelling, stage.treatment.columns)
            condition = " & ".join(f"observed({name})" for name in names)
            column = stage.treatment.name
            note = found(
                "stage-not-reached",
                total=dropped,
                rows=rows,
                column=column,
                condition=condition,
            )
            new.append(note)
        is_left = is_left & ~gaps
    notes = (
        note.at_most(Severity.NOTE) if new and note.code == "dropped-rows" else note
        for note in whole.notes
    )
    return replace(whole, notes=(*notes, *new))
