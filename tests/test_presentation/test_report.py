"""The baseline table and the report."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.stats.weightstats import DescrStatsW

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from tests.helpers import fit, make_frame, model, with_events
from tests.reports import Page

BEFORE, AFTER = "Before weighting", "After weighting"


def test_the_baseline_is_that_of_pandas(frame):
    res = fit(frame, "c + b + x + g", "ipw")
    table, balance = res.baseline(numeric=True), res.balance()
    for arm, own in frame.groupby("z"):
        before, after = (
            table.T.loc[when].loc[f"z = {arm}"].T for when in (BEFORE, AFTER)
        )
        assert before.loc[("Rows", ""), "count"] == len(own)
        assert_allclose(
            before.loc[("x", "mean (SD)")], own.x.agg(["count", "mean", "std"])
        )
        assert_allclose(before.loc[("b", "1")][:2], [own.b.sum(), own.b.mean()])
        assert_allclose(
            before.loc["g", "count"], own.g.value_counts(dropna=False).sort_index()
        )
        assert_allclose(
            before.loc["g", "mean"][:3], own.g.value_counts(True).sort_index()
        )
        weights = res.weights[own.index]
        assert_allclose(
            after.loc[("c", "mean (SD)"), "mean"], DescrStatsW(own.c, weights).mean
        )
        variance = np.cov(own.c, aweights=weights)
        assert_allclose(after.loc[("c", "mean (SD)"), "sd"] ** 2, variance)
        size = res.overlap().loc[("all", arm), "effective_size"]
        assert_allclose(after.loc[("Rows", ""), "count"], size)
    assert_allclose(table[BEFORE, "SMD", ""][1:], balance.smd_before)
    assert_allclose(table[AFTER, "SMD", ""][1:], balance.smd_after)


def test_the_baseline_reads_as_a_paper_has_it(frame):
    data = frame.assign(tiny=frame.c / 1000, site=frame.index % 50)
    labels = {"x": "Income", "z = 0": "Control", "g: a": "First"}
    table = fit(data, "x + g + tiny + C(site)").baseline(labels=labels)
    control, shown = data[data.z == 0], table[BEFORE, "Control"]
    assert (
        shown["Income", "mean (SD)"]
        == f"{control.x.mean():.1f} ({control.x.std():.1f})"
    )
    gaps = control.x.isna()
    assert shown["Income", "missing"] == f"{gaps.sum()} ({gaps.mean():.1%})"
    assert re.fullmatch(r"\d\d\.\d%", table[AFTER, "Control"]["g", "First"])
    assert re.search(r"\(0\.00\d\d+\)", shown["tiny", "mean (SD)"])
    assert table.loc["site"].index.tolist() == ["50 levels"]
    assert set(table[AFTER, "SMD"]) == {"", "0.000"}
    assert fit(data).baseline("v").index.levels[0].tolist() == ["Rows", "v"]
    with pytest.raises(MIWOLSError, match="no column 'w'"):
        fit(data).baseline(["w"])


@pytest.mark.filterwarnings("ignore:More imputations")
def test_the_baseline_shows_what_was_seen_and_not_what_was_imputed(frame):
    imputed = fit(frame, impute=miwols.Impute(["x", "g"], 3)).baseline()
    arms = ["z = 0", "z = 1"]
    assert imputed[BEFORE][arms].equals(fit(frame).baseline()[BEFORE][arms])


def study_data():
    data = with_events(make_frame(600))
    return data.assign(
        arm=np.where(data.index % 7 < 2, "c", data.z.map({0: "a", 1: "b"})),
        amount=data.z + np.sin(data.index),
        gappy=data.y.mask(data.index % 9 == 0),
        site=data.index % 60,
        w=data.index % 3,
    )


STUDIES = {
    "plain": ({}, "overlap weights", "a logistic regression on g, c and x"),
    "modifier": ({"blip": "c", "method": "gest"}, "allowed to vary with c", "z:c"),
    "risks": ({"outcome": "d", "family": "binomial"}, "Risk ratio, 1 vs 0", "E-value"),
    "rates": ({"outcome": "k", "family": "poisson", "exposure": "t"}, "the rate of k"),
    "times": (
        {"outcome": "Surv(t, d)", "horizon": 2, "censoring": "c"},
        "the mean time without d, up to t = 2",
        "each arm's Cox model on c",
    ),
    "dropouts": ({"outcome": "gappy", "censoring": "c"}, "missing for 67 people"),
    "arms": (
        {"treatment": "arm ~ c + x", "method": "aipw"},
        "arm = b and arm = c, each compared with",
    ),
    "dose": (
        {"treatment": "amount ~ c", "method": "gest", "dose": "quadratic"},
        "quadratic in the dose",
    ),
    "imputed": ({"impute": miwols.Impute("x", 3)}, "We imputed x", "3 imputations"),
    "complete": (
        {"missing": "drop", "sample_weights": "w"},
        "lacked x or g were left out",
        "a missing confounder or a sample weight of 0",
    ),
    "patterns": ({"missing": "pattern"}, "in each pattern"),
    "known": ({"treatment": "z", "propensity": 0.5}, "known by design"),
    "unweighted": ({"treatment": "z", "method": "unw"}, "singly robust"),
    "learners": (
        {
            "method": "aipw",
            "learners": miwols.CrossFit(LogisticRegression(), LinearRegression()),
        },
        "machine learning (LogisticRegression)",
    ),
}


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_report_states_what_was_fitted(tmp_path, name):
    options, *phrases = STUDIES[name]
    res = model(study_data(), **options).fit()
    page = Page(res.report(tmp_path / "study.html", by="b"))
    headings = "Warnings", "Flow of people", "Baseline", "Balance", "Sensitivity"
    for phrase in (
        *phrases,
        *headings,
        (f"miwols {miwols.__version__}"),
        "A causal reading assumes",
    ):
        assert phrase in page.text
    sources = [
        own[key] for _, own in page.tags for key in ("src", "href") if key in own
    ]
    assert sources
    assert all(source.startswith("data:image/svg") for source in sources)
    assert not re.search(r"\bnan\b", page.text)


@pytest.mark.usefixtures("without_figures")
def test_a_report_has_the_estimates_the_flow_and_every_warning(tmp_path):
    data = study_data()
    with pytest.warns(MIWOLSWarning) as caught:
        res = model(data, outcome="gappy", subset=data.index < 500).fit(
            "cluster", {"groups": "site"}
        )
    text = Page(res.report(tmp_path / "study.html", alpha=0.1)).text
    listed = text.partition("|Warnings|")[2].partition("|Methods|")[0]
    assert [warning.message.code for warning in caught] == ["dropped-rows"]
    assert "rows with no outcome" in listed and "censoring=" not in listed
    found = res.average_effect("overlap", alpha=0.1).iloc[0]
    assert (
        f"{found.estimate:.3f} |({found.ci_lower:.3f} to {found.ci_upper:.3f})"
    ) in text
    assert "90% interval" in text
    flow = (
        "600",
        "outside the subset|100",
        "no outcome or no treatment|56",
        "Analysed|444",
    )
    assert all(step in text for step in flow)
    assert "cluster-robust sandwich, with 60 groups" in text
    # Those that only the report's own calls bring up are in it too.
    small = fit(data.assign(few=data.index < 12))
    assert (
        "cannot be trusted" in Page(small.report(tmp_path / "few.html", by="few")).text
    )


def test_a_report_has_no_row_and_needs_them_all(tmp_path, frame):
    data = frame.set_axis([f"person{i}" for i in frame.index])
    data.loc["person7", ["y", "c"]] = 7.654321, 1.234567
    res = fit(data)
    text = Page(res.report(tmp_path / "study.html")).text
    assert not re.search(r"person\d|7\.65|1\.23[45]", text)
    res.remove_data()
    with pytest.raises(MIWOLSError, match="remove_data"):
        res.report(tmp_path / "bare.html")
    assert not (tmp_path / "bare.html").exists()


def test_a_report_without_matplotlib_says_what_it_lacks(tmp_path, frame, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "for want of matplotlib" in Page(fit(frame).report(tmp_path / "a.html")).text


def test_a_stage_has_a_baseline_but_no_report_of_its_own(frame, tmp_path):
    stages = [miwols.Stage("b ~ c"), miwols.Stage("z ~ x", "~ x")]
    stage = miwols.RegimeModel.from_formula("y", frame, stages=stages).fit().stages[1]
    pd.testing.assert_frame_equal(stage.baseline(), fit(frame, "x").baseline())
    with pytest.raises(MIWOLSError, match="one decision"):
        stage.report(tmp_path / "study.html")
