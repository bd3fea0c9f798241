"""The tables of estimates in the summary of one decision."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from miwols._checks import phrase
from miwols._errors import MIWOLSError, listing
from miwols._estimators.populations import ALL, WEIGHTED
from miwols._estimators.scales import SCALES
from miwols._inference.answer import Answer, headline
from miwols._inference.doubts import coefficients_of, effects_of, means_of
from miwols._inference.estimates import Estimates
from miwols._inference.fit import Fit
from miwols._labels import p_text
from miwols._presentation.number_tables import (
    aligned,
    estimate_table,
    limit_names,
    marked_table,
    number,
    share_text,
)
from miwols._presentation.summary_tables import Table


class Naming(NamedTuple):
    """Any other names for the outcome and the coefficients, and whether to list all."""

    outcome: str | None = None
    coefficients: Sequence[str] = ()
    all_levels: bool = False

    @classmethod
    def of(cls, fit: Fit, yname: Any, xname: Any, all_levels: bool = False) -> "Naming":
        names = fit.param_names
        if xname is not None and (np.ndim(xname) != 1 or len(xname) != len(names)):
            raise MIWOLSError(
                f"xname needs a name for each of the {len(names)} coefficients: "
                f"{listing(names)}."
            )
        coefficients = () if xname is None else list(map(str, xname))
        return cls(str(yname) if yname else None, coefficients, all_levels)

    def names(self, fit: Fit) -> Sequence[str]:
        return self.coefficients or fit.param_names


def named_means(answer: Answer) -> Estimates:
    """Give the arms' means, under the names that a summary's notes call them."""
    noun, arms = answer.estimand.outcome.noun, answer.estimand.treatment.arm_names
    return means_of(answer, [phrase("mean-if", noun=noun, arm=arm) for arm in arms])


def named_effects(answer: Answer) -> Estimates:
    return effects_of(answer, [f"the {name}" for name in _effect_names(answer)])


def _effect_names(answer: Answer) -> list[str]:
    estimand = answer.estimand
    if not estimand.treatment.has_several_contrasts:
        return [estimand.effect_name]
    return [f"{estimand.effect_name}, {pair}" for pair in estimand.contrasts]


def effect_tables(fit: Fit, naming: Naming, alpha: float) -> list[Table]:
    answer, names = headline(fit), naming.names(fit)[fit.causal]
    of_effects = _means_part if fit.spec.outcome.family.reports_means else _linear_part
    tables = of_effects(answer, names, alpha)
    if len(fit.spec.treatment.labels) > 1:
        tables[0].footer = [_no_effect(answer)]
    return tables


def headline_text(fit: Fit) -> str:
    """Give the estimand's estimate in one line."""
    estimand, [effects] = fit.estimand, headline(fit).effects
    treatment = estimand.treatment
    values = [
        f"{v:.4g} (SE {e:.3g})"
        for v, e in zip(effects.value, effects.std_err, strict=True)
    ]
    if treatment.has_several_contrasts:
        values = list(map("{} for {}".format, values, estimand.contrasts))
    name = (
        f"{estimand.effect_name} ({estimand.population.acronym}{treatment.unit_label})"
    )
    return f"{name} is {listing(values, quote=False)}"


def _linear_part(answer: Answer, names: Sequence[str], alpha: float) -> list[Table]:
    """Give the causal coefficients, and the averages that they do not already show."""
    fit, estimand = answer.fit, answer.estimand
    spec, noun = fit.spec, fit.spec.outcome.noun
    difference = (
        "risk difference" if spec.outcome.is_binary else f"difference in {noun}s"
    )
    unit = f"({difference}{spec.treatment.unit_label})"
    kind = "Blip: the" if fit.estimator.reports_coefficients else "Average"
    heading, is_headline = f"{kind} causal effect {unit}", _is_coefficient(answer)
    if fit.is_stated and is_headline:
        heading = f"Causal effect in {estimand.title} {unit}"
    elif fit.is_stated:
        heading = "Blip: the outcome model's coefficients for the effect"
    table = marked_table(heading, coefficients_of(fit), alpha, names)
    if fit.is_stated and not is_headline:
        heading = f"Causal effect in {estimand.title} {unit}"
        return [_average_table(answer, heading, alpha), table]
    if fit.estimator.reports_coefficients and not spec.has_constant_blip:
        for population in dict.fromkeys([estimand.population, ALL]):
            if fit.has((asked := answer.asking(population=population)).quantity):
                heading = f"Average effect in {asked.estimand.title}"
                table.sequels.append(_average_table(asked, heading, alpha))
    return [table]


def _is_coefficient(answer: Answer) -> bool:
    """Tell whether a stated estimand's estimate is the causal coefficients' own."""
    fit = answer.fit
    if not (fit.is_stated and fit.estimator.reports_coefficients):
        return True
    coefficients, [effects] = fit.params[fit.causal], answer.effects
    if not fit.spec.has_constant_blip or len(coefficients.value) > len(effects.value):
        return False
    return np.allclose(coefficients.columns(0.05), effects.columns(0.05), 1e-6, 0)


def _means_part(answer: Answer, names: Sequence[str], alpha: float) -> list[Table]:
    """Give the arms' means and their contrasts, then the blip on the link's scale."""
    fit, spec = answer.fit, answer.fit.spec
    if answer.estimand.population is WEIGHTED:
        # Programs read the table for all rows from this place in `tables`.
        table = _arms_table(answer.asking(population=ALL), alpha)
        if fit.has(answer.quantity):
            table.prequels = [_arms_table(answer, alpha)]
    else:
        table = _arms_table(answer, alpha)
    noun, family = spec.outcome.noun, spec.outcome.family
    if not fit.estimator.reports_coefficients:
        return [table]
    heading = f"Blip: the outcome model's coefficients for the {noun} difference"
    if not family.is_linear:
        robustness = fit.estimator.robustness(family, spec.has_constant_blip)
        ratio = "odds" if family.link == "logit" else noun
        heading = f"Blip: conditional log {ratio} ratio, {robustness}"
    return [table, marked_table(heading, coefficients_of(fit), alpha, names)]


def free_table(fit: Fit, naming: Naming, alpha: float) -> list[Table]:
    if not fit.causal.start:
        return []
    columns = fit.spec.free.columns
    is_folded = np.array(
        [c.is_of_large_factor and not naming.all_levels for c in columns]
    )
    shown = np.flatnonzero(~is_folded)
    names, heading = (
        np.array(naming.names(fit), object)[shown].tolist(),
        "Treatment-free terms",
    )
    sizes = Counter(columns[i].term for i in np.flatnonzero(is_folded))
    table = estimate_table(
        f"{heading}: for adjustment only, not causal",
        names,
        fit.params[shown],
        alpha,
    )
    table.footer = [
        f"{term}: {size:,} more, shown by summary(all_levels=True)."
        for term, size in sizes.items()
    ]
    return [table]


def _average_table(answer: Answer, heading: str, alpha: float) -> Table:
    estimand = answer.estimand
    names = estimand.treatment.labels[: len(estimand.contrasts)]
    where = "" if estimand.population is ALL else f" ({estimand.population.name})"
    effects = effects_of(answer, [f"the average of {name}{where}" for name in names])
    return marked_table(heading, effects, alpha, names)


def _no_effect(answer: Answer) -> str:
    statistic, rank, df = answer.against_no_effect().wald()
    name, p_value = f"chi2({rank})", special.chdtrc(rank, statistic)
    if df is not None:
        name, statistic = f"F({rank}, {df:.0f})", statistic / rank
        p_value = special.fdtrc(rank, df, statistic)
    result = f"{name} = {number(statistic, 2)}, {p_text(p_value)}"
    return f"Joint test of no average effect ({answer.estimand.label}): {result}."


def _arms_table(answer: Answer, alpha: float) -> Table:
    """Give each arm's mean and their contrasts on every scale."""
    treatment, outcome = answer.estimand.treatment, answer.estimand.outcome
    shown = [means := named_means(answer)]
    rows = [
        (f"{outcome.noun} if {arm}", *aligned(np.array(numbers)), "")
        for arm, (*numbers, _) in zip(
            treatment.arm_names, means.columns(alpha), strict=True
        )
    ]
    has_odds = outcome.family.bounds == (0, 1)
    for scale in SCALES if has_odds else ["difference", "ratio"]:
        asked = answer.asking(scale=scale)
        shown.append(effects := named_effects(asked))
        each = zip(_effect_names(asked), effects.columns(alpha), strict=True)
        for name, (*numbers, p_value) in each:
            rows.append((name, *aligned(np.array(numbers)), share_text(p_value)))
    letter = "z" if means.parts[0].df_of is None else "t"
    header = ["", "estimate", "std err", *limit_names(alpha), f"P>|{letter}|"]
    table = Table(rows, "lrrrrr", f"Causal effect in {answer.estimand.title}", header)
    table.estimates = shown
    return table
