"""Set out the main table, with any unadjusted estimates beside the adjusted."""

from typing import NamedTuple

import pandas as pd

from miwols._inference.estimates import doubts_of
from miwols._presentation.plots.canvas import interval
from miwols._presentation.report.common_parts import DOUBT_NOTE, with_limits
from miwols._presentation.report.disclosure import HIDDEN, Disclosure
from miwols._presentation.report.document import Table, p_cell
from miwols._presentation.report.request import Request

_HEADINGS = {"people": "People", "events": "Events", "time_at_risk": "Time at risk"}


class Hidden(NamedTuple):
    """Whether the `events` are too few to show, and the `effects` would give them."""

    events: bool
    effects: bool


def has_few_events(
    counts: pd.DataFrame | None, has_one_event: bool, disclosure: Disclosure
) -> bool:
    """Tell whether an arm's events, or its people without one, must be hidden."""
    if counts is None or "events" not in counts:
        return False
    others = counts["people"] - counts["events"]
    seen = (others - counts.get("lost", 0)).to_numpy(int)
    if has_one_event and (disclosure.hides(others) or disclosure.reveals(seen)):
        return True
    return disclosure.hides(counts["events"])


def main_table(
    counts: pd.DataFrame | None,
    crude: pd.DataFrame | None,
    adjusted: pd.DataFrame,
    request: Request,
    caption: str,
    note: str,
    hidden: Hidden,
) -> Table:
    level, columns = interval(request.alpha), {}
    of_crude = f"Unadjusted ({level})"
    of_adjusted = f"{'Estimate' if crude is None else 'Adjusted'} ({level})"
    if counts is not None:
        columns = {
            h: counts[n].map(_amount) for n, h in _HEADINGS.items() if n in counts
        }
    frames = {of_crude: crude, of_adjusted: adjusted}
    for heading, frame in frames.items():
        if frame is not None:
            cells = pd.Series(with_limits(frame, doubts_of(frame)), frame.index)
            columns[heading] = cells[
                frame["estimate"].notna() | frame["std_err"].notna()
            ]
    columns["p"] = adjusted["p_value"].dropna().map(p_cell)
    rows = (table.index for table in (counts, crude, adjusted) if table is not None)
    index = pd.Index(dict.fromkeys(label for labels in rows for label in labels))
    table = pd.DataFrame(
        {k: v.astype(object) for k, v in columns.items()}, index
    ).fillna("")
    is_doubted = pd.DataFrame(False, index, table.columns)
    for heading, frame in frames.items():
        if frame is not None:
            is_doubted.loc[frame.index, heading] = doubts_of(frame)
    if hidden.events and counts is not None:
        is_hidden = pd.DataFrame(False, index, table.columns)
        is_hidden.loc[counts.index, "Events"] = True
        is_hidden.loc[index if hidden.effects else counts.index, of_adjusted] = True
        if crude is not None:
            is_hidden[of_crude] = True
        table, is_doubted = table.mask(is_hidden, HIDDEN), is_doubted & ~is_hidden
        note += f" {request.disclosure.note}"
    if (is_doubted & (table != "")).any(axis=None):
        note += f" {DOUBT_NOTE}"
    return Table.of(table, caption, note)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value % 1 == 0 else f"{value:.3g}"
