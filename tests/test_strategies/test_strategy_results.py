"""The warnings, diagnostics, summary, report and saved files of strategies."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError
from miwols.datasets import make_visits
from tests.helpers import text
from tests.visit_helpers import TERMS, strategy_model

pytestmark = pytest.mark.filterwarnings("error::miwols.MIWOLSWarning")
STATIC = {"never": 0, "always": 1}


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


def test_overlap_describes_the_weights(visits):
    res = strategy_model(visits, horizon=2).fit()
    assert res.weights[visits.visit == 3].isna().all(axis=None)
    for (strategy, visit), row in res.overlap().iterrows():
        weights = res.weights[strategy][visits.visit == visit]
        events = visits.event[weights.index[weights > 0]]
        size = weights.sum() ** 2 / (weights**2).sum()
        assert_allclose(row, [len(events), events.sum(), weights.max(), size])


def test_balance_compares_followers_with_those_who_had_followed(visits):
    res = strategy_model(visits).fit()
    weights, here = res.weights["always"], visits.visit == 2
    arriving = weights.groupby(visits.id).shift()[here]
    age = visits.age[here]
    target, followers = arriving, arriving * (weights[here] > 0)
    sd = np.sqrt(np.mean([np.cov(age, aweights=w) for w in (target, followers)]))
    gaps = [
        np.average(age, weights=w) - np.average(age, weights=target)
        for w in (followers, weights[here])
    ]
    table = res.balance()
    assert_allclose(table.loc[("always", 2, "age")].iloc[:2], gaps / sd)
    assert list(table.loc["always"].loc[2].index) == [
        "age",
        "last(lab)",
        "missing(lab)",
    ]


def test_a_large_factor_is_one_row_of_balance():
    data = make_visits(6000, 2, seed=0).eval("clinic = id % 40")
    options = {
        "treatment": f"drug ~ {TERMS} + lag(drug) + C(clinic)",
        "strategies": STATIC,
    }
    res = strategy_model(data, f"event ~ {TERMS} + C(clinic)", **options).fit()
    worst = res.balance().loc[("always", 0, "C(clinic): worst of 40 levels")]
    assert 0 < abs(worst.smd_after) < abs(worst.smd_before) < 0.2


def test_few_followers_or_events_or_clusters_warn(visits):
    few = strategy_model(visits[visits.id <= 100], "event ~ 1", strategies=STATIC)
    assert "'always' cannot be trusted: at visit = 2 it rests on an effective" in said(
        few.fit
    )
    rare = visits[~visits.id.isin(visits.id[visits.event == 1][12:])]
    assert "followers have only" in said(strategy_model(rare, "event ~ 1").fit)
    built = strategy_model(visits.eval("clinic = id % 20"))
    assert "clusters" in said(lambda: built.fit("cluster", {"groups": "clinic"}))
    assert not said(lambda: built.fit("cluster", {"groups": "clinic"}, use_t=True))
    assert "'never' may be short" in text(built.fit("HC0"))


def test_a_level_that_no_follower_has_warns(visits):
    finding = "'always' cannot tell the effect of 'odd' at visit = 0"
    is_odd = (visits.visit == 0) & (visits.drug == 0)
    built = strategy_model(
        visits.assign(odd=is_odd & (visits.id % 3 == 0)), f"event ~ {TERMS} + odd"
    )
    assert finding in said(built.fit)
    few = visits.assign(odd=is_odd & (visits.id % 90 == 0))
    built = strategy_model(few, f"event ~ {TERMS} + odd")
    assert not said(built.fit) and finding in text(built.fit())


def test_people_who_could_not_follow_warn():
    data = make_visits(3000, 3, seed=0).eval("allergic = id % 5 == 0")
    data["drug"] *= ~data.allergic
    treatment = f"drug ~ C(visit) + {TERMS} + lag(drug) + allergic"
    told = said(strategy_model(data, treatment=treatment, strategies=STATIC).fit)
    assert "Positivity is in doubt for 'always': at visit = 0, 20%" in told
    assert "never" not in told


def test_a_switch_that_few_make_at_once_warns():
    built = strategy_model(make_visits(2000, 24, seed=0))
    told = said(built.fit)
    assert (
        "'once low' cannot be trusted" in told and "a 10% chance of following" in told
    )
    assert "'never'" not in told


def test_a_treatment_model_without_the_last_treatment_warns():
    built = strategy_model(make_visits(2000, seed=0), treatment=f"drug ~ {TERMS}")
    assert "such as lag(drug)" in said(built.fit)


def test_a_bare_lab_value_warns_only_if_its_last_value_matters():
    data = make_visits(4000, seed=0)
    options = {"censoring": "lost ~ age", "treatment": "drug ~ age + lab + lag(drug)"}
    built = strategy_model(data, "event ~ lab", **options)
    assert "Write last(lab) in place of lab" in said(built.fit)
    noise = np.random.default_rng(0).normal(size=len(data))
    data["other"] = np.where(data.index % 3, noise, np.nan)
    assert not said(strategy_model(data, f"event ~ {TERMS} + other").fit)


def test_the_summary(visits):
    res = strategy_model(visits).fit()
    shown = text(res)
    assert shown.startswith(
        "This analysis estimates the effect of the strategies 'always' and 'once low', "
        "each compared with 'never', on the risk of event by the end of visit = 3"
    )
    for part in "never 0.2584 0.054", "always vs never 0.6086", "People: 1000", "HC3":
        assert part in shown
    assert f"Lost: {visits.lost.sum()}" in shown
    assert f"lab {visits.lab.isna().sum()}" in shown
    assert "1,000 people" in repr(res) and "last(lab)" in repr(res.model)
    assert "no weights to mend" in text(strategy_model(visits, weighting="unw").fit())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.model.fit("CR2"), "not available for strategies"),
        (lambda res: res.model.fit("HC2", use_t=True), "only for cov_type='cluster'"),
        (lambda res: res.model.fit("cluster"), "needs the clusters"),
        (lambda res: res.model.fit("cluster", {"groups": "visit"}), "id = 1 has a new"),
        (lambda res: res.average_effect(by="drug"), "fixed at the start"),
        (lambda res: res.average_effect(by=[1, 2]), "each of the data's 3,419 rows"),
        (lambda res: res.average_effect("treated"), "no meaning for a strategy"),
        (lambda res: res.average_effect(scale="hazard"), "Unknown scale"),
        (lambda res: res.survival(7), "must be a visit"),
        (lambda res: res.survival([]), "empty"),
        (lambda res: res.report(None), "file's name"),
        (lambda res: miwols.StrategyModel(), "from_formula"),
    ],
)
def test_bad_calls(visits, call, message):
    with pytest.raises(MIWOLSError, match=message):
        call(strategy_model(visits).fit())


def test_one_strategy_has_no_contrast(visits, tmp_path):
    res = strategy_model(visits, strategies={"always": 1}).fit()
    assert (
        "isk difference" not in text(res) + res.report(tmp_path / "a.html").read_text()
    )
    with pytest.raises(MIWOLSError, match="only one strategy"):
        res.average_effect()


def test_the_plot_draws_the_curves_at_the_next_visit(visits):
    pytest.importorskip("matplotlib")
    res = strategy_model(visits.assign(visit=6 * visits.visit)).fit()
    [ax] = res.plot_survival(labels={"never": "No drug"}).axes
    assert ax.lines[0].get_label() == "No drug"
    assert_allclose(ax.lines[0].get_xdata(), [0, 6, 12, 18, 24])
    assert_allclose(ax.lines[0].get_ydata(), [1, *res.survival().estimate[::3]])
    assert {"448", "188"} <= {note.get_text() for note in ax.texts}


def test_the_report(visits, tmp_path):
    data = visits.assign(id="patient" + visits.id.astype(str), few=visits.id < 100)
    res = strategy_model(data, strategies={"<b>no": 0, "yes": 1}).fit()
    page = res.report(tmp_path / "a.html", by="few", labels={"drug": "ART"}).read_text()
    for part in "0.258", "&lt;b&gt;no", "strategies of ART", "per-protocol", "E-value":
        assert part in page
    assert "in few = True cannot be trusted" in page
    assert "<b>no" not in page and "patient" not in page


FITS = {
    "plain": ({}, ()),
    "clusters": (
        {"sample_weights": "age"},
        ("cluster", {"groups": ["age", "id"]}, True),
    ),
    "bootstrap": ({"weighting": "unw"}, ("bootstrap", {"reps": 3, "progress": False})),
    "dates": ({"time": "date", "cause": 1}, ()),
    "function": ({"formula": "event ~ np.sqrt(last(lab)) + ever(drug)"}, ()),
}


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.parametrize("kind", FITS)
def test_saving(visits, kind):
    options, arguments = FITS[kind]
    data = visits.assign(
        id="patient" + visits.id.astype(str),
        date=pd.Timestamp("2020-01-01") + pd.to_timedelta(visits.visit, "D"),
    )
    res = strategy_model(data, **options).fit(*arguments)
    whole, bare = io.BytesIO(), io.BytesIO()
    res.save(whole)
    res.save(bare, remove_data=True)
    assert b"patient" not in whole.getvalue() and len(bare.getvalue()) < 6000
    assert b"miwols._" not in whole.getvalue()
    loaded, stripped = (
        miwols.StrategyResults.load(io.BytesIO(f.getvalue())) for f in (whole, bare)
    )
    for other in loaded, stripped, pickle.loads(pickle.dumps(stripped)):
        assert text(other) == text(res)
        pd.testing.assert_frame_equal(other.overlap(), res.overlap())
        assert_allclose(
            other.average_effect(scale="ratio"), res.average_effect(scale="ratio")
        )
    for call in (
        lambda r: r.survival(),
        lambda r: r.weights,
        lambda r: r.balance(),
        lambda r: r.average_effect(by=visits.id % 2),
        lambda r: r.model.fit("HC0").potential_outcomes(),
    ):
        pd.testing.assert_frame_equal(call(loaded), call(res))
        with pytest.raises(MIWOLSError, match="remove_data"):
            call(stripped)
    res.remove_data()
    assert not hasattr(res, "weights")
