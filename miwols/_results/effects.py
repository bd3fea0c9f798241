"""The part of the results about treatment effects: per row, averaged, and as advice."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from miwols._data.grouping import read_grouping
from miwols._data.sample import Sample
from miwols._errors import (
    MIWOLSError,
    check_alpha,
    check_flag,
    check_option,
    explain_keywords,
    listing,
    warn,
)
from miwols._estimators.problem import Solution
from miwols._inference.estimate import estimate_frame
from miwols._inference.fit import average_of
from miwols._numerics.influence import Statistic
from miwols._numerics.linalg import decompose
from miwols._results.coefficients import CoefficientResults, joint_test
from miwols._typing import Array, Population


class EffectResults(CoefficientResults):
    """Effects of the treatment, with intervals from the fit's covariance."""

    @explain_keywords
    def effects(self, data: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """
        Give the effect of treatment for people like each row.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the blip's variables, which may be missing where the fit
            saw them missing. By default, the rows used.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``p_value``,
            on the rows' own index.

        Notes
        -----
        The interval is for the mean effect at the row's modifiers, not for one
        person's response. For AIPW the effects come from regressing the rows'
        doubly robust scores on the blip design.
        """
        check_alpha(alpha)
        design, index = self._blip_design(data)
        return estimate_frame([self._fit.blip.contrast(design)], index, alpha)

    @explain_keywords
    def average_effect(
        self, over: Population = "all", by: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """
        Average the effect over a population, overall or within groups.

        Parameters
        ----------
        over : {"all", "treated", "untreated", "overlap"}
            The population. ``"overlap"`` weights rows by ``p * (1 - p)``.
        by : str, list of str or array_like, optional
            Columns of the data, or a label per row. Rows with no label form the
            group ``missing``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns of `effects`, with one row or a row per group.

        Notes
        -----
        The standard error includes the sampling of the covariates. MI-WOLS and
        G-estimation average the fitted blip, so populations and groups differ
        only through the terms in ``blip``. AIPW averages doubly robust scores.
        After a bootstrap, `by` fits the replicates again.
        """
        check_option("over", over, get_args(Population))
        check_alpha(alpha)
        if by is None:
            return estimate_frame([self._fit.average(over)], [over], alpha)
        codes, index = read_grouping(self._spec.sample, by)
        self._warn_unmodelled([name for name in index.names if name])

        average = average_of(self._fit.estimator, "default")

        def averages(solution: Solution) -> list[Statistic]:
            local = codes[solution.problem.rows]
            return [average(solution, over, local == i) for i in range(len(index))]

        table = estimate_frame(self._fit.estimates(averages), index, alpha)
        if len(empty := index[table["estimate"].isna().to_numpy()]):
            warn(f"The group {listing(empty)} has no {over} rows: its average is NaN.")
        return table

    @explain_keywords
    def recommend(self, data: Any = None, maximize: bool = True) -> pd.Series:
        """
        Give the treatment with the better estimated outcome for each row.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the blip's variables. By default, the rows used.
        maximize : bool
            Whether a larger outcome is better.

        Returns
        -------
        Series
            The treatment's own labels; the control level on an exact tie. This
            ignores uncertainty, which `effects` shows.
        """
        sign = 1 if check_flag("maximize", maximize) else -1
        design, index = self._blip_design(data)
        treat = sign * (design @ self._fit.blip.value) > 0
        treatment = self._spec.treatment
        labels = pd.Index(treatment.levels).take(treat.astype(int))
        return pd.Series(labels, index, name=treatment.name)

    def heterogeneity_test(self) -> ContrastResults:
        """
        Test that the effect does not vary with the blip's terms.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A joint Wald test, with ``statistic`` and ``pvalue``.
        """
        if self._spec.has_constant_blip:
            raise MIWOLSError(
                "The blip is constant, so there is no variation to test. Fit again "
                "with modifiers, as in blip='~ sex + age'."
            )
        design = self._spec.problem.blip.design
        # The effect is constant if it differs from the first row's in no row.
        found = decompose(design - design[0])
        contrasts = np.zeros((len(found.kept), design.shape[1]))
        contrasts[:, found.kept] = np.eye(len(found.kept))
        contrasts[:, found.omitted] = found.aliases
        return joint_test(self._fit.blip.contrast(contrasts))

    def _blip_design(self, data: Any) -> tuple[Array, pd.Index]:
        if data is None:
            return self._spec.blip.matrix, self._spec.sample.index
        new = Sample.of(data)
        return self._spec.blip.on(new), new.index

    def _warn_unmodelled(self, names: Sequence[str]) -> None:
        spec = self._spec
        modifiers = spec.blip.data_columns
        absent = [name for name in names if name not in modifiers]
        if self._fit.estimator.reports_coefficients and (
            absent or spec.has_constant_blip
        ):
            warn(
                f"The blip has no term for {listing(absent) or 'these groups'}, so the "
                "groups differ only through the modifiers that it does have. To "
                "estimate each group's own effect, add the grouping to blip=."
            )
