"""The results for strategies that are sustained over visits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._checks import emit
from miwols._errors import MIWOLSError, check_alpha
from miwols._presentation.plots.canvas import plot_labels
from miwols._results.arm_results import ArmResults
from miwols._strategies.followers import balance_by_visit, overlap_table, weight_table
from miwols._strategies.strategy_fit import StrategyFit
from miwols._strategies.strategy_plot import strategy_curves
from miwols._strategies.strategy_study import StrategyStudy
from miwols._strategies.trial import visit_number
from miwols._strategies.visit_curves import curve_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StrategyResults(ArmResults):
    """
    What `StrategyModel.fit` returns.

    Attributes
    ----------
    model : StrategyModel
        The model that was fitted.
    """

    _kind = StrategyStudy
    _fit: StrategyFit

    @property
    def cov_type(self) -> str:
        """The name of the covariance."""
        return self._fit.covariance.name

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """Facts about the covariance, such as the number of clusters."""
        return self._fit.covariance.facts

    @property
    def weights(self) -> pd.DataFrame:
        """
        Each row's weight under each strategy, times any sample weight.

        It is 0 unless the person has followed the strategy up to and in that row, and
        is not lost there. After the horizon it is NaN. Nothing is clipped.
        """
        return weight_table(self._fit.trial)

    @public
    def survival(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """
        Give each strategy's survival curve, or a cause's cumulative incidence.

        Parameters
        ----------
        times : optional
            One visit or several; by default all up to the horizon.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By visit and strategy, the columns of `potential_outcomes` and the followers
            ``at_risk``. A visit's value includes the events in its own row. Intervals
            are pointwise and formed on the logit scale, and ``p_value`` is NaN.

        Notes
        -----
        Each point is what a fit with that horizon gives, so a curve can turn back a
        little. There is a warning if it does so by more than a standard error.
        """
        check_alpha(alpha)
        trial = self._fit.trial
        if trial.outcome.at_end:
            raise MIWOLSError(
                "Survival curves need an event, and this outcome is read only at the "
                "horizon. For another visit's mean, fit again with that horizon=."
            )
        given = (
            trial.times if times is None else [times] if np.ndim(times) == 0 else times
        )
        if not (
            visits := [visit_number(trial.times, t, "Each of times") for t in given]
        ):
            raise MIWOLSError("times is empty. Give at least one visit.")
        table, notes = curve_table(self._fit, visits, alpha)
        emit(notes, self._fit.notes)
        return table

    @public
    def plot_survival(
        self,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw the curves of `survival`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        labels : dict, optional
            From the name of a column or a strategy to what a reader should see.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With pointwise bands, and the followers under the axis. A visit's value is
            drawn at the next visit, by which its events have happened.
        """
        table = self.survival(alpha=alpha)
        return strategy_curves(table, self._fit.trial, alpha, plot_labels(labels), ax)

    @public
    def overlap(self) -> pd.DataFrame:
        """
        Count each strategy's followers at each visit.

        Returns
        -------
        DataFrame
            The ``followers``, their ``events`` if the outcome is yes or no, the
            ``max_weight`` without sample weights, and the ``effective_size``
            ``sum(w) ** 2 / sum(w ** 2)``. Intervals fail where that is below 25.
        """
        return overlap_table(self._fit.trial, self._fit.overlap)

    @public
    def balance(self) -> pd.DataFrame:
        """
        Compare each visit's followers with all who had followed until that visit.

        Returns
        -------
        DataFrame
            The columns of `MIWOLSResults.balance`, by strategy, visit and term. Both
            sides have the weights of the earlier visits, and "after" gives the
            followers this visit's too. Terms that do not vary there are left out.
        """
        return balance_by_visit(self._fit.trial)
