"""Open a study's data: as rows, or with ``collapse=True`` as its engine's cells."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from miwols._data.cells import Engine
from miwols._data.rereading import check_same_cells
from miwols._data.sample import Sample
from miwols._formula.constants import Namespace
from miwols._formula.formulas import Formulas
from miwols._numerics.families import LINEAR
from miwols._study.options import Options
from miwols._study.outcome_reading import choose_family
from miwols._study.refusals import refuse
from miwols._study.study_features import check_study


@dataclass(frozen=True, eq=False)
class Collapsed:
    """
    A study whose cells are those of its formulas' columns and some `others`.

    `known` has the finer studies that were counted already, by their further columns.
    """

    engine: Engine
    formulas: Formulas
    options: Options
    others: tuple[str, ...]
    known: dict[tuple[str, ...], "Collapsed"] = field(default_factory=dict, init=False)

    @cached_property
    def keys(self) -> list[str]:
        named = [name for name in self.options.per_row if isinstance(name, str)]
        for name in named:
            self.engine.header.require(name)
        every = dict.fromkeys([*self.formulas.columns, *named, *self.others])
        return [name for name in every if name != self._measured]

    @cached_property
    def _measured(self) -> str | None:
        """The outcome, if a linear model needs only its mean and variance in a cell."""
        formulas, name = self.formulas, self.formulas.outcome.variables[:1]
        is_column = formulas.outcome.code == "_x0" and not formulas.counts
        if not is_column or choose_family(self.options.family) is not LINEAR:
            return None
        named = [v for v in self.options.per_row if isinstance(v, str)]
        is_key = name[0] in (*named, *self.others, *formulas.treatment.columns)
        return name[0] if self.engine.is_number(name[0]) and not is_key else None

    @cached_property
    def cells(self) -> Sample:
        return self.engine.cells(self.keys, self._measured)

    def finer(self, arguments: Any) -> "Collapsed | None":
        """Give the study with cells for the columns that are named, if it lacks any."""
        named = dict.fromkeys(_columns_in(arguments, self.engine.header.names))
        if not (further := tuple(name for name in named if name not in self.keys)):
            return None
        if further not in self.known:
            finer = replace(self, others=(*self.others, *further))
            self._check_same_people(finer.cells)
            self.known[further] = finer
        return self.known[further]

    def _check_same_people(self, finer: Sample) -> None:
        both, measured = (self.cells, finer), self._measured
        check_same_cells(
            [list(map(cells.column, self.keys)) for cells in both],
            [cells.frequencies.each(len(cells)) for cells in both],
            None if measured is None else [c.column(measured).values for c in both],
        )


def _columns_in(argument: Any, names: list[str]) -> Iterator[str]:
    """Find the columns in a name, a formula, or any list of them."""
    if isinstance(argument, list | tuple):
        for part in argument:
            yield from _columns_in(part, names)
    elif isinstance(argument, str) and argument in names:
        yield argument
    elif isinstance(argument, str):
        for name in names:
            if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", argument):
                yield name


def open_study(
    data: Any,
    subset: Any,
    options: Options,
    namespace: Namespace,
    written: tuple[Any, ...],
    named: Any = (),
) -> tuple[Sample, Formulas, Collapsed | None]:
    """Read the three `written` formulas. Any cells keep the `named` columns too."""
    check_study(options)
    refuse({"collapse": bool(options.collapse), "subset": subset is not None})
    if not options.collapse:
        sample = Sample.of(data, subset)
        formulas = options.parse(sample, namespace, *written)
        check_study(options, formulas)
        return sample, formulas, None
    engine = Engine.of(data)
    formulas = options.parse(engine.header, namespace, *written)
    check_study(options, formulas)
    others = tuple(_columns_in(named, engine.header.names))
    collapsed = Collapsed(engine, formulas, options, others)
    return collapsed.cells, formulas, collapsed
