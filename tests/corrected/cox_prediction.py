"""With ``hazard=``, Cox's prediction is a term of the regression behind the means."""

import numpy as np


def unchanged(case, path, value):
    if case not in ("hazard", "hazard risks") or not np.size(value):
        return value
    # A restricted mean's default effect is its coefficient, which is as it was.
    is_of_risks = case == "hazard risks" and path in ("/default", "/sensitivity")
    if is_of_risks or path in ("/ratio", "/means"):
        return np.zeros(np.size(value))
    if path == "/survival":
        return np.reshape(value, (-1, 6))[:, -1]  # The numbers at risk.
    return value
