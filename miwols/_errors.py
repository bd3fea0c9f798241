"""Errors, the class of warnings, and checks of arguments."""

import difflib
import numbers
import re
from collections.abc import Collection, Iterable
from typing import Any

# For keywords that are no slip of the pen, but belong elsewhere.
_HINTS = {
    "dose": " A dose needs GEstimationModel.",
    "learners": (
        " Weighted regression has no valid interval with learned propensities: use "
        "AIPWModel or GEstimationModel, with one stage."
    ),
    "weights": (
        " Survey or sampling weights go in sample_weights=, and counts of people in "
        "freq_weights=."
    ),
    "freq_weights": " Counts need a model with one stage. Repeat the rows instead.",
    "collapse": " Collapsing needs the from_formula() of a model with one stage.",
    "impute": " Imputing needs the from_formula() of a model with one stage.",
    "trim": (
        " Trimming by propensity is an option of the models with one stage. The "
        "weights of regimes and strategies are never trimmed or truncated."
    ),
}
_NOT_COUNTS = (
    " Weights that are not counts of people go in sample_weights=. They also weight "
    "the population that the effect is for."
)
# Other tools' keywords: ours, and what to say where ours is taken.
_TRANSLATIONS = {
    "var_weights": ("sample_weights", _NOT_COUNTS),
    "aweights": ("sample_weights", _NOT_COUNTS),
    "pweights": ("sample_weights", _NOT_COUNTS),
    "fweights": ("freq_weights", " Counts of people go in freq_weights=."),
    "offset": ("exposure", " Give the time at risk, not its log, in exposure=."),
    "random_state": ("seed", " Use seed=."),
}


class MIWOLSError(ValueError):
    """The data, a formula or an option cannot give a valid result."""


class MIWOLSWarning(UserWarning):
    """
    A result was computed, but there is something you must know about it.

    Attributes
    ----------
    code : str
        The check that raised it, such as ``"poor-overlap"``. The text ends with this in
        square brackets, and the manual has an entry for each.
    """

    code: str = ""


class KeywordError(MIWOLSError, TypeError):
    """An unknown keyword, which Python callers expect to be a TypeError."""


class UnsupportedError(MIWOLSError, NotImplementedError, AttributeError):
    """An inherited statsmodels member with no valid meaning. `hasattr` says False."""


class TooLargeError(MIWOLSError, AttributeError):
    """Something that would be past a limit, such as `exog`. `hasattr` says False."""


class NoRowsError(MIWOLSError, AttributeError):
    """A call that needs the rows, after remove_data. `hasattr` then says False."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} They were taken out by remove_data. Fit the model again, "
            "or load results that were saved with their rows."
        )


def listing(values: Iterable[Any], most: int = 6, quote: bool = True) -> str:
    """Join values for a message, cutting a long list short."""
    items = [repr(value) if quote else str(value) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def count(number: int, noun: str = "row") -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: Any, choices: Iterable[str]) -> str:
    """Name the nearest choice, as a sentence to append; empty if none is near."""
    folded = {choice.strip().casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def _spelling(word: Any, choices: Iterable[str]) -> str:
    """
    Name the one choice that a word misspells, as a sentence to append.

    A word that is merely like one, as 'risk_ratio' is like 'odds_ratio', often means
    something else, and following the guess would give a wrong number.
    """
    letters = {choice: _letters(choice) for choice in choices}
    typed = _letters(str(word))
    near = [choice for choice, own in letters.items() if own == typed]
    near = near or [choice for choice, own in letters.items() if _is_slip(typed, own)]
    return f" Did you mean {near[0]!r}?" if len(near) == 1 else ""


def _letters(word: str) -> str:
    return re.sub(r"[-_. ]", "", word.casefold())


def _is_slip(typed: str, meant: str) -> bool:
    """Tell whether one letter was added, lost, changed, or swapped with the next."""
    if min(len(typed), len(meant)) < 4:  # One letter turns ATE into LATE, or ATT.
        return False
    while typed and typed[:1] == meant[:1]:
        typed, meant = typed[1:], meant[1:]
    while typed and typed[-1:] == meant[-1:]:
        typed, meant = typed[:-1], meant[:-1]
    is_swap = len(typed) == 2 and typed == meant[::-1]
    return is_swap or max(len(typed), len(meant)) <= 1


def check_option(name: str, value: Any, valid: Collection[str], also: str = "") -> None:
    """Refuse a value that is not one of the valid strings."""
    if not (isinstance(value, str) and value in valid):
        raise MIWOLSError(
            f"Unknown {name} {value!r}.{_spelling(value, valid)} "
            f"Use one of {listing(valid, len(valid))}{also}."
        )


def check_flag(name: str, value: Any) -> bool:
    """Refuse a switch that is not a boolean: the string 'False' is truthy."""
    if value not in (True, False):
        raise MIWOLSError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise MIWOLSError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def check_alpha(alpha: Any) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
        raise MIWOLSError(
            f"alpha must lie between 0 and 1, not {alpha!r}. "
            "Use alpha=0.05 for a 95% interval."
        )


def check_keywords(given: Iterable[str], valid: Collection[str], where: str) -> None:
    """Refuse an unknown keyword and say what was meant if that is clear."""
    for key in given:
        if key not in valid:
            takes = listing(valid, len(valid)) or "none"
            ours, hint = _TRANSLATIONS.get(key, ("", ""))
            if ours not in valid:
                hint = _HINTS.get(key) or _spelling(key, valid)
            raise KeywordError(
                f"{where} has no keyword {key!r}.{hint} It takes {takes}."
            )
