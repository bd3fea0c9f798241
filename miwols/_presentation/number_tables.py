"""Round estimates, and lay them out as a summary's tables."""

from collections.abc import Sequence

import numpy as np

from miwols._covariance.estimate import Estimate
from miwols._inference.estimates import Estimates
from miwols._presentation.summary_tables import Table
from miwols._typing import Array


def number(value: float, decimals: int = 3) -> str:
    """Round for a table, keeping the digits of a very small or large number."""
    if np.isnan(value):
        return "n/a"
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.{decimals}f}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1 else f"{value:.2e}"


def marked_table(
    title: str, estimates: Estimates, alpha: float, names: Sequence[str] | None = None
) -> Table:
    """Lay out named estimates, which give the table its marks and its notes."""
    [rows], names = estimates.parts, names or list(map(str, estimates.index))
    table = estimate_table(title, names, rows, alpha, estimates.columns(alpha))
    table.estimates = [estimates]
    return table


def estimate_table(
    title: str,
    names: Sequence[str],
    rows: Estimate,
    alpha: float,
    values: Array | None = None,
) -> Table:
    value, std_err, lower, upper, p_value = (
        rows.columns(alpha) if values is None else values
    ).T
    letter = "z" if rows.df is None else "t"
    columns = {
        "": names,
        "ratio" if rows.is_log else "coef": [
            number(v, 4) for v in np.where(np.isnan(std_err), np.nan, value)
        ],
        "std err": map(number, std_err),
        letter: map(_statistic, rows.statistic()),
    }
    if rows.df is not None:
        columns["df"] = [f"{df:.{int(df < 100)}f}" for df in rows.df]
    columns[f"P>|{letter}|"] = map(share_text, p_value)
    for name, limit in zip(limit_names(alpha), (lower, upper), strict=True):
        columns[name] = map(number, limit)
    body = list(zip(*columns.values(), strict=True))
    return Table(body, "l" + "r" * (len(columns) - 1), title, list(columns))


def aligned(values: Array) -> list[str]:
    """Round an estimate, its error and its limits to the same decimals."""
    if not 1e-5 <= values[1] < 1e4:
        return [number(value, 4) for value in values]
    decimals = max(4, 1 - int(np.floor(np.log10(values[1]))))
    return [f"{value:.{decimals}f}" for value in values]


def _statistic(value: float) -> str:
    return f"{value:.1e}" if abs(value) >= 1e4 else share_text(value)


def share_text(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.3f}"


def limit_names(alpha: float) -> tuple[str, str]:
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
