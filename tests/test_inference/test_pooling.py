"""Rubin's rules, against the formulas by hand."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

import miwols
from miwols import Impute, MIWOLSError, MIWOLSWarning
from tests.helpers import METHODS, fit, make_frame, model, text

pytestmark = pytest.mark.filterwarnings("ignore:More imputations")
FEW = Impute(["x", "g"], m=5)


def by_hand(values, std_errs, complete):
    """Give the estimate, its error, limits and p-value; then the df and B."""
    m, estimate = len(values), np.mean(values, axis=0)
    between = np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(std_errs), axis=0) + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old = (m - 1) / share**2
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    df, std_err = old * observed / (old + observed), np.sqrt(total)
    quantile = stats.t.ppf(0.975, df)  # Older SciPy gives only eight digits of this.
    quantile -= (stats.t.cdf(quantile, df) - 0.975) / stats.t.pdf(quantile, df)
    margin = quantile * std_err
    p_value = 2 * stats.t.sf(abs(estimate) / std_err, df)
    table = [estimate, std_err, estimate - margin, estimate + margin, p_value]
    return np.column_stack(table), df, between


@pytest.mark.parametrize("method", METHODS)
def test_coefficients_follow_rubin_and_barnard(frame, method):
    res = fit(frame, method=method, blip="x", impute=FEW)
    each = [one.params for one in res.fits], [one.bse for one in res.fits]
    expected, df, between = by_hand(*each, res.df_resid)
    found = np.column_stack([res.params, res.bse, res.conf_int(), res.pvalues])
    assert_allclose(found, expected, rtol=1e-9)
    assert_allclose(res.df_inference, df, rtol=1e-9)
    r = 1.2 * between / (res.bse**2 - 1.2 * between)
    assert_allclose(res.frac_miss_info, (r + 2 / (df + 3)) / (r + 1), rtol=1e-9)
    assert_allclose(res.monte_carlo_error, np.sqrt(between / 5), rtol=1e-9)
    within = np.mean([one.cov_params() for one in res.fits], axis=0)
    assert_allclose(res.cov_params(), within + 1.2 * np.cov(np.transpose(each[0])))


@pytest.mark.parametrize(
    "table",
    [
        lambda res: res.average_effect("treated", augment=True),
        lambda res: res.average_effect(by="g", augment=True),
        lambda res: res.potential_outcomes(by="b"),
        lambda res: res.effects(),
        lambda res: res.effects({"x": [1, 5]}),
        lambda res: res.sensitivity("v", [0, 1]),
    ],
)
def test_every_table_is_pooled(frame, table):
    res = fit(frame, "b + c + x + g + v", blip="x", impute=FEW)
    each = np.array([table(one).iloc[:, :2] for one in res.fits])
    expected, *_ = by_hand(each[..., 0], each[..., 1], res.df_resid)
    assert_allclose(table(res).iloc[:, :5], expected, rtol=1e-8)


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_ratios_are_pooled_as_logarithms(events, scale):
    res = fit(events, outcome="d", family="binomial", impute=FEW)
    each = pd.concat(one.average_effect(scale=scale) for one in res.fits)
    logs, *_ = by_hand(
        np.log(each.estimate), each.std_err / each.estimate, res.df_resid
    )
    found = res.average_effect(scale=scale).to_numpy()
    assert_allclose(np.log(found[:, [0, 2, 3]]), logs[:, [0, 2, 3]])
    assert_allclose(found[:, 4], logs[:, 4])


@pytest.mark.parametrize("cov_type", ["cluster", "CR2", "HC2", "bootstrap"])
def test_complete_data_df_follow_the_covariance(frame, cov_type):
    options = {} if cov_type == "HC2" else {"groups": np.arange(400) % 25}
    options |= {"reps": 10, "seed": 0} if cov_type == "bootstrap" else {}
    is_own = cov_type[-1] == "2"
    res = model(frame, blip="c", impute=FEW).fit(cov_type, options, is_own)
    tests = [one.t_test("z + z:c") for one in res.fits]
    complete = np.mean([test.df_denom for test in tests]) if is_own else 24
    expected, df, _ = by_hand(
        [t.effect for t in tests], [t.sd for t in tests], complete
    )
    found = res.t_test("z + z:c")
    assert_allclose([found.df_denom, found.pvalue.item()], [df.item(), expected[0, 4]])
    assert_allclose(res.wald_test("z + z:c").pvalue, found.pvalue)
    assert_allclose(res.effects({"c": [1]}), expected)


def test_a_joint_test_is_li_raghunathan_and_rubins(frame):
    res, names = fit(frame, blip="g", impute=FEW), ["z:g[T.b]", "z:g[T.c]"]
    values = np.array([one.params[names] for one in res.fits])
    within = np.mean([one.cov_params().loc[names, names] for one in res.fits], axis=0)
    r = 1.2 * np.trace(np.cov(values.T) @ np.linalg.inv(within)) / 2
    mean, t, n = values.mean(axis=0), 8, res.df_resid
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    df = 1 / (1 / large + (n + 3) / (n + 1) / n * (1 + r))
    found = res.heterogeneity_test()
    assert_allclose(found.statistic, mean @ np.linalg.solve(within, mean) / 2 / (1 + r))
    assert_allclose(found.df_denom, df)


def test_the_specification_test_pools_chi_squares(frame):
    res = fit(frame, "c + x + v", impute=Impute("x", 5))
    each = np.array([one.specification_test().statistic for one in res.fits])
    r, k = 1.2 * np.sqrt(each).var(axis=0, ddof=1), 2
    f = np.maximum(each.mean(axis=0) / k - 1.5 * r, 0) / (1 + r)
    expected = stats.f.sf(f, k, k ** (-3 / 5) * 4 * (1 + 1 / r) ** 2)
    assert_allclose(res.specification_test().p_value, expected)


def test_what_is_per_row_is_the_mean(frame):
    res = fit(frame, blip="x", impute=FEW)
    for get in (
        lambda r: r.balance(),
        lambda r: r.overlap(),
        lambda r: r.weights,
        lambda r: r.propensity,
        lambda r: r.resid,
        lambda r: r.predict(frame.dropna()),
    ):
        assert_allclose(get(res), np.mean([get(r) for r in res.fits], 0), atol=1e-12)
    assert (res.recommend() == (res.effects().estimate > 0)).all()
    assert not hasattr(res, "propensity_results")


@pytest.mark.filterwarnings("error:More imputations")
def test_too_few_imputations_warn(frame):
    data = frame.assign(x=frame.x.mask(frame.index % 3 > 0))
    with pytest.warns(MIWOLSWarning, match=r"More imputations.*z:x.*m=\d+"):
        fit(data, blip="x", impute=Impute("x", 4))
    assert "More imputations" not in text(fit(frame, impute=Impute("x", 40)))


def test_a_trouble_in_every_imputation_is_told_once(frame):
    data = frame.assign(r=(frame.index < 90) & (frame.z == 1))
    with pytest.warns(MIWOLSWarning, match="^Quasi-separation") as told:
        fit(data, "c + x + r", impute=Impute("x", 5))
    assert sum("Quasi" in str(warning.message) for warning in told) == 1


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("cov_type", ["HC0", "HC2"])
def test_pooled_results_are_saved(events, remove_data, cov_type):
    built = model(events, outcome="d", family="binomial", blip="x", impute=FEW)
    res, file = built.fit(cov_type, use_t=True), io.BytesIO()
    res.save(file, remove_data)
    loaded = miwols.MIWOLSResults.load(io.BytesIO(file.getvalue()))
    assert type(loaded) is miwols.PooledResults
    assert text(loaded) == text(res)
    assert_allclose(loaded.average_effect(), res.average_effect())
    assert_allclose(loaded.predict(events.dropna()), res.predict(events.dropna()))
    assert_allclose(loaded.fits[3].params, res.fits[3].params)
    assert len(file.getvalue()) < 4 * len(pickle.dumps(res.fits[0]))


def elsewhere(m=4):
    data, rng = make_frame(), np.random.default_rng(0)
    fills = (pd.Series(rng.gamma(4, size=400)) for _ in range(m))
    return [data.assign(x=data.x.fillna(fill)) for fill in fills]


def test_pool_takes_imputations_made_elsewhere():
    fits = [fit(data) for data in elsewhere()]
    res = miwols.pool(iter(fits))
    expected, *_ = by_hand(
        [f.params for f in fits], [f.bse for f in fits], res.df_resid
    )
    assert_allclose(res.conf_int(), expected[:, 2:4])
    assert "made elsewhere" in text(res)
    assert text(pickle.loads(pickle.dumps(res))) == text(res)
    assert_allclose(res.model.fit().params, res.params)
    assert "x (median" in res.plot_imputed().axes[0].get_xlabel()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: fit(d, method="ipw"), "estimator"),
        (lambda d: fit(d, "c + x"), "terms"),
        (lambda d: fit(d, treatment="z ~ c"), "treatment model"),
        (lambda d: fit(d[1:]), "number of rows"),
        (lambda d: fit(d, treated=0), "treatment"),
        (lambda d: fit(d, outcome="I(2 * y)"), "outcome"),
        (lambda d: fit(d[::-1]), "same people"),
        (lambda d: fit(d, sample_weights=d.x), "sample weights"),
        (lambda d: model(d).fit("HC3"), "covariance"),
        (lambda d: fit(d, impute=Impute("g", 2)), "PooledResults"),
        (model, "MIWOLSModel"),
    ],
)
def test_pool_refuses_fits_that_do_not_match(other, message):
    first, second = elsewhere(2)
    with pytest.raises(MIWOLSError, match=message):
        miwols.pool([fit(first), other(second)])


def test_pool_needs_several_different_fits(frame):
    with pytest.raises(MIWOLSError, match="two imputations or more"):
        miwols.pool(fit(frame))
    with pytest.warns(MIWOLSWarning, match="identical"):
        miwols.pool([fit(frame), fit(frame)])


def test_statsmodels_mice_runs(frame):
    data = mice.MICEData(frame[["y", "z", "c", "x"]])
    options = {"treatment": "z ~ c + x"}
    runs = mice.MICE("y ~ c + x", miwols.MIWOLSModel, data, 1, options)
    found = runs.fit(1, 3)
    assert_allclose(found.params, miwols.pool(runs.results_list).params)
    assert_allclose(found.bse, miwols.pool(runs.results_list).bse)
    assert "MIWOLSModel" in str(found.summary())


def test_plots_of_pooled_results(frame):
    res = fit(frame, blip="x", impute=FEW)
    figure = res.plot_imputed()
    shares = [bar.get_width() for bar in figure.axes[1].containers[0]]
    seen = frame.g[frame.z == 0].value_counts(normalize=True).sort_index()
    assert_allclose(shares, 100 * seen)
    for figure in res.plot_balance(), res.plot_overlap(), res.plot_effects("x"):
        assert figure.axes[0].has_data()
    assert "first of 5" in res.plot_residuals().axes[0].get_ylabel()
    with pytest.raises(MIWOLSError, match="Unknown imputed column"):
        res.plot_imputed("c")
