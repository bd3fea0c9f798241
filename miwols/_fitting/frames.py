"""The one layout that every table of estimates has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from miwols._numerics.estimate import Rows

ESTIMATE_COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value"]


def estimate_frame(parts: Sequence[Rows], index: Any, alpha: float) -> pd.DataFrame:
    values = [
        np.column_stack([rows.value, rows.std_err, *rows.interval(alpha), rows.p_value])
        for rows in parts
    ]
    return pd.DataFrame(np.vstack(values), index, ESTIMATE_COLUMNS)
