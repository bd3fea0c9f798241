"""
Expand a formula into terms, by patsy's rules.

patsy's own parser recurses once for each term, expands without limit and knows no
dot. This one gives the same terms, and remarks on those that vanish.
"""

import ast
import contextlib
import io
import itertools
import tokenize
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import patsy

from miwols._checks import Note, found
from miwols._errors import MIWOLSError
from miwols._limits import check_terms

# The code of each factor.
Codes = tuple[str, ...]
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}
_SIGNS = {*_PRECEDENCE, "~", ")"}


class FormulaSyntaxError(MIWOLSError):
    """The text is not a formula. The caller knows which argument to name."""


def sides(formula: str) -> tuple[list[str], list[str]]:
    """Give the signs and factors left of the tilde, and right of it."""
    pieces = _pieces(formula) or ["1"]
    if "~" not in pieces:
        return [], pieces
    at = pieces.index("~")
    return pieces[:at], pieces[at + 1 :]


def has_tilde(text: str) -> bool:
    """Tell whether there is one outside any quoted name."""
    with contextlib.suppress(FormulaSyntaxError):
        return "~" in _pieces(text)
    return "~" in text


def _pieces(formula: str) -> list[str]:
    text = " ".join(formula.splitlines()).strip()
    pieces: list[str] = []
    start, depth = None, 0
    try:
        for token in tokenize.generate_tokens(io.StringIO(text).readline):
            sign, at = token.string, token.start[1]
            if token.type == tokenize.COMMENT:
                raise FormulaSyntaxError("for Stata's a#b write a:b, and a*b for a##b")
            if sign == "`":
                raise FormulaSyntaxError('in place of backticks, write Q("my name")')
            if not sign.strip():
                continue
            if start is not None and not depth and sign in _SIGNS:
                pieces.append(text[start:at].strip())
                start = None
            if start is None and (sign in _SIGNS or sign == "("):
                pieces.append(sign)
            else:
                start = at if start is None else start
                depth += (sign in ("(", "[", "{")) - (sign in (")", "]", "}"))
    except (tokenize.TokenError, SyntaxError) as error:
        raise FormulaSyntaxError("a bracket or a quote is not closed") from error
    return pieces if start is None else [*pieces, text[start:]]


@dataclass(frozen=True)
class _Sum:
    """Some terms by their sets of factors, and whether 1 was added or removed."""

    terms: dict[frozenset[str], Codes] = field(default_factory=dict)
    intercept: bool | None = None

    @classmethod
    def of(cls, terms: Iterable[Codes]) -> "_Sum":
        distinct: dict[frozenset[str], Codes] = {}
        for term in terms:
            distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
            check_terms(len(distinct))
        return cls(distinct)

    @property
    def codes(self) -> list[Codes]:
        if self.intercept:
            raise FormulaSyntaxError("the intercept, 1, cannot be in an interaction")
        return list(self.terms.values())

    def crossed(self, other: "_Sum") -> Iterable[Codes]:
        return (a + b for a, b in itertools.product(self.codes, other.codes))


class Expander:
    """Expands one side. `dot` gives the factors that a dot stands for."""

    def __init__(self, pieces: Sequence[str], dot: Callable[[], list[str]]) -> None:
        self.pieces, self.dot = [*pieces, ""], dot
        self.place = 0
        self.notes: list[Note] = []
        self._spellings: dict[str, str] = {}

    def terms(self, with_intercept: bool) -> list[Codes]:
        parsed = self._expression(0)
        if extra := self.pieces[self.place]:
            hint = "; for R's ^ write **" if extra.startswith("^") else ""
            raise FormulaSyntaxError(f"{extra!r} is out of place{hint}")
        has_intercept = with_intercept if parsed.intercept is None else parsed.intercept
        terms = list(parsed.terms.values())
        return [(), *terms] if has_intercept else terms

    def _next(self) -> str:
        self.place += 1
        return self.pieces[self.place - 1]

    def _expression(self, above: int) -> _Sum:
        left = self._operand()
        while _PRECEDENCE.get(self.pieces[self.place], 0) > above:
            if (sign := self._next()) == "**":
                left = self._power(left, self._next())
                continue
            start = self.place
            right = self._expression(_PRECEDENCE[sign])
            is_zero = {*self.pieces[start : self.place]} - {"(", ")"} == {"0"}
            if sign in ("+", "-"):
                left = self._summed(sign, left, right, is_zero)
            else:
                left = self._product(sign, left, right)
        return left

    def _operand(self) -> _Sum:
        piece = self._next()
        if piece == "(":
            inner = self._expression(0)
            if (end := self._next()) != ")":
                raise FormulaSyntaxError(f"{end or 'the end'!r} comes in place of ')'")
            return inner
        if piece in ("+", "-"):
            inner = self._expression(1)
            if piece == "-" and (inner.terms or inner.intercept is None):
                raise FormulaSyntaxError("a leading minus can only remove the 1")
            return inner if piece == "+" else _Sum(intercept=not inner.intercept)
        if not piece or piece in _SIGNS:
            raise FormulaSyntaxError(f"a term is missing before {piece or 'the end'!r}")
        if piece in ("0", "1"):
            return _Sum(intercept=piece == "1")
        if piece[0].isdigit() and piece.replace(".", "", 1).isdigit():
            raise FormulaSyntaxError(f"arithmetic with {piece} belongs inside I()")
        return _Sum.of(
            (self._factor(c),) for c in (self.dot() if piece == "." else [piece])
        )

    def _factor(self, code: str) -> str:
        """Give one name to a factor, however it is spaced or quoted."""
        try:
            key = (
                code if code.isidentifier() else ast.dump(ast.parse(code, mode="eval"))
            )
        except (SyntaxError, ValueError):
            return code  # Reported when it is resolved.
        if key not in self._spellings:
            self._spellings[key] = patsy.EvalFactor(code).name()
        return self._spellings[key]

    def _summed(self, sign: str, left: _Sum, right: _Sum, is_zero: bool) -> _Sum:
        intercept = left.intercept
        if is_zero or right.intercept:
            intercept = (sign == "+") != is_zero
        if sign == "+":
            left.terms.update(
                {k: v for k, v in right.terms.items() if k not in left.terms}
            )
            check_terms(len(left.terms))
            return replace(left, intercept=intercept)
        if right.terms and left.terms.keys().isdisjoint(right.terms):
            names = map(":".join, right.terms.values())
            self.notes.append(found("nothing-to-remove", terms=names))
        return _Sum(
            {k: v for k, v in left.terms.items() if k not in right.terms}, intercept
        )

    def _product(self, sign: str, left: _Sum, right: _Sum) -> _Sum:
        if len(left.terms) == len(right.terms) == 1:
            for code in set(left.codes[0]) & set(right.codes[0]):
                self._vanished(f"{code}{sign}{code}", code, 2)
        if sign == "/":  # What is nested is nested in all the factors on the left.
            outer = _Sum.of([sum(left.codes, ())])
            return _Sum.of(itertools.chain(left.codes, outer.crossed(right)))
        main_effects = [*left.codes, *right.codes] if sign == "*" else []
        return _Sum.of(itertools.chain(main_effects, left.crossed(right)))

    def _power(self, base: _Sum, exponent: str) -> _Sum:
        if not exponent.isdigit() or not int(exponent):
            raise FormulaSyntaxError("** takes a whole number, or belongs inside I()")
        if len(base.codes) == 1 and int(exponent) > 1:
            code = ":".join(base.codes[0])
            self._vanished(f"{code}**{exponent}", code, int(exponent))
        total = highest = _Sum.of(base.codes)
        for _ in range(1, min(int(exponent), len(base.terms))):
            highest = _Sum.of(base.crossed(highest))
            total = _Sum.of([*total.codes, *highest.codes])
        return total

    def _vanished(self, written: str, code: str, power: int) -> None:
        note = found("vanished-power", written=written, term=code, power=power)
        self.notes.append(note)


def left_call(formula: Any, function: str) -> tuple[str, ast.Call] | None:
    """Find a call to a function that is alone left of the tilde, with its text."""
    try:
        [source] = sides(formula)[0]
        call = ast.parse(source, mode="eval").body
    except (ValueError, SyntaxError, AttributeError):  # The parser will say which.
        return None
    if isinstance(call, ast.Call) and getattr(call.func, "id", "") == function:
        return source, call
    return None
