"""What every figure shares. matplotlib is optional, so it is imported late."""

from __future__ import annotations

import functools
import textwrap
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, cast

import numpy as np

from miwols._labels import Labels, legible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
PALETTE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
BLUE, VERMILION = PALETTE[:2]
POINTS_DRAWN = 4000
GREY = "#666666"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 0}
_OURS = "miwols"
_P = ParamSpec("_P")


def colour_of(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def line_of(position: int) -> str:
    return ["-", "--", "-.", ":"][position % 4]


def subplots(*shape: int, **options: Any) -> tuple[Figure, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install miwols with its 'plot' extra, as in "
            'pip install ".[plot]", or run pip install matplotlib.'
        ) from error
    figure, axes = plt.subplots(*shape, layout="constrained", **options)
    figure.set_gid(_OURS)
    return figure, axes


def drawing(draw: Callable[_P, Figure]) -> Callable[_P, Figure]:
    """Make sure that no label of the figure drawn runs off its edge."""

    @functools.wraps(draw)
    def fitted(*args: _P.args, **kwargs: _P.kwargs) -> Figure:
        figure = draw(*args, **kwargs)
        for ax in figure.axes:
            for label in ax.xaxis.label, ax.yaxis.label:
                label.set_text(wrapped(label.get_text(), 64))
        if figure.get_gid() == _OURS:
            _enlarge(figure)
            _part_labels(figure)
        elif figure.get_layout_engine() is None and _overflow(figure).any():
            figure.set_layout_engine("tight")
            if _overflow(figure).any():  # The user's own figure keeps its size.
                for ax in filter(lambda axes: axes.get_legend(), figure.axes):
                    legend_above(ax, most=1)
        return figure

    return fitted


def _overflow(figure: Figure) -> Any:
    """Give the inches by which what is drawn is too wide, and too tall."""
    # The layout is being mended. Putting the filters back afterwards would not be safe
    # in threads, so this one stays, and covers only the drawing that is done here.
    warnings.filterwarnings("ignore", ".*layout not applied", UserWarning, __name__)
    figure.draw_without_rendering()
    low, high = figure.get_tightbbox().get_points()
    return np.maximum(np.maximum(-low, high - figure.get_size_inches()) - 0.005, 0)


def _enlarge(figure: Figure) -> None:
    # Labels around the axes get room of their own, or the layout would collapse.
    ax = figure.axes[0]
    around = (
        np.subtract((ax.get_tightbbox() or ax.bbox).size, ax.bbox.size) / figure.dpi
    )
    size = figure.get_size_inches()
    least = around + np.array([3.6, min(size[1] - 1.5, 2.2)])
    figure.set_size_inches(np.maximum(size, least))
    for _ in range(4):
        if not (extra := _overflow(figure)).any():
            break
        figure.set_size_inches(figure.get_size_inches() + 2 * extra + 0.1 * (extra > 0))


def _part_labels(figure: Figure) -> None:
    """Grow a figure until the labels of neighbouring ticks no longer touch."""
    ax = figure.axes[0]
    for _ in range(3):
        crowding = np.array([_crowding(ax.xaxis, 0), _crowding(ax.yaxis, 1)])
        if crowding.max() <= 1:
            return
        extra = np.clip(crowding - 1, 0, 1) * 1.1 * ax.bbox.size / figure.dpi
        figure.set_size_inches(figure.get_size_inches() + extra)
        figure.draw_without_rendering()


def _crowding(axis: Any, direction: int) -> float:
    """Give the most room that two neighbouring labels need, over what they have."""
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    boxes = [
        t.get_window_extent() for at, t in ticks if low <= at <= high and t.get_text()
    ]
    if len(boxes) < 2:
        return 0.0
    sides = np.array([box.get_points()[:, direction] for box in boxes])
    sizes, gaps = np.diff(sides)[:, 0], np.abs(np.diff(sides.mean(axis=1)))
    margin = (8, 2)[direction]  # In pixels: numbers side by side need a clear space.
    return float(np.max(((sizes[1:] + sizes[:-1]) / 2 + margin) / np.maximum(gaps, 1)))


def wrapped(text: str, width: int) -> str:
    lines = (
        textwrap.fill(line, width, break_long_words=False) for line in text.split("\n")
    )
    return "\n".join(lines)


def plot_labels(given: Any) -> Labels:
    return Labels(given, literal)


def interval(alpha: float, kind: str = "") -> str:
    return f"{100 * (1 - alpha):g}% {kind}interval"


def canvas(ax: Axes | None, rows: int = 0) -> tuple[Figure, Axes]:
    """Use the caller's axes, or make some tall enough for labelled rows."""
    if ax is None:
        _, ax = subplots(figsize=(6.4, 1.5 + 0.24 * max(rows, 5) if rows else 4))
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure.figure), ax


def literal(text: Any) -> str:
    """Keep matplotlib from reading dollars as maths, or _name as 'no legend'."""
    hidden = "\N{ZERO WIDTH SPACE}" if str(text).startswith("_") else ""
    return hidden + legible(str(text)).replace("$", r"\$")


def label_rows(ax: Axes, labels: Any) -> None:
    """Label the rows of a dot plot from the top down, with text that is escaped."""
    ax.set_yticks(range(len(labels)), [wrapped(label, 44) for label in labels])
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


def whiskers(table: Any) -> Any:
    limits = table[["ci_lower", "ci_upper"]].to_numpy().T
    return np.abs(limits - table["estimate"].to_numpy())


def box(
    ax: Axes, values: Any, row: float, height: float, colour: str, tail: float
) -> None:
    """Draw a level box plot, whose whiskers leave out `tail` percent on each side."""
    low, first, median, third, high = np.nanpercentile(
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
                return ticker.MaxNLocator(6, steps=[1, 2, 5]).tick_values(low, high)
            steps = (1, 2, 5) if high < 200 * low else (1,)
            return ticker.LogLocator(subs=steps).tick_values(low, high)

    ax.set_xscale("log")
    ax.xaxis.set_major_locator(Round())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def legend_above(ax: Axes, most: int = 3) -> None:
    """Put the legend where it can hide no data."""
    handles, labels = ax.get_legend_handles_labels()
    labels = [wrapped(label, 50) for label in labels]
    longest = max(map(len, labels), default=1)
    columns = int(np.clip(72 // (longest + 7), 1, most))
    ax.legend(
        handles,
        labels,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
    )
