"""
Chained equations on arrays: each column is drawn in turn, given all the others.

Every imputation is a chain of its own, which fits its regressions to a bootstrap
sample. So their parameters are drawn afresh each time, as Rubin's rules require.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miwols._imputation.draws import Sampler
from miwols._imputation.informed import projection
from miwols._imputation.seen_values import BLANK, SeenValues, State
from miwols._numerics.arrowhead import inverse_gram
from miwols._numerics.coded import Coded
from miwols._numerics.linalg import generalised_inverse, gram_of, hstack, take_rows
from miwols._typing import Array, Matrix

MOST_SWEEPS = 100


@dataclass(frozen=True, eq=False)
class Stratum:
    """Some `unseen` rows, the `seen` ones that inform them, and their predictors."""

    unseen: Array
    seen: Array
    predictors: Matrix
    is_by_arm: bool


@dataclass(frozen=True, eq=False)
class Target:
    """
    A column to impute in its `gaps`, from the targets at the positions `others`.

    If whether a gap is to be filled depends on those, `applies` tells for some rows.
    """

    values: SeenValues
    gaps: Array
    others: Sequence[int]
    strata: Sequence[Stratum]
    applies: Callable[[State, Array], Array] | None = None

    @property
    def is_by_arm(self) -> bool:
        return all(stratum.is_by_arm for stratum in self.strata)

    def where_applied(self, state: State, rows: Array, codes: Array) -> Array:
        if self.applies is None:
            return codes
        return np.where(self.applies(state, rows), codes, BLANK)


@dataclass(frozen=True, eq=False)
class Chain:
    """The targets, how many times to sweep over them, and where any fit may start."""

    targets: Sequence[Target]
    sweeps: int
    starts: Sequence[Array | None] = ()

    def run(self, rng: np.random.Generator) -> tuple[State, list[Array | None]]:
        """Give each target's codes, and the last fits."""
        state = [target.values.codes.copy() for target in self.targets]
        for target, codes in zip(self.targets, state, strict=True):
            drawn = rng.choice(codes[codes != BLANK], len(target.gaps))
            codes[target.gaps] = target.where_applied(state, target.gaps, drawn)
        steps = [
            Step(self.targets, position, stratum, state[position], rng)
            for position, target in enumerate(self.targets)
            for stratum in target.strata
        ]
        for step, start in zip(steps, self.starts, strict=False):
            step.draw.coef = start
        for left in reversed(range(self.sweeps)):
            for step in steps:
                step.store(state, step.sampler(state, is_last=not left)())
        return state, [step.draw.coef for step in steps]


class Step:
    """One target's regression in one stratum, on a bootstrap sample of its `codes`."""

    def __init__(
        self,
        targets: Sequence[Target],
        position: int,
        stratum: Stratum,
        codes: Array,
        rng: np.random.Generator,
    ) -> None:
        self.target, self.position = targets[position], position
        self.others = {i: targets[i].values.features for i in self.target.others}
        seen, values = stratum.seen[codes[stratum.seen] != BLANK], self.target.values
        counts = np.bincount(rng.integers(len(seen), size=len(seen)))
        self.seen, self.unseen = seen[np.flatnonzero(counts)], stratum.unseen
        self.draw = values.draw(codes[self.seen], counts[counts > 0], values.scale, rng)
        self.predictors = stratum.predictors

    @cached_property
    def _designs(self) -> tuple[Array, Array]:
        width = self.predictors.shape[1]
        extra = sum(features.shape[1] for features in self.others.values())
        seen, unseen = (
            np.empty((len(rows), width + extra), order="F")
            for rows in (self.seen, self.unseen)
        )
        seen[:, :width] = take_rows(self.predictors, self.seen)
        unseen[:, :width] = take_rows(self.predictors, self.unseen)
        # What no seen row informs, as a level that none has, must not move a draw. It
        # would do so by an amount that depends on how the columns are coded.
        sizes, axes = np.linalg.eigh(gram_of(seen[:, :width]))
        if (uninformed := axes[:, sizes < 1e-9 * sizes.max()]).size:
            unseen[:, :width] -= unseen[:, :width] @ uninformed @ uninformed.T
        return seen, unseen

    @cached_property
    def _coded(self) -> tuple[Coded, Coded]:
        """The predictors alone, if they have a large factor."""
        predictors = Coded.of(self.predictors)
        seen, unseen = predictors[self.seen], predictors[self.unseen]
        self.draw.informed = projection(predictors, seen)
        return seen, unseen

    def _features(self, state: State, rows: Array) -> Array:
        parts = (take_rows(table, state[i][rows]) for i, table in self.others.items())
        return np.hstack([np.zeros((len(rows), 0)), *parts])

    def _with_others(self, state: State) -> Sequence[Matrix]:
        """Give the designs of the seen and the unseen rows, as the chain now is."""
        if isinstance(self.predictors, Coded):
            both = [self._features(state, rows) for rows in (self.seen, self.unseen)]
            # A constant, as a question's filter is, must leave the intercept its part.
            varies = np.ptp(both[0], axis=0) > 0
            pairs = zip(self._coded, both, strict=True)
            return [hstack([(1.0, x), (1.0, others * varies)]) for x, others in pairs]
        for design, rows in zip(self._designs, (self.seen, self.unseen), strict=True):
            start = self.predictors.shape[1]
            for i, features in self.others.items():
                end = start + features.shape[1]
                design[:, start:end] = take_rows(features, state[i][rows])
                start = end
        return self._designs

    def sampler(self, state: State, is_last: bool) -> Sampler:
        seen, unseen = self._with_others(state)
        sample = self.draw.sampler(seen, unseen, is_last)
        return lambda: self.target.values.nearest[sample()]

    def store(self, state: State, codes: Array) -> None:
        applied = self.target.where_applied(state, self.unseen, codes)
        state[self.position][self.unseen] = applied


def sweeps_needed(targets: Sequence[Target], predictors: Matrix) -> int:
    """
    Give the sweeps after which a chain has all but 1% of its start forgotten.

    That is slow if the targets predict each other well, or are seldom seen together.
    """
    if len(targets) < 2:
        return 1
    gaps = np.zeros((len(targets), len(predictors)), dtype=bool)
    for lacking, target in zip(gaps, targets, strict=True):
        lacking[target.gaps] = True
    rows, columns = np.flatnonzero(~gaps.any(axis=0)), [t.values for t in targets]
    apart = max(1 - len(rows) / np.count_nonzero(~lacking) for lacking in gaps)
    if len(rows) <= predictors.shape[1] + sum(c.features.shape[1] for c in columns):
        return MOST_SWEEPS + 1
    given = take_rows(predictors, rows)
    left = [_residuals(take_rows(c.features, c.codes[rows]), given) for c in columns]
    shared = 0.0
    for i, (target, resid) in enumerate(zip(targets, left, strict=True)):
        # A skipped question and its filter tell all about each other's blanks.
        others = [left[k] for k in target.others if i in targets[k].others]
        if not others:
            continue
        explained = resid - _residuals(resid, np.hstack(others))
        # The largest squared partial correlation with the other targets.
        ratio = generalised_inverse(resid.T @ resid) @ (explained.T @ explained)
        shared = max(shared, np.abs(np.linalg.eigvals(ratio)).max())
    kept = np.clip(1 - (1 - shared) * (1 - apart**2), 0.01, 0.999)
    return max(int(np.ceil(np.log(0.01) / np.log(kept))), 3)


def _residuals(values: Array, design: Matrix) -> Array:
    resid = values - design @ (inverse_gram(design) @ (values.T @ design).T)
    # Rounding error would pass for a column, as where a filter explains the blanks.
    return resid * (np.abs(resid).max(axis=0) > 1e-8 * np.abs(values).max(axis=0))
