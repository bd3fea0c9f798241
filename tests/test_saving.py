"""Saved results open whole: in a new process, and in every later release."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError
from tests.helpers import DATA, METHODS, fit, model, nhefs_model


def round_trip(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC2", "use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) % 50}},
        {"cov_type": "bootstrap", "cov_kwds": {"reps": 5, "seed": 0}},
    ],
)
def test_round_trip(frame, method, options):
    terms = "bs(x, df=4) + C(g, Sum) + np.log(v) + pd.cut(c, [-9, 0, 9])"
    res = model(frame, terms, method, blip="g", sample_weights=1 + frame.b).fit(
        **options
    )
    loaded = round_trip(res)
    assert type(loaded.model) is type(res.model)
    assert loaded.summary().as_text() == res.summary().as_text()
    assert_allclose(loaded.predict(frame[::9]), res.fittedvalues[::9])
    assert_allclose(loaded.average_effect(by="g"), res.average_effect(by="g"))
    assert_allclose(loaded.propensity_results.params, res.propensity_results.params)
    assert_allclose(loaded.model.fit().params, res.params)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i}" for i in range(400)], name="id"),
        pd.Index(range(400), dtype="Int64"),
        pd.date_range("2020-03-01", periods=400, tz="Europe/Paris"),
        pd.period_range("2020", periods=400, freq="M"),
        pd.interval_range(0, 400),
        pd.CategoricalIndex(list("abcd") * 100),
        pd.MultiIndex.from_product([list("ab"), pd.date_range("2020", periods=200)]),
    ],
)
def test_the_index_is_kept(frame, index):
    loaded = round_trip(fit(frame.set_axis(index)))
    found = loaded.resid.index
    assert found.equals(index)
    assert (str(found.dtype), found.names) == (str(index.dtype), index.names)


def test_new_process_with_a_notebooks_function(frame, tmp_path):
    frame.to_csv(tmp_path / "frame.csv")
    start = "import miwols, numpy as np, pandas as pd; d = pd.read_csv('frame.csv')\n"
    save = """
from scipy.special import cbrt, expit
def root(x): return np.sqrt(x + shift) * cbrt(8) * expit(0)
shift = 2
res = miwols.MIWOLSModel.from_formula(
    'y ~ bs(root(x), df=4)', d, treatment='z ~ x', weighting=lambda z, p: abs(z - p)
).fit()
res.save('res.pickle')
"""
    load = "miwols.MIWOLSResults.load('res.pickle').predict(d[:9]).to_csv('out.csv')"
    for code in save, load:
        subprocess.run([sys.executable, "-c", start + code], cwd=tmp_path, check=True)
    expected = fit(frame, "bs(np.sqrt(x + 2), df=4)", treatment="z ~ x").fittedvalues
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["0"], expected[:9])


def test_results_outlive_the_functions_they_used(frame, monkeypatch):
    res = fit(frame, "f(x)", lambda z, p: abs(z - p), eval_env={"f": lambda x: x**0.5})
    with monkeypatch.context() as patch:
        patch.setattr("miwols._results.codec.sys.version_info", (3, 1))
        saved = pickle.dumps(res)
    loaded = round_trip(pickle.loads(saved))
    assert loaded.summary().as_text() == res.summary().as_text()
    assert_allclose(loaded.average_effect("overlap"), res.average_effect("overlap"))
    with pytest.raises(MIWOLSError, match=r"^A function.*under Python 3\.1"):
        loaded.predict(frame)


def test_saved_state_names_only_public_classes_and_used_columns(frame):
    frame["secret"] = [f"patient {i % 40}" for i in range(400)]
    saved = pickle.dumps(model(frame).fit("cluster", {"groups": "secret"}), protocol=3)
    names = {arg for op, arg, _ in pickletools.genops(saved) if op.name == "GLOBAL"}
    assert names == {"miwols MIWOLSResults", "miwols MIWOLSModel"}
    assert b"patient" not in saved
    with pytest.raises(MIWOLSError, match="only the columns"):
        pickle.loads(saved).average_effect(by="secret")


def test_a_newer_format_is_refused(frame):
    state = model(frame).__getstate__() | {"format_version": 99}
    with pytest.raises(MIWOLSError, match="Upgrade"):
        miwols.MIWOLSModel.__new__(miwols.MIWOLSModel).__setstate__(state)


def test_format_1_still_opens(nhefs):
    # Never regenerate this file: it stands for what users have on disk.
    res = miwols.MIWOLSResults.load(DATA / "results_format_1.pickle")
    assert_allclose(
        res.blip_params, [5.753710313, -0.140559774, 1.053257913], atol=1e-6
    )
    fresh = nhefs_model(nhefs, blip="income").fit("HC2", use_t=True)
    assert_allclose(res.conf_int(), fresh.conf_int(), rtol=1e-7)
    assert_allclose(res.predict(nhefs), fresh.fittedvalues, rtol=1e-7)
    assert_allclose(res.average_effect(), fresh.average_effect(), rtol=1e-7)
    assert res.weights.index.equals(nhefs.index)
    assert "Rows dropped: 63" in " ".join(str(res.summary()).split())
