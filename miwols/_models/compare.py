"""One table of average effects from many estimators."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._checks import Note, emit, found, phrase
from miwols._covariance.cov_types import design_columns
from miwols._covariance.estimate import Estimate, estimate_frame
from miwols._errors import MIWOLSError, check_alpha
from miwols._estimators.averaging import BLIP
from miwols._estimators.populations import ALL, OVERLAP
from miwols._estimators.registry import estimator_named
from miwols._estimators.weightings import weighting_for
from miwols._formula.parse import caller_namespace
from miwols._imputation.completed import imputed
from miwols._inference.answer import Answer, ask
from miwols._inference.doubts import effects_of
from miwols._inference.estimates import with_doubts
from miwols._inference.fit import Fit
from miwols._inference.trimming_error import covariance_of_study
from miwols._models.causal_model import checked_fit
from miwols._study.collapse import open_study
from miwols._study.counts import counted, person_by_person
from miwols._study.options import Options, from_arguments
from miwols._study.selection import select_rows
from miwols._study.specification import Specification, specify
from miwols._study.trimming import specify_study
from miwols._typing import CovType, EstimandName, Link, Missing, Scale


@public
def compare(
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
    censoring: str | None = None,
    horizon: Any = None,
    hazard: bool | str = False,
    impute: Any = None,
    collapse: bool = False,
    scale: Scale = "difference",
    cov_type: CovType = "HC0",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    adjust_propensity: bool = True,
    alpha: float = 0.05,
    eval_env: Any = None,
) -> pd.DataFrame:
    """
    Estimate the average effect in nine ways.

    Parameters
    ----------
    formula, data, subset, treatment, blip, missing : see `MIWOLSModel.from_formula`
        The models, shared by every estimator.
    estimand, trim, exact_balance, treated, propensity, sample_weights : optional
        As in `MIWOLSModel.from_formula`.
    family, exposure, reference, treatment_link, censoring, horizon, hazard : optional
        As in `MIWOLSModel.from_formula`.
    freq_weights, collapse, eval_env : optional
        As in `MIWOLSModel.from_formula`.
    impute : sequence of str or Impute, optional
        Confounders to impute in one further row. The other rows impute nothing.
    scale : {"difference", "ratio", "odds_ratio"}
        As in `MIWOLSResults.average_effect`.
    cov_type, cov_kwds, use_t, adjust_propensity : optional
        As in `MIWOLSModel.fit`.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    DataFrame
        ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper``, ``p_value``,
        ``nobs`` and the ``population`` whose effect a row estimates, with these rows:

        ``unadjusted``
            The arms' own means, so of no one population.
        ``complete case``
            MI-WOLS with ``abs`` weights on the complete rows. NaN, with a warning,
            if they are too few.
        ``propensity only``, ``outcome only``
            Blake's singly robust estimators: ``ipw`` with no outcome model, and
            ``unw``.
        ``abs``, ``ipw``, ``sipw``, ``gest``, ``aipw``
            The doubly robust estimators. A time to an event has ``gest`` only with
            `hazard`. Several arms have none, and a row for each contrast.
        ``imputed``
            With `impute`: as ``abs``, pooled over the imputations.

    Notes
    -----
    With an `estimand`, every adjusted row is for that population. Its weights then
    serve ``complete case``, ``propensity only`` and ``imputed``, and the ATT and ATC
    add a row for theirs. Without one, each row is an average over all rows, except
    that for a linear difference with a constant blip, ``abs`` and ``gest`` describe the
    overlap population.

    Examples
    --------
    >>> import miwols
    >>> nhefs = miwols.datasets.load_nhefs().dropna(subset="wt82_71")
    >>> table = miwols.compare(
    ...     "wt82_71 ~ sex + age + income", nhefs, treatment="qsmk ~ sex + age + income"
    ... )
    >>> table.loc[["complete case", "abs"], "nobs"].tolist()
    [1507, 1566]
    """
    check_alpha(alpha)
    # The table cannot do without its weighted rows. It can without G-estimation.
    options = from_arguments(Options, locals(), estimator=estimator_named("abs"))
    written, namespace = (formula, treatment, blip), caller_namespace(eval_env)
    sample, formulas, _ = open_study(
        data, subset, options, namespace, written, design_columns(cov_kwds)
    )
    sample, options = counted(sample, formulas, options)
    full = specify_study(sample, formulas, options)
    contrasts, stated = full.treatment.main_contrasts, full.population

    def average(
        name: str, spec: Specification, method: str, *imputations: Specification
    ) -> _Row:
        estimator = estimator_named(method).aimed_at(stated)
        spec.check_for(estimator)
        covariance = covariance_of_study(
            spec, cov_type, cov_kwds, use_t, adjust_propensity
        )
        # Augmenting would turn the singly robust rows into AIPW.
        augment = None if estimator.weighting.uses_propensity else False
        # This refuses a bad scale before any bootstrap is run.
        ask(Fit(spec, estimator, covariance), scale=scale, augment=augment)
        fit = checked_fit([spec, *imputations], estimator, covariance, False)
        return _Row.of(name, ask(fit, scale=scale, augment=augment))

    def or_nan(name: str, row: Callable[[], _Row], size: int) -> _Row:
        try:
            return row()
        except MIWOLSError as error:
            note = found("no-estimate", row=name, error=str(error))
            blank = Estimate(np.full(len(contrasts), np.nan), np.eye(len(contrasts)))
            return _Row(blank, size, "none", [note], [True] * len(contrasts))

    def of_complete_cases() -> _Row:
        dropping = replace(options, missing="drop")
        selection = select_rows(
            sample if trim is None else full.sample, [formulas], dropping
        )
        spec = specify(replace(selection, trim=trim), formulas, dropping)
        row = average("complete case", spec, main)
        where, known = phrase("complete-cases"), rows[main].notes
        notes = [note.having(analysis=where) for note in row.notes if note not in known]
        return row._replace(population=f"{row.population}, complete cases", notes=notes)

    main = weighting_for(stated or OVERLAP).name
    rows = {"outcome only": average("outcome only", full, "unw")}
    rows |= {
        m: average(m, full, m) for m in dict.fromkeys(["abs", "ipw", "sipw", main])
    }
    if not full.problem.censoring.follows_outcome and len(contrasts) == 1:
        rows["gest"] = or_nan(
            "gest", lambda: average("gest", full, "gest"), full.selection.used
        )
    rows["aipw"] = average("aipw", full, "aipw")
    if impute is not None:
        first, *others = imputed(person_by_person(sample), formulas, options)
        rows["imputed"] = average("imputed", first, main, *others)
    bare, complete = full.without_outcome_model(), rows[main]
    if any(full.selection.missing_counts.values()) and missing != "drop":
        size = full.sample.count(
            ~full.sample.missing(tuple(full.selection.missing_counts))
        )
        complete = or_nan("complete-case", of_complete_cases, size)
    first_rows = {
        "unadjusted": average("unadjusted", bare, "unw")._replace(population="none"),
        "complete case": complete,
        "propensity only": average(
            "propensity only", bare, weighting_for(stated or ALL).name
        ),
    }
    return _table(first_rows | rows, rows[main], alpha)


class _Row(NamedTuple):
    estimate: Estimate
    nobs: int
    population: str
    notes: list[Note]
    doubted: list[bool]
    answer: Answer | None = None

    @classmethod
    def of(cls, name: str, answer: Answer) -> "_Row":
        fit = answer.fit
        # One coefficient averages to itself anywhere, but is its weights' own effect.
        if answer.averaging is BLIP and fit.spec.has_constant_blip:
            answer = answer.asking(population=fit.estimand.population)
        # The rows are here to differ, so none warns that another would.
        answer = replace(
            answer, has_default_population=False, has_default_averaging=False
        )
        contrasts, population = answer.estimand.contrasts, answer.estimand.population
        names = [repr((name, c) if contrasts[1:] else name) for c in contrasts]
        effects = effects_of(answer, names)
        notes, size = [*effects.told, *effects.notes], fit.spec.selection.used
        return cls(
            effects.parts[0], size, population.name, notes, effects.doubted, answer
        )


def _table(rows: Mapping[str, _Row], main: _Row, alpha: float) -> pd.DataFrame:
    """Stack the rows, and warn of each doubt once."""
    assert main.answer is not None
    fit, estimand = main.answer.fit, main.answer.estimand
    estimates, sizes, populations, notes, doubted, _ = zip(*rows.values(), strict=True)
    index, width = pd.Index(list(rows), name="estimator"), len(estimand.contrasts)
    if width > 1:
        levels = [index, estimand.contrasts]
        index = pd.MultiIndex.from_product(levels, names=[index.name, "contrast"])
    emit(itertools.chain(*notes))
    table = estimate_frame(estimates, index, alpha).assign(
        nobs=np.repeat(sizes, width), population=np.repeat(populations, width).tolist()
    )
    with_doubts(table, list(itertools.chain(*doubted)))
    if fit.is_stated:
        return main.answer.labelled(table, names_population=True)
    fit.spec.labelled(table, estimand.scale)
    if estimand.trim is not None:
        table.columns.name += f", trimmed at {estimand.trim:g}"
    return table
