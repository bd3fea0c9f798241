"""Formulas on person-visit data, where last(), lag() and ever() look back in time."""

import ast
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from miwols._data.columns import Column
from miwols._data.run_in import RunIn
from miwols._data.sample import Sample
from miwols._data.visits import Visits
from miwols._errors import MIWOLSError
from miwols._formula.conditions import (
    Conditions,
    as_boolean,
    from_rows,
    syntax_tree,
    truth_of,
)
from miwols._formula.constants import Namespace
from miwols._formula.lags import ordered_part
from miwols._formula.parse import Expression
from miwols._typing import Array

_FUNCTIONS = "last", "lag", "ever"
_VISIT = "visit"


class History(Conditions):
    """
    Makes a column of each such call, named as it is written, and of the visit's number.

    For each of those columns, `current` has the data's columns that it reads at the
    same visit, `sources` has those that it reads at any, and `carried` has those whose
    gaps it fills. The calls also see the rows of any `run_in`.
    """

    def __init__(
        self,
        sample: Sample,
        namespace: Namespace,
        visits: Visits,
        run_in: RunIn | None = None,
    ) -> None:
        super().__init__(sample, namespace)
        self.visits, self.run_in = visits, run_in
        self.current: dict[str, set[str]] = {}
        self.sources: dict[str, set[str]] = {}
        self.carried: dict[str, tuple[str, ...]] = {}
        # The data's columns whose earlier values some term has.
        self.recalled: set[str] = set()
        self._written: dict[str, Expression] = {}
        self._whole = None if run_in is None else _WithRunIn(run_in, namespace)

    @property
    def visit_column(self) -> str:
        """The name of the column that counts the visits from 0."""
        return "visit number" if _VISIT in self.sample.names else _VISIT

    def resolve(self, code: str) -> Expression:
        if code not in self._written:
            self._written[code] = self._with_calls_made(code)
        return self._written[code]

    def _with_calls_made(self, code: str) -> Expression:
        history = self

        class Calls(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.AST:
                is_taken = history.sample.find(node.id) or node.id in history.namespace
                if node.id == _VISIT and not is_taken:
                    return _quoted(history._numbered())
                return node

            def visit_Call(self, node: ast.Call) -> ast.AST:
                if ordered_part(node):
                    raise MIWOLSError(
                        f"{ast.unparse(node)!r} would run from one person's rows into "
                        "the next's. Use lag(), last() or ever(), or compute the "
                        "column before fitting."
                    )
                function, dates = getattr(node.func, "id", ""), history.visits.own_dates
                if function in _FUNCTIONS:
                    return _quoted(history._made(node))
                if function == "C" and dates and node.args:
                    if history._name_of(node.args[0]) == dates:
                        node.args[0] = _quoted(history._numbered())
                elif (call := history._quoted_call(node)) is not None:
                    return _quoted(history._made(call))
                return self.generic_visit(node)

        tree = syntax_tree(code)
        plain = ast.unparse(tree)
        if (quoted := ast.unparse(Calls().visit(tree))) == plain:
            return super().resolve(code)
        expression = super().resolve(quoted)
        return replace(expression, name=code) if expression.variables else expression

    def _name_of(self, node: ast.AST) -> str | None:
        """Give the name of the column that some code is, if it is no more than one."""
        match node:
            case ast.Name(identifier):
                return self.sample.find(identifier)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name
        return None

    def _quoted_call(self, node: ast.Call) -> ast.Call | None:
        """Read Q("last(x)"), which is how a message about any column spells it."""
        name = self._name_of(node) or ""
        is_new = name not in self.sample.names and name not in self.current
        if is_new and name.partition("(")[0] in _FUNCTIONS:
            with suppress(MIWOLSError):
                if isinstance(call := syntax_tree(name), ast.Call):
                    return call
        return None

    def _numbered(self) -> str:
        name = self.visit_column
        self.sample.columns[name] = Column(
            name, "number", self._numbers.astype(float), dtype=np.dtype(int)
        )
        self.current[name], self.sources[name] = set(), set()
        return name

    @property
    def _numbers(self) -> Array:
        return self.visits.number

    def _earlier(self, steps: int) -> Array:
        return self.visits.earlier(steps)

    def at_same_visit(self, names: Iterable[str]) -> set[str]:
        """Give the data's columns that some columns read at their own visit."""
        return {source for name in names for source in self.current.get(name, {name})}

    def at_any_visit(self, names: Iterable[str]) -> set[str]:
        """Give the data's columns that some columns are made from."""
        return {source for name in names for source in self.sources.get(name, {name})}

    def column(self, code: str) -> tuple[Column, set[str]]:
        """Evaluate a rule, in which nothing has ever happened before the first row."""
        history = self

        class Before(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                match node:
                    case ast.Call(ast.Name("lag"), [ast.Call(ast.Name("ever")), *_]):
                        return _quoted(history._false_at_first(node))
                    case ast.Call(ast.Name(function)) if function not in ("I", "C"):
                        return node  # As observed(), which asks about that very gap.
                return self.generic_visit(node)

        return self._column(Before().visit(syntax_tree(code)))

    def _false_at_first(self, call: ast.Call) -> str:
        lagged = self._made(call)
        name, truth = f"{lagged} so far", truth_of(self.sample.column(lagged))
        is_early = self.visits.number < self._steps(call, "lag")
        truth = np.where(is_early & np.isnan(truth), 0, truth)
        self.sample.columns[name] = as_boolean(name, truth)
        self.current[name], self.sources[name] = set(), self.sources[lagged]
        return name

    def with_last(self, expression: Expression, names: Iterable[str]) -> Expression:
        """Give an expression that has last(x) for the values of some columns x."""
        history, wanted = self, set(names).intersection(expression.variables)

        class Last(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                if history._name_of(node) in wanted:
                    assert isinstance(node, ast.expr)
                    return ast.Call(ast.Name("last"), [node], [])
                function = getattr(getattr(node, "func", None), "id", "")
                if function in (*_FUNCTIONS, "missing", "observed"):
                    return node
                return self.generic_visit(node)

        if not wanted:
            return expression
        is_name = expression.name in wanted and not expression.name.isidentifier()
        tree = _quoted(expression.name) if is_name else syntax_tree(expression.name)
        return self.resolve(ast.unparse(Last().visit(tree)))

    def with_column(self, column: Column) -> Sample:
        """Give the rows with one column replaced, and all that is made from it."""
        stale = [name for name, used in self.current.items() if column.name in used]
        columns = {k: v for k, v in self.sample.columns.items() if k not in stale}
        sample = replace(self.sample, columns=columns | {column.name: column})
        if not stale:
            return sample
        run_in = self.run_in and self.run_in.with_column(column)
        again = History(sample, self.namespace, self.visits, run_in)
        again.current = {k: v for k, v in self.current.items() if k not in stale}
        for name in stale:
            again.resolve(name)
        return sample

    def _made(self, call: ast.Call) -> str:
        name, function = ast.unparse(call), ast.unparse(call.func)
        if name in self.current:
            return name
        steps = self._steps(call, function)
        column, used = self._column(call.args[0])
        if self._whole is not None:
            made = self._whole.in_study(call)
        elif function == "lag":
            made = from_rows(column, self._earlier(steps))
        elif function == "last":
            made = from_rows(column, self.visits.latest(~column.missing))
        else:
            truth = truth_of(column)
            is_known = self.visits.latest(~np.isnan(truth)) >= 0
            has_been = self.visits.latest(truth == 1) >= 0
            made = as_boolean(name, np.where(is_known, has_been, np.nan))
        if function == "last":
            self.carried[name] = self.resolve(ast.unparse(call.args[0])).variables
        elif function == "lag" and self._whole is not None:
            self.carried[name] = (self._within_study(steps),)
        self.sample.columns[name] = replace(made, name=name)
        self.current[name] = set() if function == "lag" else self.at_same_visit(used)
        self.sources[name] = self.at_any_visit(used)
        self.recalled |= used
        return name

    def _within_study(self, steps: int) -> str:
        """Keep a lag's indicator, since starting a treatment is unlike going on."""
        name = f"study_visit_{steps}_before"
        is_there = np.where(self.visits.number < steps, np.nan, 1.0)
        self.sample.columns[name] = Column(name, "number", is_there)
        self.current[name], self.sources[name] = set(), set()
        return name

    def _steps(self, call: ast.Call, function: str) -> int:
        match call.args, call.keywords:
            case [_], []:
                return 1
            case [_, ast.Constant(int(steps))], [] if function == "lag" and steps > 0:
                return steps
        raise MIWOLSError(
            f"Cannot read {ast.unparse(call)!r}. Write last(x), ever(x < 5), lag(x), "
            "or lag(x, 2) for two visits before."
        )


class _WithRunIn(History):
    """The history of the study's rows together with those before them."""

    def __init__(self, rows: RunIn, namespace: Namespace) -> None:
        super().__init__(rows.sample, namespace, rows.visits)
        self._rows = rows

    @property
    def _numbers(self) -> Array:
        return self._rows.numbers

    def _earlier(self, steps: int) -> Array:
        return self._rows.earlier(steps)

    def in_study(self, call: ast.Call) -> Column:
        return self.sample.column(self._made(call)).take(self._rows.inside)


def _quoted(name: str) -> ast.Call:
    return ast.Call(ast.Name("Q"), [ast.Constant(name)], [])
