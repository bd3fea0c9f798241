"""The figures for a dose."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from miwols._inference.fit import Fit
from miwols._labels import Labels
from miwols._presentation.plots.canvas import (
    BLUE,
    GREY,
    GUIDE,
    POINTS_DRAWN,
    band,
    canvas,
    drawing,
    interval,
)
from miwols._study.specification import Specification
from miwols._study.treatment import Dose
from miwols._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@drawing
def response_plot(
    table: pd.DataFrame,
    spec: Specification,
    reference: float | None,
    alpha: float,
    names: Labels,
    ax: Axes | None,
) -> Figure:
    figure, ax = canvas(ax)
    band(ax, table)
    label, marks = f"Mean {names(spec.outcome.name)}", ""
    if reference is not None:
        ax.axhline(0, **GUIDE)
        label += f", less that at {reference:g}"
    if len(z := spec.treatment.z):
        seen = spec.frequencies.quantile(z, np.arange(101) / 100)
        marks = " (marks: its percentiles)"
        ax.plot(
            seen, 0 * seen + 0.02, "|", color=GREY, transform=ax.get_xaxis_transform()
        )
    ax.set_xlabel(names(spec.treatment.name) + marks)
    ax.set_ylabel(f"{label}\n({interval(alpha, 'pointwise ')})")
    return figure


def expected_plot(fit: Fit, names: Labels, ax: Axes | None) -> Figure:
    """Draw each dose against its expected value, to show which doses overlap."""
    z, name = fit.spec.treatment.z, names(fit.spec.treatment.name)
    expected = fit.mean(lambda member: member.spec.problem.treatment.propensity)
    step = -(-fit.spec.selection.used // POINTS_DRAWN)
    drawn = fit.spec.frequencies.spaced(len(z), step)
    figure, ax = canvas(ax)
    ax.scatter(
        expected[drawn], z[drawn], 6, BLUE, alpha=0.3, linewidths=0, rasterized=True
    )
    ax.axline((z.mean(), z.mean()), slope=1, **GUIDE)
    thinned = f" (points: 1 row in {step})" if step > 1 else ""
    ax.set(xlabel=f"Expected {name}{thinned}", ylabel=name)
    return figure


def dose_grid(dose: Dose) -> Array:
    """Give the doses at which a curve is drawn."""
    return np.linspace(*dose.span, 61)
