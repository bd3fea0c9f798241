"""The part of the results about a dose."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._decision.curves import dose_curve
from miwols._errors import MIWOLSError, check_alpha
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.dose_plots import dose_grid, response_plot
from miwols._results.coefficients import CoefficientResults
from miwols._study.treatment import Dose
from miwols._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DoseResults(CoefficientResults):
    """The dose-response curve."""

    @public
    def dose_response(
        self, doses: Any = None, *, reference: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """
        Give the mean outcome that all rows would have at each dose.

        Parameters
        ----------
        doses : float or sequence of float, optional
            By default, 11 that span the doses seen.
        reference : float, optional
            A dose to compare with. The table then has differences from its mean.
        alpha : float
            One minus the level of the pointwise intervals.

        Returns
        -------
        DataFrame
            The columns of `effects`, with a row per dose.
        """
        check_alpha(alpha)
        dose = self._dose()
        points = np.linspace(*dose.span, 11) if doses is None else _read(doses, "doses")
        if reference is not None:
            [reference] = _read(reference, "reference", is_one=True)
        (curve := dose_curve(self._fit, dose, points, reference)).warn()
        return curve.frame(alpha)

    @public
    def plot_dose_response(
        self,
        *,
        reference: float | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw `dose_response` over the doses seen.

        Parameters
        ----------
        reference, alpha : optional
            As in `dose_response`.
        labels : dict, optional
            As in `plot_balance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With a pointwise band, and a mark at each percentile of the doses.
        """
        grid = dose_grid(self._dose())
        table = self.dose_response(grid, reference=reference, alpha=alpha)
        return response_plot(
            table, self._spec, reference, alpha, plot_labels(labels), ax
        )

    def _dose(self) -> Dose:
        if not isinstance(self._spec.treatment, Dose):
            raise MIWOLSError(
                "This treatment has arms: use potential_outcomes(). For a "
                "dose-response curve, fit GEstimationModel with dose=."
            )
        return self._spec.treatment


def _read(given: Any, role: str, is_one: bool = False) -> Array:
    points = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
    if not len(points) or not np.isfinite(points).all() or (is_one and np.ndim(given)):
        kind = "a finite number" if is_one else "one or more finite numbers"
        raise MIWOLSError(f"{role} must be {kind}, not {given!r}.")
    return points
