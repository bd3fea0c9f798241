"""The stages' specifications, solved together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from miwols._errors import MIWOLSError, Note
from miwols._fitting.analysis import Analysis
from miwols._formula.specification import Specification
from miwols._numerics.equations import Solution
from miwols._numerics.weighting import WeightFunction
from miwols._regimes.backward import Induction
from miwols._typing import Array


@dataclass(eq=False, kw_only=True)
class StageAnalysis(Analysis):
    """A stage whose replicates fit the later stages again too."""

    induction: Induction
    position: int

    def refitter(self) -> Callable[[Array], Solution]:
        induction, position = self.induction, self.position
        return lambda counts: induction.refit(counts, position)[0]


@dataclass(eq=False)
class Regime:
    """`saved_weights` are each stage's, as for a loaded Analysis."""

    specs: Sequence[Specification]
    method: str | WeightFunction
    maximize: bool
    saved_weights: Sequence[tuple[Array, Array] | None] = ()

    def __post_init__(self) -> None:
        for spec in self.specs:
            Analysis(spec, self.method)  # Refuses a stage that has no propensities.

    @property
    def notes(self) -> list[Note]:
        """The notes on the rows, which all stages share, then each stage's own."""
        shared = self.specs[0].selection.notes
        own = [
            [note for note in spec.notes if note not in shared] for spec in self.specs
        ]
        return [*shared, *self.by_stage(own)]

    def by_stage(self, notes: Sequence[Sequence[Note]]) -> list[Note]:
        """Say which stage each note is about."""
        return [
            replace(note, text=f"For {spec.treatment.factor.name}: {note.text}")
            for spec, own in zip(self.specs, notes, strict=True)
            for note in own
        ]

    @cached_property
    def induction(self) -> Induction:
        estimator = Analysis(self.specs[0], self.method).estimator
        problems = [spec.problem for spec in self.specs]
        return Induction(problems, estimator, 1 if self.maximize else -1)

    @cached_property
    def analyses(self) -> list[StageAnalysis]:
        later: list[StageAnalysis] = []
        for position, spec in reversed(list(enumerate(self.specs))):
            if later:
                problem = self.induction.adjusted(
                    spec.problem, [a.solution for a in later]
                )
                spec = replace(
                    spec, y=problem.y, outcome=f"{spec.outcome} + later regrets"
                )
                spec.problem = problem
            saved = self.saved_weights[position] if self.saved_weights else None
            try:
                analysis = StageAnalysis(
                    spec,
                    self.method,
                    saved,
                    induction=self.induction,
                    position=position,
                )
                analysis.solution  # noqa: B018 - so that a failure names its stage
            except MIWOLSError as error:
                name = spec.treatment.factor.name
                raise MIWOLSError(f"At the stage of {name!r}: {error}") from None
            later.insert(0, analysis)
        return later
