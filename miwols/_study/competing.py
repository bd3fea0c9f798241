"""Events that rule out the one of interest, but were taken as censoring."""

import re

import numpy as np

from miwols._checks import Note, found, phrase
from miwols._data.labels import answer, spelling
from miwols._data.sample import Sample
from miwols._formula.surv import Surv
from miwols._typing import Array
from miwols._working_models.follow_up import CENSORED, EVENT

_COMPETES = re.compile(
    r"(?<!not )\b(dead|died|deaths?|deceased|mortality"
    r"|competing|transplant\w*|discharged?)\b"
)
_MOST_CODES, _MATERIAL_SHIFT = 8, 0.5


def censored_deaths(
    surv: Surv, sample: Sample, time: Array, status: Array, z: Array, horizon: float
) -> list[Note]:
    """Tell if a comparison such as ``status == 2`` censors another kind of event."""
    expression = surv.status
    if expression is None or expression.is_plain or surv.cause is not None:
        return []
    if len(expression.variables) != 1:
        return []
    labels = sample.column(expression.variables[0]).as_labels()
    if len(labels.levels) > _MOST_CODES:
        return []
    censored = [labels.levels[i] for i in np.unique(labels.values[status == CENSORED])]
    if all(isinstance(level, str) for level in censored):
        others = [v for v in censored if _COMPETES.search(answer(v).replace("_", " "))]
    else:  # The lowest code is taken to be for those who were still followed.
        others = censored[1:]
    # A term that names a level has made its choice about it.
    named = re.findall(r"'[^']*'|(?<![\w.])\d+", expression.code)
    others = [level for level in others if repr(level) not in named]
    if not others:
        return []
    competes = np.isin(labels.values, [labels.levels.index(v) for v in others])
    people = sample.frequencies.each(len(sample))
    arms = (z == arm for arm in np.unique(z))
    note = found(
        "deaths-as-censored",
        matters=any(
            _risks_differ(time[a], status[a] == EVENT, competes[a], people[a], horizon)
            for a in arms
        ),
        term=expression.name,
        column=labels.name,
        levels=others,
        rows=sample.count(competes),
        cure=phrase("compete", time=surv.time.name, spelling=spelling(labels.name)),
    )
    return [note]


def _risks_differ(
    time: Array, events: Array, competes: Array, people: Array, horizon: float
) -> bool:
    """Compare the Kaplan-Meier risk with Aalen-Johansen's, in Greenwood's errors."""
    times, places = np.unique(time, return_inverse=True)
    by_then = times <= horizon
    at_risk = np.bincount(places, people)[::-1].cumsum()[::-1][by_then]
    own, other = (
        np.bincount(places, people * marks)[by_then] / at_risk
        for marks in (events, competes)
    )
    survival = np.prod(1 - own)
    incidence = own @ np.append(1, np.cumprod(1 - own - other))[:-1]
    variance = survival**2 * np.sum(own / np.maximum(at_risk * (1 - own), 1))
    return bool(1 - survival - incidence > _MATERIAL_SHIFT * np.sqrt(variance) + 1e-12)
