"""A rate whose time at risk ends at the event, and so depends on the treatment."""

from collections.abc import Iterator

import numpy as np

from miwols._checks import Note, found, passed
from miwols._inference.fit import Fit
from miwols._inference.materiality import MATERIAL_SHIFT
from miwols._study.outcome import Rate

_STANDARD_ERRORS = 4


def time_ends_at_event(fit: Fit) -> Iterator[Note]:
    """
    Test whether events come in proportion to the time at risk.

    If that time t is fixed beforehand, a further term log(t) has the coefficient 0. If
    the event ends it, the coefficient is -1 or less. One Newton step estimates it.
    """
    spec, outcome = fit.spec, fit.spec.outcome
    if not (isinstance(outcome, Rate) and outcome.is_binary):
        return
    seen = spec.problem.censoring.seen
    people = spec.frequencies.each(len(spec.sample))[seen]
    resid, logs = fit.solution.resid.value[seen], np.log(outcome.exposure[seen])
    expected = people * np.maximum(outcome.values[seen] - resid, 0)
    logs = logs - np.average(logs, weights=expected)
    score, information = (people * resid) @ logs, expected @ logs**2
    is_clear = -score > max(0.9 * information, _STANDARD_ERRORS * np.sqrt(information))
    if not (is_clear and np.ptp(logs)):
        yield passed("time-ends-at-event")
        return
    yield found(
        "time-ends-at-event",
        matters=_rates_would_move(fit, outcome),
        outcome=outcome.name,
        time=outcome.exposure_column or "time",
    )


def _rates_would_move(fit: Fit, outcome: Rate) -> bool:
    """
    Give each row the time that it would have had in an arm, and average again.

    To first order, a rate that is higher by d shortens a time t by ``exp(-d t / 2)``.
    """
    spec, time = fit.spec, outcome.exposure
    arms = list(spec.treatment.groups.values())
    rates = [fit.solution.mean(arm).value for arm in range(len(arms))]
    own, weights = np.select(arms, rates), spec.problem.sample_weights * time
    for arm, rate in zip(arms, rates, strict=True):
        change = np.exp(np.clip((own - rate) * time / 2, -5, 5))
        given, right = (np.average(rate, weights=weights * c) for c in (1, change))
        events = spec.sample.count(arm & (outcome.values > 0))
        if abs(right - given) * np.sqrt(events) > MATERIAL_SHIFT * given:
            return True
    return False
