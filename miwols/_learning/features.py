"""The columns that a learner sees: an array, or codes if a factor has many levels."""

from typing import Any

import numpy as np
import scipy.sparse

from miwols._formula.design import Design
from miwols._numerics.arrowhead import levels_of
from miwols._numerics.coded import Coded
from miwols._numerics.linalg import hstack
from miwols._numerics.rank import decompose
from miwols._numerics.wide import is_wide
from miwols._typing import Array, Matrix


def features_of(design: Design) -> Matrix:
    """Give a design without its intercept."""
    matrix = design.basis.design
    kept = np.array([bool(column.parts) for column in design.columns])
    if kept.all() and design.spans_constant:  # Dummies stand in for the intercept.
        with_ones = hstack([(1.0, np.ones((len(matrix), 1))), (1.0, matrix)])
        kept[decompose(with_ones).omitted[0] - 1] = False
    matrix = matrix[:, kept]
    if (levels := levels_of(matrix)) is not None and is_wide(len(levels.columns)):
        return matrix
    return np.ascontiguousarray(matrix)


def split(features: Matrix) -> tuple[Array, Any]:
    """Give the columns beside any large factor, and each row's level of it or None."""
    if (levels := levels_of(features)) is None:
        return np.asarray(features), None
    others = features[:, ~Coded.of(features).is_level]
    return np.ascontiguousarray(others), levels.codes


def for_sklearn(matrix: Any) -> Any:
    """Give a sparse matrix with the short indices that its compiled code needs."""
    rows = scipy.sparse.csr_array(matrix.tocsr())
    if rows.nnz < 2**31:
        rows.indices, rows.indptr = np.int32(rows.indices), np.int32(rows.indptr)
    return rows
