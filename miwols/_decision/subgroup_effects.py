"""The effect overall and in subgroups, as a forest plot needs them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.columns import missing_label
from miwols._decision.decision_summary import named_effects
from miwols._estimators.populations import ALL
from miwols._inference.answer import Answer, ask
from miwols._inference.doubts import effects_of, lacks_groups
from miwols._inference.fit import Fit
from miwols._inference.wald_test import joint_test
from miwols._presentation.plots.forest import Subgroups


def subgroup_answers(
    fit: Fit, by: Sequence[str], over: Any, scale: Any
) -> list[Answer]:
    """Answer for everyone, and then by each column."""
    scale = scale or (
        "ratio" if fit.spec.outcome.family.reports_means else "difference"
    )
    augment = True if fit.can_augment else None
    return [ask(fit, over, name, scale, augment) for name in (None, *by)]


def subgroups_of(answer: Answer, alpha: float) -> tuple[Subgroups, list[Note]]:
    population = answer.estimand.population
    if answer.grouping is None:
        name = "All rows" if population is ALL else f"Population: {population.name}"
        effects = named_effects(answer)
        return Subgroups(name, effects.frame(alpha), answer.sizes(), np.nan), list(
            effects.notes
        )
    name, effects = answer.grouping.by, effects_of(answer)
    part, notes = (
        Subgroups(name, effects.frame(alpha), answer.sizes(), np.nan),
        list(effects.notes),
    )
    tested = _groups_to_test(answer.fit, name, answer.labels)
    if tested < 2 or lacks_groups(answer):
        return part, notes
    test, of_test = joint_test(answer.between_groups(tested))
    # The test rests on each group's own standard error.
    is_doubted = any(effects.doubted[: tested * len(answer.estimand.contrasts)])
    part = part._replace(p_value=float(test.pvalue), is_test_doubted=is_doubted)
    return part, notes + of_test


def _groups_to_test(fit: Fit, name: str, labels: pd.Index) -> int:
    column = fit.spec.sample.per_row(name, "by")
    has_gaps = labels[-1] == missing_label(column.levels) and column.missing.any()
    return len(labels) - 1 if has_gaps and len(labels) > 2 else len(labels)
