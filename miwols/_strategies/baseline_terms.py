"""Carry forward the columns that are filled in at a person's first visit alone."""

from collections.abc import Mapping

from miwols._checks import Note, found
from miwols._formula.history import History
from miwols._formula.parse import Term


def with_baseline_carried(
    terms: Mapping[str, list[Term]], history: History, notes: list[Note]
) -> dict[str, list[Term]]:
    """
    Give each term that has such a column x a twin with last(x).

    A pooled model keeps both, since x may bear on the first visit alone. The outcome
    has a regression for each visit, and so needs only the twin.
    """
    is_later = history.visits.number > 0
    expressions = [e for written in terms.values() for term in written for e in term]
    bare = {name for e in expressions for name in e.variables} - history.current.keys()
    gaps = {name: history.sample.column(name).missing for name in sorted(bare)}
    names = [
        n for n, gap in gaps.items() if not gap.all() and not (is_later > gap).any()
    ]
    if not (names and is_later.any()):
        return dict(terms)
    carried = {}
    for model, written in terms.items():
        twins = [tuple(history.with_last(e, names) for e in term) for term in written]
        both = twins if model == "outcome" else [*written, *twins]
        carried[model] = list({tuple(e.name for e in t): t for t in both}.values())
    notes.append(found("first-visit-only", columns=names))
    return carried
