"""A summary in the style of statsmodels' summary2."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.summary2 import Summary

from miwols._decision.decision_summary import headline_text
from miwols._inference.doubts import coefficients_of
from miwols._inference.fit import Fit
from miwols._labels import DOUBT
from miwols._presentation.number_tables import limit_names
from miwols._presentation.summary_tables import Report, Table, as_html, as_latex


class _Summary(Summary):  # type: ignore[misc]
    """statsmodels' own would not escape the user's text in its HTML or LaTeX."""

    def as_html(self) -> str:
        parts = [f"<p><b>{as_html(self.title or '')}</b></p>"]
        parts += [table.as_html() for table in self._escaping]
        return "\n".join([*parts, *(f"<p>{as_html(t)}</p>" for t in self.extra_txt)])

    def as_latex(self, label: str = "") -> str:
        lines = [
            r"\begin{table}",
            rf"\caption{{{as_latex(self.title or '')}}}",
            rf"\label{{{label}}}",
            *(table.as_latex_tabular() for table in self._escaping),
            r"\end{table}",
            r"\bigskip",
            " \\newline\n".join(map(as_latex, self.extra_txt)),
        ]
        return "\n".join(lines)

    @property
    def _escaping(self) -> Iterator[Table]:
        for frame, settings in zip(self.tables, self.settings, strict=True):
            style = settings["float_format"]
            cells = frame.map(
                lambda v, f=style: f % v if isinstance(v, float) else str(v)
            )
            if settings["index"]:
                cells.insert(0, "", list(map(str, frame.index)), allow_duplicates=True)
            header = list(map(str, cells.columns)) if settings["header"] else None
            aligns = "l" + settings["align"] * (cells.shape[1] - 1)
            yield Table(cells.to_numpy().tolist(), aligns, "", header)


def escaped2(summary2: Callable[..., Summary], *args: Any, **kwargs: Any) -> Summary:
    """Call a statsmodels result's summary2(), keeping its names as text."""
    summary, plain = _Summary(), summary2(*args, **kwargs)
    summary.title, summary.extra_txt = plain.title, plain.extra_txt
    summary.tables, summary.settings = plain.tables, plain.settings
    return summary


def summarize2(
    fit: Fit, first: Report, labels: Sequence[str], alpha: float, float_format: str
) -> Summary:
    """Take the facts and notes of the `first` summary, and list every coefficient."""
    summary = _Summary()
    summary.add_title(first.tables[0].title)
    # statsmodels gives every table the first one's format.
    summary.add_df(pd.DataFrame(first.tables[0].data), False, False, float_format, "l")
    value, std_err, lower, upper, p_value = fit.params.columns(alpha).T
    letter = "z" if fit.params.df_of is None else "t"
    names = "Coef.", "Std.Err.", letter, f"P>|{letter}|", *limit_names(alpha)
    columns = value, std_err, fit.params.statistic(), p_value, lower, upper
    table = pd.DataFrame(dict(zip(names, columns, strict=True)), labels)
    summary.add_df(table, float_format=float_format)
    causal = ", ".join(labels[fit.causal])
    notes = [*first.opening, f"The causal coefficients are those of {causal}."]
    if fit.is_stated:
        notes.append(f"The {headline_text(fit)}.")
    marks = zip(labels[fit.causal], coefficients_of(fit).doubted, strict=True)
    notes += (f"{DOUBT}: {name}." for name, is_doubted in marks if is_doubted)
    for note in *notes, *first.notes:
        summary.add_text(note)
    return summary
