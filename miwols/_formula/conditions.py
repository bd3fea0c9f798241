"""Conditions on the rows, which may be true, false or unknown."""

import ast
from functools import reduce

import numpy as np

from miwols._data.columns import Column
from miwols._errors import MIWOLSError
from miwols._formula.evaluate import evaluate
from miwols._formula.parse import Parser
from miwols._formula.spellings import invalid
from miwols._typing import Array


class Conditions(Parser):
    """Evaluates code in every row, including those where it meets a missing value."""

    def column(self, code: str) -> tuple[Column, set[str]]:
        """Evaluate code in every row. Also name the columns that it reads."""
        return self._column(syntax_tree(code))

    def _column(self, node: ast.expr) -> tuple[Column, set[str]]:
        """Follow SQL's logic, in which 'false and unknown' is false."""
        source, parts = ast.unparse(node), list[ast.expr]()
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self._column(inner)
            case ast.BoolOp(op, values):
                parts, decides = values, isinstance(op, ast.Or)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as bit, right):
                parts, decides = [left, right], isinstance(bit, ast.BitOr)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                column, used = self._column(operand)
                return as_boolean(source, 1 - truth_of(column)), used
        if not parts:
            return self._evaluated(source)
        columns, reads = zip(*map(self._column, parts), strict=True)
        truths = np.array(list(map(truth_of, columns)))
        otherwise = np.where(np.isnan(truths).any(axis=0), np.nan, not decides)
        truth = np.where((truths == decides).any(axis=0), decides, otherwise)
        return as_boolean(source, truth), reduce(set.union, reads)

    def _evaluated(self, source: str) -> tuple[Column, set[str]]:
        expression = self.resolve(source)
        used = set(expression.columns)
        if expression.code == "_x0":
            return self.sample.column(expression.variables[0]), used
        seen = ~self.sample.missing(expression.variables)
        if not seen.any():
            return Column(source, "number", np.full(len(seen), np.nan)), used
        value = evaluate(expression, self.sample, {})
        if not isinstance(value, Column):
            raise MIWOLSError(
                f"{source!r} has several columns. Put the transform outside, as in "
                "bs(last(x), 4)."
            )
        if expression.code == "_m0":
            return as_boolean(source, value.values), used
        return value if seen.all() else from_rows(
            value, np.cumsum(seen) * seen - 1
        ), used


def syntax_tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise invalid(code) from error


def from_rows(column: Column, rows: Array) -> Column:
    """Take the values at some positions, where -1 gives a missing value."""
    taken = column.take(rows)
    taken.values[rows < 0] = np.nan if column.kind == "number" else -1
    return taken


def truth_of(column: Column) -> Array:
    """Give 1 for true, 0 for false and NaN for unknown."""
    values = column.as_numbers()
    if values is None or ((values != 0) & (values != 1) & ~column.missing).any():
        raise MIWOLSError(
            f"{column.name!r} must be true or false here. Compare it with something, "
            "and put each comparison in brackets, as in (x < 5) & (y == 'yes')."
        )
    return values


def as_boolean(name: str, truth: Array) -> Column:
    codes = np.where(np.isnan(truth), -1, truth).astype(np.int8)
    return Column(name, "boolean", codes, (False, True))
