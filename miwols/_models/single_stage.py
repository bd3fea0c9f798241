"""The three public models of one treatment decision."""

from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from miwols._calls import public
from miwols._estimators.registry import ESTIMATORS, choose_estimator
from miwols._estimators.weighting_function import WeightFunction
from miwols._formula.parse import caller_namespace
from miwols._models.causal_model import CausalModel
from miwols._study.options import Options, from_arguments
from miwols._typing import Array, EstimandName, Link, Missing

WeightingName = Literal["abs", "ipw", "sipw", "att", "atc", "unw"]


class MIWOLSModel(CausalModel):
    r"""
    Doubly robust weighted regression with partly missing confounders.

    Most analyses start from `from_formula`. This constructor takes arrays, in
    which NaN is missing. It adds an intercept to each design that has none.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The treatment-free model's columns, without the treatment.
    treatment : array_like
        The treatment: two levels, or a text or category with more.
    exog_propensity : array_like, optional
        The treatment model's columns. Needed unless the weighting is ``"unw"`` or
        `propensity` is given.
    exog_blip : array_like, optional
        The columns that modify the effect. By default it is constant.
    weighting, missing, treated, propensity, sample_weights, family, exposure : optional
        As in `from_formula`.
    estimand, trim, exact_balance, reference, treatment_link, freq_weights : optional
        As in `from_formula`.

    Notes
    -----
    With :math:`B` the treatment-free design, :math:`P` the blip design and
    :math:`X = [B, zP]`, the estimate solves

    .. math:: \sum_i w(z_i, \hat p_i)\, X_i\, (y_i - X_i^\top \theta) = 0,

    where :math:`\hat p` comes from a logistic regression. If the weights satisfy
    :math:`p\,w(1, p) \propto (1 - p)\,w(0, p)`, the blip is consistent when either
    the treatment model or the treatment-free model is right.

    With a `family`, the residual is :math:`y_i` less the inverse link of
    :math:`X_i^\top \theta`. The averages are then doubly robust, and the
    coefficients need not be.

    `loglike` and its derivatives belong to a weighted working model.
    They are no basis for AIC or likelihood-ratio tests.

    Examples
    --------
    >>> import miwols
    >>> nhefs = miwols.datasets.load_nhefs().dropna(subset="wt82_71")
    >>> res = miwols.MIWOLSModel.from_formula(
    ...     "wt82_71 ~ sex + age + income", nhefs, treatment="qsmk ~ sex + age + income"
    ... ).fit()
    >>> res.params.index.tolist()
    ['Intercept', 'sex', 'age', 'income', 'missing(income)', 'qsmk']
    """

    @public
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        treatment: Any,
        exog_propensity: Any = None,
        exog_blip: Any = None,
        estimand: EstimandName = None,
        trim: float | None = None,
        exact_balance: bool = False,
        weighting: WeightingName | WeightFunction | None = None,
        missing: Missing = "indicator",
        treated: Any = None,
        propensity: Any = None,
        sample_weights: Any = None,
        freq_weights: Any = None,
        family: Any = None,
        exposure: Any = None,
        reference: Any = None,
        treatment_link: Link = "logit",
    ) -> None:
        self._estimator = choose_estimator(weighting, estimand)
        self._read_arrays(locals())

    @classmethod
    @public
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        treatment: str,
        blip: str = "~ 1",
        estimand: EstimandName = None,
        trim: float | None = None,
        exact_balance: bool = False,
        weighting: WeightingName | WeightFunction | None = None,
        missing: Missing = "indicator",
        treated: Any = None,
        propensity: Any = None,
        sample_weights: Any = None,
        freq_weights: Any = None,
        family: Any = None,
        exposure: Any = None,
        reference: Any = None,
        treatment_link: Link = "logit",
        censoring: str | None = None,
        horizon: Any = None,
        hazard: bool | str = False,
        impute: Any = None,
        collapse: bool = False,
        eval_env: Any = None,
    ) -> Self:
        """
        Build the model from formulas, written as if nothing were missing.

        Parameters
        ----------
        formula : str
            The outcome and the treatment-free terms, as in ``"y ~ age + income"``.
            A censored time is ``Surv(time, event)`` or ``Surv(time, code, cause=2)``.
            Counts of a yes/no outcome are ``cbind(successes, failures)``.
            Formulas are Python code, so never take one from an untrusted source.
        data : DataFrame
            A pandas or Polars frame, an Arrow table or a dict of columns.
        subset : array_like, optional
            The rows to use: booleans, or labels of the index.
        treatment : str
            The treatment model, as in ``"z ~ age + income"``. With `propensity`
            or ``weighting="unw"``, the column's name alone will do. A text, a category
            or a ``C(code)`` with three levels or more gets a multinomial logit.
        blip : str
            The terms that the effect varies with. Any that the treatment-free
            model lacks are added to it.
        estimand : {"ATE", "ATT", "ATC", "ATO"}, optional
            Whose effect to estimate: that in everyone, in the treated, in the
            untreated, or in the overlap population. Any letter case will do, as will
            ``"all"``, ``"treated"``, ``"untreated"`` and ``"overlap"``. It picks the
            weights, and is the population of every summary, table, plot and report.
        trim : float, optional
            Keep only the rows with at least this chance of every arm, and fit
            everything afresh to them. 0.1 keeps propensities from 0.1 to 0.9.
        exact_balance : bool
            Whether to tilt the weights until every arm has the population's mean of
            each term of the treatment model, indicators included. Without an
            `estimand`, that of the `weighting` is taken as stated.
        weighting : {"abs", "ipw", "sipw", "att", "atc", "unw"} or callable, optional
            Overlap, inverse probability or stabilised weights; weights to the
            treated or to the untreated; none; or a function ``w(z, p)`` of two
            arrays. By default those of the `estimand`, and without one ``"abs"``.
            If both are given, the fit is augmented to reach the estimand.
        missing : {"indicator", "pattern", "drop", "raise"}
            For missing confounders: add indicators, fit each missingness pattern
            its own coefficients, keep the complete cases, or refuse. Rows with no
            treatment, or no outcome and no `censoring`, are dropped with a warning.
        treated : optional
            The treated level. By default 1, True or "yes", else the second level. With
            several arms, it names the arm whose people the ATT is for.
        propensity : str, float or array_like, optional
            Known probabilities of treatment, as in a trial.
        sample_weights : str or array_like, optional
            Survey weights: a column's name or a value per row.
        freq_weights : str or array_like, optional
            The number of people that each row stands for, as in a published table.
            Every result is that of the rows repeated so many times.
        collapse : bool
            Whether to have the data's own engine count the rows that are alike, and
            fit just those cells. The estimates and errors are those of the rows. It
            suits a DuckDB, Polars, Dask or PySpark table of any size, whose columns
            other than the outcome have few values.
        family : {"gaussian", "binomial", "poisson"}, optional
            The outcome model: linear by default, logistic for a yes/no outcome or a
            proportion, or log-linear for a count. statsmodels' objects for these
            families and links work too.
        exposure : str or array_like, optional
            Each row's time at risk, which makes a Poisson model one of rates.
        reference : optional
            The control level. With several arms it is by default the first.
        treatment_link : {"logit", "probit"}
            The link of the treatment model, for two arms.
        censoring : str, optional
            The terms that being lost depends on, as in ``"~ age + income"``. Rows
            with no outcome then stay, and the others are weighted by a logistic
            model that also has the treatment. For a ``Surv`` outcome the terms are
            those of a Cox model of censoring in each arm.
        horizon : float or Timedelta, optional
            For a ``Surv`` outcome, the time up to which the mean is restricted, or
            by which the risk is taken under ``family="binomial"``.
        hazard : bool or str
            For a ``Surv`` outcome, whether to fit a Cox model of the event too: True
            for the terms of `formula` and `blip`, or others as in ``"~ age + year"``.
            Censoring is then dealt with if either that model or the censoring model
            is right. A risk is then fitted by a linear model, whatever the `family`.
        impute : sequence of str or Impute, optional
            Confounders to impute many times over, in place of following `missing`.
            ``fit`` then gives `PooledResults`, and `exog` is the first imputation's.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formulas find names that are not columns. By default the
            caller's; 1 is its caller's, and -1 is nowhere.

        Returns
        -------
        MIWOLSModel
            The model, ready to `fit`.
        """
        estimator = choose_estimator(weighting, estimand)
        options = from_arguments(Options, locals(), estimator=estimator)
        model, namespace = cls._of([], estimator, formula), caller_namespace(eval_env)
        return model._read(data, subset, options, namespace, treatment, blip)

    @property
    def freq_weights(self) -> Array:
        """The people in each row of `exog`, where statsmodels' sandwiches look."""
        return self._spec.frequencies.each(len(self.endog)).copy()

    @cached_property
    def _weights(self) -> Array:
        problem = self._spec.problem
        balancing = (
            self._estimator.weighting(problem.arm_model) * problem.censoring.weights
        )
        return self._spec.selection.weighted(balancing.value)

    def _working(self, params: Any) -> tuple[Array, Array, float]:
        """Give the means, the weighted residuals and the scale that fits them best."""
        weights, mean = self._weights, self.predict(params)
        resid, scale = self._spec.problem.y.value - mean, 1.0
        if self._spec.outcome.family.is_linear:
            scale = weights @ resid**2 / self._spec.sample.count(weights)
        return mean, weights * resid, scale

    def loglike(self, params: Any) -> float:  # type: ignore[override]
        """
        Give the working log-likelihood, with any variance concentrated out.

        Parameters
        ----------
        params : array_like
            The coefficients.

        Returns
        -------
        float
            The value that statsmodels' WLS or GLM gives with the fitted weights.
        """
        (mean, _, variance), weights = self._working(params), self._weights
        if not self._spec.outcome.family.is_linear:
            people = self._spec.frequencies
            given = people.per_person(weights), people.each(len(weights))
            return float(self.family.loglike(self._spec.outcome.values, mean, *given))
        people = self._spec.frequencies[weights > 0]
        positive = people.per_person(weights[weights > 0])
        each = 1 + np.log(2 * np.pi * variance / positive)
        return float(-people.in_all(each).sum() / 2)

    def score_obs(self, params: Any) -> Array:
        """
        Give each row's contribution to `score`.

        Parameters
        ----------
        params : array_like
            The coefficients.

        Returns
        -------
        ndarray
            A row per observation and a column per coefficient.
        """
        _, weighted, variance = self._working(params)
        return self.exog * (weighted / variance)[:, None]

    def score(self, params: Any) -> Array:  # type: ignore[override]
        """
        Give the gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            The coefficients.

        Returns
        -------
        ndarray
            Zero at the estimate.
        """
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:  # type: ignore[override]
        """
        Give the second derivatives of `loglike`.

        Parameters
        ----------
        params : array_like
            The coefficients.

        Returns
        -------
        ndarray
            A square matrix. Its inverse is not a valid covariance here.
        """
        (mean, _, scale), family = self._working(params), self._spec.outcome.family
        weights = self._weights * family.variance(mean) / scale
        score = self.score(params) * family.is_linear  # Only that scale is estimated.
        people = self._spec.sample.count(self._weights)
        through_scale = 2 * np.outer(score, score) / people
        return through_scale - self.exog.T * weights @ self.exog

    def information(self, params: Any) -> Array:  # type: ignore[override]
        """
        Give the observed information of the working model.

        Parameters
        ----------
        params : array_like
            The coefficients.

        Returns
        -------
        ndarray
            The negative of `hessian`.
        """
        return -self.hessian(params)


class GEstimationModel(CausalModel):
    r"""
    G-estimation of the blip, with partly missing confounders.

    This constructor and `from_formula` take the arguments of `MIWOLSModel`, less
    ``weighting``.

    Notes
    -----
    With :math:`B` the treatment-free design and :math:`P` the blip design, the
    estimate solves

    .. math:: \sum_i \begin{pmatrix} B_i \\ (z_i - \hat p_i) P_i \end{pmatrix}
              (y_i - B_i^\top \beta - z_i P_i^\top \psi) = 0.

    With ``family="poisson"`` or ``"binomial"`` the blip is a conditional log ratio
    or log odds ratio, and is still doubly robust.

    ``dose="linear"`` takes an amount as the treatment, with least squares for
    :math:`\hat p`. ``dose="quadratic"`` adds :math:`z^2 P` to the blip, with the
    instrument :math:`(z^2 - \hat p^2 - \hat\sigma^2) P`.
    See `MIWOLSResults.dose_response`.
    """

    _estimator = ESTIMATORS["gest"]


class AIPWModel(CausalModel):
    r"""
    Augmented inverse probability weighting, with partly missing confounders.

    This constructor and `from_formula` take the arguments of `MIWOLSModel`, less
    ``weighting``. The results' ``params`` hold only each arm's average effect.
    ``blip`` lists the terms that interact with the treatment in the outcome model.

    Notes
    -----
    With :math:`m_1` and :math:`m_0` from the unweighted outcome model, the
    estimate is the mean of

    .. math:: m_1 - m_0 + \frac{z (y - m_1)}{\hat p}
              - \frac{(1 - z)(y - m_0)}{1 - \hat p}.
    """

    _estimator = ESTIMATORS["aipw"]
