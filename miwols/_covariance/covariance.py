"""What every covariance answers for itself."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from miwols._checks import Note, Phrase, phrase
from miwols._covariance.degrees_of_freedom import Units
from miwols._covariance.estimate import Estimate
from miwols._data.codes import grouping_notes
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, count
from miwols._estimators.boundary import Boundary
from miwols._frequencies import ONCE, Frequencies
from miwols._numerics.influence import Influence, Residuals, Statistic
from miwols._numerics.wide import ArrayOrWide
from miwols._typing import Array

# The rows and columns of the outcome design, which small-sample factors use.
Shape = tuple[int, int]
# From a count for each row to the statistics' values in that replicate.
Replicate = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance(abc.ABC):
    """
    A way to measure sampling error.

    `groups` numbers each row's cluster from 0, out of `clusters`. Saved results keep
    the fields, and for each estimate a root of its covariance or else its draws.
    A `boundary` adds the error of having chosen the rows by trimming.
    """

    groups: Array | None = None
    clusters: int | None = None
    doubts: Sequence[Note] = ()
    frequencies: Frequencies = ONCE
    boundary: Boundary | None = None

    keywords: ClassVar[tuple[str, ...]] = ()
    # Whether measuring one more statistic means fitting every replicate again.
    refits: ClassVar[bool] = False
    # Whether it uses the t distribution unless told not to.
    prefers_t: ClassVar[bool] = False
    # The works that a methods section cites for it.
    references: ClassVar[tuple[str, ...]] = ()
    # Its name in saved files, if `cov_type` does not tell it from another.
    key: ClassVar[str | None] = None
    # The fields that tell of the rows, and so go when they do.
    per_row: ClassVar[tuple[str, ...]] = ("groups",)

    @classmethod
    @abc.abstractmethod
    def of(
        cls, sample: Sample, options: Mapping[str, Any], use_t: bool, stacked: bool
    ) -> Self:
        """Check the arguments of fit()."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The `cov_type`."""

    @abc.abstractmethod
    def roots_or_draws(
        self, statistics: Sequence[Statistic], replicate: Replicate, shape: Shape
    ) -> tuple[list[ArrayOrWide], Self]:
        """Give a matrix for each statistic, and this covariance as carried out."""

    @abc.abstractmethod
    def estimate(
        self, statistic: Statistic, root_or_draws: ArrayOrWide, shape: Shape
    ) -> Estimate:
        """Add inference to a statistic."""

    @abc.abstractmethod
    def details(self, weights: str | None) -> list[str]:
        """Describe it after its name; `weights` is 'estimated', 'known' or None."""

    @property
    @abc.abstractmethod
    def phrase(self) -> str:
        """What a methods paragraph says that the standard errors came from."""

    def saved_fields(self, has_rows: bool) -> dict[str, Any]:
        """Give the keywords that build it again, less what its fit and rows keep."""
        saved = {f.name: getattr(self, f.name) for f in fields(self) if f.init}
        del saved["doubts"], saved["frequencies"], saved["boundary"]
        for name in () if has_rows else self.per_row:
            saved[name] = None if saved[name] is None else saved[name][:0]
        return saved

    def with_leverages(self, influence: Influence) -> Influence:
        """Give the same influence, from residuals that know all of their leverage."""
        return influence

    def adjust(self, model: Residuals, columns: Array) -> Array:
        """Correct rows' total residuals for their leverage, by a symmetric matrix."""
        return columns

    def factor(self, rows: int, width: int) -> float:
        """Give the small-sample factor that the covariance is multiplied by."""
        return 1.0

    def correction(self, rows: int, width: int) -> float:
        """Give all that makes up for the fitted mean, short of `adjust`."""
        return self.factor(rows, width)

    def usual_df(self, rows: int, width: int) -> int:
        """Give the t degrees of freedom that statsmodels would."""
        return rows - width if self.clusters is None else self.clusters - 1

    @property
    def clusterings(self) -> list[Array | None]:
        return [self.groups]

    def summands(self, shared: float = 0.0) -> list[Units]:
        """Give what it adds up in each clustering, with noise `shared` in clusters."""
        return [
            Units(self.adjust, groups, shared * (groups is not None), self.frequencies)
            for groups in self.clusterings
        ]

    @property
    def size_text(self) -> str | None:
        return None if self.clusters is None else f"{self.clusters:,} groups"

    @property
    def cure(self) -> Phrase:
        """What to do if few rows or clusters carry an estimate."""
        if self.has_own_df:
            return phrase("no-covariance")
        return phrase("use-hc2" if self.clusters is None else "use-cr2")

    @property
    def facts(self) -> dict[str, Any]:
        """The results' `cov_kwds`."""
        return {} if self.clusters is None else {"n_groups": self.clusters}

    @property
    def has_own_df(self) -> bool:
        """Whether each contrast gets the degrees of freedom that it deserves."""
        return False

    @property
    def notes(self) -> list[Note]:
        return list(self.doubts)

    def notes_on(self, estimate: Estimate) -> list[Note]:
        """Tell what went wrong in measuring one estimate's error."""
        return []


def ways_of(sample: Sample, groups: Any) -> list[Any]:
    """Split `groups` into its ways of clustering: names, columns or arrays."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, list | tuple) and 0 < len(groups) < min(len(sample), 10):
        if all(isinstance(way, str) or np.ndim(way) == 1 for way in groups):
            return list(groups)
    elif np.ndim(groups) == 2:
        return list(np.asarray(groups).T)
    return [groups]


def one_way(sample: Sample, groups: Any) -> Any:
    way, *others = ways_of(sample, groups)
    if others:
        raise MIWOLSError(
            "Two-way clusters need cov_type='cluster'. Here, give one column."
        )
    return way


def read_groups(sample: Sample, values: Any) -> dict[str, Any]:
    """Give a covariance's `groups`, `clusters` and `doubts` about their labels."""
    if values is None:
        return {}
    given = sample.per_row(one_way(sample, values), "groups")
    column = given.as_labels()
    if column.missing.any():
        raise MIWOLSError(
            f"The groups {column.name!r} are missing in {count(column.missing.sum())} "
            "used. Give every row a cluster, or leave those rows out with subset=."
        )
    if len(column.levels) < 2:
        raise MIWOLSError(
            f"The groups {column.name!r} put every row in one cluster. Give a column "
            "with many clusters."
        )
    return {
        "groups": column.values.astype(np.intp),
        "clusters": len(column.levels),
        "doubts": grouping_notes(given),
    }
