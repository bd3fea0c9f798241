"""A fit's answers as named estimates, with all that a reader must know about them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from miwols._checks import Note, Phrase, Subject, about, found, passed, phrase
from miwols._covariance.estimate import Estimate
from miwols._estimators.averaging import BLIP
from miwols._estimators.populations import Population
from miwols._inference.answer import Answer, headline
from miwols._inference.balance_check import balance_notes
from miwols._inference.estimates import (
    COEFFICIENT,
    MEAN,
    Estimates,
    arm_means,
    crossed_index,
    in_group,
    subjects_of,
    undefined_ratios,
)
from miwols._inference.fit import Fit
from miwols._inference.follow_up_checks import group_censoring_notes
from miwols._inference.positivity import extrapolation_notes
from miwols._inference.separated_rows import separation_in
from miwols._inference.subgroup_checks import group_phrase, subgroup_notes
from miwols._inference.support import support_notes
from miwols._study.outcome import Time

# Estimates on the same side of 0 tell different stories once they differ by this share.
_MATERIAL = 0.25


def fit_notes(fit: Fit) -> list[Note]:
    """Give what fitting found, in the models and in the fit's own population."""
    if fit.weighting.population is None:
        return list(fit.notes)
    return [*fit.notes, *population_notes(fit, fit.estimand.population, True)]


def study_notes(fit: Fit) -> list[Note]:
    return [*fit.spec.notes, *fit_notes(fit)]


def population_notes(fit: Fit, population: Population, is_weighted: bool) -> list[Note]:
    """Check a population, and its weights if an estimate rests on them."""
    notes = [*separation_in(fit, population), *extrapolation_notes(fit, population)]
    return [*notes, *balance_notes(fit, population)] if is_weighted else notes


def coefficients_of(fit: Fit) -> Estimates:
    """Give the causal coefficients, which were checked when they were fitted."""
    positions = range(len(fit.param_names))[fit.causal]
    return Estimates(
        COEFFICIENT,
        "coefficient",
        pd.Index(fit.param_names[fit.causal]),
        [fit.params[fit.causal]],
        list(map(fit.coefficient_subject, positions)),
        told=study_notes(fit),
    )


def means_of(answer: Answer, names: Sequence[Any] | None = None) -> Estimates:
    """Give each group's mean in each arm. Notes call them by any `names`."""
    fit, estimand = answer.fit, answer.estimand
    inner = [phrase("in-arm", level=level) for level in estimand.treatment.levels]
    names, subjects = names or _named(answer, inner), _subjects(answer, MEAN)
    notes = [
        *_group_notes(answer),
        *support_notes(fit, names, subjects, answer.support(of_means=True)),
        *group_censoring_notes(answer, answer.place(of_means=True)),
        *_shared_notes(answer),
    ]
    means = arm_means(
        estimand,
        answer.means,
        answer.groups,
        notes=notes,
        told=study_notes(fit),
        corner=f"population: {estimand.label}",
    )
    return replace(means, subjects=subjects)


def effects_of(answer: Answer, names: Sequence[Any] | None = None) -> Estimates:
    """Give each group's contrasts. Notes call them by any `names`."""
    fit, estimand, groups = answer.fit, answer.estimand, answer.groups
    index, contrasts = answer.labels, estimand.contrasts
    if estimand.treatment.has_several_contrasts:
        index = crossed_index(groups, pd.Index(contrasts, name="contrast"))
    inner = [
        phrase("contrast", contrast=c) if contrasts[1:] else None for c in contrasts
    ]
    names, subjects = names or _named(answer, inner), _subjects(answer, estimand.scale)
    notes = [
        *_group_notes(answer),
        *support_notes(fit, names, subjects, answer.support()),
        *group_censoring_notes(answer, answer.place()),
        *(list(_unmodelled(answer)) or _unaugmented(answer, subjects)),
        *undefined_ratios(estimand, answer.effects, names, subjects),
        *_shared_notes(answer),
    ]
    corner, attrs = answer.heading(names_population=groups is None)
    return Estimates(
        estimand.scale,
        estimand.effect_name,
        index,
        answer.effects,
        subjects,
        notes,
        study_notes(fit),
        groups,
        corner,
        {"grouped": groups is not None, **attrs},
    )


def _subjects(answer: Answer, measure: str) -> list[Subject]:
    fit, estimand = answer.fit, answer.estimand
    weighted_to = fit.estimator.weighting.population
    if answer.averaging.is_augmented:
        weighted_to = estimand.population
    shared = fit.subject(weighted_to)
    return [shared | own for own in subjects_of(estimand, measure, answer.groups)]


def _named(answer: Answer, inner: Sequence[Phrase | None]) -> list[Phrase]:
    labels = answer.labels
    groups = (
        group_phrase(labels, i) if labels.name else phrase("level", level=label)
        for i, label in enumerate(labels)
    )
    return [phrase("estimate", group=g, contrast=c) for g in groups for c in inner]


def _group_notes(answer: Answer) -> Iterator[Note]:
    if any(is_empty := answer.is_empty):
        finding = phrase(
            "nobody",
            groups=answer.labels[is_empty],
            population=answer.estimand.population.name,
        )
        subjects = (
            in_group(answer.groups, i) for i in np.flatnonzero(is_empty).tolist()
        )
        yield found("empty-group", *subjects, finding=finding)
    if (grouping := answer.grouping) is not None:
        yield from grouping.notes
        yield from subgroup_notes(answer)
        if grouping.is_diluted:
            columns = list(filter(None, grouping.names)) or phrase("these")
            yield found("groups-not-imputed", columns=columns)


def _shared_notes(answer: Answer) -> list[Note]:
    """Give the notes that hold for the means and their contrasts alike."""
    fit, population = answer.fit, answer.estimand.population
    return [
        *_at_bound(answer),
        *_disagreement(answer),
        *(note for note in answer.covariance_notes if note not in fit.members[0].notes),
        *population_notes(fit, population, answer.averaging.is_augmented),
    ]


def _at_bound(answer: Answer) -> Iterator[Note]:
    """Tell of a risk or a restricted mean that a linear model put outside its range."""
    outcome = answer.estimand.outcome
    if outcome.family.is_linear and outcome.family.reports_means:
        bounds = outcome.family.bounds
        note = found(
            "risk-out-of-range", finding=phrase("held"), cure=phrase("fewer-terms")
        )
    elif isinstance(outcome, Time) and not outcome.is_binary:
        bounds, note = (0, outcome.times.horizon), found("mean-out-of-range")
    else:
        return
    population = about(population=answer.estimand.population.name)
    for i, means in enumerate(answer.means):
        is_held = np.isin(means.value, bounds) & (means.std_err > 1e-9 * bounds[1])
        for arm in np.flatnonzero(is_held).tolist():
            yield note.narrowed(
                population | about(arms=[arm]) | in_group(answer.groups, i)
            )


def lacks_groups(answer: Answer) -> bool:
    """Tell if groups' effects come from a blip without them, by name or by value."""
    if answer.grouping is None or answer.averaging.is_augmented:
        return False
    codes, blip = answer.grouping.codes[0], answer.fit.spec.blip
    return bool(_absent(answer) and codes.any()) and not blip.spans(codes)


def _absent(answer: Answer) -> list[str | None]:
    assert answer.grouping is not None
    names = answer.grouping.names
    return [name for name in names if name not in answer.fit.spec.blip.data_columns]


def _unmodelled(answer: Answer) -> Iterator[Note]:
    if lacks_groups(answer):
        yield found(
            "groups-not-in-blip",
            columns=list(filter(None, _absent(answer))) or phrase("these"),
            augment="use augment=True or " if answer.fit.can_augment else "",
        )


def _unaugmented(answer: Answer, subjects: Sequence[Subject]) -> Iterator[Note]:
    """Tell if the average of the blip is far from its augmented form."""
    is_doubted = answer.averaging is BLIP and answer.has_default_averaging
    if not (is_doubted and answer.fit.can_augment):
        return
    values, std_errs = np.hstack([[e.value, e.std_err] for e in answer.effects])
    gaps, noise = answer.augmenting_adds().T
    # Under poor overlap, noise alone often exceeds the estimate's own error.
    is_far = np.abs(gaps) > np.maximum(std_errs, -ndtri(0.025 / len(gaps)) * noise)
    labels, contrasts = list(answer.labels), answer.estimand.contrasts
    if len(contrasts) > 1:
        is_grouped = answer.grouping is not None
        labels = [(g, c) if is_grouped else c for g in labels for c in contrasts]
    yield passed("blip-misses")
    for i in np.flatnonzero(is_far).tolist():
        value, augmented = values[i], values[i] + gaps[i]
        far = phrase("against", label=labels[i], value=value, augmented=augmented)
        yield found("blip-misses", subjects[i], estimates=[far])


def _disagreement(answer: Answer) -> Iterator[Note]:
    """Tell if the default population's effect reads otherwise than the summary's."""
    fit, asked = answer.fit, answer.estimand.population
    summary = headline(fit)
    reported = summary.estimand.population
    if not answer.has_default_population or asked is reported:
        return
    default = Answer(fit, fit.estimand, answer.averaging).asking(population=asked)
    # A bootstrap of groups has not always drawn the whole, and need not for this.
    if fit.covariance.refits and answer.grouping is not None:
        default = summary.asking(population=asked)
    if not (fit.has(summary.quantity) and fit.has(default.quantity)):
        return
    [first], [second] = summary.effects, default.effects
    if not (differs := _are_read_differently(first, second)).any():
        return
    i, contrasts = int(differs.argmax()), summary.estimand.contrasts
    effect = summary.estimand.effect_name
    effect += f" for {contrasts[i]}" if len(contrasts) > 1 else ""
    options = (f"estimand={p.acronym!r}" for p in (reported, asked) if p.acronym)
    yield found(
        "population-matters",
        effect=effect,
        first=_interval(first, i),
        reported=reported.name,
        second=_interval(second, i),
        asked=asked.title,
        name=asked.name,
        once=None if fit.is_stage else phrase("once", options=" or ".join(options)),
    )


def _are_read_differently(first: Estimate, second: Estimate) -> np.ndarray:
    """Compare the two estimates' signs, their verdicts and their sizes."""
    verdicts, margins = [], []
    for estimate in first, second:
        lower, upper = estimate.interval(0.05)
        verdicts.append((lower > 0) * 1 - (upper < 0))
        margins.append(upper - estimate.value)
    gap = np.abs(first.value - second.value)
    largest = np.maximum(np.abs(first.value), np.abs(second.value))
    is_large = (gap > np.minimum(*margins)) & (gap > _MATERIAL * largest)
    # Without this, a trial with p near 0.05 could fall either side by a hair.
    is_noticeable = gap > np.minimum(first.std_err, second.std_err)
    differs = is_large | (is_noticeable & (verdicts[0] != verdicts[1]))
    # Of two estimates of one effect, the less precise may stray this far by chance.
    is_chance = gap**2 < np.abs(margins[0] ** 2 - margins[1] ** 2)
    return differs & ((first.value * second.value < 0) | ~is_chance)


def _interval(estimate: Estimate, i: int) -> Phrase:
    value, _, lower, upper, _ = estimate.columns(0.05)[i]
    return phrase("interval", value=value, lower=lower, upper=upper)
