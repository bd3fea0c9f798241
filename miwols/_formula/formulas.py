"""The formulas of one treatment decision, from strings or from arrays."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.columns import read_column
from miwols._data.sample import Sample
from miwols._data.tables import Table
from miwols._errors import MIWOLSError
from miwols._formula.cbind import read_cbind
from miwols._formula.constants import Namespace
from miwols._formula.parse import Expression, Parser, Term, columns_of
from miwols._formula.spellings import as_proportion
from miwols._formula.surv import Surv, read_surv
from miwols._formula.syntax import has_tilde

NOT_A_FLAG = (
    "The outcome itself says who was lost: set it to NaN for them, or give Surv() "
    "their status. censoring= takes what predicts that loss, as in '~ age + sex'."
)


@dataclass(frozen=True, eq=False)
class Formulas:
    """Parsed terms. `propensity` is None if the treatment is not modelled."""

    outcome: Expression
    treatment: Expression
    propensity: list[Term] | None
    free: list[Term]
    blip: list[Term]
    notes: tuple[Note, ...] = ()
    surv: Surv | None = None
    censoring: list[Term] | None = None
    # Every stage's, since any of them may bear on who is lost.
    treatments: tuple[Expression, ...] = ()
    hazard: list[Term] | None = None
    # The caller's names, for any further expressions.
    namespace: Namespace = field(default_factory=dict)
    # The successes and the failures, if cbind() gives the outcome.
    counts: tuple[Expression, ...] = ()

    def __post_init__(self) -> None:
        if not self.blip:
            raise MIWOLSError(
                "blip has no terms. Use blip='~ 1' for a constant effect."
            )
        if self.propensity == []:
            raise MIWOLSError(
                f"treatment has no terms. Write '{self.treatment.name} ~ 1' for a "
                "constant propensity."
            )
        outcomes = (self.outcome,) if self.surv is None else self.surv.parts
        roles = [
            ("treatment", self.treatment),
            *(("outcome", part) for part in outcomes),
        ]
        # A change score may share its baseline with the confounders, but not both ends.
        for role, response in roles:
            if {*self.confounders, *self.censoring_columns} >= set(response.columns):
                raise MIWOLSError(
                    f"The {role} {response.name!r} is also among the confounders. "
                    "Remove it from the right of every formula: the treatment's terms "
                    "are added for you, and blip= says what its effect varies with."
                )
        if set(self.outcome.columns) <= set(self.treatment.columns):
            raise MIWOLSError(
                f"The outcome {self.outcome.name!r} is the treatment. Name the outcome "
                "in the first formula and the treatment in treatment=."
            )

    @property
    def terms(self) -> list[Term]:
        """Every model's, the censoring's included."""
        return [
            *self.free,
            *(self.propensity or []),
            *self.blip,
            *(self.censoring or []),
            *(self.hazard or []),
        ]

    @property
    def responses(self) -> tuple[Expression, ...]:
        """What the outcome is made from."""
        return self.counts or (
            (self.outcome,) if self.surv is None else self.surv.parts
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is used."""
        return columns_of([self.responses, (self.treatment,), *self.terms])

    @property
    def confounders(self) -> tuple[str, ...]:
        return columns_of([*self.free, *(self.propensity or []), *self.blip])

    @property
    def censoring_columns(self) -> tuple[str, ...]:
        """The columns of the models of follow-up, less any treatment."""
        used = columns_of([*(self.censoring or []), *(self.hazard or [])])
        return tuple(name for name in used if name not in columns_of([self.treatments]))

    @property
    def required(self) -> tuple[str, ...]:
        """The columns without which a row cannot be used."""
        is_weighted = self.censoring is not None and self.surv is None
        parts = (self.outcome,) if self.surv is None else self.surv.parts
        # A column's gaps are no loss if the outcome only asks whether it has a value.
        of_outcome = dict.fromkeys(name for part in parts for name in part.variables)
        return (*(() if is_weighted else of_outcome), *self.treatment.columns)


def parse_formulas(
    sample: Sample,
    namespace: Namespace,
    formula: Any,
    treatment: Any,
    blip: Any,
    others: Iterable[Any] = (),
    censoring: Any = None,
    hazard: Any = None,
) -> Formulas:
    """Parse the formulas. `others` are arguments that may name a column."""
    parser = Parser(sample, namespace)
    counts: list[Expression] = []
    if surv := read_surv(parser, formula):
        outcome = surv.as_outcome
    elif cbind := read_cbind(parser, formula):
        outcome, *counts = cbind
    else:
        outcome = response_of(parser.left(formula, "formula"), formula, "outcome")
    assigned = treatment_of(parser, treatment)
    named = (v if isinstance(v, str) else getattr(v, "name", "") for v in others)
    parser.taken = {*outcome.columns, *assigned.columns, *named}
    parser.taken.update(columns_of([tuple(counts)]))
    free = parser.right(formula, "formula")
    terms = treatment_terms(parser, treatment), free, right_side(parser, blip, "blip")
    lost = None if censoring is None else _censoring_terms(parser, censoring)
    of_event = _hazard_terms(parser, hazard, free, surv)
    notes = tuple(parser.notes)
    return Formulas(
        outcome,
        assigned,
        *terms,
        notes,
        surv,
        lost,
        (assigned,),
        of_event,
        namespace,
        tuple(counts),
    )


def _censoring_terms(parser: Parser, censoring: Any) -> list[Term]:
    if not isinstance(censoring, str):
        raise MIWOLSError(
            f"censoring must be a formula in a string, not {type(censoring).__name__}. "
            f"{NOT_A_FLAG}"
        )
    if parser.left(censoring, "censoring"):
        raise MIWOLSError(
            f"censoring={censoring!r} must have nothing left of the tilde. {NOT_A_FLAG}"
        )
    return parser.right(censoring, "censoring")


def _hazard_terms(
    parser: Parser, hazard: Any, free: list[Term], surv: Surv | None
) -> list[Term] | None:
    if not (hazard is None or isinstance(hazard, str | bool | np.bool_)):
        raise MIWOLSError(
            f"hazard must be True or a formula such as '~ age + year', not {hazard!r}."
        )
    if not (hazard or isinstance(hazard, str)):
        return None
    if surv is None:
        raise MIWOLSError(
            "hazard= is for a time to an event. Write the outcome as Surv(time, died)."
        )
    return right_side(parser, hazard, "hazard") if isinstance(hazard, str) else free


def treatment_of(parser: Parser, treatment: Any) -> Expression:
    if is_lone(treatment, parser.sample):
        return lone_response(parser, treatment, "treatment")
    return response_of(parser.left(treatment, "treatment"), treatment, "treatment")


def treatment_terms(parser: Parser, treatment: Any) -> list[Term] | None:
    is_modelled = not is_lone(treatment, parser.sample)
    return parser.right(treatment, "treatment") if is_modelled else None


def is_lone(text: Any, sample: Sample) -> bool:
    """Tell whether an argument is a response with no model."""
    return isinstance(text, str) and (text in sample.names or not has_tilde(text))


def lone_response(parser: Parser, text: str, role: str) -> Expression:
    """Read a column's name, which needs no Q(), or an expression."""
    if text in parser.sample.names:
        return Expression.column(text)
    return response_of([term for term in parser.right(text, role) if term], text, role)


def right_side(parser: Parser, formula: Any, role: str) -> list[Term]:
    """Parse a one-sided formula, with or without its tilde."""
    if parser.left(formula, role):
        raise MIWOLSError(
            f"{role}={formula!r} must have nothing left of the tilde, as in '~ sex'."
        )
    return parser.right(formula, role)


def response_of(terms: list[Term], formula: str, role: str) -> Expression:
    if len(terms) != 1 or len(terms[0]) != 1:
        ratio = re.match(r"\s*(\w+)\s*/\s*(\w+)\s*~", formula)
        hint = (
            f" {as_proportion(*ratio.groups())}" if ratio and role == "outcome" else ""
        )
        raise MIWOLSError(
            f"{formula!r} must have exactly one {role} left of the tilde, as in "
            f"'{role} ~ age + sex'.{hint}"
        )
    return terms[0][0]


def array_formulas(
    endog: Any, treatment: Any, exog: Any, exog_blip: Any, exog_propensity: Any
) -> tuple[Sample, Formulas]:
    """Treat arrays as the columns of a table, and each column as a term."""
    given = {"exog": exog, "exog_blip": exog_blip, "exog_propensity": exog_propensity}
    table = _ArrayTable([endog, treatment, *given.values()])
    outcome, assigned = (
        table.vector(endog, "endog", "y"),
        table.vector(treatment, "treatment", "z"),
    )
    free = table.terms(exog, "exog", "x")
    blip = table.terms(exog_blip, "exog_blip", "m")
    propensity = None
    if exog_propensity is not None:
        propensity = table.terms(exog_propensity, "exog_propensity", "a")
    sample = Sample.of(pd.DataFrame(table.columns).set_axis(table.index))
    return sample, Formulas(outcome, assigned, propensity, free, blip)


class _ArrayTable:
    """Collects named columns, and gives a column in two arrays one name."""

    def __init__(self, inputs: list[Any]) -> None:
        indexes = [v.index for v in inputs if isinstance(v, pd.Series | pd.DataFrame)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise MIWOLSError(
                "The pandas arguments have different indexes. Take them from the same "
                "frame, or pass .to_numpy() to match rows by position."
            )
        self.index = indexes[0] if indexes else pd.RangeIndex(np.size(inputs[0]))
        self.columns: dict[str, pd.Series] = {}

    def vector(self, values: Any, role: str, default: str) -> Expression:
        frame = self._frame(values, role)
        if frame.shape[1] != 1:
            raise MIWOLSError(f"{role} must be one column, not {frame.shape[1]}.")
        return self._add(frame.iloc[:, 0], default, {})

    def terms(self, values: Any, role: str, prefix: str) -> list[Term]:
        """Give an intercept, then a term for each column that is not all ones."""
        terms: list[Term] = [()]
        earlier = dict(self.columns)
        if values is not None:
            for _, column in self._frame(values, role).items():
                numbers = read_column(role, column).as_numbers()
                if numbers is None or not (numbers == 1).all():
                    terms.append((self._add(column, f"{prefix}{len(terms)}", earlier),))
        return terms

    def _frame(self, values: Any, role: str) -> pd.DataFrame:
        if isinstance(values, str) or (
            not hasattr(values, "columns") and np.ndim(values) not in (1, 2)
        ):
            raise MIWOLSError(
                f"{role} must be an array with a row per person. To use formulas and "
                "column names, call from_formula()."
            )
        frame = (
            Table.of(values).to_frame()
            if hasattr(values, "columns")
            else pd.DataFrame(values)
        )
        if len(frame) != len(self.index):
            raise MIWOLSError(
                f"{role} has {len(frame):,} rows where the other arguments have "
                f"{len(self.index):,}. Give them all the same rows."
            )
        return frame.reset_index(drop=True)

    def _add(
        self, column: pd.Series, default: str, earlier: dict[str, pd.Series]
    ) -> Expression:
        if isinstance(column.name, str):
            name = column.name
        else:
            twins = (key for key, other in earlier.items() if other.equals(column))
            name = next(twins, default)
        if not self.columns.setdefault(name, column).equals(column):
            raise MIWOLSError(f"Two different columns are named {name!r}. Rename one.")
        return Expression.column(name)
