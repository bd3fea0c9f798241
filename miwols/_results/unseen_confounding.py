"""The part of the results about confounding by what was not seen."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._diagnostics.robustness import (
    robustness_of,
    robustness_refusal,
    robustness_table,
)
from miwols._diagnostics.sensitivity import sensitivity_table
from miwols._errors import MIWOLSError, check_alpha, check_option
from miwols._inference.answer import ask, headline
from miwols._inference.doubts import effects_of
from miwols._presentation.evalues import (
    evalue_frame,
    hazard_evalue_frame,
)
from miwols._presentation.plots import diagnostic_plots as plots
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.robustness_plot import contour_plot
from miwols._results.regrouping import naming_columns
from miwols._results.survival import SurvivalResults
from miwols._study.outcome import Time
from miwols._typing import Array, Over, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SensitivityResults(SurvivalResults):
    """Sensitivity to a confounder's missing values, and to one never measured."""

    @public
    def sensitivity(
        self,
        confounder: str,
        k: Any = (0, 0.5, 1, 1.5, 2),
        *,
        scale: Scale = "difference",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """
        Approximate the average effect if both CIT and CIO fail for a confounder.

        Parameters
        ----------
        confounder : str
            A partly missing confounder that is not in the blip.
        k : float or sequence of float
            How strongly its unseen values confound, relative to the seen ones: 0 is
            the fit itself, and 1 is as strongly.
        scale : {"difference", "ratio", "odds_ratio"}
            As in `average_effect`. A ratio is corrected on the log scale.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            For each `k`, the columns of `average_effect` and the ``bias`` removed,
            from the logarithm if it is a ratio. Two columns are the same in every row:
            ``tipping_k``, the `k` nearest 0 at which the interval meets no effect (NaN
            if there is none), and ``zero_k``, at which the estimate does. With several
            arms, each contrast has these rows.

        Notes
        -----
        Among the rows where the confounder is seen, let ``delta`` be the estimate
        without it less the estimate with it, and let ``s`` be the other rows' share
        of the effective weight. The bias is about ``k * s * delta``. For a risk or
        a rate, ``delta`` is each arm's, on the logit or log scale. This is a
        first-order approximation, and says nothing about confounders that were never
        measured. The interval includes the sampling error of ``delta`` and ``s`` but
        not the approximation's error. Any confounders that are blank together with
        this one are left out with it, and the table's corner names them.
        """
        check_alpha(alpha)
        answer = ask(self._fit, scale=scale)
        return sensitivity_table(answer, confounder, _numbers(k, "k"), alpha)

    @public
    def plot_sensitivity(
        self,
        confounder: str,
        k: Any = (0, 2),
        *,
        scale: Scale = "difference",
        contrast: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw the average effect and its interval against ``k``.

        Parameters
        ----------
        confounder, scale, alpha : see `sensitivity`
            The confounder, the scale, and one minus the confidence level.
        contrast : str, optional
            With several arms, which to draw; by default the first.
        k : float or sequence of float
            Values that the plot must span, along with 0.
        labels : dict, optional
            As in `plot_balance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With the ``k`` at which the interval meets 0.
        """
        span, place = np.append(k, 0), self._place_of(contrast)
        points = np.linspace(span.min(), span.max(), 41)
        table = self.sensitivity(confounder, points, scale=scale, alpha=alpha)
        name = self._spec.treatment.main_contrasts[place]
        if table.index.nlevels > 1:
            table = table.loc[name]
        return plots.sensitivity_plot(
            table, self._spec, confounder, name, alpha, plot_labels(labels), ax
        )

    @public
    def robustness(
        self, benchmark: Any = None, *, strength: Any = 1, alpha: float = 0.05
    ) -> pd.DataFrame:
        """
        Say how strong an unmeasured confounder must be to remove a linear effect.

        Parameters
        ----------
        benchmark : str or sequence, optional
            Measured confounders to compare it with, each with its indicator and all its
            terms. A list within the list makes one benchmark of several.
        strength : float or sequence of float
            How many times as strong as each benchmark it is.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The summary's effect in the row ``none``, and then a row for each benchmark
            and strength. They have the columns of `average_effect`, adjusted for such a
            confounder at its worst; its partial R² with each side, ``r2_treatment`` and
            ``r2_outcome``; and the ``bias`` removed. Three more columns are the same in
            every row. ``partial_r2`` is the treatment's own with the outcome. A
            confounder that explains the share ``robustness_value`` of what is left of
            both could bring the estimate to 0, and at ``robustness_value_alpha`` the
            interval. With several arms, each contrast has these rows.

        Notes
        -----
        The sums of squares have the fit's weights, held fixed, and the interval has its
        own standard error. A benchmark's strength is measured under weights fitted
        without it, since weights that balance it would hide it.

        References
        ----------
        Cinelli, C. and Hazlett, C. (2020). Making sense of sensitivity: extending
        omitted variable bias. *Journal of the Royal Statistical Society B* 82, 39-67.
        """
        check_alpha(alpha)
        return robustness_table(
            headline(self._fit), _benchmarks(benchmark), _multiples(strength), alpha
        )

    @public
    def plot_robustness(
        self,
        benchmark: Any = None,
        *,
        strength: Any = 1,
        contrast: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw the adjusted effect as contours over a confounder's two strengths.

        Parameters
        ----------
        benchmark, strength, alpha : optional
            As in `robustness`.
        contrast : str, optional
            With several arms, which to draw; by default the first.
        labels : dict, optional
            As in `plot_balance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With lines where the estimate and its interval meet 0, and a point for each
            benchmark.
        """
        check_alpha(alpha)
        answer, names, spec = headline(self._fit), plot_labels(labels), self._spec
        place, treatment = self._place_of(contrast), names(spec.treatment.name)
        groups = _benchmarks(benchmark, names)
        robustness, bounds = robustness_of(answer, groups, _multiples(strength))[place]
        if spec.treatment.has_several_contrasts:
            treatment += f", {names(answer.estimand.contrasts[place])}"
        subjects = treatment, names(spec.outcome.name)
        return contour_plot(robustness, bounds, subjects, alpha, ax)

    def _place_of(self, contrast: str | None) -> int:
        contrasts = self._spec.treatment.main_contrasts
        check_option("contrast", contrast or contrasts[0], contrasts)
        return contrasts.index(contrast or contrasts[0])

    @public
    @naming_columns("by")
    def evalue(
        self,
        over: Over = None,
        by: Any = None,
        *,
        scale: Literal["ratio", "hazard_ratio"] = "ratio",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """
        Say how strong an unmeasured confounder must be to explain the effect away.

        Parameters
        ----------
        over, by, alpha : optional
            As in `average_effect`.
        scale : {"ratio", "hazard_ratio"}
            Whether to take the risk or rate ratio, or that of `hazard_ratio`.

        Returns
        -------
        DataFrame
            The risk or rate ``ratio`` and its confidence ``limit`` nearer to 1, then
            their E-values, ``evalue`` and ``evalue_limit``. The last is 1 if the
            interval includes 1. With a ``hazard_ratio``, which comes last, the first
            two are the risk ratios that it stands for.

        Notes
        -----
        This is VanderWeele and Ding's ``r + sqrt(r * (r - 1))``, where ``r`` is the
        ratio or its inverse, whichever is above 1. A confounder would need at least
        that risk ratio with both the treatment and the outcome. A hazard ratio ``h``
        stands for the risk ratio ``(1 - 0.5**sqrt(h)) / (1 - 0.5**sqrt(1 / h))``, or
        for ``h`` itself if under 15% have the event by the horizon.
        """
        check_alpha(alpha)
        check_option("scale", scale, ("ratio", "hazard_ratio"))
        outcome = self._spec.outcome
        if scale == "hazard_ratio":
            if by is not None:
                raise MIWOLSError(
                    "A hazard ratio has no by=. Fit a group with subset=."
                )
            return hazard_evalue_frame(self.hazard_ratio(over, alpha=alpha), self._spec)
        if outcome.family.is_linear and not outcome.is_binary:
            raise MIWOLSError(
                f"An E-value needs a risk or rate ratio, and {outcome.name!r} was "
                f"fitted as a continuous outcome. {self._instead_of_evalue}"
            )
        answer = ask(self._fit, over, by, "ratio")
        (ratios := effects_of(answer)).warn()
        table = evalue_frame(ratios.frame(alpha))
        return answer.asking(scale="difference").labelled(
            table, names_population=by is None
        )

    @property
    def _instead_of_evalue(self) -> str:
        spec = self._spec
        if robustness_refusal(self._fit) is None:
            return "Use robustness(), or fit a yes/no outcome or a count with family=."
        if not isinstance(spec.outcome, Time):
            return "Fit a yes/no outcome or a count with family=."
        if spec.learned is not None:
            return "Fit the risk with family='binomial'."
        return "Use scale='hazard_ratio', or fit the risk with family='binomial'."


def _benchmarks(given: Any, names: Callable[[str], str] = str) -> dict[str, list[str]]:
    def listed(value: Any) -> list[Any]:
        return list(value) if pd.api.types.is_list_like(value) else [value]

    groups = [] if given is None else list(map(listed, listed(given)))
    if not all(groups):
        raise MIWOLSError("benchmark has an empty group. Name a confounder in each.")
    return {" + ".join(map(names, map(str, group))): group for group in groups}


def _numbers(given: Any, role: str) -> Array:
    values = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
    if not len(values) or not np.isfinite(values).all():
        raise MIWOLSError(f"{role} must be one or more finite numbers, not {given!r}.")
    return values


def _multiples(strength: Any) -> Array:
    if (multiples := _numbers(strength, "strength")).min() <= 0:
        raise MIWOLSError(f"strength must be above 0, not {strength!r}. Try [1, 2, 3].")
    return multiples
