"""Lazy tables, BLAS threads and Dask clusters."""

import joblib
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError
from miwols._data import lazy, queries
from tests.helpers import make_frame, model


@pytest.fixture
def stored(tmp_path):
    data = make_frame().assign(site=np.arange(400) % 40, unused=1.5)
    data = data.assign(w=1 + data.site % 3)
    data.to_parquet(tmp_path / "data.parquet")
    return data, str(tmp_path / "data.parquet")


OPENERS = {
    "polars": lambda module, path: module.scan_parquet(path),
    "duckdb": lambda module, path: module.read_parquet(path),
    "dask.dataframe": lambda module, path: module.read_parquet(path).repartition(
        npartitions=3
    ),
    "pyarrow.dataset": lambda module, path: module.dataset(path),
}


@pytest.mark.parametrize("library", OPENERS)
def test_a_lazy_table_is_read_once_and_only_where_used(stored, monkeypatch, library):
    data, source = stored[0], OPENERS[library](pytest.importorskip(library), stored[1])
    reads, original = [], lazy.read_columns
    for module in lazy, queries:
        monkeypatch.setattr(
            module,
            "read_columns",
            lambda *given: reads.append(list(original(*given))) or reads[-1],
        )
    built = model(source, sample_weights="w", subset=data.site < 35)
    assert [{column.name for column in own} for own in reads] == [set("yzcxgw")]
    res = built.fit("cluster", {"groups": "site"})
    expected = model(data, sample_weights="w", subset=data.site < 35)
    expected = expected.fit("cluster", {"groups": "site"})
    assert_allclose(res.conf_int(), expected.conf_int(), rtol=1e-12)
    assert_allclose(res.predict(source), expected.predict(data), rtol=1e-12)
    assert miwols.missingness(source, ["x", "g"], "z").equals(
        miwols.missingness(data, ["x", "g"], "z")
    )
    with pytest.raises(MIWOLSError, match=r"no column 'sit'. Did you mean 'site'"):
        model(source, "sit")


def test_a_later_column_lines_up_though_the_rows_come_in_another_order(stored):
    polars, (data, path) = pytest.importorskip("polars"), stored
    shuffled = polars.scan_parquet(path).map_batches(
        lambda d: d.sample(fraction=1, shuffle=True)
    )
    options = "cluster", {"groups": ["site", "w"]}
    with pytest.warns(miwols.MIWOLSWarning):
        found, expected = (model(table).fit(*options) for table in (shuffled, data))
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-9)


@pytest.mark.parametrize("change", [lambda d: d.assign(y=d.y + 1), lambda d: d[1:]])
def test_a_file_that_changed_is_refused(stored, change):
    polars, (data, path) = pytest.importorskip("polars"), stored
    frames = [data]
    source = polars.defer(
        lambda: polars.from_pandas(frames[-1]), schema=polars.read_parquet_schema(path)
    )
    built = model(source)
    frames.append(change(data))
    with pytest.raises(MIWOLSError, match="other rows when it was read again"):
        built.fit("cluster", {"groups": "site"})


def test_blas_has_one_thread_in_a_call_and_its_own_after(frame):
    def threads():
        found = threadpoolctl.threadpool_info()
        return [i["num_threads"] for i in found if i["user_api"] == "blas"]

    def weighting(z, p):
        assert set(threads()) <= {1}
        return abs(z - p)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        model(frame, method=weighting).fit()
        with pytest.raises(MIWOLSError):
            model(frame, "nothing")
        assert threads() == before


def test_dask_gives_the_same_numbers_and_gets_the_data_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    from sklearn.linear_model import LogisticRegression, Ridge

    data = make_frame(3000)

    def fits(n_jobs):
        folds = miwols.CrossFit(LogisticRegression(), Ridge(), n_jobs=n_jobs)
        yield model(data).fit("bootstrap", {"reps": 200, "seed": 0, "n_jobs": n_jobs})
        yield model(data, impute=miwols.Impute(["x", "g"], 12, n_jobs=n_jobs)).fit()
        yield model(data, method="aipw", learners=folds).fit()

    expected, sent = [res.conf_int() for res in fits(1)], []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        client.amm.stop()  # Or it drops an idle copy, which must then move again.
        scatter = client.scatter
        monkeypatch.setattr(
            client, "scatter", lambda v, **more: sent.append(v) or scatter(v, **more)
        )
        found = [res.conf_int() for res in fits(2)]
        moves = client.run(
            lambda dask_worker: dask_worker.state.transfer_incoming_count_total
        )
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own, other, rtol=1e-12)
    assert len(sent) == 3
    assert all(payload.nbytes > 3000 * 8 for payload in sent)
    assert sum(moves.values()) <= 3  # From the worker that had it to the other.
