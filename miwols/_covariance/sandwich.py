"""The sandwich covariances: sums of squares of influence."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from miwols._covariance.balanced_residuals import with_balanced_residuals
from miwols._covariance.covariance import Covariance, Replicate, Shape, read_groups
from miwols._covariance.estimate import DegreesOf, Estimate, fixed_df
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_flag
from miwols._numerics.dense import row_blocks
from miwols._numerics.influence import EXACT_FIT, Influence, Residuals, Statistic
from miwols._numerics.linalg import gram_of, gram_root, root_from_gram, totals
from miwols._numerics.wide import ArrayOrWide, Wide, block, full
from miwols._typing import Array, Matrix

# Up to this many estimates, it is quickest to work out each row's influence on them.
_FEW_ESTIMATES = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class HC0(Covariance):
    """The plain sandwich, from which the others differ in a step or two."""

    stacked: bool = True
    use_t: bool = False

    references: ClassVar[tuple[str, ...]] = ("stefanski_boos_2002",)
    # Each residual is divided by this power of one less its leverage.
    power: ClassVar[float] = 0.0

    @classmethod
    def of(
        cls, sample: Sample, options: Mapping[str, Any], use_t: bool, stacked: bool
    ) -> Self:
        return cls(stacked=stacked, use_t=use_t)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def phrase(self) -> str:
        return f"the robust {self.name} sandwich estimator"

    def roots_or_draws(
        self, statistics: Sequence[Statistic], replicate: Replicate, shape: Shape
    ) -> tuple[list[ArrayOrWide], Self]:
        roots = [self.cov_root(statistic, shape) for statistic in statistics]
        if self.boundary is not None and self.stacked:
            added = (self.boundary.root(s.influence()) for s in statistics)
            roots = list(map(self._plus, roots, added))
        return roots, self

    def _plus(self, root: ArrayOrWide, added: ArrayOrWide) -> ArrayOrWide:
        """Give the root of a sum of covariances."""
        return block([[root], [added]])

    @property
    def _uses_leverage(self) -> bool:
        return self.power > 0

    def with_leverages(self, influence: Influence) -> Influence:
        return with_balanced_residuals(influence) if self.stacked else influence

    def cov_root(self, statistic: Statistic, shape: Shape) -> ArrayOrWide:
        if statistic.source is not None:
            return self.cov_root(statistic.source[0], shape) @ statistic.source[1]
        influence = statistic.influence()
        if not self.stacked:
            influence = influence.where(lambda model: model.kind != "propensity")
        influence = influence.worked_out()
        if self._uses_leverage:
            influence = self.with_leverages(influence)
        root = self._uncorrected_root(influence)
        return root * np.sqrt(self.factor(*shape))

    def estimate(
        self, statistic: Statistic, root: ArrayOrWide, shape: Shape
    ) -> Estimate:
        df_of = self._df_of(statistic, *shape) if self.use_t else None
        return Estimate(statistic.value, root, df_of)

    def details(self, weights: str | None) -> list[str]:
        if weights is None:
            return []
        return [
            "stacked" if self.stacked and weights == "estimated" else "weights known"
        ]

    @property
    def facts(self) -> dict[str, Any]:
        return {"adjust_propensity": self.stacked} | super().facts

    def _uncorrected_root(self, influence: Influence) -> ArrayOrWide:
        """Give a square root of the covariance, before any small-sample factor."""
        if not influence.is_coded or influence.width <= _FEW_ESTIMATES:
            return gram_root(partial(self._units, influence), influence.width)
        scores, loading = influence.factored(self.residuals)
        root = self._meat_root(scores) @ loading
        if isinstance(root, Wide):
            return root
        parts = list(row_blocks(len(root)))
        return gram_root(lambda: (full(root[at]) for at in parts), influence.width)

    def _units(self, influence: Influence) -> Iterable[Array]:
        """Give the influence of each independent unit, in blocks."""
        return (part for _, part in influence.blocks(self.residuals))

    def _meat_root(self, scores: Matrix) -> ArrayOrWide:
        return root_from_gram(gram_of(scores))

    def residuals(self, model: Residuals) -> Array:
        """Give residuals such that a row's squared score is its people's in all."""
        adjusted = self.adjust(model, model.values[:, None])[:, 0]
        return self.frequencies.root.per_person(adjusted)

    def adjust(self, model: Residuals, columns: Array) -> Array:
        if not self.power:
            return columns
        if model not in self._inflations:
            complement = model.leverage_complement(self.frequencies)
            self._inflations[model] = (complement > EXACT_FIT) / complement**self.power
        return columns * self._inflations[model][:, None]

    @cached_property
    def _inflations(self) -> WeakKeyDictionary[Residuals, Array]:
        return WeakKeyDictionary()

    def plain(self) -> "HC0":
        return HC0(frequencies=self.frequencies)

    def on(self, rows: Array) -> Self:
        """Give the same sandwich for the rows at some positions."""
        return replace(self, frequencies=self.frequencies[rows], boundary=None)

    def _df_of(self, statistic: Statistic, rows: int, width: int) -> DegreesOf:
        return fixed_df(self.usual_df(rows, width))


class HC1(HC0):
    """With statsmodels' factor for the number of coefficients."""

    def factor(self, rows: int, width: int) -> float:
        return rows / (rows - width)


class HC2(HC0):
    """Unbiased for a linear model with equal variances."""

    power = 0.5

    @property
    def has_own_df(self) -> bool:
        return self.use_t

    def details(self, weights: str | None) -> list[str]:
        details = super().details(weights)
        if self.use_t:
            details.append("Satterthwaite t")
        return details

    def _df_of(self, statistic: Statistic, rows: int, width: int) -> DegreesOf:
        [units] = self.summands()
        return lambda contrasts: units.df(
            self.with_leverages(statistic.influence()), contrasts
        )


class HC3(HC0):
    """Close to the jackknife."""

    power = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(HC0):
    """The sandwich of each cluster's total influence."""

    groups: Array
    clusters: int
    use_correction: bool = True

    name, phrase = "cluster", "a cluster-robust sandwich"
    keywords: ClassVar[tuple[str, ...]] = ("groups", "use_correction")

    @classmethod
    def of(
        cls, sample: Sample, options: Mapping[str, Any], use_t: bool, stacked: bool
    ) -> Self:
        if not (groups := read_groups(sample, options.get("groups"))):
            raise MIWOLSError(
                f"cov_type={cls.name!r} needs the clusters: give "
                "cov_kwds={'groups': 'clinic'}."
            )
        correct = cls.corrects(options)
        return cls(stacked=stacked, use_t=use_t, use_correction=correct, **groups)

    @staticmethod
    def corrects(options: Mapping[str, Any]) -> bool:
        return check_flag("use_correction", options.get("use_correction", True))

    def residuals(self, model: Residuals) -> Array:
        return model.values

    def _units(self, influence: Influence) -> Iterable[Array]:
        sums = np.zeros((self.clusters, influence.width))
        for rows, part in influence.blocks(self.residuals):
            present, local = np.unique(self.groups[rows], return_inverse=True)
            sums[present] += totals(local, len(present), part)
        return [full(self._centred(sums))]

    def _meat_root(self, scores: Matrix) -> ArrayOrWide:
        sums = self._centred(totals(self.groups, self.clusters, scores))
        return sums if len(sums) <= sums.shape[1] else root_from_gram(gram_of(sums))

    def _centred(self, sums: ArrayOrWide) -> ArrayOrWide:
        """Take from the clusters' totals what they are expected to be, which is 0."""
        return sums

    def plain(self) -> HC0:
        return replace(self, stacked=True, use_t=False, use_correction=True)

    def on(self, rows: Array) -> Self:
        return replace(super().on(rows), groups=self.groups[rows])

    def factor(self, rows: int, width: int) -> float:
        if not self.use_correction:
            return 1.0
        return self.clusters / (self.clusters - 1) * (rows - 1) / (rows - width)


def plain_sandwich(covariance: Covariance) -> HC0:
    """Give the quickest sandwich that respects the same design."""
    if isinstance(covariance, HC0):
        return covariance.plain()
    groups, clusters = covariance.groups, covariance.clusters
    if groups is None or clusters is None:
        return HC0(frequencies=covariance.frequencies)
    return Clustered(
        groups=groups, clusters=clusters, frequencies=covariance.frequencies
    )


def under(sandwich: HC0, statistic: Statistic, shape: Shape) -> Estimate:
    """Give a statistic its standard errors and inference, in one step."""
    return sandwich.estimate(statistic, sandwich.cov_root(statistic, shape), shape)
