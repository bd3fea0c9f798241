"""
Parse a formula, and find what each name in it refers to.

A formula is a sum of terms, and a term is a product of factors: ``age + sex:log(x)``
has two terms, and the second has two factors. As in R, a name is sought among the
columns of the data first, and then in the caller's environment.
"""

import ast
import builtins
import inspect
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from miwols._checks import Note, found
from miwols._data.labels import spelling
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._formula.constants import Namespace, fold, run
from miwols._formula.lags import on_every_row, ordered_part
from miwols._formula.precision import counting
from miwols._formula.spellings import invalid, refuse_foreign, replacement
from miwols._formula.syntax import Expander, FormulaSyntaxError, sides
from miwols._pickling import snapshot

# The name of the function that stands in for C() once its data is taken out.
CODING = "_coding"
# The columns that a person's history makes are named as they are written.
_HISTORY = re.compile(r"(last|lag|ever)\(.*\)")
# The code of a factor that is just a column, and of one that is just an indicator.
_ONE_COLUMN, _ONE_INDICATOR = "_x0", "_m0"
_USUAL_IMPORTS = {"np": "numpy", "pd": "pandas"}


@dataclass(frozen=True, eq=False)
class Expression:
    """
    One factor of a formula, with columns replaced by safe identifiers.

    In `code`, ``_x0`` is the first of `variables` and ``_m0`` the first of
    `masks`, each a function ('missing' or 'observed') and its columns. So a
    column may be called ``C``, and no column name is ever run as code. If the
    factor is wrapped in ``C()``, `coding` is a call with the other arguments.
    `namespace` has copies of what it takes from outside the data, where a part
    such as ``full.age.mean()`` is already worked out and named ``_k0``.

    So ``I(age * missing(income))`` has the code ``I(_x0 * _m0)``, the variables
    ``("age",)`` and the masks ``(("missing", ("income",)),)``.
    """

    name: str
    code: str
    variables: tuple[str, ...] = ()
    masks: tuple[tuple[str, tuple[str, ...]], ...] = ()
    coding: str | None = None
    namespace: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def column(cls, name: str) -> "Expression":
        label = 'Q("Intercept")' if name == "Intercept" else name
        return cls(label, _ONE_COLUMN, variables=(name,))

    @classmethod
    def indicator(cls, names: Iterable[str], function: str = "missing") -> "Expression":
        ordered = tuple(sorted(set(names)))
        spelt = (n if _HISTORY.fullmatch(n) else spelling(n) for n in ordered)
        name = f"{function}({', '.join(spelt)})"
        return cls(name, _ONE_INDICATOR, masks=((function, ordered),))

    @property
    def is_plain(self) -> bool:
        """Whether it is a column or an indicator, with no code to run."""
        return self.code in (_ONE_COLUMN, _ONE_INDICATOR)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column used, for its values or only for its missingness."""
        masked = (name for _, names in self.masks for name in names)
        return tuple(dict.fromkeys((*self.variables, *masked)))


Term = tuple[Expression, ...]


def columns_of(terms: Iterable[Term]) -> tuple[str, ...]:
    """List the columns that some terms use, in order of appearance."""
    names = (name for term in terms for factor in term for name in factor.columns)
    return tuple(dict.fromkeys(names))


def caller_namespace(eval_env: Any) -> Namespace:
    """Capture the names seen by the caller of a keyword-checked public function."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    try:
        # Three frames up: this function, the public one and its keyword check.
        env = patsy.EvalEnvironment.capture(eval_env or 0, reference=3)
    except (TypeError, ValueError) as error:
        raise MIWOLSError(
            f"eval_env={eval_env!r} is not usable ({error}). Give the number of "
            "frames above the caller, -1 for no variables, or a dict of names."
        ) from error
    namespace: Namespace = env.namespace
    return namespace


class Parser:
    """Reads the formulas of one model, and collects remarks on them."""

    def __init__(self, sample: Sample, namespace: Namespace) -> None:
        self.sample, self.namespace = sample, namespace
        self.notes: list[Note] = []
        # The columns that a dot leaves out. With None, a dot is refused.
        self.taken: set[str] | None = None
        self._resolved: dict[str, Expression] = {}

    def left(self, formula: Any, role: str) -> list[Term]:
        """Give the terms left of the tilde: the response."""
        return self._terms(formula, role, "left")

    def right(self, formula: Any, role: str) -> list[Term]:
        """Give the terms right of the tilde, where the empty one is the intercept."""
        return self._terms(formula, role, "right")

    def _terms(
        self, formula: Any, role: str, side: Literal["left", "right"]
    ) -> list[Term]:
        if not isinstance(formula, str):
            raise MIWOLSError(
                f"{role} must be a formula in a string, not {type(formula).__name__}."
            )
        try:
            response, predictors = sides(formula)
            if side == "left" and not response:
                return []
            expander = Expander(response if side == "left" else predictors, self._dot)
            expanded = expander.terms(with_intercept=side == "right")
            terms = [tuple(map(self.resolve, factors)) for factors in expanded]
        except (FormulaSyntaxError, patsy.PatsyError) as error:
            raise MIWOLSError(
                f"{role} is not a valid formula: {error}. A name with spaces or other "
                'signs goes inside Q("...").'
            ) from error
        except (RecursionError, MemoryError):
            raise MIWOLSError(
                f"A term in {role} is too long or too deeply nested for Python to "
                "read. Compute it as a column of the data before fitting."
            ) from None
        self.notes += expander.notes
        return terms

    def resolve(self, code: str) -> Expression:
        if code not in self._resolved:
            self._resolved[code] = _Resolver(self.sample, self.namespace).resolve(code)
        return self._resolved[code]

    def _dot(self) -> list[str]:
        if self.taken is None:
            raise MIWOLSError(
                "A dot for all the other columns is not supported here, where they "
                "may have been measured after the treatment. List the terms."
            )
        names = [name for name in self.sample.names if name not in self.taken]
        self.notes.append(found("dot", columns=names or "no column"))
        return list(map(spelling, names))


def _function_name(node: ast.AST) -> str | None:
    """Give the name of the plain function that a node calls, if any."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


class _Resolver(ast.NodeTransformer):
    """
    Rewrite one factor's code, collecting its columns and the caller's names.

    Python calls ``visit_Call`` for each ``f(x)`` in the code, ``visit_Name`` for each
    ``x``, ``visit_Attribute`` for ``a.b`` and ``visit_Subscript`` for ``a[b]``.
    """

    def __init__(
        self, sample: Sample, namespace: Namespace, takes_lags: bool = True
    ) -> None:
        self.sample = sample
        self.environment = namespace
        self.takes_lags = takes_lags
        self.variables: list[str] = []
        self.masks: list[tuple[str, tuple[str, ...]]] = []
        self.namespace: dict[str, Any] = {}

    def resolve(self, source: str) -> Expression:
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError) as error:  # A null byte, before 3.11.4.
            raise invalid(source) from error
        refuse_foreign(source, tree, self.sample)
        rows = len(self.sample.full_index)
        tree, constants = fold(tree, self.environment, self.sample.find, rows)
        self.environment = ChainMap(constants, self.environment)  # type: ignore[arg-type]
        coding = None
        if isinstance(tree, ast.Call) and _function_name(tree) == "C" and tree.args:
            categories, *contrast = tree.args
            options = ast.Call(ast.Name(CODING), contrast, tree.keywords)
            coding = ast.unparse(self._contrast_options(options))
            tree = categories
        code = ast.unparse(counting(self.visit(tree)))
        if not self.variables and not self.masks:
            if source.isidentifier():
                raise self.sample.unknown(source)
            raise MIWOLSError(
                f"The term {source!r} uses no column of the data. Add its values to "
                "the data, one column each, and name those in the formula."
            )
        if code == _ONE_INDICATOR and coding is None:
            function, names = self.masks[0]
            return Expression.indicator(names, function)
        if source == "Intercept":
            return Expression.column(source)
        variables, masks = tuple(self.variables), tuple(self.masks)
        return Expression(source, code, variables, masks, coding, self.namespace)

    def _contrast_options(self, call: ast.Call) -> ast.Call:
        """Resolve C()'s options, where `Treatment` is never the column."""

        def option(node: ast.expr) -> Any:
            if isinstance(node, ast.Name):
                return self._from_environment(node)
            return self.visit(node)

        call.args = [option(argument) for argument in call.args]
        for keyword in call.keywords:
            keyword.value = option(keyword.value)
        return call

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = _function_name(node)
        if ordered_part(node) and self.takes_lags:
            return self._placeholder(self._lagged_column(node))
        if function == "Q" and len(node.args) == 1:
            return self._placeholder(self._quoted_name(node))
        if function in ("missing", "observed"):
            return self._indicator(function, node)
        if isinstance(node.func, ast.Name):
            self._from_environment(node.func, node)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self._column_name(node)
        return self._from_environment(node) if name is None else self._placeholder(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.sample.names:
            raise MIWOLSError(
                f"Column {ast.unparse(node)!r} has a dot in its name. "
                f'Write Q("{ast.unparse(node)}") in the formula.'
            )
        base = node.value
        if isinstance(base, ast.Name) and inspect.ismodule(
            self.environment.get(base.id)
        ):
            self._from_environment(base)
            return node
        return self.visit_Subscript(node)

    def visit_Subscript(self, node: ast.Subscript | ast.Attribute) -> ast.AST:
        name = self._column_name(node)
        return self.generic_visit(node) if name is None else self._placeholder(name)

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        raise MIWOLSError(
            f"A formula cannot hold {ast.unparse(node)!r}. Define a function outside "
            "the formula and call it."
        )

    visit_ListComp = visit_SetComp = visit_Lambda
    visit_DictComp = visit_GeneratorExp = visit_Lambda

    def _column_name(self, node: ast.expr) -> str | None:
        """Name the column that a node means: in the data, or the caller's array."""
        if isinstance(node, ast.Name) and (column_name := self.sample.find(node.id)):
            return column_name
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        if any(self.sample.find(n) or n not in self.environment for n in names):
            return None
        source = ast.unparse(node)
        values = self._evaluate(source)
        is_vector = isinstance(values, pd.Series) or (
            isinstance(values, np.ndarray | list | pd.Categorical)
            and np.ndim(values) == 1
        )
        if not is_vector or len(values) != len(self.sample.full_index):
            return None
        self.sample.columns[source] = self.sample.per_row(values, source)
        return source

    def _evaluate(self, source: str) -> Any:
        try:
            return run(source, self.environment)
        except Exception as error:
            raise MIWOLSError(
                f"Cannot evaluate {source!r} in the formula: {error!r}."
            ) from error

    def _lagged_column(self, call: ast.Call) -> str:
        """Make a column of a lag, before any row is left out."""
        source, whole = ast.unparse(call), self.sample.whole()
        inner = _Resolver(whole, self.environment, takes_lags=False)
        code = ast.unparse(counting(inner.visit(call)))
        columns = [whole.column(name) for name in inner.variables]
        lagged = on_every_row(source, code, columns, inner.namespace)
        self.sample.columns[source] = lagged.take(self.sample.rows)
        return source

    def _quoted_name(self, call: ast.Call) -> str:
        """Give the column that ``Q("body mass")`` names."""
        [name] = call.args
        return str(self._evaluate(ast.unparse(name)))

    def _placeholder(self, name: str) -> ast.Name:
        """Record a column, and give the identifier that stands for it in the code."""
        self.sample.require(name)
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_x{self.variables.index(name)}")

    def _indicator(self, function: str, call: ast.Call) -> ast.Name:
        """Record a missing() or observed(), and give the identifier for it."""
        inner = _Resolver(self.sample, self.environment)
        arguments = [inner.visit(argument) for argument in call.args]
        if not inner.variables or not all(isinstance(a, ast.Name) for a in arguments):
            raise MIWOLSError(
                f"{function}() takes the names of columns, as in {function}(income)."
            )
        self.masks.append((function, tuple(inner.variables)))
        return ast.Name(f"_m{len(self.masks) - 1}")

    def _from_environment(
        self, node: ast.Name, call: ast.Call | None = None
    ) -> ast.Name:
        """Keep a copy of a name that is no column. `call` is any call made to it."""
        name = node.id
        if name in self.environment and (
            call is None or callable(self.environment[name])
        ):
            self.namespace[name] = snapshot(self.environment[name])
        elif name not in patsy.builtins.__all__ and not hasattr(builtins, name):
            raise self._undefined(name, call)
        return node

    def _undefined(self, name: str, call: ast.Call | None) -> Exception:
        """Give the error for a name that is found nowhere, with its likely cure."""
        if call is not None:
            cure = replacement(name, call)
        elif name in _USUAL_IMPORTS:
            cure = f"Run import {_USUAL_IMPORTS[name]} as {name} first."
        elif name in ("TRUE", "FALSE"):
            return MIWOLSError(f"For R's {name}, write {name.title()}.")
        else:
            return self.sample.unknown(name)
        return MIWOLSError(f"The formula uses {name!r}, which is not defined. {cure}")
