"""The treatment, and which of its levels is the treated one."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from miwols._data.columns import Column
from miwols._data.labels import (
    answer,
    marks_no_value,
    missing_cure,
    near_twins,
    plain,
    twins_text,
)
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note, listing
from miwols._formula.evaluate import Learned, single_column
from miwols._formula.factors import Factor
from miwols._formula.parse import Expression
from miwols._typing import Array

_TREATED = ("1", "1.0", "true", "yes")
_CONTROL = re.compile(
    r"\b(controls?|ctrl|ctl|placebo|pbo|sham|none|never|no|not|non|nein|nee|nej|nie|nao|"
    r"não|false|usual|standard|soc|tau|baseline|ref|reference|comparator|comparison|"
    r"wait ?list|waiting|absent|negative|without|vehicle|saline|kontrolle|témoin|"
    r"un(treated|exposed|vaccinated|insured)|non\w*(user|smoker|treated|exposed)s?)\b"
    r"|^(n|0|0 ?[a-zµμ]+)$"
)
_ACTIVE = re.compile(
    r"\b(treat|treated|treatment|exposed|cases?|drug|intervention|active|experimental|"
    r"vaccinated|current|ever|yes|ja|oui|si|sí|sim|true)\b"
)


@dataclass(frozen=True, eq=False)
class Treatment:
    """A two-level factor, control level first; its coefficient's name; its takers."""

    factor: Factor
    label: str
    treated_rows: int

    @property
    def name(self) -> str:
        return self.factor.name

    def arm_name(self, arm: int) -> str:
        return f"{self.name} = {self.levels[arm]}"

    @property
    def z(self) -> Array:
        return self.factor.values.astype(float)

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.factor.levels or ()


def read_treatment(
    expression: Expression, sample: Sample, treated: Any, notes: list[Note]
) -> Treatment:
    name = expression.name
    learned: Learned = {}
    labels = single_column(expression, sample, "treatment", learned).as_labels()
    _check_two_levels(name, labels)
    first, second = labels.levels
    usual = [v for v in labels.levels if str(v).strip().casefold() in _TREATED]
    if treated is None:
        treated = usual[0] if usual else second
        other = first if treated == second else second
        if _reads_as_control(treated, other):
            text = (
                f"{treated!r} is taken as the treated level of {name!r}, but it reads "
                f"as the control, which would reverse the effect. Give treated="
                f"{other!r}, or treated={treated!r} to confirm."
            )
            notes.append(Note(text, warns=True))
    elif np.ndim(treated) or treated not in labels.levels:
        raise MIWOLSError(
            f"treated={treated!r} is not a level of {name!r}. "
            f"Use {first!r} or {second!r}."
        )
    levels = (first, second) if treated == second else (second, first)
    # Against 2 or a dose of 3, a 1 could be either arm, so the name has to tell.
    is_other_code = re.fullmatch(r"-?[\d.]+", plain(levels[0])) and plain(
        levels[0]
    ) not in ("0", "-1")
    is_plain = levels[1] in usual and not is_other_code
    z = labels.with_levels(levels).values
    label = name if is_plain else f"{name}[T.{levels[1]}]"
    factor = Factor(expression, sample, z, levels, (), learned)
    return Treatment(factor, label, int(z.sum()))


def _reads_as_control(chosen: Any, other: Any) -> bool:
    own, others = (re.sub(r"[\W_]+", " ", answer(v)).strip() for v in (chosen, other))
    is_short = own.count(" ") < 5  # In a sentence, "no" could be about anything.
    if (is_short and _CONTROL.search(own)) or re.fullmatch(
        f"(un|non|not|no) ?{re.escape(others)}", own
    ):
        return True
    return bool(_ACTIVE.search(others)) and not (
        _CONTROL.search(others) or _ACTIVE.search(own) or own == "1"
    )


def _check_two_levels(name: str, labels: Column) -> None:
    levels = labels.levels
    markers = [level for level in levels if marks_no_value(level)]
    if len(levels) == 1:
        cure = "Both arms must be present: check any subset and the dropped rows."
    elif markers:
        cure = f"If some mean 'no value', {missing_cure(labels, markers)}."
    elif twins := near_twins(labels):
        cure = f"Merge those that {twins_text(twins)}."
    elif len(levels) > 2:
        cure = "Recode it as two groups, or compare two at a time with subset=."
    else:
        return
    raise MIWOLSError(
        f"The treatment {name!r} needs exactly two levels, one per arm, but has "
        f"{len(levels):,}: {listing(levels)}. {cure}"
    )
