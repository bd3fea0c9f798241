"""Learners with a large factor, and the default learner's own regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import issparse
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.linear_model import Ridge as PlainRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import miwols
from miwols._learning.boosting import boosted
from miwols._learning.default_learner import Rows, stacked
from miwols._learning.losses import losses_of
from miwols._learning.residual_regressions import Layers
from miwols._learning.ridge import Ridge, with_levels
from miwols._learning.trees import Bins, Trees
from miwols._numerics.coded import Coded
from miwols._numerics.linalg import hstack
from tests.helpers import model
from tests.many_levels import coded_and_dense, make_sites, use_codes

PENALTIES = np.logspace(-2, 4, 25)
INSIDE, OUTSIDE = np.arange(400), np.arange(400, 600)


@pytest.fixture(params=["equal", "weighted"])
def sample(request):
    """Give binned columns for 700 rows, and outcomes and weights for 600."""
    rng = np.random.default_rng(0)
    x = rng.integers([200, 200, 5, 2], size=(700, 4))
    y = (np.sin(x[:, 0] / 30) * (x[:, 1] > 90) + x[:, 3] + rng.normal(size=700))[:600]
    return x, y, np.ones(600) if request.param == "equal" else rng.uniform(0.2, 2, 600)


def test_ridge_is_scikit_learns(sample):
    x = sample[0] / sample[0].std(axis=0)
    data = [values[INSIDE] for values in sample[1:]]
    own = Ridge(x[:, 1:], INSIDE, *data, PENALTIES)
    expected = RidgeCV(PENALTIES).fit(x[INSIDE, 1:], *data)
    assert PENALTIES[0] < own.penalty == expected.alpha_ < PENALTIES[-1]
    assert_allclose(own.fitted, expected.predict(x[:, 1:]), atol=1e-10)
    own.add(x[:, :1])
    expected = PlainRidge(own.penalty).fit(x[INSIDE], *data)
    assert_allclose(own.fitted, expected.predict(x), atol=1e-10)


def test_ridge_absorbs_levels_as_their_dummies(sample):
    x, data = sample[0][:, 1:] / 50, [values[INSIDE] for values in sample[1:]]
    levels, variances = sample[0][:, 0] // 2, np.linspace(0.01, 0.1, 100)
    design = np.hstack([x, (np.eye(100) / np.sqrt(variances))[levels]])
    expected = RidgeCV(PENALTIES).fit(design[INSIDE], *data)
    assert PENALTIES[0] < expected.alpha_ < PENALTIES[-1]
    found = with_levels(x, levels, variances, INSIDE, *data, PENALTIES)
    assert_allclose(found, expected.predict(design), atol=1e-9)


def test_trees_are_scikit_learns(sample):
    x, y, weights = sample
    tree = DecisionTreeRegressor(max_leaf_nodes=4, min_samples_leaf=20, random_state=0)
    path = tree.fit(x[INSIDE], y[INSIDE], weights[INSIDE]).decision_path(x).toarray()
    nodes = Trees(Bins(x), INSIDE, weights).nodes(y, leaves=4)
    assert sorted(nodes.T.tolist()) == sorted(path.T[1:].tolist())


def test_boosting_learns_from_the_inside_rows_by_their_weights():
    x = np.arange(700)[:, None] % 2
    is_heavy = np.arange(600) % 4 < 2
    y, weights = x[:600, 0] * is_heavy * 1.0, np.where(is_heavy, 3.0, 1.0)
    # The held-out rows ask for more, so they never stop it early.
    y[OUTSIDE] = 2 * x[OUTSIDE, 0]
    fitted = boosted(x, y, weights, INSIDE, OUTSIDE, seed=0)
    assert_allclose(fitted, 0.75 * x[:, 0], atol=1e-4)


def test_boosting_stops_when_the_outside_rows_gain_nothing():
    x = np.arange(600)[:, None] % 2
    y = 2.0 * x[:, 0] - 1
    y[OUTSIDE] *= -1
    fitted = boosted(x, y, np.ones(600), INSIDE, OUTSIDE, seed=0)
    # Each of 8 rounds takes 15% of what is left, shrunk by the leaf's penalty.
    share = 1 - (1 - 0.15 * 200 / 201) ** 8
    assert_allclose(fitted[INSIDE], share * y[INSIDE], rtol=1e-6)


def test_the_kernels_features_are_nystroems():
    x = np.random.default_rng(0).uniform(-2, 2, (200, 6))
    own = Layers(x, np.zeros(200, int), 200, 3)._bumps[:, 6:] / 8
    kernel = Nystroem(n_components=80, random_state=3).fit(np.unique(x, axis=0))
    expected = kernel.transform(x)
    assert_allclose(own @ own.T, expected @ expected.T, atol=1e-8)


def test_the_default_learner_counts_a_levels_mean_once():
    rng = np.random.default_rng(0)
    level, x = np.arange(1200) % 200, rng.uniform(-2, 2, (1200, 1))
    y = rng.normal(0, 3, 200)[level] + 2 * x[:, 0] ** 2
    design = hstack([(1.0, x), (1.0, Coded.of_groups(level, 200))])
    rows = Rows(
        design[:1000], y[:1000], np.ones(1000), np.arange(1000), 0 * level[:1000]
    )
    error = stacked(rows, design[1000:], 0, 0).ravel() - y[1000:]
    # Counted twice, the curve's mean over a level's five rows would be an error.
    twice = np.bincount(level[:1000], 2 * x[:1000, 0] ** 2).std() / 5
    assert error.std() < twice / 2


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize("terms", ["c + C(site)", "0 + C(site)"])
def test_the_default_learner_writes_out_no_dummies(monkeypatch, terms):
    use_codes(monkeypatch)
    data, learners = make_sites(1500, 50), miwols.CrossFit(folds=2, progress=False)
    if "c" not in terms.split(" + "):
        data = data.assign(y=data.y - 1.5 * data.c)
    monkeypatch.setattr(miwols.limits, "max_columns", 20)
    res = model(data, terms, "gest", learners=learners).fit()
    assert abs(res.params["z"] - 1) < 3 * res.bse["z"]
    assert np.isfinite(losses_of(res._fit)).all()


class Recording(LinearRegression):
    """Least squares, which says what it was given."""

    was_sparse = ()

    def fit(self, x, y):
        Recording.was_sparse += (issparse(x),)
        return super().fit(x.toarray() if issparse(x) else x, y)


@pytest.mark.parametrize(
    ("step", "is_sparse"),
    [
        (StandardScaler(with_mean=False), True),
        (StandardScaler(), False),
        (FunctionTransformer(lambda x: x + 1), False),
    ],
)
def test_an_estimator_gets_the_same_values(monkeypatch, step, is_sparse):
    monkeypatch.setattr(Recording, "was_sparse", ())
    logit = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    learners = miwols.CrossFit(logit, make_pipeline(step, Recording()), folds=2)

    def numbers():
        res = model(make_sites(2400), "c + C(site)", "gest", learners=learners).fit()
        return [*res.params, *res.bse, *losses_of(res._fit).ravel()]

    assert_allclose(*coded_and_dense(monkeypatch, numbers), rtol=1e-7)
    assert Recording.was_sparse == (is_sparse, is_sparse, False, False)


def test_a_factor_that_the_folds_keep_whole_is_warned_of():
    learners = miwols.CrossFit(LogisticRegression(), LinearRegression())
    built = model(make_sites(), "c + C(site)", "gest", learners=learners)
    with pytest.warns(miwols.MIWOLSWarning) as caught:
        built.fit("cluster", {"groups": "site"})
    assert "cannot adjust for C(site) in 100% of rows" in str(caught[0].message)


@pytest.mark.parametrize(
    ("method", "sites", "warns"),
    [("aipw", 60, True), ("aipw", 32, False), ("gest", 60, False)],
)
def test_aipw_warns_of_many_small_levels(recwarn, method, sites, warns):
    learners = miwols.CrossFit(LogisticRegression(), PlainRidge())
    model(make_sites(sites=sites), "c + C(site)", method, learners=learners).fit()
    said = [str(warning.message) for warning in recwarn]
    assert any("levels of C(site) are too small" in text for text in said) == warns
