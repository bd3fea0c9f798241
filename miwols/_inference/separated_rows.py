"""Rows that the treatment model puts in one arm for certain, and if they matter."""

from dataclasses import replace
from typing import Any

import numpy as np

from miwols._checks import Note, Phrase, Severity, about, found, passed, phrase
from miwols._estimators.populations import ALL, OVERLAP, TREATED, UNTREATED, Population
from miwols._formula.design import Design
from miwols._formula.factors import Factor
from miwols._inference.fit import Fit
from miwols._inference.materiality import could_move
from miwols._inference.positivity import in_population, overlap_cure
from miwols._numerics.rank import decompose
from miwols._typing import Array


def separation_notes(fit: Fit) -> list[Note]:
    """Give a note that bears on each population whose estimate such rows could move."""
    spec, own = fit.spec, fit.estimand.population
    if spec.propensity is None or spec.learned is not None or not fit.can_augment:
        return []
    model = spec.problem.arm_model
    if not (separated := model.separated).any():
        return [passed("separation")]

    def share(population: Population) -> float:
        belongs = fit.weighting_of(population).membership(model).value
        return float(np.average(separated, weights=belongs * model.sample_weights))

    moved = [p for p in fit.populations if could_move(fit, share(p))]
    severity = Severity.NOTE
    words: dict[str, Any] = {"consequence": phrase("too-few"), "cure": None}
    if own in moved:
        severity, words = Severity.DOUBT, _consequence(fit, fit.weighting.population)
    elif could_move(fit, float(np.average(separated, weights=model.sample_weights))):
        # The estimate is sound, but not for the people whom the user may have in mind.
        if own.follows_propensity:
            severity, words = Severity.CHECK, _consequence(fit, own)
        else:
            words["consequence"] = phrase("outside")
    given = spec.propensity, separated, model.arms
    note = found(
        "separation",
        severity=severity,
        cause=_one_armed(*given) or _separating(*given),
        rows=spec.sample.count(separated),
        **words,
    )
    return [replace(note, bears_on=tuple(s for p in moved for s in in_population(p)))]


def separation_in(fit: Fit, population: Population) -> list[Note]:
    """Tell of rows that did not matter to the fit's own population, but do to this."""
    if population is fit.estimand.population:
        return []
    return [
        replace(
            note.having(**_consequence(fit, population)),
            severity=Severity.DOUBT,
            bears_on=in_population(population),
        )
        for note in fit.notes
        if note.code == "separation"
        and note.severity is not Severity.DOUBT
        and note.concerns(about(population=population.name))
    ]


def _consequence(fit: Fit, population: Population | None) -> dict[str, Any]:
    """Say what it means that some rows could not be in every arm."""
    if population is ALL:
        return {"consequence": phrase("extrapolates"), "cure": overlap_cure(fit)}
    consequence = phrase("unknown")
    if population is TREATED or population is UNTREATED:
        consequence = phrase("unmatched", population=population.name)
    elif population is OVERLAP and fit.estimator.name == fit.weighting.name:
        # With several arms, they still inform the odds between the others.
        is_same = len(fit.spec.treatment.levels) == 2
        consequence = phrase("no-weight", same=phrase("same") if is_same else None)
    return {"consequence": consequence, "cure": None}


def _separating(design: Design, rows: Array, arms: int) -> Phrase:
    involved = decompose(design.basis.design[~rows]).involved
    pairs = zip(design.columns, involved, strict=True)
    return phrase(
        "perfect" if arms == 2 else "rules-out",
        terms=[column.name for column, is_in in pairs if is_in and column.parts],
        within=levels_within(design, rows),
    )


def _one_armed(design: Design, rows: Array, arms: int) -> Phrase | None:
    """Say in few words that the rows are just some levels of a large factor."""
    for factor in design.factors:
        if not factor.is_large:
            continue
        one_armed = _only_in(factor, rows)
        if np.isin(factor.values[rows], list(one_armed)).all():
            some = phrase("some", labels=one_armed.values())
            return phrase(
                "one-armed",
                factor=factor.name,
                lack="only one arm" if arms == 2 else "an arm missing",
                levels=len(one_armed),
                total=len(factor.levels or ()),
                some=None if factor.is_identifying else some,
            )
    return None


def _only_in(factor: Factor, rows: Array) -> dict[int, Any]:
    """Give the labels, by their codes, of the levels that only some rows have."""
    labels = *(factor.levels or ()), factor.missing_label
    inside, outside = (
        np.bincount(factor.values[side], minlength=len(labels)) > 0
        for side in (rows, ~rows)
    )
    return {code: labels[code] for code in np.flatnonzero(inside & ~outside).tolist()}


def levels_within(design: Design, rows: Array) -> Phrase | None:
    """Name the levels that only some rows have. A reference has no column to name."""
    levels = [
        phrase("group", column=factor.name, level=label)
        for factor in design.factors
        if factor.levels is not None and not factor.is_identifying
        for label in _only_in(factor, rows).values()
    ]
    return phrase("with-levels", levels=levels) if levels else None
