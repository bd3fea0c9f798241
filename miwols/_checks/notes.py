"""A finding: its code, its severity, what it bears on, and its values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from miwols._checks.catalogue import Check, Severity, checks

# Facts that pick out estimates, such as ("measure", "ratio") and ("arm", 1). A note
# bears on an estimate whose own subject has all the facts of one of the note's.
Subject = frozenset[tuple[str, Any]]
Values = tuple[tuple[str, Any], ...]


def about(*, arms: Iterable[int] = (), **facts: Any) -> Subject:
    """Describe estimates. With no facts it is all of them."""
    return frozenset([*_values(facts), *(("arm", int(arm)) for arm in arms)])


class Phrase(NamedTuple):
    """A value that stands for one of the registry's phrases, with values of its own."""

    key: str
    values: Values


def phrase(key: str, /, **values: Any) -> Phrase:
    return Phrase(key, _values(values))


@dataclass(frozen=True)
class Note:
    """
    What one check found.

    Three `values` say where: the `stage` of a regime, another `analysis` than the main
    one, and the share of an ensemble's `members`. A note from another release has
    its own `wording`, a finding and a cure, if its values cannot fill today's.
    """

    code: str
    severity: Severity
    bears_on: tuple[Subject, ...]
    values: Values
    wording: tuple[str, str] | None = None

    @property
    def check(self) -> Check:
        return checks().get(self.code) or checks()["earlier-release"]

    @property
    def warns(self) -> bool:
        return self.severity >= Severity.CHECK

    def get(self, name: str) -> Any:
        return dict(self.values).get(name)

    def concerns(self, subject: Subject) -> bool:
        return any(facts <= subject for facts in self.bears_on)

    def having(self, **values: Any) -> "Note":
        """Add or change some values."""
        return replace(self, values=_values(dict(self.values) | values))

    def narrowed(self, subject: Subject) -> "Note":
        """Bear only on those of its estimates that have some further facts."""
        return replace(self, bears_on=tuple(s | subject for s in self.bears_on))

    def at_most(self, severity: Severity) -> "Note":
        return replace(self, severity=min(self.severity, severity))

    def with_names(self, change: Callable[[str], str]) -> "Note":
        """Change every string that may be a name, as to withhold it."""

        def changed(value: Any) -> Any:
            if isinstance(value, Phrase):
                return Phrase(value.key, of_values(value.values))
            if isinstance(value, tuple):
                return tuple(map(changed, value))
            return change(value) if isinstance(value, str) else value

        def of_values(values: Iterable[tuple[str, Any]]) -> Values:
            return tuple((name, changed(value)) for name, value in values)

        subjects = tuple(frozenset(of_values(s)) for s in self.bears_on)
        values, wording = of_values(self.values), changed(self.wording)
        return replace(self, bears_on=subjects, values=values, wording=wording)


def found(
    code: str,
    /,
    *bears_on: Subject,
    severity: Severity | None = None,
    matters: bool = True,
    **values: Any,
) -> Note:
    """
    Record a finding, which bears on every estimate unless some are given.

    It has its check's own severity, but is only a note if it cannot matter.
    """
    usual = checks()[code].severity if matters else Severity.NOTE
    return Note(code, severity or usual, bears_on or (about(),), _values(values))


def passed(code: str, /, **values: Any) -> Note:
    """Record that a check was made, and found nothing."""
    return Note(code, Severity.OK, (), _values(values))


def is_doubted(subject: Subject, notes: Iterable[Note]) -> bool:
    """Tell whether an estimate gets a mark."""
    return any(n.severity is Severity.DOUBT and n.concerns(subject) for n in notes)


def _values(given: dict[str, Any]) -> Values:
    return tuple((name, _plain(given[name])) for name in sorted(given))


def _plain(value: Any) -> Any:
    """Give Python's own types, which compare, hash and are saved simply."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, Phrase | str | int | float):
        return value
    return tuple(map(_plain, value)) if isinstance(value, Iterable) else str(value)
