"""From a study with gaps to one specification for each imputation."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from miwols._checks import Note, found
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count, listing
from miwols._formula.design import Design
from miwols._formula.factors import Factor
from miwols._formula.formulas import Formulas
from miwols._imputation.compatible import UndefinedTermError
from miwols._imputation.gaps import Gaps
from miwols._imputation.impute_settings import Impute, check_columns
from miwols._imputation.plan import Plan
from miwols._imputation.skips import Condition
from miwols._limits import check_memory
from miwols._numerics.coded import stored_cells
from miwols._parallel import generator
from miwols._study.options import Options
from miwols._study.selection import Imputed, Selection, select_rows
from miwols._study.specification import Specification, specify
from miwols._typing import Array

# Besides its designs, an imputation's fit holds about this many numbers for each row.
_CELLS_PER_ROW = 20


def imputed(
    sample: Sample, formulas: Formulas, options: Options
) -> list[Specification]:
    """Impute the columns that the options name, and specify each completed study."""
    impute = options.impute
    impute = replace(impute) if isinstance(impute, Impute) else Impute(impute)
    check_columns(impute, formulas, sample.names)
    conditions = {
        name: Condition.of(name, text, sample, formulas.namespace)
        for name, text in impute.where.items()
        if text is not True
    }
    selection = select_rows(sample, [formulas], options, impute.columns)
    draft = specify(replace(selection, missing="indicator"), formulas, options)
    changing = [d for d in draft.designs if set(impute.columns) & set(d.data_columns)]
    cells = sum(stored_cells(design.basis.design) for design in changing)
    check_memory(
        impute.m * (cells + _CELLS_PER_ROW * selection.used),
        f"{impute.m:,} imputations of {count(selection.used)}",
        "Use a smaller m",
    )
    seeds = generator(impute.seed).integers(2**63, size=impute.m).tolist()
    gaps = Gaps(draft, impute, conditions)
    return _Study(selection, formulas, options, gaps, seeds).completed()


@dataclass(frozen=True, eq=False)
class _Study:
    """All that it takes to impute, which can be done again for some subgroups."""

    selection: Selection
    formulas: Formulas
    options: Options
    gaps: Gaps
    seeds: list[int]

    def completed(self, subgroups: Array | None = None) -> list[Specification]:
        gaps, sample = replace(self.gaps, subgroups=subgroups), self.selection.sample
        try:
            states = (plan := Plan(gaps)).draw(self.seeds)
        except UndefinedTermError:
            states = (plan := Plan(gaps, evaluates=False)).draw(self.seeds)
        first, *others = (_completed(sample, gaps.donors(state)) for state in states)
        selection = replace(
            self.selection, sample=first, imputed=self._record(plan, [first, *others])
        )
        spec = specify(selection, self.formulas, self.options)
        notes = (*spec.notes, *gaps.notes, *_remarks(plan))
        spec = replace(spec, notes=tuple(dict.fromkeys(notes)))
        return [spec, *(_like(spec, other, gaps.names) for other in others)]

    def _record(self, plan: Plan, samples: list[Sample]) -> Imputed:
        impute, filled = plan.gaps.impute, {}
        for name in impute.columns:
            stays = np.all([sample.column(name).missing for sample in samples], axis=0)
            filled[name] = self.selection.sample.column(name).missing & ~stays
        return Imputed(
            filled,
            {name: int(rows.sum()) for name, rows in filled.items()},
            impute.m,
            impute.auxiliary,
            plan.chain.sweeps,
            impute.progress,
            {name: c.expression.name for name, c in plan.gaps.conditions.items()},
            plan.compatible is not None,
            plan.is_by_arm,
            self.completed,
        )


def _completed(sample: Sample, donors: dict[str, Array]) -> Sample:
    filled = {name: sample.column(name).take(rows) for name, rows in donors.items()}
    return replace(sample, columns=sample.columns | filled)


def _like(first: Specification, sample: Sample, names: list[str]) -> Specification:
    """Build the same columns from other values. Transforms keep what they learned."""

    @functools.cache
    def factor(old: Factor) -> Factor:
        is_same = set(names).isdisjoint(old.expression.columns)
        return old if is_same else old.again(sample)

    @functools.cache
    def design(old: Design) -> Design:
        if set(names).isdisjoint(old.data_columns):
            return old
        new = Design.of(
            [
                replace(column, parts=tuple((factor(f), p) for f, p in column.parts))
                for column in (*old.columns, *old.omitted)
            ],
            sample,
        )
        if differing := sorted(set(new.names) ^ set(old.names)):
            raise MIWOLSError(
                f"{listing(differing)} is redundant in only some of them."
            )
        return new

    try:
        return replace(
            first,
            selection=replace(first.selection, sample=sample),
            free=design(first.free),
            blip=design(first.blip),
            propensity=first.propensity and design(first.propensity),
            censoring=first.censoring and design(first.censoring),
            hazard=first.hazard and design(first.hazard),
        ).with_arrays()
    except MIWOLSError as error:
        raise MIWOLSError(
            "Every imputation must give the same columns, so use fixed cut points and "
            f"knots, and merge rare levels. {error}"
        ) from error


def _remarks(plan: Plan) -> Iterator[Note]:
    gaps = plan.gaps
    if whole := [name for name in gaps.impute.columns if name not in gaps.names]:
        yield found("nothing-to-impute", columns=whole)
    if plan.lacking:
        yield found("imputation-lacks-term", terms=plan.lacking)
