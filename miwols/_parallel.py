"""Run independent replicates on joblib, with a progress bar."""

import contextlib
import itertools
import numbers
import os
import pickle
import platform
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np
from tqdm import tqdm

from miwols._calls import one_thread
from miwols._checks.relay import Heard, listener, repeat
from miwols._errors import MIWOLSError
from miwols._pickling import dumps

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
    batch: int = _BATCH,
) -> list[_Result]:
    """Apply a function to every item, keeping their order."""
    return run_batches(partial(_each, function), items, n_jobs, progress, label, batch)


def _each(
    function: Callable[[_Item], _Result], items: Sequence[_Item]
) -> list[_Result]:
    return list(map(function, items))


def run_batches(
    function: Callable[[Sequence[_Item]], list[_Result]],
    items: Sequence[_Item],
    n_jobs: int | None,
    progress: bool,
    label: str,
    batch: int = _BATCH,
) -> list[_Result]:
    """Do the same with a function that takes several items at a time."""
    batches = [items[i : i + batch] for i in range(0, len(items), batch)]
    work: Any = function
    if joblib.effective_n_jobs(n_jobs) > 1:
        # A large array that every task shares is all that joblib sends just once.
        with contextlib.suppress(TypeError, pickle.PicklingError):  # Threads need none.
            work = np.frombuffer(dumps(function), np.uint8)
    caller = _Caller(_process(), list(warnings.filters))
    tasks = (joblib.delayed(_run_batch)(work, some, caller) for some in batches)
    done, heard = [], list[Heard]()
    with progress_bar(label, progress, total=len(items)) as bar:
        for results, raised in _parallel(n_jobs)(tasks):
            done.append(results)
            heard += raised
            bar.update(len(results))
    repeat(heard)
    return list(itertools.chain.from_iterable(done))


def progress_bar(label: str, shown: bool, items: Any = None, **options: Any) -> Any:
    """Give a bar that appears once the work has taken a second."""
    return tqdm(items, desc=label, disable=not shown, delay=1, **options)


def _parallel(n_jobs: int | None) -> joblib.Parallel:
    try:
        return joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # Some backends can only return everything at the end.
        return joblib.Parallel(n_jobs)


class _Caller(NamedTuple):
    """The process that asked for some work, and its filters of warnings."""

    process: tuple[str, int]
    filters: list[Any]


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _run_batch(
    work: Any, batch: Sequence[Any], caller: _Caller
) -> tuple[list[Any], list[Heard]]:
    """Give the results, and the warnings that the caller cannot see for itself."""
    function = work if callable(work) else pickle.loads(work)
    if caller.process == _process():
        with one_thread:
            return function(batch), []
    with one_thread, listener.listening(caller.filters) as heard:
        return function(batch), heard
