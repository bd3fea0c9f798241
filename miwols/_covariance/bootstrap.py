"""The bootstrap, with a replicate as a count for each row."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from miwols._checks import Note, Subject, found, passed, phrase
from miwols._covariance.covariance import Covariance, Replicate, Shape, read_groups
from miwols._covariance.estimate import Estimate
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_flag
from miwols._limits import check_memory, check_reps
from miwols._numerics.influence import Statistic
from miwols._numerics.linalg import slices
from miwols._numerics.wide import ArrayOrWide
from miwols._parallel import check_jobs, generator, run_batches
from miwols._typing import Array

# Up to this many, people are drawn one by one, just as their repeated rows would be.
_MANY_PEOPLE = 1_000_000


@dataclass(frozen=True, eq=False)
class SideBySide:
    """A replicate that can also take `many` lines of counts, and leave some undone."""

    one: Replicate
    many: Callable[[Array], list[Array | None]]

    def __call__(self, counts: Array) -> Array:
        return self.one(counts)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bootstrap(Covariance):
    """
    A set of replicates, each fixed by a seed so that it can be drawn again.

    `size` is the number of rows or clusters drawn, if fewer than the `units` that
    there are.
    """

    seeds: Array
    units: int
    size: int | None = None
    n_jobs: int | None = None
    progress: bool = True
    failed: int = 0

    keywords = ("reps", "seed", "groups", "n_jobs", "progress")
    refits = True

    @classmethod
    def of(
        cls, sample: Sample, options: Mapping[str, Any], use_t: bool, stacked: bool
    ) -> Self:
        groups = read_groups(sample, options.get("groups"))
        if use_t or not stacked:
            raise MIWOLSError(
                "The bootstrap always refits the propensity model and has no t "
                "distribution. Leave out adjust_propensity and use_t, or use a "
                "sandwich."
            )
        if not (groups or sample.frequencies.are_whole):
            raise MIWOLSError(
                "The bootstrap draws whole people, but some counts are fractions. "
                "Use a sandwich, or give them as sample_weights=."
            )
        reps = check_reps(options.get("reps", 1000))
        return cls(
            seeds=generator(options.get("seed")).integers(2**63, size=reps),
            units=groups.get("clusters", sample.people),
            n_jobs=check_jobs(options.get("n_jobs")),
            progress=check_flag("progress", options.get("progress", True)),
            **groups,
        )

    @property
    def name(self) -> str:
        return "bootstrap" if self.size is None else "m-out-of-n"

    def counts(self, seed: int) -> Array:
        """Give how often each row is in a replicate, for each of its people."""
        drawn, boundary = self._drawn(seed), self.boundary
        return drawn if boundary is None else boundary.trimmed_again(drawn, seed)

    def _drawn(self, seed: int) -> Array:
        # NumPy keeps a bit generator's raw stream fixed, unlike Generator's methods,
        # so saved results can draw the same replicates under any later version.
        stream, people = np.random.PCG64(seed), self.frequencies.values
        if self.groups is None and people is not None and self.units > _MANY_PEOPLE:
            return _multinomial(stream, people) / people
        raw = stream.random_raw(self.size or self.units)
        drawn = (raw % np.uint64(self.units)).astype(np.intp)
        counts = np.bincount(drawn, minlength=self.units)
        if self.groups is not None:
            return counts[self.groups]
        if people is None:
            return counts
        starts = (np.cumsum(people) - people).astype(np.intp)
        return np.add.reduceat(counts, starts) / people

    def roots_or_draws(
        self, statistics: Sequence[Statistic], replicate: Replicate, shape: Shape
    ) -> tuple[list[ArrayOrWide], Self]:
        """Give the draws that succeed, and the bootstrap of just those."""
        seeds, width = self.seeds.tolist(), sum(len(s.value) for s in statistics)
        work = f"{len(seeds):,} replicates of {width:,} estimates"
        check_memory(2 * len(seeds) * width, work, "Use fewer reps")
        attempt = partial(self._attempt, replicate)
        results = run_batches(attempt, seeds, self.n_jobs, self.progress, "Bootstrap")
        worked = np.array([result is not None for result in results])
        if worked.sum() < 2:
            raise MIWOLSError(
                f"{(~worked).sum():,} of {len(seeds):,} bootstrap replicates could not "
                "be fitted. Use fewer terms or merge rare levels, or use "
                "cov_type='HC2' with use_t=True."
            )
        draws = np.array([result for result in results if result is not None])
        parts = slices(len(statistic.value) for statistic in statistics)
        failed = self.failed + int((~worked).sum())
        done = replace(self, seeds=self.seeds[worked], failed=failed)
        return [draws[:, part] for part in parts], done

    def _attempt(
        self, replicate: Replicate, seeds: Sequence[int]
    ) -> list[Array | None]:
        """Give some replicates' values, or None for any that fails."""
        results: list[Array | None] = [None] * len(seeds)
        if isinstance(replicate, SideBySide):
            results = replicate.many(np.array(list(map(self.counts, seeds))))
        for i, seed in enumerate(seeds):
            if results[i] is None:
                with contextlib.suppress(MIWOLSError):
                    results[i] = replicate(self.counts(seed))
        return results

    def estimate(
        self, statistic: Statistic, draws: ArrayOrWide, shape: Shape
    ) -> Estimate:
        """Estimate the covariance; a draw is NaN where its level was not sampled."""
        assert isinstance(draws, np.ndarray)
        value = statistic.value
        if self.size is not None:
            draws = value + np.sqrt(self.size / self.units) * (draws - value)
        return Estimate.of_draws(value, draws)

    @property
    def phrase(self) -> str:
        return f"{len(self.seeds):,} bootstrap replicates"

    def details(self, weights: str | None) -> list[str]:
        size = [] if self.size is None else [f"m = {self.size:,}"]
        return [f"{len(self.seeds):,} draws", *size]

    @property
    def facts(self) -> dict[str, Any]:
        reps = {"reps": len(self.seeds) + self.failed, "failed": self.failed}
        return reps | ({} if self.size is None else {"m": self.size}) | super().facts

    def notes_on(self, estimate: Estimate) -> list[Note]:
        assert estimate.draws is not None
        reps = self.facts["reps"]
        if not (failed := reps - len(estimate.draws)):
            return [passed("failed-replicates")]
        return [lost_replicates("unfitted", failed, reps)]


def loses_the_tail(failed: int, reps: int) -> bool:
    """Tell whether the replicates that failed could be all of an interval's tail."""
    return failed >= 0.025 * reps


def lost_replicates(cause: str, failed: int, reps: int, *bears_on: Subject) -> Note:
    """Tell of replicates that were left out, for a cause that a phrase names."""
    return found(
        "failed-replicates",
        *bears_on,
        matters=loses_the_tail(failed, reps),
        finding=phrase(cause),
        failed=failed,
        reps=reps,
    )


def _multinomial(stream: np.random.BitGenerator, people: Array) -> Array:
    """Draw as many people as there are, by splitting the rows in half repeatedly."""
    from scipy.stats import binom  # Slow to import.

    depth = (len(people) - 1).bit_length()
    sizes, drawn = (
        np.pad(people, (0, 2**depth - len(people))),
        people.sum(keepdims=True),
    )
    for _ in range(depth):
        first, second = sizes.reshape(len(drawn), 2, -1).sum(axis=2).T
        uniform = ((stream.random_raw(len(drawn)) >> np.uint64(12)) + 0.5) / 2**52
        left = binom.ppf(uniform, drawn, first / np.maximum(first + second, 1))
        drawn = np.column_stack([left, drawn - left]).ravel()
    return drawn[: len(people)]
