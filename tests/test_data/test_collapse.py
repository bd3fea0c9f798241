"""The engine's cells give what its rows would."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._data import cells
from tests.counted import assert_same_answers, make_counts, repeated
from tests.helpers import model

COHORT = "age + period + ethnicity + baseline_egfr + diabetes + female"


def make_rows():
    """People who share a cell still differ in their outcome."""
    data = repeated(make_counts())
    noise = np.random.default_rng(1).normal(size=len(data))
    return data.assign(y=data.y + noise, lost=data.lost + noise)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "cohort.parquet"
    data = miwols.datasets.make_kidney_cohort(20_000, seed=0)
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), object))
    data = data.assign(egfr=data.egfr + 1e5, practice=np.arange(len(data)) % 40)
    data.to_parquet(path)
    return data, str(path)


def assert_cohort_agrees(source, data):
    def answers(table, **options):
        given = {"outcome": "egfr", "treatment": f"acei_arb ~ {COHORT}"}
        built = model(table, COHORT, **given, **options)
        res, clustered = built.fit(), built.fit("cluster", {"groups": "practice"})
        groups = res.average_effect(by="hypertension", augment=True)
        return np.r_[
            res.params, res.bse, clustered.bse, groups.estimate, groups.std_err
        ]

    assert_allclose(answers(source, collapse=True), answers(data), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("library", "opener"), [("duckdb", "read_parquet"), ("polars", "scan_parquet")]
)
def test_the_cohort_has_the_plain_fits_numbers(cohort, library, opener):
    data, path = cohort
    assert_cohort_agrees(getattr(pytest.importorskip(library), opener)(path), data)


def test_the_cohort_has_them_on_a_dask_cluster(cohort):
    pytest.importorskip("narwhals_dask")
    import dask.dataframe
    import distributed

    data, path = cohort
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster),
    ):
        source = dask.dataframe.read_parquet(path).repartition(npartitions=3)
        assert_cohort_agrees(source, data)


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({"blip": "c", "sample_weights": "w"}, ("HC2", None, True)),
        ({"outcome": "lost", "method": "aipw"}, ("CR2", {"groups": "clinic"})),
        ({"outcome": "lost", "censoring": "c"}, ("survey", {"strata": "year"})),
        ({"outcome": "d"}, ()),
        ({"outcome": "d", "family": "binomial", "trim": 0.3}, ()),
        ({"outcome": "k", "family": "poisson", "exposure": "w"}, ()),
        ({"outcome": "Surv(t, died)", "horizon": 5, "hazard": True}, ()),
        ({"outcome": "np.sqrt(k)", "terms": "center(c) + x + bs(year, df=4)"}, ()),
        ({"treatment": "dose ~ c + x", "method": "gest", "dose": "linear"}, ()),
    ],
)
def test_every_answer_is_that_of_the_rows(options, covariance):
    data = make_rows()
    assert_same_answers(
        lambda: model(data, collapse=True, **options).fit(*covariance),
        lambda: model(data, **options).fit(*covariance),
    )


def test_nan_and_null_are_both_missing_and_an_enum_keeps_its_order():
    polars, data = pytest.importorskip("polars"), make_rows()
    is_odd = polars.int_range(polars.len()) % 2 == 1
    source = polars.from_pandas(data).with_columns(
        *(
            polars.when(is_odd)
            .then(polars.col(n).fill_null(np.nan))
            .otherwise(polars.col(n))
            for n in ("x", "lost")
        ),
        polars.col("g").cast(polars.Enum(["c", "a", "b"])),
    )
    with pytest.warns(MIWOLSWarning, match="Dropped"):
        found, expected = (
            model(source, outcome="lost", collapse=c).fit() for c in (True, False)
        )
    pd.testing.assert_frame_equal(found.conf_int(), expected.conf_int())


def test_counts_can_be_collapsed_further_and_compared():
    data, given = make_counts(), {"treatment": "z ~ x", "freq_weights": "n"}
    given |= {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    for formula in "y ~ x", "cbind(k, c) ~ x":
        found, expected = (
            miwols.compare(formula, data, collapse=c, **given) for c in (True, False)
        )
        pd.testing.assert_frame_equal(found, expected)


def test_a_bootstrap_ignores_the_order_of_the_rows_and_agrees_with_the_sandwich():
    data, options = make_rows(), {"reps": 200, "seed": 0}
    first, second = (
        model(table, "c", collapse=True).fit("bootstrap", options)
        for table in (data, data[::-1])
    )
    assert_allclose(first.bse, second.bse)
    assert_allclose(first.bse, model(data, "c").fit().bse, rtol=0.15)


def test_a_column_named_later_is_counted_once_and_reaches_the_report(
    monkeypatch, tmp_path
):
    res, counted, original = (
        model(make_rows(), collapse=True).fit(),
        [],
        cells.Engine.cells,
    )
    monkeypatch.setattr(
        cells.Engine,
        "cells",
        lambda *given: counted.append(given[1]) or original(*given),
    )
    (
        res.average_effect(by="b", augment=True),
        res.potential_outcomes(None, "b"),
        res.baseline("b"),
    )
    assert "subgroups" in res.report(tmp_path / "report.html", by="b").read_text()
    assert counted == [["z", "c", "x", "g", "b"]]
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.summary().as_text() == res.summary().as_text()
    with pytest.raises(MIWOLSError, match="Saved results hold only"):
        loaded.average_effect(by="b")


def test_a_result_for_each_row_is_refused_unless_rows_are_given():
    data = make_rows()
    res = model(data, collapse=True).fit()
    for name in "resid", "fittedvalues", "weights", "propensity":
        with pytest.raises(MIWOLSError, match="only their cells"):
            getattr(res, name)
    for call in res.effects, res.predict, res.get_prediction, res.plot_residuals:
        with pytest.raises(MIWOLSError, match="only their cells"):
            call()
    assert_allclose(res.predict(data), model(data).fit().fittedvalues)
    with pytest.raises(MIWOLSError, match="by must be the name of a column"):
        res.average_effect(by=data.b)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": [0, 1]}, "Filter them in your query"),
        ({"impute": "x"}, "treat each person apart"),
        ({"sample_weights": np.ones(5)}, "must be the name of a column"),
        ({"sample_weights": "weight"}, "no column 'weight'"),
        ({"terms": "c.shift(1)"}, "have no order"),
        ({"terms": "np.add.accumulate(c)"}, "depends on all the people together"),
        ({"outcome": "endless"}, "infinite values"),
    ],
)
def test_what_needs_the_rows_is_refused(options, message):
    data = make_rows().assign(endless=lambda frame: frame.y / frame.c)
    with pytest.raises(MIWOLSError, match=message):
        model(data, collapse=True, **options)


def test_a_code_among_the_outcomes_still_warns():
    data = make_rows()
    data.loc[::50, "y"] = 999
    with pytest.warns(MIWOLSWarning, match="to 999, and one end is far outside"):
        model(data, collapse=True)


def endless_rows(rows):
    return pytest.importorskip("duckdb").sql(
        "select range % 2 as z, range % 3 as c, sin(range) as y, cos(range) as x "
        f"from range({rows})"
    )


def test_too_many_cells_are_refused_from_the_first_rows(monkeypatch):
    monkeypatch.setattr(cells._Remote, "_grouped", None)
    with pytest.raises(MIWOLSError, match=r"about 3,000,000 cells.* band 'x' \(50,000"):
        model(endless_rows(3_000_000), "c + x", collapse=True)


def test_cells_that_the_first_rows_hide_are_refused_too(monkeypatch):
    monkeypatch.setattr(cells, "_PILOT_ROWS", 1)
    monkeypatch.setattr(miwols.limits, "max_cells", 5_000)
    with pytest.raises(MIWOLSError, match=r"more than 50 cells.* band 'x'"):
        model(endless_rows(1_000), "c + x", collapse=True)


def test_rows_that_cannot_fit_in_memory_are_pointed_to_collapse(monkeypatch):
    monkeypatch.setattr("miwols._data.lazy.machine_memory", lambda: 1e6)
    with pytest.raises(MIWOLSError, match=r"10,000 rows.*Give collapse=True"):
        model(endless_rows(10_000), "c")


@given(st.lists(st.integers(-4, 4) | st.none(), min_size=1, max_size=9))
def test_a_cells_rows_keep_its_count_mean_and_variance(values):
    y = pd.Series(values, dtype=float)
    statistics = len(y), y.count(), y.mean(), y.std(), y.min(), y.max()
    _, people, at = cells._as_rows(0.0, *np.array(statistics)[:, None])
    again = pd.Series(at.repeat(people.astype(int)))
    found = len(again), again.count(), again.mean(), again.std()
    assert_allclose(found, statistics[:4], atol=1e-12)
