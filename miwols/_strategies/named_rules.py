"""The strategies that a user names, and the arm that each gives to each row."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._data.columns import Column
from miwols._errors import MIWOLSError, count, listing
from miwols._formula.history import History
from miwols._inference.estimand import NamedArms
from miwols._study.treatment import Treatment
from miwols._typing import Array

# The arm of a row in which the rule meets a missing value.
UNKNOWN = -1


@dataclass(frozen=True)
class Strategies(NamedArms):
    """Each strategy's name, the reference first, and its rule in words."""

    rules: tuple[str, ...]

    @classmethod
    def of(cls, levels: Iterable[str], rules: Iterable[str]) -> "Strategies":
        return cls("strategy", tuple(levels), tuple(rules))


@dataclass(frozen=True, eq=False)
class Rule:
    """Each row's arm, and the columns that decide it."""

    arms: Array
    words: str
    columns: frozenset[str] = frozenset()
    is_condition: bool = False


def read_rules(
    given: Any, history: History, treatment: Treatment, horizon: int
) -> dict[str, Rule]:
    if not (isinstance(given, Mapping) and given):
        raise MIWOLSError(
            "strategies must be a dict from a name to a rule, as in {'never': "
            f"{treatment.levels[0]!r}, 'when low': 'last(lab) < 350'}}."
        )
    if len({str(name) for name in given}) < len(given):
        raise MIWOLSError("Two strategies have the same name. Rename one.")
    rules = {}
    for name, rule in given.items():
        try:
            rules[str(name)] = _rule(rule, history, treatment, horizon)
        except MIWOLSError as error:
            raise MIWOLSError(
                f"Cannot read the strategy {name!r}. {error} A rule is a level of "
                f"{treatment.name!r} ({listing(treatment.levels)}), a list with one "
                "for each visit, or a condition in a string."
            ) from error
    return rules


def _rule(rule: Any, history: History, treatment: Treatment, horizon: int) -> Rule:
    number, name = history.visits.number, treatment.name
    if (arm := _arm(rule, treatment)) is not None:
        words = f"{treatment.arm_names[arm]} at every visit"
        return Rule(np.full(len(number), arm, np.int8), words)
    if isinstance(rule, str):
        column, used = history.column(rule)
        return _from_column(column, rule, frozenset(used), treatment)
    if not isinstance(rule, Sequence | np.ndarray):
        raise MIWOLSError(f"It is {rule!r}.")
    arms = [_arm(level, treatment) for level in rule]
    if None in arms or not horizon < len(arms) <= len(history.visits.labels):
        raise MIWOLSError(f"It is {rule!r}, for {count(horizon + 1, 'visit')}.")
    by_visit = np.array([*arms, UNKNOWN], np.int8)
    words = f"{name} = {listing(rule, len(rule), quote=False)} in turn"
    return Rule(by_visit[np.minimum(number, len(arms))], words)


def _arm(level: Any, treatment: Treatment) -> int | None:
    if np.ndim(level) or callable(level):
        return None
    for arm, known in enumerate(treatment.levels):
        if level == known or level == str(known):
            return arm
    return None


def _from_column(
    column: Column, source: str, used: frozenset[str], treatment: Treatment
) -> Rule:
    labels = column.as_labels()
    if column.kind != "boolean" and set(labels.levels) <= set(treatment.levels):
        arms = labels.with_levels(treatment.levels).values
        return Rule(arms, f"{treatment.name} = {source}", used)
    if not set(labels.levels) <= {False, True}:
        raise MIWOLSError(f"It gives the values {listing(labels.levels, 3)}.")
    if len(treatment.levels) > 2:
        raise MIWOLSError(
            "With several arms, it must say which to give, as in "
            f"np.where(condition, {treatment.levels[1]!r}, {treatment.levels[0]!r})."
        )
    words = f"{treatment.arm_names[1]} if {source}, and otherwise {treatment.levels[0]}"
    return Rule(labels.with_levels((False, True)).values, words, used, True)
