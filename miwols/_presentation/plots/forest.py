"""Forest plots: of any table of effects, and of a fit's subgroups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._errors import MIWOLSError
from miwols._inference.estimates import doubts_of
from miwols._labels import DOUBTED, Labels, p_text
from miwols._presentation.plots.canvas import (
    BLUE,
    GUIDE,
    canvas,
    drawing,
    interval,
    label_rows,
    literal,
    log_axis,
    plot_labels,
    whiskers,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LIMITS = ["estimate", "ci_lower", "ci_upper"]


class Subgroups(NamedTuple):
    """The effects within one column's groups, their sizes, and the test of a gap."""

    name: str
    table: pd.DataFrame
    sizes: Sequence[int] | None
    p_value: float
    is_test_doubted: bool = False


@public
def plot_compare(
    table: pd.DataFrame,
    *,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """
    Draw a forest plot of estimates and their intervals.

    Parameters
    ----------
    table : DataFrame
        The result of `compare`, or of ``average_effect``.
    labels : dict, optional
        Labels for the rows, the outcome and the treatment.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        With a row per estimate, and its numbers on the right.
    """
    if not set(_LIMITS) <= set(getattr(table, "columns", ())):
        raise MIWOLSError("plot_compare() takes the table that compare() returns.")
    names, rows = plot_labels(labels), []
    is_grouped = table.attrs.get("grouped", False)
    for key in table.index:
        pairs = zip(
            table.index.names, key if isinstance(key, tuple) else [key], strict=False
        )
        parts = (
            f"{n}: {v}" if is_grouped and n not in (None, "contrast") else v
            for n, v in pairs
        )
        rows.append(", ".join(map(names, parts)))
    if "nobs" in table:
        rows = [f"{r} (n = {n:,})" for r, n in zip(rows, table["nobs"], strict=True)]
    return _forest(table, rows, {}, doubts_of(table), names, ax)


def subgroup_plot(
    overall: Subgroups, groups: Sequence[Subgroups], names: Labels, ax: Axes | None
) -> Figure:
    tables, rows, headings, doubted = [], list[str](), {}, list[bool]()
    for part in overall, *groups:
        if part is not overall:
            headings[len(rows)] = f"interaction {p_text(part.p_value)}" + (
                DOUBTED if part.is_test_doubted else ""
            )
            rows.append(names(part.name))
            tables.append(np.full((1, 3), np.nan))
            doubted.append(False)
        doubted += doubts_of(part.table)
        sizes = [f" (n = {size:,})" for size in part.sizes or ()] or [""]
        sizes = np.repeat(sizes, len(part.table) // len(sizes)).tolist()
        for key, size in zip(part.table.index, sizes, strict=True):
            level, *pair = key if isinstance(key, tuple) else [key]
            if part is overall:
                level, pair = (
                    part.name,
                    [level] if part.table.index.name == "contrast" else [],
                )
            title = ": ".join([names.level(part.name, level), *map(names, pair)])
            rows.append(title + size)
        tables.append(part.table[_LIMITS].to_numpy())
    table = pd.DataFrame(np.vstack(tables), columns=_LIMITS)
    table.columns.name, table.attrs = overall.table.columns.name, overall.table.attrs
    return _forest(table, rows, headings, doubted, names, ax)


@drawing
def _forest(
    table: pd.DataFrame,
    rows: Sequence[str],
    headings: Mapping[int, str],
    doubted: Sequence[bool],
    names: Labels,
    ax: Axes | None,
) -> Figure:
    """Draw the rows. Those in `headings` have that text in place of an estimate."""
    figure, ax = canvas(ax, round(1.3 * len(table)))
    places, scale = np.arange(len(table)), table.attrs.get("scale", "difference")
    ax.axvline(float(scale != "difference"), **GUIDE)
    if scale != "difference":
        log_axis(ax)
    # A ratio with no events has no place on a log axis; its numbers are still shown.
    drawn = table[_LIMITS].where(np.isfinite(table[_LIMITS]).all(axis=1))
    ax.errorbar(drawn["estimate"], places, xerr=whiskers(drawn), fmt="o", color=BLUE)
    if (is_doubted := np.array(doubted, dtype=bool)).any():
        hollow = drawn["estimate"][is_doubted], places[is_doubted]
        ax.plot(*hollow, "o", color=BLUE, markerfacecolor="white", zorder=3)
    label_rows(ax, rows)
    width = (drawn["ci_upper"] - drawn["ci_lower"]).min()
    decimals = int(np.clip(3 - np.ceil(np.log10(width)), 0, 6)) if width > 0 else 2
    numbers = (
        "{0:.{d}f} [{1:.{d}f}, {2:.{d}f}]".format(*row, d=decimals)
        .replace("nan [nan, nan]", "n/a")
        .replace("nan", "n/a")
        + (DOUBTED if mark else "")
        for row, mark in zip(table[_LIMITS].to_numpy(), doubted, strict=True)
    )
    right = ax.secondary_yaxis("right")
    right.set_ticks(places, [headings.get(i, text) for i, text in enumerate(numbers)])
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    for i in headings:
        ax.get_yticklabels()[i].set_fontweight("bold")
        right.get_yticklabels()[i].set_fontstyle("italic")
    ax.tick_params(axis="y", length=0)

    facts = table.attrs
    effect = literal(facts.get("measure", "effect")).capitalize()
    outcome = f" for {names(facts['outcome'])}" if "outcome" in facts else ""
    level = interval(facts["alpha"]) if "alpha" in facts else "interval"
    compared = f"\n{names(facts['compared'])}" if "compared" in facts else ""
    if "population" in facts:
        compared += "\n" + wrapped(f"In {literal(facts['population'])}", 50)
    if is_doubted.any():
        compared += f"\n{DOUBTED} Open circles are in doubt: see the warnings"
    ax.set_xlabel(f"{effect}{outcome} ({level}){compared}")
    return figure
