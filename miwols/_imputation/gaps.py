"""Which values are to be imputed, and which rows and columns inform each of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from miwols._checks import Note, found
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._imputation.chain import Stratum
from miwols._imputation.impute_settings import Impute
from miwols._imputation.predictors import Predictors
from miwols._imputation.seen_values import (
    FEWEST_SEEN,
    Filling,
    SeenValues,
    State,
    check_seen,
)
from miwols._imputation.shared_blanks import Pattern, left_out_note, patterns_of
from miwols._imputation.skips import Condition, filters_first, skip_notes
from miwols._study.specification import Specification
from miwols._typing import Array

# The seen values per predictor that an arm or a pattern needs for a model of its own.
_PER_PREDICTOR = 5


@dataclass(frozen=True, eq=False)
class Gaps:
    """
    Those of `draft`, a study whose columns have not been imputed yet.

    Every array has the rows in `order`, so that the data's own order does not matter.
    """

    draft: Specification
    impute: Impute
    conditions: Mapping[str, Condition]
    subgroups: Array | None = None
    notes: list[Note] = field(default_factory=list, init=False)

    @cached_property
    def order(self) -> Array:
        filters = [n for c in self.conditions.values() for n in c.expression.columns]
        order = self.draft.row_order([*self.impute.auxiliary, *filters])
        if self.subgroups is None:
            return order
        return order[np.argsort(self.subgroups[order], kind="stable")]

    @cached_property
    def sample(self) -> Sample:
        """The columns that the terms and the conditions read."""
        expressions = [f.expression for d in self.draft.designs for f in d.factors]
        expressions += [condition.expression for condition in self.conditions.values()]
        names = {name for expression in expressions for name in expression.columns}
        columns = {n: self.draft.sample.per_row(n, n).take(self.order) for n in names}
        rows = len(self.order)
        return Sample(pd.RangeIndex(rows), np.arange(rows), columns)

    @cached_property
    def is_asked(self) -> dict[str, Array]:
        """Mark where each question applied, or may do once its filter is imputed."""
        sample = self.sample
        asked = dict.fromkeys(self.impute.columns, np.ones(len(sample), dtype=bool))
        for name, condition in self.conditions.items():
            kept = set(condition.expression.variables) - set(self.impute.columns)
            is_unknown = sample.missing(tuple(kept))
            is_open = ~condition.is_known(sample) & ~is_unknown
            asked[name] = condition.holds(sample) | is_open
            self.notes.extend(_condition_notes(condition, asked[name], is_unknown))
        return asked

    def of(self, name: str) -> Array:
        return self.sample.column(name).missing & self.is_asked[name]

    def seen(self, name: str) -> Array:
        return ~self.sample.column(name).missing & self.is_asked[name]

    @cached_property
    def names(self) -> list[str]:
        """The targets, which have something to impute, in the order of a sweep."""
        names = [name for name in self.impute.columns if self.of(name).any()]
        return filters_first(names, self.conditions)

    @cached_property
    def filling(self) -> Filling:
        targets = []
        for name in self.names:
            values = SeenValues.of(self.draft, name, self.order, self.is_asked[name])
            targets.append(values.with_blanks() if name in self.conditions else values)
        return Filling(self.sample, targets)

    @cached_property
    def predictors(self) -> Predictors:
        given = self.names, self.impute.auxiliary, self.order, self.subgroups
        return Predictors(self.draft, *given, self.notes)

    def filters(self, name: str) -> set[str]:
        """Name the targets that decide whether a column's question applied."""
        if name not in self.conditions:
            return set()
        direct = set(self.conditions[name].expression.columns) & set(self.names)
        return direct.union(*map(self.filters, direct))

    def others(self, name: str) -> list[int]:
        """Give the targets that predict one. Its follow-up questions only echo it."""
        return [
            i
            for i, other in enumerate(self.names)
            if other != name and name not in self.filters(other)
        ]

    def donors(self, state: State) -> dict[str, Array]:
        """From a chain's codes, give the row whose value each of the draft's takes."""
        rows = np.argsort(self.order)
        return {n: self.order[d] for n, d in self.filling.donors(state, rows).items()}

    @cached_property
    def patterns(self) -> dict[str, list[Pattern]]:
        predictors, patterns = self.predictors, {}
        enough = _enough(len(predictors.columns) + len(self.names) + 3)
        for name in self.names:
            column = predictors.sample.column(name)
            split = [
                *patterns_of(self.of(name), self.seen(name), predictors.blanks, enough)
            ]
            for other in dict.fromkeys(n for part in split for n in part.left_out):
                rows = sum(part.rows.sum() for part in split if other in part.left_out)
                is_term = other not in self.impute.auxiliary
                tied = predictors.sample.column(other)
                self.notes.append(left_out_note(column, tied, rows, is_term))
            if name not in self.impute.where:
                others = sorted({*predictors.names, *self.names} - {name})
                columns = [predictors.sample.column(other) for other in others]
                self.notes.extend(skip_notes(column, columns))
            patterns[name] = split
        return patterns

    def strata(self, name: str, pattern: Pattern) -> Iterator[Stratum]:
        """Give the regressions on the outcome, and without it where it is missing."""
        has_outcome = self.predictors.has_outcome
        for with_outcome in True, False:
            alike = has_outcome == with_outcome
            informing = pattern.informing & (has_outcome | (not with_outcome))
            part = Pattern(pattern.rows & alike, informing, *pattern.columns)
            yield from self._by_arm(name, part, with_outcome, alike, self.seen(name))

    def proposals(self, name: str, pattern: Pattern) -> Iterator[Stratum]:
        """Give the regressions without the outcome, which imputed rows inform too."""
        everyone = np.ones(len(self.order), dtype=bool)
        return self._by_arm(name, pattern, False, everyone, self.is_asked[name])

    def _by_arm(
        self,
        name: str,
        pattern: Pattern,
        with_outcome: bool,
        alike: Array,
        known: Array,
    ) -> Iterator[Stratum]:
        """Fit each arm to its own `known` rows that are `alike`, if enough are seen."""
        groups, is_seen = self.draft.treatment.groups, self.seen(name)
        targets, matrix = self.filling.targets, self.predictors.matrix
        others = sum(targets[i].features.shape[1] for i in self.others(name))
        for arm, rows in groups.items():
            in_arm = rows[self.order]
            if not len(unseen := np.flatnonzero(pattern.rows & in_arm)):
                continue
            # A dose has no arms, and is among the predictors instead.
            is_by_arm, informing = len(groups) > 1, pattern.informing & in_arm & alike
            predictors = matrix(
                pattern, "none" if is_by_arm else "modifiers", with_outcome
            )
            if (informing & is_seen).sum() < _enough(predictors.shape[1] + others):
                if is_by_arm:
                    is_lost = not (with_outcome or alike.all())
                    self.notes.append(_borrowing(name, arm, is_seen[in_arm], is_lost))
                is_by_arm, informing = False, pattern.informing
                predictors = matrix(pattern, "modifiers", with_outcome)
                seen = int((informing & is_seen).sum())
                check_seen(name, seen, predictors.shape[1] + others)
            yield Stratum(
                unseen, np.flatnonzero(informing & known), predictors, is_by_arm
            )


def _enough(predictors: int) -> int:
    return max(_PER_PREDICTOR * predictors, 2 * FEWEST_SEEN)


def _condition_notes(
    condition: Condition, is_asked: Array, is_unknown: Array
) -> Iterator[Note]:
    name, text = condition.target, condition.expression.name
    if not is_asked.any():
        raise MIWOLSError(
            f"where={text!r} is false in every row used, so {name!r} would never be "
            "imputed. Check the condition against the values of its columns."
        )
    if is_unknown.any():
        yield found(
            "unknown-condition", rows=is_unknown.sum(), condition=text, column=name
        )


def _borrowing(name: str, arm: str, is_seen: Array, is_lost: bool) -> Note:
    if not is_seen.any():
        return found("never-seen-in-arm", column=name, arm=arm)
    lost = " with no outcome" if is_lost else ""
    return found("shared-imputation-model", column=name, arm=arm, lost=lost)
