"""The weighted Cox model, and what is said of it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from tests.helpers import DATA, NHEFS_TERMS, assert_stacked, fit, make_registry, model

REFERENCE = pd.read_csv(DATA / "hazard_reference.csv", index_col=[0, 1]).sort_index()
TIMES = {"outcome": "Surv(time, died)", "horizon": 5}


def logged(table):
    return [np.log(table.estimate.item()), (table.std_err / table.estimate).item()]


@pytest.mark.parametrize("estimand", ["ATO", "ATE", "ATT"])
def test_nhefs_matches_r_and_the_stacked_sandwich_by_hand(estimand):
    data = miwols.datasets.load_nhefs()
    options = {"outcome": "Surv(months, death)", "treatment": f"qsmk ~ {NHEFS_TERMS}"}
    built = model(data, NHEFS_TERMS, None, horizon=120, estimand=estimand, **options)
    known = REFERENCE.loc["hazard ratio weights known", estimand].iloc[:2].astype(float)
    assert_allclose(
        logged(built.fit(adjust_propensity=False).hazard_ratio()), known, atol=1e-6
    )

    res = built.fit()
    log_ratio, std_err = logged(res.hazard_ratio())
    z, p, w = (v.to_numpy(float) for v in (data.qsmk, res.propensity, res.weights))
    died, months = data.death.to_numpy() == 1, data.months.to_numpy()
    at_risk, a = (
        months[:, None] >= months[died],
        np.asarray(res.propensity_results.model.exog),
    )

    def residuals(w):
        risks = at_risk * np.exp(log_ratio * z)[:, None]
        means = (w * z) @ risks / (w @ risks)
        scores = -(risks * (z[:, None] - means)) @ (w[died] / (w @ risks))
        scores[died] += z[died] - means
        return scores, w[died] @ (means * (1 - means))

    def stacked(of_slope):
        slope = w * ({"ATE": 0, "ATT": 1 - p, "ATO": 1 - 2 * p}[estimand] - (z - p))
        step = np.linalg.solve(a.T * (p * (1 - p)) @ a, (slope * of_slope) @ a)
        scores, information = residuals(w)
        return np.linalg.norm(w * scores + (z - p) * (a @ step)) / information

    assert_allclose(std_err, stacked(residuals(w)[0]), rtol=1e-7)
    # WeightIt's error takes the score's slope in the weights from unweighted risk sets.
    weightit = REFERENCE.loc["hazard ratio", estimand].iloc[:2].astype(float)
    assert_allclose(
        [log_ratio, stacked(residuals(np.ones(len(z)))[0])], weightit, atol=1e-6
    )


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("method", ["sipw", "att", "aipw"])
def test_its_error_is_the_derivative_in_the_sample_weights(method, has_ties):
    data = make_registry(300, 0, "at random")
    data["time"] = np.ceil(data.time) if has_ties else data.time
    assert_stacked(
        lambda w: model(data, "c + x", method, sample_weights=w, **TIMES),
        len(data),
        lambda res: [res.hazard_ratio()],
    )


def test_a_trial_with_three_arms_is_statsmodels_cox_model():
    data = make_registry(900, 0, "at random").assign(
        z=lambda d: np.where(d.index % 3, d.z.astype(str), "2")
    )
    table = fit(data, "1", "unw", treatment="z", **TIMES).hazard_ratio()
    arms = pd.get_dummies(data.z, drop_first=True, dtype=float)
    cox = sm.PHReg(data.time, arms, data.died * (data.time <= 5)).fit()
    assert_allclose(np.log(table.estimate), cox.params, rtol=1e-6)
    assert table.index.tolist() == ["1 vs 0", "2 vs 0"]
    assert "not doubly robust" in table.columns.name


def test_rows_with_no_weight_play_no_part():
    data = make_registry(600, 0, "at random").assign(
        p=lambda d: np.where(d.c > 0, 0.5, 0.1)
    )
    options = TIMES | {"treatment": "z", "propensity": "p"}
    res = fit(data, "1", lambda z, p: (p > 0.3) * 1.0, **options)
    assert_allclose(
        res.hazard_ratio(), fit(data[data.c > 0], "1", **options).hazard_ratio()
    )


def test_yearly_times_do_not_shrink_it():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=20_000)
    data = pd.DataFrame(
        {"z": z, "time": np.ceil(rng.exponential(4 / (1 + z))), "died": 1}
    )
    ratio, std_err = fit(data, "1", **TIMES).hazard_ratio().iloc[0, :2]
    assert abs(ratio - 2) < 3 * std_err


@pytest.mark.parametrize(
    "covariance",
    [
        ("HC2", None, True),
        ("HC3",),
        ("cluster", {"groups": "clinic"}),
        ("cluster", {"groups": ["clinic", "week"]}),
        ("CR2", {"groups": "clinic"}),
        ("survey", {"groups": "clinic"}),
        ("bootstrap", {"reps": 800, "seed": 0}),
    ],
)
@pytest.mark.slow
def test_every_covariance_agrees_on_independent_rows(covariance):
    data = make_registry(1000, 0, "at random").assign(
        clinic=lambda d: d.index % 200, week=lambda d: d.index // 4
    )
    built = model(data, "c + x", **TIMES)
    assert_allclose(
        built.fit(*covariance).hazard_ratio().iloc[:, :4],
        built.fit().hazard_ratio().iloc[:, :4],
        rtol=0.15,
    )


def test_imputations_are_pooled_on_the_log_scale():
    res = fit(
        make_registry(600, 0, "at random"),
        "c + x",
        hazard=True,
        impute=miwols.Impute("x", m=10),
        **TIMES,
    )
    each = np.array([logged(one.hazard_ratio()) for one in res.fits])
    variance = np.mean(each[:, 1] ** 2) + 1.1 * np.var(each[:, 0], ddof=1)
    assert_allclose(logged(res.hazard_ratio()), [each[:, 0].mean(), np.sqrt(variance)])


def test_crossing_hazards_are_told():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=1500)
    data = pd.DataFrame(
        {"z": z, "time": 4 * rng.weibull(np.where(z, 0.7, 1.5)), "died": 1}
    )
    with pytest.warns(MIWOLSWarning, match="not proportional"):
        fit(data, "1", **TIMES).hazard_ratio()


def test_bad_input(frame):
    data = make_registry(300, 0, "at random")
    with pytest.raises(MIWOLSError, match="A hazard ratio needs a time"):
        fit(frame).hazard_ratio()
    with pytest.raises(MIWOLSError, match="no treatment model"):
        fit(data, "c", "unw", treatment="z", **TIMES).hazard_ratio()
    with pytest.raises(MIWOLSError, match="An arm has no events"):
        fit(data.assign(died=data.died * data.z), "c", **TIMES).hazard_ratio()
