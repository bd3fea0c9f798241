"""Several fits of one study that are reported as one."""

import abc
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

from miwols._checks import Note, Severity, phrase
from miwols._checks.speaking import cause_of, joined
from miwols._covariance.estimate import Estimate
from miwols._inference.fit import Fit
from miwols._inference.quantities import Quantity
from miwols._typing import Array


@dataclass(eq=False)
class Ensemble(Fit, abc.ABC):
    """Its estimates are those of its `parts`, combined. The first names things."""

    parts: Sequence[Fit] = ()

    @property
    def members(self) -> Sequence[Fit]:
        return self.parts

    @abc.abstractmethod
    def combine(self, parts: Sequence[Estimate]) -> Estimate:
        """Give one estimate from each member's."""

    def across(
        self, estimate: Callable[[Fit], Estimate], apart: bool = False
    ) -> Estimate:
        each = map(estimate, self.members)
        return self.combine([part.apart() if apart else part for part in each])

    def value(self, quantity: Quantity) -> Array:
        return self.mean(lambda fit: fit.value(quantity))

    def estimate(self, quantity: Quantity) -> Estimate:
        return self.across(lambda fit: fit.estimate(quantity))

    @cached_property
    def _parameters(self) -> Estimate:
        return self.across(lambda fit: fit._parameters)

    @property
    def solution(self) -> NoReturn:
        raise AssertionError("Only a member has a solution.")


def merged(fits: Sequence[Fit], noun: str) -> list[Note]:
    """Give each cause once. What under half of the fits found is only a note."""
    alike: dict[Hashable, dict[int, list[Note]]] = {}
    for i, fit in enumerate(fits):
        for note in fit.notes:
            alike.setdefault(cause_of(note), {}).setdefault(i, []).append(note)
    notes = []
    for copies in alike.values():
        note = joined([note for of_fit in copies.values() for note in of_fit])
        if len(copies) < len(fits) and note.severity is not Severity.OK:
            share = phrase("members", times=len(copies), total=len(fits), noun=noun)
            note = note.having(members=share)
            # An earlier release's notes keep their marks.
            if 2 * len(copies) < len(fits) and note.wording is None:
                note = note.at_most(Severity.NOTE)
        notes.append(note)
    return notes
