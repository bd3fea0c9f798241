"""The estimates and errors of strategies, against references and invariances."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import miwols
from miwols import MIWOLSWarning
from miwols.datasets import make_visits
from tests import stacked
from tests.helpers import text
from tests.visit_helpers import (
    STRATEGIES,
    TERMS,
    by_hand,
    means,
    strategy_model,
    with_history,
)

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "data" / "visits_estimates.csv")
BY_VISIT = {
    "treatment": f"drug ~ C(visit) * ({TERMS} + lag(drug))",
    "censoring": f"lost ~ C(visit) * ({TERMS} + drug)",
}
CASES = {
    "ice": {},
    "ice HC3": {},
    "ice horizon=1": {"horizon": 1},
    "ice by visit": BY_VISIT,
    "ipw": {"formula": "event ~ 1"},
    "ipw by visit": {"formula": "event ~ 1", **BY_VISIT},
    "unweighted": {"weighting": "unw"},
    "no terms": {
        "formula": "event ~ 1",
        "treatment": "drug ~ 1",
        "censoring": "lost ~ 1",
    },
    "score": {
        "formula": f"score ~ {TERMS} + drug",
        "censoring": f"gone ~ {TERMS} + drug",
        "family": None,
    },
}
STATIC = {"never": 0, "always": 1}
quiet = pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")


@pytest.mark.parametrize("case", CASES)
def test_the_reference_values(visits, case):
    data = visits.assign(gone=(visits.lost == 1) | (visits.event == 1))
    with (
        pytest.warns(MIWOLSWarning) if case == "no terms" else contextlib.nullcontext()
    ):
        res = strategy_model(data, **CASES[case]).fit("HC3" if "HC3" in case else "HC0")
    tables = [
        res.potential_outcomes(),
        res.average_effect().rename(lambda name: name.replace("vs", "-")),
        res.average_effect(scale="ratio").rename(lambda name: name.replace("vs", "/")),
    ]
    expected = REFERENCE[REFERENCE.case == case].set_index("quantity").iloc[:, 1:3]
    assert len(expected) >= 2
    assert_allclose(pd.concat(tables).loc[expected.index].iloc[:, :2], expected, 1e-6)


def test_the_weights_are_ltmles(visits):
    weights = (
        strategy_model(visits.sample(frac=1, random_state=0), **BY_VISIT).fit().weights
    )
    final = visits[(visits.event == 1) | (visits.visit == 3)]
    risks = (
        final.event.fillna(0)
        @ weights.loc[final.index]
        / weights.loc[final.index].sum()
    )
    expected = REFERENCE[REFERENCE.case == "weights by visit"].set_index("quantity")
    assert_allclose(risks[expected.index], expected.estimate, 1e-6)
    assert weights.index.equals(visits.sample(frac=1, random_state=0).index)


def test_the_risks_and_errors_are_those_of_statsmodels_by_hand():
    data = make_visits(1500, seed=1)
    ours, theirs = means(data).T, by_hand(data).T
    assert_allclose(ours[0], theirs[0], 1e-7)
    # statsmodels keeps the information from the step before its last.
    assert_allclose(ours[1], theirs[1], 1e-5)


@pytest.mark.parametrize("family", ["binomial", "competing", "gaussian", "poisson"])
def test_the_sandwich_is_the_numerical_one(family):
    rng, data = np.random.default_rng(0), with_history(make_visits(600, 2, seed=2))
    data["w"], data["clinic"] = 1 + data.id % 3, data.id // 10
    data["x"], is_event = (
        (data.last_lab - 400) / 100,
        family in ("binomial", "competing"),
    )
    if family == "competing":
        data["event"] *= rng.choice([1, 1, 2], len(data))
    data["y"] = data.event if is_event else rng.poisson(np.exp(0.3 * data.x))
    data["lost"] |= (not is_event) & (data.event == 1)
    data["y"] = data.y.mask(data.lost == 1)
    mean = {"gaussian": np.asarray, "poisson": np.exp}.get(family, expit)
    first, second = (
        data.astype(float)[data.visit == k].set_index("id").reindex(range(1, 601))
        for k in (0, 1)
    )
    has_row, rows = (
        [np.ones(600), second.visit.notna().to_numpy() * 1.0],
        [first, second.fillna(0)],
    )
    x = [np.column_stack([np.ones(600), visit.x]) for visit in rows]
    y = [((v.y == 1) * 1.0 if is_event else v.y.fillna(0)).to_numpy() for v in rows]

    def equations(params):
        treats, stays, *outcomes, [mu] = np.split(params, [2, 4, 6, 8])
        scores, weights, w = 0, [], 1
        for here, design, visit in zip(has_row, x, rows, strict=True):
            p, lost = expit(design @ treats), expit(design @ stays)
            resid = np.column_stack([visit.drug - p, visit.lost - lost]) * np.c_[here]
            scores = scores + (resid[:, :, None] * design[:, None]).reshape(600, 4)
            w = w * np.array(here * visit.drug * (1 - visit.lost) / p / (1 - lost))
            weights.append(w)
        m = [mean(design @ coef) for design, coef in zip(x, outcomes, strict=True)]
        z = [np.where(has_row[1], m[1], y[0] * is_event), y[1]]
        parts = [np.c_[weights[k] * (z[k] - m[k])] * x[k] for k in (0, 1)]
        return np.column_stack([scores, *parts, m[0] - mu]) * np.c_[first.w]

    built = strategy_model(
        data,
        "y ~ x",
        treatment="drug ~ x",
        censoring="lost ~ x",
        strategies={"always": 1},
        family="binomial" if is_event else family,
        cause=1 if family == "competing" else None,
        sample_weights="w",
    )
    clusters = "cluster", {"groups": "clinic", "use_correction": False}
    for options, groups in (("HC0",), None), (clusters, first.clinic.to_numpy()):
        params, covariance = stacked.solve(equations, 9, groups)
        with pytest.warns(MIWOLSWarning, match="treatment model looks wrong"):
            table = built.fit(*options).potential_outcomes()
        assert_allclose(
            table.iloc[0, :2], [params[-1], covariance[-1, -1] ** 0.5], 1e-6
        )


def test_one_visit_with_no_loss_is_a_weighted_regression_in_each_arm():
    data = make_visits(1000, 1, seed=0).query("lost == 0")
    options = {"treatment": "drug ~ age + lab", "censoring": None, "strategies": STATIC}
    ours = strategy_model(data, "event ~ age + lab", **options).fit("HC0")
    single = miwols.MIWOLSModel.from_formula(
        "event ~ age + lab",
        data,
        treatment="drug ~ age + lab",
        blip="~ age + lab",
        family="binomial",
        estimand="ATE",
    ).fit()
    # A risk by a visit has a curve's interval, from the logit scale.
    columns = ["estimate", "std_err", "p_value"]
    assert_allclose(
        ours.potential_outcomes()[columns], single.potential_outcomes()[columns], 1e-6
    )
    for scale in "difference", "ratio", "odds_ratio":
        assert_allclose(
            ours.average_effect(scale=scale), single.average_effect(scale=scale), 1e-6
        )


@quiet
def test_with_no_terms_a_competing_event_gives_aalen_johansen(visits):
    data = visits.assign(event=visits.event * (1 + visits.id % 2))
    res = strategy_model(data, **CASES["no terms"], cause=1).fit()
    followers = data[res.weights["always"] > 0].groupby("visit").event
    alive = (
        followers.agg(lambda event: (event == 0).mean()).cumprod().shift(fill_value=1)
    )
    incidence = (alive * followers.agg(lambda event: (event == 1).mean())).cumsum()
    curve = res.survival()
    assert_allclose(curve.estimate.xs("always", level=1), incidence)
    assert curve.columns.name == "cumulative incidence"


def test_each_point_of_a_curve_is_a_fit_with_that_horizon(visits):
    res = strategy_model(visits).fit()
    curve = res.survival()
    for visit in range(4):
        risks = means(visits, horizon=visit)
        assert_allclose(curve.loc[visit].iloc[:, :2], [1, 0] + risks * [-1, 1])
    assert_allclose(res.survival([3, 1]), curve.loc[[3, 1]])
    margin = 1.959964 * curve.std_err / (curve.estimate * (1 - curve.estimate))
    assert_allclose(logit(curve.ci_upper), logit(curve.estimate) + margin, 1e-6)
    assert_allclose(curve.at_risk, res.overlap().followers.swaplevel()[curve.index])


@quiet
@given(st.integers(0, 10**6), st.floats(-1000, 1000), st.floats(0.01, 100))
def test_nothing_depends_on_order_labels_or_units(seed, shift, scale):
    data = make_visits(400, 3, seed)
    # Some people's first value is missing, so that a fill value is in play.
    data["lab"] = data.lab.mask((data.visit == 0) & (data.id % 4 == 0))
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: "p" + (-d.id).astype(str),
        visit=lambda d: 1980 + 2 * d.visit,
        lab=lambda d: shift + scale * d.lab,
        drug=lambda d: d.drug.map({0: "no", 1: "yes"}),
    )
    assert_allclose(
        means(other, strategies={"never": "no", "always": "yes"}),
        means(data, strategies=STATIC),
        1e-4,
    )


def test_sample_weights_are_repeated_people(visits):
    data = visits.assign(w=visits.id % 3)
    copies = pd.concat([data[data.w > i].assign(id=data.id + i / 2) for i in range(2)])
    res = strategy_model(data, sample_weights="w").fit()
    assert_allclose(res.potential_outcomes().estimate, means(copies)[:, 0])
    assert res.nobs == data.query("w > 0").id.nunique()
    assert_allclose(res.weights.sum(), strategy_model(copies).fit().weights.sum())


@quiet
def test_a_replicate_is_a_fit_to_resampled_people(visits):
    options = {"reps": 3, "seed": 0, "progress": False}
    res = strategy_model(visits.assign(old=visits.age > 50)).fit("bootstrap", options)
    bootstrap, fits = res._fit.covariance, []
    for seed in bootstrap.seeds:
        counts = bootstrap.counts(seed)[visits.id - 1]
        copies = (visits.assign(id=visits.id + i / 16)[counts > i] for i in range(16))
        fits.append(strategy_model(pd.concat(copies).eval("old = age > 50")).fit())
    for table in (
        lambda r: r.potential_outcomes(),
        lambda r: r.average_effect(by="old"),
        lambda r: r.survival(),
    ):
        draws = [table(fit).estimate for fit in fits]
        assert_allclose(table(res).std_err, np.std(draws, axis=0, ddof=1), 1e-6)
    logs = np.log([fit.average_effect(scale="ratio").estimate for fit in fits])
    ratios = res.average_effect(scale="ratio")
    assert_allclose(ratios.std_err / ratios.estimate, logs.std(axis=0, ddof=1), 1e-6)


def test_the_covariances_agree_where_they_should(visits):
    built = strategy_model(visits.assign(clinic=visits.id // 10))

    def errors(*args, **options):
        return built.fit(*args, **options).average_effect().std_err

    by_person = errors("cluster", {"groups": "id"})
    assert_allclose(by_person, errors("HC0") * np.sqrt(1000 / 999))
    by_clinic = errors("cluster", {"groups": visits.id.to_numpy() // 10})
    assert_allclose(errors("cluster", {"groups": ["clinic", "id"]}), by_clinic)
    assert (errors("HC0") < errors("hc2")).all() and (errors("HC2") < errors()).all()
    with_t = built.fit("cluster", {"groups": "clinic"}, True).average_effect()
    reach = (with_t.ci_upper - with_t.estimate) / with_t.std_err
    assert_allclose(reach, 1.98397, 1e-5)  # t with 100 degrees of freedom


def test_known_weights_give_the_weighted_means_own_error():
    data = make_visits(1000, 1, seed=0).query("lost == 0")
    options = {"treatment": "drug ~ lab", "censoring": None, "strategies": {"all": 1}}
    res = strategy_model(data, "event ~ 1", **options).fit(
        "HC0", adjust_propensity=False
    )
    wls = sm.WLS(data.event, np.ones(len(data)), res.weights["all"]).fit(cov_type="HC0")
    assert_allclose(res.potential_outcomes().iloc[0, :2], [*wls.params, *wls.bse])


@quiet
def test_a_group_is_a_fit_to_its_people(visits):
    data = visits.assign(sex=np.where(visits.id % 2, "f", "m"))
    res = strategy_model(data).fit()
    table = res.average_effect(by="sex", scale="ratio", pairs=True)
    alone = strategy_model(data, subset=data.sex == "m").fit()
    assert_allclose(
        table.loc["m"], alone.average_effect(scale="ratio", pairs=True), 1e-6
    )
    assert table.index.names == ["sex", "contrast"] and len(table) == 6
    at_start = data.sex.where(data.visit == 0).to_numpy()
    assert_allclose(
        res.potential_outcomes(by=at_start).loc["m"], alone.potential_outcomes(), 1e-6
    )


def test_a_group_with_no_followers_is_blank(visits):
    started = visits.groupby("id").drug.transform("first")
    with pytest.warns(MIWOLSWarning, match="no estimate for the group . ?"):
        table = strategy_model(visits).fit().average_effect(by=started)
    assert table.isna().all(axis=None)


def test_a_term_made_from_the_treatment_is_set_by_the_rule(visits):
    rule = {"toggle": "last(lab) < 420"}
    data = with_history(visits)
    data["earlier"] = data.groupby("id").before.cummax()
    written = f"event ~ {TERMS} + I(earlier + drug > 0)"
    assert_allclose(
        means(data, f"event ~ {TERMS} + ever(drug)", strategies=rule, horizon=0),
        means(data, written, strategies=rule, horizon=0),
    )
    with_drug = means(data, strategies=rule)
    as_rule = data.assign(ruled=(data.last_lab < 420) * 1)
    assert_allclose(
        with_drug, means(as_rule, f"event ~ {TERMS} + ruled", strategies=rule)
    )


@quiet
def test_several_arms_have_one_multinomial_model():
    data = make_visits(3000, 2, seed=0)
    data["arm"] = np.where(data.drug, np.where(data.id % 2, "a", "b"), "none")
    options = {"formula": "event ~ 1", "censoring": "lost ~ 1"}
    rules = {"never": "none", "a": "np.where(visit >= 0, 'a', 'none')"}
    # With saturated models, the arms that a strategy never gives do not matter.
    several = means(
        data, treatment="arm ~ C(visit) * female", strategies=rules, **options
    )
    for row, level in zip(several, ["none", "a"], strict=True):
        two = means(
            data.assign(z=data.arm == level),
            treatment="z ~ C(visit) * female",
            strategies={"it": True},
            **options,
        )
        assert_allclose(row, two[0], 1e-6)


def test_a_drug_that_is_never_stopped_takes_the_limit():
    data = make_visits(2000, 3, seed=0)
    data["drug"] = data.groupby("id").drug.cummax()
    res = strategy_model(data, strategies=STATIC, censoring="lost ~ 1").fit()
    weights = res.weights["always"]
    growth = (weights / weights.groupby(data.id).shift())[
        (weights > 0) & (data.visit > 0)
    ]
    assert_allclose(growth, 1 / (1 - data.lost.mean()))
    assert np.isfinite(res.average_effect()).all(axis=None)


@pytest.mark.parametrize("visit", [0, 2, 3])
def test_a_visit_with_no_events_takes_the_limit(visits, visit):
    is_hit = (visits.visit == visit) & (visits.event == 1)
    data = visits[~visits.id.isin(visits.id[is_hit])]
    curve = strategy_model(data).fit().survival()
    if visit == 0:
        assert_allclose(curve.loc[0].iloc[:, [0, 1, 3]], [[1, 0, 1]] * 3, atol=1e-12)
        assert curve.loc[0].ci_lower.between(0.98, 0.995).all()
    else:
        assert_allclose(
            curve.loc[visit].iloc[:, :2], curve.loc[visit - 1].iloc[:, :2], 1e-6
        )


def test_the_usual_formulas_work_with_one_visit(visits):
    first = visits[visits.visit == 0]
    assert_allclose(means(first), means(first, treatment=f"drug ~ {TERMS}"))
    assert "too few visits for the terms with lag(drug), visit" in text(
        strategy_model(first).fit()
    )


def test_nobody_lost(visits):
    data = visits[~visits.id.isin(visits.id[visits.lost == 1])]
    assert_allclose(means(data), means(data, censoring=None))


def test_a_yes_or_no_outcome_at_the_end(visits):
    data = visits.assign(gone=(visits.lost == 1) | (visits.event == 1))
    data["high"] = (data.score > 60).astype(float).where(data.score.notna())
    options = {"formula": "high ~ 1", "censoring": f"gone ~ {TERMS}"}
    res = strategy_model(data, at_end=True, **options).fit()
    assert_allclose(
        res.potential_outcomes().iloc[:, :2], means(data, family=None, **options)
    )
    with pytest.raises(miwols.MIWOLSError, match="curves need an event"):
        res.survival()


@quiet
@pytest.mark.slow
@pytest.mark.parametrize(("people", "visits"), [(150, 4), (400, 12), (1500, 60)])
def test_sparse_events_always_have_an_answer(people, visits):
    for seed in range(600 // visits // 4):
        risks = means(make_visits(people, visits, seed))
        assert ((risks[:, 0] >= 0) & (risks[:, 0] <= 1) & (risks[:, 1] < 1)).all()


@pytest.mark.slow
def test_the_true_risks_are_found():
    estimates = means(make_visits(100_000, seed=5))
    for (estimate, std_err), name in zip(estimates, STRATEGIES, strict=True):
        truth = make_visits(400_000, seed=6, strategy=name).event.sum() / 400_000
        assert abs(estimate - truth) < 3 * std_err < 0.012
