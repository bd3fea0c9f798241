"""Whether the weights make the arms alike in the confounders."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from miwols._checks import Note, Phrase, about, found, passed, phrase
from miwols._covariance.sandwich import plain_sandwich, under
from miwols._data.sample import Sample
from miwols._estimators.means import average
from miwols._estimators.populations import OVERLAP, Population
from miwols._formula.factors import Factor
from miwols._formula.parse import Expression
from miwols._formula.terms import Coder
from miwols._inference.estimates import HAZARD_RATIO
from miwols._inference.fit import Fit
from miwols._numerics.fitted import Fitted
from miwols._numerics.influence import Statistic
from miwols._study.specification import Specification
from miwols._typing import Array

# In standard deviations: with an outcome model behind the weights, and without one.
LIMIT, LIMIT_OF_WEIGHTS_ALONE = 0.25, 0.1
# The chance that any term of a sound study is called unbalanced.
_CHANCE = 0.005
# A difference under this many of its sandwich errors may be the work of a row or two.
_OUTLIER = 2
# Past this many standard deviations, it matters even if it is.
_GROSS = 1.0
# Each of these costs an influence.
_MOST_TESTED = 6
_ROUNDING = 1e-12
_CACHED_ROWS = 2**15


def beyond_chance(comparisons: int) -> float:
    """Give how many standard errors the largest of some differences must pass."""
    return float(-ndtri(_CHANCE / 2 / comparisons))


def confounder_factors(
    spec: Specification, coder: Coder, without: Collection[str] = ()
) -> list[Factor]:
    """Give each confounder as it is, then its transforms and its indicator."""
    factors = [f for design in spec.designs for f in design.factors]
    valued = {name for f in factors for name in f.expression.variables}
    names, described = list(spec.confounders), list[Factor]()
    if spec.censoring is not None:
        # That model has the treatment too, which in a regime may be a confounder.
        columns = {*spec.censoring.data_columns} - {
            *spec.treatment.factor.expression.columns
        }
        names += [name for name in spec.selection.missing_counts if name in columns]
    for name in dict.fromkeys(name for name in names if name not in without):
        column = coder.sample.column(name)
        of_column = [f for f in factors if f.expression.variables[:1] == (name,)]
        is_coded = any(f.expression.code == "_x0" for f in of_column)
        if name in valued and column.kind == "number" and not is_coded:
            described.append(coder.factor(Expression.column(name)))
        described += of_column
        if column.missing.any():
            described.append(coder.factor(Expression.indicator([name])))
    return list({factor.name: factor for factor in described}.values())


def balance_notes(
    fit: Fit, population: Population, of_hazard_ratio: bool = False
) -> list[Note]:
    """Check the weights that reach a population. The result is kept with the fit."""
    spec, first = fit.spec, fit.members[0]
    if not (fit.can_augment and spec.confounders):
        return []
    weights = "hazard ratio" if of_hazard_ratio else "outcome"
    key = f"balance in {population.name} for the {weights}, of {len(fit.members)}"
    if key not in first.kept_notes and spec.arrays is not None:
        first.kept_notes[key] = (_checked(fit, population, of_hazard_ratio),)
    return list(first.kept_notes.get(key, ()))


class _Term(NamedTuple):
    """
    One row of balance(): a `factor`'s column or level, at the `place` given.

    `smd` is between the `arms` that are furthest apart, in units of `scale`. Its
    `std_err` takes the weights as fixed and the rows as independent.
    """

    name: str
    factor: Factor
    place: int
    smd: float
    std_err: float
    scale: float
    arms: tuple[int, int]


def _checked(fit: Fit, population: Population, of_hazard_ratio: bool) -> Note:
    spec, first = fit.spec, fit.members[0]
    is_censored = bool(spec.outcome.lost) and not spec.outcome.has_event_model
    with_censoring = is_censored and not of_hazard_ratio
    exact = () if with_censoring else _balanced_exactly(spec, population)
    weights = partial(_weights, population, with_censoring)
    unchecked = {*exact, *(spec.selection.missing_counts.keys() - spec.confounders)}
    if unchecked.issuperset(spec.confounders) or not (
        terms := _terms(fit, weights, unchecked)
    ):
        return passed("imbalance", result=phrase("exactly"))
    is_alone = of_hazard_ratio or not spec.has_outcome_model
    limit = LIMIT_OF_WEIGHTS_ALONE if is_alone else LIMIT
    pairs = len(list(itertools.combinations(spec.treatment.levels, 2)))
    least = beyond_chance(len(terms) * pairs)

    def is_real(term: _Term) -> bool:
        size, stacked = abs(term.smd), _stacked_error(first, weights(first), term)
        # A model that is wrong in the tails inflates the sandwich with its own large
        # weights. The plain error then decides, unless one outlier is all the gap.
        is_clear = size > min(_OUTLIER * stacked, _GROSS)
        is_plain = fit.covariance.clusters is None and is_clear
        return size > least * (min(stacked, term.std_err) if is_plain else stacked)

    large = [term for term in terms if abs(term.smd) > limit]
    if not any(map(is_real, large[:_MOST_TESTED])):
        largest, term = abs(terms[0].smd), terms[0].name
        result = phrase("by-chance" if large else "within", largest=largest, term=term)
        return passed("imbalance", result=result)
    rests, subject = phrase("outcome-model"), fit.subject(population)
    if of_hazard_ratio:
        subject = about(weights=population.name, measure=HAZARD_RATIO)
    if is_alone:
        estimate = "hazard ratio" if of_hazard_ratio else "estimate"
        rests = phrase("weights-alone", estimate=estimate)
    has_own_weights = of_hazard_ratio and is_censored
    return found(
        "imbalance",
        subject,
        terms=[phrase("term", term=t.name, smd=t.smd) for t in large],
        limit=str(limit),
        largest=abs(large[0].smd),
        weights=phrase("of-hazard-ratio") if has_own_weights else None,
        consequence=rests,
        cure=_cure(fit, large),
    )


def _weights(population: Population, with_censoring: bool, fit: Fit) -> Fitted:
    problem = fit.spec.problem
    weights = fit.weighting_of(population)(problem.arm_model)
    return weights * problem.censoring.weights if with_censoring else weights


def _main_terms(spec: Specification) -> set[str]:
    """Name the factors that the treatment model has on their own."""
    if (design := spec.propensity) is None:
        return set()
    columns = *design.columns, *design.omitted
    return {column.parts[0][0].name for column in columns if len(column.parts) == 1}


def _balanced_exactly(spec: Specification, population: Population) -> list[str]:
    """Name the columns that the weights' own equations balance, in every form."""
    treatment = spec.treatment
    is_logit = treatment.link == "logit" and len(treatment.levels) == 2
    is_exact = treatment.exact_balance or (population is OVERLAP and is_logit)
    if not (is_exact and spec.propensity and spec.propensity.has_intercept):
        return []
    if spec.learned is not None or not population.acronym:
        return []
    main, factors = _main_terms(spec), [f for d in spec.designs for f in d.factors]

    def is_balanced(name: str) -> bool:
        own = [f for f in factors if name in f.expression.variables]
        has_plain = any(f.expression.code == "_x0" for f in own)
        return has_plain and all(factor.name in main for factor in own)

    return list(filter(is_balanced, spec.confounders))


def _terms(
    fit: Fit, weights: Callable[[Fit], Fitted], without: Collection[str]
) -> list[_Term]:
    """Give the terms from the least balanced, averaged over any imputations."""
    each: dict[str, list[_Term]] = {}
    for member in fit.members:
        spec = member.spec
        sums = _Sums(spec, weights(member).value)
        for factor in confounder_factors(spec, Coder(spec.sample), without):
            for term in sums.terms(factor):
                each.setdefault(term.name, []).append(term)
    terms = (
        copies[0]._replace(smd=float(np.mean([term.smd for term in copies])))
        for copies in each.values()
    )
    return sorted(terms, key=lambda term: -abs(term.smd))


class _Sums:
    """Works out balance()'s standardised differences, in a few passes over the rows."""

    def __init__(self, spec: Specification, weights: Array) -> None:
        self._sample: Sample = spec.sample
        self._arm, before = spec.treatment.factor.values, spec.problem.sample_weights
        self._weights = before, before * weights
        members = spec.problem.treatment.members
        # Each arm's weights, before and after.
        self._by_arm = np.empty((2, len(members), len(before)))
        for of_arms, w in zip(self._by_arm, self._weights, strict=True):
            for of_arm, is_in in zip(of_arms, members, strict=True):
                np.multiply(is_in, w, out=of_arm)
        self._each = [spec.frequencies.per_person(w) for w in self._weights]
        self._of_all = self._totals(None)

    def _totals(self, seen: Array | None) -> tuple[Array, Array]:
        """Give each arm's weight and its inverse effective size, before and after."""
        totals = self._by_arm.sum(axis=2) if seen is None else self._by_arm @ seen
        squares = [
            of_arms @ (w if seen is None else w * seen)
            for of_arms, w in zip(self._by_arm, self._each, strict=True)
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            return totals, squares / totals**2

    def terms(self, factor: Factor) -> Iterator[_Term]:
        missing = self._sample.missing(factor.expression.variables)
        seen = 1.0 - missing if missing.any() else None
        totals, inverse_sizes = self._of_all if seen is None else self._totals(seen)
        if not (totals > 0).all():
            return
        if factor.levels is None:
            each = [
                self._of_number(values, seen, totals, inverse_sizes[0])
                for values in factor.values.T
            ]
            means, variances = (
                np.column_stack(part) for part in zip(*each, strict=True)
            )
            labels: Sequence[Any] = range(len(each)) if each[1:] else [None]
        else:
            labels = factor.levels
            before, means = (
                self._of_levels(factor.values, len(labels)) / totals[..., None]
            )
            variances = np.where(before < 1 - _ROUNDING, before * (1 - before), 0)
        scales = np.sqrt(np.maximum(variances, 0).mean(axis=0))
        places = np.flatnonzero(scales)
        if factor.is_large and len(places):  # One level stands for all, unnamed.
            gaps = np.ptp(means, axis=0)[places] / scales[places]
            places, labels = places[[gaps.argmax()]], [None] * len(labels)
        for i in places.tolist():
            if labels[i] is False:
                continue
            low, high = (0, 1) if len(means) == 2 else np.argsort(means[:, i])[[0, -1]]
            smd = (means[high, i] - means[low, i]) / scales[i]
            level = "" if labels[i] is None else f"[{labels[i]}]"
            std_err = np.sqrt(inverse_sizes[1, [low, high]].sum())
            yield _Term(
                factor.name + level, factor, i, smd, std_err, scales[i], (low, high)
            )

    def _of_number(
        self, values: Array, seen: Array | None, totals: Array, inverse_sizes: Array
    ) -> tuple[Array, Array]:
        """Give each arm's mean after weighting, and its variance before."""
        origin = values[0 if seen is None else seen.argmax()]
        sums, squares = np.zeros_like(totals), np.zeros_like(totals[0])
        other, is_binary = 0.0, True
        for start in range(0, len(values), _CACHED_ROWS):
            rows = slice(start, start + _CACHED_ROWS)
            centred, weights = values[rows] - origin, self._by_arm[..., rows]
            if seen is not None:
                centred *= seen[rows]
            sums += weights @ centred
            if is_binary:
                is_other = centred != 0
                other = other or centred[is_other.argmax()]
                is_binary = np.array_equal(is_other, centred == other) or not other
            squares += weights[0] @ np.square(centred, out=centred)
        before, after = sums / totals
        variances = squares / totals[0] - before**2
        variances[variances < (_ROUNDING * origin) ** 2] = 0
        # As in cobalt: p(1 - p) for two values, else the unbiased variance.
        if not is_binary:
            variances /= np.maximum(1 - inverse_sizes, _ROUNDING)
        return after, variances

    def _of_levels(self, codes: Array, levels: int) -> Array:
        """Give each arm's weight at each level, before and after."""
        arms, cells = (
            self._by_arm.shape[1],
            self._arm.astype(np.intp) * (levels + 1) + codes,
        )
        sums = [np.bincount(cells, w, arms * (levels + 1)) for w in self._weights]
        return np.reshape(sums, (2, arms, levels + 1))[..., :levels]


def _stacked_error(fit: Fit, weights: Fitted, term: _Term) -> float:
    """Give a difference's error with the weights estimated, and with any clusters."""
    spec, factor = fit.spec, term.factor
    seen = ~spec.sample.missing(factor.expression.variables)
    if factor.levels is None:
        values = factor.values[:, term.place]
    else:
        values = (factor.values == term.place) * 1.0
    problem = replace(spec.problem, exposure=1.0)
    members = (problem.treatment.members[arm] * seen for arm in term.arms)
    means = Statistic.stack(
        *(average(problem, Fitted(values), weights, m) for m in members)
    )
    gap = means.mapped(np.diff(means.value), np.array([[-1.0], [1.0]]))
    [std_err] = under(plain_sandwich(fit.covariance), gap, spec.shape).std_err
    return float(std_err / term.scale)


def _cure(fit: Fit, unbalanced: Sequence[_Term]) -> Phrase:
    """Say what to do, among the things that this fit takes."""
    spec = fit.spec
    if spec.learned is not None:
        return phrase("learner")
    if spec.propensity is None:
        return phrase("known")
    is_tiltable = (
        spec.treatment.link == "logit" and fit.weighting.population is not None
    )
    if fit.is_stage or not is_tiltable or not fit.weighting.target.acronym:
        return phrase("add")
    main = _main_terms(spec)
    if lacking := [t.factor.name for t in unbalanced if t.factor.name not in main]:
        return phrase("add-and-exact", lacking=dict.fromkeys(lacking))
    return phrase("add" if spec.treatment.exact_balance else "exact")
