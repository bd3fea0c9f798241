"""
Migrate format 1, which held the fields of that release's classes, to format 2.

It lacked the transforms' state and the unit of dates. Both are recovered from the
rows, and checked against the values that each term had.
"""

import ast
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miwols._data.sample import Sample
from miwols._formula.constants import fold
from miwols._saving.schema import read_factor, read_rows
from miwols._saving.values import decode
from miwols._study.outcome_reading import is_binary
from miwols._typing import Record

_POPULATIONS = "all", "treated", "untreated", "overlap"


class _Old:
    """A record of format 1. Those that were shared are one object."""

    def __init__(self, fields: Record) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


def upgrade(contents: Any) -> Record:
    seen: dict[int, _Old] = {}

    def record(saved: tuple[Any, ...]) -> _Old:
        if id(saved) not in seen:
            seen[id(saved)] = _Old({k: decode(v, record) for k, v in saved[2].items()})
        return seen[id(saved)]

    old: Record = decode(contents, record)
    if "specification" in old:
        model = _model([old["specification"]], old["method"])
        return {"model": model, "formula": old["formula"]}
    if "specifications" in old:
        model = _model(old["specifications"], old["method"])
        return {"model": model, "maximize": old["maximize"]}
    if "stages" in old:
        fits = [_fit(**stage) for stage in old["stages"]]
        if old["value_draws"] is not None:
            fits[0]["spreads"]["value"] = old["value_draws"]
        return {"fits": fits, "close_calls": old["close_calls"], "rules": None}
    return {"fit": _fit(**old)} if "covariance" in old else old


def _model(specs: list[_Old], method: Any) -> Record:
    selection = specs[0].selection
    rows = {
        "index": selection.sample.full_index,
        "positions": selection.sample.rows,
        "columns": {
            name: {key: value for key, value in vars(column).items() if key != "name"}
            for name, column in selection.sample.columns.items()
        },
        "missing": selection.missing,
        "sample_weights": selection.sample_weights,
        "sizes": (len(selection.sample.rows), selection.offered, selection.answered),
        "missing_counts": selection.missing_counts,
        "notes": _notes(selection.notes),
    }
    sample = read_rows(**rows).sample
    stages = [_stage(spec, sample) for spec in specs]
    factors = [factor for stage in stages for factor in stage["factors"]]
    for name, dtype in _relearn(factors, sample).items():
        rows["columns"][name]["dtype"] = dtype
    return {
        "estimator": "function" if callable(method) else method,
        "weighting_function": method if callable(method) else None,
        "has_rows": True,
        "rows": rows,
        "stages": stages,
    }


def _stage(spec: _Old, sample: Sample) -> Record:
    roles = {"free": spec.free, "blip": spec.blip, "treatment": spec.propensity}
    designs = list(dict.fromkeys(design for design in roles.values() if design))
    places = {spec.treatment.factor: 0}

    def columns(old: list[_Old]) -> list[tuple[Any, ...]]:
        def parts(column: _Old) -> list[tuple[int, Any]]:
            return [(places.setdefault(f, len(places)), p) for f, p in column.parts]

        return [(c.name, c.term, parts(c), c.origin) for c in old]

    written = [
        {"columns": columns(d.columns), "omitted": columns(d.omitted)}
        | {"aliases": d.aliases, "sizes": None}
        for d in designs
    ]
    first, *others = spec.blip.columns
    pieces = (
        f.values[:, p] if f.levels is None else p[f.values] for f, p in first.parts
    )
    return {
        "outcome": {
            "name": spec.outcome,
            "values": spec.y,
            "is_binary": is_binary(spec.y),
        },
        "treatment": {
            "factor": 0,
            "label": spec.treatment.label,
            "treated_rows": int(spec.treatment.factor.values.sum()),
        },
        "factors": [
            _expression(factor.expression)
            | {"values": factor.values, "levels": factor.levels}
            | {"partial": factor.partial, "learned": {}, "is_rowwise": True}
            for factor in places
        ],
        "designs": written,
        "roles": {role: designs.index(d) for role, d in roles.items() if d},
        "known_propensity": spec.known_propensity,
        "confounders": spec.confounders,
        "partial": tuple(sample.partial(spec.confounders)),
        "has_constant_blip": not others and not np.ptp(np.prod(list(pieces), axis=0)),
        "notes": _notes(spec.notes),
    }


def _expression(old: _Old) -> Record:
    """Keep the constants that the code takes from outside, not their tables."""
    tree = ast.parse(old.code, mode="eval").body
    tree, constants = fold(tree, old.namespace, lambda n: n[:2] in ("_x", "_m"), -1)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    kept = {k: v for k, v in (old.namespace | constants).items() if k in used}
    return vars(old) | {"code": ast.unparse(tree), "namespace": kept}


def _relearn(factors: list[Record], sample: Sample) -> Record:
    """Fill in what each factor learned, and give the dates' dtypes that fit them."""
    learned: Record = {}
    for factor in factors:
        dates = [n for n in factor["variables"] if sample.column(n).kind == "date"]
        choices = ([learned[n]] if n in learned else _dtypes(sample, n) for n in dates)
        serving = []
        for dtypes in itertools.product(*choices):
            trial = dict(zip(dates, dtypes, strict=True))
            typed = {n: replace(sample.column(n), dtype=d) for n, d in trial.items()}
            rows = replace(sample, columns=sample.columns | typed)
            fresh: Record = factor | {"learned": {}}
            live = read_factor(rows, **fresh)
            if live.expression.is_plain or live.is_reproduced():
                serving.append(trial)
                factor["learned"] = live.learned
        # A term that any unit serves, such as the month, leaves the choice to others.
        for name in dates:
            if len({trial[name] for trial in serving}) == 1:
                learned[name] = serving[0][name]
    return learned


def _dtypes(sample: Sample, name: str) -> list[Any]:
    index = pd.Index(sample.column(name).levels, tupleize_cols=False)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return [None]
    return [index[:0].as_unit(unit).dtype for unit in ("ns", "us", "ms", "s")]


def _fit(
    covariance: _Old, value: Any, root: Any, draws: Any, notes: Any, weights: Any
) -> Record:
    fields = dict(vars(covariance))
    groups = fields["groups"]
    fields["clusters"] = None if groups is None else int(groups.max()) + 1
    if draws is None:
        cov_type, spreads = fields.pop("cov_type"), {"parameters": root}
        fields["stacked"] = fields.pop("adjust_propensity")
        if groups is None:
            del fields["use_correction"]
    else:
        cov_type = "bootstrap"
        fields["units"] = fields["clusters"] or fields["rows"]
        del fields["rows"]
        spreads = {"parameters": draws[:, : len(value)]}
        for over, column in zip(_POPULATIONS, draws.T[len(value) :], strict=False):
            spreads[f"default {over}"] = column[:, None]
    return {
        "cov_type": cov_type,
        "covariance": fields,
        "values": {"parameters": value},
        "spreads": spreads,
        "degrees": {},
        "notes": _notes(notes),
        "recorded_weights": weights,
    }


def _notes(notes: list[_Old]) -> list[tuple[str, bool]]:
    return [(note.text, note.warns) for note in notes]
