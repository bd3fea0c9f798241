"""Run independent replicates on joblib, with a progress bar."""

import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
import numpy as np
from tqdm import tqdm

from miwols._errors import MIWOLSError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Replicates take about a millisecond, far less than sending one to a worker.
_BATCH = 25


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or not n_jobs):
        raise MIWOLSError(
            f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}."
        )
    return None if n_jobs is None else int(n_jobs)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise MIWOLSError(
            f"seed must be a non-negative whole number or a Generator, not {seed!r}."
        ) from error


def run_all(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> list[_Result]:
    """Apply a function to every item, keeping their order."""
    batches = [items[i : i + _BATCH] for i in range(0, len(items), _BATCH)]
    tasks = (joblib.delayed(_run_batch)(function, batch) for batch in batches)
    done = []
    with tqdm(total=len(items), desc=label, disable=not progress, delay=1) as bar:
        for results in _parallel(n_jobs)(tasks):
            done.append(results)
            bar.update(len(results))
    return list(itertools.chain.from_iterable(done))


def _parallel(n_jobs: int | None) -> joblib.Parallel:
    try:
        return joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # Some backends can only return everything at the end.
        return joblib.Parallel(n_jobs)


def _run_batch(
    function: Callable[[_Item], _Result], batch: Sequence[_Item]
) -> list[_Result]:
    return [function(item) for item in batch]
