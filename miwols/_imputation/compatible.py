"""
Draws that agree with the analysis, as in Bartlett and others (2015).

A value is proposed from its regression on the treatment and the other confounders, and
is accepted or rejected by how likely it makes the row's outcome. Each sweep draws both
models' parameters again from the completed rows, which is data augmentation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from miwols._errors import MIWOLSError
from miwols._formula.factors import Factor
from miwols._formula.layout import build
from miwols._formula.terms import DesignColumn
from miwols._imputation.chain import MOST_SWEEPS, Step, Stratum, Target
from miwols._imputation.likelihoods import Likelihood
from miwols._imputation.seen_values import BLANK, Filling, State
from miwols._numerics.linalg import hstack, take_rows
from miwols._numerics.rank import decompose
from miwols._typing import Array, Matrix

# The proposals for each gap in a sweep, and the fewest sweeps.
_PROPOSALS, _FEWEST_SWEEPS = 8, 8
_EARLY_SWEEPS = 4
# An outcome may call for a rare residual, so a proposal must have many to draw on.
_FEWEST_NEIGHBOURS, _WINDOWS = 100, 4


class UndefinedTermError(MIWOLSError):
    """A term of several columns has no value for some proposal."""


@dataclass(frozen=True, eq=False)
class ImputedTerms:
    """
    The outcome model's columns that change with the imputations.

    They are the `features` of the targets at some positions, and any `products`. The
    first `crossed` of them also multiply each of the `treatment`'s terms.
    """

    filling: Filling
    features: Sequence[int]
    products: Sequence[DesignColumn]
    crossed: int
    treatment: Sequence[Array]

    def at(self, state: State, rows: Array) -> Array:
        tables = (self.filling.targets[i].features for i in self.features)
        parts = [
            take_rows(table, state[i][rows])
            for i, table in zip(self.features, tables, strict=True)
        ]
        if self.products:
            donors = self.filling.donors(state, rows)
            factors = {f for column in self.products for f, _ in column.parts}
            values = {f: self._values(f, state, rows, donors) for f in factors}
            parts.append(build(self.products, len(rows), values))
        main = np.hstack(parts)
        crossed = (main[:, : self.crossed] * z[rows, None] for z in self.treatment)
        return np.hstack([main, *crossed])

    def _values(
        self, factor: Factor, state: State, rows: Array, donors: dict[str, Array]
    ) -> Array:
        names = factor.expression.columns
        if len(names) == 1 or donors.keys().isdisjoint(names):
            return factor.values[donors.get(names[0], rows)]
        try:
            return factor.again(self.filling.filled(names, state, rows)).values
        except MIWOLSError as error:
            raise UndefinedTermError(str(error)) from error


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """
    The outcome's model in some `rows`, for the target at a `position`.

    `fixed` has the columns that no imputation changes. The `strata` make the proposals,
    and are informed by imputed values as well as by seen ones.
    """

    position: int
    rows: Array
    fixed: Matrix
    terms: ImputedTerms
    likelihoods: Sequence[Likelihood]
    strata: Sequence[Stratum]
    is_by_arm: bool


@dataclass(frozen=True, eq=False)
class CompatibleChain:
    """Sweeps that carry on from those of a plain chain."""

    targets: Sequence[Target]
    models: Sequence[OutcomeModel]
    sweeps: int

    def run(self, state: State, rng: np.random.Generator) -> None:
        samplers = [_Metropolis(self.targets, model, rng) for model in self.models]
        for sweep in range(self.sweeps):
            for sampler in samplers:
                sampler.sweep(state, is_early=sweep < _EARLY_SWEEPS)


@dataclass(eq=False)
class _Metropolis:
    """One outcome model within one chain, with the parameters that it last drew."""

    targets: Sequence[Target]
    model: OutcomeModel
    rng: np.random.Generator
    coefs: list[Array | None] = field(init=False)
    starts: dict[Stratum, Array | None] = field(default_factory=dict)
    # The imputed terms that the others do not span.
    kept: Array | None = None

    def __post_init__(self) -> None:
        self.likelihoods = [replace(part) for part in self.model.likelihoods]
        self.coefs = [None] * len(self.likelihoods)
        self.places = np.full(len(self.model.terms.filling.sample), -1)
        self.places[self.model.rows] = np.arange(len(self.model.rows))

    def sweep(self, state: State, is_early: bool) -> None:
        model = self.model
        # A poor start passes for dispersion, which would then excuse it for long.
        is_seen = ~np.isin(model.rows, self.targets[model.position].gaps)
        for likelihood in self.likelihoods:
            likelihood.trusted = is_seen | (not is_early)
        design = self._design(model.terms.at(state, model.rows))
        pairs = zip(self.likelihoods, self.coefs, strict=True)
        drawn = [likelihood.draw(design, coef, self.rng) for likelihood, coef in pairs]
        self.coefs, width = list(drawn), model.fixed.shape[1]
        coefs = np.reshape(drawn, (len(drawn), design.shape[1])).T
        for stratum in model.strata:
            self._update(state, stratum, coefs[:width], coefs[width:])

    def _design(self, terms: Array) -> Matrix:
        fixed = self.model.fixed
        if self.kept is None:
            self.centre = terms.mean(axis=0)
            kept = decompose(hstack([(1.0, fixed), (1.0, terms - self.centre)])).kept
            self.kept = kept[kept >= fixed.shape[1]] - fixed.shape[1]
        centred = np.asfortranarray((terms - self.centre)[:, self.kept])
        return hstack([(1.0, fixed), (1.0, centred)])

    def _update(
        self, state: State, stratum: Stratum, of_fixed: Array, of_terms: Array
    ) -> None:
        model, rows, codes = self.model, stratum.unseen, state[self.model.position]
        step = Step(self.targets, model.position, stratum, codes, self.rng)
        step.draw.coef = self.starts.get(stratum)
        step.draw.neighbours = max(
            _FEWEST_NEIGHBOURS, len(stratum.seen) // _WINDOWS // 2
        )
        propose = step.sampler(state, is_last=True)
        self.starts[stratum] = step.draw.coef

        has_outcome = self.places[rows] >= 0
        places = self.places[rows[has_outcome]]
        base = take_rows(model.fixed, places) @ of_fixed

        def log_likelihood(values: Array) -> Array:
            codes[rows], total = values, np.zeros(len(rows))
            terms = model.terms.at(state, rows[has_outcome]) - self.centre
            etas = (base + terms[:, self.kept] @ of_terms).T
            for likelihood, eta in zip(self.likelihoods, etas, strict=True):
                total[has_outcome] += likelihood.at(eta, places)
            return total

        current = codes[rows]
        best = np.where(current == BLANK, -np.inf, log_likelihood(current))
        for _ in range(_PROPOSALS):
            proposed = propose()
            level = log_likelihood(proposed)
            is_accepted = level + self.rng.exponential(size=len(rows)) > best
            current = np.where(is_accepted, proposed, current)
            best = np.where(is_accepted, level, best)
        step.store(state, current)


def compatible_sweeps(targets: Sequence[Target]) -> int:
    """Give enough sweeps for the start to fade, as each keeps the missing share."""
    seen = [np.count_nonzero(target.values.codes != BLANK) for target in targets]
    share = max(
        len(t.gaps) / (len(t.gaps) + n) for t, n in zip(targets, seen, strict=True)
    )
    sweeps = int(np.ceil(np.log(0.01) / np.log(share)))
    return min(max(sweeps, _FEWEST_SWEEPS), MOST_SWEEPS)
