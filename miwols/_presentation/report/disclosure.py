"""
What ``min_count=`` hides: small counts, and what they could be worked out from.

Every such decision is made here, for every kind of report. A kind only describes its
counts, as a `Census` or a `Tally`, and lays out what it is told may be shown.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._errors import MIWOLSError
from miwols._formula.factors import MANY_LEVELS
from miwols._presentation.report.census import Census, Tally
from miwols._presentation.report.document import Paragraph, Part, Picture
from miwols._typing import Array

HIDDEN = "hidden"
# The checks whose words tell of a group with nobody, one person or no event in it.
# Those of a few are here too, or the choice of warning would tell a few from none.
OF_SMALL_GROUPS = frozenset(
    {
        "empty-group",
        "failed-replicates",
        "few-events",
        "infinite-coefficient",
        "lone-row",
        "never-seen-in-arm",
        "no-comparison",
        "no-first-events",
        "no-outcome-seen",
        "no-standard-error",
        "risk-out-of-range",
        "separation",
        "shared-imputation-model",
        "term-not-followed",
        "undefined-ratio",
    }
)
_Shown = TypeVar("_Shown")


class Hidden(NamedTuple):
    """
    What the main table may not show.

    The `events` go with the time at risk and the unadjusted estimates. The `effects`
    are every estimate, and all that follows from one. `sizes` are only rounded.
    """

    events: bool = False
    effects: bool = False
    sizes: bool = False


class HiddenRows(NamedTuple):
    """
    What may not be shown of one variable.

    `values` marks its rows: one for a mean, or one for each level. If its `gaps` are
    hidden, so are its `shares`, whose denominator would give them.
    """

    values: Array
    gaps: bool = False
    shares: bool = False

    def __bool__(self) -> bool:
        return bool(self.gaps or self.values.any())


@dataclass(frozen=True)
class Disclosure:
    """The `least` count that may be shown. If that is 0, nothing is hidden."""

    least: int

    def __bool__(self) -> bool:
        return self.least > 0

    def _is_small(self, *counts: Any) -> bool:
        return any(np.any(np.asarray(count) < self.least) for count in counts)

    def _is_few(self, *differences: Any) -> bool:
        """Tell whether a difference between counts is small. It may well be 0."""
        sizes = np.hstack([0, *map(np.ravel, differences)])
        return bool(((sizes > 0) & (sizes < self.least)).any())

    # The effects.

    def check_arms(self, sizes: Any) -> None:
        if self._is_small(sizes):
            raise MIWOLSError(
                f"An arm has fewer than min_count={self.least} people, so every table "
                "would disclose it. Merge it with another, or leave it out."
            )

    def main_table(self, census: Census) -> Hidden:
        """
        Decide on the effects, and on the counts beside them.

        Few events hide every estimate, however it is adjusted. A difference and a
        ratio give both arms' risks, and a log ratio's variance is about 1 / events.
        """
        if not self:
            return Hidden()
        people, events, lost = map(census.column, ("people", "events", "lost"))
        small = [events, *(tally.unusual for tally in census.outcomes)]
        differences, sizes = [], []
        if len(events):
            # The people, less the events over the risk, are those who were lost.
            differences.append(lost)
            if census.has_one_event:
                small.append(people - events)
                differences.append(people - events - (lost if len(lost) else 0))
        if census.everyone is not None:
            sizes = _between(people, census.everyone)
            if len(at_risk := census.column("time_at_risk")):
                differences.append(at_risk - people)
        has_few = self._is_small(*small)
        hides_events = has_few or self._is_few(*differences)
        if len(events) and "events" in census.endings:
            total = census.endings["events"]
            hides_events |= self._is_few(total - events, total - events.sum())
            # The arms' events may add up to a total that shields a small ending.
            is_shield = self.parts(census.endings)["events"] == HIDDEN
            hides_events |= is_shield and bool(events.sum() == total)
        hides_effects = has_few or (hides_events and not census.is_adjusted)
        return Hidden(hides_events, hides_effects, self._is_few(*sizes))

    def rounded(self, arms: pd.DataFrame) -> pd.DataFrame:
        """Round the sizes of arms that overlap, since their difference is small."""
        digits = -1 - int(np.log10(2 * self.least))
        return arms.round({"people": digits, "time_at_risk": digits})

    def groups(self, outcomes: Sequence[Tally]) -> Array:
        """
        Mark the subgroups to hide, from a tally of each one's outcomes by arm.

        The overall effect, less those of all the others, would give a lone one.
        """
        if not self:
            return np.zeros(len(outcomes), dtype=bool)
        is_hidden = np.array([self._is_small(tally.unusual) for tally in outcomes])
        if is_hidden.sum() == 1 and not is_hidden.all():
            sizes = [tally.seen.sum() for tally in outcomes]
            is_hidden[np.argmin(np.where(is_hidden, np.inf, sizes))] = True
        return is_hidden

    # Variables.

    def variable(self, tally: Tally) -> HiddenRows:
        """Decide on a variable's rows in a table that describes each group."""
        counts, missing = tally.counts, tally.missing if tally.missing.any() else None
        has_few_gaps = missing is not None and self._is_small(missing, tally.seen)
        if tally.is_number:
            is_mean = len(counts) > 2
            is_share = np.isin(tally.values[~np.isnan(tally.values)], (0, 1)).all()
            is_hidden = self._is_small(tally.implied)
            # A mean of two values is a share too, but has no count to show instead.
            is_hidden |= has_few_gaps and not (is_mean or is_share)
            hides_shares = has_few_gaps and not is_mean
            return HiddenRows(np.array([is_hidden]), has_few_gaps, hides_shares)
        if len(counts) > MANY_LEVELS:
            return HiddenRows(np.array([bool(self)]), has_few_gaps)
        return HiddenRows(self.levels(counts, missing), has_few_gaps, has_few_gaps)

    def shared(self, tallies: Sequence[Tally]) -> HiddenRows:
        """
        Decide on a variable in the first of some tables, which divide the same people.

        If two of them hid different levels, each would give the other's totals.
        """
        own, *others = map(self.variable, tallies)
        if all(np.array_equal(own.values, rows.values) for rows in others) and all(
            own.gaps == rows.gaps for rows in others
        ):
            return own
        return HiddenRows(np.ones_like(own.values), bool(tallies[0].missing.any()))

    def hides_term(self, tally: Tally) -> bool:
        """
        Decide on a term as a whole, as for its standardised difference.

        The groups may overlap. One that holds another also tells of those between.
        """
        if not self:
            return False
        rows = self.variable(tally)
        if rows.values.any() or rows.shares:
            return True
        members = np.zeros((len(tally.groups), len(tally.values)), dtype=bool)
        for is_member, group in zip(members, tally.groups, strict=True):
            is_member[group] = True
        between = [
            outer & ~inner
            for outer, inner in itertools.permutations(members, 2)
            # Where a few lie between, the sizes are rounded instead.
            if (outer >= inner).all()
            and not self._is_small(tally.frequencies.count(outer & ~inner))
        ]
        return bool(between) and self._is_few(replace(tally, groups=between).implied)

    def levels(self, counts: Array, missing: Array | None = None) -> Array:
        """
        Mark the levels to hide, from their counts by level and arm.

        The arms' sizes are known. So a small level needs another beside it, and few
        `missing` values need one.
        """
        is_hidden: Array = counts.min(axis=1) < self.least
        has_few_gaps = missing is not None and self._is_small(missing)
        if not (needed := 2 if is_hidden.any() else int(has_few_gaps)):
            return is_hidden
        for level in np.argsort(counts.sum(axis=1), kind="stable"):
            is_enough = not self._is_small(counts[is_hidden].sum(axis=0))
            if is_hidden.sum() >= needed and is_enough:
                break
            is_hidden[level] = True
        return is_hidden

    # Counts of people.

    def hides_count(self, counts: Any) -> bool:
        """Decide on counts that are shown together, with no whole."""
        return self._is_small(counts)

    def hides_part(self, part: Any, whole: Any) -> bool:
        """Decide on some of the people, of a whole that is shown."""
        return self._is_small(part, np.subtract(whole, part))

    def hides_whole(self, whole: Any, part: Any) -> bool:
        """Decide on a whole, of which a part is shown. They may be the same people."""
        return self._is_few(np.subtract(whole, part))

    def parts(self, counts: Mapping[str, int]) -> dict[str, Any]:
        """Hide small parts of a known whole, with enough others to keep them secret."""
        values = np.array(list(counts.values()), dtype=int)
        is_hidden = np.zeros(len(values), dtype=bool)
        if self._is_few(values):
            is_hidden[values > 0] = self.levels(values[values > 0, None])
        pairs = zip(counts.items(), is_hidden, strict=True)
        return {name: HIDDEN if hides else n for (name, n), hides in pairs}

    def hides_reasons(self, counts: Sequence[int], whole: int) -> bool:
        """Decide on the people with each of some reasons, of whom `whole` have any."""
        each = np.array(counts)
        return self._is_few(each, whole - each, each.sum() - whole)

    # Figures and warnings.

    def detailed(
        self, what: str, parts: Iterable[_Shown]
    ) -> Iterable[_Shown | Paragraph]:
        """Leave out what follows people too closely to be screened, as a curve does."""
        return [self.withheld(what)] if self else parts

    def screened(self, part: Part) -> Part:
        """Leave out any figure that was not drawn from screened numbers."""
        if self and isinstance(part, Picture) and not part.is_screened:
            return self.withheld(f"the figure {part.caption.rstrip('.')!r}")
        return part

    def hides_note(self, note: Note) -> bool:
        """Tell whether a note gives a count away, even with its numbers hidden."""
        is_telling = note.code in OF_SMALL_GROUPS or note.get("is_of_hidden")
        return bool(self and is_telling)

    def withheld(self, what: str) -> Paragraph:
        text = f"Not shown, since counts under {self.least} could be read off: {what}."
        return Paragraph(text, "aside")

    @property
    def note(self) -> str:
        return (
            f"A cell is hidden if it is a count under {self.least}, or if such a count "
            "could be worked out from it."
        )


def of_hidden(notes: Iterable[Note]) -> list[Note]:
    """Mark notes as being about estimates of which some are hidden."""
    return [note.having(is_of_hidden=True) for note in notes]


def _between(sizes: Array, everyone: int) -> list[Array]:
    """Give the differences between arms that overlap, and between them and everyone."""
    return [np.subtract.outer(sizes, sizes), everyone - np.append(sizes, sizes.sum())]
