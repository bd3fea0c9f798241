"""One table of average effects from many estimators."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._covariance.cov_types import choose_covariance, design_columns
from miwols._covariance.estimate import Estimate, estimate_frame
from miwols._errors import MIWOLSError, Note, check_alpha, emit
from miwols._estimators.averaging import BLIP
from miwols._estimators.populations import ALL, OVERLAP
from miwols._estimators.registry import estimator_named
from miwols._estimators.weightings import weighting_for
from miwols._formula.parse import caller_namespace
from miwols._imputation.completed import imputed
from miwols._inference.answer import Answer, ask
from miwols._inference.doubts import has_model_doubts, why_undefined
from miwols._inference.fit import Fit
from miwols._inference.positivity import extrapolation_notes
from miwols._inference.support import FINDINGS, is_unsupported, support_notes
from miwols._models.causal_model import checked_fit
from miwols._presentation.effect_tables import with_doubts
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

    def average(spec: Specification, method: str, *imputations: Specification) -> _Row:
        estimator = estimator_named(method).aimed_at(stated)
        spec.check_for(estimator)
        covariance = choose_covariance(
            spec.sample, cov_type, cov_kwds, use_t, adjust_propensity
        )
        # Augmenting would turn the singly robust rows into AIPW.
        augment = None if estimator.weighting.uses_propensity else False
        # This refuses a bad scale before any bootstrap is run.
        ask(Fit(spec, estimator, covariance), scale=scale, augment=augment)
        fit = checked_fit([spec, *imputations], estimator, covariance, False)
        return _Row.of(ask(fit, scale=scale, augment=augment))

    def or_nan(name: str, row: Callable[[], _Row], size: int) -> _Row:
        try:
            return row()
        except MIWOLSError as error:
            note = Note(f"The {name} estimate is NaN. {error}", warns=True)
            blank = Estimate(np.full(len(contrasts), np.nan), np.eye(len(contrasts)))
            return _Row(blank, size, "none", [note])

    def of_complete_cases() -> _Row:
        dropping = replace(options, missing="drop")
        selection = select_rows(
            sample if trim is None else full.sample, [formulas], dropping
        )
        row = average(specify(replace(selection, trim=trim), formulas, dropping), main)
        notes = [note for note in row.notes if note not in rows[main].notes]
        notes = [replace(note, text=f"Complete cases: {note.text}") for note in notes]
        return row._replace(population=f"{row.population}, complete cases", notes=notes)

    main = weighting_for(stated or OVERLAP).name
    rows = {"outcome only": average(full, "unw")}
    rows |= {m: average(full, m) for m in dict.fromkeys(["abs", "ipw", "sipw", main])}
    if not full.problem.censoring.follows_outcome and len(contrasts) == 1:
        rows["gest"] = or_nan(
            "gest", lambda: average(full, "gest"), full.selection.used
        )
    rows["aipw"] = average(full, "aipw")
    if impute is not None:
        first, *others = imputed(person_by_person(sample), formulas, options)
        rows["imputed"] = average(first, main, *others)
    bare, complete = full.without_outcome_model(), rows[main]
    if any(full.selection.missing_counts.values()) and missing != "drop":
        size = full.sample.count(
            ~full.sample.missing(tuple(full.selection.missing_counts))
        )
        complete = or_nan("complete-case", of_complete_cases, size)
    first_rows = {
        "unadjusted": average(bare, "unw")._replace(population="none"),
        "complete case": complete,
        "propensity only": average(bare, weighting_for(stated or ALL).name),
    }
    return _table(first_rows | rows, rows[main], alpha)


class _Row(NamedTuple):
    estimate: Estimate
    nobs: int
    population: str
    notes: list[Note]
    answer: Answer | None = None

    @classmethod
    def of(cls, answer: Answer) -> "_Row":
        fit, [effects], estimand = answer.fit, answer.effects, answer.estimand
        # One coefficient averages to itself anywhere, but is its weights' own effect.
        if answer.averaging is BLIP and fit.spec.has_constant_blip:
            estimand = fit.estimand
        notes = [
            *fit.spec.notes,
            *fit.notes,
            *extrapolation_notes(fit, estimand.population),
        ]
        if cause := why_undefined(effects):
            notes.append(Note(f"A ratio {cause}. Use scale='difference'.", warns=True))
        return cls(
            effects, fit.spec.selection.used, estimand.population.name, notes, answer
        )


def _table(rows: Mapping[str, _Row], main: _Row, alpha: float) -> pd.DataFrame:
    """Stack the rows, and warn of each doubt once."""
    assert main.answer is not None
    fit, estimand = main.answer.fit, main.answer.estimand
    estimates, sizes, populations, notes, answers = zip(*rows.values(), strict=True)
    index, width = pd.Index(list(rows), name="estimator"), len(estimand.contrasts)
    if width > 1:
        levels = [index, estimand.contrasts]
        index = pd.MultiIndex.from_product(levels, names=[index.name, "contrast"])
    blank = np.full((width, FINDINGS), np.nan)
    findings = np.vstack([blank if a is None else a.support() for a in answers])
    doubts = support_notes(fit, list(map(repr, index)), findings)
    emit(note for group in (*notes, doubts) for note in group)
    table = estimate_frame(estimates, index, alpha).assign(
        nobs=np.repeat(sizes, width), population=np.repeat(populations, width).tolist()
    )
    has_doubts = np.repeat([_has_doubts(row) for row in rows.values()], width)
    with_doubts(table, list(has_doubts | is_unsupported(fit, findings)))
    if fit.is_stated:
        return main.answer.labelled(table, names_population=True)
    fit.spec.labelled(table, estimand.scale)
    if estimand.trim is not None:
        table.columns.name += f", trimmed at {estimand.trim:g}"
    return table


def _has_doubts(row: _Row) -> bool:
    if (answer := row.answer) is None:
        return True
    is_extrapolated = extrapolation_notes(answer.fit, answer.estimand.population)
    return bool(is_extrapolated) or has_model_doubts(answer.fit)
