"""Draw the diagnostics of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from miwols._diagnostics.effect_profile import effect_profile
from miwols._inference.fit import Fit
from miwols._labels import Labels
from miwols._presentation.plots.canvas import (
    BLUE,
    GREY,
    GUIDE,
    POINTS_DRAWN,
    VERMILION,
    band,
    canvas,
    colour_of,
    drawing,
    interval,
    label_rows,
    legend_above,
    whiskers,
    wrapped,
)
from miwols._study.specification import Specification
from miwols._study.treatment import Treatment

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _effect_label(spec: Specification, alpha: float, names: Labels) -> str:
    effect = f"Effect of {spec.treatment.as_cause(names)} on {names(spec.outcome.name)}"
    return f"{wrapped(effect, 45)}\n({interval(alpha)})"


@drawing
def love_plot(table: pd.DataFrame, treatment: Treatment, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, len(table))
    rows = np.arange(len(table))
    names, limits = ("Before weighting", "After weighting"), [-0.1, 0.1]
    title = "Standardised mean difference, treated less control"
    if "corr_dose" in table:
        names, title = ("With the dose", "With its residual"), "Correlation"
    elif treatment.has_several_contrasts:
        title = "Largest standardised mean difference between two arms"
        limits = limits if "smd_lost" in table else [0.1]
    ax.axvline(0, **GUIDE)
    for limit in limits:
        ax.axvline(limit, linestyle=":", **GUIDE)
    ax.plot(table.iloc[:, 0], rows, "o", color=VERMILION, mfc="none", label=names[0])
    ax.plot(table.iloc[:, 1], rows, "D", color=BLUE, markersize=4.5, label=names[1])
    if "smd_lost" in table and table["smd_lost"].notna().any():
        ax.plot(table["smd_lost"], rows, "x", color=GREY, label="Lost minus followed")
    label_rows(ax, table.index)
    ax.set_xlabel(title)
    legend_above(ax)
    return figure


@drawing
def effects_along(
    fit: Fit, name: str, alpha: float, names: Labels, ax: Axes | None
) -> Figure:
    each, is_curve = effect_profile(fit, name, alpha)
    (seen, unseen), pairs = each[0], fit.spec.treatment.contrasts
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    if is_curve:
        low, high = seen.index[[0, -1]]
        ax.set_xlim(low, high)
        ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
        labels, gap = [f"{tick:g}" for tick in ticks], 0.14 * (high - low)
    else:
        ticks, low, high, gap = list(range(len(seen))), -0.3, len(seen) - 1, 1
        shown = (f"{v:g}" if isinstance(v, float) else v for v in seen.index)
        labels = [names.level(name, level) for level in shown]
    for i, (effects, lacking) in enumerate(each):
        colour, shift = colour_of(i), 0.4 * gap * ((i + 0.5) / len(each) - 0.5)
        label = names(pairs[i]) if len(each) > 1 else None
        if is_curve:
            band(ax, effects, colour, label)
        else:
            ax.errorbar(
                np.add(ticks, shift),
                effects["estimate"],
                whiskers(effects),
                fmt="o",
                color=colour,
                label=label,
            )
        if len(lacking):
            colour = colour if label else VERMILION
            ax.errorbar(
                high + gap + shift,
                lacking["estimate"],
                whiskers(lacking),
                fmt="s",
                color=colour,
            )
    if len(each) > 1:
        legend_above(ax)
    if len(unseen):
        ax.axvline(high + gap / 2, linestyle=":", **GUIDE)
        ticks, labels = [*ticks, high + gap], [*labels, *unseen.index]
    is_crowded = sum(map(len, labels)) > 55
    ax.set_xticks(ticks, labels, rotation=90 if is_crowded else 0)
    ax.set_xlim(
        low - 0.2 * gap,
        high
        + gap * (len(unseen) + (0.2 if is_curve else 0.5))
        + 0.2 * gap * len(unseen),
    )
    ax.set(xlabel=names(name), ylabel=_effect_label(fit.spec, alpha, names))
    return figure


@drawing
def residual_plot(fit: Fit, names: Labels, ax: Axes | None) -> Figure:
    spec, resid = fit.spec, fit.members[0].solution.resid.value
    spec.require_own_rows()
    fitted, z = spec.problem.y.value - resid, spec.problem.z
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    weights = np.ones(len(z)) * spec.problem.censoring.weights.value
    step, frequencies = -(-spec.selection.used // POINTS_DRAWN), spec.frequencies
    for arm, (name, member) in enumerate(spec.treatment.groups.items()):
        rows, colour = np.flatnonzero(member & (weights > 0)), colour_of(arm)
        marker = "os^Dv"[arm % 5]
        drawn = rows[frequencies[rows].spaced(len(rows), step)]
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
        rows = rows[np.argsort(fitted[rows])]
        # A million people are enough for twelve means.
        thinning = frequencies[rows].total(len(rows)) // 10**6 + 1 if frequencies else 1
        rows = rows[frequencies[rows].spaced(len(rows), thinning)]
        bins = np.array_split(rows, np.clip(len(rows) // 40, 1, 12))
        means = np.array(
            [np.average([fitted[i], resid[i]], 1, weights[i]) for i in bins]
        )
        label = f"{names(name)}, binned means"
        ax.plot(
            *means.T, marker=marker, color=colour, markeredgecolor="black", label=label
        )
    which = f", in the first of {len(fit.members)} fits" if len(fit.members) > 1 else ""
    thinned = f" (points: 1 row in {step})" if step > 1 else ""
    ax.set(
        xlabel=f"Fitted {names(spec.outcome.name)}{thinned}",
        ylabel=f"Residual{which}",
    )
    legend_above(ax)
    return figure


@drawing
def sensitivity_plot(
    table: pd.DataFrame,
    spec: Specification,
    name: str,
    contrast: str,
    alpha: float,
    names: Labels,
    ax: Axes | None,
) -> Figure:
    figure, ax = canvas(ax)
    null = int(table.attrs["scale"] != "difference")
    ax.axhline(null, **GUIDE)
    band(ax, table)
    tipping, (low, high) = table["tipping_k"].iloc[0], table.index[[0, -1]]
    if low <= 1 <= high:
        ax.axvline(1, color=GREY, linestyle=":", label="As strong as where seen")
    label = f"Interval meets {null} at k = {tipping:.3g}"
    if low <= tipping <= high:
        ax.axvline(tipping, color=VERMILION, linestyle="--", label=label)
    else:
        never = f"Interval never meets {null}"
        ax.plot([], [], " ", label=never if np.isnan(tipping) else label)
    ax.set_xlabel(f"k: confounding by unseen {names(name)}, relative to seen")
    label = _effect_label(spec, alpha, names)
    if null or spec.treatment.has_several_contrasts:
        label = f"{table.attrs['measure'].capitalize()}, {names(contrast)}\n{label}"
    if "population" in table.attrs:
        label += "\n" + wrapped(f"in {table.attrs['population']}", 45)
    ax.set_ylabel(label)
    legend_above(ax)
    return figure
