"""The part of the results that follows statsmodels: coefficients and tests."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from miwols._calls import public
from miwols._checks import emit
from miwols._covariance.estimate import Estimate, fixed_df
from miwols._errors import (
    MIWOLSError,
    UnsupportedError,
    check_alpha,
    check_option,
    listing,
)
from miwols._inference.fit import Fit
from miwols._inference.keeping import residual_variance
from miwols._inference.wald_test import joint_test
from miwols._study.specification import crossed
from miwols._typing import Array


class CoefficientResults(LikelihoodModelResults):  # type: ignore[misc]
    """Coefficients, their covariance and tests, all with pandas labels."""

    # After collapse=True, it fits again if some names need finer cells.
    _regroup: Callable[[Any], Any] | None = None

    def __init__(self, model: Any, fit: Fit) -> None:
        self._fit, self._spec = fit, fit.spec
        self._names = pd.Index(fit.param_names)
        super().__init__(model, self._series(fit.params.value))
        del self.normalized_cov_params, self.scale
        self.cov_type, self.cov_kwds = fit.covariance.name, fit.covariance.facts
        people, width = self._spec.shape
        self.df_model, self.df_resid = width - model.k_constant, people - width

    def _grouped_by(self, named: Any) -> Self:
        return (self._regroup and self._regroup(named)) or self

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, which is large if a factor is."""
        params = self._fit.params
        covariance = params.covariance
        if params.blank is not None:
            covariance[params.blank], covariance[:, params.blank] = np.nan, np.nan
        return pd.DataFrame(covariance, self._names, self._names, copy=False)

    @cached_property
    def scale(self) -> float:
        """
        A linear model's residual variance, or 1 for any other family, as in GLM.

        It takes any sample weights, but no balancing weights. No error depends on it.
        """
        if not self._spec.outcome.family.is_linear:
            return 1.0
        return float(self._fit.mean(residual_variance))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    @property
    def use_t(self) -> bool:
        """Whether inference uses the t distribution, as chosen in ``fit``."""
        return self._fit.params.df_of is not None

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._fit.params.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._series(self._fit.params.statistic())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        return self._series(self._fit.params.p_value)

    @property
    def df_inference(self) -> pd.Series:
        """Each coefficient's t degrees of freedom; infinite without ``use_t``."""
        df = self._fit.params.df
        return self._series(np.full(len(self._names), np.inf) if df is None else df)

    @property
    def blip_params(self) -> pd.Series:
        """The causal part of ``params``: the treatment and its interactions."""
        return self.params.iloc[self._fit.causal]

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """
        The coefficients in each bootstrap replicate, or None for a sandwich.

        A treatment-free coefficient is NaN where its level was not drawn.
        """
        draws = self._fit.params.draws
        return (
            None
            if draws is None
            else pd.DataFrame(draws, columns=self._names, copy=True)
        )

    @public
    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Sequence[int] | None = None,
        *,
        method: Literal["wald", "percentile"] = "wald",
    ) -> pd.DataFrame:
        """
        Give a confidence interval for each coefficient.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        cols : sequence of int, optional
            Positions of the coefficients wanted.
        method : {"wald", "percentile"}
            Use the standard error, or the quantiles of the bootstrap's draws.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper limits in column 1.
        """
        check_alpha(alpha)
        check_option("method", method, ("wald", "percentile"))
        draws = self._fit.params.draws
        if method == "wald":
            limits = np.array(self._fit.params.interval(alpha))
        elif draws is None:
            cure = "Use fit(cov_type='bootstrap')"
            if self._spec.learned is not None:
                cure = "Learners have no bootstrap, so leave out method="
            raise MIWOLSError(f"Percentile intervals need draws. {cure}.")
        else:
            limits = np.nanquantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        table = pd.DataFrame(limits.T, self._names)
        return table if cols is None else table.iloc[list(cols)]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """
        Give the covariance of the coefficients, or of contrasts of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : int or sequence of int, optional
            Positions of the coefficients wanted.
        scale : float, optional
            A factor to multiply the covariance by.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        DataFrame or ndarray
            A labelled table if it is the whole covariance.
        """
        if cov_p is None:
            cov_p = self.normalized_cov_params * (1 if scale is None else scale)
        if r_matrix is None and column is None and other is None:
            return cov_p
        known = np.asarray(cov_p)
        covariance = super().cov_params(
            r_matrix, column, None, np.nan_to_num(known), other
        )
        if not np.isnan(known).any():
            return covariance
        # Only what involves an infinite coefficient is undefined.
        sizes = (None if m is None else np.abs(m) for m in (r_matrix, other))
        touched = super().cov_params(
            next(sizes), column, None, np.isnan(known) * 1.0, next(sizes)
        )
        return np.where(touched > 0, np.nan, covariance)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """
        Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, as in statsmodels: ``"qsmk + qsmk:sex = 0"``, a
            matrix ``R``, or ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use the t distribution; by default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With each contrast's own degrees of freedom in ``df_denom``.
        """
        rows, null = self._hypothesis(r_matrix, cov_p, use_t)
        statistic = rows.statistic(null)
        shared = {"effect": rows.value, "sd": rows.std_err}
        if rows.df is None:
            return ContrastResults(
                statistic=statistic,
                df_denom=self.df_resid,
                distribution="norm",
                **shared,
            )
        df = rows.df[0] if np.ptp(rows.df) == 0 else rows.df
        return ContrastResults(t=statistic, df_denom=df, **shared)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """
        Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, as for `t_test`.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        invcov : array_like, optional
            The inverse covariance of the contrasts, in place of the fit's.
        use_f : bool, optional
            Whether to use the F distribution; by default, if the fit uses t.
        df_constraints : int, optional
            The number of constraints, in place of their rank.
        scalar : bool
            Accepted for statsmodels' sake. The statistic is always a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared or an F test.
        """
        estimate, null = self._hypothesis(r_matrix, cov_p, use_f)
        if invcov is not None:
            estimate = estimate.with_covariance(np.linalg.pinv(np.atleast_2d(invcov)))
        test, notes = joint_test(estimate, null, df_constraints)
        emit(notes)
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """
        Test each term's coefficients jointly.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms with one coefficient.
        extra_constraints : sequence of (str, array_like), optional
            Further named hypotheses.
        combine_terms : sequence of str, optional
            For each string, also test all terms whose name contains it.
        scalar : bool
            Accepted for statsmodels' sake. Statistics are always numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row per test.
        """
        spec, identity = self._spec, np.eye(len(self._names))
        terms = [column.term for column in spec.free.columns]
        names = spec.treatment.term_names
        terms += [
            crossed(n, column.term) for n in names for column in spec.blip.columns
        ]
        terms = (
            terms[-len(self._names) :]
            if self._fit.estimator.reports_coefficients
            else names
        )
        tests = [
            (term, identity[[term == other for other in terms]])
            for term in dict.fromkeys(terms)
            if terms.count(term) > 1 or not skip_single
        ]
        for part in combine_terms or ():
            tests.append((part, identity[[part in term for term in terms]]))
        tests.extend(extra_constraints or ())
        rows = []
        for _, constraint in tests:
            test = self.wald_test(constraint)
            df = (test.df_num, test.df_denom) if self.use_t else (test.df_denom,)
            rows.append((test.statistic, float(test.pvalue), *df))
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since differences between a confounder's levels are not causal."""
        raise UnsupportedError(
            "t_test_pairwise is not available: differences between a confounder's "
            "levels are not causal. Use average_effect(), with pairs=True to compare "
            "several arms, or t_test()."
        )

    def _hypothesis(
        self, r_matrix: Any, cov_p: Any, use_t: bool | None
    ) -> tuple[Estimate, Array]:
        # patsy parses these, whichever formula engine statsmodels is set to.
        try:
            parsed = patsy.DesignInfo(list(self._names)).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise MIWOLSError(
                f"Cannot read the hypothesis: {error}\nWrite it in terms of "
                f"{listing(self._names[::-1])}, or give one column per coefficient."
            ) from error
        params = self._fit.params
        df_of = None if use_t is False else params.df_of
        if use_t and df_of is None:
            df_of = fixed_df(self._fit.covariance.usual_df(*self._spec.shape))
        if cov_p is not None:
            params = params.with_covariance(np.nan_to_num(cov_p))
        estimate = replace(params, df_of=df_of).contrast(parsed.coefs)
        return estimate, parsed.constants[:, 0]
