"""Choose how to draw: by regressions on the outcome, or against the outcome's model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from miwols._checks import found
from miwols._formula.factors import Factor
from miwols._formula.terms import DesignColumn
from miwols._imputation.chain import MOST_SWEEPS, Chain, Target, sweeps_needed
from miwols._imputation.compatible import (
    CompatibleChain,
    ImputedTerms,
    OutcomeModel,
    compatible_sweeps,
)
from miwols._imputation.gaps import Gaps
from miwols._imputation.likelihoods import likelihoods_of
from miwols._imputation.predictors import Crossing
from miwols._imputation.seen_values import SeenValues, State
from miwols._imputation.shared_blanks import Pattern
from miwols._numerics.linalg import take_rows
from miwols._parallel import run_all
from miwols._study.outcome import Time
from miwols._typing import Array

# The events per term that each arm needs for an outcome model of its own.
_PER_TERM = 15


@dataclass(frozen=True, eq=False)
class Plan:
    """
    The imputation model for some `gaps`.

    Terms that compute one value from several columns are part of it if it `evaluates`.
    """

    gaps: Gaps
    evaluates: bool = True

    def draw(self, seeds: Sequence[int]) -> list[State]:
        """Give the targets' codes in each imputation."""
        # The first chain's fits save the others most of their steps.
        pilot, starts = _run(self.chain, self.compatible, seeds[0])
        run = partial(_run, replace(self.chain, starts=starts), self.compatible)
        impute = self.gaps.impute
        others = run_all(run, seeds[1:], impute.n_jobs, impute.progress, "Imputing", 1)
        return [pilot, *(state for state, _ in others)]

    @cached_property
    def chain(self) -> Chain:
        targets = [self._target(values) for values in self.gaps.filling.targets]
        predictors = self.gaps.predictors
        everyone = Pattern.of_all(predictors.has_outcome)
        sweeps = sweeps_needed(targets, predictors.matrix(everyone, "modifiers", True))
        if sweeps > MOST_SWEEPS:
            self.gaps.notes.append(
                found(
                    "unsettled-imputation", columns=self.gaps.names, sweeps=MOST_SWEEPS
                )
            )
        return Chain(targets, min(sweeps, MOST_SWEEPS))

    def _target(self, values: SeenValues) -> Target:
        gaps, name, applies = self.gaps, values.name, None
        strata = [s for part in gaps.patterns[name] for s in gaps.strata(name, part)]
        if gaps.filters(name):
            applies = partial(gaps.conditions[name].in_chain, gaps.filling)
        rows = np.flatnonzero(gaps.of(name))
        return Target(values, rows, gaps.others(name), strata, applies)

    @cached_property
    def compatible(self) -> CompatibleChain | None:
        """None if regressions on the outcome agree with the analysis as they are."""
        targets, draft = self.chain.targets, self.gaps.draft
        is_linear = draft.outcome.family.is_linear and not isinstance(
            draft.outcome, Time
        )
        is_plain = not any(map(self._follows, self._products)) and not any(
            target.values.is_curved
            or (target.values.name in draft.blip.data_columns and not target.is_by_arm)
            for target in targets
        )
        if not targets or (is_linear and is_plain):
            return None
        models = [
            self._outcome_model(position, pattern)
            for position, name in enumerate(self.gaps.names)
            for pattern in self.gaps.patterns[name]
        ]
        sweeps = max(self.chain.sweeps, compatible_sweeps(targets))
        return CompatibleChain(targets, models, sweeps)

    @property
    def is_by_arm(self) -> bool:
        """Whether every predictor may have another bearing on the outcome by arm."""
        parts = self.compatible.models if self.compatible else self.chain.targets
        return all(part.is_by_arm for part in parts)

    @property
    def lacking(self) -> list[str]:
        """The formulas' terms that the imputation model could not take."""
        terms = (column.term for column in self._products if not self._follows(column))
        return list(dict.fromkeys(terms))

    @cached_property
    def _products(self) -> list[DesignColumn]:
        """The formulas' columns that combine a target with another column."""
        draft = self.gaps.draft
        columns = {
            column.name: column
            for design in draft.designs
            for column in (*design.columns, *design.omitted)
            if len(column.data_columns) > 1
            and not column.data_columns.isdisjoint(self.gaps.names)
            and column.variables.isdisjoint(draft.treatment.factor.expression.variables)
        }
        return list(columns.values())

    def _follows(self, column: DesignColumn) -> bool:
        """Tell whether a product can be worked out for any proposal."""
        return all(
            len(factor.expression.columns) == 1
            or set(factor.expression.columns).isdisjoint(self.gaps.names)
            or (self.evaluates and factor.check_rowwise())
            for factor, _ in column.parts
        )

    def _outcome_model(self, position: int, pattern: Pattern) -> OutcomeModel:
        gaps, draft, name = self.gaps, self.gaps.draft, self.gaps.names[position]
        rows = np.flatnonzero(pattern.informing & gaps.predictors.has_outcome)
        likelihoods = likelihoods_of(draft, gaps.order[rows])
        features = [position, *gaps.others(name)]
        absent = {*pattern.left_out, *gaps.names} - {gaps.names[i] for i in features}
        products = [
            column
            for column in self._products
            if self._follows(column) and column.data_columns.isdisjoint(absent)
        ]
        plain = sum(gaps.filling.targets[i].features.shape[1] for i in features)
        width = gaps.predictors.matrix(pattern, "none", False).shape[1] + plain
        events = likelihoods[0].informative().min() if likelihoods else 0
        is_by_arm = len(draft.treatment.groups) > 1
        is_by_arm &= bool(events >= _PER_TERM * (width + len(products)))
        crossed = [c for c in products if is_by_arm or c.name in draft.blip.names]
        terms = ImputedTerms(
            gaps.filling,
            features,
            self._in_order(dict.fromkeys(crossed + products)),
            plain + len(crossed),
            draft.treatment.terms(draft.treatment.z[gaps.order]),
        )
        crossing: Crossing = "all" if is_by_arm else "modifiers"
        fixed = take_rows(gaps.predictors.matrix(pattern, crossing, False), rows)
        proposals = list(gaps.proposals(name, pattern))
        return OutcomeModel(
            position, rows, fixed, terms, likelihoods, proposals, is_by_arm
        )

    def _in_order(self, columns: dict[DesignColumn, None]) -> list[DesignColumn]:
        """Give the same columns for the rows as a chain has them."""
        moved: dict[Factor, Factor] = {
            f: replace(f, sample=self.gaps.sample, values=f.values[self.gaps.order])
            for f in {factor for column in columns for factor, _ in column.parts}
        }
        return [
            replace(column, parts=tuple((moved[f], part) for f, part in column.parts))
            for column in columns
        ]


def _run(
    chain: Chain, compatible: CompatibleChain | None, seed: int
) -> tuple[State, list[Array | None]]:
    rng = np.random.default_rng(seed)
    state, fits = chain.run(rng)
    if compatible is not None:
        compatible.run(state, rng)
    return state, fits
