"""A question that is stated once gets one answer, wherever it is shown."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from tests.helpers import (
    NHEFS_TERMS,
    assert_stacked,
    fit,
    make_arms,
    make_frame,
    model,
    text,
    with_events,
)

POPULATIONS = {"ATE": "all", "ATT": "treated", "ATC": "untreated", "ATO": "overlap"}
WEIGHTS = {"ATE": "ipw", "ATT": "att", "ATC": "atc", "ATO": "abs"}
every_estimand = pytest.mark.parametrize("estimand", POPULATIONS)


def said_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


def two_populations(slope=1.0, n=6000, seed=0):
    """The treatment helps most people, but harms those most likely to take it."""
    rng = np.random.default_rng(seed)
    c = rng.uniform(-2, 2, n)
    z = rng.binomial(1, expit(-1.5 + slope * c))
    event = rng.exponential(10 * np.exp(-0.3 * c - z * (0.8 * c - 0.5)))
    return pd.DataFrame(
        {"c": c, "z": z, "b": rng.integers(2, size=n), "time": np.minimum(event, 6)}
        | {"died": (event <= 6) * 1, "y": c + z * (c - 0.4) + rng.normal(size=n)}
    )


def risks_by_five(data, **options):
    outcome = {"outcome": "Surv(time, died)", "horizon": 5, "family": "binomial"}
    return fit(data, "c", None, blip="c", **outcome, **options)


@every_estimand
def test_it_picks_the_weights_in_any_spelling(frame, estimand):
    expected = fit(frame, method=WEIGHTS[estimand])
    for spelling in estimand, estimand.lower(), POPULATIONS[estimand].title():
        res = fit(frame, method=None, estimand=spelling)
        assert_allclose([res.params, res.bse], [expected.params, expected.bse])
        assert_allclose(res.weights, expected.weights)
        assert_allclose(res.average_effect().iloc[0, :2], [res.params.z, res.bse.z])


@every_estimand
@pytest.mark.parametrize("method", ["unw", "aipw"])
def test_without_its_weights_the_headline_is_augmented_as_by_hand(
    frame, estimand, method
):
    p = smf.logit("z ~ c + b", frame).fit(disp=False).predict()
    outcome, z = smf.ols("y ~ c + b + z", frame).fit(), frame.z
    tilt = {"ATE": 1, "ATT": p, "ATC": 1 - p, "ATO": p * (1 - p)}[estimand] + 0 * p
    size = {"ATT": z.sum(), "ATC": (1 - z).sum()}.get(estimand, tilt.sum())
    weights = tilt / np.where(z, p, 1 - p)
    expected = outcome.params.z + ((2 * z - 1) * weights) @ outcome.resid / size
    res = fit(frame, "c + b", method, estimand=estimand)
    assert_allclose(res.average_effect().estimate, expected)
    assert_allclose(res.weights, weights)
    assert res.summary().tables[1].data[1][1] == f"{expected:.4f}"
    assert f"({estimand}) is {expected:.4g}" in repr(res)
    assert f"({estimand}) is {expected:.4g}" in " ".join(str(res.summary2()).split())
    if method == "aipw":
        assert_allclose(res.params, expected)


@every_estimand
@pytest.mark.parametrize("method", [None, "abs", "gest", "aipw"])
def test_the_truth_survives_a_wrong_outcome_model_and_blip(estimand, method):
    data = two_populations(n=30_000)
    p = expit(-1.5 + data.c)
    tilt = {"ATE": 1 + 0 * p, "ATT": p, "ATC": 1 - p, "ATO": p * (1 - p)}[estimand]
    res = fit(data, "1", method, treatment="z ~ c", estimand=estimand)
    estimate, std_err = res.average_effect().iloc[0, :2]
    assert abs(estimate - np.average(data.c - 0.4, weights=tilt)) < 3 * std_err


@pytest.mark.parametrize("method", [None, "sipw", "gest", "aipw"])
@pytest.mark.parametrize("estimand", ["ATT", "ATO"])
def test_its_errors_are_stacked(frame, method, estimand):
    assert_stacked(
        lambda w: model(frame, "c + x", method, estimand=estimand, sample_weights=w),
        len(frame),
        lambda res: [res.average_effect(), res.potential_outcomes()],
    )


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([None, "ipw", "gest", "aipw"]))
def test_the_att_is_minus_the_atc_with_the_arms_swapped(seed, method):
    data = make_frame(300, seed)
    att = fit(data, "c + x", method, estimand="ATT", blip="c").average_effect()
    atc = fit(
        data, "c + x", method, estimand="ATC", blip="c", treated=0
    ).average_effect()
    assert_allclose(att.iloc[0, :2], atc.iloc[0, :2] * [-1, 1], rtol=1e-7)


@every_estimand
@pytest.mark.slow
def test_nhefs_deaths_have_one_number_everywhere(estimand, tmp_path):
    plt = pytest.importorskip("matplotlib.pyplot")
    options = {
        "outcome": "death",
        "treatment": f"qsmk ~ {NHEFS_TERMS}",
        "family": "binomial",
    }
    data = miwols.datasets.load_nhefs()
    res = fit(data, NHEFS_TERMS, None, estimand=estimand, **options)
    ratio = res.average_effect(scale="ratio")
    assert ratio.equals(res.average_effect(estimand, scale="ratio"))
    assert ratio.index.tolist() == [POPULATIONS[estimand]]
    value, means = ratio.estimate.item(), res.potential_outcomes().estimate
    assert_allclose([means[1] / means[0], res.evalue().ratio.item()], value)
    assert_allclose(res.effect_test().pvalue, res.average_effect().p_value)
    assert f"risk ratio {value:.4f}" in text(res)
    figure = res.plot_forest("sex")
    assert_allclose(figure.axes[0].containers[0].lines[0].get_xdata()[0], value)
    size = {"ATT": 428, "ATC": 1201}.get(estimand, 1629)
    assert f"(n = {size:,})" in figure.axes[0].get_yticklabels()[0].get_text()
    plt.close(figure)
    page = res.report(tmp_path / "study.html").read_text()
    [row] = re.findall("Risk ratio, 1 vs 0</th>(.*?)</tr>", page, re.DOTALL)
    unadjusted, adjusted = re.findall(r">(\d\.\d+)", row)[:2]
    assert unadjusted == "1.325"
    assert adjusted == f"{value:.3f}"
    opening = " ".join(res.summary().opening)
    assert opening.endswith(f"({estimand}).")
    assert page.index(opening) < page.index("<h2>")
    assert res._repr_html_().startswith(f"<p>{opening}")


def test_the_opening_sentence_says_which_arm_on_what_by_when_in_whom():
    data = two_populations().assign(z=lambda d: d.z.map({0: "pill", 1: "surgery"}))
    assert text(risks_by_five(data, estimand="ATT")).startswith(
        "This analysis estimates the effect of z = surgery, compared with z = pill, on "
        "the risk of died by time = 5, in the people who had z = surgery (ATT)."
    )


def test_curves_and_sensitivity_follow_it(frame):
    res = risks_by_five(two_populations(), estimand="ATT")
    assert_allclose(1 - res.survival(5).estimate, res.potential_outcomes().estimate)
    res = fit(frame, "c + x", "aipw", estimand="ATT", blip="c")
    assert_allclose(res.sensitivity("x", 0).iloc[:, :5], res.average_effect())


@pytest.mark.parametrize("is_stripped", [False, True])
@pytest.mark.parametrize(
    "covariance", [(), ("HC2", None, True), ("bootstrap", {"reps": 5, "seed": 0})]
)
@pytest.mark.parametrize("method", [None, "gest", "aipw"])
def test_it_is_saved(frame, method, covariance, is_stripped, tmp_path):
    res = model(frame, "c + x", method, estimand="ATT", trim=0.2, blip="c").fit(
        *covariance
    )
    res.save(tmp_path / "fit", remove_data=is_stripped)
    loaded = miwols.MIWOLSResults.load(tmp_path / "fit")
    assert text(loaded) == text(res)
    pd.testing.assert_frame_equal(loaded.average_effect(), res.average_effect())


def test_several_arms_take_the_att_of_a_named_arm():
    data, terms = make_arms(), "c + x"
    res = fit(data, terms, None, estimand="ATT", treated="c")
    p = res.propensity
    weights = p["c"] / p.to_numpy()[np.arange(len(p)), p.columns.get_indexer(data.z)]
    assert_allclose(res.weights, weights)
    filled = data.assign(gap=data.x.isna(), x=data.x.fillna(0))
    by_hand = smf.wls("y ~ z + c + x + gap", filled, weights=weights).fit()
    assert_allclose(res.average_effect().estimate, by_hand.params[["z[T.b]", "z[T.c]"]])
    assert_allclose(
        res.potential_outcomes().estimate["c"], data.y[data.z == "c"].mean()
    )
    assert "in the people who had z = c (ATT)" in text(res)
    reference = fit(data, terms, None, estimand="ATC", reference="c")
    assert_allclose(
        reference.potential_outcomes().loc[["a", "b", "c"]], res.potential_outcomes()
    )
    assert text(pickle.loads(pickle.dumps(res))) == text(res)
    assert_stacked(
        lambda w: model(
            data, terms, None, estimand="ATT", treated="c", sample_weights=w
        ),
        len(data),
    )


def test_learners_take_the_att(frame):
    logit = LogisticRegression(C=1e12, solver="newton-cholesky")
    learners = miwols.CrossFit(logit, LinearRegression(), folds=3)
    res = fit(frame, "c + b", "aipw", estimand="ATT", learners=learners)
    p, z = res.propensity, frame.z
    scores = (z - (1 - z) * p / (1 - p)) * (frame.y - res.out_of_fold["outcome[0]"])
    estimate = scores.sum() / z.sum()
    std_err = np.linalg.norm(scores - z * estimate) / z.sum()
    assert_allclose([res.params.z, res.bse.z], [estimate, std_err])


def test_arrays_take_it(frame):
    arrays = {"treatment": frame.z, "exog_propensity": frame[["c"]]}
    for kind, method in (miwols.MIWOLSModel, None), (miwols.AIPWModel, "aipw"):
        res = kind(frame.y, frame[["c"]], estimand="ATC", trim=0.25, **arrays).fit()
        expected = fit(frame, "c", method, estimand="ATC", trim=0.25)
        assert_allclose(res.average_effect(), expected.average_effect())


@every_estimand
def test_every_row_of_compare_is_for_it(frame, estimand):
    options = {"estimand": estimand, "trim": 0.2}
    table = miwols.compare("y ~ c + x", frame, treatment="z ~ c + x", **options)
    assert set(table.population[2:]) == {POPULATIONS[estimand]}
    for method in "abs", "ipw", "gest", "aipw", WEIGHTS[estimand]:
        res = fit(frame, "c + x", method, **options)
        assert_allclose(table.iloc[:, :5].loc[[method]], res.average_effect())
    complete = fit(
        frame.loc[res.weights.index], "c + x", None, estimand=estimand, missing="drop"
    )
    assert_allclose(table.iloc[:, :5].loc[["complete case"]], complete.average_effect())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "ATU"}, "Unknown estimand 'ATU'.*'ATC'"),
        ({"estimand": "ATT"}, "which of the arms"),
        ({"treated": "b"}, "only names the people whom the ATT is for"),
        (
            {"estimand": "ATO", "treatment": "z", "method": "unw"},
            "treatment model defines",
        ),
        (
            {
                "estimand": "ATT",
                "treatment": "dose ~ c",
                "method": "gest",
                "dose": "linear",
            },
            "A dose has only",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(MIWOLSError, match=message):
        fit(make_arms(), "c", **{"method": None} | options)


def test_fits_of_two_estimands_are_not_pooled(frame):
    fits = [fit(frame, "c", "gest", estimand=name) for name in ("ATE", "ATT")]
    with pytest.raises(MIWOLSError, match="do not match in their estimand"):
        miwols.pool(fits)


CALLS = {
    "average_effect": (),
    "potential_outcomes": (),
    "evalue": (),
    "effect_test": (),
    "survival": (5,),
    "plot_forest": ("b",),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_default_that_disagrees_with_the_summary_warns(call):
    plt = pytest.importorskip("matplotlib.pyplot")
    data = two_populations()
    said = said_by(lambda: getattr(risks_by_five(data), call)(*CALLS[call]))
    assert said.count("depends on the population") == 1
    assert re.search(
        "overlap population.*all rows.*estimand='ATO' or estimand='ATE'", said
    )
    assert not said_by(
        lambda: getattr(risks_by_five(data), call)(*CALLS[call], over="all")
    )
    stated, trial = (
        risks_by_five(data, estimand="ATO"),
        risks_by_five(two_populations(0)),
    )
    for res in stated, trial:
        assert not said_by(lambda res=res: getattr(res, call)(*CALLS[call]))
    plt.close("all")


def test_the_warnings_outlast_the_rows():
    res = risks_by_five(two_populations(2.5))
    said = said_by(res.average_effect)
    assert "depends on the population" in said
    assert "Overlap is poor" in said
    res.remove_data()
    assert said_by(res.average_effect) == said


@pytest.mark.parametrize(
    "options", [{"outcome": "wt82_71"}, {"outcome": "death", "family": "binomial"}]
)
def test_nhefs_stays_quiet(nhefs, options):
    res = fit(nhefs, NHEFS_TERMS, treatment=f"qsmk ~ {NHEFS_TERMS}", **options)
    assert not said_by(
        lambda: [res.average_effect(), res.potential_outcomes(), res.effect_test()]
    )


def test_poor_overlap_is_told_only_for_the_populations_that_it_spoils():
    """Those with a low c are hardly ever treated, but all the treated have controls."""
    rng = np.random.default_rng(0)
    c = rng.uniform(-3, 0.3, 3000)
    data = pd.DataFrame(
        {"c": c, "z": rng.binomial(1, expit(3 * c)), "y": rng.normal(c)}
    )
    for estimand in POPULATIONS:
        said = said_by(
            lambda e=estimand: fit(data, "c", None, estimand=e).average_effect()
        )
        assert ("Overlap is poor" in said) == (estimand in ("ATE", "ATC"))


def test_one_heavy_row_is_not_called_a_lack_of_events():
    data = two_populations(2.2)
    data.loc[data.c.idxmin(), ["z", "time", "died"]] = 1, 0.5, 1
    said = said_by(lambda: risks_by_five(data).average_effect("all"))
    assert "[poor-overlap]" in said and "Merge groups" not in said
    with warnings.catch_warnings(action="ignore"):
        shown = text(risks_by_five(data, estimand="ATE"))
    assert "cannot be trusted: overlap is poor" in shown
    assert "Merge groups" not in shown


def test_the_test_and_the_summary_share_the_doubt_about_a_wrong_blip():
    res = fit(two_populations(), "c + b", blip="b")
    with pytest.warns(MIWOLSWarning, match="when augmented") as caught:
        res.effect_test("all")
    assert str(caught[0].message) in res.summary().notes
    augmented = res.average_effect("all", augment=True)
    assert_allclose(res.effect_test("all", augment=True).pvalue, augmented.p_value)


def test_the_summary_says_who_defines_the_overlap_population():
    data, sentence = with_events(make_frame()), "treatment model defines the overlap"
    assert sentence in text(fit(data, outcome="d", family="binomial"))
    assert sentence not in text(fit(data, method="ipw", outcome="d", family="binomial"))
