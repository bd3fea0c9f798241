"""What the reports of every kind of model share."""

import contextlib
import platform
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata, util
from typing import Any, TypeVar

import pandas as pd

from miwols._formula.design import Design
from miwols._inference.estimates import Estimates
from miwols._labels import DOUBT, DOUBTED, Labels
from miwols._presentation.number_tables import number
from miwols._presentation.plots.canvas import interval
from miwols._presentation.references import REFERENCES
from miwols._presentation.report.disclosure import HIDDEN, Disclosure
from miwols._presentation.report.document import (
    Bullets,
    Paragraph,
    Part,
    Picture,
    Table,
)
from miwols._version import __version__

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "patsy",
    "statsmodels",
    "scikit-learn",
    "matplotlib",
)
_HEADINGS = {
    "std_err": "SE",
    "ci_lower": "lower limit",
    "ci_upper": "upper limit",
    "p_value": "p",
    "nobs": "people",
    "p_min": "least propensity",
    "p_max": "greatest",
    "dose_min": "least dose",
    "dose_max": "greatest",
    "residual_sd": "SD of its residual",
    "max_weight": "largest weight",
    "top5_share": "share in 5 heaviest",
    "max_censoring_weight": "largest censoring weight",
    "limit": "limit nearer 1",
    "r2_treatment": "R\N{SUPERSCRIPT TWO} with treatment",
    "r2_outcome": "with outcome",
    "partial_r2": "partial R\N{SUPERSCRIPT TWO}",
    "robustness_value_alpha": "for the interval",
    "evalue": "E-value",
    "evalue_limit": "E-value of the limit",
}

SOFTWARE = f"The analysis used the Python package miwols, version {__version__}."
_Shown = TypeVar("_Shown", bound=Table | Paragraph)
INDENT = "\N{EM SPACE}"
DOUBT_NOTE = f"{DOUBT}: see the warnings."


class Citations:
    """Called with some works' keys, it cites them. It then lists them all."""

    def __init__(self) -> None:
        self._cited: set[str] = set()

    def __call__(self, *keys: str) -> str:
        self._cited.update(keys)
        return f" ({'; '.join(REFERENCES[key].short for key in keys)})" if keys else ""

    def listed(self) -> Bullets:
        works = (REFERENCES[key].full for key in self._cited)
        return Bullets(sorted(works, key=str.casefold))


def paragraph(*sentences: str) -> Paragraph:
    return Paragraph(" ".join(sentences))


def terms(design: Design, names: Labels) -> str:
    """List a model's terms for a reader, without the indicators."""

    def product(parts: list[str]) -> str:
        return " \N{MULTIPLICATION SIGN} ".join(map(names.term, parts))

    written = (c for c in design.columns if c.origin != "indicator")
    factors = (
        [f.name for f, _ in c.parts if not f.name.startswith("pattern[")]
        for c in written
    )
    return joined(product(parts) for parts in factors if parts)


def captioned(figure: Part, source: Estimates) -> Part:
    """Say under a figure if it follows from estimates of which any is doubted."""
    if not (isinstance(figure, Picture) and any(source.doubted)):
        return figure
    return replace(figure, caption=f"{figure.caption} {DOUBT_NOTE}")


def joined(items: Iterable[str], word: str = "and") -> str:
    *others, last = list(dict.fromkeys(items)) or ["a constant alone"]
    return f"{', '.join(others)} {word} {last}" if others else last


def figure_of(plot: Callable[[], Any], caption: str, is_screened: bool = False) -> Part:
    if util.find_spec("matplotlib") is None:
        return Paragraph(f"Not drawn, for want of matplotlib: {caption}", "aside")
    import matplotlib.pyplot as plt

    plt.close(figure := plot())  # Or a notebook would show it.
    return Picture(figure, caption, is_screened)


def versions() -> Paragraph:
    each = [f"miwols {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            each.append(f"{name} {metadata.version(name)}")
    return Paragraph(", ".join(each) + ".")


def headed_table(frame: pd.DataFrame, caption: str, note: str = "") -> Table:
    headed = frame.rename(columns=lambda c: _HEADINGS.get(c, c.replace("_", " ")))
    return Table.of(headed, caption, note)


def with_limits(frame: pd.DataFrame, doubted: Sequence[bool]) -> list[str]:
    """Write each estimate with its interval, and mark those that are doubted."""
    rows = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    return [
        "{} ({} to {})".format(*map(number, row)) + (DOUBTED if is_doubted else "")
        for row, is_doubted in zip(rows, doubted, strict=True)
    ]


def estimates_table(estimates: Estimates, alpha: float, caption: str) -> Table:
    frame, doubted = estimates.frame(alpha), estimates.doubted
    shown = {
        f"Estimate ({interval(alpha)})": with_limits(frame, doubted),
        "p": frame["p_value"].array,
    }
    note = DOUBT_NOTE if any(doubted) else ""
    return Table.of(pd.DataFrame(shown, frame.index), caption, note)


def flow_table(
    counts: Mapping[str, Any], caption: str, disclosure: Disclosure
) -> Table:
    """Set out counts of people, of which some may be hidden already."""
    note = disclosure.note if HIDDEN in counts.values() else ""
    return Table.of(pd.DataFrame({"People": counts}, dtype=object), caption, note)


def gaps_table(
    counts: Mapping[str, int],
    total: int,
    caption: str,
    names: Labels,
    hidden: Collection[str],
) -> Table:
    """Give each column's missing values out of a total, but for those `hidden`."""
    rows = [
        [names(name), HIDDEN, HIDDEN]
        if name in hidden
        else [names(name), f"{n:,}", f"{n / total:.1%}"]
        for name, n in counts.items()
    ]
    return Table(caption, ["", "missing", "share"], rows)


def evalue_table(values: pd.DataFrame, cite: Citations) -> Table:
    note = (
        "To explain the ratio away, an unmeasured confounder would need a risk "
        "ratio of at least the E-value with both the treatment and the outcome"
        f"{cite('vanderweele_ding_2017')}."
    )
    return headed_table(values, "Sensitivity to unmeasured confounding", note)


def marked(table: _Shown, source: Estimates) -> _Shown:
    """Mark a table whose rows follow from estimates of which any is doubted."""
    if not (isinstance(table, Table) and any(source.doubted)):
        return table
    note = f"{table.note} {DOUBT_NOTE}".strip()
    return replace(table, caption=table.caption + DOUBTED, note=note)
