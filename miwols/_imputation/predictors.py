"""The columns that predict the missing values, and are not imputed themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse

from miwols._checks import Note
from miwols._data.sample import Sample
from miwols._formula.design import Design
from miwols._formula.layout import build
from miwols._formula.parse import Expression
from miwols._formula.terms import Coder, DesignColumn
from miwols._imputation.seen_values import standardised
from miwols._imputation.shared_blanks import Pattern
from miwols._limits import check_full
from miwols._numerics.arrowhead import levels_of
from miwols._numerics.basis import Basis
from miwols._numerics.coded import Block, Coded
from miwols._numerics.linalg import gram_of, hstack, take_rows
from miwols._numerics.rank import decompose
from miwols._study.outcome import Rate, Time
from miwols._study.specification import Specification
from miwols._study.times import Times
from miwols._typing import Array, Matrix
from miwols._working_models.follow_up import COMPETING, EVENT

# How the treatment enters: not at all, times the effect's modifiers, or times all.
Crossing = Literal["none", "modifiers", "all"]


@dataclass(frozen=True, eq=False)
class Predictors:
    """
    Those of a `draft` whose `targets` still have gaps, with the rows put in `order`.

    `subgroups` numbers any groups whose effects are wanted, in the draft's own order.
    """

    draft: Specification
    targets: Sequence[str]
    auxiliary: Sequence[str]
    order: Array
    subgroups: Array | None
    notes: list[Note]
    _built: dict[Any, Matrix] = field(default_factory=dict)
    _bases: dict[tuple[str, ...], Basis] = field(default_factory=dict)

    @cached_property
    def sample(self) -> Sample:
        """A copy, so that the auxiliary columns are not saved with the results."""
        return replace(self.draft.sample, columns=dict(self.draft.sample.columns))

    @cached_property
    def columns(self) -> list[DesignColumn]:
        """The auxiliary columns, and those of the formulas that use no target."""
        # An indicator may have been redundant only beside that of a target.
        every = [c for d in self.draft.designs for c in (*d.columns, *d.omitted)]
        columns = self._without(every, self.targets)
        present = {name for column in columns for name in column.variables}
        valued = {name for column in every for name in column.variables}
        # Such as height, where the formulas have only an imputed weight over it.
        bare = [*sorted(valued - present - set(self.targets)), *self.auxiliary]
        coder = Coder(self.sample)
        columns += coder.columns([(), *((Expression.column(name),) for name in bare)])
        self.notes.extend(coder.notes)
        treatment = self.draft.treatment.factor.expression.variables
        kept = {c.name: c for c in columns if c.variables.isdisjoint(treatment)}
        return list(kept.values())

    @cached_property
    def names(self) -> list[str]:
        """The columns of the data that they read."""
        return sorted({name for column in self.columns for name in column.data_columns})

    @cached_property
    def blanks(self) -> dict[str, Array]:
        partial = self.sample.partial(self.names)
        return {name: self.sample.column(name).missing[self.order] for name in partial}

    @cached_property
    def has_outcome(self) -> Array:
        outcome = self.draft.outcome
        if outcome.seen is None or isinstance(outcome, Time):
            return np.ones(len(self.order), dtype=bool)
        return outcome.seen[self.order]

    def matrix(
        self, pattern: Pattern, crossing: Crossing, with_outcome: bool
    ) -> Matrix:
        """
        Give orthonormal columns, which do not depend on any fill value or origin.

        With a large factor they are only independent, so that it can stay as codes.
        """
        key = pattern.columns, crossing, with_outcome
        if key not in self._built:
            self._built[key] = take_rows(self._build(pattern, *key[1:]), self.order)
        return self._built[key]

    def _build(
        self, pattern: Pattern, crossing: Crossing, with_outcome: bool
    ) -> Matrix:
        basis = self._basis(pattern.left_out)
        extra = [self.sample.column(n).missing * 1.0 for n in pattern.flagged]
        extra += [*self._of_design(), *self._dummies, *self._of_outcome(with_outcome)]
        terms = self.draft.treatment.terms(self.draft.treatment.z)
        if crossing == "modifiers":
            extra += _crossed(terms, self._modifiers(pattern.left_out))
        if levels_of(basis.design) is not None:
            others = np.reshape([*map(standardised, extra)], (-1, len(self.order))).T
            design = Coded.of(hstack([(1.0, basis.design), (1.0, others)]))
            return _independent(_by_arm(design, terms) if crossing == "all" else design)
        confounders = np.asarray(basis.matrix).T
        if crossing == "all":
            extra += _crossed(terms, [*confounders, *extra])
        return _orthonormal(np.vstack([confounders, *map(standardised, extra)]).T)

    def _basis(self, left_out: tuple[str, ...]) -> Basis:
        if left_out not in self._bases:
            columns = self._without(self.columns, left_out)
            self._bases[left_out] = Design.of(columns, self.sample).basis
        return self._bases[left_out]

    def _modifiers(self, left_out: tuple[str, ...]) -> list[Array]:
        every = self.draft.blip.columns + self.draft.blip.omitted
        blip = self._without(every, [*self.targets, *left_out])
        check_full(len(self.order), len(blip))
        return [*build(blip, len(self.order)).T, *self._dummies]

    @staticmethod
    def _without(
        columns: Sequence[DesignColumn], names: Sequence[str]
    ) -> list[DesignColumn]:
        return [column for column in columns if column.data_columns.isdisjoint(names)]

    @property
    def _dummies(self) -> list[Array]:
        if (groups := self.subgroups) is None:
            return []
        return [(groups == group) * 1.0 for group in range(1, groups.max() + 1)]

    def _of_design(self) -> list[Array]:
        """Give any sample weights and known propensities."""
        draft, columns = self.draft, []
        if draft.selection.sample_weights is not None:
            columns.append(draft.problem.sample_weights)
        if (known := draft.known_propensity) is not None:
            columns.append(np.log(known / (1 - known)))
        return columns

    def _of_outcome(self, with_outcome: bool) -> list[Array]:
        """Give the outcome, or else only what is known of it beforehand."""
        outcome = self.draft.outcome
        if isinstance(outcome, Time):
            return _of_times(self.draft, outcome.times) if with_outcome else []
        # With one event at most, the time at risk may well end at it.
        has_exposure = with_outcome or not outcome.is_binary
        columns = [np.log(outcome.exposure)] if isinstance(outcome, Rate) else []
        if with_outcome:
            is_count = not (outcome.family.is_linear or outcome.is_risk)
            scaled = (
                np.log(outcome.values + outcome.values.mean() / 8)
                if is_count
                else outcome.values
            )
            return [scaled, *columns]
        seen = [] if outcome.seen is None else [outcome.seen * 1.0]
        return seen + columns if has_exposure else seen


def _of_times(draft: Specification, times: Times) -> list[Array]:
    """Give each kind of event and its Nelson-Aalen hazard (White and Royston, 2009)."""
    predictors = []
    for status in EVENT, COMPETING:
        events, hazard = (times.status == status) * 1.0, np.empty(len(times.time))
        for rows in draft.treatment.groups.values():
            _, slot, leaving = np.unique(times.time[rows], False, True, True)
            at_risk = np.cumsum(leaving[::-1])[::-1]
            hazard[rows] = np.cumsum(np.bincount(slot, events[rows]) / at_risk)[slot]
        predictors += [events, hazard]
    return predictors


def _crossed(terms: Sequence[Array], modifiers: Sequence[Array]) -> list[Array]:
    return [term * values for term in terms for values in (1.0, *modifiers)]


def _by_arm(design: Coded, members: Sequence[Array]) -> Coded:
    """
    Span the columns times each arm, given the `members` of all arms but the first.

    A level in an arm is then one level of a still larger factor.
    """
    levels, border = levels_of(design), design[:, ~design.is_level]
    assert levels is not None
    arm = sum(k * (rows > 0) for k, rows in enumerate(members, 1))
    table = scipy.sparse.block_diag([levels.table] * (len(members) + 1))
    codes = levels.codes + arm * levels.table.shape[0]
    cells = Block(np.arange(table.shape[1]), scipy.sparse.csr_array(table), codes)
    coded = Coded([cells], (len(design), table.shape[1]))
    by_arm = [(rows, border) for rows in (1.0, *members)]
    return Coded.of(hstack([(1.0, coded), *by_arm]))


def _independent(design: Coded) -> Matrix:
    """Give well-conditioned columns with the same span, and leave the levels alone."""
    rank = decompose(design)
    kept = design[:, rank.kept]
    if not kept.is_level.any():
        return _orthonormal(kept)
    if rank.conditioner is None:
        return kept
    # The conditioner would take out the levels' means, and leave columns that are
    # nothing but rounding error in some samples of the rows.
    border = _orthonormal(kept[:, ~kept.is_level])
    return hstack([(1.0, kept[:, kept.is_level]), (1.0, np.asfortranarray(border))])


def _orthonormal(design: Matrix) -> Array:
    """Give uncorrelated columns with a mean square of 1, and the same span."""
    matrix = np.asarray(Basis.of(design).matrix)
    root = np.linalg.cholesky(gram_of(matrix) / len(matrix))
    return matrix @ np.linalg.inv(root).T
