"""What every public call does first: check its keywords, and hold BLAS in check."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from miwols._errors import check_keywords

_P = ParamSpec("_P")
_R = TypeVar("_R")


class _OneThread:
    """
    Keeps BLAS to one thread. Only the last call to end restores the process's setting.

    Our products are small, so more threads gain little. But each product waits for all
    of its threads, which takes many times as long if other work has the cores.
    """

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0

    @functools.cached_property
    def _blas(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limit = self._blas.limit(limits=1)
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limit.restore_original_limits()


one_thread = _OneThread()


def public(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run on one thread, and give a misspelt keyword an error that lists the valid."""
    parameters = inspect.signature(function).parameters
    valid = [name for name in parameters if name not in ("self", "cls")]
    where = (
        "This class" if function.__name__ == "__init__" else f"{function.__name__}()"
    )

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        check_keywords(kwargs, valid, where)
        with one_thread:
            return function(*args, **kwargs)

    return checked
