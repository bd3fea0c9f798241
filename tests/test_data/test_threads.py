"""Warnings survive threads, and come back whole from other processes."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pytest

import miwols
from miwols._checks import emit, found
from miwols._checks.relay import listener, repeat
from miwols._parallel import run_all

ALWAYS = "always", None, Warning, None, 0


def test_a_threaded_worker_returns_every_warning_with_its_code(tmp_path):
    distributed = pytest.importorskip("distributed")

    def task(i):
        import time

        time.sleep(0.005 * (i % 3))
        emit([found("failed-fits", failed=i, fits=30)])

    def state():
        return warnings.showwarning.__name__, warnings.filters[:1] == [ALWAYS]

    options = {
        "n_workers": 1,
        "threads_per_worker": 3,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(
            host="127.0.0.1", local_directory=tmp_path, **options
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        with pytest.warns(miwols.MIWOLSWarning) as caught:
            run_all(task, range(30), -1, False, "", 1)
        assert list(client.run(state).values()) == [("showwarning", False)]
    ours = [w.message for w in caught if w.category is miwols.MIWOLSWarning]
    assert [int(str(warning).split()[0]) for warning in ours] == list(range(30))
    assert {warning.code for warning in ours} == {"failed-fits"}


def test_tasks_that_overlap_hear_only_their_own():
    together, before = threading.Barrier(3, timeout=30), list(warnings.filters)

    def task(i):
        with listener.listening([]) as heard:
            together.wait()
            warnings.warn(f"task {i}", stacklevel=1)
            together.wait()
        return [warning.text for warning in heard]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(task, range(3))) == [[f"task {i}"] for i in range(3)]
    assert warnings.filters == before


class AwkwardWarning(RuntimeWarning):
    def __init__(self, text, *, since):
        super().__init__(f"{text} since {since}")


def test_the_callers_filters_judge_even_a_warning_that_cannot_be_pickled():
    with listener.listening([]) as heard:
        warnings.warn(AwkwardWarning("odd", since=2), stacklevel=1)
    with pytest.raises(RuntimeWarning, match="odd since 2"):
        repeat(heard)
    warnings.filterwarnings("ignore", module=__name__)
    repeat(heard)


def test_a_callers_filter_stops_or_silences_a_task():
    warnings.filterwarnings("error", "stop", module=__name__)
    warnings.filterwarnings("ignore", "hush")
    with listener.listening(list(warnings.filters)) as heard:
        warnings.warn("hush", stacklevel=1)
        with pytest.raises(UserWarning, match="stop"):
            warnings.warn("stop", stacklevel=1)
    assert heard == []


def test_only_the_command_line_catches_warnings():
    files = list(Path(miwols.__file__).parent.rglob("*.py"))
    catching = [f.name for f in files if "catch_warnings" in f.read_text("utf-8")]
    assert catching == ["__main__.py"]
