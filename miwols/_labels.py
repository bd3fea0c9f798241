"""Names for readers: the user's own, and otherwise the formula's without its syntax."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from miwols._errors import MIWOLSError

# What follows an estimate that there is reason to doubt.
DOUBTED = "\N{DAGGER}"
DOUBT = f"{DOUBTED} There is reason to doubt this estimate"
_QUOTED = re.compile(r"""\bQ\((["'])(.*?)\1\)""")
_CODED = re.compile(r"^C\((\w+|Q\(.*?\))(,.*)?\)(?=$| = |: )")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Labels:
    """Looks up the `labels=` of a plot or a table. `escape` makes the result safe."""

    def __init__(self, given: Any = None, escape: Callable[[str], str] = str) -> None:
        if not isinstance(given, Mapping | None):
            raise MIWOLSError(
                "labels must be a dict from a name to its label, as in "
                f"{{'wt71': 'Weight in 1971'}}, not {type(given).__name__}."
            )
        self._given = {str(k): str(v) for k, v in (given or {}).items()}
        self._escape = escape

    def __call__(self, name: Any) -> str:
        """Label a column, an arm such as 'z = 1', or a level such as 'g: a'."""
        return self._safe(self._of(str(name)))

    def _safe(self, text: str) -> str:
        # pandas' strings cannot hold a byte that was left undecoded.
        return self._escape(text.encode(errors="backslashreplace").decode())

    def _of(self, name: str) -> str:
        text = _QUOTED.sub(r"\2", _CODED.sub(r"\1", name))
        for key in name, text:
            if key in self._given:
                return self._given[key]
        if surv := re.fullmatch(r"Surv\([^,]*, *(\w+)(, *cause *= *(.*))?\)", text):
            cause = f" = {surv[3]}" if surv[2] else ""
            return f"time to {self._of(surv[1])}{cause}"
        head, *rest = re.split("( = |: )", text, maxsplit=1)
        return self._given.get(head, head) + "".join(rest)

    def level(self, name: str, level: Any) -> str:
        """Label a level where its column is named already."""
        return self._safe(self._given.get(f"{name}: {level}", str(level)))

    def pattern(self, text: str) -> str:
        """Label a pattern of missingness, such as 'no x, v'."""
        if not text.startswith("no "):
            return self._safe(text)
        return "no " + ", ".join(map(self, text.removeprefix("no ").split(", ")))

    def column(self, name: Any) -> str:
        """Label a column of a design, such as 'g[T.a]'."""
        if level := re.fullmatch(r"([^:]+)\[(?:[A-Z]\.)?([^:]*)\]", str(name)):
            return self.term(level[1], level[2])
        return self.term(str(name))

    def term(self, name: str, level: Any = None) -> str:
        """Label a formula's factor, or one of its levels."""
        if call := re.fullmatch(r"(missing|observed)\((.*)\)", name):
            name, level = call[2], "missing" if call[1] == "missing" else "seen"
        elif call := re.fullmatch(r"I\((.*)\)", name):
            name = self._given.get(name) or re.sub(
                r"\w+", lambda word: self._given.get(word[0], word[0]), call[1]
            )
            name = re.sub(r" ?\*\* ?2\b(?!\.)", "\N{SUPERSCRIPT TWO}", name)
        return self(name if level is None else f"{name}: {level}")


def legible(text: str) -> str:
    """Replace control characters and undecoded bytes, which XML and fonts refuse."""
    return _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", text)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def p_text(p: float) -> str:
    """Write a p-value for a sentence."""
    return "p < 0.001" if p < 0.001 else "p = n/a" if p != p else f"p = {p:.3f}"
