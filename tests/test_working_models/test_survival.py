"""A time to an event, against R, statsmodels and finite differences."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.duration.survfunc import CumIncidenceRight

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from tests.helpers import (
    DATA,
    assert_same_effect,
    assert_stacked,
    make_times,
    model,
    reference,
    text,
)

# In these cohorts it does depend on c. test_follow_up.py tests the warnings.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Censoring before the horizon", "ignore:.*with a high c, follow-up"
)


@pytest.fixture
def cohort():
    return pd.read_csv(DATA / "follow_up.csv")


def build(data, terms="x + c", method="abs", outcome="Surv(months, died)", **options):
    return model(data, terms, method, outcome=outcome, **{"horizon": 36} | options)


@pytest.mark.parametrize(
    ("case", "quantity", "options"),
    [
        ("no terms", "rmst", {"terms": "1", "method": "ipw"}),
        (
            "no terms",
            "risk difference",
            {"terms": "1", "method": "ipw", "family": "binomial"},
        ),
        ("abs censoring=x+c", "rmst", {"censoring": "~ x + c"}),
    ],
)
def test_it_matches_the_reference(cohort, case, quantity, options):
    found = build(cohort, **options).fit().average_effect().iloc[0, :2]
    expected = reference(f"survival {case}").loc[quantity].iloc[:2].astype(float)
    assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("family", [None, "binomial"])
@pytest.mark.parametrize("method", ["abs", "aipw"])
def test_with_no_terms_the_curves_are_kaplan_and_meiers(cohort, method, family):
    res = build(cohort, "1", method, family=family).fit()
    table = pd.concat([res.survival(), res.survival([50, 64])])
    for arm, rows in cohort.groupby("z"):
        expected = sm.SurvfuncRight(rows.months, rows.died).summary()
        own = table.xs(arm, level="z").iloc[1:]
        expected_then = expected.reindex(own.index, method="ffill")
        assert_allclose(own.iloc[:, :2], expected_then.iloc[:, :2], rtol=1e-7)
        assert own.at_risk.tolist() == [(rows.months >= t).sum() for t in own.index]
    assert table.iloc[:2, :4].to_numpy().tolist() == [[1, 0, 1, 1]] * 2
    assert ((table.ci_lower >= 0) & (table.ci_upper <= 1)).all()


@given(st.integers(0, 10_000), st.booleans())
def test_with_a_cause_it_is_aalen_and_johansens(seed, ties):
    data = make_times(200, seed)
    data["time"] = np.floor(data.time) if ties else data.time  # With times of 0.
    options = {"outcome": "Surv(time, status, cause=2)", "horizon": 6}
    res = build(data, "1", "ipw", **options).fit()
    for arm, rows in data.groupby("z"):
        with np.errstate(all="ignore"):  # Its last time has nobody left at risk.
            expected = CumIncidenceRight(rows.time, rows.status)
        at = np.searchsorted(expected.times, [3, 6], side="right") - 1
        found = res.survival([3, 6]).xs(arm, level="z")
        assert_allclose(found.estimate, expected.cinc[1][at], atol=1e-10)
        assert_allclose(found.std_err, expected.cinc_se[1][at], atol=1e-10)
        assert_allclose(res.potential_outcomes().estimate[arm], found.estimate[6])


@pytest.mark.parametrize("n", [500, 40_000])
def test_the_weights_are_those_of_statsmodels_cox_model(n):
    data = make_times(n, 0)
    options = {"outcome": "Surv(time, status > 0)", "horizon": 8, "treatment": "z"}
    res = build(data, "1", "unw", censoring="c + x", **options).fit()
    lost = ((data.status == 0) & (data.time < 8)).to_numpy()
    x = np.column_stack([data.c, data.x.fillna(0), data.x.isna()])
    expected = np.zeros(n)
    # statsmodels keeps each risk set apart, which is too slow for many rows.
    if n < 1000:
        coef = sm.PHReg(data.time, x, lost, strata=data.z.to_numpy()).fit().params
    else:
        coef = scipy_cox(data, x, lost)
    for rows in data.sort_values("time").groupby("z").groups.values():
        relative = np.exp(x[rows] @ coef)
        jumps = lost[rows] / relative[::-1].cumsum()[::-1]
        expected[rows] = np.exp(relative * (jumps.cumsum() - jumps)) * ~lost[rows]
    assert_allclose(res.weights, expected, rtol=1e-6)


def scipy_cox(data, x, lost):
    arms = data.sort_values("time", ascending=False).groupby("z").groups.values()

    def score(coef):
        total = 0
        for rows in arms:
            relative = np.exp(x[rows] @ coef)[:, None]
            means = (x[rows] * relative).cumsum(axis=0) / relative.cumsum(axis=0)
            total += lost[rows] @ (x[rows] - means)
        return total

    return optimize.root(score, np.zeros(3), tol=1e-12).x


@pytest.mark.parametrize("censoring", [None, "c + x"])
@pytest.mark.parametrize("family", [None, "binomial"])
@pytest.mark.parametrize("method", ["abs", "sipw", "att", "aipw"])
@pytest.mark.slow
def test_the_covariance_stacks_the_censoring_model(method, family, censoring):
    data = make_times(300, 1).assign(time=lambda d: np.ceil(2 * d.time))
    options = {"outcome": "Surv(time, status > 0)", "horizon": 12, "family": family}

    def weighted(weights):
        return build(
            data,
            "c + x",
            method,
            blip="c",
            censoring=censoring,
            sample_weights=weights,
            **options,
        )

    def tables(res):
        return [
            res.potential_outcomes("treated"),
            res.effects(data[:2]),
            res.survival([5, 14]),
        ]

    assert_stacked(weighted, 300, tables)


@pytest.mark.parametrize("level", ["a", "b"])
def test_a_level_in_which_nobody_is_censored_is_taken_at_its_limit(cohort, level):
    cohort["g"] = np.resize(list("abc"), 900)
    cohort.loc[cohort.g == level, "died"] = 1
    options = {"terms": "1", "method": "unw", "treatment": "z"}
    res = build(cohort, censoring="c + g", **options).fit()
    rest = build(cohort[cohort.g != level], censoring="c + g", **options).fit()
    assert_allclose(res.weights[cohort.g == level], 1, atol=1e-6)
    assert_allclose(res.weights[cohort.g != level], rest.weights, rtol=1e-6)
    assert 0.5 < res.bse["z"] < 1.5


def test_the_arm_among_the_cox_terms_changes_nothing(cohort):
    for terms, same in ("z + c", "c"), ("1", None):
        assert_same_effect(*(build(cohort, censoring=t).fit() for t in (terms, same)))


@pytest.mark.parametrize("censoring", [None, "c"])
def test_with_nobody_censored_it_is_an_ordinary_outcome(cohort, censoring):
    for outcome in "Surv(months)", "Surv(time=months, event=months > 0)":
        res = build(cohort, outcome=outcome, horizon=400, censoring=censoring).fit()
        assert_same_effect(res, model(cohort, "x + c", outcome="months").fit())
        assert "censoring weights are all 1" in text(res)


def test_nhefs_has_only_its_final_censoring():
    data = miwols.datasets.load_nhefs()
    assert data[["months", "smkintensity82_71", "alcoholfreq"]].notna().all(axis=None)
    options = {"treatment": "qsmk ~ age + income", "family": "binomial"}
    timed = build(
        data, "age", outcome="Surv(months, death)", horizon=120, **options
    ).fit()
    assert_same_effect(timed, model(data, "age", outcome="death", **options).fit())
    risks = timed.potential_outcomes().estimate.to_numpy()
    assert_allclose(timed.survival(120).estimate, 1 - risks)
    assert timed.survival().estimate.between(0.7, 1).all()


def test_the_area_under_the_curves_is_the_restricted_mean(cohort):
    res = build(cohort, "1", "ipw").fit()
    area = res.survival(range(36)).estimate.groupby("z").sum()
    assert_allclose(area, res.potential_outcomes().estimate)


def test_the_bootstrap_refits_the_hazard_and_the_curves(cohort):
    res = build(cohort, censoring="c").fit("bootstrap", {"reps": 3, "seed": 0})
    bootstrap = res._fit.covariance
    again = [
        build(cohort.loc[cohort.index.repeat(bootstrap.counts(s))], censoring="c").fit()
        for s in bootstrap.seeds
    ]
    assert_allclose(res.bootstrap_draws, [r.params for r in again], rtol=1e-7)
    parallel = res.model.fit("bootstrap", {"reps": 3, "seed": 0, "n_jobs": 2})
    assert_allclose(parallel.survival(6), res.survival(6))
    curves = [r.survival([6, 30]).estimate for r in again]
    assert_allclose(res.survival([6, 30]).std_err, np.std(curves, axis=0, ddof=1))


def test_durations_and_other_spellings(cohort):
    expected = build(cohort).fit()
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(cohort.index, "D")
    data = cohort.assign(start=start, end=start + pd.to_timedelta(cohort.months, "D"))
    data = data.assign(
        span=data.end - data.start, r=data.died + 1, short=np.float32(data.months / 10)
    )
    data["answer"] = np.where(data.died, "Yes", "no")
    for outcome in (
        "Surv(span, died)",
        "Surv(end - start, r == 2)",
        "Surv(span, answer)",
    ):
        res = build(data, outcome=outcome, horizon=pd.Timedelta(days=36)).fit()
        assert_same_effect(res, expected)
    assert "Horizon: 36 days" in text(res)
    assert_allclose(res.survival(pd.Timedelta(weeks=1)), expected.survival(7))
    res = build(data, outcome="Surv(short, died)", horizon=3.6).fit()
    assert_allclose(10 * res.params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "Surv(months, died + 1)"}, r"codes 1, 2.*died \+ 1 == 2"),
        ({"outcome": "Surv(months, code)"}, "codes 0, 1, 2.*yours in cause=;"),
        ({"outcome": "Surv(months, label)"}, "label == 'dead'"),
        ({"outcome": "Surv(months, code, cause=3)"}, "not an event.*0, 1, 2"),
        ({"outcome": "Surv(months, code, cause=0)"}, "Only 0 means censored"),
        ({"outcome": "Surv(died, months / 7)"}, "The time comes first"),
        ({"outcome": "Surv(months - 2, died)"}, "negative in"),
        ({"outcome": "Surv(day, died)"}, r"holds dates.*end - start"),
        ({"outcome": "Surv(day - day.min(), died)"}, "must be a duration"),
        ({"outcome": "Surv(months, months, died)"}, "delayed entry"),
        ({"outcome": "Surv(months, died * 0)"}, "no events"),
        ({"horizon": None}, r"needs a horizon.*At horizon=\d\d,"),
        ({"horizon": 300}, "Follow-up in the arm . ends at"),
        ({"horizon": 0}, "must be positive"),
        ({"horizon": "36"}, "must be a number"),
        ({"horizon": pd.Timedelta(days=9)}, "must be a number"),
        ({"outcome": "months"}, "horizon= is for a time"),
        ({"family": "poisson"}, "For a rate"),
        ({"method": "gest"}, "Give hazard=True"),
        ({"terms": "c + months"}, "outcome 'months' is also among"),
        ({"censoring": "died"}, "outcome 'died' is also among"),
    ],
)
def test_bad_input(cohort, options, message):
    cohort["code"] = cohort.died * (1 + cohort.index % 2)
    cohort["label"] = np.where(cohort.died, "dead", "alive")
    cohort["day"] = pd.Timestamp("2020") + pd.to_timedelta(cohort.months, "D")
    with pytest.raises(MIWOLSError, match=message):
        build(cohort, **options).fit()


def test_doubtful_input_warns(cohort):
    with pytest.warns(MIWOLSWarning, match="has no 0, so nobody counts as censored"):
        build(cohort, outcome="Surv(months, died + 1, cause=2)")
    with pytest.warns(MIWOLSWarning, match="Dropped 1 row"):
        build(cohort.assign(died=cohort.died.mask(cohort.index == 0)), censoring="c")


def test_curves_refuse_what_they_cannot_answer(cohort):
    res = build(cohort).fit()
    with pytest.raises(MIWOLSError, match="Give earlier times"):
        res.survival(1000)
    with pytest.raises(MIWOLSError, match="not negative"):
        res.survival([-1])
    with pytest.raises(MIWOLSError, match="need a time as the outcome"):
        model(cohort, "c", outcome="died").fit().survival()
    with pytest.raises(MIWOLSError, match="in MIWOLSModel or AIPWModel"):
        miwols.RegimeModel.from_formula(
            "Surv(months, died)", cohort, stages=[miwols.Stage("z ~ c")]
        )


def test_the_plot_has_the_curves_and_the_numbers_at_risk(cohort):
    res = build(cohort, censoring="c").fit()
    ax, table = res.plot_survival().axes[0], res.survival()
    for arm in 0, 1:
        assert_allclose(ax.lines[arm].get_ydata(), table.estimate.xs(arm, level="z"))
    numbers = [int(t.get_text()) for t in ax.texts if t.get_text().isdigit()]
    assert numbers == res.survival(ax.get_xticks()).at_risk.unstack().T.stack().tolist()


@pytest.mark.parametrize("family", [None, "binomial"])
def test_the_rest_works_as_for_any_outcome(cohort, family):
    res = build(cohort, blip="c", censoring="x + c", family=family).fit(
        "HC2", use_t=True
    )
    assert ((res.recommend() == 1) == (res.effects().estimate > 0)).all()
    assert res.overlap().loc["all"].lost.sum() == 316
    assert np.isfinite(res.specification_test()).all(axis=None)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.survival(12), res.survival(12))
    res.save(file := io.BytesIO(), remove_data=True)
    assert len(file.getvalue()) < 40_000
    assert text(pickle.loads(file.getvalue())) == text(res)
    options = {
        "treatment": "z ~ x + c",
        "blip": "c",
        "censoring": "x + c",
        "family": family,
    }
    table = miwols.compare("Surv(months, died) ~ x + c", cohort, horizon=36, **options)
    assert "gest" not in table.index
    assert_allclose(table.estimate["abs"], res.average_effect().estimate)
