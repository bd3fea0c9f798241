"""The sandwich for a stratified sample of primary units, drawn with replacement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from miwols._checks import Note, Phrase, phrase
from miwols._covariance.covariance import one_way, ways_of
from miwols._covariance.degrees_of_freedom import Units
from miwols._covariance.sandwich import Clustered
from miwols._data.codes import grouping_notes
from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_option, count, listing
from miwols._frequencies import Frequencies
from miwols._numerics.linalg import totals
from miwols._numerics.wide import ArrayOrWide, diagonal, identity
from miwols._typing import Array

_SINGLE_UNIT = "raise", "center", "certainty"


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(Clustered):
    """
    The variance between the units of each stratum.

    The clusters are the units of the whole table, so some may have no row in the
    analysis. `strata` has each unit's stratum, out of `n_strata`. Where the units are
    people and a row stands for several, `copies` has how many each cluster is.
    """

    strata: Array
    n_strata: int
    single_unit: str = "raise"
    copies: Array | None = None

    name, phrase = "survey", "a sandwich for the survey's design"
    per_row = "groups", "strata"
    keywords = ("strata", "groups", "single_unit")
    prefers_t = True

    @classmethod
    def of(
        cls, sample: Sample, options: Mapping[str, Any], use_t: bool, stacked: bool
    ) -> Self:
        single_unit = options.get("single_unit", "raise")
        check_option("single_unit", single_unit, _SINGLE_UNIT)
        if options.get("strata") is None and options.get("groups") is None:
            raise MIWOLSError(
                "cov_type='survey' needs the design: give cov_kwds={'strata': "
                "'stratum', 'groups': 'psu'}, or just one of them."
            )
        rows, doubts = len(sample.full_index), list[Note]()
        stratum = _design_column(sample, options, "strata", doubts)
        unit = _design_column(sample, options, "groups", doubts)
        outer = np.zeros(rows, int) if stratum is None else stratum.values.astype(int)
        inner = np.arange(rows) if unit is None else unit.values
        used, copies = sample.rows, None
        if unit is None and sample.counting:
            origins, copies = _people_of(sample)
            outer, rows = outer[origins], len(origins)
            inner, used = np.arange(rows), np.arange(len(sample))
        # Units are numbered within strata, as in NHANES.
        is_placed = (outer >= 0) & (inner >= 0)
        is_placed &= sample.table_frequencies.each(rows) > 0 if copies is None else True
        keys = np.where(is_placed, outer * rows + inner, -1)
        units = np.unique(keys[is_placed])
        copies = None if copies is None else copies[units % rows]
        levels, strata = np.unique(units // rows, return_inverse=True)
        lone = levels[np.bincount(strata, copies) <= 1]
        if len(lone) == len(levels):
            raise MIWOLSError(
                "No stratum has two units, so there is no variation to measure. Check "
                "that groups names the primary units and strata their strata."
            )
        if stratum is not None and len(lone) and single_unit == "raise":
            raise MIWOLSError(
                f"The stratum {listing(stratum.levels[i] for i in lone)} has only one "
                "unit, so its variance is unknown. If you cut the data down first, "
                "give all of it and use subset=. Otherwise merge strata, or add to "
                "cov_kwds 'single_unit': 'center' (cautious) or 'certainty' (no "
                "variance)."
            )
        return cls(
            stacked=stacked,
            use_t=use_t,
            groups=np.searchsorted(units, keys[used]),
            clusters=len(units),
            strata=strata,
            n_strata=len(levels),
            single_unit=single_unit,
            doubts=doubts,
            copies=copies,
        )

    def saved_fields(self, has_rows: bool) -> dict[str, Any]:
        saved = super().saved_fields(has_rows)
        if self.copies is None:
            del saved["copies"]
        elif not has_rows:
            saved["copies"] = self.copies.sum(keepdims=True)
        return saved

    @property
    def _n_units(self) -> int:
        return Frequencies(self.copies).total(self.clusters)

    def summands(self, shared: float = 0.0) -> list[Units]:
        if self.copies is None:
            return super().summands(shared)
        return [Units(self.adjust, frequencies=self.frequencies)]

    @property
    def size_text(self) -> str:
        strata = f"{self.n_strata:,} strat{'um' if self.n_strata == 1 else 'a'}"
        return f"{self._n_units:,} units in {strata}"

    def details(self, weights: str | None) -> list[str]:
        option = (
            [] if self.single_unit == "raise" else [f"single units: {self.single_unit}"]
        )
        return super().details(weights) + option

    @property
    def facts(self) -> dict[str, Any]:
        return super().facts | {"n_groups": self._n_units, "n_strata": self.n_strata}

    @property
    def cure(self) -> Phrase:
        return phrase("widen-domain")

    def _centred(self, sums: ArrayOrWide) -> ArrayOrWide:
        sizes = np.bincount(self.strata, self.copies)
        # With "center", a single unit is compared with the mean of all, which is 0.
        shares = ((sizes > 1) | (self.single_unit != "center")) / sizes
        means = diagonal(shares) @ totals(self.strata, self.n_strata, sums)
        scale = np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.strata]
        expected = identity(self.n_strata)[self.strata] @ means
        if self.copies is not None:
            scale = scale / np.sqrt(self.copies)
            expected = diagonal(self.copies) @ expected
        return diagonal(scale) @ (sums - expected)

    def factor(self, rows: int, width: int) -> float:
        return 1.0

    def correction(self, rows: int, width: int) -> float:
        return self._n_units / (self._n_units - 1)  # As each stratum's own factor does.

    def usual_df(self, rows: int, width: int) -> int:
        return self._n_units - self.n_strata


def _people_of(sample: Sample) -> tuple[Array, Array]:
    """Give the table's row and the people of each row used, then of those left out."""
    rows, people = len(sample.full_index), sample.frequencies.each(len(sample))
    others = sample.table_frequencies.each(rows) - np.bincount(
        sample.rows, people, rows
    )
    left_out = np.flatnonzero(others > 1e-9)
    return np.append(sample.rows, left_out), np.append(people, others[left_out])


def _design_column(
    sample: Sample, options: Mapping[str, Any], role: str, doubts: list[Note]
) -> Column | None:
    """Read the strata or the units on every row, since those left out still count."""
    if options.get(role) is None:
        return None
    whole = sample.whole()
    ways = (
        ways_of(sample, options[role])
        if role == "strata"
        else [one_way(sample, options[role])]
    )
    columns = [whole.per_row(way, role) for way in ways]
    given = columns[0] if len(columns) == 1 else _crossed(columns)
    labels = given.as_labels()
    if gaps := labels.missing[sample.rows].sum():
        raise MIWOLSError(
            f"The {role} {labels.name!r} are missing in {count(gaps)} used. Give every "
            "row its place in the design, or leave those rows out with subset=."
        )
    doubts += [note for column in columns for note in grouping_notes(column)]
    return labels


def _crossed(columns: list[Column]) -> Column:
    """Give a stratum to each combination of some columns' levels."""
    labels = [column.as_labels() for column in columns]
    known = ~np.any([column.missing for column in labels], axis=0)
    codes, values = np.column_stack([c.values for c in labels]), np.full(len(known), -1)
    cells, inverse = np.unique(codes[known], axis=0, return_inverse=True)
    values[known] = inverse.ravel()
    levels = (
        tuple(c.levels[i] for c, i in zip(labels, cell, strict=True)) for cell in cells
    )
    return Column(", ".join(c.name for c in labels), "category", values, tuple(levels))
