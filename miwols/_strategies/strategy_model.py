"""The user's description of strategies that are sustained over visits."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from miwols._calls import public
from miwols._checks import emit
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.parse import caller_namespace
from miwols._saving.saved_model import SavedModel
from miwols._strategies.strategy_fit import fit_trial
from miwols._strategies.strategy_results import StrategyResults
from miwols._strategies.strategy_saving import read_saved_trial, write_trial
from miwols._strategies.trial import Trial
from miwols._strategies.trial_reading import Protocol, check_protocol, read_trial
from miwols._study.options import from_arguments
from miwols._typing import Record


class StrategyModel(SavedModel):
    """
    The outcome if everyone followed a rule at every visit, and nobody were lost.

    Build one with `from_formula`.

    Notes
    -----
    The data has a row for each person at each visit. Within a row come the covariates,
    then the treatment, then any loss, and then the event. The estimator is weighted
    iterated regression, with indicators for missing confounders. It is right if
    either the models of treatment and loss or the outcome regressions are.

    References
    ----------
    Bang, H. and Robins, J. M. (2005). Doubly robust estimation in missing data and
    causal inference models. *Biometrics* 61, 962-973.

    Examples
    --------
    >>> import miwols
    >>> visits = miwols.datasets.make_visits(2000, seed=0)
    >>> t = "age + last(lab)"
    >>> res = miwols.StrategyModel.from_formula(
    ...     f"event ~ {t}",
    ...     visits,
    ...     treatment=f"drug ~ C(visit) + {t} + lag(drug)",
    ...     censoring=f"lost ~ {t} + drug",
    ...     id="id",
    ...     time="visit",
    ...     family="binomial",
    ...     strategies={"never": 0, "always": 1},
    ... ).fit()
    >>> list(res.average_effect().index)
    ['always vs never']
    """

    _trial: Trial

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise MIWOLSError("Build the model with StrategyModel.from_formula().")

    @classmethod
    @public
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        treatment: str,
        id: Any,
        time: Any,
        strategies: Mapping[str, Any],
        censoring: str | None = None,
        family: Any = None,
        horizon: Any = None,
        at_end: bool | None = None,
        cause: int | None = None,
        weighting: Literal["ipw", "unw"] = "ipw",
        treated: Any = None,
        sample_weights: Any = None,
        estimand: str | None = None,
        eval_env: Any = None,
    ) -> Self:
        """
        Build the model from formulas, on a table of visits.

        Parameters
        ----------
        formula : str
            The outcome and the terms of its regression at each visit, as in ``"event ~
            age + last(lab)"``. Any treatment among them is set by the strategy. Every
            formula may use ``last(x)``, ``lag(x)`` and ``ever(condition)``.
        data, subset : see `MIWOLSModel.from_formula`
            A row for each person at each visit, in any order. A person's rows stop at
            a loss or an event.
        treatment : str
            The treatment's column and its model, which is pooled over the visits.
        id, time : str or array_like
            Each row's person, and its visit as a number or a date at even steps.
        strategies : dict
            From each name to its rule, with the reference first. A rule is a level of
            the treatment, a list with a level for each visit, or a string: a condition
            under which to treat, or an expression that gives a level.
        censoring : str, optional
            A flag of the row in which a person is lost, and its pooled logistic model,
            as in ``"lost ~ age + drug"``.
        family : {"gaussian", "binomial", "poisson"}, optional
            That of the outcome regressions. An event needs ``"binomial"``.
        horizon : optional
            The last visit whose row is read; by default the last that there is.
        at_end : bool, optional
            Whether to read the outcome at the horizon alone, and not as an event that
            ends follow-up. Every family but the binomial implies it.
        cause : int, optional
            The code of the event of interest, if other codes above 0 compete with it.
        weighting : {"ipw", "unw"}
            ``"unw"`` weights all followers alike, and is not doubly robust.
        treated : optional
            The level that a true condition gives, if it is not plain from the labels.
        sample_weights : str or array_like, optional
            A survey or sampling weight, the same in all of a person's rows.
        estimand : {"ATE"}, optional
            The effect is always in everyone at the first visit.
        eval_env : optional
            As in `MIWOLSModel.from_formula`.

        Returns
        -------
        StrategyModel
            The model, ready to `fit`.
        """
        protocol = from_arguments(Protocol, locals())
        check_protocol(protocol)
        trial = read_trial(
            Sample.of(data, subset), protocol, caller_namespace(eval_env)
        )
        emit(trial.notes)
        return cls._of(trial)

    @classmethod
    def _of(cls, trial: Trial) -> Self:
        model = cls.__new__(cls)
        model._trial = trial
        return model

    @public
    def fit(
        self,
        cov_type: Literal["HC0", "HC2", "HC3", "cluster", "bootstrap"] = "HC3",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        adjust_propensity: bool = True,
    ) -> StrategyResults:
        """
        Fit each strategy's regressions, from the horizon back to the first visit.

        Parameters
        ----------
        cov_type : {"HC3", "HC0", "HC2", "cluster", "bootstrap"}
            Each treats a person as one unit, and allows for the estimated weights.
        cov_kwds : dict, optional
            As in `MIWOLSModel.fit`. Any ``groups`` must be clusters of whole people.
        use_t : bool, optional
            With clusters, whether to use the t distribution.
        adjust_propensity : bool
            Whether a sandwich allows for the models of treatment and loss.

        Returns
        -------
        StrategyResults
            Each strategy's risk or mean, their contrasts and their diagnostics.
        """
        fit = fit_trial(self._trial, cov_type, cov_kwds, use_t, adjust_propensity)
        emit(fit.notes, fit.trial.notes)
        return StrategyResults(self, fit)

    def __repr__(self) -> str:
        trial = self._trial
        strategies, people = trial.strategies, trial.counts["people"]
        visits = count(len(trial.times), "visit")
        lines = [
            f"StrategyModel of {people:,} people, over {visits}",
            *(f"{name} model: {formula}" for name, formula in trial.models.items()),
            *map("{}: {}".format, strategies.levels, strategies.rules),
        ]
        return "\n  ".join(lines)

    def _saved(self, has_rows: bool) -> Record:
        return {"trial": write_trial(self._trial, has_rows)}

    def _restore(self, saved: Record) -> None:
        self._trial = read_saved_trial(**saved["trial"])
