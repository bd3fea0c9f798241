"""Follow-up as people record it gives the right risk, or a message with the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from miwols import MIWOLSError, MIWOLSWarning
from tests.helpers import fit, make_registry

RISKS = {
    "outcome": "Surv(time, died)",
    "horizon": 5,
    "family": "binomial",
    "estimand": "ATE",
}


@pytest.fixture
def cohort():
    return make_registry(600, 0, "at random")


def risks(data, terms="1", **options):
    return fit(data, terms, None, **RISKS | options).potential_outcomes().estimate


@pytest.mark.parametrize("year", ["year", "I(year - 3) + I(year**2)", "C(period)"])
def test_a_closing_date_is_told(year):
    data = make_registry(2000, 0).assign(
        period=lambda d: (d.year // 1).astype(int).astype(str)
    )
    with pytest.warns(
        MIWOLSWarning, match=r"(high year|levels of period).*no chance.*hazard=True"
    ):
        fit(data, f"c + {year}", None, **RISKS)


def test_a_model_of_censoring_does_not_silence_a_closing_date():
    data = make_registry(2000, 0).assign(year=lambda d: d.year // 1)
    with pytest.warns(MIWOLSWarning, match="no chance|weights reach") as caught:
        fit(data, "c + year", None, censoring="year", **RISKS)
    assert "high year" in str(caught[-1].message)


def test_an_event_model_without_the_year_is_told():
    with pytest.warns(MIWOLSWarning, match="It lacks 'year'|neither its model"):
        fit(make_registry(2000, 0), "c + year", None, hazard="c", **RISKS)


def test_drop_out_is_told_until_a_model_has_its_terms():
    data = make_registry(2000, 0, "drop-out")
    with pytest.warns(
        MIWOLSWarning, match="depends on c, which the censoring model lacks"
    ):
        risks(data, "year + c + x", censoring="x")
    with pytest.warns(MIWOLSWarning, match="depends on c, which neither"):
        risks(data, "year + c + x", hazard="x")
    assert_allclose(
        risks(data, "year + c + x", censoring="c"),
        risks(data, "year + c + x", hazard=True),
        atol=0.02,
    )


def test_a_group_that_all_die_early_is_not_taken_for_late_entrants():
    rng, n = np.random.default_rng(0), 5000
    c = rng.normal(size=n)
    event, end = rng.exponential(4 * np.exp(-2 * c)), rng.exponential(4, n)
    data = pd.DataFrame(
        {
            "c": c,
            "z": rng.integers(2, size=n),
            "time": np.minimum(event, end),
            "died": event <= end,
        }
    )
    assert (data.c > data.c[data.time > 5].max()).sum() > 300
    assert "no chance" not in str(fit(data, "c", None, **RISKS).summary())


@pytest.mark.parametrize("hazard", [False, True])
def test_times_that_differ_by_rounding_are_equal(cohort, hazard):
    visits = np.minimum(np.ceil(cohort.time), 6)
    whole = fit(
        cohort.assign(time=visits),
        "c",
        None,
        **RISKS | {"horizon": 3, "hazard": hazard},
    )
    added = np.cumsum(np.full(60, 0.01))[(10 * visits - 1).astype(int)]
    for time in 0.1 * visits, np.where(cohort.died, 0.1 * visits, added):
        res = fit(
            cohort.assign(time=time),
            "c",
            None,
            **RISKS | {"horizon": 0.3, "hazard": hazard},
        )
        assert_allclose(res.potential_outcomes(), whole.potential_outcomes(), atol=1e-9)
        assert_allclose(res.survival([0.1, 0.2]), whole.survival([1, 2]), atol=1e-9)


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "is_censored", "osCensor", "alive"]
)
def test_a_status_named_for_no_event_is_told(cohort, name):
    data = cohort.assign(**{name: 1 - cohort.died})
    with pytest.warns(MIWOLSWarning, match=f"Write Surv.time, {name} == 0"):
        risks(data, outcome=f"Surv(time, {name})")
    assert_allclose(risks(data, outcome=f"Surv(time, {name} == 0)"), risks(cohort))


@pytest.mark.parametrize("name", ["not_censored", "uncensored", "license_lost"])
def test_other_names_are_quiet(cohort, name):
    assert_allclose(
        risks(cohort.assign(**{name: cohort.died}), outcome=f"Surv(time, {name})"),
        risks(cohort),
    )


@pytest.mark.parametrize("role", ["censoring", "hazard"])
def test_a_flag_is_no_term(cohort, role):
    flags = {"gone": cohort.died == 0, "lost": (cohort.died == 0) & (cohort.time < 5)}
    for name in flags:
        with pytest.raises(MIWOLSError, match=f"'{name}' is a flag"):
            risks(cohort.assign(**flags), **{role: name})


@pytest.mark.parametrize("column", ["time", "died"])
def test_blanks_for_survivors_are_told(cohort, column):
    cohort[column] = cohort[column].where(cohort.died == 1)
    with pytest.warns(
        MIWOLSWarning, match="Dropped|If those are the survivors"
    ) as caught:
        risks(cohort)
    assert f"no '{column}' were dropped" in str(caught[-1].message)


@pytest.mark.parametrize(
    "status", ["death.notna()", "~death.isna()", "pd.notnull(death)", "observed(death)"]
)
def test_the_event_may_be_having_a_date(cohort, status):
    dates = pd.Timestamp("2010-01-01") + pd.to_timedelta(
        np.ceil(365 * cohort.time), "D"
    )
    data = cohort.assign(death=dates.where(cohort.died == 1))
    assert_allclose(risks(data, outcome=f"Surv(time, {status})"), risks(cohort))


def test_the_question_names_the_event_however_it_is_spaced(cohort):
    res = fit(cohort, "c", None, **RISKS | {"outcome": "Surv(time,died)"})
    assert "the risk of died by time = 5" in res.summary().opening[0]


def test_the_advice_for_a_text_status_names_the_event(cohort):
    with pytest.raises(MIWOLSError, match="died == 'Dead'"):
        risks(cohort.assign(died=np.where(cohort.died, "Dead", "alive")))


def test_numpy_months_and_years_have_their_mean_length(cohort):
    months = np.ceil(12 * cohort.time).to_numpy(int)
    data = {
        "z": cohort.z.to_numpy(),
        "died": cohort.died.to_numpy(),
        "time": months.astype("m8[M]"),
    }
    expected = risks(cohort.assign(time=months), horizon=60)
    assert_allclose(risks(data, horizon=np.timedelta64(5, "Y")), expected)


def test_duckdb_intervals_are_durations(cohort):
    duckdb = pytest.importorskip("duckdb")
    data = cohort.assign(time=np.ceil(12 * cohort.time))
    days, months = (
        duckdb.connect().from_df(data).select(f"z, died, to_{unit}(time::int) as time")
        for unit in ("days", "months")
    )
    expected = risks(data, horizon=60)
    assert_allclose(risks(days, horizon=np.timedelta64(60, "D")), expected)
    with pytest.warns(MIWOLSWarning, match="counts as 30 days"):
        assert_allclose(risks(months, horizon=np.timedelta64(1800, "D")), expected)


def test_a_duration_as_exposure_is_called_one(cohort):
    data = cohort.assign(time=pd.to_timedelta(cohort.time, "D"))
    with pytest.raises(MIWOLSError, match="holds durations"):
        fit(data, "c", outcome="died", family="poisson", exposure="time")


@pytest.mark.parametrize("hazard", [False, True])
def test_curves_stay_within_bounds_and_never_turn_back(hazard):
    """The least likely person was treated, and died early."""
    rng, n = np.random.default_rng(0), 1000
    c = rng.normal(size=n)
    z, event = (
        rng.binomial(1, expit(-1.5 + 2.2 * c)),
        rng.exponential(10 * np.exp(-0.3 * c)),
    )
    z[c.argmin()], event[c.argmin()] = 1, 0.5
    data = pd.DataFrame(
        {"c": c, "z": z, "time": np.minimum(event, 6), "died": event <= 6}
    )
    res = fit(data, "c", **RISKS | {"estimand": None, "hazard": hazard})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = res.survival(over="all")
    assert [warning.message.code for warning in caught] == ["poor-overlap"]
    assert table[["estimate", "ci_lower", "ci_upper"]].stack().between(0, 1).all()
    assert (table.estimate.unstack().diff().max() <= 0).all()
    assert (table.ci_lower <= table.estimate + 1e-12).all()


def test_times_may_come_in_any_order(cohort):
    res = fit(cohort, "c", None, hazard=True, **RISKS)
    assert_allclose(
        res.survival([5, 2, 2]), res.survival([2, 5]).iloc[[2, 3, 0, 1, 0, 1]]
    )
