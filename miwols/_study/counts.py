"""Rows that stand for several people: by frequency weights, or by cbind()."""

from dataclasses import replace

import numpy as np

from miwols._checks import Note, found, passed
from miwols._data.codes import code_notes
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._formula.evaluate import numbers_of, single_column
from miwols._formula.formulas import Formulas
from miwols._frequencies import Frequencies
from miwols._limits import check_memory
from miwols._study.count_slips import summary_notes, total_notes, twice_notes
from miwols._study.options import Options
from miwols._typing import Array

# A fit holds about this many numbers for each row, beside its designs.
_CELLS_PER_ROW = 40


def counted(
    sample: Sample, formulas: Formulas, options: Options
) -> tuple[Sample, Options]:
    """Give each row its number of people. A row of nobody is left out."""
    if options.freq_weights is None and not formulas.counts:
        return sample, options
    if not len(sample):
        raise MIWOLSError(
            "The data has no rows. Check how it was read, and any subset."
        )
    sample.expecting([*formulas.columns, *options.per_row])
    given, name = None, getattr(options.freq_weights, "name", options.freq_weights)
    name = name if isinstance(name, str) else "freq_weights"
    if options.freq_weights is not None:
        whole = sample.whole()
        is_subset = not isinstance(options.freq_weights, str) and not sample.is_whole
        people, notes = _checked(sample.per_row(options.freq_weights, "freq_weights"))
        if is_subset and len(options.freq_weights) != len(whole):
            in_table = np.bincount(sample.rows, people, len(whole))
        else:
            in_table = numbers_of(whole.per_row(options.freq_weights, "freq_weights"))
        sample = _multiplied(sample, people, in_table, notes)
        sample.counting = sample.counting or "frequency weights"
        given = people
    if formulas.counts:
        sample, options = (
            _by_outcome(sample, formulas, given),
            replace(options, family="binomial"),
        )
    if not sample.people:
        raise MIWOLSError("The counts are all 0, so there is nobody. Check them.")
    sample = sample.take(sample.frequencies.each(len(sample)) > 0)
    slips = [*summary_notes(sample, formulas, name), *total_notes(sample, formulas)]
    return replace(sample, notes=(*sample.notes, *slips)), options


def _multiplied(
    sample: Sample, people: Array, in_table: Array, notes: list[Note]
) -> Sample:
    in_table = np.where(np.isfinite(in_table) & (in_table > 0), in_table, 0)
    return replace(
        sample,
        frequencies=Frequencies(sample.frequencies.in_all(people)),
        table_frequencies=Frequencies(sample.table_frequencies.in_all(in_table)),
        notes=(*sample.notes, *notes),
    )


def _by_outcome(sample: Sample, formulas: Formulas, weights: Array | None) -> Sample:
    """Split each row in two: its successes, and then its failures."""
    whole, in_table, people = sample.whole(), np.zeros(len(sample.full_index)), []
    notes = []
    for part in formulas.counts:
        if gaps := int(sample.missing(part.variables).sum()):
            raise _bad_counts(part.name, gaps)
        counts, of_part = _checked(single_column(part, sample, "count", {}))
        people.append(counts)
        notes += of_part
        seen = ~whole.missing(part.variables)
        if set(part.columns) <= set(whole.names):
            in_table[seen] += numbers_of(single_column(part, whole, "count", {}))
    in_table[sample.rows] = sum(people)
    if weights is not None:
        notes += twice_notes(weights, in_table[sample.rows], formulas)
    twice = sample.take(np.repeat(np.arange(len(sample)), 2))
    outcome = np.tile([1.0, 0.0], len(sample))
    [name] = formulas.outcome.variables
    twice.columns[name] = Column(name, "number", outcome)
    twice.counting = "collapsed" if sample.is_collapsed else "successes and failures"
    return _multiplied(twice, np.column_stack(people).ravel(), in_table, notes)


def _checked(column: Column) -> tuple[Array, list[Note]]:
    people = numbers_of(column)
    if bad := int((~np.isfinite(people) | (people < 0)).sum()):
        raise _bad_counts(column.name, bad)
    notes = code_notes(replace(column, kind="number", values=people))
    whole = np.rint(people)
    if fractions := int((np.abs(people - whole) > 1e-9 * whole).sum()):
        note = found("fractional-counts", column=column.name, rows=fractions)
        return people, [*notes, note]
    return whole, [*notes, passed("fractional-counts")]


def _bad_counts(name: str, rows: int) -> MIWOLSError:
    return MIWOLSError(
        f"The counts {name!r} are missing, negative or infinite in {count(rows)}. "
        "Correct them, or leave those rows out with subset=."
    )


def person_by_person(sample: Sample) -> Sample:
    """Repeat the rows, for a method that gives a row's people different values."""
    if not sample.frequencies:
        return sample
    if not sample.frequencies.are_whole:
        raise MIWOLSError(
            "Imputation and learners need whole people, but some counts are "
            "fractions. Give them as sample_weights=."
        )
    check_memory(
        _CELLS_PER_ROW * sample.people,
        f"A row for each of {sample.people:,} people, as imputation and learners need,",
        "Leave those out",
    )
    return sample.repeated()
