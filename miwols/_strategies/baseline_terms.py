"""Carry forward the columns that are filled in at a person's first visit alone."""

from collections.abc import Mapping

from miwols._formula.history import History
from miwols._formula.parse import Term


def first_visit_only(terms: Mapping[str, list[Term]], history: History) -> list[str]:
    """Name the columns that some term has bare, and that no later visit has."""
    is_later = history.visits.number > 0
    expressions = [e for written in terms.values() for term in written for e in term]
    bare = {name for e in expressions for name in e.variables} - history.current.keys()
    gaps = {name: history.sample.column(name).missing for name in sorted(bare)}
    return [
        name
        for name, is_blank in gaps.items()
        if is_later.any() and not is_blank.all() and not (is_later > is_blank).any()
    ]


def with_carried(
    terms: Mapping[str, list[Term]], names: list[str], history: History
) -> dict[str, list[Term]]:
    """
    Give each term that has such a column x a twin with last(x).

    A pooled model keeps both, since x may bear on the first visit alone. The outcome
    has a regression for each visit, and so needs only the twin.
    """
    carried = {}
    for model, written in terms.items():
        twins = [tuple(history.with_last(e, names) for e in term) for term in written]
        both = twins if model == "outcome" else [*written, *twins]
        carried[model] = list({tuple(e.name for e in t): t for t in both}.values())
    return carried
