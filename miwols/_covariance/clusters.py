"""Sandwiches for few clusters, and for two ways of clustering."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import pandas as pd

from miwols._covariance.cluster_blocks import Batch, batches
from miwols._covariance.covariance import Covariance, Shape, read_groups, ways_of
from miwols._covariance.estimate import DegreesOf, Estimate
from miwols._covariance.sandwich import HC0, Clustered
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError
from miwols._numerics.influence import Residuals, Statistic
from miwols._numerics.wide import ArrayOrWide, block, identity
from miwols._typing import Array


class CR2(Clustered):
    """
    Bell and McCaffrey's, as in clubSandwich with its identity working model.

    A cluster's residuals are multiplied by the inverse square root of their own
    block of ``(I - H)(I - H)'``. That block is the identity but for a few directions.
    """

    name, phrase = "CR2", "the bias-reduced cluster-robust sandwich (CR2)"
    keywords = ("groups",)
    prefers_t = True

    @property
    def has_own_df(self) -> bool:
        return self.use_t

    def details(self, weights: str | None) -> list[str]:
        details = super().details(weights)
        if self.use_t:
            details.append("Bell-McCaffrey t")
        return details

    @property
    def _uses_leverage(self) -> bool:
        return True

    def factor(self, rows: int, width: int) -> float:
        return 1.0

    def residuals(self, model: Residuals) -> Array:
        totals = self.frequencies.in_all(model.values / model.noise)
        adjusted = self.adjust(model, totals[:, None])[:, 0]
        return model.noise * self.frequencies.per_person(adjusted)

    def adjust(self, model: Residuals, columns: Array) -> Array:
        if model not in self._batches:
            self._batches[model] = list(batches(model, *self.summands()))
        # In these units, a row's people are one direction of unit length.
        columns = self.frequencies.root.per_person(columns)
        out = columns.copy()
        for batch in self._batches[model]:
            out[batch.rows] += batch.change(columns)
        return self.frequencies.root.in_all(out)

    @cached_property
    def _batches(self) -> WeakKeyDictionary[Residuals, list[Batch]]:
        return WeakKeyDictionary()

    def _df_of(self, statistic: Statistic, rows: int, width: int) -> DegreesOf:
        [units] = self.summands()
        return lambda contrasts: units.df(
            self.with_leverages(statistic.influence()), contrasts
        )

    def plain(self) -> HC0:
        return Clustered(
            groups=self.groups, clusters=self.clusters, frequencies=self.frequencies
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoWay(Clustered):
    """
    Cameron, Gelbach and Miller's: each way's covariance, less that of their cells.

    `groups` is the way with fewer clusters, which sets the degrees of freedom. The
    `cov_root` is a root of what is added, above a root of what is taken away.
    """

    other_groups: Array
    other_clusters: int

    key, per_row = "two-way", ("groups", "other_groups")

    @classmethod
    def of(
        cls, sample: Sample, options: Mapping[str, Any], use_t: bool, stacked: bool
    ) -> Self:
        ways = ways_of(sample, options["groups"])
        if len(ways) > 2:
            raise MIWOLSError(
                f"groups gives {len(ways)} ways of clustering, but two-way is the "
                "most. Where one is nested in another, keep only the coarser."
            )
        first, second = sorted(
            (read_groups(sample, way) for way in ways), key=lambda way: way["clusters"]
        )
        return cls(
            stacked=stacked,
            use_t=use_t,
            use_correction=cls.corrects(options),
            other_groups=second["groups"],
            other_clusters=second["clusters"],
            groups=first["groups"],
            clusters=first["clusters"],
            doubts=[*first["doubts"], *second["doubts"]],
        )

    @property
    def clusterings(self) -> list[Array | None]:
        return [self.groups, self.other_groups]

    def on(self, rows: Array) -> Self:
        return replace(super().on(rows), other_groups=self.other_groups[rows])

    def details(self, weights: str | None) -> list[str]:
        return [*super().details(weights), "two-way"]

    @property
    def size_text(self) -> str:
        return f"{self.clusters:,} by {self.other_clusters:,} groups"

    @property
    def facts(self) -> dict[str, Any]:
        return super().facts | {"n_groups_each": (self.clusters, self.other_clusters)}

    def cov_root(self, statistic: Statistic, shape: Shape) -> ArrayOrWide:
        cells = pd.factorize(self.groups * self.other_clusters + self.other_groups)[0]
        shared = Clustered(
            stacked=self.stacked,
            use_correction=self.use_correction,
            groups=cells,
            clusters=int(cells.max()) + 1,
        )
        ways = (self.groups, self.clusters), (self.other_groups, self.other_clusters)
        each = [*(replace(shared, groups=g, clusters=n) for g, n in ways), shared]
        once = statistic.influence()
        same = Statistic(statistic.value, lambda: once)
        roots = [way.cov_root(same, shape) for way in each]
        padding = identity(max(map(len, roots)))
        return block([[padding[:, : len(root)] @ root] for root in roots])

    def _plus(self, root: ArrayOrWide, added: ArrayOrWide) -> ArrayOrWide:
        third, nothing = len(root) // 3, added * 0.0
        parts = added, nothing, root[: 2 * third], nothing, root[2 * third :]
        return block([[part] for part in parts])

    def estimate(
        self, statistic: Statistic, root: ArrayOrWide, shape: Shape
    ) -> Estimate:
        added, less = root[: len(root) // 3 * 2], root[len(root) // 3 * 2 :]
        return replace(super().estimate(statistic, added, shape), less=less)


def clustered(sample: Sample, options: Mapping[str, Any]) -> type[Covariance]:
    """Tell one-way clusters from two-way, which share their `cov_type`."""
    return TwoWay if len(ways_of(sample, options.get("groups"))) > 1 else Clustered
