"""The bootstrap, with a replicate as a count for each row."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.estimate import Estimate
from miwols._parallel import run_all
from miwols._typing import Array


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """
    A set of replicates, each fixed by a seed so that it can be drawn again.

    `groups` numbers the clusters from 0. `size` is the number of rows or
    clusters drawn, if fewer than there are.
    """

    seeds: Array
    rows: int
    groups: Array | None = None
    size: int | None = None
    n_jobs: int | None = None
    progress: bool = True
    failed: int = 0

    @property
    def cov_type(self) -> str:
        return "bootstrap" if self.size is None else "m-out-of-n"

    @property
    def units(self) -> int:
        return self.rows if self.groups is None else int(self.groups.max()) + 1

    def counts(self, seed: int) -> Array:
        # NumPy keeps a bit generator's raw stream fixed, unlike Generator's methods,
        # so saved results can draw the same replicates under any later version.
        raw = np.random.PCG64(seed).random_raw(self.size or self.units)
        drawn = (raw % np.uint64(self.units)).astype(np.intp)
        counts = np.bincount(drawn, minlength=self.units)
        return counts if self.groups is None else counts[self.groups]

    def run(self, function: Callable[[Array], Array]) -> tuple[Array, "Bootstrap"]:
        """Give the draws that succeed, and the bootstrap of just those."""

        def attempt(seed: int) -> Array | None:
            try:
                return function(self.counts(seed))
            except MIWOLSError:
                return None

        seeds = self.seeds.tolist()
        results = run_all(attempt, seeds, self.n_jobs, self.progress, "Bootstrap")
        worked = np.array([result is not None for result in results])
        if worked.sum() < 2:
            raise MIWOLSError(
                f"{(~worked).sum():,} of {len(seeds):,} bootstrap replicates could not "
                "be fitted. Use fewer terms or merge rare levels, or use "
                "cov_type='HC2' with use_t=True."
            )
        draws = np.array([result for result in results if result is not None])
        failed = self.failed + int((~worked).sum())
        return draws, replace(self, seeds=self.seeds[worked], failed=failed)

    def estimate(self, value: Array, draws: Array) -> Estimate:
        """Estimate the covariance; a draw is NaN where its level was not sampled."""
        if self.size is not None:
            draws = value + np.sqrt(self.size / self.units) * (draws - value)
        present = np.isfinite(draws)
        counts = present.sum(axis=0)
        mean = np.where(present, draws, 0).sum(axis=0) / np.maximum(counts, 1)
        root = np.where(present, draws - mean, 0) / np.sqrt(np.maximum(counts - 1, 1))
        return Estimate(value, root, draws=draws)
