"""The slips in setting up a decision or a stage that its own data can show."""

from miwols._checks import Note
from miwols._inference.fit import Fit
from miwols._inference.late_columns import gaps_from_outcome, immortal_time
from miwols._inference.person_time import time_ends_at_event
from miwols._inference.repeated_people import repeated_people
from miwols._inference.stored_columns import (
    code_spikes,
    made_from_outcome,
    made_from_treatment,
)


def slip_notes(fit: Fit) -> list[Note]:
    spec = fit.spec
    of_columns = [
        *made_from_outcome(spec),
        *made_from_treatment(spec),
        *gaps_from_outcome(fit),
        *code_spikes(spec),
    ]
    if fit.is_stage:  # Its residuals have the later stages' regrets in them.
        return of_columns
    of_rows = *immortal_time(fit), *time_ends_at_event(fit), *repeated_people(fit)
    return [*of_columns, *of_rows]
