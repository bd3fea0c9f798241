"""Whether each subgroup has its own comparison, and weights that balance it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from miwols._checks import Note, Phrase, found, phrase
from miwols._inference.answer import Answer
from miwols._inference.estimates import in_group
from miwols._inference.subgroups import Grouping
from miwols._typing import Array

# A group predicts the treatment if an arm is off by this share, and not by chance.
_MATERIAL, _CHANCE = 0.1, 1e-3


def subgroup_notes(answer: Answer) -> Iterator[Note]:
    grouping = answer.grouping
    if grouping is None or not answer.estimand.treatment.levels or answer.is_by_arm:
        return
    if grouping.arms is not None or answer.estimand.treatment.name in grouping.names:
        if answer.averaging.is_augmented:
            is_several = answer.estimand.treatment.has_several_contrasts
            cure = phrase("att" if is_several else "over")
            yield found("grouped-by-treatment", cure=cure)
        return
    lacks_arm = _counts(grouping) == 0
    is_told = np.array(answer.is_empty)
    for arm, name in enumerate(answer.estimand.treatment.arm_names):
        if len(lacking := np.flatnonzero(lacks_arm[:, arm] & ~is_told)):
            yield found(
                "no-comparison",
                *(in_group(grouping.labels, i) for i in lacking.tolist()),
                arm=name,
                groups=group_phrase(grouping.labels, lacking),
            )
    if answer.averaging.is_augmented:
        yield from _unbalanced(grouping, ~is_told & ~lacks_arm.any(axis=1))


def _counts(grouping: Grouping) -> Array:
    """Count the rows with an outcome, by group and by arm."""
    spec, codes = grouping.members[0].spec, grouping.codes[0]
    seen = np.isfinite(spec.outcome.where_seen(np.zeros(len(codes))))
    arms, groups = spec.treatment.groups.values(), len(grouping.labels)
    return np.column_stack([np.bincount(codes[seen & a], None, groups) for a in arms])


def _unbalanced(grouping: Grouping, is_wanted: Array) -> Iterator[Note]:
    """Tell if an arm is commoner in some group than the treatment model has it."""
    spec, codes = grouping.members[0].spec, grouping.codes[0]
    model, size = spec.problem.arm_model, len(grouping.labels)
    weights, limit = model.sample_weights, -ndtri(_CHANCE / size / model.arms)
    for arm in reversed(range(model.arms)):
        p, got = model.probability(arm).value, model.members[arm]
        total, seen, expected = (
            np.bincount(codes, weights * v, size) for v in (1.0, got, p)
        )
        variance = np.maximum(
            *(
                np.bincount(codes, spec.frequencies.per_person(weights**2) * v, size)
                for v in (p * (1 - p), (got - p) ** 2)
            )
        )
        gap = np.abs(seen - expected)
        is_off = (gap > _MATERIAL * expected) & (gap > limit * np.sqrt(variance))
        if (is_off := is_off & is_wanted).any():
            i = np.flatnonzero(is_off)[0]
            yield found(
                "group-predicts-treatment",
                columns=list(filter(None, grouping.names)) or phrase("grouping"),
                group=group_phrase(grouping.labels, i),
                arm=spec.treatment.arm_names[arm],
                seen=seen[i] / total[i],
                expected=expected[i] / total[i],
            )
            return


def group_phrase(labels: pd.Index, chosen: Any) -> Phrase:
    """Name the groups at one position or several."""
    key = "group" if labels.name else "unnamed-group"
    return phrase(key, column=labels.name, level=labels[chosen])
