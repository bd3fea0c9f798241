"""Add the indicator companions to terms, and have patsy code them as columns."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import patsy

from miwols._checks import Note
from miwols._data.sample import Sample
from miwols._formula.contrasts import MissingLevelContrast
from miwols._formula.factors import Factor, learn_factor
from miwols._formula.parse import Expression, Term
from miwols._limits import check_size

# Where a column came from. Only a written one is reported when it is redundant.
Origin = Literal["written", "indicator", "implied", "blip", "pooled"]


@dataclass(frozen=True, eq=False)
class DesignColumn:
    """
    How to compute one column: a product over factors.

    Each part pairs a numeric factor with one of its columns, or a categorical
    factor with the number that each level stands for, or with one level's position.
    """

    name: str
    term: str
    parts: tuple[tuple[Factor, Any], ...]
    origin: Origin

    @property
    def variables(self) -> set[str]:
        """The columns of the data whose values, not missingness, this uses."""
        return {v for factor, _ in self.parts for v in factor.expression.variables}

    @property
    def is_of_large_factor(self) -> bool:
        return any(factor.is_large for factor, _ in self.parts)

    def without(self, parts: Collection[tuple[Factor, Any]]) -> "DesignColumn":
        gone = [factor for factor, _ in parts]
        return replace(self, parts=tuple(p for p in self.parts if p[0] not in gone))

    @property
    def data_columns(self) -> set[str]:
        """Those whose values or missingness it uses."""
        return {v for factor, _ in self.parts for v in factor.expression.columns}


class Coder:
    """
    Turns terms into design columns, evaluating each factor only once.

    A column in `carried` has earlier values where its own columns have gaps.
    """

    def __init__(
        self, sample: Sample, carried: Mapping[str, tuple[str, ...]] | None = None
    ) -> None:
        self.sample, self.carried = sample, carried or {}
        self.notes: list[Note] = []
        self._factors: dict[str, Factor] = {}

    def factor(self, expression: Expression) -> Factor:
        if expression.name not in self._factors:
            learned = learn_factor(expression, self.sample, self.notes)
            self._factors[expression.name] = learned
        return self._factors[expression.name]

    def columns(self, terms: list[Term]) -> list[DesignColumn]:
        written = [tuple(self.factor(e) for e in term) for term in terms]
        if not written:
            return []
        expanded: dict[frozenset[Factor], tuple[Factor, ...]] = {}
        for term in written:
            expanded |= {
                frozenset(version): version for version in self._versions(term)
            }
            check_size(0, len(expanded), None)
        self._check_width(list(expanded.values()))
        return list(_coded(list(expanded.values()), set(map(frozenset, written))))

    def _versions(self, term: tuple[Factor, ...]) -> Iterator[tuple[Factor, ...]]:
        """Yield a term, then with each set of filled factors as indicators."""
        choices = [(factor, *self._indicators(factor)) for factor in term]
        check_size(0, math.prod(map(len, choices)), _term_name(term))
        for version in itertools.product(*choices):
            yield tuple(dict.fromkeys(version))

    def _indicators(self, factor: Factor) -> Iterator[Factor]:
        if factor.is_filled:
            yield self.factor(Expression.indicator(factor.partial))
        for name in factor.expression.variables:
            if gaps := self.sample.partial(self.carried.get(name, ())):
                yield self.factor(Expression.indicator(gaps))

    def _check_width(self, terms: list[tuple[Factor, ...]]) -> None:
        """Bound the width from below, before patsy allocates its contrasts."""
        alone = [f for f, *rest in filter(None, terms) if not rest]
        compact = [f for f in alone if MissingLevelContrast(f).is_compact]
        if compact:  # The largest factor costs next to nothing.
            largest = max(compact, key=lambda factor: len(factor.levels or ()))
            terms = [term for term in terms if term != (largest,)] or [()]
        widths = {
            _term_name(term): math.prod(
                f.values.shape[1] if f.levels is None else max(len(f.levels) - 1, 1)
                for f in term
            )
            for term in terms
        }
        widest = max(widths, key=lambda name: widths[name])
        cause = repr(widest) if widths[widest] > 1 else None
        check_size(0, sum(widths.values()), cause)
        for term in terms:  # With the terms below it, each has a column for every cell.
            cells = math.prod(len(f.levels) for f in term if f.levels is not None)
            check_size(0, cells, repr(_term_name(term)))


def _term_name(term: tuple[Factor, ...]) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


def _coded(
    terms: list[tuple[Factor, ...]], written: set[frozenset[Factor]]
) -> Iterator[DesignColumn]:
    """Ask patsy for the coding, showing it one row as it needs only the shapes."""
    lookups, example = {}, {}
    for factor in {factor for term in terms for factor in term}:
        options = {}
        if factor.levels is not None:
            contrast = MissingLevelContrast(factor)
            size = len(factor.levels) + bool(factor.partial)
            options = {
                "force_categorical": True,
                "contrast": contrast,
                "levels": range(1 if contrast.is_compact else size),
            }
        lookups[factor] = patsy.LookupFactor(factor.name, **options)
        example[factor.name] = 0 * factor.values[:1]
    by_term = {patsy.Term([lookups[f] for f in term]): term for term in terms}
    [info] = patsy.design_matrix_builders(
        [list(by_term)], lambda: iter([example]), patsy.EvalEnvironment([])
    )
    names = iter(info.column_names)
    for patsy_term, subterms in info.term_codings.items():
        term = by_term[patsy_term]
        for subterm in subterms:
            choices = [
                _choices(factor, subterm.contrast_matrices.get(lookups[factor]))
                for factor in term
                if lookups[factor] in subterm.factors
            ]
            # In patsy's column order the leftmost factor varies fastest.
            for parts in itertools.product(*reversed(choices)):
                added = frozenset(term) not in written or any(
                    _is_missing_level(*part) for part in parts
                )
                origin: Origin = "indicator" if added else "written"
                yield DesignColumn(next(names), _term_name(term), parts[::-1], origin)


def _is_missing_level(factor: Factor, part: Any) -> bool:
    if factor.levels is None or not factor.partial:
        return False
    return bool(part[-1] if np.ndim(part) else part == len(factor.levels))


def _choices(factor: Factor, contrast: Any) -> list[tuple[Factor, Any]]:
    if contrast is None:
        return [(factor, i) for i in range(factor.values.shape[1])]
    if MissingLevelContrast(factor).is_compact:
        return [(factor, int(level)) for level in contrast.matrix[0]]
    return [(factor, np.array(scores, dtype=float)) for scores in contrast.matrix.T]
