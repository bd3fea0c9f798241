"""Whether a population has counterparts in every arm, or an estimate extrapolates."""

from functools import partial

import numpy as np

from miwols._checks import Note, Phrase, Subject, about, found, passed, phrase
from miwols._estimators.populations import Population
from miwols._estimators.problem import Solution
from miwols._estimators.weightings import Weighting
from miwols._inference.fit import Fit
from miwols._inference.quantities import Quantity
from miwols._numerics.influence import Influence, Statistic

# People lack counterparts in an arm if their chance of it is small, their weight there
# would be many times the arm's mean, and few of them are expected in it. The second
# spares a rare treatment and a small trial, and the third a large study.
_SMALL, _HEAVY, _FEWEST = 0.05, 10, 10
# The share of a population that may lack them without a warning.
_MOST_UNMATCHED = 0.05


def unmatched_shares(weighting: Weighting) -> Quantity:
    """For each arm, the share of the population that has no counterparts in it."""
    name = f"unmatched {weighting.target.name}"
    return Quantity(name, partial(_unmatched_shares, weighting))


def _unmatched_shares(weighting: Weighting, solution: Solution) -> Statistic:
    treatment = solution.problem.arm_model
    weights = treatment.sample_weights
    chances = [treatment.probability(arm).value for arm in range(treatment.arms)]
    belongs = weighting.membership(treatment).value * np.ones(len(weights))
    size, shares = weights @ belongs, np.zeros(treatment.arms)
    # The arms that the population is drawn from, which for the ATT is just one.
    sources = [k for k, rows in enumerate(treatment.members) if rows @ belongs]
    density = sum(chances[k] for k in sources) if np.ptp(belongs) else belongs
    for arm, p in enumerate(chances):
        rarity = p / np.maximum(density, 1e-300)
        heavy = np.flatnonzero((p < _SMALL) & (_HEAVY * rarity < weights @ p / size))
        heavy = heavy[np.argsort(rarity[heavy])]
        # Rows with one propensity stand or fall together.
        is_enough = (
            np.cumsum(solution.problem.frequencies[heavy].in_all(p[heavy])) >= _FEWEST
        )
        if is_enough.any():
            heavy = heavy[rarity[heavy] < rarity[heavy[is_enough][0]] * (1 - 1e-9)]
        shares[arm] = weights[heavy] @ belongs[heavy] / size
    return Statistic(shares, Influence)


def has_positivity_check(fit: Fit, population: Population) -> bool:
    return fit.can_augment and not population.follows_propensity


def in_population(population: Population) -> tuple[Subject, Subject]:
    """Pick out the estimates for a population, and those that use its weights."""
    return about(population=population.name), about(weights=population.name)


def extrapolation_notes(fit: Fit, population: Population) -> list[Note]:
    if not has_positivity_check(fit, population):
        return []
    if not fit.has(quantity := unmatched_shares(fit.weighting_of(population))):
        return []
    if (shares := fit.value(quantity)).max() < _MOST_UNMATCHED:
        return [passed("poor-overlap")]
    finding = phrase(
        "unmatched",
        population=population.title,
        acronym=population.acronym,
        arm=fit.spec.treatment.arm_names[shares.argmax()],
    )
    note = found(
        "poor-overlap",
        *in_population(population),
        finding=finding,
        share=shares.max(),
        cure=overlap_cure(fit),
    )
    return [note]


def overlap_cure(fit: Fit) -> Phrase:
    """Say what to do about poor overlap, among the things that this fit takes."""
    spec, either = fit.spec, fit.spec.treatment.either
    if fit.is_stage:
        return phrase("ask-overlap-of-stage", either=either)
    can_trim = spec.learned is None and spec.selection.imputed is None
    return phrase("ask-overlap", either=either, option="trim" if can_trim else "subset")
