"""
The types that a formula's code sees.

Floats cannot overflow as integers do, so numbers are floats wherever that gives what
pandas would. Integers are kept for code that needs them, and float32 is read as the
decimals that were typed, so that it compares equal to them.
"""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from miwols._data.columns import decimals

# The name under which code finds counted().
COUNTED = "_n"
_SMOOTH = {
    *(COUNTED, "I", "center", "standardize", "scale", "bs", "cr", "cc", "te", "abs"),
    *(f"np.{name}" for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")),
}
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd


@functools.lru_cache(maxsize=4096)
def is_smooth(code: str) -> bool:
    """Tell whether code is plain arithmetic, for which the type cannot matter."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.operator | ast.unaryop | ast.cmpop):
            if not isinstance(node, _ARITHMETIC):
                return False
        elif isinstance(node, ast.Call) and ast.unparse(node.func) not in _SMOOTH:
            return False
    return True


def counting(tree: ast.expr) -> ast.expr:
    """Make sums of booleans count them. To NumPy, True + True is True."""

    def is_sum(node: ast.AST) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)

    for node in list(ast.walk(tree)):
        for side in ("left", "right") if is_sum(node) else ():
            part = getattr(node, side)
            if not is_sum(part) and not isinstance(part, ast.Constant):
                setattr(node, side, ast.Call(ast.Name(COUNTED), [part], []))
    return tree


def counted(value: Any) -> Any:
    is_boolean = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b"
    return value.astype(float) if is_boolean else value


def as_typed(value: Any) -> Any:
    """Read a float32 from outside the data as the columns are read."""
    if getattr(value, "dtype", None) != np.float32 or isinstance(value, pd.Series):
        return value
    return decimals(np.asarray(value, dtype=float))[()]


def needs_integers(run: Callable[[Any], Any], agree: Callable[..., bool]) -> bool:
    """
    Tell whether code must see integers, from what it gives for each type.

    Where int64 and floats differ, Python's own integers settle it: they agree with
    int64 unless that overflowed or cut off a fraction.
    """

    def attempt(dtype: Any) -> Any:
        try:
            return run(dtype)
        except Exception:
            return None

    if (as_integers := attempt(np.int64)) is None:
        return False
    if (as_floats := attempt(float)) is None:
        return True
    if agree(as_floats, as_integers):
        return False
    return (exact := attempt(object)) is not None and agree(exact, as_integers)
