"""What every figure shares. matplotlib is optional, so it is imported late."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
PALETTE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
BLUE, VERMILION = PALETTE[:2]
POINTS_DRAWN = 4000
GREY = "#666666"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 0}


def colour_of(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def subplots(*shape: int, **options: Any) -> tuple[Figure, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install miwols with its 'plot' extra, as in "
            'pip install ".[plot]", or run pip install matplotlib.'
        ) from error
    return plt.subplots(*shape, layout="constrained", **options)


def canvas(ax: Axes | None, rows: int = 0) -> tuple[Figure, Axes]:
    """Use the caller's axes, or make some tall enough for labelled rows."""
    if ax is None:
        _, ax = subplots(figsize=(6.4, 1.5 + 0.24 * max(rows, 5) if rows else 4))
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure.figure), ax


def literal(text: Any) -> str:
    """Keep matplotlib from reading dollars as maths, or _name as 'no legend'."""
    hidden = "\N{ZERO WIDTH SPACE}" * str(text).startswith("_")
    return hidden + str(text).replace("$", r"\$")


def label_rows(ax: Axes, labels: Any) -> None:
    """Label the rows of a dot plot from the top down."""
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)


def band(ax: Axes, table: Any, colour: str = BLUE, label: str | None = None) -> None:
    ax.fill_between(
        table.index,
        table["ci_lower"],
        table["ci_upper"],
        color=colour,
        alpha=0.2,
        linewidth=0,
    )
    ax.plot(table.index, table["estimate"], color=colour, label=label)


def box(
    ax: Axes, values: Any, row: float, height: float, colour: str, tail: float
) -> None:
    """Draw a level box plot, whose whiskers leave out `tail` percent on each side."""
    low, first, median, third, high = np.percentile(
        values, [tail, 25, 50, 75, 100 - tail]
    )
    ax.plot([low, high], [row, row], color=colour)
    ax.barh(row, third - first, height, first, color=colour, alpha=0.7)
    ax.plot([median, median], [row - height / 2, row + height / 2], color="black")
    ax.use_sticky_edges = False


def log_axis(ax: Axes) -> None:
    """Give ratios a logarithmic x axis, labelled in plain numbers."""
    from matplotlib import ticker

    class Round(ticker.Locator):
        def __call__(self) -> Any:
            low, high = ax.get_xlim()
            if high < 4 * low:
                return ticker.MaxNLocator(5).tick_values(low, high)
            steps = (1, 2, 5) if high < 200 * low else (1,)
            return ticker.LogLocator(subs=steps).tick_values(low, high)

    ax.set_xscale("log")
    ax.xaxis.set_major_locator(Round())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def legend_above(ax: Axes) -> None:
    """Put the legend where it can hide no data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
