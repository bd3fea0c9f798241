"""Cox's prediction is a term of the regression behind the means, with ``hazard=``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import miwols
from miwols._estimators.prediction_term import cox_prediction
from tests.helpers import DATA, assert_stacked, fit, make_times, model

pytestmark = pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
BY_FIVE = {"outcome": "Surv(time, died)", "horizon": 5, "estimand": "ATE"}
KINDS = {
    "risk": BY_FIVE | {"family": "binomial"},
    "restricted mean": BY_FIVE,
    "competing": BY_FIVE | {"outcome": "Surv(time, status, cause=1)"},
}


def no_effect(n, is_censored=True):
    """Give a cohort whose hazards are Cox's on x, and whose treatment follows x**2."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=n), rng.integers(2, size=n)
    z = rng.binomial(1, expit(-1 + 0.5 * x + 0.6 * x**2))
    event = rng.exponential(40 * np.exp(-1.1 * x))
    end = rng.exponential(8, n) if is_censored else np.full(n, 6.0)
    time, died = np.minimum(event, end), (event <= end) * 1
    status = died * rng.choice([1, 2], n, p=[0.7, 0.3])
    return pd.DataFrame(
        {"x": x, "g": g, "z": z, "time": time, "died": died, "status": status}
    )


@pytest.mark.parametrize(
    ("kind", "method", "is_censored"),
    [
        ("risk", "ipw", True),
        ("risk", "ipw", False),
        ("restricted mean", "aipw", True),
        ("competing", "gest", True),
    ],
)
def test_a_right_cox_model_excuses_a_wrong_treatment_model(kind, method, is_censored):
    data = no_effect(20_000, is_censored)
    res = fit(data, "x", method, hazard=True, **KINDS[kind])
    assert abs(res.params.iloc[-1]) > 3 * res.bse.iloc[-1]  # The linear model's.
    for table in res.average_effect(), res.average_effect(by="g"):
        assert (abs(table.estimate) < 3 * table.std_err).all()
    curve = res.survival([3, 5.5]).unstack()
    gap, std_err = (
        curve.estimate[1] - curve.estimate[0],
        np.hypot(*curve.std_err.T.values),
    )
    assert (abs(gap) < 3 * std_err).all()


def statsmodels_curves(data, kind):
    """Give each arm's Q, by summing over the jumps of statsmodels' Cox models."""
    time = np.minimum(data.time, 5)
    causes = (
        [data.status == 1, data.status == 2] if kind == "competing" else [data.died]
    )
    by_arm = []
    for arm in 0, 1:
        times, hazards = np.sort(time[data.z == arm]), []
        for cause in causes:
            ends = (cause * (data.time <= 5)).astype(int)
            cox = sm.PHReg(time, data[["x"]], ends, strata=data.z).fit()
            risk = np.exp(data.x.to_numpy() * cox.params[0])
            order = time[data.z == arm].sort_values().index
            jumps = ends[order].to_numpy() / risk[order][::-1].cumsum()[::-1]
            hazards.append(np.outer(jumps, risk))
        before = np.exp(sum(hazards) - np.cumsum(sum(hazards), axis=0))
        if kind == "restricted mean":
            by_arm.append(np.diff(times, prepend=0) @ before)
        else:
            by_arm.append((before * -np.expm1(-hazards[0])).sum(axis=0))
    return np.array(by_arm)


@pytest.mark.parametrize("kind", KINDS)
def test_the_means_are_those_worked_out_with_statsmodels(kind):
    data = no_effect(1500)
    res = fit(data, "x", "ipw", hazard=True, **KINDS[kind])
    q = statsmodels_curves(data, kind)
    own = [each.value for each in cox_prediction(res._spec.problem).by_arm]
    assert np.abs(own - q).mean() < 0.002 * np.ptp(q)

    p = sm.Logit(data.z, sm.add_constant(data.x)).fit(disp=0).predict()
    z, y, weights = data.z, res.model.endog, 1 / np.where(data.z, p, 1 - p)

    def design(z):
        return np.column_stack([1 + 0 * z, data.x, z, np.where(z, q[1], q[0])])

    regression = sm.WLS(y, design(z), weights).fit()
    means = [regression.predict(design(0 * z + arm)).mean() for arm in (0, 1)]
    table = res.potential_outcomes()
    assert (abs(table.estimate - means) < 0.05 * table.std_err).all()
    assert_allclose(res.average_effect().estimate, np.diff(table.estimate))


def test_the_sandwich_has_a_prediction_from_another_model_than_the_events():
    data, options = no_effect(200), KINDS["competing"] | {"hazard": "x", "blip": "x"}
    assert_stacked(
        lambda w: model(data, "x + g", "gest", sample_weights=w, **options),
        len(data),
        lambda res: [res.average_effect(by="g"), res.survival([6])],
    )


def test_a_term_that_is_only_in_the_event_model_is_not_adjusted_for():
    """The treatment acts wholly through m, which is measured just after it."""
    rng, n = np.random.default_rng(0), 10_000
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    m = z + rng.normal(size=n)
    event, end = rng.exponential(20 * np.exp(-0.8 * m)), rng.exponential(10, n)
    data = pd.DataFrame(
        {"x": x, "z": z, "m": m, "time": np.minimum(event, end), "died": event <= end}
    )
    [(estimate, std_err)] = (
        fit(data, "x", None, hazard="x + m", **KINDS["risk"])
        .average_effect()
        .values[:, :2]
    )
    truth = np.mean(event[z == 1] <= 5) - np.mean(event[z == 0] <= 5)
    assert abs(estimate - truth) < 3 * std_err < truth / 2


def test_saved_results_keep_the_term():
    res = fit(make_times(400, 0), "c + x", None, hazard=True, **KINDS["competing"])
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(
        again.potential_outcomes("treated"), res.potential_outcomes("treated")
    )


def test_results_that_were_saved_without_the_term_keep_their_numbers():
    files = pickle.loads((DATA / "saved_by_0_3_0.pickle").read_bytes())
    file, snapshot = files["hazard", False]
    res = pickle.loads(pickle.dumps(pickle.loads(file)))
    curve = np.reshape(snapshot["/survival"], (-1, 6))
    assert_allclose(res.survival([5]).iloc[:, :2], curve[:, :2], rtol=1e-9)
    means = np.reshape(snapshot["/means"], (-1, 5))
    assert_allclose(res.potential_outcomes(), means, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("hazard", [True, False])
def test_a_restricted_mean_is_held_at_its_horizon(hazard):
    """The treated have no events, so their mean is noise about the horizon."""
    data = no_effect(600)
    data = data.assign(died=data.died * (1 - data.z))
    res = fit(data, "x", "aipw", hazard=hazard, **BY_FIVE)
    by = np.arange(len(data)) % 6
    means = res.potential_outcomes(by=by).estimate.unstack()
    assert means.max().max() == 5
    assert_allclose(res.average_effect(by=by).estimate, means[1] - means[0])
    with pytest.warns(miwols.MIWOLSWarning) as caught:
        res.potential_outcomes(by=by)
    assert {w.message.code for w in caught} & {"few-events", "mean-out-of-range"}


@pytest.mark.parametrize(("horizon", "is_rare"), [(2, True), (7, False)])
def test_an_event_is_rare_by_its_kaplan_meier_risk(horizon, is_rare):
    rng, n = np.random.default_rng(0), 6000
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    event, end = rng.exponential(30 / 2.0**z), rng.exponential(horizon / 2, n)
    data = pd.DataFrame(
        {"x": x, "z": z, "time": np.minimum(event, end), "died": event <= end}
    )
    assert (np.mean(event <= horizon) < 0.15) == is_rare
    res = fit(data, "x", None, **KINDS["risk"] | {"horizon": horizon})
    row = res.evalue(scale="hazard_ratio").iloc[0]
    assert (row.ratio == row.hazard_ratio) == is_rare
