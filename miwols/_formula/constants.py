"""Work out the parts of a term that use only the caller's values."""

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import patsy

Namespace = Mapping[str, Any]
_COMPOUND = ast.Attribute, ast.Subscript, ast.Call, ast.BinOp


def run(source: str, namespace: Namespace) -> Any:
    with np.errstate(all="ignore"):
        return patsy.EvalEnvironment([namespace]).eval(source)


def fold(
    tree: ast.expr, outside: Namespace, is_column: Callable[[str], Any], rows: int
) -> tuple[ast.expr, dict[str, Any]]:
    """
    Replace each such part, as ``full.age.mean()``, by a name for its result.

    The fit then keeps a number and not the table behind it. A part with a value
    for each of the data's `rows` stays, to be read as a column.
    """
    constants: dict[str, Any] = {}

    def is_outside(node: ast.AST) -> bool:
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        values = [outside[name] for name in names if name in outside]
        is_data = (not (callable(v) or inspect.ismodule(v)) for v in values)
        return any(is_data) and not any(map(is_column, names))

    class Folder(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if not (isinstance(node, _COMPOUND) and is_outside(node)):
                return self.generic_visit(node)
            try:
                value = run(ast.unparse(node), outside)
            except Exception:  # Such as a transform, which must see observed values.
                return self.generic_visit(node)
            shape = [len(value)] if type(value) is list else getattr(value, "shape", ())
            if callable(value) or tuple(shape[:1]) == (rows,):
                return self.generic_visit(node)
            constants[name := f"_k{len(constants)}"] = value
            return ast.Name(name)

    folded: Any = Folder().visit(tree)
    return folded, constants
