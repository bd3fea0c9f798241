"""Read the outcome and its family, and tell which kind of outcome it is."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from miwols._checks import Note
from miwols._data.codes import code_notes
from miwols._data.columns import Column
from miwols._data.labels import ANSWERS, answer, yes_or_no
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_option, count, listing
from miwols._formula.design import check_magnitude
from miwols._formula.evaluate import numbers_of, single_column
from miwols._formula.factors import column_notes
from miwols._formula.formulas import Formulas
from miwols._numerics.families import BINOMIAL, FAMILIES, LINEAR_RISK, Family
from miwols._study.levels import unknown_notes
from miwols._study.options import Options
from miwols._study.outcome import Outcome, Rate, Time, plain_kind, read_exposure
from miwols._study.status import check_not_flag, check_not_loss_flag
from miwols._study.times import read_times
from miwols._study.treatment import Treatment
from miwols._typing import Array
from miwols._working_models.follow_up import filled, is_known, value_by

STATSMODELS_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
}


def read_outcome(
    formulas: Formulas,
    sample: Sample,
    treatment: Treatment,
    options: Options,
    notes: list[Note],
) -> Outcome:
    name, chosen = formulas.outcome.name, choose_family(options.family)
    exposure, horizon = options.exposure, options.horizon
    if formulas.surv is not None:
        times = read_times(formulas.surv, sample, treatment, horizon, notes)
        for term in formulas.censoring_columns:
            check_not_flag(sample.column(term), times.status)
        is_risk = chosen is BINOMIAL or times.cause is not None
        y = value_by(
            times.time, times.status, times.horizon, is_risk, sample.frequencies
        )
        seen = is_known(times.time, times.status, times.horizon)
        check_outcome(name, y[seen], chosen)
        is_modelled = formulas.hazard is not None
        if is_modelled and is_risk:
            chosen = LINEAR_RISK
        is_discrete = is_modelled or (
            bool(formulas.censoring)
            and times.has_heavy_ties(treatment.z, sample.frequencies)
        )
        times = replace(times, has_event_model=is_modelled, is_discrete=is_discrete)
        return Time(name, y, is_risk, chosen, seen, sample.count(~seen), times=times)
    seen = ~sample.missing(formulas.outcome.variables)
    is_seen_in = (seen[rows].any() for rows in treatment.groups.values())
    if not (seen.all() or all(is_seen_in)):
        raise MIWOLSError(
            f"The outcome {name!r} is missing in all of an arm. Check it."
        )
    for term in formulas.censoring_columns:
        check_not_loss_flag(sample.column(term), seen)
    y = outcome_numbers(single_column(formulas.outcome, sample, "outcome", {}), chosen)
    check_outcome(name, y, chosen)
    notes += column_notes(formulas.outcome, sample)
    notes += unknown_notes(formulas.outcome, sample)
    is_yes_or_no, has_model = is_binary(y), formulas.censoring is not None
    if has_model:
        every = np.zeros(len(seen))
        every[seen] = y
        y = filled(every, seen, sample.frequencies)
    lost = sample.count(~seen) if has_model else 0
    shared = name, y, is_yes_or_no, chosen, seen if has_model else None, lost
    if exposure is None:
        return plain_kind(is_yes_or_no, chosen)(*shared)
    column = exposure if isinstance(exposure, str) else None
    at_risk = read_exposure(sample, exposure, chosen)
    notes += code_notes(Column(column or "exposure", "number", at_risk))
    return Rate(*shared, exposure=at_risk, exposure_column=column)


def check_outcome(name: str, y: Array, chosen: Family) -> None:
    if y.min() == y.max():
        raise MIWOLSError(
            f"The outcome {name!r} is {y[0]:g} in every row used, so "
            "there is no effect to estimate. Check the column and any subset."
        )
    check_magnitude(name, y)
    if len(outside := y[(y < chosen.bounds[0]) | (y > chosen.bounds[1])]):
        cure = "Set any codes for missing values to NaN, or choose another family"
        if len(levels := np.unique(y)) == 2:
            choices = " or ".join(f"I({name} == {level:g})" for level in levels)
            cure = f"Name the event in the formula: {choices}, as your codebook says"
        raise MIWOLSError(
            f"family={chosen.name!r} needs {chosen.needs}, but the outcome {name!r} "
            f"has {count(len(outside), 'other value')}, such as {outside[0]:g}. {cure}."
        )


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def choose_family(family: Any) -> Family:
    """Take a name, or one of statsmodels' families with its canonical link."""
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        name = family.casefold() if isinstance(family, str) else family
        check_option("family", "gaussian" if name is None else name, FAMILIES)
        return FAMILIES[name or "gaussian"]
    link = type(family.link).__name__
    for name, kind in STATSMODELS_FAMILIES.items():
        if type(family) is kind and link.casefold() == FAMILIES[name].link:
            return FAMILIES[name]
    raise MIWOLSError(
        f"The family {type(family).__name__} with the link {link} is not supported: "
        f"double robustness needs the canonical link of {listing(FAMILIES)}. For a "
        "risk ratio use family='binomial', then average_effect(scale='ratio')."
    )


def outcome_numbers(column: Column, family: Family) -> Array:
    if column.as_numbers() is not None:
        return numbers_of(column)
    labels = column.as_labels()
    answers, values = [ANSWERS.get(answer(v)) for v in labels.levels], yes_or_no(labels)
    if values is not None and family is BINOMIAL:
        return values
    if values is not None:
        cure = "For a yes/no outcome, give family='binomial'"
    elif len(answers) == 2 or (any(answers) and len(answers) < 6):
        event = repr(labels.levels[answers.index(1)]) if 1 in answers else "its label"
        cure = (
            "Set any that mean 'no value' to missing, and name the event in the "
            f"formula, as in I({column.name} == {event})"
        )
    else:
        return numbers_of(column)
    raise MIWOLSError(
        f"The outcome {column.name!r} must hold numbers, but holds the labels "
        f"{listing(labels.levels)}. {cure}."
    )
