"""Confounders that were made from the treatment or the outcome, or that hold codes."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from miwols._checks import Note, found, passed, phrase
from miwols._data.codes import spiked_codes
from miwols._data.columns import Column
from miwols._data.screening import some_rows
from miwols._inference.linear_shift import matters_with, matters_without
from miwols._study.outcome import Number, Time
from miwols._study.specification import Specification
from miwols._typing import Array

# Each column is tried, so a pattern must be this unlikely, as a logarithm.
_BEYOND_CHANCE = np.log(1e-8)
_FIRST_LOOK, _FEW_LEVELS = 300, 20


def made_from_treatment(spec: Specification) -> Iterator[Note]:
    """Look for a product with the treatment, or a column that an arm cannot have."""
    rows = some_rows(len(spec.sample))
    columns = [spec.sample.column(name) for name in spec.confounders]
    arms = {name: rows[arm[rows]] for name, arm in spec.treatment.groups.items()}
    fixed = {c.name: arm for c in columns if (arm := _fixed_in(spec, c, arms, rows))}
    suspects = [c for c in columns if c.name in fixed or len(arms) == 1]
    notes = []
    products = _products(spec, suspects, columns, rows) if suspects else {}
    for name, other in products.items():
        sign = phrase("product", other=other)
        notes.append(found("made-from-treatment", column=name, sign=sign))
    # In a fitted treatment model, such a column is told of as separation.
    modelled = spec.propensity.data_columns if spec.propensity else ()
    for name, arm in fixed.items():
        if name not in products and (name not in modelled or spec.learned):
            sign, matters = phrase("fixed", arm=arm), matters_without(spec, [name])
            notes.append(
                found("made-from-treatment", matters=matters, column=name, sign=sign)
            )
    if columns:
        yield from notes or [passed("made-from-treatment")]


def _fixed_in(
    spec: Specification, column: Column, arms: dict[str, Array], rows: Array
) -> str | None:
    """Name an arm that has only one value of a column, if chance would not do that."""
    for name, arm in arms.items():
        if len(_distinct(column, arm[:_FIRST_LOOK])) != 1:
            continue
        if len(values := _distinct(column, arm)) != 1:
            continue
        known, own = rows[~column.missing[rows]], arm[~column.missing[arm]]
        share = spec.frequencies[known].mean(column.values[known] == values[0])
        if spec.frequencies[own].total(len(own)) * np.log(share) < _BEYOND_CHANCE:
            return name
    return None


def _distinct(column: Column, rows: Array) -> Array:
    return np.unique(column.values[rows][~column.missing[rows]])


def _products(
    spec: Specification, suspects: list[Column], columns: list[Column], rows: Array
) -> dict[str, str]:
    """For each suspect that is the treatment times another column, name the other."""
    rows = rows[some_rows(len(rows), 10 * _FIRST_LOOK)]
    suspects, columns = (
        [c for c in group if c.kind in ("number", "boolean")]
        for group in (suspects, columns)
    )
    if not suspects:
        return {}

    def table(group: list[Column]) -> Array:
        return np.column_stack(
            [np.where(c.missing[rows], 0.0, c.values[rows]) for c in group]
        )

    own, others = _unit(table(suspects)), table(columns)
    products: dict[str, str] = {}
    is_copy = np.abs(own.T @ _unit(others)) > 1 - 1e-9
    for term in spec.treatment.terms(spec.problem.z[rows]):
        is_product = np.abs(own.T @ _unit(others * term[:, None])) > 1 - 1e-9
        for i, j in np.argwhere(is_product & ~is_copy):
            # Two rare flags may agree by chance.
            if np.count_nonzero(others[:, j] * term) >= _FEW_LEVELS:
                products.setdefault(suspects[i].name, columns[j].name)
    return products


def _unit(table: Array) -> Array:
    centred = table - table.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return centred / np.where(norms > 0, norms, 1)


def made_from_outcome(spec: Specification) -> Iterator[Note]:
    """Look for a column that sorts the rows just as the outcome does."""
    outcome, rows = spec.outcome, some_rows(len(spec.sample))
    responses = [outcome.values]
    if isinstance(outcome, Time):
        responses = [outcome.times.time, outcome.times.status]
    elif outcome.seen is not None:
        rows = rows[outcome.seen[rows]]
    copies = []
    for y in responses:
        ranked = rows[np.argsort(y[rows])]
        # Evenly through the ranks, so that both ends are among them.
        few = ranked[np.linspace(0, len(rows) - 1, _FIRST_LOOK).astype(int)]
        for name in spec.confounders:
            column = spec.sample.column(name)
            if _in_step(*_pair(y, column, few)) and _is_recoding(
                *_pair(y, column, ranked)
            ):
                copies.append(name)
    if copies:
        columns = dict.fromkeys(copies)
        yield found("made-from-outcome", columns=columns, outcome=outcome.name)
    elif spec.confounders:
        yield passed("made-from-outcome")


def _pair(y: Array, column: Column, rows: Array) -> tuple[Array, Array]:
    """Give both where the column has a value. Labels are put in the outcome's order."""
    rows = rows[~column.missing[rows]]
    y, x = y[rows].astype(float), column.values[rows]
    if column.kind != "number" and len(column.levels) <= _FEW_LEVELS:
        x = (np.bincount(x, y) / np.maximum(np.bincount(x), 1))[x]
    return y, x.astype(float)


def _in_step(y: Array, x: Array) -> bool:
    """Tell whether x never falls, or never rises, as the sorted y rises."""
    if not len(y):
        return True
    starts = np.flatnonzero(np.append(True, y[1:] > y[:-1]))
    low, high = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
    return bool((high[:-1] <= low[1:]).all() or (low[:-1] >= high[1:]).all())


def _is_recoding(y: Array, x: Array) -> bool:
    """Tell whether one is the other in other units, rounded, or cut into bands."""
    if not (len(y) and _in_step(y, x)):
        return False
    of_y, of_x = (np.unique(v, return_inverse=True)[1] for v in (y, x))
    sizes = [np.bincount(codes) for codes in (of_y, of_x)]
    coarse, fine = sorted(sizes, key=len)
    # Two tables of few levels are in step as soon as a cell is empty.
    cells = len(np.unique(of_y * len(y) + of_x))
    if len(coarse) <= _FEW_LEVELS and cells > len(fine):
        return False
    arrangements = gammaln(len(y) + 1) - gammaln(coarse + 1).sum()
    if -arrangements > _BEYOND_CHANCE:
        return False
    if len(sizes[1]) > _FEW_LEVELS or len(sizes[0]) <= len(sizes[1]):
        return True
    # Bands meet, whereas groups that just differ greatly have room between them.
    steps = np.diff(y)
    spread = np.std(y - (np.bincount(of_x, y) / sizes[1])[of_x])
    room = np.median(steps[np.diff(of_x) != 0])
    return bool(room <= max(0.25 * spread, 1.001 * steps[steps > 0].min()))


def code_spikes(spec: Specification) -> Iterator[Note]:
    """Look for codes that are too near the real values for `code_notes` to see."""
    told = {note.get("column") for note in spec.notes if note.code == "missing-code"}
    # As a level of its own, a code does no harm.
    numeric = [f for d in spec.designs for f in d.factors if f.levels is None]
    names = dict.fromkeys(name for f in numeric for name in f.expression.variables)
    responses = [] if spec.treatment.levels else [spec.treatment.name]
    if isinstance(spec.outcome, Number) and not spec.sample.is_collapsed:
        responses.append(spec.outcome.name)
    rows = some_rows(len(spec.sample))
    for name in (*names, *responses):
        column = spec.sample.columns.get(name)
        if column is None or column.kind != "number" or name in told:
            continue
        if not len(spiked_codes(column.values[rows], spec.frequencies[rows])):
            continue
        if len(codes := spiked_codes(column.values, spec.frequencies)):
            is_code = np.isin(column.values, codes)
            real = column.values[~is_code]
            yield found(
                "code-spike",
                matters=name in responses or matters_with(spec, 1.0 * is_code),
                column=name,
                codes=[f"{code:g}" for code in codes],
                rows=spec.sample.count(is_code),
                low=np.nanmin(real),
                high=np.nanmax(real),
            )
