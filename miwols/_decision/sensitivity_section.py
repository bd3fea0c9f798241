"""The part of a report about confounding by what was not seen."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from miwols._diagnostics.robustness import robustness_refusal, robustness_table
from miwols._diagnostics.sensitivity import sensitivity_table
from miwols._errors import MIWOLSError
from miwols._inference.answer import headline
from miwols._inference.fit import Fit
from miwols._presentation.report.common_parts import headed_table
from miwols._presentation.report.document import Paragraph, Table
from miwols._presentation.report.request import Request

# Each benchmark fits the treatment model again, so only the first are tried.
_MOST_TRIED, _MOST_SHOWN = 20, 3
_VALUES = ["partial_r2", "robustness_value", "robustness_value_alpha"]


def robustness_parts(
    fit: Fit, request: Request, hidden: Collection[str]
) -> Iterator[Table | Paragraph]:
    """Give the robustness values. No `hidden` column is a benchmark."""
    names, alpha = request.names, request.alpha
    if robustness_refusal(fit) is not None:
        return
    tried = [name for name in fit.spec.confounders if name not in hidden][:_MOST_TRIED]
    benchmarks = {names(name): [name] for name in tried}
    table = robustness_table(headline(fit), benchmarks, np.ones(1), alpha, warns=False)
    contrasts = fit.spec.treatment.main_contrasts
    each = {c: table.loc[c] if len(contrasts) > 1 else table for c in contrasts}
    values = pd.DataFrame({c: part.iloc[0][_VALUES] for c, part in each.items()}).T
    estimate, interval = values.iloc[0][["robustness_value", "robustness_value_alpha"]]
    subject = (
        "the estimate" if len(contrasts) == 1 else f"the estimate of {contrasts[0]}"
    )
    text = (
        f"To bring {subject} to 0, such a confounder would have to explain "
        f"{estimate:.1%} of what the others leave of both treatment and outcome"
        f"{request.cite('cinelli_hazlett_2020')}. "
    )
    text += (
        f"At {interval:.1%}, it could bring the interval to 0."
        if interval
        else "The interval includes 0 as it is."
    )
    yield headed_table(
        values, "Sensitivity to a confounder that was not measured", text
    )
    if not benchmarks:
        return
    columns = ["r2_treatment", "r2_outcome", "estimate", "ci_lower", "ci_upper"]
    strongest = {
        # A benchmark that is too strong to copy has NaN, and comes first.
        c: part.iloc[1:].sort_values(
            "bias", key=abs, ascending=False, na_position="first"
        )[:_MOST_SHOWN]
        for c, part in each.items()
    }
    shown = pd.concat(strongest)[columns].rename(
        lambda n: n.removeprefix("1x "), level=1
    )
    text = (
        "Each row takes away the most bias that a confounder as strong as that one "
        "could cause. The strongest are shown. Each is measured beside all the others, "
        "so one that another nearly repeats looks weak."
    )
    if any(name in hidden for name in fit.spec.confounders):
        text += " Those with hidden counts were not tried, and may be stronger."
    yield headed_table(
        shown, "The effect, if that confounder were as strong as a measured one", text
    )


def unseen_value_parts(
    fit: Fit, as_ratio: bool, request: Request, hidden: Collection[str]
) -> Iterator[Table | Paragraph]:
    names, alpha = request.names, request.alpha
    answer, tables, refusals = headline(fit), {}, []
    if as_ratio and answer.averaging.has_means:
        answer = answer.asking(scale="ratio")
    for name in fit.spec.partial:
        if name in hidden:  # The shift is in proportion to the people who lack it.
            yield request.disclosure.withheld(f"the unseen values of {names(name)}")
            continue
        try:
            table = sensitivity_table(answer, name, np.arange(3.0), alpha, warns=False)
        except MIWOLSError as error:
            # An error's text may hold a count.
            brief = f"The unseen values of {names(name)} could not be examined."
            refusals.append(brief if request.disclosure else str(error))
        else:
            others = ", ".join(map(names, table.attrs.get("together", ())))
            tables[f"{names(name)}, with {others}" if others else names(name)] = table
    if tables:
        both = pd.concat(tables).rename(index="k = {:g}".format, level="k")
        tipping = [
            "" if i % 3 else "none" if pd.isna(k) else f"{k:,.{2 * (abs(k) < 100)}f}"
            for i, k in enumerate(both["tipping_k"])
        ]
        shown = both[["estimate", "ci_lower", "ci_upper"]].assign(tipping_k=tipping)
        is_ratio = answer.estimand.scale == "ratio"
        effect = answer.estimand.effect_name if is_ratio else "effect"
        caption = f"The {effect} in {fit.estimand.title}, if unseen values confound"
        text = (
            "At k = 1, a confounder is as strong where it is unseen as where it is "
            f"seen. The interval meets {is_ratio:d} at the tipping k. This is an "
            "approximation."
        )
        yield headed_table(shown, caption, text)
    # One cause usually holds for every confounder.
    causes = {text.partition(": ")[2] or text: text for text in reversed(refusals)}
    yield from (Paragraph(text, "aside") for text in causes.values())
