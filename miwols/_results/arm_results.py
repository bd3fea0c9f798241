"""The results of any study of arms: each arm's mean, and their contrasts."""

from typing import Any, Literal

import pandas as pd
from statsmodels.stats.multitest import multipletests

from miwols._calls import public
from miwols._checks import emit
from miwols._errors import UnsupportedError, check_alpha, check_flag, check_option
from miwols._presentation.main_results import crude_table
from miwols._presentation.study import Asked
from miwols._results.regrouping import naming_columns
from miwols._results.study_results import StudyResults
from miwols._typing import Over, Scale


class ArmResults(StudyResults):
    """Its `_kind` is an `ArmStudy`."""

    @public
    @naming_columns("by")
    def average_effect(
        self,
        over: Over = None,
        by: Any = None,
        *,
        scale: Scale = "difference",
        augment: bool | None = None,
        pairs: bool = False,
        adjust: Literal["holm"] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """
        Compare each arm's or strategy's mean outcome with the first's, in a population.

        Parameters
        ----------
        over : {"all", "treated", "untreated", "overlap"}, optional
            The population: by default the model's ``estimand``, and without one all
            rows. ``"overlap"`` weights rows by ``p * (1 - p)``. A fit with a weighting
            function also has ``"weighted"``, the population that its weights make.
            For strategies it is always everyone at the first visit.
        by : str, list of str or array_like, optional
            Columns of the data, or a label per row. Rows with no label form the
            group ``missing``. For strategies the columns must be fixed at the start,
            and every model is fitted again within each group.
        scale : {"difference", "ratio", "odds_ratio"}
            How to compare the two means. A ratio's interval and p-value come from
            its logarithm, and its standard error from the delta method.
        augment : bool, optional
            For one decision, whether to add the weighted residuals. That makes the
            estimate doubly robust for the population or group named even if the blip
            is wrong. It is always done for ratios, AIPW and the binomial and Poisson
            families, unless there is no treatment model to give weights.
            It is the default for a model with an ``estimand``. Otherwise a linear
            difference averages the fitted blip, and warns if augmenting would move it
            by more than a standard error, and by more than chance explains.
        pairs : bool
            With several arms, whether to compare every pair, and not just each arm
            with the reference.
        adjust : {"holm"}, optional
            Adjust the p-values for all the table's rows. The intervals are unchanged.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``p_value``, with
            a row for each group and contrast. For a dose it is the mean slope.

        Notes
        -----
        The standard error includes the sampling of the covariates. After a
        bootstrap, `by` fits the replicates again, as does the first ratio or
        augmented average of a linear model.
        """
        check_alpha(alpha)
        if adjust is not None:
            check_option("adjust", adjust, ["holm"], ", or None")
        asked = Asked(over, by, augment, scale, check_flag("pairs", pairs))
        (effects := self._study.effects(asked)).warn()
        table = effects.frame(alpha)
        if adjust is not None and (tested := table["p_value"].notna()).any():
            table.loc[tested, "p_value"] = multipletests(
                table["p_value"][tested], method=adjust
            )[1]
            table.columns.name += ", Holm's p-values"
        return table

    @public
    @naming_columns("by")
    def potential_outcomes(
        self,
        over: Over = None,
        by: Any = None,
        *,
        augment: bool | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """
        Give the mean outcome that a population would have in each arm or strategy.

        Parameters
        ----------
        over, by, alpha : optional
            As in `average_effect`.
        augment : bool, optional
            For one decision, whether to add the weighted residuals, as is done by
            default whenever there are propensities. The means then differ by
            ``average_effect(augment=True)``. With False they are the averages of the
            outcome model's predictions, and differ by its ``augment=False``.

        Returns
        -------
        DataFrame
            The columns of `average_effect`, with a row per arm and the control first.
            With `by`, each group has these rows. With an exposure, the mean is a rate.
            A risk by some time has the interval of `survival`, from the logit scale.
        """
        check_alpha(alpha)
        (means := self._study.means(Asked(over, by, augment))).warn()
        return means.frame(alpha)

    @public
    def crude(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """
        Count each arm's people and events, and compare the arms without adjustment.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each arm, with its ``people``, any ``events``, outcomes ``lost``
            and ``time_at_risk``, and its mean outcome as the ``estimate``. Then a row
            for each difference, and for any ratio and hazard ratio. The other columns
            are those of `average_effect`.

        Notes
        -----
        The people and the covariance are the fit's own. Sample weights apply to the
        estimates, and not to the counts. For a time, events and time at risk are
        counted up to the horizon, and the estimates are Kaplan and Meier's, or with
        competing events Aalen and Johansen's. A dose gets its least squares slope.

        A strategy's people are those who followed it at the first visit, and its time
        at risk is the visits at which they still did. They are censored when they stop.
        """
        check_alpha(alpha)
        study = self._study
        if not (rows := study.crude_estimates):
            raise UnsupportedError("This kind of study has no unadjusted form.")
        emit(note for estimates in rows for note in estimates.notes)
        return crude_table(study.question, study.counts, rows, alpha)
