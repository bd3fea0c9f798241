"""The counts of one decision, described so that a report can hide the small ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from miwols._decision.baseline import as_seen, is_coded
from miwols._formula.factors import Factor
from miwols._formula.terms import Coder
from miwols._inference.balance_check import confounder_factors
from miwols._inference.fit import Fit
from miwols._presentation.report.census import Tally
from miwols._study.outcome import Time
from miwols._study.specification import Specification
from miwols._typing import Array


def outcome_tally(spec: Specification) -> Tally:
    """Count the outcomes that were seen in each arm. Of times, count the events."""
    outcome = spec.outcome
    if isinstance(outcome, Time):
        values = outcome.events * 1.0
    else:
        values = outcome.where_seen(outcome.values)
    return Tally(values, list(spec.treatment.groups.values()), spec.frequencies)


def subgroup_tallies(spec: Specification, codes: Array, size: int) -> list[Tally]:
    """Count the same within each of some numbered groups."""
    whole, tallies = outcome_tally(spec), []
    for code in range(size):
        rows = np.flatnonzero(codes == code)
        arms = [arm[rows] for arm in whole.groups]
        tallies.append(Tally(whole.values[rows], arms, whole.frequencies[rows]))
    return tallies


def modifier_tallies(spec: Specification) -> Iterator[list[Tally]]:
    """Count the outcomes by each term of the blip that only divides the people."""
    for factor in spec.blip.factors:
        values = Tally.of_factor(factor, ()).values
        levels, codes = np.unique(values, return_inverse=True)
        if factor.levels is not None or np.isfinite(levels).sum() <= 2:
            yield subgroup_tallies(spec, codes, len(levels))


def confounder_tally(fit: Fit, name: str) -> Tally:
    """Count a column as the baseline table describes it."""
    spec, column = fit.spec, as_seen(fit, name)
    arms = spec.treatment.groups.values()
    return Tally.of_column(column, arms, spec.frequencies, is_coded(fit, name))


def term_tallies(fit: Fit) -> Iterator[tuple[Factor, Tally]]:
    """Count each term whose balance is shown, such as I(age > 90)."""
    spec = fit.spec
    # A copy, so that no column that is read here is saved with the results.
    coder = Coder(replace(spec.sample, columns=dict(spec.sample.columns)))
    for factor in confounder_factors(spec, coder):
        yield factor, Tally.of_factor(factor, spec.treatment.groups.values())
