"""The results class that every single-stage model returns."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle
from statsmodels.iolib.summary import Summary

from miwols._calls import public
from miwols._data.sample import Sample
from miwols._data.tables import is_records
from miwols._errors import (
    MIWOLSError,
    UnsupportedError,
    check_alpha,
    check_flag,
    check_option,
)
from miwols._estimators.problem import Regression, outcome_design
from miwols._inference.fit import Fit
from miwols._results.diagnostics import DiagnosticResults
from miwols._results.propensity import treatment_results
from miwols._results.summary import summarize
from miwols._saving import pack, unpack
from miwols._saving.members import read_fits, read_study, write_fits, write_study
from miwols._study.outcome import PREDICTIONS
from miwols._study.specification import Specification
from miwols._typing import Array


class MIWOLSResults(DiagnosticResults):
    """
    The results of fitting `MIWOLSModel`, `GEstimationModel` or `AIPWModel`.

    A model's ``fit`` method makes these. Besides the members below, they inherit
    ``f_test`` and ``load`` from statsmodels. Open only files that you trust, since
    loading can run code.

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

    def _per_row(self, values: Array, name: str | None = None) -> pd.Series:
        return pd.Series(values, self._spec.sample.index, name=name, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome model's prediction for each row used, as it was treated."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less ``fittedvalues``, unweighted; NaN if it is unseen."""
        resid = self._fit.mean(lambda fit: fit.solution.resid.value)
        return self._per_row(self._spec.outcome.where_seen(resid))

    @property
    def propensity(self) -> pd.Series | pd.DataFrame | None:
        """
        Each row's probability of treatment; None without a treatment model.

        Several arms have a column each. For a dose, it is the expected dose.
        """
        if not self._spec.has_propensity:
            return None
        p = self._fit.mean(lambda fit: fit.spec.problem.treatment.chances)
        if p.ndim == 1:
            return self._per_row(p, "propensity")
        arms = pd.Index(self._spec.treatment.levels, name=self._spec.treatment.name)
        return pd.DataFrame(p.T, self._spec.sample.index, arms, copy=True)

    @property
    def weights(self) -> pd.Series:
        """
        Each row's balancing weight, times any sample and censoring weights.

        For G-estimation this is ``abs(z - p)``, and for AIPW the inverse probability.
        """
        return self._per_row(self._fit.mean(lambda fit: fit.weights), "weight")

    @property
    def out_of_fold(self) -> pd.DataFrame | None:
        """
        What the learners predicted for each row; None without learners.

        The columns are the ``fold``, then the ``treatment`` and the ``outcome``, by arm
        where there is one for each. With repeats, an outer index counts them.
        """
        if self._spec.learned is None:
            return None
        tables = [_predictions(member.spec) for member in self._fit.members]
        keys = range(len(tables))
        return (
            pd.concat(tables, keys=keys, names=["repeat"]) if tables[1:] else tables[0]
        )

    @cached_property
    def propensity_results(self) -> Any:
        """
        The treatment model as statsmodels' ``GLMResults``; None if not fitted.

        It knows the design but not the formula, so its ``predict`` takes columns
        like those of its ``model.exog``. For several arms it is ``MNLogit``'s, which
        takes no sample weights.
        """
        return treatment_results(self._spec)

    @public
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: Literal["mean", "linear", "var_unscaled"] = "mean",
        exposure: Any = None,
    ) -> Any:
        """
        Predict the outcome from the outcome model.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows with the confounders and the treatment. A confounder may be
            missing if the fit saw it missing. An array must have the columns of
            ``model.exog``. By default, the rows used.
        transform : bool
            Whether to build the design from a table. If False, `exog` is taken
            as the design itself.
        which : {"mean", "linear", "var_unscaled"}
            As in statsmodels' GLM: the mean, the linear predictor with the log of
            any exposure, or the family's variance.
        exposure : float, str or array_like, optional
            The time at risk; 1 gives rates. By default it is the one fitted, which
            new rows must have as a column of the same name.

        Returns
        -------
        Series or ndarray
            One prediction per row, on the index of a table.

        Notes
        -----
        Predictions need the treatment-free model to be right. Only the effects
        are doubly robust.
        """
        check_option("which", which, PREDICTIONS)
        return self._fit.mean(
            lambda fit: _predict(fit, exog, transform, which, exposure)
        )

    @public
    def summary(
        self, *, title: str | None = None, alpha: float = 0.05, all_levels: bool = False
    ) -> Summary:
        """
        Describe the fit.

        Parameters
        ----------
        title : str, optional
            A title to replace the default.
        alpha : float
            One minus the confidence level.
        all_levels : bool
            Whether to list every coefficient of a confounder with over 30 levels.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        check_alpha(alpha)
        return summarize(self._fit, alpha, title, check_flag("all_levels", all_levels))

    def remove_data(self) -> None:
        """
        Take out every row, in place, so that the results can be shared.

        The summary, coefficients, overall averages, and predictions and effects for
        new rows keep working. Residuals, groups and diagnostics raise an error.
        """
        self.__dict__ = dict(vars(self._without_rows()))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Save the results.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool
            Whether to leave the rows out of the file, as `remove_data` does. These
            results keep theirs.
        """
        is_stripped = check_flag("remove_data", remove_data)
        save_pickle(self._without_rows() if is_stripped else self, fname)

    def _without_rows(self) -> "MIWOLSResults":
        fit, written = self._fit, write_fits(self._fit, has_rows=False)
        specs = [member.spec for member in fit.members]
        specs, estimator = read_study(**write_study(specs, fit.estimator, False))
        model = self.model._of(specs, estimator, self.model.formula)
        return type(self)(model, read_fits(specs, estimator, written))

    @property
    def _results(self) -> "MIWOLSResults":
        """What statsmodels' MICE takes for the results inside their wrapper."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        model, fit = self.model, self._fit
        if (
            self._spec.learned is not None
        ):  # The predictions are kept, not the learners.
            model = model._of(
                [m.spec for m in fit.members], fit.estimator, model.formula
            )
        return {"model": model} | pack(fit=write_fits(self._fit))

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state["model"]
        fit = read_fits(model._specs, model._estimator, unpack(state)["fit"])
        own = model._of(model._specs, fit.estimator, model.formula)
        MIWOLSResults.__init__(self, own, fit)


def _predictions(spec: Specification) -> pd.DataFrame:
    assert spec.learned is not None
    columns = {"fold": spec.learned.folds}
    for role in "treatment", "outcome":
        rows = getattr(spec.learned, role)
        names = [f"{role}[{level}]" for level in spec.treatment.levels]
        columns |= dict(zip(names if len(rows) > 1 else [role], rows, strict=True))
    return pd.DataFrame(columns, spec.sample.index, copy=True)


def _predict(fit: Fit, exog: Any, transform: bool, which: str, exposure: Any) -> Any:
    spec, coef = fit.spec, fit.value("outcome model")
    if spec.learned is not None:
        if exog is not None or which != "mean" or exposure is not None:
            raise UnsupportedError(
                "The learners are not kept, so predict() gives only the out-of-fold "
                "means of the rows used. For new rows, use effects()."
            )
        return pd.Series(
            spec.problem.y.value - fit.solution.resid.value, spec.sample.index
        )
    if exog is None:
        new, solution = spec.sample, fit.solution
        assert isinstance(solution, Regression)
        eta = spec.problem.predictor(
            *(p.fitted.value for p in (solution.free, *solution.blips))
        )
        exposure = spec.outcome.exposure if exposure is None else exposure
    elif transform and (is_records(exog) or not isinstance(exog, np.ndarray | list)):
        new = spec.new_rows(exog)
        terms = spec.treatment.terms(spec.treatment.factor.on(new).ravel())
        eta = outcome_design(spec.free.on(new), spec.blip.on(new), *terms) @ coef
    else:
        design = np.atleast_2d(np.asarray(exog, dtype=float))
        if design.shape[1] != len(coef) or not np.isfinite(design).all():
            raise MIWOLSError(
                f"A design needs the {len(coef)} columns of model.exog, with no "
                "missing values. Pass a DataFrame with the original columns."
            )
        eta, is_table = design @ coef, isinstance(exog, pd.DataFrame)
        new = Sample.of(exog if is_table else pd.DataFrame(index=range(len(eta))))
        if not is_table:
            return spec.outcome.predicted(eta, new, exposure, which)
    return pd.Series(spec.outcome.predicted(eta, new, exposure, which), new.index)
