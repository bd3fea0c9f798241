"""The error that trimming, exact balance and imputing in clusters add."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import miwols
from miwols import MIWOLSWarning
from miwols._estimators import boundary

M = miwols.MIWOLSModel.from_formula
SLOPES = np.array([0.42, 0.3, 0.24, 0.18])
quiet = pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")


def error(res):
    return res.average_effect().std_err.item()


def codes(res):
    return {note.code for note in res._fit.notes if note.severity}


def rarely_treated(n=12_000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 4))
    z = rng.binomial(1, expit(x @ SLOPES - 2.8))
    y = x.sum(axis=1) + z * (1 + 2 * x[:, 0]) + rng.normal(size=n)
    return pd.DataFrame(x, columns=list("abce")).assign(z=z, y=y, row=range(n))


def trimmed(data, **options):
    options = {"treatment": "z ~ a + b + c + e", "trim": 0.1} | options
    return M("y ~ a + b + c + e", data, estimand="ATE", **options)


@quiet
def test_trimming_adds_the_spread_of_the_true_effect_in_those_kept():
    data = rarely_treated()
    design = sm.add_constant(data[list("abce")].to_numpy())
    first = sm.Logit(data.z.to_numpy(), design).fit(disp=False)
    rng = np.random.default_rng(1)
    draws = rng.multivariate_normal(first.params, first.cov_params(), 400)
    effects = [2 * design[expit(design @ coef) >= 0.1, 1].mean() for coef in draws]
    as_given = error(trimmed(data[first.predict() >= 0.1], trim=None).fit())
    expected, built = np.hypot(as_given, np.std(effects)), trimmed(data)
    assert expected > 1.5 * as_given
    assert error(built.fit()) == pytest.approx(expected, rel=0.2)
    replicates = {"reps": 200, "seed": 0, "progress": False}
    assert error(built.fit("bootstrap", replicates)) == pytest.approx(expected, rel=0.2)


@quiet
def test_the_trimming_error_counts_clusters_and_frequencies():
    data = rarely_treated(3000).assign(two=2)
    once, twice = trimmed(data).fit(), pd.concat([data, data], ignore_index=True)
    uncorrected = {"groups": "row", "use_correction": False}
    for options in uncorrected, uncorrected | {"groups": ["row", "row"]}:
        assert_allclose(error(trimmed(twice).fit("cluster", options)), error(once))
    counted = trimmed(data, freq_weights="two").fit()
    assert_allclose(error(counted), error(trimmed(twice).fit()))


@quiet
def test_the_trimming_error_is_saved_with_the_rows_and_not_without():
    res = trimmed(rarely_treated(3000)).fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.potential_outcomes(), res.potential_outcomes())
    assert_allclose(error(loaded.model.fit()), error(res))
    assert "trimming-error" in codes(
        loaded.model.fit("cluster", {"groups": range(3000)})
    )
    loaded.remove_data()
    assert_allclose(error(loaded), error(res))
    assert loaded._fit.covariance.boundary is loaded._spec.selection.boundary is None


def test_a_warning_tells_of_a_trimming_error_that_was_not_measured(monkeypatch):
    data = rarely_treated(3000)
    assert "trimming-error" not in codes(trimmed(data).fit())
    monkeypatch.setattr(boundary, "_MOST_TERMS", 2)
    with pytest.warns(MIWOLSWarning, match="kept as given"):
        trimmed(data).fit()


def exactly_balanced(n, terms):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, terms))
    z = rng.binomial(1, expit(0.3 * x[:, :5].sum(axis=1) - 0.7))
    y = 0.5 * x[:, :8].sum(axis=1) + z + rng.normal(size=n)
    data = pd.DataFrame(x).add_prefix("x")
    options = {"treatment": "z ~ " + " + ".join(data), "exact_balance": True}
    return M("y ~ 1", data.assign(z=z, y=y), estimand="ATE", **options), x, z, y


def test_exact_balance_of_many_terms_warns_and_its_cure_does_not():
    built, *_ = exactly_balanced(300, 20)
    with pytest.warns(MIWOLSWarning, match="cannot be trusted.*HC2"):
        built.fit()
    built.fit("HC2", use_t=True)
    exactly_balanced(2000, 20)[0].fit()


@quiet
def test_hc3_has_the_leverage_of_the_balanced_terms():
    built, x, z, y = exactly_balanced(300, 20)
    res, design, influence = built.fit("HC3"), sm.add_constant(x), 0
    for arm in 0, 1:
        own = z == arm
        w = np.asarray(res.weights)[own]
        w = w * len(z) / w.sum()
        within = sm.WLS(y[own], design[own], w - 1).fit()
        root = within.model.wexog
        leverage = np.diag(root @ np.linalg.pinv(root))
        part = design @ within.params - np.average(y[own], weights=w)
        part[own] += w * within.resid / (1 - leverage)
        influence += (2 * arm - 1) * part / len(z)
    assert_allclose(res.bse["z"], np.linalg.norm(influence))


def sites(is_whole=True, by_site=True, size=60):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(size), 25)
    u, v = rng.normal(size=(2, size))
    x = u[site] + rng.normal(size=len(site))
    z = rng.binomial(1, expit(u))[site] if by_site else rng.binomial(1, expit(x / 2))
    y = z + x + 0.5 * v[site] + rng.normal(size=len(site))
    chance = rng.random(size)[site] if is_whole else rng.random(len(site))
    columns = {"site": pd.Categorical(site), "z": z, "y": y}
    return pd.DataFrame(columns | {"x": np.where(chance < 0.4, np.nan, x)})


def imputed(data, auxiliary=()):
    impute = miwols.Impute("x", m=10, auxiliary=auxiliary, progress=False)
    built = M("y ~ x", data, treatment="z ~ x", estimand="ATE", impute=impute)
    return built.fit("cluster", {"groups": "site"})


@quiet
@pytest.mark.parametrize("auxiliary", [(), "site"])
def test_imputing_what_whole_sites_lack_is_doubted(auxiliary):
    with pytest.warns(MIWOLSWarning, match="'x' takes rows as independent.*two-level"):
        res = imputed(sites(), auxiliary)
    res.remove_data()
    assert "clustered-gaps" in codes(res)


@quiet
def test_gaps_that_cost_no_coverage_are_not_doubted():
    assert "clustered-gaps" not in codes(imputed(sites(by_site=False)))
    scattered = sites(is_whole=False)
    assert "clustered-gaps" in codes(imputed(scattered))
    assert "clustered-gaps" not in codes(imputed(scattered, "site"))


@quiet
def test_an_imputed_category_is_checked_too():
    data = sites()
    of_site = data.groupby("site", observed=True).x.transform("mean")
    assert "clustered-gaps" in codes(imputed(data.assign(x=pd.qcut(of_site, 3))))


@quiet
def test_a_bound_that_nobody_is_near_adds_nothing():
    data = rarely_treated(3000)
    replicates = {"reps": 5, "seed": 0, "progress": False}
    for covariance in (), ("bootstrap", replicates):
        far, whole = (trimmed(data, trim=t).fit(*covariance) for t in (1e-6, None))
        assert_allclose(error(far), error(whole))


@quiet
@pytest.mark.parametrize(("treated", "is_noted"), [(48, True), (20, False)])
def test_a_level_just_outside_the_bound_is_noted(treated, is_noted):
    level, rank = np.divmod(np.arange(1000), 500)
    z = (rank < np.where(level, 200, treated)) * 1
    data = pd.DataFrame({"level": level, "z": z, "y": np.sin(rank)})
    res = M("y ~ 1", data, treatment="z ~ level", estimand="ATE", trim=0.1).fit()
    assert ("trimming-error" in codes(res)) == is_noted
