"""Trimming is a fit to a subset, with a name and true counts."""

import html
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from miwols import MIWOLSError
from tests.helpers import fit, make_arms, make_frame, text, with_events


def within(z, p):
    return ((p > 0.35) & (p < 0.65)) / np.where(z == 1, p, 1 - p)


def words_of(path):
    page = re.sub(r"<style>.*</style>|<[^>]+>", " ", path.read_text(), flags=re.S)
    return " ".join(html.unescape(page).split())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(0, 1000), st.floats(0.05, 0.3), st.sampled_from([None, "gest", "aipw"])
)
def test_its_estimates_are_those_of_a_fit_to_the_subset(seed, trim, method):
    data = make_frame(400, seed)
    p = smf.logit("z ~ c + b", data).fit(disp=False).predict()
    options = {"treatment": "z ~ c + b", "estimand": "ATE"}
    res = fit(data, "c + x", method, trim=trim, **options)
    subset = fit(data[(p >= trim) & (p <= 1 - trim)], "c + x", method, **options)
    assert res.weights.index.equals(subset.weights.index)
    effect, as_given = res.average_effect(), subset.average_effect()
    assert_allclose(effect.estimate, as_given.estimate)
    assert effect.std_err.item() >= as_given.std_err.item() - 1e-10
    for call in "balance", "overlap":
        assert_allclose(getattr(res, call)(), getattr(subset, call)(), atol=1e-10)
    assert res.baseline().equals(subset.baseline())


def test_several_arms_keep_those_with_a_chance_of_each():
    data = make_arms()
    kept = fit(data, "c + x").propensity.min(axis=1) >= 0.2
    res = fit(data, "c + x", None, estimand="ATE", trim=0.2)
    assert res.nobs == kept.sum() < len(data)
    assert "a propensity of 0.2 or more for every arm" in text(res)


def test_the_people_kept_are_named_and_the_others_counted(frame, tmp_path):
    res = fit(frame, "c + x", None, estimand="ATE", trim=0.3)
    left_out = len(frame) - res.nobs
    assert f"by trimming: {left_out}" in text(res)
    assert "in the people with a propensity from 0.3 to 0.7 (ATE)" in text(res)
    for table in res.average_effect(), res.potential_outcomes():
        assert "trimmed at 0.3" in table.columns.name
    page = words_of(res.report(tmp_path / "study.html"))
    assert f"chance of an arm {left_out} Analysed {res.nobs}" in page
    assert f"we left out {left_out} people whose estimated chance" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 10}, "above 0 and below 0.5"),
        ({"trim": (0.1, 0.9)}, "above 0 and below 0.5"),
        ({"trim": 0.1, "treatment": "z", "method": "unw"}, "needs propensities"),
        ({"trim": 0.3, "treatment": "z", "propensity": 0.2}, "leaves no rows"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(MIWOLSError, match=message):
        fit(frame, "c", **options)


@pytest.mark.parametrize(
    "options", [{"blip": "c"}, {"outcome": "d", "family": "binomial"}]
)
def test_a_function_with_zeros_has_a_report_that_agrees_with_itself(options, tmp_path):
    data = with_events(make_frame(1500))
    res = fit(data, "c + x", within, **options)
    kept, effect = int((res.weights > 0).sum()), res.average_effect("weighted")
    page = words_of(res.report(tmp_path / "study.html"))
    assert (
        f"with a weight of 0 {1500 - kept} Of all those, with weight {kept:,}" in page
    )
    assert f"The weights are 0 in {1500 - kept} rows" in text(res)
    # Each row has its counts, the unadjusted estimate and then the adjusted one.
    adjusted = r"[\d. ]+ \(\S+ to \S+\) (\d\.\d+)"
    [difference] = re.findall(f"difference, 1 vs 0 {adjusted}", page)
    assert difference == f"{effect.estimate.item():.3f}"
    means = [float(v) for v in re.findall(f"z = [01] {adjusted}", page)[:2]]
    assert_allclose(means[1] - means[0], effect.estimate, atol=1e-3)
    shown = text(res)
    assert shown.index("effect in the weighted population") < shown.index(
        "effect in all rows"
    )
    res.remove_data()
    assert text(res) == shown


def test_the_weighted_population_is_the_one_that_the_weights_reach(frame):
    res = fit(frame, "c + x", lambda z, p: 5 * np.abs(z - p), blip="c")
    effects = res.effects().estimate
    expected = np.average(effects, weights=res.weights)
    assert_allclose(res.average_effect("weighted", augment=True).estimate, expected)
