"""An interval that rests on too little says so, and a sound one says nothing."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSWarning
from miwols.simulation import Scenario, simulate
from tests.helpers import (
    METHODS,
    NHEFS_TERMS,
    fit,
    make_frame,
    model,
    nhefs_model,
    text,
)

pytestmark = pytest.mark.filterwarnings("error::miwols.MIWOLSWarning")
HC2 = {"cov_type": "HC2", "use_t": True}


def clusters(treated, seed=0):
    rng, k = np.random.default_rng(seed), np.repeat(np.arange(50), 10)
    y = rng.normal(size=50)[k] + rng.normal(size=500)
    return model(pd.DataFrame({"k": k, "z": k < treated, "y": y}), "1")


@pytest.mark.parametrize("treated", [1, 2, 4])
@pytest.mark.parametrize(
    "arguments",
    [("cluster", {}, True), ("survey", {}), ("bootstrap", {"reps": 9, "seed": 0})],
)
def test_few_treated_clusters_warn(treated, arguments):
    cov_type, kwds, *rest = arguments
    with pytest.warns(MIWOLSWarning) as caught:
        res = clusters(treated).fit(cov_type, {"groups": "k"} | kwds, *rest)
    assert any("interval for z cannot be trusted" in str(w.message) for w in caught)
    assert "cannot be trusted" in text(res)
    res.remove_data()
    with pytest.warns(MIWOLSWarning, match="interval for 'all' cannot be trusted"):
        pickle.loads(pickle.dumps(res)).average_effect()


def test_cr2_is_the_cure_unless_one_cluster_is_treated():
    assert clusters(4).fit("CR2", {"groups": "k"}).df_inference["z"] < 4
    with pytest.warns(MIWOLSWarning, match="No covariance can mend that"):
        clusters(1).fit("CR2", {"groups": "k"})
    assert "trusted" not in text(clusters(25).fit("cluster", {"groups": "k"}, True))


def test_the_coverage_that_it_states_is_true():
    data, rng = make_frame(60), np.random.default_rng(0)
    options = {"treatment": "z", "propensity": 0.3, "method": "ipw", "blip": "x"}
    with pytest.warns(MIWOLSWarning, match="cannot be trusted") as caught:
        res = fit(data, "c + x", **options)
    stated = int(re.search(r"as little as (\d+)%", str(caught[0].message))[1])
    x = res.model.exog
    w = x * res.weights.to_numpy()[:, None]
    loadings, noise = w @ np.linalg.inv(x.T @ w), rng.normal(size=(60, 20_000))
    errors = loadings.T @ noise
    variances = loadings.T**2 @ (noise - x @ errors) ** 2
    coverage = (errors**2 < 1.96**2 * variances).mean(axis=1)
    assert_allclose(stated + 0.5, 100 * coverage[-3:].min(), atol=2)


@pytest.mark.parametrize("method", ["abs", "aipw"])
def test_a_small_group_is_named_with_a_cure_that_works(frame, method):
    frame["size"] = np.where(np.arange(400) < 12, "tiny", "large")
    built = model(frame, "c", method)
    with pytest.warns(MIWOLSWarning, match=r"for size = 'tiny' cannot be trusted.*HC2"):
        built.fit().average_effect(by="size", augment=True)
    with pytest.warns(MIWOLSWarning, match="'tiny' in arm 0"):
        built.fit().potential_outcomes(by="size")
    assert (
        built.fit(**HC2).average_effect(by="size", augment=True).notna().all(axis=None)
    )


def test_groups_that_are_the_clusters_warn(frame):
    frame["k"] = np.arange(400) % 100
    res = model(frame, method="aipw").fit("cluster", {"groups": "k"})
    with pytest.warns(MIWOLSWarning, match="no p-value|cannot be trusted"):
        res.average_effect(by="k")


@pytest.mark.parametrize("family", [None, "binomial", "poisson"])
@pytest.mark.parametrize("options", [{}, HC2])
def test_few_events_in_an_arm_warn(family, options):
    rows = np.arange(2000)
    data = pd.DataFrame({"z": rows < 100, "y": (rows >= 1970) | (rows < 3)})
    with pytest.warns(MIWOLSWarning, match="for z .*as few as 3 events"):
        model(data, "1", family=family).fit(**options)
    data.loc[:15, "y"] = True
    assert model(data, "1", family=family).fit(**HC2).pvalues["z"] < 0.01


def test_few_non_events_warn_too():
    rows = np.arange(2000)
    data = pd.DataFrame({"z": rows < 100, "y": (rows < 1970) & (rows > 1)})
    with pytest.warns(MIWOLSWarning, match="as few as 2 events or non-events"):
        fit(data, "1")


@pytest.mark.parametrize("level", ["a", "b"])
@pytest.mark.parametrize("constant", [0, 1, 1e6 + 0.1])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 9, "seed": 0}}]
)
def test_rounding_error_gives_no_p_value(frame, level, constant, options):
    y = (frame.y > 4) * 1 if constant in (0, 1) else frame.y + 1e6
    data = frame.assign(y=y.mask(frame.g == level, constant))
    with pytest.warns(MIWOLSWarning) as caught:
        res = model(data, "g", blip="g").fit(**options)
        table = res.average_effect(by="g")
    assert any(f"no p-value for g = '{level}'" in str(w.message) for w in caught)
    assert table.p_value.isna().tolist() == [name == level for name in table.index]
    assert res.effects().p_value.isna().equals(frame.g == level)
    assert np.isnan(res.t_test("z" if level == "a" else "z + z:g[T.b]").pvalue)


def test_a_small_outcome_is_not_rounding_error(frame):
    tiny = fit(frame.assign(y=frame.y * 1e-20, c=frame.c * 1e12), blip="b")
    assert_allclose(tiny.pvalues, fit(frame, blip="b").pvalues, rtol=1e-6)


def test_compare_names_its_rows(frame):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) % 3}}
    with pytest.warns(MIWOLSWarning, match="'unadjusted', 'abs', .*CR2"):
        miwols.compare("y ~ c", frame, treatment="z ~ c", **options)


def test_a_regimes_value_is_checked(frame):
    built = miwols.RegimeModel.from_formula(
        "y", frame, stages=[miwols.Stage("z ~ c", "c")]
    )
    with pytest.warns(MIWOLSWarning, match="For z: The interval for z"):
        res = built.fit("cluster", {"groups": np.arange(400) % 4})
    with pytest.warns(MIWOLSWarning, match="the observed row of the mean outcome"):
        res.value()
    assert "observed row of the mean outcome" in text(res)


def test_the_papers_design_does_not_warn():
    for seed in range(40):
        res = fit(simulate(Scenario(), seed=seed), "x + c")
        assert "interval for" not in text(res)
        assert len(res.average_effect("overlap")) == 1


@pytest.mark.parametrize("method", METHODS)
def test_nhefs_does_not_warn(nhefs, method):
    assert "interval for" not in text(nhefs_model(nhefs, method, blip="sex").fit())
    options = {"outcome": "death", "treatment": f"qsmk ~ {NHEFS_TERMS}"}
    res = fit(nhefs, NHEFS_TERMS, method, family="binomial", **options)
    assert len(res.average_effect(by="sex", scale="ratio")) == 2


def test_the_summary_has_each_arms_effective_size_and_every_assumption(frame):
    res = fit(frame, method="ipw")
    sizes = res.overlap().loc["all", "effective_size"]
    expected = f"of the treated: {sizes[1]:.0f} .*of the controls: {sizes[0]:.0f} "
    assert re.search(expected, text(res))
    assert all(part in text(res) for part in ("positivity", "the blip is right"))
    assert "blip is right" not in text(fit(frame, method="aipw"))
