"""An analysis with a covariance: the numbers behind a results object."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np

from miwols._errors import MIWOLSError, Note, count, listing, warn
from miwols._fitting.analysis import Analysis
from miwols._numerics.bootstrap import Bootstrap
from miwols._numerics.equations import Solution
from miwols._numerics.estimate import Estimate, Rows
from miwols._numerics.influence import Influence, Statistic
from miwols._numerics.sandwich import Sandwich, effective_df, rests_on_exact_fit
from miwols._typing import Array, Population

Statistics = Callable[[Solution], Sequence[Statistic]]
_POPULATIONS = get_args(Population)
# Below these, intervals from the normal distribution are noticeably too short.
_FEW_DF, _FEW_CLUSTERS = 50, 30


@dataclass(eq=False)
class Fit:
    """
    The value of the solution's statistic, and the root of its covariance.

    A bootstrap keeps its `draws`: the statistic, then each population's average.
    """

    analysis: Analysis
    covariance: Sandwich | Bootstrap
    value: Array
    root: Array
    draws: Array | None = None
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, analysis: Analysis, covariance: Sandwich | Bootstrap) -> "Fit":
        if isinstance(covariance, Sandwich):
            estimate = covariance.estimate(
                analysis.solution.statistic(), *analysis.spec.shape
            )
            return cls(analysis, covariance, estimate.value, estimate.root)
        analysis.solution  # noqa: B018 - a fit that fails should do so by name, first
        refit = analysis.refitter()
        draws, covariance = covariance.run(lambda counts: draw(refit(counts)))
        return cls.of_draws(analysis, covariance, draws)

    @classmethod
    def of_draws(cls, analysis: Analysis, bootstrap: Bootstrap, draws: Array) -> "Fit":
        value = analysis.solution.statistic().value
        root = bootstrap.estimate(value, draws[:, : len(value)]).root
        return cls(analysis, bootstrap, value, root, draws)

    @cached_property
    def _core(self) -> Estimate:
        if isinstance(self.covariance, Bootstrap):
            assert self.draws is not None
            return self.covariance.estimate(
                self.value, self.draws[:, : len(self.value)]
            )
        statistic = Statistic(self.value, lambda: self._influence)
        return self.covariance.estimate(statistic, *self.analysis.spec.shape, self.root)

    @cached_property
    def _influence(self) -> Influence:
        return self.analysis.solution.statistic().influence()

    @cached_property
    def params(self) -> Estimate:
        return self._core[: len(self.analysis.param_names)]

    @cached_property
    def param_rows(self) -> Rows:
        return self.params.rows()

    @cached_property
    def blip(self) -> Estimate:
        """The coefficients that give each row's effect from the blip design."""
        return self._core[-len(self.analysis.spec.blip.columns) :]

    @property
    def effect_positions(self) -> slice:
        """Where the causal coefficients are in `params`."""
        if self.analysis.method == "aipw":
            return slice(0, 1)
        return slice(len(self.analysis.spec.free.columns), len(self.value))

    def estimates(self, statistics: Statistics) -> list[Estimate]:
        """Estimate further statistics of the solution, with this covariance."""
        found = statistics(self.analysis.solution)
        if isinstance(self.covariance, Sandwich):
            return [
                self.covariance.estimate(s, *self.analysis.spec.shape) for s in found
            ]
        refit = self.analysis.refitter()
        draws, bootstrap = self.covariance.run(
            lambda counts: np.concatenate([s.value for s in statistics(refit(counts))])
        )
        if bootstrap.failed > self.covariance.failed:
            warn(_failures(bootstrap).text)
        ends = np.cumsum([len(s.value) for s in found])
        parts = np.split(draws, ends[:-1], axis=1)
        return [
            bootstrap.estimate(s.value, d) for s, d in zip(found, parts, strict=True)
        ]

    def average(self, over: Population) -> Estimate:
        if isinstance(self.covariance, Bootstrap) and self.draws is not None:
            column = len(self.value) + _POPULATIONS.index(over)
            value = self.analysis.solution.average(over).value
            return self.covariance.estimate(value, self.draws[:, [column]])
        return self.estimates(lambda solution: [solution.average(over)])[0]

    def contents(self) -> dict[str, Any]:
        """List what is saved: the fields, and for the analysis its `saved_weights`."""
        weights = self.analysis.solution.multipliers[0]
        return {
            "covariance": self.covariance,
            "value": self.value,
            "root": self.root,
            "draws": self.draws,
            "notes": self.notes,
            "weights": tuple(weights[:2]) if callable(self.analysis.method) else None,
        }

    def check(self) -> None:
        """Record what the user should know about this fit and its intervals."""
        notes, covariance = self.analysis.notes(), self.covariance
        effects = self._influence @ np.eye(len(self.value))[:, self.effect_positions]
        exact = rests_on_exact_fit(effects)
        if exact.any():
            names = np.array(self.analysis.param_names)[self.effect_positions][exact]
            text = (
                f"The estimate of {listing(names, quote=False)} rests on a row that "
                "the model fits exactly, such as the only treated row of a level, so "
                "its standard error is too small. Merge levels or simplify the blip."
            )
            notes.append(Note(text, warns=True))
        if covariance.groups is not None:
            if (clusters := int(covariance.groups.max()) + 1) < _FEW_CLUSTERS:
                text = (
                    f"With only {count(clusters, 'cluster')} the intervals may be too "
                    "short; cov_type='cluster' with use_t=True widens them."
                )
                notes.append(Note(text))
        elif not (isinstance(covariance, Sandwich) and covariance.uses_satterthwaite):
            df = effective_df(effects, _FEW_DF).min()
            if df < _FEW_DF:
                text = (
                    f"An effect has only about {df:.0f} effective degrees of freedom, "
                    "so these intervals may be too short. "
                    'Use fit(cov_type="HC2", use_t=True).'
                )
                notes.append(Note(text))
        if isinstance(covariance, Bootstrap) and covariance.failed:
            notes.append(_failures(covariance))
        self.notes = tuple(notes)


def draw(solution: Solution) -> Array:
    """Give what a bootstrap keeps of one replicate."""
    if not solution.problem.blip.identified.all():
        raise MIWOLSError("The replicate lacks a level of the blip.")
    averages = [
        solution.average(over).value
        for over in _POPULATIONS
        if over != "overlap" or solution.assignment.has_propensity
    ]
    return np.concatenate([solution.statistic().value, *averages])


def _failures(bootstrap: Bootstrap) -> Note:
    total = bootstrap.failed + len(bootstrap.seeds)
    text = (
        f"{bootstrap.failed:,} of {total:,} bootstrap replicates failed and were left "
        "out, as when a level of the blip is drawn in one arm only. The intervals "
        "describe the rest, and may be too short."
    )
    return Note(text, warns=True)
