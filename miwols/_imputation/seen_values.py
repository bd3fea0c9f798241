"""A column to impute, coded by the distinct values that are seen in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.factors import Factor
from miwols._imputation.draws import Draw, Levels, Numbers
from miwols._numerics.basis import Basis
from miwols._study.specification import Specification
from miwols._typing import Array

# Each imputed column's present codes, in a chain.
State = list[Array]
# The code of a row with no value, which picks the last row of a table.
BLANK = -1
FEWEST_SEEN = 20
_MOST_LEVELS = 30


@dataclass(frozen=True, eq=False)
class SeenValues:
    """
    Each row's code, and for each code one of the `rows` that have it.

    For each code, `scale` has the value that is modelled, in rising order, and
    `features` has the columns through which it predicts others. If some rows are to
    stay blank, a last row of features stands for them. A code that is seen only where
    the question did not apply is never drawn: the `nearest` other takes its place.
    """

    name: str
    codes: Array
    rows: Array
    scale: Array
    features: Array
    nearest: Array
    draw: type[Draw]
    is_curved: bool

    @classmethod
    def of(
        cls, draft: Specification, name: str, order: Array, is_asked: Array
    ) -> "SeenValues":
        """Code the rows in some `order`, in which `is_asked` already is."""
        column = draft.sample.column(name).take(order)
        seen = np.flatnonzero(~column.missing)
        _, first, codes = np.unique(column.values[seen], True, True)
        rows = seen[first]
        check_seen(name, int(is_asked[seen].sum()), 0)
        if len(rows) < 2:
            raise MIWOLSError(
                f"Cannot impute {name!r}: it has one value wherever it is seen. If a "
                "blank stands for another value, fill it in; or keep its indicator."
            )
        every = dict.fromkeys(f for design in draft.designs for f in design.factors)
        factors = [
            replace(f, values=f.values[order[rows]])
            for f in every
            if f.expression.columns == (name,) == f.expression.variables
        ]
        is_coded = any(f.levels is not None and f.expression.is_plain for f in factors)
        if column.kind != "number" or is_coded or len(rows) == 2:
            _check_levels(name, column.kind, len(rows))
            draw: type[Draw] = Levels
            scale, features = np.arange(len(rows)) * 1.0, np.eye(len(rows))[:, 1:]
        else:
            draw, scale = Numbers, _working_scale(factors, column.values[rows])
            parts = [np.ones(len(rows)), standardised(scale), *map(_columns, factors)]
            rising = np.argsort(scale)
            basis = Basis.of(np.column_stack(parts)[rising])
            features = np.asarray(basis.matrix)[:, 1:]
            rows, codes = rows[rising], np.argsort(rising)[codes]
            scale = standardised(scale[rising])
        is_curved = draw is Numbers and features.shape[1] > 1
        coded = np.full(len(order), BLANK)
        coded[seen] = codes
        nearest = _nearest(scale, np.unique(codes[is_asked[seen]]))
        features = np.asfortranarray(features)
        return cls(name, coded, rows, scale, features, nearest, draw, is_curved)

    def with_blanks(self) -> "SeenValues":
        """Give the features an indicator, for rows where the question did not apply."""
        features = np.pad(self.features, [(0, 1), (0, 1)])
        features[BLANK, -1] = 1
        return replace(self, features=np.asfortranarray(features))

    def donors(self, codes: Array, rows: Array) -> Array:
        """Give the row whose value each of some rows takes. A blank keeps its own."""
        return np.where(codes == BLANK, rows, self.rows[codes])


@dataclass(frozen=True, eq=False)
class Filling:
    """The columns with their gaps, in a chain's order, and each target's coding."""

    sample: Sample
    targets: Sequence[SeenValues]

    def donors(self, state: State, rows: Array) -> dict[str, Array]:
        pairs = zip(self.targets, state, strict=True)
        return {t.name: t.donors(codes[rows], rows) for t, codes in pairs}

    def filled(self, names: Sequence[str], state: State, rows: Array) -> Sample:
        """Give some rows of some columns, as a chain now has them."""
        donors = self.donors(state, rows)
        columns = {n: self.sample.column(n).take(donors.get(n, rows)) for n in names}
        return Sample(self.sample.full_index, self.sample.rows[rows], columns)


def _working_scale(factors: Sequence[Factor], values: Array) -> Array:
    """Model the column as the formulas use it, if that is one transform, as a log."""
    if (
        len(factors) == 1
        and factors[0].levels is None
        and factors[0].values.shape[1] == 1
    ):
        transformed = factors[0].values[:, 0]
        if len(np.unique(transformed)) > len(values) / 2 + 1:
            return transformed
    return values


def _columns(factor: Factor) -> Array:
    if factor.levels is None:
        return factor.values
    return np.eye(len(factor.levels))[factor.values]


def _nearest(scale: Array, allowed: Array) -> Array:
    midpoints = (scale[allowed][1:] + scale[allowed][:-1]) / 2
    return allowed[np.searchsorted(midpoints, scale)]


def standardised(values: Array) -> Array:
    return (values - values.mean()) / values.std() if np.ptp(values) else 0 * values


def check_seen(name: str, seen: int, predictors: int) -> None:
    if seen < (least := max(FEWEST_SEEN, 2 * predictors)):
        raise MIWOLSError(
            f"Cannot impute {name!r}: it has too few seen values, {seen:,} where "
            f"{least:,} are needed. Keep its indicator, or use fewer terms."
        )


def _check_levels(name: str, kind: str, levels: int) -> None:
    if levels > _MOST_LEVELS:
        cure = "Impute a number in its place" if kind == "date" else "Merge levels"
        raise MIWOLSError(
            f"Cannot impute {name!r}: it has {count(levels, 'level')}, and the most is "
            f"{_MOST_LEVELS}. {cure}, or keep its indicator."
        )
