"""With a model of the event, every row has an outcome."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._estimators.prediction_term import cox_prediction
from miwols._inference import risk_curves
from miwols._working_models import pseudo_outcome
from tests.helpers import (
    DATA,
    assert_stacked,
    fit,
    make_registry,
    make_times,
    model,
    registry_risks,
    text,
)

REFERENCE = pd.read_csv(DATA / "hazard_reference.csv", index_col=[0, 1]).sort_index()
ANY = {"outcome": "Surv(time, status > 0)", "horizon": 6}
OUTCOMES = {
    "restricted mean": ANY,
    "risk": ANY | {"family": "binomial"},
    "competing": {"outcome": "Surv(time, status, cause=2)", "horizon": 6},
}
BY_FIVE = {
    "outcome": "Surv(time, died)",
    "horizon": 5,
    "family": "binomial",
    "estimand": "ATE",
}


def untied(**options):
    data = pd.read_csv(DATA / "follow_up.csv")
    data["time"] = data.months - np.arange(len(data)) / 10_000
    return fit(
        data,
        "x + c",
        "ipw",
        outcome="Surv(time, died)",
        horizon=36,
        hazard=True,
        **options,
    )


@pytest.mark.parametrize(
    ("case", "censoring"), [("Cox", "x + c"), ("Kaplan-Meier", None)]
)
@pytest.mark.parametrize(
    ("quantity", "family"), [("risk difference", "binomial"), ("rmst", None)]
)
def test_it_matches_the_plain_reference(case, censoring, quantity, family):
    res = untied(censoring=censoring, family=family)
    expected = REFERENCE.estimate[f"hazard {case} censoring", quantity]
    assert abs(res.params.z - expected) < 0.01 * res.bse.z


def test_it_is_near_riskregression():
    res, expected = (
        untied(censoring="x + c", family="binomial"),
        REFERENCE.loc["hazard riskRegression"],
    )
    expected = expected.loc[["risk untreated", "risk treated", "risk difference"]]
    table = pd.concat([res.potential_outcomes(), res.average_effect()])
    assert_allclose(table.std_err, expected.std_err, rtol=0.05)
    assert abs(res.params.z - expected.estimate.iloc[-1]) < 0.003
    # It augments Cox's prediction as it stands, where ours is a term of a regression.
    problem = res._spec.problem
    p, z, y = problem.arm_model.propensity, problem.z, problem.y.value
    untreated, treated = (q.value for q in cox_prediction(problem).by_arm)
    risks = [
        np.mean(untreated + (1 - z) * (y - untreated) / (1 - p)),
        np.mean(treated + z * (y - treated) / p),
    ]
    assert_allclose([*risks, risks[1] - risks[0]], expected.estimate, atol=0.003)


def yearly_hazards(data, is_ending, at_risk):
    """Fit a complementary log-log model to a row for each person and year."""
    years = pd.concat(
        [data.assign(year=year) for year in range(1, 7)], ignore_index=True
    )
    design = pd.get_dummies(years.year * 2 + years.z, dtype=float).assign(c=years.c)
    ends = (years.time == years.year) & is_ending(years)
    rows = (years.time > years.year) | ((years.time == years.year) & at_risk(years))
    family = sm.families.Binomial(sm.families.links.CLogLog())
    fitted = sm.GLM(ends[rows] * 1.0, design[rows], family).fit(tol=1e-12)
    return fitted.predict(design).to_numpy().reshape(6, -1)


@pytest.mark.parametrize("kind", OUTCOMES)
def test_each_row_is_the_textbook_sum_on_statsmodels_discrete_hazards(kind):
    data = make_times(3000, 0).assign(time=lambda d: np.ceil(d.time))
    cause = [2] if kind == "competing" else [1, 2]
    event = yearly_hazards(data, lambda d: d.status.isin(cause), lambda d: True)
    other = 0 * event
    if kind == "competing":
        other = yearly_hazards(data, lambda d: d.status == 1, lambda d: d.status != 2)
    early = data.assign(status=data.status.mask(data.time >= 6, 1))
    with np.errstate(all="ignore"):
        lost = yearly_hazards(early, lambda d: d.status == 0, lambda d: d.status == 0)
    lost, uncensored = lost * (np.arange(6) < 5)[:, None], np.ones((7, len(data)))
    uncensored[1:] = np.cumprod(1 - lost, axis=0)
    time, is_mean = np.minimum(data.time, 6).to_numpy(int), kind == "restricted mean"
    is_censored = ((data.status == 0) & (data.time < 6)).to_numpy()
    seen = time if is_mean else data.status.isin(cause) & (data.time <= 6)
    expected = ~is_censored * seen / uncensored[time - 1, np.arange(len(data))]
    q = 6.0 * is_mean
    for year in range(5, 0, -1):
        q = (
            event[year] * (year + 1 if is_mean else 1)
            + (1 - event[year]) * (1 - other[year]) * q
        )
        leaves = is_censored & (time == year)
        expected = (
            expected
            + q
            * (leaves - (leaves | (time > year)) * lost[year - 1])
            / uncensored[year]
        )
    built = model(data, "c", hazard=True, censoring="c", **OUTCOMES[kind])
    assert_allclose(built.endog, expected, atol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from(list(OUTCOMES)),
    st.booleans(),
    st.sampled_from([150, 900]),
)
@pytest.mark.slow
def test_with_no_terms_it_is_the_product_limit_estimate(seed, kind, has_ties, rows):
    data = make_times(rows, seed)
    data["time"] = data.time.round() if has_ties else data.time
    plain, modelled = (
        fit(data, "1", hazard=h, **OUTCOMES[kind]) for h in (False, True)
    )
    for call in (
        lambda r: r.potential_outcomes(),
        lambda r: r.survival([0, 2, 4.5, 6, 7]),
    ):
        assert_allclose(call(modelled).iloc[:, :2], call(plain).iloc[:, :2], atol=1e-8)


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.parametrize(
    ("method", "censoring"), [("ipw", None), ("gest", "c + x"), ("aipw", "c")]
)
@pytest.mark.slow
def test_the_sandwich_stacks_both_hazard_models(
    kind, method, censoring, has_ties, monkeypatch
):
    # A curve's errors are those from before any move that makes it rise.
    monkeypatch.setattr(risk_curves, "_rising", lambda values: values)
    data = make_times(160, 1)
    data["time"] = data.time.round() if has_ties else data.time
    options = OUTCOMES[kind] | {"hazard": True, "censoring": censoring, "blip": "c"}
    assert_stacked(
        lambda w: model(data, "c + x", method, sample_weights=w, **options),
        len(data),
        lambda res: [
            res.potential_outcomes("treated"),
            res.survival([3, 4], over="all"),
        ],
    )


@pytest.mark.filterwarnings("ignore:Censoring depends on c")
def test_three_arms_are_stacked():
    data = make_times(240, 2).assign(
        z=lambda d: np.where(d.index % 3, d.z.astype(str), "2")
    )
    assert_stacked(
        lambda w: model(
            data, "c", hazard=True, sample_weights=w, **OUTCOMES["competing"]
        ),
        len(data),
        lambda res: [res.potential_outcomes("all"), res.hazard_ratio()],
    )


@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.slow
def test_the_grid_moves_an_estimate_by_under_a_hundredth_of_its_error(
    kind, monkeypatch
):
    def table():
        options = OUTCOMES[kind] | {"hazard": True, "censoring": "c", "estimand": "ATE"}
        return fit(make_times(16_000, 0), "c + x", None, **options).potential_outcomes()

    usual = table()
    monkeypatch.setattr(pseudo_outcome, "GRID_LIMITS", (400, 400))
    monkeypatch.setattr(pseudo_outcome, "SLOPE_LIMITS", (200, 200))
    fine = table()
    assert (
        abs(usual.iloc[:, :2] - fine.iloc[:, :2]).max(axis=1) < 0.01 * fine.std_err
    ).all()


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        ("closing date", {"hazard": True}),
        ("closing date", {"hazard": True, "method": "gest"}),
        ("drop-out", {"hazard": True, "method": "aipw"}),
        ("drop-out", {"hazard": "x + year", "censoring": "c"}),
    ],
)
def test_either_hazard_model_gives_the_true_risks(ending, options):
    res = fit(
        make_registry(20_000, 0, ending),
        "year + c + x",
        **{"method": None} | BY_FIVE | options,
    )
    table = res.potential_outcomes()
    assert (abs(table.estimate - registry_risks()) < 3 * table.std_err).all()
    curve = res.survival([4, 5])
    assert (abs(1 - curve.estimate[4] - registry_risks(4)) < 3 * curve.std_err[4]).all()
    assert_allclose(1 - curve.estimate[5], table.estimate)


def test_the_blip_reaches_the_event_model():
    """Late entrants are seen for a year, and in the group b the treatment harms."""
    rng, n = np.random.default_rng(0), 20_000
    b, z, late = rng.integers(2, size=(3, n))
    event, end = rng.exponential(8 * np.exp(z * (0.7 - 1.4 * b))), 6 - 5 * late
    data = pd.DataFrame(
        {
            "b": b,
            "z": z,
            "late": late,
            "time": np.minimum(event, end),
            "died": event <= end,
        }
    )
    res = fit(data, "b + late", None, blip="b", hazard=True, **BY_FIVE)
    table = res.average_effect(by="b")
    truth = np.exp(-5 / 8) - np.exp(-5 / 8 * np.exp([-0.7, 0.7]))
    assert (abs(table.estimate - truth) < 3 * table.std_err).all()


def test_cox_censoring_is_right_for_yearly_visits_with_or_without_it():
    rng, n = np.random.default_rng(0), 60_000
    s = rng.integers(2, size=n)
    z, yearly = rng.binomial(1, expit(s - 0.5)), 0.08 * np.exp(0.7 * s)
    event, end = (
        rng.geometric(yearly * np.exp(-0.3 * z)),
        rng.geometric(0.25 + 0.15 * s),
    )
    data = pd.DataFrame(
        {"s": s, "z": z, "time": np.minimum(event, end), "died": event <= end}
    )
    truth = [np.mean(1 - (1 - yearly * np.exp(-0.3 * arm)) ** 5) for arm in (0, 1)]
    for hazard in False, True:
        res = fit(data, "s", None, censoring="s", hazard=hazard, **BY_FIVE)
        table = pickle.loads(pickle.dumps(res)).potential_outcomes()
        assert (abs(table.estimate - truth) < 3 * table.std_err).all()


def test_the_bootstrap_refits_both_models():
    data, options = make_registry(600, 0), BY_FIVE | {"hazard": True}
    built = model(data, "year + c", None, **options)
    drawn = built.fit("bootstrap", {"reps": 150, "seed": 0})
    assert_allclose(
        drawn.potential_outcomes().std_err,
        built.fit().potential_outcomes().std_err,
        rtol=0.15,
    )
    assert_allclose(
        built.fit(adjust_propensity=False).bse.z, built.fit().bse.z, rtol=0.03
    )


@pytest.mark.parametrize("method", ["gest", "aipw"])
def test_learners_take_times(method, tmp_path):
    data, options = make_registry(2000, 0), BY_FIVE | {"hazard": True}
    learners = miwols.CrossFit(LogisticRegression(), LinearRegression(), folds=3)
    res = fit(data, "year + c + x", method, learners=learners, **options)
    learned, plain = (
        res.average_effect(),
        fit(data, "year + c + x", method, **options).average_effect(),
    )
    assert abs(learned.estimate - plain.estimate).item() < 0.3 * plain.std_err.item()
    assert_allclose(learned.std_err, plain.std_err, rtol=0.05)
    assert "pseudo-outcome" in res.report(tmp_path / "study.html").read_text()
    for call in res.survival, res.hazard_ratio:
        with pytest.raises(MIWOLSError, match="without learners"):
            call()


def test_the_summary_gives_the_share_on_the_event_model_alone(tmp_path):
    data = make_registry(2000, 0)
    res = fit(data, "year + c + x", None, hazard=True, **BY_FIVE)
    share = (data.year > data.year[data.time >= 5].max()).mean()
    assert f"On event model alone: {share:.0%}" in text(res)
    assert "with a high year" in text(res)
    res.save(tmp_path / "fit", remove_data=True)
    assert text(miwols.MIWOLSResults.load(tmp_path / "fit")) == text(res)
    at_random = fit(
        make_registry(2000, 0, "at random"), "c", None, hazard=True, **BY_FIVE
    )
    assert "On event model alone: 0%" in text(at_random)


def test_it_reaches_the_diagnostics_and_compare():
    data = make_registry(1000, 0, "at random")
    res, plain = (fit(data, "c + x", None, hazard=h, **BY_FIVE) for h in (True, False))
    assert_allclose(
        res.overlap().max_censoring_weight, plain.overlap().max_censoring_weight
    )
    assert_allclose(res.resid + res.fittedvalues, res.model.endog)
    assert res.specification_test().index.tolist() == ["treatment", "outcome"]
    options = {k: v for k, v in BY_FIVE.items() if k != "outcome"}
    table = miwols.compare(
        "Surv(time, died) ~ c + x", data, treatment="z ~ c + x", hazard=True, **options
    )
    assert "gest" in table.index
    assert_allclose(table.iloc[:, :5].loc[["ipw"]], res.average_effect())


def test_a_risk_stays_within_its_bounds():
    """Those with a low c have no events, so their augmented risks are noise about 0."""
    data = make_times(300, 0).assign(status=lambda d: (d.status > 0) & (d.c > 0))
    res = fit(data, "c", None, hazard=True, estimand="ATE", **OUTCOMES["risk"])
    with pytest.warns(
        MIWOLSWarning, match="held at that bound|cannot be trusted"
    ) as caught:
        table = res.potential_outcomes(by=data.c < -0.5)
    assert any("held at that bound" in str(warning.message) for warning in caught)
    assert table.estimate.min() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard": 1.5}, "must be True or a formula"),
        ({"hazard": "time ~ c"}, "nothing left of the tilde"),
        ({"hazard": "c + died"}, "also among the confounders"),
        (
            {"hazard": True, "outcome": "time", "horizon": None},
            "is for a time to an event",
        ),
        ({"hazard": True, "censoring": "year"}, "take it out of censoring="),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(MIWOLSError, match=message):
        fit(make_registry(2000, 0), "c", None, **BY_FIVE | options)
