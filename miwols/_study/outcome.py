"""The outcome, its family and any exposure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from miwols._data.codes import code_notes
from miwols._data.columns import Column
from miwols._data.labels import ANSWERS, answer, yes_or_no
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note, check_option, count, listing
from miwols._formula.design import check_magnitude
from miwols._formula.evaluate import numbers_of, single_column
from miwols._formula.factors import column_notes
from miwols._formula.formulas import Formulas
from miwols._numerics.families import BINOMIAL, FAMILIES, LINEAR, LINEAR_RISK, Family
from miwols._numerics.fitted import Fitted
from miwols._study.levels import unknown_notes
from miwols._study.options import Options
from miwols._study.refusals import refuse
from miwols._study.status import check_not_flag
from miwols._study.times import Times, read_times
from miwols._study.treatment import Treatment
from miwols._typing import Array
from miwols._working_models.follow_up import EVENT, filled, is_known, value_by

PREDICTIONS = "mean", "linear", "var_unscaled"
STATSMODELS_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """
    The outcome in the rows used, and the kind of model that it gets.

    `exposure_column` names the exposure, if it is a column of the data. With a
    censoring model, `seen` marks the rows that have an outcome. The `lost` others
    have stand-in values.
    """

    name: str
    values: Array
    is_binary: bool
    family: Family = LINEAR
    exposure: Array | None = None
    exposure_column: str | None = None
    seen: Array | None = None
    lost: int = 0
    times: Times | None = None

    @property
    def is_risk(self) -> bool:
        return (self.is_binary or self.family is BINOMIAL) and self.exposure is None

    @property
    def noun(self) -> str:
        """What its mean is called."""
        if self.exposure is not None:
            return "rate"
        mean = "mean" if self.times is None else "restricted mean"
        return "risk" if self.is_binary else mean

    def effect_name(self, scale: str) -> str:
        """Name a comparison of two means."""
        return "odds ratio" if scale == "odds_ratio" else f"{self.noun} {scale}"

    def check_scale(self, scale: str) -> None:
        if scale == "odds_ratio" and not self.is_risk:
            raise MIWOLSError(
                f"An odds ratio needs a yes/no outcome, and {self.name!r} is not one. "
                "Use scale='ratio' or scale='difference'."
            )

    def in_words(self, names: Callable[[str], str]) -> str:
        """Say what is measured and by when, to follow 'the effect on'."""
        if self.times is not None:
            return self.times.in_words(names(self.name), self.is_binary)
        return f"the {self.noun} of {names(self.name)}"

    @property
    def has_event_model(self) -> bool:
        """Whether a pseudo-outcome takes the place of a censored time, in every row."""
        return self.times is not None and self.times.has_event_model

    def where_seen(self, values: Array) -> Array:
        if self.seen is None or self.has_event_model:
            return values
        return np.where(self.seen, values, np.nan)

    @property
    def events(self) -> Array | None:
        """Mark the rows with an event, if it is the events that carry information."""
        if self.times is not None:
            return (self.times.status == EVENT) & (
                self.times.time <= self.times.horizon
            )
        if self.is_risk:
            return self.values
        return None if self.family.is_linear else self.values > 0

    def predicted(self, eta: Array, rows: Sample, exposure: Any, which: str) -> Array:
        """Give one of PREDICTIONS, from some rows' linear predictor."""
        if exposure is None and self.exposure is not None:
            if self.exposure_column not in rows.names:
                raise MIWOLSError(
                    "The model was fitted with an exposure, which the new rows lack. "
                    "Give exposure=, or exposure=1 for rates."
                )
            exposure = self.exposure_column
        if exposure is not None:
            eta = eta + np.log(read_exposure(rows, exposure, self.family))
        if which == "linear":
            return eta
        mean: Array = self.family.mean(Fitted(eta)).value
        return mean if which == "mean" else self.family.variance(mean)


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
        return Outcome(
            name, y, is_risk, chosen, None, None, seen, sample.count(~seen), times
        )
    seen = ~sample.missing(formulas.outcome.variables)
    is_seen_in = (seen[rows].any() for rows in treatment.groups.values())
    if not (seen.all() or all(is_seen_in)):
        raise MIWOLSError(
            f"The outcome {name!r} is missing in all of an arm. Check it."
        )
    y = outcome_numbers(single_column(formulas.outcome, sample, "outcome", {}), chosen)
    check_outcome(name, y, chosen)
    notes += column_notes(formulas.outcome, sample)
    notes += unknown_notes(formulas.outcome, sample)
    outcome = Outcome(name, y, is_binary(y), chosen)
    if formulas.censoring is not None:
        every = np.zeros(len(seen))
        every[seen] = y
        outcome = replace(
            outcome,
            values=filled(every, seen, sample.frequencies),
            seen=seen,
            lost=sample.count(~seen),
        )
    if exposure is None:
        return outcome
    column = exposure if isinstance(exposure, str) else None
    at_risk = read_exposure(sample, exposure, chosen)
    notes += code_notes(Column(column or "exposure", "number", at_risk))
    return replace(outcome, exposure=at_risk, exposure_column=column)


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


def read_exposure(sample: Sample, values: Any, family: Family) -> Array:
    refuse({"exposure": True, "poisson": family.takes_exposure})
    if isinstance(values, int | float):
        column = Column("exposure", "number", np.full(len(sample), float(values)))
    else:
        column = sample.per_row(values, "exposure")
    times = numbers_of(column)
    if bad := int((~((times > 0) & (times < np.inf))).sum()):
        raise MIWOLSError(
            f"The exposure {column.name!r} is missing, infinite or not positive in "
            f"{count(bad)}. Give each row's time at risk, not its logarithm, and leave "
            "out rows that have none with subset=."
        )
    return times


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
