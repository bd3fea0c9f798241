"""Bring back the warnings of tasks that ran in another process, in any threads."""

import contextlib
import inspect
import pickle
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from miwols._pickling import dumps


class Heard(NamedTuple):
    """A warning, pickled with any attributes such as its code, and where it arose."""

    warning: bytes
    text: str
    file: str
    line: int
    module: str


class _Task(NamedTuple):
    thread: int
    filters: Sequence[Any]
    heard: list[Heard]

    def action(self, text: str, category: type, module: str, line: int) -> str:
        """Say what the first of the caller's filters that matches would do."""
        for action, words, kind, place, at in self.filters:
            is_here = _matches(place, module) and at in (0, line)
            if is_here and issubclass(category, kind) and _matches(words, text):
                return str(action)
        return "default"


def _matches(pattern: re.Pattern[str] | str | None, text: str) -> bool:
    if isinstance(pattern, re.Pattern):
        return bool(pattern.match(text))
    return pattern in (None, text)


class _Listener:
    """
    Gives each task in a worker the warnings of its own thread.

    The hook and the filters belong to the whole process. So the first task to start
    sets them, and the last to end restores them. Every warning reaches the hook,
    since tasks may have different callers, each with `filters` of their own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks: list[_Task] = []

    @contextlib.contextmanager
    def listening(self, filters: Sequence[Any]) -> Iterator[list[Heard]]:
        task = _Task(threading.get_ident(), filters, [])
        with self._lock:
            if not self._tasks:
                self._show, self._filters = warnings.showwarning, warnings.filters
                warnings.filters, warnings.showwarning = [], self._hear
                warnings.simplefilter("always")
            self._tasks = [*self._tasks, task]
        try:
            yield task.heard
        finally:
            with self._lock:
                self._tasks = [other for other in self._tasks if other is not task]
                if not self._tasks:
                    warnings.showwarning, warnings.filters = self._show, self._filters

    def _hear(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: str | None = None,
    ) -> None:
        tasks = self._tasks
        own = [task for task in tasks if task.thread == threading.get_ident()]
        if not own and len(tasks) != 1:  # A lone task may have started this thread.
            self._show(message, category, filename, lineno, file, line)
            return
        task, text, module = (own or tasks)[-1], str(message), _module_of(filename)
        action = task.action(text, category, module, lineno)
        if action == "error":
            raise message if isinstance(message, Warning) else category(message)
        if action != "ignore":
            task.heard.append(Heard(_pickled(message), text, filename, lineno, module))


listener = _Listener()


def repeat(heard: Iterable[Heard]) -> None:
    """Raise the warnings again, for this process's filters to judge."""
    shown: dict[str, dict[Any, Any]] = {}
    for pickled, text, file, line, module in heard:
        try:
            warning = pickle.loads(pickled)
        except Exception:  # Its class may be installed only on the worker.
            warning = UserWarning(text)
        registry = shown.setdefault(module, {})
        warnings.warn_explicit(warning, type(warning), file, line, module, registry)


def _pickled(warning: Warning | str) -> bytes:
    """Pickle a warning, or else its text as the nearest of Python's own classes."""
    try:
        pickle.loads(pickled := dumps(warning))
    except Exception:
        kind = next(k for k in type(warning).__mro__ if k.__module__ == "builtins")
        return dumps(kind(str(warning)))
    return pickled


def _module_of(file: str) -> str:
    """Find the name that filters know a running file by."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename != file:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__", file)) if frame else file
