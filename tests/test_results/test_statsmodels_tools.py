"""What statsmodels' own tools and its users expect of a model and its results."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_white_simple
from statsmodels.tools.numdiff import approx_fprime

import miwols
from tests.counted import make_counts, repeated
from tests.helpers import make_arms, model

COUNTED = [{"freq_weights": "n"}, {"collapse": True}]


@pytest.mark.parametrize("options", COUNTED)
def test_the_hessian_is_the_derivative_of_the_score(options):
    built = model(make_counts(), "c", **options)
    params = built.fit().params.to_numpy() + 0.3
    numeric = approx_fprime(params, built.score, centered=True)
    assert_allclose(built.hessian(params), numeric, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, *COUNTED])
@pytest.mark.parametrize("outcome", [{}, {"outcome": "d", "family": "binomial"}])
def test_statsmodels_sandwich_counts_people(options, outcome):
    res = model(make_counts(), "c", **options, **outcome).fit(adjust_propensity=False)
    assert_allclose(cov_white_simple(res, False), res.cov_params(), rtol=1e-6)


def test_scale_is_that_of_least_squares_or_of_glm():
    counts = make_counts()
    rows = repeated(counts)
    expected = sm.OLS.from_formula("y ~ c + z", rows).fit().scale
    for data, options in (rows, {}), (counts, COUNTED[0]), (rows, COUNTED[1]):
        res = model(data, "c", "unw", **options).fit("HC1")
        assert res.scale == pytest.approx(expected)
    assert model(rows, "c", outcome="d", family="binomial").fit().scale == 1
    res.remove_data()
    assert res.scale == pytest.approx(expected)


@pytest.mark.parametrize("arms", [["a", "b"], ["a", "b", "c"]])
def test_a_level_is_no_markup_in_the_treatment_models_second_summary(arms):
    data = make_arms().loc[lambda frame: frame.z.isin(arms)]
    data = data.assign(g=np.where(data.b, r"x<i>\input{y}", "a"))
    data["z"] = data.z.replace({"b": "b<i>"})
    results = model(data, "c + g").fit().propensity_results
    summary = results.summary2()
    assert "x&lt;i&gt;" in summary._repr_html_()
    assert "<i>" not in summary._repr_html_()
    assert r"\textbackslash{}input" in summary.as_latex()
    assert r"\input" not in summary.as_latex()
    plain = type(results._results).summary2(results._results)
    assert summary.tables[1].equals(plain.tables[1])


def test_separation_is_not_reported_again():
    data = make_arms().query("z != 'c'")
    data["g"] = (data.z == "a") & (data.c > 1)
    with pytest.warns(miwols.MIWOLSWarning):
        res = model(data, "c + g").fit()
    warnings.simplefilter("error")
    assert_allclose(res.propensity_results.fittedvalues, res.propensity, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"var_weights": "n"}, "not counts of people go in sample_weights="),
        ({"offset": "n"}, "not its log"),
        ({"sample_weight": "n"}, "Did you mean 'sample_weights'"),
        ({"exactbalance": True}, "Did you mean 'exact_balance'"),
        ({"tirm": 0.1}, "Did you mean 'trim'"),
    ],
)
def test_a_slip_or_another_tools_keyword_gets_ours(frame, options, advice):
    with pytest.raises(TypeError, match=advice):
        model(frame, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: model(data, prior_weights="b"),
        lambda data: model(data, estimator="ipw"),
        lambda data: model(data, time="b"),
        lambda data: model(data, family="negativebinomial"),
        lambda data: model(data, estimand="LATE"),
        lambda data: model(data).fit("CR0"),
        lambda data: model(data).fit().average_effect(scale="risk_ratio"),
        lambda data: miwols.StrategyModel.from_formula("y ~ c", data, trim=0.01),
    ],
)
def test_a_word_that_is_only_like_one_of_ours_gets_no_guess(frame, call):
    with pytest.raises(miwols.MIWOLSError, match=r"no keyword|Unknown") as caught:
        call(frame)
    assert "Did you mean" not in str(caught.value)
