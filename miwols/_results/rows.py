"""The part of the results with a value for each row: weights and predictions."""

from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._covariance.estimate import Estimate
from miwols._data.sample import Sample
from miwols._data.tables import is_records
from miwols._errors import MIWOLSError, UnsupportedError, check_option
from miwols._estimators.problem import Regression, outcome_design
from miwols._inference.fit import Fit
from miwols._inference.quantities import OUTCOME_MODEL
from miwols._numerics.dense import row_blocks
from miwols._results.coefficients import CoefficientResults
from miwols._results.prediction import Prediction
from miwols._results.propensity_results import treatment_results
from miwols._study.outcome import PREDICTIONS
from miwols._study.specification import Specification
from miwols._typing import Array, Matrix


class RowResults(CoefficientResults):
    """Fitted values, residuals, propensities, weights and predictions."""

    def _per_row(self, values: Array, name: str | None = None) -> pd.Series:
        index = self._spec.require_own_rows().index
        return pd.Series(values, index, name=name, copy=True)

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
        p = self._fit.mean(lambda fit: fit.spec.problem.treatment.propensity)
        if p.ndim == 1:
            return self._per_row(p, "propensity")
        arms = pd.Index(self._spec.treatment.levels, name=self._spec.treatment.name)
        return pd.DataFrame(p.T, self._spec.require_own_rows().index, arms, copy=True)

    @property
    def weights(self) -> pd.Series:
        """
        Each row's balancing weight, times any sample and censoring weights.

        With an ``estimand`` these are its weights. Otherwise, for G-estimation this is
        ``abs(z - p)``, and for AIPW the inverse probability.
        """
        weights = self._fit.mean(lambda fit: fit.weights)
        return self._per_row(self._spec.frequencies.per_person(weights), "weight")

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
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        row_labels: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """
        Predict the mean outcome, with standard errors and intervals.

        Parameters
        ----------
        exog, transform, exposure : optional
            As in `predict`.
        row_labels : array_like, optional
            Labels for the rows, in place of their index.

        Returns
        -------
        object
            As statsmodels' GLM gives: ``predicted_mean``, ``se_mean``,
            ``var_pred_mean``, ``conf_int(alpha=)`` and ``summary_frame(alpha=)``. The
            intervals are for the mean, and are formed on the link's scale.
        """
        spec = self._spec
        if spec.learned is not None:
            raise UnsupportedError(
                "Learners give no standard errors. Use predict() or effects()."
            )
        parts, designs = (
            [],
            {m: _design(m.spec, exog, transform) for m in self._fit.members},
        )
        rows = designs[self._fit.members[0]][1]

        def linear(at: slice, fit: Fit) -> Estimate:
            has_all = fit.estimator.reports_free
            model = fit.params if has_all else fit.estimate(OUTCOME_MODEL)
            return model.contrast(np.asarray(designs[fit][0][at]))

        for at in row_blocks(len(rows)):
            parts.append(self._fit.across(partial(linear, at), apart=True).apart())
        if exog is None and exposure is None:
            exposure = spec.outcome.own_exposure
        offset = spec.outcome.predicted(np.zeros(len(rows)), rows, exposure, "linear")
        index = rows.index if row_labels is None else pd.Index(row_labels)
        return Prediction(parts, offset, spec.outcome.family, index)


def _predictions(spec: Specification) -> pd.DataFrame:
    assert spec.learned is not None
    columns = {"fold": spec.learned.folds}
    for role in "treatment", "outcome":
        rows = getattr(spec.learned, role)
        names = [f"{role}[{level}]" for level in spec.treatment.levels]
        columns |= dict(zip(names if len(rows) > 1 else [role], rows, strict=True))
    return pd.DataFrame(columns, spec.sample.index, copy=True)


def _predict(fit: Fit, exog: Any, transform: bool, which: str, exposure: Any) -> Any:
    spec, coef = fit.spec, fit.value(OUTCOME_MODEL)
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
        new, solution = spec.require_own_rows(), fit.solution
        assert isinstance(solution, Regression)
        eta = spec.problem.predictor(
            *(p.fitted.value for p in (solution.free, *solution.blips))
        )
        exposure = spec.outcome.own_exposure if exposure is None else exposure
    else:
        design, new, is_table = _design(spec, exog, transform)
        eta = design @ coef
        if not is_table:
            return spec.outcome.predicted(eta, new, exposure, which)
    return pd.Series(spec.outcome.predicted(eta, new, exposure, which), new.index)


def _design(
    spec: Specification, exog: Any, transform: bool
) -> tuple[Matrix, Sample, bool]:
    """Give an outcome design, its rows, and whether they came as a table."""
    if exog is None:
        return spec.problem.design(), spec.require_own_rows(), True
    if transform and (is_records(exog) or not isinstance(exog, np.ndarray | list)):
        new = spec.new_rows(exog)
        terms = spec.treatment.terms(spec.treatment.factor.on(new).ravel())
        return outcome_design(spec.free.on(new), spec.blip.on(new), *terms), new, True
    design = np.atleast_2d(np.asarray(exog, dtype=float))
    if design.shape[1] != spec.shape[1] or not np.isfinite(design).all():
        raise MIWOLSError(
            f"A design needs the {spec.shape[1]} columns of model.exog, with no "
            "missing values. Pass a DataFrame with the original columns."
        )
    is_table = isinstance(exog, pd.DataFrame)
    rows = Sample.of(exog if is_table else pd.DataFrame(index=range(len(design))))
    return design, rows, is_table
