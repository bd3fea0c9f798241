"""Named estimates, with the notes that bear on them. Every table is made from these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from miwols._checks import Note, Subject, about, emit, found, is_doubted, phrase
from miwols._covariance.bootstrap import loses_the_tail
from miwols._covariance.estimate import ESTIMATE_COLUMNS, Estimate
from miwols._errors import MIWOLSError
from miwols._estimators.scales import SCALES, pairs
from miwols._inference.estimand import Question
from miwols._typing import Array

MEAN, COEFFICIENT, HAZARD_RATIO = "mean", "coefficient", "hazard_ratio"
_AT_BOUND = 1e-9


@dataclass(frozen=True, eq=False)
class Estimates:
    """
    Estimates of one `measure`: a mean, a scale of contrasts, or any other.

    Their `title` names it for a reader, as in 'risk ratio'.

    They come in `parts`, as one for each of any `groups`. Each has a label in `index`,
    and a subject by which notes pick it out. The `notes` are their own, and those that
    were `told` are the study's. `corner` and `attrs` describe their table. A risk may
    have the effective number who were `followed`, in case none of them had the event.
    """

    measure: str
    title: str
    index: pd.Index
    parts: Sequence[Estimate]
    subjects: Sequence[Subject]
    notes: Sequence[Note] = ()
    told: Sequence[Note] = ()
    groups: pd.Index | None = None
    corner: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_cumulative_risk: bool = False
    followed: Array | None = None

    @cached_property
    def doubted(self) -> list[bool]:
        """Which of them get a mark."""
        notes = [note for note in (*self.notes, *self.told) if note.warns]
        return [is_doubted(subject, notes) for subject in self.subjects]

    def columns(self, alpha: float) -> Array:
        """Give a row of ESTIMATE_COLUMNS for each."""
        values = np.vstack([part.columns(alpha) for part in self.parts])
        if not self.is_cumulative_risk:
            return values
        risk, std_err, _, upper, p_value = values.T
        limits = risk_limits(risk, upper - risk)
        if self.followed is not None:
            is_alike = np.minimum(risk, 1 - risk) < _AT_BOUND
            limits = with_exact_limits(risk, limits, self.followed, is_alike, alpha)
        return np.column_stack([risk, std_err, *limits, p_value])

    def frame(self, alpha: float) -> pd.DataFrame:
        table = pd.DataFrame(self.columns(alpha), self.index, ESTIMATE_COLUMNS)
        table.columns.name, table.attrs = self.corner, {"alpha": alpha, **self.attrs}
        return with_doubts(table, self.doubted)

    def warn(self) -> None:
        emit(self.notes, self.told)

    @property
    def doubts(self) -> list[Note]:
        """The notes that give any of them a mark."""
        notes = (*self.told, *self.notes)
        return [n for n in notes if any(is_doubted(s, [n]) for s in self.subjects)]


def risk_limits(risk: Array, margin: Array) -> Array:
    """Form intervals on the logit scale, so that they stay between 0 and 1."""
    limits = np.clip([risk - margin, risk + margin], 0, 1)
    # Next to a bound, the logit would stretch an interval over the whole range.
    inside = np.minimum(risk, 1 - risk) > margin / 4
    margin = margin[inside] / (risk * (1 - risk))[inside]
    limits[:, inside] = expit(logit(risk[inside]) + np.outer([-1, 1], margin))
    return limits


def with_exact_limits(
    risk: Array, limits: Array, sizes: Array, is_alike: Array, alpha: float
) -> Array:
    """
    Widen the intervals where nobody, or everybody, has had the event.

    A sandwich then sees no variation. With n the effective number followed, the exact
    binomial interval for no events runs from 0 to ``1 - (alpha / 2) ** (1 / n)``.
    """
    reach = 1 - (alpha / 2) ** (1 / np.maximum(sizes, 1))
    none, every = is_alike & (risk < 0.5), is_alike & (risk >= 0.5)
    lower = np.where(every, np.minimum(limits[0], 1 - reach), limits[0])
    upper = np.where(none, np.maximum(limits[1], reach), limits[1])
    return np.array([np.where(none, 0, lower), np.where(every, 1, upper)])


def with_doubts(table: pd.DataFrame, doubted: Sequence[bool]) -> pd.DataFrame:
    """Record the labels of any rows that are doubted, for a plot of the table."""
    if any(doubted):
        table.attrs["doubted"] = list(table.index[np.array(doubted)])
    return table


def doubts_of(table: pd.DataFrame) -> list[bool]:
    return [label in table.attrs.get("doubted", ()) for label in table.index]


def in_group(groups: pd.Index | None, position: int) -> Subject:
    """Pick out the estimates of one group."""
    return about() if groups is None else about(group=(*groups.names, position))


def subjects_of(
    question: Question, measure: str, groups: pd.Index | None = None
) -> list[Subject]:
    """Describe each group's means or contrasts, by their measure and their arms."""
    size, arms = len(question.treatment.levels), list[tuple[int, ...]]()
    if measure == MEAN:
        arms += [(arm,) for arm in range(size)]
    else:
        arms += pairs(size)[: len(question.contrasts)] or [()]
    shared = about(measure=measure, population=question.population.name)
    return [
        shared | about(arms=of_row) | in_group(groups, i)
        for i in range(1 if groups is None else len(groups))
        for of_row in arms
    ]


def crossed_index(outer: pd.Index | None, inner: pd.Index) -> pd.Index:
    """Give each of any groups all the inner rows."""
    if outer is None:
        return inner
    repeated = outer.repeat(len(inner))
    levels = [repeated.get_level_values(i) for i in range(repeated.nlevels)]
    return pd.MultiIndex.from_arrays(
        [*levels, inner[list(range(len(inner))) * len(outer)]]
    )


def arm_means(
    question: Question,
    parts: Sequence[Estimate],
    groups: pd.Index | None = None,
    **more: Any,
) -> Estimates:
    """Name each arm's mean, overall or with a part for each group."""
    treatment = question.treatment
    return Estimates(
        MEAN,
        question.outcome.in_words(str).removeprefix("the "),
        crossed_index(groups, pd.Index(treatment.levels, name=treatment.name)),
        parts,
        subjects_of(question, MEAN, groups),
        groups=groups,
        is_cumulative_risk=question.outcome.is_cumulative_risk,
        **more,
    )


def contrasts_of(means: Estimates, question: Question) -> Estimates:
    """Compare the arms' means, as the question asks."""
    scale, groups = question.scale, means.groups
    if SCALES[scale].is_log and any((part.value < 0).any() for part in means.parts):
        raise MIWOLSError("A ratio needs means above 0. Use scale='difference'.")
    parts = [_compared(part, question) for part in means.parts]
    subjects = subjects_of(question, scale, groups)
    names = question.contrasts * len(parts)
    return Estimates(
        scale,
        question.effect_name,
        crossed_index(groups, pd.Index(question.contrasts, name="contrast")),
        parts,
        subjects,
        [*means.notes, *undefined_ratios(question, parts, names, subjects)],
        means.told,
        groups,
        question.effect_name,
        {
            "scale": scale,
            "measure": question.effect_name,
            "outcome": question.outcome.name,
            "population": question.title,
        },
    )


def _compared(means: Estimate, question: Question) -> Estimate:
    link, wanted = SCALES[question.scale], slice(len(question.contrasts))
    value = link.contrasts(means.value)[wanted]
    if means.draws is not None:
        compared = Estimate.of_draws(value, link.contrasts(means.draws)[:, wanted])
    else:
        gradient = link.gradient(means.value)[:, wanted]
        compared = replace(means.contrast(gradient.T), value=value)
    return replace(compared, is_log=link.is_log)


def undefined_ratios(
    question: Question,
    parts: Sequence[Estimate],
    names: Sequence[Any],
    subjects: Sequence[Subject],
) -> list[Note]:
    """Tell of each ratio that has no interval, or one that leaves something out."""
    if not SCALES[question.scale].is_log:
        return []
    each = [(part, i) for part in parts for i in range(len(part.value))]
    notes = []
    for (part, i), name, subject in zip(each, names, subjects, strict=True):
        cause, matters = phrase("at-bound"), True
        if np.isfinite(part.value[i]):
            if part.draws is None or np.isfinite(part.draws[:, i]).all():
                continue
            failed = int((~np.isfinite(part.draws[:, i])).sum())
            cause = phrase("in-replicates", failed=failed)
            matters = loses_the_tail(failed, len(part.draws))
        notes.append(
            found(
                "undefined-ratio",
                subject,
                matters=matters,
                estimates=[name],
                cause=cause,
            )
        )
    return notes
