"""The user's description of a regime, and how it is fitted."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from miwols._calls import public
from miwols._checks import emit
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_flag
from miwols._estimators.registry import choose_estimator
from miwols._estimators.weighting_function import WeightFunction
from miwols._formula.constants import Namespace
from miwols._formula.formulas import (
    Formulas,
    is_lone,
    lone_response,
    right_side,
    treatment_of,
    treatment_terms,
)
from miwols._formula.parse import Parser, caller_namespace
from miwols._pickling import PickledPublicly
from miwols._regimes.eligibility import check_conditions, select_stages
from miwols._regimes.regime import Regime
from miwols._regimes.regime_fit import fit_regime
from miwols._regimes.regime_results import RegimeResults
from miwols._saving.saved_model import SavedModel
from miwols._saving.schema import read_model, write_model
from miwols._study.options import Options, from_arguments
from miwols._study.refusals import refuse
from miwols._study.specification import specify
from miwols._study.study_features import check_study
from miwols._study.treatment_reading import read_treatment
from miwols._typing import CovType, Missing, Record


@dataclass(frozen=True)
class Stage(PickledPublicly):
    """
    One decision of a regime. Its formulas may use only what was known by then.

    Attributes
    ----------
    treatment : str
        The treatment model, as in ``"a2 ~ x2 + a1"``.
    treatment_free : str
        The treatment-free terms, as in ``"~ x1 + a1 + x2"``.
    blip : str
        The terms that the effect, and so the rule, varies with.
    treated, propensity, reference, treatment_link : optional
        As in `MIWOLSModel.from_formula`.
    eligible : str, optional
        Who faces this decision, as in ``"responded == 0"``; by default everyone. The
        others stay in the earlier stages, and need none of this one's columns.
    """

    treatment: str
    treatment_free: str = "~ 1"
    blip: str = "~ 1"
    treated: Any = None
    propensity: Any = None
    reference: Any = None
    treatment_link: str = "logit"
    eligible: str | None = None


Stage.__init__ = public(Stage.__init__)  # type: ignore[method-assign]


class RegimeModel(SavedModel):
    """
    Several treatment decisions in sequence, with partly missing confounders.

    Build one with `from_formula`.

    Notes
    -----
    The stages are fitted from last to first. Each earlier stage's outcome is the
    observed one plus the estimated regrets of the later decisions, as in dynamic
    weighted least squares. The paper proves double robustness for one stage only.
    """

    _regime: Regime

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise MIWOLSError("Build a regime with RegimeModel.from_formula().")

    @classmethod
    @public
    def from_formula(
        cls,
        outcome: str,
        data: Any,
        subset: Any = None,
        *,
        stages: Sequence[Stage],
        weighting: Literal["abs", "ipw", "sipw", "att", "atc", "unw", "gest"]
        | WeightFunction = "abs",
        maximize: bool = True,
        missing: Missing = "indicator",
        sample_weights: Any = None,
        censoring: str | None = None,
        eval_env: Any = None,
    ) -> Self:
        """
        Build the model from each stage's formulas.

        Parameters
        ----------
        outcome : str
            The final outcome: a column's name, or an expression.
        data, subset : see `MIWOLSModel.from_formula`
            One row per person. A row that lacks the outcome, or a treatment that it was
            eligible for, is dropped from every stage, with a warning.
        stages : sequence of Stage
            The decisions, earliest first.
        weighting : {"abs", "ipw", "sipw", "att", "atc", "unw", "gest"} or callable
            As for one stage. ``"gest"`` is G-estimation, and ``"unw"`` is
            Q-learning in its regret form.
        maximize : bool
            Whether a larger outcome is better.
        censoring : str, optional
            The terms of one logistic model of having the outcome, to which every
            treatment is added. Rows that lack only the outcome are then kept.
        missing, sample_weights, eval_env : optional
            As in `MIWOLSModel.from_formula`.

        Returns
        -------
        RegimeModel
            The model, ready to `fit`.
        """
        estimator = choose_estimator(weighting, others=["gest"])
        if not (
            isinstance(stages, Sequence)
            and stages
            and all(isinstance(s, Stage) for s in stages)
        ):
            raise MIWOLSError("stages must be a list of miwols.Stage, earliest first.")
        options = [
            from_arguments(Options, vars(stage), estimator=estimator, is_regime=True)
            for stage in stages
        ]
        for of_stage in options:
            check_study(of_stage)
        eligible = [stage.eligible for stage in stages]
        check_conditions(eligible)
        has = {"eligible": any(eligible), "censoring": censoring is not None}
        refuse(has, about="eligible")
        sample, namespace = Sample.of(data, subset), caller_namespace(eval_env)
        formulas = [_parsed(outcome, stage, sample, namespace) for stage in stages]
        _check_order(formulas)
        if censoring is not None:
            parser, treatments = (
                Parser(sample, namespace),
                tuple(f.treatment for f in formulas),
            )
            terms = right_side(parser, censoring, "censoring")
            formulas = [
                replace(
                    f,
                    censoring=terms,
                    treatments=treatments,
                    notes=(*f.notes, *parser.notes),
                )
                for f in formulas
            ]
        of_rows = Options(missing=missing, sample_weights=sample_weights)
        selections = select_stages(sample, formulas, eligible, of_rows)
        studies = list(zip(selections, formulas, options, strict=True))
        for rows, parsed, of_stage in studies:  # Refuse before any has its designs.
            read_treatment(parsed, rows.sample, of_stage, [])
        specs = list(itertools.starmap(specify, studies))
        for spec in specs:
            spec.check_for(estimator)
        regime = Regime(specs, estimator, check_flag("maximize", maximize), eligible)
        emit(regime.notes)
        return cls._of(regime)

    @classmethod
    def _of(cls, regime: Regime) -> Self:
        model = cls.__new__(cls)
        model._regime = regime
        return model

    @public
    def fit(
        self,
        cov_type: CovType | Literal["m-out-of-n"] = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        adjust_propensity: bool = True,
    ) -> RegimeResults:
        """
        Fit the stages backwards.

        Parameters
        ----------
        cov_type : str
            Any of `MIWOLSModel.fit`'s, or ``"m-out-of-n"``. The sandwiches stack the
            equations of all stages, and the bootstraps repeat the whole procedure.
        cov_kwds : dict, optional
            As in `MIWOLSModel.fit`. ``"m-out-of-n"`` takes the bootstrap's, and
            ``a`` (0.1): it draws ``m = n ** ((1 + a * (1 - share)) / (1 + a))``
            rows, where ``share`` have a later decision too close to call.
        use_t, adjust_propensity : bool, optional
            As in `MIWOLSModel.fit`.

        Returns
        -------
        RegimeResults
            Each stage's results, the rules and the regime's mean outcome.
        """
        fit = fit_regime(self._regime, cov_type, cov_kwds, use_t, adjust_propensity)
        emit(fit.notes, self._regime.notes)
        return RegimeResults(self, fit)

    def __repr__(self) -> str:
        specs = self._regime.specs
        outcome, rows = specs[0].outcome.name, specs[0].selection.used
        lines = [f"RegimeModel of {outcome}, on {rows:,} rows"]
        for i, spec in enumerate(specs):
            condition = self._regime.eligible[i]
            who = [f"{'eligible:':<16}{condition}"] if condition else []
            lines.append("\n  ".join([f"stages[{i}]", *who, *spec.description]))
        return "\n".join(lines)

    def _saved(self, has_rows: bool) -> Record:
        regime = self._regime
        specs, estimator = regime.specs, regime.estimator
        if any(regime.eligible):  # Each stage then has rows of its own.
            each = [write_model([spec], estimator, has_rows) for spec in specs]
            model = {"each": each, "eligible": list(regime.eligible)}
        else:
            model = write_model(specs, estimator, has_rows)
        return {"model": model, "maximize": regime.maximize}

    def _restore(self, saved: Record) -> None:
        model = saved["model"]
        read = [read_model(**written) for written in model.get("each", [model])]
        specs = [spec for of_rows, _ in read for spec in of_rows]
        eligible = model.get("eligible", [None] * len(specs))
        self._regime = Regime(specs, read[0][1], saved["maximize"], eligible)


def _parsed(
    outcome: Any, stage: Stage, sample: Sample, namespace: Namespace
) -> Formulas:
    if not is_lone(outcome, sample):
        raise MIWOLSError(
            f"A regime takes the outcome alone, as in 'y', not {outcome!r}. Each "
            "Stage has its own treatment_free terms."
        )
    parser = Parser(sample, namespace)
    return Formulas(
        lone_response(parser, outcome, "outcome"),
        treatment_of(parser, stage.treatment),
        treatment_terms(parser, stage.treatment),
        right_side(parser, stage.treatment_free, "treatment_free"),
        right_side(parser, stage.blip, "blip"),
        tuple(parser.notes),
    )


def _check_order(stages: Sequence[Formulas]) -> None:
    for earlier, later in itertools.combinations(stages, 2):
        if earlier.treatment.name == later.treatment.name:
            raise MIWOLSError(
                f"Two stages have the treatment {later.treatment.name!r}. Give each "
                "decision its own column."
            )
        if set(later.treatment.columns) <= set(earlier.confounders):
            raise MIWOLSError(
                f"The stage of {earlier.treatment.name!r} uses the later treatment "
                f"{later.treatment.name!r}. A stage may use only what was known before "
                "its decision: remove the term, and list the stages earliest first."
            )
