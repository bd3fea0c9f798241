"""The part of the results about a time to an event."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from miwols._calls import public
from miwols._checks import emit
from miwols._decision.curves import survival_table
from miwols._errors import MIWOLSError, check_alpha
from miwols._inference.answer import ask
from miwols._inference.doubts import study_notes
from miwols._inference.hazard_ratio import hazard_ratios
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.survival_plot import curve_plot
from miwols._results.coefficients import CoefficientResults
from miwols._study.outcome import Time
from miwols._study.times import Times
from miwols._typing import Over

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SurvivalResults(CoefficientResults):
    """Adjusted survival curves, and the hazard ratio."""

    @public
    def survival(
        self, times: Any = None, *, over: Over = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """
        Give each arm's adjusted survival curve, or a cause's cumulative incidence.

        Parameters
        ----------
        times : float or sequence of float, optional
            Durations, if the data's times are. By default 0, the events' times up
            to the horizon (at most 60 of them) and the horizon.
        over, alpha : optional
            As in `average_effect`.

        Returns
        -------
        DataFrame
            By time and arm, the columns of `effects` and the number of rows
            ``at_risk``. The intervals are pointwise, and formed on the logit scale.
            ``p_value`` is NaN, since no value of a curve is a null hypothesis.

        Notes
        -----
        Each time has a doubly robust estimate of the risk by then, and all share the
        models of the treatment, the censoring and the event. Where those estimates turn
        back or pass 0 or 1, they are moved to the nearest curve that does not, with a
        warning if that is far. The standard errors are those from before the move.
        """
        check_alpha(alpha)
        follow_up, answer = self._times(), ask(self._fit, over, needs_means=True)
        table, notes = survival_table(answer, follow_up, times, alpha)
        emit(notes, study_notes(self._fit))
        return table

    @public
    def plot_survival(
        self,
        *,
        over: Over = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw the curves of `survival` up to the horizon.

        Parameters
        ----------
        over, alpha : optional
            As in `average_effect`.
        labels : dict, optional
            As in `plot_balance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With pointwise bands, and each arm's number at risk under the axis.
        """
        table = self.survival(over=over, alpha=alpha)
        estimand = ask(self._fit, over).estimand
        return curve_plot(
            table,
            estimand,
            self._times(),
            self._spec.frequencies,
            alpha,
            plot_labels(labels),
            ax,
        )

    @public
    def hazard_ratio(self, over: Over = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """
        Give the marginal hazard ratio up to the horizon, from a weighted Cox model.

        Parameters
        ----------
        over : {"all", "treated", "untreated", "overlap"}, optional
            The population whose weights are used; by default that of the summary.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns of `effects`, with a row for each arm against the control. With
            competing events it is the cause-specific hazard ratio.

        Notes
        -----
        **This is not doubly robust.** It needs the treatment model to be right, and
        censoring to depend on the arm alone. The standard error follows the fit's
        covariance, and allows for the estimated weights. There is a warning if the
        ratio plainly differs before and after the median event, or if the weights leave
        a confounder out of balance by 0.1 standard deviations.
        """
        check_alpha(alpha)
        self._times("A hazard ratio needs")
        answer = ask(self._fit, over or self._fit.estimand.population.name)
        (ratios := hazard_ratios(self._fit, answer.estimand.population)).warn()
        if not self._spec.treatment.has_several_contrasts:
            ratios = replace(ratios, index=answer.labels)
        table = answer.labelled(ratios.frame(alpha), names_population=True)
        table.columns.name += f", {ratios.title} (not doubly robust)"
        table.attrs |= {"scale": "ratio", "measure": ratios.title}
        return table

    def _times(self, subject: str = "Survival curves need") -> Times:
        if not isinstance(self._spec.outcome, Time):
            raise MIWOLSError(
                f"{subject} a time as the outcome. Fit a formula such as "
                "'Surv(time, event) ~ age', with horizon=."
            )
        self._spec.require_rows()
        return self._spec.outcome.times
