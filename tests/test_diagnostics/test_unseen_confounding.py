"""Robustness values, E-values of hazard ratios, and sensitivity on every scale."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._diagnostics.robustness import Strength, robustness_of
from miwols._inference.answer import headline
from tests.helpers import DATA, assert_stacked, fit, make_times, model, nhefs_model
from tests.hidden_worlds import WORLDS, sensitivity_in, true_effect

REFERENCE = pd.read_csv(DATA / "reviewer_reference.csv", index_col=["case", "quantity"])
VALUES = ["partial_r2", "robustness_value", "robustness_value_alpha"]
TIMES = {"outcome": "Surv(time, status > 0)", "horizon": 5}


@pytest.mark.parametrize("method", ["unw", "abs"])
def test_the_robustness_values_are_sensemakrs(nhefs, method):
    res = nhefs_model(nhefs, method).fit()
    expected = REFERENCE.estimate[f"robustness {method}"]
    assert_allclose(
        res.robustness().loc["none", VALUES[:2]], expected[VALUES[:2]], 1e-6
    )
    if method == "unw":  # sensemakr's interval has the classical error.
        ols = sm.OLS(res.model.endog, res.model.exog).fit()
        margin = ols.bse[-1] * stats.t.ppf(0.975, ols.df_resid - 1)
        [(robustness, _)] = robustness_of(headline(res._fit), {}, np.ones(1))
        assert_allclose(robustness.values(margin)[VALUES[2]], expected[VALUES[2]], 1e-6)


def with_twins(n, seed=0):
    """u is a hidden twin of x, which the treatment and the outcome follow alike."""
    rng = np.random.default_rng(seed)
    c, x, u, noise = rng.normal(size=(4, n))
    z = rng.binomial(1, expit(0.3 * c + 0.4 * (x + u)))
    y = z + c + 0.7 * (x + u) + noise
    return pd.DataFrame({"y": y, "z": z, "c": c, "x": x, "u": u})


@pytest.mark.parametrize("method", ["unw", "abs", "ipw", "att", "gest", "aipw"])
def test_a_hidden_twin_moves_the_estimate_as_its_benchmark_says(method):
    data = with_twins(100_000)
    table = fit(data, "c + x", method).robustness("x")
    known = fit(data, "c + x + u", method).params["z"]
    assert table.estimate["none"] - known > 0.25
    assert table.bias["1x x"] == pytest.approx(table.estimate["none"] - known, rel=0.1)


def test_a_confounder_of_the_robustness_value_removes_the_effect():
    data = with_twins(2000)
    res = fit(data, "c + x")
    w, shares = res.weights, res.robustness().loc["none"]

    def unit_residual(formula):
        resid = smf.wls(formula, data, weights=w).fit().resid
        return resid / np.sqrt(w @ resid**2)

    of_z, of_y = unit_residual("z ~ c + x"), unit_residual("y ~ c + x + z")
    noise, r2 = unit_residual("u ~ c + x + z + y"), shares.robustness_value
    rest = np.sqrt(r2) * of_y + np.sqrt(1 - r2) * noise
    data["hidden"] = np.sqrt(r2) * of_z + np.sqrt(1 - r2) * rest
    assert smf.wls(
        "y ~ c + x + z + hidden", data, weights=w
    ).fit().params.z == pytest.approx(0, abs=1e-9)


def test_a_benchmark_has_its_indicator_and_terms(frame):
    data = frame.assign(filled=frame.x.fillna(0), gap=frame.x.isna() * 1)
    table = fit(data, "c + b + x + I(x**2)", "unw").robustness(
        ["x", ["x", "b"]], strength=[1, 2]
    )

    def partial(left, rest):
        fewer, more = (
            smf.ols(f"{left} ~ {rest}{extra}", data).fit().ssr
            for extra in ("", " + filled + I(filled**2) + gap")
        )
        return 1 - more / fewer

    d, y = partial("z", "c + b"), partial("y", "c + b + z")
    shared = 2 * d**2 / (1 - 2 * d) / (1 - d)
    factor = (np.sqrt(2) + np.sqrt(shared)) ** 2 / (1 - shared)
    assert_allclose(
        table.loc["2x x", ["r2_treatment", "r2_outcome"]],
        [2 * d / (1 - d), factor * y / (1 - y)],
    )
    assert list(table.index) == ["none", "1x x", "2x x", "1x x + b", "2x x + b"]


def test_a_benchmark_does_not_take_its_partners_strength(frame):
    by_pattern = fit(frame, "c + x", missing="pattern").robustness("x")
    written = fit(frame, "c + x + c:missing(x)").robustness("x")
    assert_allclose(by_pattern, written, 1e-7)


def test_the_interval_meets_zero_at_its_robustness_value(frame):
    res = fit(
        frame.assign(y=frame.y - 1.5 * frame.z), sample_weights=1 + frame.index % 3
    )
    [(robustness, _)] = robustness_of(headline(res._fit), {}, np.ones(1))
    value = res.robustness().robustness_value_alpha["none"]
    strength = Strength(value, value)
    assert 0 < value < 0.3
    assert robustness.adjusted(strength).interval(0.05)[0] == pytest.approx(
        0, abs=1e-12
    )


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
def test_a_benchmark_without_which_a_trimming_function_keeps_nobody(tmp_path):
    data = with_twins(4000)
    data["z"] = (data.u < 1.2 * data.c - 2.5) * 1
    res = fit(data, "c", lambda z, p: (p > 0.1) / np.where(z, p, 1 - p))
    kept = data[res.weights > 0]
    share = res.robustness("c").r2_treatment["1x c"]
    r2 = kept.z.corr(kept.c) ** 2
    assert share == pytest.approx(r2 / (1 - r2))
    assert "not measured" in res.report(tmp_path / "a.html").read_text()


def test_a_benchmark_too_strong_to_copy_is_blank(frame):
    with pytest.warns(MIWOLSWarning, match="as strong as '9x c'"):
        table = fit(frame).robustness("c", strength=9)
    assert table.estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "options",
    [
        {"blip": "c", "estimand": "ATT", "method": "att"},
        {"impute": miwols.Impute("x", m=3, seed=0)},
        {"treatment": "C(arm) ~ c + x"},
        {"treatment": "amount ~ c + x", "dose": "linear", "method": "gest"},
        {"outcome": "partly", "censoring": "c"},
        {"exact_balance": True, "method": "ipw", "treatment": "z ~ c + x + b"},
    ],
)
@pytest.mark.filterwarnings("ignore:More imputations")
def test_robustness_follows_the_summary_and_not_the_units(frame, options):
    pytest.importorskip("matplotlib")
    data = frame.assign(
        arm=frame.z * (1 + frame.b),
        amount=frame.z + np.sin(frame.index),
        partly=frame.y.mask(frame.index % 9 == 0),
    )
    res = fit(data, "c + x", **options)
    name = res._spec.confounders[-1]
    table = res.robustness(name)
    over = res._fit.estimand.population.name
    assert_allclose(table.iloc[::2, :5], res.average_effect(over))
    other = fit(data.assign(c=5 - 3 * data.c), "c + x", **options).robustness(name)
    assert_allclose(other, table, 1e-5, 1e-12)
    [ax] = res.plot_robustness(name, labels={name: "Lab"}).axes
    [point] = [line for line in ax.lines if line.get_label().startswith("1x Lab")]
    assert_allclose(
        point.get_xydata()[0], table[["r2_treatment", "r2_outcome"]].iloc[1]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"benchmark": "z"}, "Unknown benchmark 'z'"),
        ({"benchmark": [[]]}, "empty group"),
        ({"strength": 0}, "above 0"),
        ({"strength": "twice"}, "finite numbers"),
    ],
)
def test_bad_benchmarks(frame, arguments, message):
    with pytest.raises(MIWOLSError, match=message):
        fit(frame).robustness(**arguments)


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize("horizon", [0.8, 5])
def test_the_evalue_of_a_hazard_ratio(horizon):
    res = fit(make_times(3000, 0), "c + x", **TIMES | {"horizon": horizon})
    [ratio], table = (
        res.hazard_ratio("all").estimate,
        res.evalue("all", scale="hazard_ratio"),
    )
    risk_ratio = (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))
    above = 1 / (ratio if horizon < 1 else risk_ratio)
    assert_allclose(
        table[["hazard_ratio", "evalue"]], [[ratio, above + np.sqrt(above**2 - above)]]
    )


FITS = {
    "mean": {},
    "yes/no, linear": {"outcome": "d"},
    "risk": {"outcome": "d", "family": "binomial"},
    "rate": {"outcome": "k", "family": "poisson", "exposure": "t"},
    "restricted mean": {"outcome": "Surv(t, d)", "horizon": 2},
    "with its event model": {"outcome": "Surv(t, d)", "horizon": 2, "hazard": True},
    "risk by a time": {
        "outcome": "Surv(t, d)",
        "horizon": 2,
        "hazard": True,
        "family": "binomial",
    },
    "curve": {"treatment": "t ~ c + x", "dose": "quadratic", "method": "gest"},
    "learners": {"method": "aipw", "learners": True},
    "learners, a time": {
        "method": "aipw",
        "learners": True,
        "outcome": "Surv(t, d)",
        "horizon": 2,
        "hazard": True,
    },
}


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize("kind", FITS)
@pytest.mark.slow
def test_a_refusal_recommends_only_what_the_fit_takes(events, kind, tmp_path):
    options = dict(FITS[kind])
    if "learners" in options:
        models = pytest.importorskip("sklearn.linear_model")
        options["learners"] = miwols.CrossFit(
            models.LogisticRegression(), models.Ridge(), 2
        )
    res = fit(events, "c + x", **options)
    calls = {
        "robustness()": res.robustness,
        "evalue()": res.evalue,
        "scale='hazard_ratio'": lambda: res.evalue(scale="hazard_ratio"),
        "sensitivity()": lambda: res.sensitivity("x"),
    }
    page = res.report(tmp_path / "a.html").read_text().split("<h2>Sensitivity")[1]
    refusals, works = [page], set()
    for name, call in calls.items():
        try:
            call()
            works.add(name)
        except MIWOLSError as error:
            refusals.append(re.sub(r"^robustness\(\)", "", str(error)))
    assert {name for name in calls if name in " ".join(refusals)} <= works
    assert ("that was not measured" in page) == ("robustness()" in works)
    assert ("tipping k" in page) == ("sensitivity()" in works)
    assert ("E-value" in page) == bool(works & {"evalue()", "scale='hazard_ratio'"})


def test_a_risks_correction_by_hand(events):
    options = {"outcome": "d", "family": "binomial", "estimand": "ATE", "method": "ipw"}
    res, seen = fit(events, "c + x", **options), events.x.notna()
    crude, adjusted = (
        logit(fit(events[seen], terms, **options).potential_outcomes().estimate)
        for terms in ("c", "c + x")
    )
    unseen = np.array([res.predict(events[~seen].assign(z=z)).mean() for z in (0, 1)])
    moved = expit(logit(unseen) - crude + adjusted) - unseen
    control, treated = res.potential_outcomes().estimate + (~seen).mean() * moved
    for scale, expected in (
        ("difference", treated - control),
        ("ratio", treated / control),
    ):
        table = res.sensitivity("x", [0, 1], scale=scale)
        assert_allclose(table.iloc[0, :5], res.average_effect(scale=scale).iloc[0])
        assert_allclose(table.estimate[1], expected)
    at_tipping = res.sensitivity("x", table.tipping_k[0], scale="ratio")
    assert np.abs(at_tipping[["ci_lower", "ci_upper"]] - 1).min(axis=None) < 1e-9


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize("kind", [*list(FITS)[2:7], "arms"])
@pytest.mark.slow
def test_the_correction_has_the_stacked_error(events, kind):
    data = events.assign(arm=events.z * (1 + events.b))
    options = FITS.get(kind, {"treatment": "C(arm) ~ c + x"})

    def build(weights):
        return model(data, "c + x", sample_weights=weights, **options)

    scale = "difference" if kind in ("arms", "risk") else "ratio"
    assert_stacked(build, 400, lambda res: [res.sensitivity("x", 2, scale=scale)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize(
    "name", ["risk difference", "rate ratio", "three arms, a mean"]
)
def test_most_of_the_bias_is_removed(name):
    world = WORLDS[name]
    before, after = sensitivity_in(world, 300_000, 0)[:, 0] - true_effect(world)
    assert abs(after) < 0.3 * abs(before)


def test_the_plot_of_a_ratio_for_one_of_several_arms(events):
    pytest.importorskip("matplotlib")
    data = events.assign(arm=events.z * (1 + events.b))
    res = fit(data, "c + x", treatment="C(arm) ~ c + x", **FITS["risk"])
    [ax] = res.plot_sensitivity("x", scale="ratio", contrast="2 vs 0").axes
    expected = res.sensitivity("x", [0, 2], scale="ratio").estimate["2 vs 0"]
    assert_allclose(ax.lines[1].get_ydata()[[0, -1]], expected)
    assert "Risk ratio, 2 vs 0" in ax.get_ylabel()
