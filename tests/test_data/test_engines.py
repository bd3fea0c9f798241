"""On any engine, with any types and names, the cells give what the rows give."""

import datetime
import decimal
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._data import cells
from miwols._data.columns import read_column
from miwols._data.rereading import matching
from tests.counted import said
from tests.helpers import model

ROWS = 360


def taking(values, dtype=None):
    """Give a function from codes to a column, in which -1 is missing."""
    return lambda codes: pd.Series(pd.array(values, dtype).take(codes, allow_fill=True))


def category(levels, ordered=False):
    return lambda codes: pd.Series(pd.Categorical.from_codes(codes, levels, ordered))


DAYS = pd.to_datetime(["2021-03-01", "2020-01-01", "2022-07-01"])
KEYS = {
    "int": taking([7, -2, 3], "Int16"),
    "long": taking([2**60 + 1, 2**60, 2**60 + 2], "Int64"),
    "float": lambda codes: pd.Series(np.array([0.5, -0.0, 2.25, np.nan])[codes]),
    "float32": lambda codes: pd.Series(np.float32([0.1, 0.7, 0.3, np.nan])[codes]),
    "boolean": taking([True, False, True], "boolean"),
    "text": taking(["b", "B", "é"], "string"),
    "blank": taking(["q", " ", "p"], "string"),
    "bytes": taking([b"q", b"r", b"p"], object),
    "decimal": taking(list(map(decimal.Decimal, ["1.10", "0.25", "3.00"])), object),
    "category": category(["q", "r", "p", "unused"]),
    "ordered": category(["q", "r", "p"], True),
    "ordered numbers": category([3, 1, 2], True),
    "bands": category(pd.interval_range(0, 3), True),
    "date": taking([datetime.date(2020, 1, day) for day in (3, 1, 2)], object),
    "time": taking(DAYS),
    "zoned": taking(DAYS.tz_localize("Europe/Paris")),
    "duration": taking(DAYS - DAYS[1]),
}
TREATMENTS = {
    "int": pd.Series,
    "boolean": taking([False, True], "boolean"),
    "text": taking(["warfarin", "aspirin"], "string"),
    "category": category(["warfarin", "aspirin"]),
    "ordered": category(["warfarin", "aspirin"], True),
}
OUTCOMES = {
    "float": lambda y: y,
    "far from 0": lambda y: y + 1e6,
    "float32": lambda y: y.round(1).astype("float32"),
    "int": lambda y: (10 * y).round().astype("Int32"),
    "yes or no": lambda y: (y > 1).astype("boolean").mask(y.isna()),
    "0 or 1": lambda y: (y > 1).astype(float).mask(y.isna()),
    "decimal": lambda y: y.map("{:.2f}".format, na_action="ignore").map(
        decimal.Decimal, na_action="ignore"
    ),
}
# Paths, patterns, quotes, SQL, twins but for case, and names that the queries use.
NAMES = [
    *("a.b", ".a", "^a.*$", "*", 'a"b', "a b", "a,b", "`a`", "#1", "select", "é"),
    *("a", "A", "c0", "c1", "y", "rows", "mean", "shifted", "index"),
]


def stored(data, folder):
    data.to_parquet(folder / "data.parquet")
    return str(folder / "data.parquet")


def in_dask(data, folder):
    pytest.importorskip("narwhals_dask")
    with pytest.importorskip("dask").config.set({"dataframe.convert-string": False}):
        return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


def in_dask_file(data, folder):
    pytest.importorskip("narwhals_dask")
    return pytest.importorskip("dask.dataframe").read_parquet(stored(data, folder))


def in_duckdb(data, folder):
    plain = data.set_axis([f"v{i}" for i in range(data.shape[1])], axis=1)
    quoted = (name.replace('"', '""') for name in data)
    names = ", ".join(f'v{i} as "{name}"' for i, name in enumerate(quoted))
    return pytest.importorskip("duckdb").connect().from_df(plain).project(names)


def in_polars(data, folder):
    plain = data.set_axis([f"v{i}" for i in range(data.shape[1])], axis=1)
    frame = pytest.importorskip("polars").from_pandas(plain)
    frame.columns = list(data)
    return frame


ENGINES = {
    "pandas": lambda data, folder: data,
    "arrow": lambda data, folder: pytest.importorskip("pyarrow").table(data),
    "arrow dataset": lambda data, folder: pytest.importorskip(
        "pyarrow.dataset"
    ).dataset(stored(data, folder)),
    "polars": in_polars,
    "lazy polars": lambda data, folder: in_polars(data, folder).lazy(),
    "duckdb": in_duckdb,
    "dask": in_dask,
    "dask file": in_dask_file,
}
# What a library cannot hold at all.
UNHELD = {
    "bands": set(ENGINES) - {"pandas", "dask"},
    "ordered numbers": {"duckdb"},
}


def make_table(names, outcome, treatment, key, later):
    rng = np.random.default_rng(0)
    first, second = rng.integers(-1, 3, (2, ROWS))
    z = rng.binomial(1, 0.4 + 0.1 * first)
    y = pd.Series(z + 0.5 * first + rng.normal(size=ROWS)).mask(rng.random(ROWS) < 0.03)
    columns = OUTCOMES[outcome](y), TREATMENTS[treatment](z), KEYS[key](first)
    return pd.DataFrame(dict(zip(names, [*columns, KEYS[later](second)], strict=True)))


def answers(table, names, collapse):
    """Give the labelled estimates, among them some by a column that is named later."""
    y, z, key = (f"Q({name!r})" for name in names[:3])
    res = miwols.MIWOLSModel.from_formula(
        f"{y} ~ C({key})", table, treatment=f"{z} ~ C({key})", collapse=collapse
    ).fit()
    groups = res.average_effect(by=names[3], augment=True)
    return res.nobs, res.conf_int(), groups[["estimate", "std_err"]]


def assert_cells_agree(engine, names, *types):
    with tempfile.TemporaryDirectory() as folder:
        table = ENGINES[engine](make_table(names, *types), Path(folder))
        (found, warned), (expected, of_rows) = (
            said(answers, table, names, collapse) for collapse in (True, False)
        )
    assert not isinstance(expected, str), expected
    assert not isinstance(found, str), found
    assert warned == of_rows
    assert found[0] == expected[0] > 0.9 * ROWS
    for own, other in zip(found[1:], expected[1:], strict=True):
        assert list(own.index) == list(other.index)
        assert_allclose(own, other, rtol=1e-9, atol=1e-8)


@st.composite
def studies(draw):
    engine = draw(st.sampled_from(list(ENGINES)))
    keys = [key for key in KEYS if engine not in UNHELD.get(key, ())]
    names = draw(st.permutations(NAMES))[:4]
    types = (
        draw(st.sampled_from(list(of))) for of in (OUTCOMES, TREATMENTS, keys, keys)
    )
    return engine, names, *types


@settings(max_examples=15)
@given(studies())
@example(("pandas", list("yzgk"), "float", "category", "bands", "ordered numbers"))
@example(("arrow", list("yzgk"), "int", "category", "long", "category"))
@example(("arrow dataset", ["a.b", ".a", "*", "a"], "float", "text", "date", "long"))
@example(("duckdb", ["a", "A", "a.b", 'a"b'], "decimal", "ordered", "text", "long"))
@example(("lazy polars", ["*", "a", "^a.*$", "c0"], "int", "text", "long", "blank"))
@example(("dask file", list("yzgk"), "far from 0", "category", "ordered", "boolean"))
def test_collapse_gives_the_plain_fit(study):
    assert_cells_agree(*study)


def make_rows():
    rng = np.random.default_rng(0)
    x, z = rng.integers(4, size=ROWS), rng.integers(2, size=ROWS)
    data = {"y": x + 2 * z + rng.normal(size=ROWS), "z": z, "x": x}
    return pd.DataFrame(
        data | {"g": rng.choice(list("pq"), ROWS), "k": x + np.arange(ROWS) % 40}
    )


def as_table(data):
    connection = pytest.importorskip("duckdb").connect()
    connection.from_df(data).create("t")
    return connection


@pytest.mark.parametrize("collapse", [False, True])
def test_dask_partitions_do_not_set_the_sign(collapse):
    data = make_rows().sort_values("z", ascending=False, ignore_index=True)
    data["z"] = np.where(data.z, "warfarin", "aspirin")
    source = in_dask(data, None).astype({"z": "category"})
    with pytest.warns(MIWOLSWarning, match="'aspirin' is the control"):
        found = model(source, "x", collapse=collapse).fit().params
    pd.testing.assert_series_equal(found, model(data, "x").fit().params)
    stated = source.astype({"z": pd.CategoricalDtype(["warfarin", "aspirin"])})
    reversed_effect = model(stated, "x", collapse=collapse).fit().blip_params
    assert_allclose(reversed_effect, -found.iloc[-1])


@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        "y = y - 4 * z",
        "y = y + 1e-5 where k = 7",
        "y = x + 2 * z + 2 * (y - x - 2 * z)",
        "y = null where k = 7",
        "z = 1 - z",
        "g = 'r' where g is null",
    ],
)
def test_other_rows_of_the_same_number_are_refused(change, collapse):
    data = make_rows()
    connection = as_table(data.assign(g=data.g.mask(data.k < 9)))
    built = model(connection.table("t"), "x + g", collapse=collapse)
    connection.sql(f"update t set {change}")
    with pytest.raises(MIWOLSError, match="other rows when it was read again"):
        built.fit("cluster", {"groups": "k"})


@pytest.mark.parametrize("collapse", [False, True])
def test_rounding_and_another_order_are_not_a_change(collapse):
    data = make_rows().assign(x=lambda frame: frame.x / 10)
    connection, options = as_table(data), ("cluster", {"groups": "k"})
    built = model(connection.table("t"), "x", collapse=collapse)
    connection.sql(
        "create or replace table t as select * replace (y * (1 + k % 3 * 1e-15) as y, "
        "x + k % 2 * 1e-16 as x) from t order by k"
    )
    assert_allclose(built.fit(*options).bse, model(data, "x").fit(*options).bse, 1e-9)


def test_a_level_that_dask_has_not_met_is_not_missing():
    data, frames = make_rows().sort_values("g"), pytest.importorskip("dask.dataframe")
    parts = [part.astype({"g": "category"}) for part in (data[:99], data[99:])]
    source = frames.from_map(lambda i: parts[i], [0, 1])
    assert list(source.g.cat.categories) == ["p"]
    found, expected = model(source, "g", collapse=True), model(data, "g")
    pd.testing.assert_series_equal(found.fit().params, expected.fit().params)


def test_rows_are_matched_by_every_digit_of_an_identifier():
    old, new = (
        [read_column("id", 2**60 + np.array(v))] for v in ([0, 1, 2], [2, 0, 1])
    )
    assert list(matching(old, new)) == [1, 2, 0]


def test_a_collation_merges_no_labels():
    data = make_rows()
    data["g"] = data.g.where(data.k % 2 == 0, data.g.str.upper())
    source = as_table(data).sql("select * replace (g collate nocase as g) from t")
    with pytest.warns(MIWOLSWarning, match="similar-labels"):
        found, expected = model(source, "g", collapse=True), model(data, "g")
    pd.testing.assert_series_equal(found.fit().params, expected.fit().params)


@pytest.mark.parametrize("collapse", [False, True])
def test_a_join_may_repeat_a_name_that_is_not_used(collapse):
    data = make_rows()
    source = as_table(data).sql("select * from t, (select 1 as g)")
    found = model(source, "x", collapse=collapse).fit()
    assert_allclose(found.params, model(data, "x").fit().params)
    with pytest.raises(MIWOLSError, match="duplicate columns named 'g'"):
        model(source, "g", collapse=collapse)


def test_the_top_of_a_scale_is_no_code_but_a_late_code_is(monkeypatch):
    monkeypatch.setattr(cells, "_PILOT_ROWS", 100)
    data = make_rows().assign(y=np.arange(ROWS) % 100)
    data = pd.concat([data, data.assign(y=99), data.assign(y=data.x % 2)])
    model(data, "x", collapse=True)
    with pytest.warns(MIWOLSWarning, match="missing-code"):
        model(pd.concat([data, data.assign(y=999)]), "x", collapse=True)
