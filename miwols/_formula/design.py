"""A design matrix of full rank, which can be built again for new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miwols._checks import Note, found, passed
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count, listing
from miwols._formula.factors import Factor
from miwols._formula.layout import build, lay_out
from miwols._formula.parse import columns_of
from miwols._formula.terms import DesignColumn
from miwols._numerics.basis import Basis
from miwols._numerics.coded import Coded
from miwols._numerics.dense import multiply
from miwols._numerics.linalg import column_norms, entrywise, hstack
from miwols._numerics.rank import Rounding, decompose
from miwols._typing import Array, Matrix


@dataclass(frozen=True, eq=False)
class Design:
    """
    The columns of a design, and those left out as redundant.

    On the fitted rows, the `omitted` columns equal ``matrix @ aliases``. `sizes` has
    each column's root mean square, and is needed only if some were omitted.
    """

    columns: tuple[DesignColumn, ...]
    omitted: tuple[DesignColumn, ...]
    aliases: Array
    sizes: Array
    basis: Basis

    @classmethod
    def of(cls, candidates: Sequence[DesignColumn], sample: Sample) -> "Design":
        """Keep the independent candidates, preferring those the user wrote."""
        matrix = lay_out(candidates, len(sample))
        _check_scale(candidates, matrix)
        order = sorted(range(len(candidates)), key=lambda i: _priority(candidates[i]))
        rank = decompose(matrix, order, _rounding(candidates))
        sizes = np.zeros(0)
        if len(rank.omitted):
            matrix = matrix[:, rank.kept]
            sizes = column_norms(matrix) / np.sqrt(len(matrix))
        return cls(
            tuple(candidates[i] for i in rank.kept),
            tuple(candidates[i] for i in rank.omitted),
            rank.aliases,
            sizes,
            Basis.of_independent(matrix, rank.conditioner),
        )

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def factors(self) -> list[Factor]:
        every = (*self.columns, *self.omitted)
        return list(dict.fromkeys(f for column in every for f, _ in column.parts))

    @property
    def data_columns(self) -> tuple[str, ...]:
        """The columns of the data that the design reads."""
        return columns_of((factor.expression,) for factor in self.factors)

    @property
    def has_intercept(self) -> bool:
        return any(not column.parts for column in self.columns)

    @property
    def matrix(self) -> Array:
        """The design written out in full. `basis` may keep it as codes."""
        return np.asarray(self.basis.design)

    @property
    def standard_deviations(self) -> Array:
        """Each column's standard deviation."""
        design, rows = self.basis.design, len(self.basis.design)
        means = np.ones(rows) @ design / rows
        return np.sqrt(np.maximum(column_norms(design) ** 2 / rows - means**2, 0))

    def on(self, new: Sample) -> Matrix:
        """Build the design for new rows, which must resemble the fitted ones."""
        values = {factor: factor.on(new) for factor in self.factors}
        matrix = lay_out(self.columns, len(new), values)
        if not self.omitted:
            return matrix
        omitted = build(self.omitted, len(new), values)
        # Where a redundancy fails, the answer would depend on which column was left
        # out, or on the value that fills a missing one.
        tolerance = 5e-7 * (
            entrywise(abs, matrix) @ abs(self.aliases) + self.sizes @ abs(self.aliases)
        )
        broken = np.abs(omitted - matrix @ self.aliases) > tolerance
        if broken.any():
            names = [self.omitted[i].name for i in np.flatnonzero(broken.any(axis=0))]
            raise MIWOLSError(
                f"The new data has {count(broken.any(axis=1).sum())} with a "
                "combination of values or of missingness that the fitted rows never "
                f"had, so the model cannot estimate it (see {listing(names, 3)}). "
                "Leave those rows out, or fit a simpler model."
            )
        return matrix

    @property
    def spans_constant(self) -> bool:
        return self.has_intercept or self.spans(np.zeros(len(self.basis.design)))

    def spans(self, groups: Array) -> bool:
        """Tell whether the design can give each numbered group a value of its own."""
        # One generic value for each group stands for all the groups' dummies.
        target = np.sin(1.0 + groups) + 2
        rank = decompose(hstack([(1.0, self.basis.matrix), (1.0, target[:, None])]))
        return self.basis.matrix.shape[1] in rank.omitted

    def notes(self, model: str) -> list[Note]:
        """Say what was added to and left out of the design of a named model."""
        written = [c.name for c in self.omitted if c.origin == "written"]
        notes = [passed("redundant-term")]
        if written:
            notes = [found("redundant-term", model=model, terms=written)]
        spanned = [
            column.name
            for column, alias in zip(self.omitted, self.aliases.T, strict=True)
            if column.origin == "indicator" and alias.any()
        ]
        if spanned:
            notes.append(found("spanned-indicator", model=model, terms=spanned))
        if added := [c.name for c in self.columns if c.origin == "blip"]:
            notes.append(found("blip-term-added", model=model, terms=added))
        return notes


def _priority(column: DesignColumn) -> tuple[int, int, bool]:
    # Indicators go before the filled columns they accompany. Otherwise age and
    # 2020 - age, missing together, would pass as distinct through the fill value.
    filled = sum(factor.is_filled for factor, _ in column.parts)
    late = {"implied": 1, "blip": 2, "pooled": 3}.get(column.origin, 0)
    return late, filled, column.origin != "written"


def _rounding(columns: Sequence[DesignColumn]) -> Rounding | None:
    """Allow for float32's rounding, but not to a power, which is meant to be close."""
    errors = {f: f.rounding for f in {f for c in columns for f, _ in c.parts}}
    if not any(errors.values()):
        return None
    by_column = [sum(errors[f] for f, _ in column.parts) for column in columns]
    is_plain = [all(f.expression.is_plain for f, _ in c.parts) for c in columns]
    return Rounding(np.array(by_column), is_excused=np.array(is_plain))


def _check_scale(columns: Sequence[DesignColumn], matrix: Matrix) -> None:
    for block in Coded.of(matrix).blocks:
        if not block.is_levels:
            scale = np.abs(block.scale).max()
            for place, values in zip(block.columns, block.table.T, strict=True):
                check_magnitude(columns[place].name, multiply(values, float(scale)))


def check_magnitude(name: str, values: Array) -> None:
    """Refuse values whose fourth powers would leave the floating-point range."""
    size = max(values.max(), -values.min())
    if size != 0 and not 1e-30 < size < 1e30:
        raise MIWOLSError(
            f"{name!r} has values of size {size:.3g}, too extreme to compute with. "
            "Rescale it, or set them to NaN if they are codes for missing values."
        )
