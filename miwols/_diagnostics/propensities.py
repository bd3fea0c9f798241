"""Draw how far the arms' propensities overlap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from miwols._diagnostics.doses import expected_plot
from miwols._inference.fit import Fit
from miwols._plotting import (
    GUIDE,
    box,
    canvas,
    colour_of,
    label_rows,
    legend_above,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def propensity_plot(fit: Fit, ax: Axes | None) -> Figure:
    draw = {0: expected_plot, 2: _mirrored_histograms}.get(
        fit.spec.treatment.arms, _boxes
    )
    return draw(fit, ax)


def _mirrored_histograms(fit: Fit, ax: Axes | None) -> Figure:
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
            color=colour_of(arm),
            alpha=0.6,
            label=literal(spec.treatment.arm_name(arm)),
        )
        ax.stairs(after, edges, color="black", label=None if arm else "After weighting")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlabel="Propensity", ylabel="Share of arm (%), treated above")
    legend_above(ax)
    return figure


def _boxes(fit: Fit, ax: Axes | None) -> Figure:
    chances = np.hstack(
        [member.spec.problem.treatment.chances for member in fit.members]
    )
    groups = fit.spec.treatment.groups
    figure, ax = canvas(ax, len(groups) ** 2)
    height = 0.8 / len(groups)
    for arm, (name, rows) in enumerate(groups.items()):
        ax.fill([], [], color=colour_of(arm), alpha=0.7, label=f"In {literal(name)}")
        for row, p in enumerate(chances[:, np.tile(rows, len(fit.members))]):
            box(
                ax, p, row + (arm + 0.5) * height - 0.4, 0.8 * height, colour_of(arm), 0
            )
    label_rows(ax, [f"Chance of {name}" for name in groups])
    ax.set(xlim=(0, None), xlabel="Propensity (median, quartiles and range)")
    legend_above(ax)
    return figure


def calibration_plot(fit: Fit, ax: Axes | None) -> Figure:
    treatment, weights = fit.spec.treatment, fit.spec.problem.sample_weights
    chances = np.atleast_2d(fit.mean(lambda one: one.spec.problem.treatment.chances))
    # With two arms only the treated one is drawn, and a dose stands for itself.
    shown = list(treatment.groups.items())[-len(chances) :]
    figure, ax = canvas(ax)
    for i, (p, (name, rows)) in enumerate(zip(chances, shown, strict=True)):
        actual = rows if treatment.arms else treatment.z
        edges = np.quantile(
            p, np.linspace(0, 1, np.clip(len(p) // 30, 2, 10) + 1)[1:-1]
        )
        bins, points = np.searchsorted(edges, p), []
        for own in (bins == b for b in np.unique(bins)):
            shares = weights[own] / weights[own].sum()
            noise = np.linalg.norm(shares * (actual[own] - p[own]))
            points.append((shares @ p[own], shares @ actual[own], 2 * noise))
        x, y, margin = np.transpose(points)
        ax.errorbar(x, y, margin, fmt="o", color=colour_of(i), label=literal(name))
    ax.axline((chances.mean(),) * 2, slope=1, **GUIDE)
    kind, seen = (
        ("propensity", "Share in the arm") if treatment.arms else ("dose", "Mean dose")
    )
    source = "Fitted" if fit.spec.learned is None else "Out-of-fold"
    ax.set(xlabel=f"{source} {kind}", ylabel=f"{seen} (two standard errors)")
    legend_above(ax)
    return figure
