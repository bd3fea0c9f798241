"""Every check by its code, with its words. They are in the TOML files beside this."""

import enum
import functools
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

# Each file, and the heading of its checks in the manual.
TOPICS = {
    "data": "The data",
    "formulas": "Formulas",
    "slips": "Slips that the data shows",
    "weights": "Overlap and balance",
    "follow_up": "Outcomes that were not seen",
    "estimates": "Estimates and their intervals",
    "methods": "Imputation, learners and regimes",
    "strategies": "Strategies",
    "tools": "Other calls",
}


class Severity(enum.IntEnum):
    """
    How loudly a finding is told.

    `OK` shows only in ``checks()``, and a `NOTE` in the summary too. A `CHECK` warns,
    since only the user can know if it is a mistake. A `DOUBT` warns, and marks the
    estimates that it bears on.
    """

    OK, NOTE, CHECK, DOUBT = range(4)


@dataclass(frozen=True, kw_only=True)
class Check:
    """
    One kind of finding, and the templates that put a note's values into words.

    The console has the `finding` and its `cure`, which may be code. A report has the
    finding alone, or the `report` in its place. `passed` is for a check that found
    nothing. The manual has the `meaning`, `why` it matters, and the `advice`.

    Notes tell of one cause if they agree in the values that `cause` names, or by
    default in all. They are then told once, with their `estimates` joined and the
    other values of the note whose `worst` is least. A leading minus means greatest.
    A note is only a consequence of any check that it `follows`. Once it has found
    something, the checks that it `contradicts` are not listed as passed.
    """

    severity: Severity
    finding: str
    meaning: str
    why: str = ""
    advice: str = ""
    cure: str = ""
    report: str = ""
    passed: str = ""
    topic: str = ""
    cause: Sequence[str] | None = None
    worst: str = ""
    follows: Sequence[str] = ()
    contradicts: Sequence[str] = ()
    phrases: Mapping[str, str] = field(default_factory=dict)


@functools.cache
def checks() -> dict[str, Check]:
    """Give the registry. A kind of study outside the package may add to it."""
    return {
        code: Check(
            **entry | {"severity": Severity[entry["severity"].upper()], "topic": topic}
        )
        for topic in TOPICS
        for code, entry in _read(topic).items()
    }


@functools.cache
def shared_phrases() -> dict[str, str]:
    """Give the phrases that several checks use."""
    return _read("phrases")


def _read(name: str) -> dict[str, Any]:
    text = resources.files(__package__).joinpath(f"{name}.toml").read_text("utf-8")
    return _unwrapped(tomllib.loads(text))


def _unwrapped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unwrapped(part) for key, part in value.items()}
    return re.sub(r" *\n *", " ", value) if isinstance(value, str) else value
