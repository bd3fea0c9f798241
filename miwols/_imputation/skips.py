"""Questions that did not apply: the conditions of ``where=``, and signs of others."""

import graphlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from miwols._checks import Note, found
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, listing
from miwols._formula.constants import Namespace
from miwols._formula.evaluate import single_column
from miwols._formula.parse import Expression, Parser
from miwols._imputation.seen_values import Filling, State
from miwols._typing import Array

# How seldom chance may leave a level, or an end of a number's range, all blank.
_CHANCE = 1e-4
_FEWEST_SKIPPED, _NEAR_EDGE, _MOST_LEVELS = 10, 100, 30


@dataclass(frozen=True, eq=False)
class Condition:
    """Where the question behind a `target` column applied."""

    target: str
    expression: Expression

    @classmethod
    def of(
        cls, target: str, text: str, sample: Sample, namespace: Namespace
    ) -> "Condition":
        expression = Expression.column(text)
        if text not in sample.names:
            expression = Parser(sample, namespace).resolve(text.strip())
        if target in expression.columns:
            raise MIWOLSError(
                f"where={text!r} uses {target!r} itself. Give the condition on other "
                "columns under which it was asked, as in 'smoker == 1'."
            )
        return cls(target, expression)

    def holds(self, sample: Sample) -> Array:
        """Mark the rows where it is true. It is not, where its columns are blank."""
        known, holds = self.is_known(sample), np.zeros(len(sample), dtype=bool)
        if not known.any():
            return holds
        values = single_column(self.expression, sample, "condition", {}).as_numbers()
        if values is None or not np.isin(values, (0, 1)).all():
            raise MIWOLSError(
                f"where={self.expression.name!r} must be true or false in each row. "
                "Write a comparison, as in 'smoker == 1'."
            )
        holds[known] = values == 1
        return holds

    def is_known(self, sample: Sample) -> Array:
        return ~sample.missing(self.expression.variables)

    def in_chain(self, filling: Filling, state: State, rows: Array) -> Array:
        """Tell where it holds, given what has been imputed."""
        return self.holds(filling.filled(self.expression.columns, state, rows))


def filters_first(
    names: Collection[str], conditions: Mapping[str, Condition]
) -> list[str]:
    """Order the targets, so that each follows those in its condition."""
    needs = {
        name: [n for n in conditions[name].expression.columns if n in names]
        for name in sorted(conditions)
        if name in names
    }
    try:
        ordered = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise MIWOLSError(
            f"The conditions in where= for {listing(sorted(set(error.args[1])))} "
            "depend on each other. One of the questions must have been asked first."
        ) from None
    return sorted(set(names) - set(needs)) + [n for n in ordered if n in needs]


def skip_notes(target: Column, others: Collection[Column]) -> Iterator[Note]:
    """Warn of the plainest sign that some rows were never asked for a column."""
    signs = [sign for other in others for sign in _always_blank(target.missing, other)]
    if signs:
        rows, description, opposite = max(signs)
        yield found(
            "skipped-question",
            column=target.name,
            rows=rows,
            condition=description,
            opposite=opposite,
        )


def _always_blank(blank: Array, other: Column) -> Iterator[tuple[int, str, str]]:
    """Give the size of a set of rows, the set in words, and the others as code."""
    name = other.name if other.name.isidentifier() else f"Q({other.name!r})"
    values, blank = other.values[~other.missing], blank[~other.missing]
    distinct, codes, sizes = np.unique(values, False, True, True)
    blanks = np.bincount(codes, blank, len(distinct))
    is_skipped = blanks == sizes
    if is_skipped.all() or not is_skipped.any():
        return
    if other.kind == "number":
        for end, sign in (slice(None), ">="), (slice(None, None, -1), "<="):
            edge = int(np.argmin(is_skipped[end]))
            rows = int(sizes[end][:edge].sum())
            # Blanks that only grow likelier towards an end do not stop at an edge.
            last = min(rows, _NEAR_EDGE)
            near = edge + 1 + np.searchsorted(np.cumsum(sizes[end][edge:]), last)
            share = blanks[end][edge:near].sum() / sizes[end][edge:near].sum()
            if _is_beyond_chance(last, share, 1e3 if edge > 1 else 1):
                limit, beyond = (
                    f"{distinct[end][edge]:.15g}",
                    "<" if sign == ">=" else ">",
                )
                yield rows, f"{name} {beyond} {limit}", f"{name} {sign} {limit}"
        if len(distinct) > _MOST_LEVELS:
            return
    share = blanks[~is_skipped].sum() / sizes[~is_skipped].sum()
    is_skipped &= _is_beyond_chance(sizes, share, len(distinct))
    if is_skipped.any():
        labels = other.take(np.flatnonzero(~other.missing)).as_labels().levels
        skipped = [labels[i] for i in np.flatnonzero(is_skipped)]
        opposite = f"{name} != {skipped[0]!r}"
        if len(skipped) > 1:
            opposite = f"~{name}.isin([{listing(skipped)}])"
        # It comes before an edge of the same size, as the plainer of the two.
        yield int(sizes[is_skipped].sum()), f"{name} is {listing(skipped)}", opposite


def _is_beyond_chance(rows: Array | int, share: float, tries: float) -> Array:
    return np.asarray((rows >= _FEWEST_SKIPPED) & (tries * share**rows < _CHANCE))
