"""What the three single-stage models share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, Model

from miwols._calls import public
from miwols._checks import emit
from miwols._covariance.cov_types import design_columns
from miwols._covariance.covariance import Covariance
from miwols._data.sample import Sample
from miwols._diagnostics.clustered_gaps import clustered_gap_notes
from miwols._errors import UnsupportedError
from miwols._estimators.estimator import Estimator
from miwols._estimators.populations import read_estimand
from miwols._estimators.problem import outcome_design
from miwols._estimators.registry import estimator_named
from miwols._formula.constants import Namespace
from miwols._formula.formulas import Formulas, array_formulas
from miwols._formula.parse import caller_namespace
from miwols._imputation.completed import imputed
from miwols._inference.doubts import study_notes
from miwols._inference.fit import Fit
from miwols._inference.fit_checks import checked
from miwols._inference.pooling import PooledFit
from miwols._inference.repeats import together
from miwols._inference.trimming_error import covariance_of_study
from miwols._learning.crossfit import clusters_of, cross_fitted, prepared
from miwols._learning.crossfit_settings import CrossFit, check_learners
from miwols._learning.folds import check_folds
from miwols._numerics.fitted import Fitted
from miwols._parallel import progress_bar
from miwols._results.pooled import PooledResults
from miwols._results.results import MIWOLSResults
from miwols._saving.members import read_study, write_study
from miwols._saving.saved_model import SavedModel
from miwols._study.collapse import Collapsed, open_study
from miwols._study.counts import counted, person_by_person
from miwols._study.options import Options, from_arguments
from miwols._study.outcome_reading import STATSMODELS_FAMILIES
from miwols._study.specification import Specification
from miwols._study.study_features import check_study
from miwols._study.trimming import specify_study
from miwols._typing import Array, CovType, EstimandName, Link, Missing, Record


class CausalModel(SavedModel, LikelihoodModel):  # type: ignore[misc]
    """
    A model of one treatment.

    statsmodels' constructor is not called: it would copy and scan the outcome
    design, which fitting does not need. `exog` and `data` are built on request.
    """

    _estimator: Estimator
    # One for each imputation, or for each split that was saved.
    _specs: Sequence[Specification]
    _learners: CrossFit | None = None
    _collapsed: Collapsed | None = None
    formula: str | None = None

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
        missing: Missing = "indicator",
        treated: Any = None,
        propensity: Any = None,
        sample_weights: Any = None,
        freq_weights: Any = None,
        family: Any = None,
        exposure: Any = None,
        reference: Any = None,
        treatment_link: Link = "logit",
        dose: Literal["linear", "quadratic"] | None = None,
        learners: CrossFit | None = None,
    ) -> None:
        self._read_arrays(locals())

    def _read_arrays(self, arguments: Mapping[str, Any]) -> None:
        options = from_arguments(Options, arguments, estimator=self._estimator)
        check_study(options)
        names = "endog", "treatment", "exog", "exog_blip", "exog_propensity"
        sample, formulas = array_formulas(*(arguments[name] for name in names))
        emit(self._specify(sample, formulas, options)._spec.notes)

    @classmethod
    @public
    def from_formula(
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
        missing: Missing = "indicator",
        treated: Any = None,
        propensity: Any = None,
        sample_weights: Any = None,
        freq_weights: Any = None,
        family: Any = None,
        exposure: Any = None,
        reference: Any = None,
        treatment_link: Link = "logit",
        dose: Literal["linear", "quadratic"] | None = None,
        learners: CrossFit | None = None,
        censoring: str | None = None,
        horizon: Any = None,
        hazard: bool | str = False,
        impute: Any = None,
        collapse: bool = False,
        eval_env: Any = None,
    ) -> Self:
        """
        Build the model from formulas.

        The arguments are those of `MIWOLSModel.from_formula`, less ``weighting``.
        `GEstimationModel` also takes ``dose``. Both take ``learners``, which is a
        `CrossFit`.
        """
        options = from_arguments(Options, locals(), estimator=cls._estimator)
        model = cls._of([], cls._estimator, formula)
        namespace = caller_namespace(eval_env)
        return model._read(data, subset, options, namespace, treatment, blip)

    def _read(
        self,
        data: Any,
        subset: Any,
        options: Options,
        namespace: Namespace,
        *terms: str,
    ) -> Self:
        """Read the data for the formula, and the `terms` of the treatment and blip."""
        sample, formulas, self._collapsed = open_study(
            data, subset, options, namespace, (self.formula, *terms)
        )
        emit(self._specify(sample, formulas, options)._spec.notes)
        return self

    def _grouped_by(self, *arguments: Any) -> Self:
        """Give the model with cells that also tell apart any columns that are named."""
        if self._collapsed is None or not (finer := self._collapsed.finer(arguments)):
            return self
        model = self._of([], self._estimator, self.formula)
        model._collapsed = finer
        return model._specify(finer.cells, finer.formulas, finer.options)

    def _specify(self, sample: Sample, formulas: Formulas, options: Options) -> Self:
        sample, options = counted(sample, formulas, options)
        if options.impute is not None or options.learners is not None:
            sample = person_by_person(sample)
        if options.exact_balance and options.estimand is None:
            # The weights are to balance their own population exactly.
            options = replace(options, estimand=self._estimator.weighting.target.name)
        if options.learners is not None:
            check_learners(options.learners)
            self._estimator = estimator_named(f"learned {self._estimator.name}")
        self._estimator = self._estimator.aimed_at(read_estimand(options.estimand))
        if options.impute is None:
            self._specs = [specify_study(sample, formulas, options)]
        else:
            self._specs = imputed(sample, formulas, options)
        self._spec.check_for(self._estimator)
        if options.learners is not None:
            self._learners = prepared(options.learners, self._spec)
        return self

    @classmethod
    def _of(
        cls,
        specs: Sequence[Specification],
        estimator: Estimator,
        formula: str | None = None,
    ) -> Self:
        model = cls.__new__(cls)
        model._specs, model._estimator, model.formula = specs, estimator, formula
        return model

    @property
    def _spec(self) -> Specification:
        return self._specs[0]

    @public
    def fit(
        self,
        cov_type: CovType = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        adjust_propensity: bool = True,
        start_params: Any = None,
    ) -> MIWOLSResults:
        """
        Fit the treatment model and solve the estimating equations.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "survey", "bootstrap"}
            The covariance. With small samples or extreme weights, use ``"HC2"``
            and ``use_t=True``. With few clusters, use ``"CR2"``.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups`` (a column's name, or a label for each row
            of the original data; a list of two for two-way clusters) and
            ``use_correction`` (True). For ``"CR2"``: ``groups``. For ``"survey"``:
            ``strata``, ``groups`` for the primary units, and ``single_unit``
            (``"raise"``, ``"center"`` or ``"certainty"``). For ``"bootstrap"``:
            ``reps`` (1000), ``seed``, ``groups``, ``n_jobs`` (as in joblib) and
            ``progress`` (True).
        use_t : bool, optional
            Whether to use the t distribution, as ``"CR2"`` and ``"survey"`` do by
            default. With ``"HC2"`` and ``"CR2"`` each coefficient or contrast has
            Bell and McCaffrey's degrees of freedom. Otherwise they are rows less
            coefficients, clusters less one, or units less strata.
        adjust_propensity : bool
            Whether the sandwich allows for the estimated propensities. If False,
            the weights count as known, as in statsmodels' WLS.
        start_params : array_like, optional
            Accepted for the sake of statsmodels' ``MICE``. No solution depends on it.

        Returns
        -------
        MIWOLSResults
            The estimates and everything derived from them. With ``impute=``, they are
            `PooledResults`.
        """
        arguments = cov_type, cov_kwds, use_t, adjust_propensity
        results = self._grouped_by(design_columns(cov_kwds))._fitted(*arguments)
        told = self._spec.notes
        emit((note for note in study_notes(results._fit) if note not in told), told)
        return results

    def _fitted(self, *arguments: Any) -> MIWOLSResults:
        covariance = covariance_of_study(self._spec, *arguments)
        specs = self._specs
        if self._learners is not None:
            by_arm = not self._estimator.reports_coefficients
            specs = cross_fitted(
                self._learners, self._spec, by_arm, clusters_of(covariance)
            )
        for spec in self._specs:  # A saved model has its predictions, not its learners.
            if spec.learned is not None:
                check_folds(spec, spec.learned.folds, clusters_of(covariance))
        fit = checked_fit(specs, self._estimator, covariance)
        kind = PooledResults if isinstance(fit, PooledFit) else MIWOLSResults
        results = kind(self, fit)
        if self._collapsed is not None:
            results._regroup = partial(self._refitted, arguments)
        return results

    def _refitted(self, arguments: Any, named: Any) -> MIWOLSResults | None:
        finer = self._grouped_by(named)
        return None if finer is self else finer._fitted(*arguments)

    @property
    def endog(self) -> Array:
        """The outcome in the rows used; NaN where it is unseen."""
        return self._spec.outcome.where_seen(self._spec.problem.y.value.copy())

    @cached_property
    def exog(self) -> Array:
        """The outcome design: the treatment-free columns, then the blip's times z."""
        return np.asarray(self._spec.problem.design())

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._spec.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        return self._spec.exog_names

    @property
    def family(self) -> Any:
        """The outcome's family, as statsmodels' object."""
        family = self._spec.outcome.family
        return STATSMODELS_FAMILIES["gaussian" if family.is_linear else family.name]()

    @property
    def k_constant(self) -> int:
        """1 if the design has an intercept, or dummies that add up to one; else 0."""
        return int(self._spec.spans_constant)

    @cached_property
    def data(self) -> Any:
        """The labelled design, in the form that statsmodels' tools expect."""
        spec = self._spec
        # After remove_data these are empty, and still name the columns.
        index, z = spec.selection.sample.index, spec.treatment.z
        endog = pd.Series(
            self.endog if len(index) else spec.outcome.values,
            index,
            name=self.endog_names,
            copy=True,
        )
        design = outcome_design(
            spec.free.matrix, spec.blip.matrix, *spec.treatment.terms(z)
        )
        exog = pd.DataFrame(design, index, self.exog_names, copy=False)
        data = Model(endog, exog, hasconst=False).data
        data.param_names = spec.param_names(self._estimator)
        return data

    def predict(self, params: Any, exog: Any = None) -> Array:
        """
        Give the mean outcome at some coefficients.

        Parameters
        ----------
        params : array_like
            One coefficient per column of `exog`.
        exog : array_like, optional
            A design like the model's own, which is the default.

        Returns
        -------
        ndarray
            The mean. With an exposure, it is a rate for a design that is given.
        """
        eta = np.asarray(self.exog if exog is None else exog) @ np.asarray(params)
        mean = self._spec.outcome.family.mean(Fitted(eta)).value
        return mean * self._spec.problem.exposure if exog is None else mean

    def _no_likelihood(self, params: Any) -> NoReturn:
        """Refuse, since this estimator maximises no likelihood."""
        raise UnsupportedError(
            f"{type(self).__name__} solves estimating equations and has no likelihood. "
            "Use wald_test() on the results to compare models."
        )

    loglike = score = hessian = information = _no_likelihood

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}: {self._estimator.title}"]
        lines += [f"outcome:        {self._spec.outcome.name}", *self._spec.description]
        return "\n  ".join([*lines, f"rows:           {self._spec.selection.used:,}"])

    def _saved(self, has_rows: bool) -> Record:
        model = write_study(self._specs, self._estimator, has_rows)
        if self._learners is not None:
            model["learners"] = dict(vars(self._learners))
        return {"model": model, "formula": self.formula}

    def _restore(self, saved: Record) -> None:
        if learners := saved["model"].pop("learners", None):
            self._learners = CrossFit(**learners)
        self._specs, self._estimator = read_study(**saved["model"])
        self.formula = saved["formula"]


def checked_fit(
    specs: Sequence[Specification],
    estimator: Estimator,
    covariance: Covariance,
    of_coefficients: bool = True,
) -> Fit:
    """Fit a study, or each of its imputations or splits."""
    record = specs[0].selection.imputed
    is_shown = len(specs) > 1 and record is not None and record.progress
    fits = [
        checked(Fit(spec, estimator, covariance).run(), of_coefficients)
        for spec in (progress_bar("Fitting", True, specs) if is_shown else specs)
    ]
    if notes := clustered_gap_notes(whole := together(fits)):
        for fit in fits:  # The members carry these, so that they are saved.
            fit.notes = (*fit.notes, *notes)
        return together(fits)
    return whole
