"""What every covariance answers for itself."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from miwols._data.codes import grouping_notes
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note, count
from miwols._inference.estimate import Estimate
from miwols._numerics.influence import Statistic
from miwols._typing import Array

# The rows and columns of the outcome design, which small-sample factors use.
Shape = tuple[int, int]
# From a count for each row to the statistics' values in that replicate.
Replicate = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance(abc.ABC):
    """
    A way to measure sampling error.

    `groups` numbers each row's cluster from 0, out of `clusters`. What is measured
    is a *spread*: an array with a column per estimate, which saved results keep.
    """

    groups: Array | None = None
    clusters: int | None = None
    doubts: Sequence[Note] = ()

    keywords: ClassVar[tuple[str, ...]] = ()
    # Whether measuring one more statistic means fitting every replicate again.
    refits: ClassVar[bool] = False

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
    def measure(
        self, statistics: Sequence[Statistic], replicate: Replicate, shape: Shape
    ) -> tuple[list[Array], Self]:
        """Give each statistic's spread, and this covariance as it was carried out."""

    @abc.abstractmethod
    def estimate(self, statistic: Statistic, spread: Array, shape: Shape) -> Estimate:
        """Add inference to a statistic."""

    @abc.abstractmethod
    def details(self, weights: str | None) -> list[str]:
        """Describe it after its name; `weights` is 'estimated', 'known' or None."""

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


def read_groups(sample: Sample, values: Any) -> dict[str, Any]:
    """Give a covariance's `groups`, `clusters` and `doubts` about their labels."""
    if values is None:
        return {}
    given = sample.per_row(values, "groups")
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
        "groups": np.asarray(column.values),
        "clusters": len(column.levels),
        "doubts": grouping_notes(given),
    }
