"""Weights that leave the arms unalike say so, with balance()'s own numbers."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import miwols
from tests.helpers import fit, make_arms, make_frame, model, text
from tests.reports import Page, table_named
from tests.test_checks.hearing import DAGGER, codes, heard, marked_rows, status
from tests.visit_helpers import strategy_model

TIMES = {"outcome": "Surv(time, died)", "horizon": 3, "family": "binomial"}


def confounded(slope, n=4000):
    """The treatment follows c and x, and the event c."""
    rng = np.random.default_rng(0)
    c, x = rng.normal(size=(2, n))
    z = rng.binomial(1, expit(0.5 * c + slope * x))
    time = rng.exponential(5 * np.exp(-0.4 * c))
    data = {"c": c, "x": x, "z": z, "y": c + x + rng.normal(size=n), "time": time}
    return pd.DataFrame(data).assign(
        died=1, gappy=np.where(rng.random(n) < 0.3, np.nan, x)
    )


def largest(res):
    return float(re.search(r"weighting is (\d\.\d\d)", status(res, "imbalance")[1])[1])


@given(
    seed=st.integers(0, 50),
    method=st.sampled_from(["ipw", "att", "aipw"]),
    options=st.sampled_from([{}, {"sample_weights": "w"}, {"freq_weights": "w"}]),
    arms=st.sampled_from([2, 3]),
)
def test_it_measures_what_balance_shows(seed, method, options, arms):
    data = make_frame(600, seed) if arms == 2 else make_arms(900, seed)
    terms = "c + np.log(x) + g + b" if arms == 2 else "c + I(c**2) + x + b"
    options = options | {"eval_env": {"np": np}}
    method = method if arms == 2 else "ipw"
    res, said = heard(fit, data.assign(w=1 + data.index % 2), terms, method, **options)
    worst = res.balance().smd_after.abs().max()
    if "imbalance" in [warning.code for warning in said]:
        assert f"{worst:.2f})" in status(res, "imbalance")[1]
    else:
        assert largest(res) == pytest.approx(worst, abs=0.005 + 1e-9)


def test_a_term_of_the_outcome_formula_alone_is_named_with_a_cure_that_works():
    data = confounded(0.6)
    res, [warning] = heard(fit, data, "c + x", "ipw", treatment="z ~ c")
    assert warning.code == "imbalance"
    assert f"x ({res.balance().smd_after['x']:.2f})" in str(warning)
    assert "Add x to the formula in treatment=, and give exact_balance=True" in str(
        warning
    )
    assert marked_rows(res) == ["z"]
    cured = fit(data, "c + x", "ipw", exact_balance=True)
    assert status(cured, "imbalance")[0] == "ok"


def test_a_skewed_confounder_that_the_logit_misses_reaches_the_report(
    without_figures, tmp_path
):
    rng, n = np.random.default_rng(0), 3000
    nodes = rng.negative_binomial(0.5, 0.12, n)
    z = rng.binomial(1, np.where(nodes > 0, 0.45, 0.01))
    data = pd.DataFrame(
        {"nodes": nodes, "z": z, "y": np.log1p(nodes) + rng.normal(size=n)}
    )
    res, said = heard(fit, data, "nodes", None, estimand="ATT")
    assert [warning.code for warning in said] == ["imbalance"]
    assert "Give exact_balance=True" in str(said[0])
    path = res.report(tmp_path / "a.html", labels={"nodes": "Positive nodes"})
    assert "standard deviations: Positive nodes (-0." in Page(path).text
    assert "exact_balance" not in Page(path).text
    *_, crude, adjusted, _ = table_named(path, "Table 1.")[-1]
    assert DAGGER in adjusted and DAGGER not in crude


def test_weights_alone_are_held_to_a_tenth(without_figures, tmp_path):
    data = confounded(0.18, 8000)
    res = fit(data, "c + x", "ipw", treatment="z ~ c", **TIMES)
    assert 0.1 < res.balance().smd_after["x"] < 0.25
    assert codes(res.average_effect) == [] and codes(res.hazard_ratio) == ["imbalance"]
    path = res.report(tmp_path / "a.html")
    marked = [row[0] for row in table_named(path, "Table 1.") if DAGGER in row[-2]]
    assert marked == ["Hazard ratio, 1 vs 0"]
    assert "so it is not adjusted for x" in Page(path).text
    assert codes(fit, data, "1", "ipw", treatment="z ~ c + I(x > 1.5)") == ["imbalance"]


def test_a_large_difference_that_chance_explains_is_no_warning():
    data = pd.DataFrame(
        {"z": np.arange(80) % 2, "x": np.random.default_rng(0).normal(size=80)}
    )
    data = data.assign(x=data.x + 0.35 * data.z - data.groupby("z").x.transform("mean"))
    data["y"] = data.x + np.sin(data.index)
    res = fit(data, "x", "ipw", treatment="z", propensity=0.5)
    assert largest(res) > 0.25 and "chance can explain" in status(res, "imbalance")[1]


def test_clusters_widen_what_chance_can_do():
    rng, site = np.random.default_rng(0), np.arange(4000) % 40
    z, x = site % 2, rng.normal(size=40)
    x = x - pd.Series(x).groupby(np.arange(40) % 2).transform("mean").to_numpy()
    data = pd.DataFrame(
        {"site": site, "z": z, "x": x[site] + 0.4 * z, "y": rng.normal(size=4000)}
    )
    built = model(data, "x", "ipw", treatment="z", propensity=0.5)
    assert codes(built.fit) == ["imbalance"]
    assert codes(built.fit, "CR2", {"groups": "site"}) == []


def test_imputations_are_checked_together_and_told_once():
    impute = miwols.Impute("gappy", m=4, seed=0)
    data = confounded(0.6, 1500)
    res, said = heard(fit, data, "c + gappy", "ipw", treatment="z ~ c", impute=impute)
    [warning] = [warning for warning in said if warning.code == "imbalance"]
    assert f"gappy ({res.balance().smd_after['gappy']:.2f})" in str(warning)
    res.remove_data()
    assert str(warning) in res.summary().notes


def test_only_the_population_whose_weights_fail_is_marked():
    """The untreated are few where x is high, and a logit cannot weight them up."""
    rng, n = np.random.default_rng(0), 6000
    x = rng.negative_binomial(0.5, 0.12, n)
    z = rng.binomial(1, np.where(x > 0, 0.45, 0.01))
    res = fit(
        pd.DataFrame({"x": x, "z": z, "y": np.log1p(x) + rng.normal(size=n)}), "x"
    )
    table, said = heard(res.average_effect, "treated", augment=True)
    assert "imbalance" in [warning.code for warning in said] and table.attrs["doubted"]
    assert "doubted" not in res.average_effect("overlap", augment=True).attrs


def test_strategies_are_checked_at_each_visit():
    visits = miwols.datasets.make_visits(4000, 3, seed=0)
    options = {"strategies": {"never": 0, "always": 1}}
    assert status(strategy_model(visits, **options).fit(), "imbalance")[0] == "ok"
    built = strategy_model(
        visits, treatment="drug ~ C(visit) + age + lag(drug)", **options
    )
    res, said = heard(built.fit)
    [warning] = [warning for warning in said if warning.code == "imbalance"]
    smd = res.balance().smd_after
    strategy, visit, term = smd.abs().idxmax()
    assert (
        f"{term} ({smd[strategy, visit, term]:.2f} for {strategy!r} at visit = {visit})"
        in str(warning)
    )
    assert "exact_balance" not in str(warning) and DAGGER in text(res)


def test_a_gross_difference_warns_even_if_one_row_makes_it():
    """One control has a value that only the treated have, and stands for them all."""
    rng, n = np.random.default_rng(0), 4000
    x = rng.normal(size=n)
    z = rng.binomial(1, expit(1.5 * x - 2.5))
    x[np.flatnonzero(z == 0)[0]] = 7
    data = pd.DataFrame({"x": x, "z": z, "y": x + rng.normal(size=n)})
    res, _ = heard(fit, data, "x", None, estimand="ATT")
    assert abs(res.balance().smd_after["x"]) > 1
    assert status(res, "imbalance")[0] == "doubt"
    assert "short-interval" not in set(res.checks().query("status == 'ok'").code)
