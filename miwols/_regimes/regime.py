"""The stages' specifications, linked so that each sees the later decisions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from miwols._checks import Note, about
from miwols._errors import MIWOLSError
from miwols._estimators.estimator import Estimator
from miwols._inference.fit import Fit
from miwols._inference.quantities import Quantity
from miwols._regimes.backward import Induction
from miwols._study.outcome import Number
from miwols._study.specification import Specification
from miwols._typing import Array

# The mean outcome under the regime, as observed, and their difference.
VALUE = Quantity("value")


@dataclass(frozen=True, eq=False)
class Regime:
    """The stages in time order, each with any condition for being `eligible`."""

    specs: Sequence[Specification]
    estimator: Estimator
    maximize: bool
    eligible: Sequence[str | None]

    @cached_property
    def members(self) -> list[Array]:
        """Each stage's rows, as a mask of the first's."""
        rows = self.specs[0].sample.rows
        return [
            np.isin(rows, spec.sample.rows) if condition else np.ones(len(rows), bool)
            for spec, condition in zip(self.specs, self.eligible, strict=True)
        ]

    @property
    def notes(self) -> list[Note]:
        """The notes on the rows, which all stages share, then each stage's own."""
        shared = self.specs[0].selection.notes
        own = [[n for n in spec.notes if n not in shared] for spec in self.specs]
        return [*shared, *self.by_stage(own)]

    def by_stage(self, notes: Sequence[Sequence[Note]]) -> list[Note]:
        """Say which stage each note is about, unless it is the same in several."""
        stages: dict[Note, list[str]] = {}
        for spec, of_stage in zip(self.specs, notes, strict=True):
            for note in dict.fromkeys(of_stage):
                stages.setdefault(note, []).append(spec.treatment.name)
        return [
            note if others else note.having(stage=name).narrowed(about(stage=name))
            for note, (name, *others) in stages.items()
        ]

    @property
    def sign(self) -> int:
        return 1 if self.maximize else -1

    @property
    def induction(self) -> Induction:
        problems = [spec.problem for spec in self.specs]
        return Induction(problems, self.estimator, self.sign, self.members)

    def linked(self, alone: Sequence[Fit]) -> list[Fit]:
        """Give each stage's fit the later regrets. The first gains the 'value'."""
        later: list[Fit] = []
        for position, fit in reversed(list(enumerate(alone))):
            if later:
                fit = replace(fit, spec=self._with_regrets(position, later))
            fit.is_stage = True
            if fit.spec.arrays is not None:
                fit.refit = partial(self.induction.refit_stage, position)
                fit.extras = (
                    () if position else [replace(VALUE, compute=self.induction.value)]
                )
                try:
                    fit.solution  # noqa: B018 - so that a failure names its stage
                except MIWOLSError as error:
                    name = fit.spec.treatment.name
                    raise MIWOLSError(f"At the stage of {name!r}: {error}") from None
            later.insert(0, fit)
        return later

    def _with_regrets(self, position: int, later: Sequence[Fit]) -> Specification:
        spec = self.specs[position]
        name = f"{spec.outcome.name} + later regrets"
        given = spec.outcome
        outcome = Number(name, given.values, seen=given.seen, lost=given.lost)
        if spec.arrays is None:
            return replace(spec, outcome=outcome)
        solutions = [fit.solution for fit in later]
        problem = self.induction.before(position, spec.arrays, solutions)
        outcome = replace(outcome, values=problem.response.value)
        return replace(spec, outcome=outcome, arrays=problem)
