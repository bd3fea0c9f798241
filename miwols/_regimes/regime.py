"""The stages' specifications, linked so that each sees the later decisions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from miwols._checks import Note, about
from miwols._errors import MIWOLSError
from miwols._estimators.estimator import Estimator
from miwols._inference.fit import Fit
from miwols._inference.quantities import Quantity
from miwols._regimes.backward import Induction
from miwols._study.outcome import Number
from miwols._study.specification import Specification

# The mean outcome under the regime, as observed, and their difference.
VALUE = Quantity("value")


@dataclass(frozen=True, eq=False)
class Regime:
    """The stages in time order."""

    specs: Sequence[Specification]
    estimator: Estimator
    maximize: bool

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
        return Induction(problems, self.estimator, self.sign)

    def linked(self, alone: Sequence[Fit]) -> list[Fit]:
        """Give each stage's fit the later regrets. The first gains the 'value'."""
        later: list[Fit] = []
        for position, fit in reversed(list(enumerate(alone))):
            if later:
                fit = replace(fit, spec=self._with_regrets(fit.spec, later[0]))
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

    def _with_regrets(self, spec: Specification, following: Fit) -> Specification:
        name = f"{spec.outcome.name} + later regrets"
        given = spec.outcome
        outcome = Number(name, given.values, seen=given.seen, lost=given.lost)
        if spec.arrays is None:
            return replace(spec, outcome=outcome)
        problem = self.induction.before(spec.arrays, following.solution)
        outcome = replace(outcome, values=problem.response.value)
        return replace(spec, outcome=outcome, arrays=problem)
