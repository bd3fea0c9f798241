"""Set out the main table, with any unadjusted estimates beside the adjusted."""

import pandas as pd

from miwols._inference.estimates import doubts_of
from miwols._presentation.plots.canvas import interval
from miwols._presentation.report.common_parts import DOUBT_NOTE, with_limits
from miwols._presentation.report.disclosure import HIDDEN, Hidden
from miwols._presentation.report.document import Table, p_cell
from miwols._presentation.report.request import Request

_HEADINGS = {"people": "People", "events": "Events", "time_at_risk": "Time at risk"}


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
    if hidden.events:
        is_hidden = pd.DataFrame(False, index, table.columns)
        if counts is not None:
            tallies = table.columns.intersection(["Events", "Time at risk"])
            is_hidden.loc[counts.index, tallies] = True
        if crude is not None:
            is_hidden[of_crude] = True
        if hidden.effects:
            is_hidden[[of_adjusted, "p"]] = True
        table, is_doubted = table.mask(is_hidden, HIDDEN), is_doubted & ~is_hidden
        note += f" {request.disclosure.note}"
    if (is_doubted & (table != "")).any(axis=None):
        note += f" {DOUBT_NOTE}"
    return Table.of(table, caption, note)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value % 1 == 0 else f"{value:.3g}"
