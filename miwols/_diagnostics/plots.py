"""Draw the diagnostics of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miwols._diagnostics.profile import effect_profile
from miwols._errors import MIWOLSError, explain_keywords
from miwols._inference.fit import Fit
from miwols._plotting import (
    ARM_COLOURS,
    BLUE,
    GREY,
    GUIDE,
    VERMILION,
    canvas,
    label_rows,
    legend_above,
    literal,
    log_axis,
)
from miwols._study.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_DRAWN = 4000


def _arm(spec: Specification, arm: int) -> str:
    return literal(spec.treatment.arm_name(arm))


def _effect_label(spec: Specification, alpha: float) -> str:
    effect = literal(f"Effect of {spec.treatment.label} on {spec.outcome.name}")
    return f"{effect}\n({100 * (1 - alpha):g}% interval)"


def _whiskers(table: pd.DataFrame) -> Any:
    return np.abs(
        table[["ci_lower", "ci_upper"]].to_numpy().T - table["estimate"].to_numpy()
    )


def _band(ax: Axes, table: pd.DataFrame) -> None:
    ax.fill_between(
        table.index,
        table["ci_lower"],
        table["ci_upper"],
        color=BLUE,
        alpha=0.2,
        linewidth=0,
    )
    ax.plot(table.index, table["estimate"], color=BLUE)


def love_plot(table: pd.DataFrame, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, len(table))
    rows = np.arange(len(table))
    ax.axvline(0, **GUIDE)
    for limit in -0.1, 0.1:
        ax.axvline(limit, linestyle=":", **GUIDE)
    ax.plot(
        table["smd_before"],
        rows,
        "o",
        color=VERMILION,
        mfc="none",
        label="Before weighting",
    )
    ax.plot(
        table["smd_after"],
        rows,
        "D",
        color=BLUE,
        markersize=4.5,
        label="After weighting",
    )
    if "smd_lost" in table:
        ax.plot(table["smd_lost"], rows, "x", color=GREY, label="Lost less seen")
    label_rows(ax, table.index)
    ax.set_xlabel("Standardised mean difference, treated less control")
    legend_above(ax)
    return figure


def mirrored_histograms(fit: Fit, ax: Axes | None) -> Figure:
    spec, edges = fit.spec, np.linspace(0, 1, 41)
    # Several imputations count as one sample of all their rows.
    models = [member.spec.problem.treatment for member in fit.members]
    p, z = np.hstack([[model.p.value, model.z] for model in models])
    weights = np.hstack(
        [[m.spec.problem.sample_weights, m.weights] for m in fit.members]
    )
    if np.ptp(p) > 0.01:
        edges = np.linspace(p.min(), p.max(), 41)
    figure, ax = canvas(ax)
    for arm, sign in (1, 100), (0, -100):
        rows = z == arm
        before, after = (
            sign * np.histogram(p[rows], edges, weights=w[rows])[0] / w[rows].sum()
            for w in weights
        )
        ax.stairs(
            before,
            edges,
            fill=True,
            color=ARM_COLOURS[arm],
            alpha=0.6,
            label=_arm(spec, arm),
        )
        ax.stairs(after, edges, color="black", label=None if arm else "After weighting")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlabel="Propensity", ylabel="Share of arm (%), treated above")
    legend_above(ax)
    return figure


def effects_along(fit: Fit, name: str, alpha: float, ax: Axes | None) -> Figure:
    seen, unseen, is_curve = effect_profile(fit, name, alpha)
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    if is_curve:
        _band(ax, seen)
        low, high = seen.index[[0, -1]]
        ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
        labels, gap = [f"{tick:g}" for tick in ticks], 0.14 * (high - low)
    else:
        ticks, low, high, gap = list(range(len(seen))), -0.3, len(seen) - 1, 1
        labels = [f"{v:g}" if isinstance(v, float) else literal(v) for v in seen.index]
        ax.errorbar(ticks, seen["estimate"], _whiskers(seen), fmt="o", color=BLUE)
    if len(unseen):
        ax.axvline(high + gap / 2, linestyle=":", **GUIDE)
        ax.errorbar(
            high + gap, unseen["estimate"], _whiskers(unseen), fmt="s", color=VERMILION
        )
        ticks, labels = [*ticks, high + gap], [*labels, *unseen.index]
    is_crowded = sum(map(len, labels)) > 55
    ax.set_xticks(ticks, labels, rotation=90 if is_crowded else 0)
    ax.set_xlim(
        low - 0.2 * gap,
        high
        + gap * (len(unseen) + (0.2 if is_curve else 0.5))
        + 0.2 * gap * len(unseen),
    )
    ax.set(xlabel=literal(name), ylabel=_effect_label(fit.spec, alpha))
    return figure


def residual_plot(fit: Fit, ax: Axes | None) -> Figure:
    spec, resid = fit.spec, fit.members[0].solution.resid.value
    fitted, z = spec.problem.y.value - resid, spec.problem.z
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    weights = np.ones(len(z)) * spec.problem.censoring.weights.value
    step = -(-len(z) // _POINTS_DRAWN)
    for arm, marker in enumerate("os"):
        rows, colour = np.flatnonzero((z == arm) & (weights > 0)), ARM_COLOURS[arm]
        drawn = rows[::step]
        ax.scatter(
            fitted[drawn],
            resid[drawn],
            6,
            colour,
            marker=marker,
            alpha=0.25,
            linewidths=0,
            rasterized=True,
        )
        bins = np.array_split(
            rows[np.argsort(fitted[rows])], np.clip(len(rows) // 40, 1, 12)
        )
        means = np.array(
            [np.average([fitted[i], resid[i]], 1, weights[i]) for i in bins]
        )
        label = f"{_arm(spec, arm)}, binned means"
        ax.plot(
            *means.T, marker=marker, color=colour, markeredgecolor="black", label=label
        )
    which = f", in the first of {len(fit.members)} fits" * (len(fit.members) > 1)
    thinned = f" (points: 1 row in {step})" if step > 1 else ""
    ax.set(
        xlabel=f"Fitted {literal(spec.outcome.name)}{thinned}",
        ylabel=f"Residual{which}",
    )
    legend_above(ax)
    return figure


def sensitivity_plot(
    table: pd.DataFrame, spec: Specification, name: str, alpha: float, ax: Axes | None
) -> Figure:
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    _band(ax, table)
    tipping, (low, high) = table["tipping_k"].iloc[0], table.index[[0, -1]]
    if low <= 1 <= high:
        ax.axvline(1, color=GREY, linestyle=":", label="As strong as where seen")
    label = f"Interval meets 0 at k = {tipping:.3g}"
    if low <= tipping <= high:
        ax.axvline(tipping, color=VERMILION, linestyle="--", label=label)
    else:
        ax.plot(
            [], [], " ", label="Interval never meets 0" if np.isnan(tipping) else label
        )
    ax.set_xlabel(f"k: confounding by unseen {literal(name)}, relative to seen")
    ax.set_ylabel(_effect_label(spec, alpha))
    legend_above(ax)
    return figure


@explain_keywords
def plot_compare(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """
    Draw a forest plot of estimates and their intervals.

    Parameters
    ----------
    table : DataFrame
        The result of `compare`, or of ``average_effect``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        With a row per estimate, and its numbers on the right.
    """
    if not {"estimate", "ci_lower", "ci_upper"} <= set(getattr(table, "columns", ())):
        raise MIWOLSError("plot_compare() takes the table that compare() returns.")
    figure, ax = canvas(ax, round(1.3 * len(table)))
    rows = np.arange(len(table))
    is_ratio = table.attrs.get("scale", "difference") != "difference"
    ax.axvline(float(is_ratio), **GUIDE)
    if is_ratio:
        log_axis(ax)
    ax.errorbar(table["estimate"], rows, xerr=_whiskers(table), fmt="o", color=BLUE)
    names = [
        ", ".join(map(str, key)) if isinstance(key, tuple) else key
        for key in table.index
    ]
    if "nobs" in table:
        names = [
            f"{name} (n = {n:,})" for name, n in zip(names, table["nobs"], strict=True)
        ]
    label_rows(ax, names)
    numbers = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    width = np.nanmin(numbers[:, 2] - numbers[:, 1])
    decimals = int(np.clip(3 - np.ceil(np.log10(width)), 0, 6)) if width > 0 else 2
    right = ax.secondary_yaxis("right")
    right.set_ticks(
        rows,
        [
            "{0:.{d}f} [{1:.{d}f}, {2:.{d}f}]".format(*row, d=decimals)
            for row in numbers
        ],
    )
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    compared = literal(f"\n{table.columns.name}") if table.columns.name else ""
    ax.set_xlabel(f"Average effect and its interval{compared}")
    return figure
