"""Standard errors after trim= allow for the choice of rows. No estimate changed."""

import numpy as np

# Each table's width, and the columns that follow from a standard error.
INFERRED = {
    "/default": (5, [1, 2, 3, 4]),
    "/ratio": (5, [1, 2, 3, 4]),
    "/means": (5, [1, 2, 3]),
    "/crude": (8, [4, 5, 6, 7]),
    "/params": (10, [5, 6, 7, 8, 9]),
    "/sensitivity": (8, [1, 2, 3, 4, 6]),
}


def unchanged(case, path, value):
    if case != "trimmed rates" or path not in INFERRED:
        return value
    width, columns = INFERRED[path]
    return np.delete(np.reshape(value, (-1, width)), columns, axis=1).ravel()
