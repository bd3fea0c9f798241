"""The results class that every single-stage model returns."""

from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary

from miwols._calls import public
from miwols._decision.decision import Decision
from miwols._decision.decision_summary import Naming, headline_text
from miwols._decision.summary2 import summarize2
from miwols._errors import check_alpha, check_flag, count, listing
from miwols._labels import Labels
from miwols._presentation.summary import summarize
from miwols._presentation.summary_tables import Report
from miwols._results.arm_results import ArmResults
from miwols._results.coefficients import CoefficientResults
from miwols._results.diagnostics import DiagnosticResults
from miwols._results.dose_response import DoseResults
from miwols._results.publishing import PaperResults
from miwols._results.row_effects import EffectResults
from miwols._results.rows import RowResults
from miwols._results.unseen_confounding import SensitivityResults
from miwols._typing import Record


class MIWOLSResults(
    ArmResults,
    RowResults,
    EffectResults,
    PaperResults,
    SensitivityResults,
    DoseResults,
    DiagnosticResults,
):
    """
    The results of fitting `MIWOLSModel`, `GEstimationModel` or `AIPWModel`.

    A model's ``fit`` method makes these. Start with `summary`, and then `checks`.
    Besides the members below, they inherit ``f_test`` from statsmodels.

    Attributes
    ----------
    params : Series
        The treatment-free coefficients, then the blip's. For AIPW, the average
        effect alone, as a difference. Under a log or logit link, a level with no
        events has no finite coefficient: a number that gives the limiting
        predictions stands for it, and its standard error is NaN.
    nobs : int
        The number of rows used.
    cov_type : str
        The covariance that ``fit`` was asked for.
    cov_kwds : dict
        Facts about it: ``adjust_propensity``, ``n_groups`` (for two ways the fewer,
        with both in ``n_groups_each``), ``n_strata``, and for a bootstrap ``reps`` and
        how many ``failed``.
    """

    _kind = Decision
    __init__ = CoefficientResults.__init__
    _grouped_by = CoefficientResults._grouped_by

    @public
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        *,
        title: str | None = None,
        alpha: float = 0.05,
        all_levels: bool = False,
    ) -> Summary:
        """
        Describe the fit.

        Parameters
        ----------
        yname : str, optional
            A name to show for the outcome.
        xname : sequence of str, optional
            A name to show for each of ``params``.
        title : str, optional
            A title to replace the default.
        alpha : float
            One minus the confidence level.
        all_levels : bool
            Whether to list every coefficient of a confounder with over 30 levels.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``. A dagger marks
            each estimate that there is reason to doubt.
        """
        check_alpha(alpha)
        naming = Naming.of(
            self._fit, yname, xname, check_flag("all_levels", all_levels)
        )
        return self._summary(naming, title, alpha)

    def _summary(self, naming: Naming, title: str | None, alpha: float) -> Report:
        names = Labels(
            {self._spec.outcome.name: naming.outcome} if naming.outcome else None
        )
        return summarize(Decision(self._fit, naming), title, alpha, names)

    @public
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """
        Describe the fit in statsmodels' second style, whose tables are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As in `summary`.
        float_format : str
            How to print the numbers.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            With every coefficient in ``tables[1]``.
        """
        check_alpha(alpha)
        naming = Naming.of(self._fit, yname, xname)
        first = self._summary(naming, title, alpha)
        return summarize2(
            self._fit, first, naming.names(self._fit), alpha, float_format
        )

    def __repr__(self) -> str:
        causal, spec = self._fit.params[self._fit.causal], self._spec
        each = zip(self.blip_params.index, causal.value, causal.std_err, strict=True)
        shown = listing(
            (f"{n} = {v:.4g} (SE {e:.3g})" for n, v, e in each), quote=False
        )
        if self._fit.is_stated:
            shown = f"the {headline_text(self._fit)}"
        return (
            f"<{self._fit.estimator.title} results for {spec.outcome.name} in "
            f"{count(self.nobs)}: {shown}. See summary().>"
        )

    @property
    def _results(self) -> "MIWOLSResults":
        """What statsmodels' MICE takes for the results inside their wrapper."""
        return self

    @property
    def _saved_model(self) -> Any:
        if self._spec.learned is None:
            return self.model
        # The predictions are kept, not the learners.
        specs = [member.spec for member in self._fit.members]
        return self.model._of(specs, self._fit.estimator, self.model.formula)

    def _restore(self, model: Any, saved: Record) -> None:
        fit = Decision.restored(model, **saved)
        # The fit's estimator has the weights that a user's function gave.
        MIWOLSResults.__init__(
            self, model._of(model._specs, fit.estimator, model.formula), fit
        )
