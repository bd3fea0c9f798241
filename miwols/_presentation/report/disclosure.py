"""What ``min_count=`` hides: small counts, and what they could be worked out from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._checks.wording import without_numbers
from miwols._errors import MIWOLSError
from miwols._presentation.report.document import Paragraph
from miwols._typing import Array

HIDDEN = "hidden"


@dataclass(frozen=True)
class Disclosure:
    """The `least` count that may be shown. If that is 0, nothing is hidden."""

    least: int

    def __bool__(self) -> bool:
        return self.least > 0

    def hides(self, *counts: Any) -> bool:
        """Tell whether any of some counts is too small to show."""
        return any(np.any(np.asarray(count) < self.least) for count in counts)

    def reveals(self, *differences: Any) -> bool:
        """Tell whether a difference between counts shown would be a few people."""
        return any(0 < d < self.least for d in np.hstack([0, *differences]))

    def text(self, text: str) -> str:
        """Take every number out of an error's text, if anything is to be hidden."""
        return without_numbers(text) if self else text

    def check_arms(self, sizes: Any) -> None:
        if self.hides(sizes):
            raise MIWOLSError(
                f"An arm has fewer than min_count={self.least} people, so every table "
                "would disclose it. Merge it with another, or leave it out."
            )

    def withheld(self, what: str) -> Paragraph:
        text = f"Not shown, since counts under {self.least} could be read off: {what}."
        return Paragraph(text, "aside")

    @property
    def note(self) -> str:
        return (
            f"A cell is hidden if it is a count under {self.least}, or if such a count "
            "could be worked out from it."
        )

    def levels(self, counts: Array, missing: Array | None, is_binary: bool) -> Array:
        """
        Mark the levels to hide, from their counts by level and arm.

        The arms' sizes are known. So a small level needs another beside it, and few
        `missing` values need one. A yes/no column's first level is never shown.
        """
        is_hidden = counts.min(axis=1) < self.least
        needed = (
            2 if is_hidden.any() else int(missing is not None and self.hides(missing))
        )
        order = (
            np.arange(2) if is_binary else np.argsort(counts.sum(axis=1), kind="stable")
        )
        for level in order if needed else ():
            if is_hidden.sum() >= needed and not self.hides(
                counts[is_hidden].sum(axis=0)
            ):
                break
            is_hidden[level] = True
        return is_hidden

    def parts(self, counts: Mapping[str, int]) -> dict[str, Any]:
        """Hide small parts of a known whole, with enough others to keep them secret."""
        values = np.array(list(counts.values()))[:, None]
        is_hidden = np.zeros(len(values), dtype=bool)
        if self.reveals(values.ravel()):
            is_hidden[values[:, 0] > 0] = self.levels(
                values[values[:, 0] > 0], None, False
            )
        pairs = zip(counts.items(), is_hidden, strict=True)
        return {name: HIDDEN if hides else n for (name, n), hides in pairs}
