"""The slips in setting up a study of one decision that its own data can show."""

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
    if fit.is_stage:  # Its outcome has the later stages' regrets in it.
        return []
    spec = fit.spec
    return [
        *made_from_outcome(spec),
        *made_from_treatment(spec),
        *gaps_from_outcome(spec),
        *immortal_time(fit),
        *time_ends_at_event(fit),
        *code_spikes(spec),
        *repeated_people(fit),
    ]
