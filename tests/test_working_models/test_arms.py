"""Three arms or more."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import miwols
from miwols import MIWOLSError, MIWOLSWarning, Stage
from tests.helpers import (
    NHEFS_TERMS,
    assert_stacked,
    design,
    fit,
    make_arms,
    model,
    reference,
    text,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:The average for", "ignore:More imputations"
)
TERMS = "c + x"
OUTCOMES = {
    "linear": {},
    "binomial": {"outcome": "d", "family": "binomial"},
    "rates": {"outcome": "k", "family": "poisson", "exposure": "t"},
    "dropouts": {"outcome": "lost", "censoring": "c + b"},
    "times": {"outcome": "Surv(t, d)", "horizon": 2, "censoring": "c"},
}


@pytest.fixture
def arms():
    data = make_arms()
    return data.assign(lost=data.y.mask(data.index % 7 == 0))


@pytest.mark.parametrize("weighting", ["abs", "ipw"])
def test_nhefs_matches_the_reference(nhefs, weighting):
    terms = NHEFS_TERMS.replace(" + C(exercise)", "")
    options = {"outcome": "wt82_71", "treatment": f"C(exercise) ~ {terms}"}
    res, expected = (
        fit(nhefs, terms, weighting, **options),
        reference(f"arms {weighting}"),
    )
    assert res.blip_params.index.tolist() == ["C(exercise)[T.1]", "C(exercise)[T.2]"]
    assert_allclose(res.blip_params, expected.estimate, atol=1e-7)
    assert_allclose(res.bse[-2:], expected.std_err, atol=1e-7)


def test_it_is_statsmodels_mnlogit_then_wls(arms):
    built = model(arms, TERMS, blip="b")
    res, x = built.fit(adjust_propensity=False), design(built)
    assert list(x)[-4:] == ["z[T.b]", "z[T.b]:b", "z[T.c]", "z[T.c]:b"]
    codes = pd.factorize(arms.z, sort=True)[0]
    p = (
        sm.MNLogit(codes, x[["Intercept", "c", "x", "missing(x)"]])
        .fit(disp=0)
        .predict()
    )
    weights = 1 / (1 / p).sum(axis=1) / p[np.arange(600), codes]
    expected = sm.WLS(arms.y, x, weights).fit(cov_type="HC0")
    assert_allclose(res.propensity[["a", "b", "c"]], p, rtol=1e-8)
    assert_allclose(res.propensity_results.predict(), p, rtol=1e-8)
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-7)
    assert_allclose(res.predict(arms), expected.fittedvalues)


@pytest.mark.parametrize("method", ["abs", "ipw", "sipw", "aipw"])
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.slow
def test_the_sandwich_is_stacked(arms, method, outcome):
    def tables(res):
        ratios = res.average_effect("overlap", scale="ratio", pairs=True)
        return [res.effects()[::400], res.potential_outcomes(by="b"), ratios]

    options = {"blip": "c", **OUTCOMES[outcome]}
    assert_stacked(
        lambda w: model(arms, TERMS, method, sample_weights=w, **options), 600, tables
    )


COVARIANCES = [
    ("HC0",),
    ("HC2", None, True),
    ("CR2", {"groups": np.arange(600) % 30}),
    ("bootstrap", {"reps": 5, "seed": 0}),
]


@given(
    st.integers(0, 100),
    st.sampled_from(["abs", "ipw", "sipw", "unw", "aipw"]),
    st.sampled_from(["linear", "binomial", "rates", "times"]),
    st.sampled_from(COVARIANCES),
)
def test_the_reference_changes_no_contrast(seed, method, outcome, covariance):
    data, options = make_arms(600, seed), {"blip": "b", **OUTCOMES[outcome]}
    first, second = (
        model(data, TERMS, method, reference=level, **options).fit(*covariance)
        for level in "ac"
    )
    own, other = (res.average_effect(pairs=True) for res in (first, second))
    assert other.index.tolist() == ["a vs c", "b vs c", "b vs a"]
    assert_allclose(other.estimate * [-1, -1, 1], own.estimate.iloc[[1, 2, 0]], 1e-6)
    columns = ["std_err", "p_value"]
    assert_allclose(other[columns], own[columns].iloc[[1, 2, 0]], 1e-6)
    assert_allclose(first.effect_test().pvalue, second.effect_test().pvalue, 1e-6)


@pytest.mark.parametrize("right", ["treatment", "outcome"])
@pytest.mark.parametrize("method", ["abs", "aipw"])
def test_one_right_model_is_enough(right, method):
    terms = dict.fromkeys(["treatment", "outcome"], TERMS) | {
        right: f"{TERMS} + I(c**2)"
    }
    res = fit(
        make_arms(30_000),
        terms["outcome"],
        method,
        treatment=f"z ~ {terms['treatment']}",
        blip="c",
    )
    table = res.average_effect()
    assert (abs(table.estimate - [1, 2]) < 3 * table.std_err).all()
    assert table.std_err.max() < 0.03


def test_tables_have_a_row_for_each_arm_or_contrast(arms):
    res = fit(arms, TERMS, blip="b")
    means = res.potential_outcomes(by="b").estimate
    table = res.average_effect(by="b", augment=True, pairs=True)
    assert table.index.names == ["b", "contrast"]
    assert_allclose(table.estimate[1, "c vs b"], means[1, "c"] - means[1, "b"])
    assert res.average_effect().index.tolist() == ["b vs a", "c vs a"]
    expected = res.params["z[T.c]"] + arms.b * res.params["z[T.c]:b"]
    assert_allclose(res.effects().estimate["c vs a"], expected)
    assert res.heterogeneity_test().statistic == pytest.approx(
        res.wald_test_terms().table.statistic["z:b"]
    )


def test_holm_steps_down(arms):
    res = fit(arms, TERMS, outcome="d", family="binomial")
    raw, found = (res.average_effect(pairs=True, adjust=a) for a in (None, "holm"))
    ordered = raw.p_value.sort_values()
    expected = (ordered * [3, 2, 1]).cummax().clip(upper=1)
    assert_allclose(found.p_value[ordered.index], expected)
    assert_allclose(found.iloc[:, :4], raw.iloc[:, :4])
    assert "Holm" in found.columns.name


def test_the_joint_test_is_walds(arms):
    res = fit(arms, TERMS)
    expected = res.wald_test("z[T.b] = 0, z[T.c] = 0")
    assert_allclose(res.effect_test().statistic, expected.statistic)
    assert f"chi2(2) = {expected.statistic:.2f}, p < 0.001" in text(res)


def test_recommend_picks_the_best_arm(arms):
    res, new = fit(arms, TERMS, blip="c"), {"c": [-9, 0, 9]}
    assert res.recommend(new).tolist() == ["c", "c", "b"]
    assert res.recommend(new, maximize=False).tolist()[:2] == ["b", "a"]


def test_with_no_terms_the_curves_are_kaplan_meier(arms):
    res = fit(arms, "1", "ipw", outcome="Surv(t, d)", horizon=2.5)
    table = res.survival(2)
    for arm, rows in arms.groupby("z"):
        curve = SurvfuncRight(rows.t, rows.d)
        at = np.searchsorted(curve.surv_times, 2) - 1
        expected = curve.surv_prob[at], curve.surv_prob_se[at]
        assert_allclose(table.loc[2, arm].iloc[:2], expected, rtol=1e-7)
    assert len(res.plot_survival().axes[0].lines) == 3


def test_balance_is_that_of_the_furthest_pair(arms):
    res = fit(arms, TERMS)
    groups, row = arms.groupby("z").c, res.balance().loc["c"]
    scale = np.sqrt(groups.var().mean())
    means = (arms.c * res.weights).groupby(arms.z).sum() / res.weights.groupby(
        arms.z
    ).sum()
    assert_allclose(row[:2], np.ptp([groups.mean(), means], axis=1) / scale)
    assert row.variance_ratio_before == pytest.approx(
        groups.var().max() / groups.var().min()
    )
    overlap = res.overlap().loc["all"]
    assert overlap.nobs.tolist() == groups.size().tolist()
    assert_allclose(overlap.p_min, res.propensity.min())
    for figure in res.plot_balance(), res.plot_overlap(), res.plot_residuals():
        assert figure.axes[0].has_data()


def test_the_specification_test_is_a_score_test(arms):
    res = fit(arms, TERMS)
    small = res.propensity_results
    x = np.column_stack([small.model.exog, arms.c * arms.x.isna()])
    large = sm.MNLogit(small.model.endog, x)
    at = np.vstack([small.params, [0, 0]]).ravel("F")
    expected = large.score(at) @ np.linalg.solve(-large.hessian(at), large.score(at))
    assert_allclose(res.specification_test().loc["treatment"][:2], [expected, 2], 1e-6)


@pytest.mark.filterwarnings("ignore:.*gaps-from-outcome")  # y is made extreme there.
@pytest.mark.parametrize("absent", "ab")
def test_an_arm_absent_from_a_pattern_is_quasi_separation(arms, absent):
    data = arms[~(arms.x.isna() & (arms.z == absent))]
    rows = data.x.isna()
    with pytest.warns(
        MIWOLSWarning, match=rf"missing\(x\) rules out an arm in {rows.sum()} rows"
    ):
        res = fit(data, TERMS)
    assert res.weights[rows].max() < 1e-10
    with pytest.warns(MIWOLSWarning, match="Quasi"):
        other = fit(data.assign(y=data.y + 100 * rows * data.c), TERMS, reference="c")
    assert_allclose(other.params["z[T.a]"], -res.params["z[T.c]"], rtol=1e-7)
    assert_allclose(other.bse["z[T.a]"], res.bse["z[T.c]"], rtol=1e-6)
    with pytest.warns(MIWOLSWarning, match="Positivity fails"):
        assert_stacked(
            lambda w: model(data, TERMS, "ipw", sample_weights=w),
            len(data),
            lambda r: [r.average_effect()],
        )


def test_complete_separation_is_an_error(arms):
    with pytest.raises(MIWOLSError, match=r"Complete separation.*'leak'"):
        fit(arms.assign(leak=(arms.z == "c") + arms.t / 9), "c + leak")


def test_a_regime_with_three_arms_is_backward_induction(arms):
    rng = np.random.default_rng(1)
    data = arms.assign(a=rng.choice(["p", "q", "r"], 600))
    data["y"] += (
        (data.a == "q") * data.b * 2 + (data.a == "r") - 3 * (data.z == "c") * data.c
    )
    stages = [
        Stage("a ~ b", "b", "C(b)"),
        Stage(f"z ~ {TERMS}", f"{TERMS} + a * b", "c"),
    ]

    def build(weights=None):
        return miwols.RegimeModel.from_formula(
            "y", data, stages=stages, sample_weights=weights
        )

    res, last = (
        build().fit(),
        fit(data, f"{TERMS} + a * b", treatment=f"z ~ {TERMS}", blip="c"),
    )
    gains = last.effects().estimate.unstack(0).set_axis(["b", "c"], axis=1).assign(a=0)
    own = sum(gains[arm] * (data.z == arm) for arm in "abc")
    best = data.assign(y=data.y + gains.max(axis=1) - own)
    expected = fit(best, "b", treatment="a ~ b", blip="b")
    assert_allclose(res.stages[0].blip_params, expected.blip_params)
    assert res.recommend(stage="z").tolist() == gains.idxmax(axis=1).tolist()
    assert "give a = q if C(b) is 1; a = r if C(b) is 0." in text(res)
    assert "highest score: 0 for z = a;" in text(res)
    assert_stacked(build, 600, lambda r: [r.value(), r.stages[0].average_effect()])


def test_imputing_with_arms(arms):
    res = fit(arms, TERMS, impute=miwols.Impute("x", 3))
    each = [one.average_effect(pairs=True).estimate for one in res.fits]
    assert_allclose(res.average_effect(pairs=True).estimate, np.mean(each, axis=0))
    assert res.effect_test().df_num == 2
    assert len(res.plot_imputed().axes[0].get_yticks()) == 3


def test_compare_has_each_contrast(arms):
    table = miwols.compare(
        f"y ~ {TERMS}", arms, treatment=f"z ~ {TERMS}", reference="b"
    )
    expected = fit(arms, TERMS, "aipw", reference="b").average_effect()
    assert_allclose(table.loc["aipw"].iloc[:, :5], expected)
    assert len(table) == 16


@pytest.mark.parametrize("outcome", ["linear", "binomial"])
def test_results_outlast_their_rows(arms, outcome):
    res, file = (
        model(arms, TERMS, blip="b", **OUTCOMES[outcome]).fit("HC2", use_t=True),
        io.BytesIO(),
    )
    res.save(file, remove_data=True)
    loaded = miwols.MIWOLSResults.load(io.BytesIO(file.getvalue()))
    assert text(loaded) == text(res)
    assert_allclose(loaded.average_effect(pairs=True), res.average_effect(pairs=True))
    assert_allclose(loaded.predict(arms), res.predict())


def relabelled(arms, labels, rare=None):
    z = arms.z.map(dict(zip("abc", labels, strict=True)))
    return arms.assign(z=z if rare is None else z.mask(arms.index < 5, rare))


@pytest.mark.parametrize(
    ("labels", "rare", "message"),
    [
        ([0, 1, 2], None, r"C\(z\).*dose="),
        (["drug", "placebo", "placebo"], "plcaebo", "'plcaebo' looks like.*'placebo'"),
        (["yes", "no", "no"], "Y", "'Y' looks like.*'yes'"),
        (["usual care", "drug", "usual_care"], None, "another spelling"),
        (["drug", "placebo", "Drug "], None, "case, spacing"),
        (["drug", "placebo", "Unknown"], None, r"no value.*'Unknown'"),
        (["drug", "placebo", "-99"], None, r"no value.*'-99'"),
        (["0", "1", "9"], None, r"no value.*'9'"),
    ],
)
def test_a_doubtful_level_is_refused(arms, labels, rare, message):
    with pytest.raises(MIWOLSError, match=message):
        model(relabelled(arms, labels, rare), TERMS)


def test_a_missing_code_is_refused_inside_c(arms):
    with pytest.raises(MIWOLSError, match=r"no value.*\[99\]"):
        model(relabelled(arms, [1, 2, 99]), TERMS, treatment="C(z) ~ c")


@pytest.mark.parametrize(
    "labels",
    [["drug a", "drug b", "drug c"], ["10 mg", "20 mg", "none"], ["-1", "0", "1"]],
)
def test_labels_that_are_meant_to_look_alike_are_arms(arms, labels):
    data = relabelled(arms, labels)
    data = data[(data.z != labels[0]) | (data.index < 25)]
    assert len(model(data, "c", reference=labels[0]).exog_names) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: model(d, TERMS, reference="d"), "not a level"),
        (lambda d: model(d, TERMS, treated="b"), "reference="),
        (lambda d: fit(d, TERMS).average_effect("treated"), "which of the arms"),
        (lambda d: fit(d, TERMS).average_effect(adjust="bh"), "Unknown adjust"),
        (lambda d: model(d[d.z != "c"], TERMS, treated="a", reference="a"), "both"),
    ],
)
def test_bad_input(arms, call, message):
    with pytest.raises(MIWOLSError, match=message):
        call(arms)


def test_reference_names_the_control_of_two_arms(frame):
    assert fit(frame, reference=1).params.equals(fit(frame, treated=0).params)


def test_each_contrast_is_drawn_along_a_modifier(arms):
    ax = fit(arms, TERMS, blip="x").plot_effects("x").axes[0]
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["b vs a", "c vs a"]
    assert {"-2", "0", "2", "missing"} <= {t.get_text() for t in ax.get_xticklabels()}
