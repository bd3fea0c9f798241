"""A fit's answer to an estimand, overall or in groups. Every table starts here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._covariance.estimate import Estimate, fixed_df
from miwols._covariance.sandwich import plain_sandwich, under
from miwols._errors import MIWOLSError, check_flag, check_option
from miwols._estimators.averaging import BLIP, CURVE, DIFFERENCE, Averaging, Layout
from miwols._estimators.populations import (
    ALL,
    POPULATIONS,
    TREATED,
    UNTREATED,
    Population,
)
from miwols._estimators.problem import Solution
from miwols._estimators.scales import SCALES
from miwols._inference.estimand import Estimand
from miwols._inference.fit import Fit
from miwols._inference.quantities import (
    Quantity,
    Statistics,
    by_group,
    computed,
    members_by_arm,
)
from miwols._inference.subgroups import Grouping
from miwols._inference.support import Support, assess, support_of
from miwols._numerics.influence import Statistic
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Answer:
    """
    The estimates for each group, or for the whole population as one group.

    The last two fields say what the user left to a default, and so may not intend.
    """

    fit: Fit
    estimand: Estimand
    averaging: Averaging
    grouping: Grouping | None = None
    has_default_population: bool = False
    has_default_averaging: bool = False

    @property
    def quantity(self) -> Quantity:
        return self.fit.average(self.estimand.population, self.averaging)

    @property
    def labels(self) -> pd.Index:
        if self.grouping is None:
            return pd.Index([self.estimand.population.name])
        return self.grouping.labels

    @property
    def groups(self) -> pd.Index | None:
        return None if self.grouping is None else self.grouping.labels

    @property
    def effects(self) -> list[Estimate]:
        """Each group's contrasts, as logarithms if they are ratios."""
        is_log = SCALES[self.estimand.scale].is_log
        return [replace(a[self._contrasts], is_log=is_log) for a in self._averages]

    @property
    def means(self) -> list[Estimate]:
        """Each group's mean outcome in each arm."""
        return [average[self._means] for average in self._averages]

    @property
    def is_by_arm(self) -> bool:
        """Whether the groups are the treated and the untreated, with their weights."""
        is_everyone = self.estimand.population is ALL and self.averaging.is_augmented
        return (
            is_everyone and self.grouping is not None and self.grouping.arms is not None
        )

    @property
    def is_empty(self) -> list[bool]:
        """Which groups have nobody from the population."""
        return [bool(np.isnan(average.value[0])) for average in self._averages]

    def place(self, of_means: bool = False) -> slice:
        """Give where the `effects` or the `means` are in the averaging's numbers."""
        return self._means if of_means else self._contrasts

    def support(self, of_means: bool = False) -> Support:
        """Assess the `effects` or the `means`."""
        # Both the warnings and the marks need it, and each group takes a pass.
        if of_means not in self._findings:
            self._findings[of_means] = self._assessed(of_means)
        return self._findings[of_means]

    @cached_property
    def _findings(self) -> dict[bool, Support]:
        return {}

    def _assessed(self, of_means: bool) -> Support:
        place = self.place(of_means)
        population, is_augmented = self.estimand.population, self.averaging.is_augmented
        weighted_to = population if is_augmented else None
        if self.grouping is None:
            return support_of(self.fit, self.quantity, weighted_to).part(place)
        chosen = np.eye(len(self._averages[0].value))[:, place]
        first = self.grouping.members[0]
        return Support.joined(
            [
                assess(
                    first, statistic.influence() @ chosen, estimate[place], weighted_to
                )
                for statistic, estimate in self._by_member[0]
            ]
        )

    def against_no_effect(self) -> Estimate:
        """Give what is 0 if there is no effect, with a df free of the reference."""
        if CURVE in self.estimand.treatment.averagings:
            every = tested = self.fit.estimate(self.fit.average(ALL, CURVE))[1:]
        else:
            [every] = self.asking(every_pair=True).effects
            tested = every[: len(self.estimand.treatment.main_contrasts)]
        df = every.own_df()
        return tested if df is None else replace(tested, df_of=fixed_df(df.min()))

    def between_groups(self, tested: int) -> Estimate:
        """Give the first groups' effects, less those of the very first."""
        width = len(self._averages[0].value)
        effects = np.eye(width)[self._contrasts]
        gaps = np.kron(np.eye(tested)[1:] - np.eye(tested)[0], effects)

        def differences(averages: Statistics, solution: Solution) -> list[Statistic]:
            stacked = Statistic.stack(*averages(solution)[:tested])
            with np.errstate(invalid="ignore"):  # A log ratio may be infinite.
                value = np.where(gaps, gaps * stacked.value, 0).sum(axis=1)
            return [stacked.mapped(value, gaps.T)]

        like = Quantity(
            "gaps", logarithms=slice(None) if self.effects[0].is_log else None
        )
        return self.fit.combine(
            [
                member.estimates(partial(differences, averages), like)[0][1]
                for member, averages in self._statistics()
            ]
        )

    def augmenting_adds(self) -> Array:
        """For each group and contrast, give what augmenting adds, and its error."""
        population = self.estimand.population
        members = (self.grouping or self.fit).members
        codes = self.grouping.codes if self.grouping else [None] * len(members)
        each = zip(members, codes, strict=True)
        gaps = np.mean([augmentation(m, population, c) for m, c in each], axis=0)
        gaps = gaps.reshape(-1, len(self.estimand.treatment.contrasts), 2)
        return gaps[:, : len(self.estimand.contrasts)].reshape(-1, 2)

    def asking(self, **changes: Any) -> "Answer":
        """Give the answer to an estimand that differs in some fields."""
        return replace(self, estimand=replace(self.estimand, **changes))

    def heading(self, names_population: bool = False) -> tuple[str, dict[str, Any]]:
        """Give a table's corner and facts: what it compares, and in whom."""
        estimand = self.estimand
        corner, attrs = self.fit.spec.heading(estimand.scale)
        is_chosen = self.fit.is_stated or estimand.trim is not None
        is_plain = names_population and estimand.trim is None
        if estimand.treatment.has_several_contrasts or (is_chosen and not is_plain):
            corner += f", population: {estimand.label}"
        return corner, attrs | {"population": estimand.title} if is_chosen else attrs

    def labelled(
        self, table: pd.DataFrame, names_population: bool = False
    ) -> pd.DataFrame:
        table.columns.name, attrs = self.heading(names_population)
        table.attrs |= attrs
        return table

    def by_contrast(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Stack and label each contrast's table. A lone contrast is not named."""
        if self.estimand.treatment.has_several_contrasts:
            return self.labelled(pd.concat(tables, names=["contrast"]))
        return self.labelled(tables[self.estimand.contrasts[0]])

    def sizes(self) -> list[int]:
        """Count each group's rows that belong to the population."""
        first, population = self.fit.members[0], self.estimand.population
        if population is ALL and self.grouping is None:
            return [first.spec.selection.used]
        is_member = np.ones(len(first.spec.treatment.z), dtype=bool)
        if population is not ALL:
            weighting = first.weighting_of(population)
            if self.grouping is None and first.has(
                members := members_by_arm(weighting)
            ):
                return [int(first.value(members).sum())]
            is_member = weighting.membership(first.spec.problem.arm_model).value > 0
        if self.grouping is None:
            return [first.spec.frequencies.count(is_member)]
        codes = self.grouping.codes[0][is_member]
        return (
            first.spec.frequencies[is_member].by_code(codes, len(self.labels)).tolist()
        )

    @property
    def covariance_notes(self) -> list[Note]:
        """What went wrong in measuring these errors, as with replicates that failed."""
        first = self.fit.members[0]
        if not first.covariance.refits:
            return []
        if self.grouping is None:
            return first.covariance.notes_on(first.estimate(self.quantity))
        return first.covariance.notes_on(self._by_member[0][0][1])

    @property
    def _layout(self) -> Layout:
        treatment = self.estimand.treatment
        return self.averaging.layout(len(treatment.levels), len(treatment.contrasts))

    @property
    def _means(self) -> slice:
        return self._layout.means

    @property
    def _contrasts(self) -> slice:
        start = self._layout.contrasts[self.estimand.scale].start
        return slice(start, start + len(self.estimand.contrasts))

    def _statistics(self) -> list[tuple[Fit, Statistics]]:
        assert self.grouping is not None
        if self.is_by_arm:
            assert self.grouping.arms is not None
            takers = [(UNTREATED, TREATED)[arm] for arm in self.grouping.arms]
            quantities = [self.fit.average(p, self.averaging) for p in takers]
            return [(m, partial(computed, quantities)) for m in self.grouping.members]
        weighting = self.fit.weighting_of(self.estimand.population)
        return [
            (member, by_group(self.averaging, weighting, codes))
            for member, codes in zip(
                self.grouping.members, self.grouping.codes, strict=True
            )
        ]

    @cached_property
    def _by_member(self) -> list[list[tuple[Statistic, Estimate]]]:
        return [m.estimates(s, self.quantity) for m, s in self._statistics()]

    @cached_property
    def _averages(self) -> list[Estimate]:
        if self.grouping is None:
            self.support()  # First, so that one influence serves it and the errors.
            return [self.fit.estimate(self.quantity)]
        by_group = zip(*self._by_member, strict=True)
        return [self.fit.combine([e for _, e in members]) for members in by_group]


def headline(fit: Fit) -> Answer:
    """Answer the fit's own estimand."""
    return Answer(fit, fit.estimand, fit.averaging, has_default_averaging=True)


def ask(
    fit: Fit,
    over: Any = None,
    by: Any = None,
    scale: Any = "difference",
    augment: Any = None,
    every_pair: bool = False,
    needs_means: bool = False,
) -> Answer:
    """Check a public call's arguments, and answer what they ask."""
    averaging = _choose_averaging(fit, scale, augment, needs_means)
    population = _choose_population(fit, over)
    return Answer(
        fit,
        replace(
            fit.estimand, population=population, scale=scale, every_pair=every_pair
        ),
        averaging,
        None if by is None else Grouping.of(fit, by, averaging.is_augmented),
        has_default_population=over is None,
        has_default_averaging=augment is None,
    )


def _choose_population(fit: Fit, over: Any) -> Population:
    if over is None:
        return fit.estimand.population if fit.is_stated else ALL
    valid = POPULATIONS | {p.name: p for p in fit.populations}
    acronyms = {str(p.acronym): name for name, p in POPULATIONS.items()}
    name = acronyms.get(str(over).upper(), over)
    check_option("over", name, valid)
    fit.spec.treatment.check_population(valid[name], f"over={over!r}")
    return valid[name]


def _choose_averaging(
    fit: Fit, scale: Any, augment: Any, needs_means: bool
) -> Averaging:
    check_option("scale", scale, SCALES)
    spec, estimator = fit.spec, fit.estimator
    is_linear = scale == "difference" and not spec.outcome.family.reports_means
    is_optional = estimator.reports_coefficients and is_linear
    needs_means |= not is_linear
    if augment is None:
        is_usual = fit.is_stated or needs_means or not is_optional
        is_augmented = fit.can_augment and is_usual
    else:
        is_augmented = check_flag("augment", augment)
    averaging = spec.treatment.averaging(needs_means, is_augmented)
    spec.outcome.check_scale(scale)
    if is_augmented and not spec.has_propensity:
        raise MIWOLSError(
            "augment=True needs propensities, but the fit has no treatment model. Give "
            "treatment= a formula, as in 'z ~ age + sex'."
        )
    if not (is_augmented or is_optional) and estimator.weighting.uses_propensity:
        raise MIWOLSError(
            "Ratios, AIPW and the binomial and Poisson families are always augmented, "
            "since they are not doubly robust otherwise. Leave out augment=False."
        )
    return averaging


def augmentation(
    fit: Fit, population: Population, groups: Array | None = None
) -> Array:
    """Give a row for each group and pair: what augmenting adds, and its error."""
    name = f"augmentation {population.name}"
    if groups is None and name in fit.values:
        return fit.values[name]
    codes = np.zeros(len(fit.spec.sample), int) if groups is None else groups
    identity = np.eye(len(fit.spec.treatment.contrasts))
    sandwich, less = plain_sandwich(fit.covariance), np.vstack([identity, -identity])
    augmented, modelled = (
        by_group(averaging, fit.weighting_of(population), codes)(fit.solution)
        for averaging in (DIFFERENCE, BLIP)
    )
    rows = []
    for both in map(Statistic.stack, augmented, modelled):
        gap = under(sandwich, both.mapped(both.value @ less, less), fit.spec.shape)
        rows.append(np.column_stack([gap.value, gap.std_err]))
    table = np.vstack(rows)
    return fit.values.setdefault(name, table) if groups is None else table
