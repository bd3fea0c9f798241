"""A risk by a time has its curve's limits, and an imputed baseline has one size."""

import re

import numpy as np

WITH_NEW_LIMITS = "risk by a time", "competing", "hazard risks", "strategies"


def unchanged(case, path, value):
    if case.startswith("imputed") and path == "/baseline":
        return np.reshape(value, (2, -1))[:, :7]  # The columns before weighting.
    if not case.startswith(WITH_NEW_LIMITS):
        return value
    if path == "/tables/1":
        return re.sub(r"(?m)^(risk if .{4}.*?\d\.\d+ +\d\.\d+) .*", r"\1", value)
    if path not in ("/means", "/crude") or not np.size(value):
        return value
    width = 5 if path == "/means" else 8 if case.startswith("strategies") else 9
    table = np.array(value, float).reshape(-1, width)
    table[np.isfinite(table[:, 0]), -3:-1] = 0  # Only an arm's row has people.
    return table.ravel()
