"""A finding warns if it can matter, once for each cause, and marks only its own."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import miwols
from tests import sound_designs
from tests.helpers import fit, make_frame, make_registry, model, text
from tests.reports import Page, table_named
from tests.test_checks.hearing import DAGGER, codes, heard, marked_rows, status
from tests.visit_helpers import strategy_model

RISKS = {"outcome": "Surv(time, died)", "horizon": 5, "family": "binomial"}
STATIC = {"never": 0, "always": 1}


@pytest.mark.parametrize(
    "design",
    [name for name, (size, *_) in sound_designs.DESIGNS.items() if size < 5000],
)
def test_a_sound_design_is_seldom_warned(design):
    """At the 3% that the benchmark allows, two of three has a chance of 0.3%."""
    assert sum(bool(sound_designs.codes_heard(design, seed)) for seed in range(3)) < 2


def with_certain_rows(rows, arm=1):
    data = make_frame(1500)
    return data.assign(r=data.index.isin(data.index[data.z == arm][:rows]))


@pytest.mark.parametrize("estimand", ["ATE", "ATT", None])
def test_a_level_with_one_row_is_only_a_note(estimand):
    res = fit(with_certain_rows(1), "c + r", None, estimand=estimand)
    assert status(res, "separation")[0] == "note" and not marked_rows(res)
    assert codes(res.average_effect) == []


def test_separation_marks_the_populations_that_have_those_rows():
    data = with_certain_rows(250, arm=0)
    treated = fit(data, "c + r", None, estimand="ATT")
    assert "outside the population" in status(treated, "separation")[1]
    table, said = heard(treated.average_effect, "all")
    assert [warning.code for warning in said] == ["separation"] and table.attrs[
        "doubted"
    ]
    everyone, said = heard(fit, data, "c + r", None, estimand="ATE")
    assert [warning.code for warning in said] == ["separation"]
    assert "doubted" not in everyone.average_effect("treated").attrs
    overlap, said = heard(fit, data, "c + r")
    assert status(overlap, "separation")[0] == "check" and not marked_rows(overlap)


@pytest.mark.usefixtures("without_figures")
def test_a_report_gives_one_cause_once(tmp_path):
    rows = np.arange(900)
    data = pd.DataFrame({"z": rows % 2, "c": np.sin(rows), "half": rows < 450})
    data["d"] = (rows % 9 == 0) & ((data.z == 0) | (rows < 60))
    res, _ = heard(fit, data, "c", outcome="d", family="binomial")
    page = Page(res.report(tmp_path / "a.html", by="half")).text
    assert page.count("events or non-events, where 10 are needed") == 1


def dropping_out(n, on_event, on_censoring):
    """Only the treated drop out by c, which the treatment ignores."""
    rng = np.random.default_rng(0)
    c, z = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n)
    event = rng.exponential(6 * np.exp(-on_event * c))
    end = rng.exponential(8 * np.exp(-on_censoring * c * z))
    return pd.DataFrame(
        {"c": c, "z": z, "time": np.minimum(event, end), "died": event <= end}
    ).assign(event=event)


def test_the_shift_that_censoring_is_blamed_for_is_that_of_its_cure():
    data = dropping_out(6000, 0.8, 1)
    res, said = heard(fit, data, "c", "ipw", **RISKS)
    assert [warning.code for warning in said] == ["dependent-censoring"]
    cured, _ = heard(fit, data, "c", "ipw", censoring="c * z", **RISKS)
    shifts = [
        abs(after.estimate / before.estimate - 1) * before.estimate / before.std_err
        for before, after in [
            [heard(r.average_effect)[0].iloc[0] for r in (res, cured)]
        ]
    ]
    stated = float(re.search(r"by (\d+\.\d) standard errors", str(said[0]))[1])
    assert stated == pytest.approx(shifts[0], rel=0.1)


def test_one_slope_for_censoring_warns_if_only_one_arm_drops_out_by_the_term():
    data = dropping_out(6000, 0.8, 1)
    _, [warning] = heard(fit, data, "c", "ipw", censoring="c", **RISKS)
    assert "more in one arm than in another" in str(warning)
    assert codes(fit, data, "c", "ipw", censoring="c * z", **RISKS) == []


def test_slight_dependence_in_a_large_study_is_only_a_note():
    res = fit(
        dropping_out(40_000, 0.02, 0.1).assign(other=1.0),
        "1",
        "ipw",
        treatment="z ~ c",
        **RISKS,
    )
    assert status(res, "dependent-censoring")[0] == "note"


def test_a_hazard_ratio_is_doubted_for_the_bias_that_censoring_gives_it():
    """The bias is the gap to the same people's ratio, had nobody dropped out."""
    data = dropping_out(30_000, 0.8, 1)
    res, _ = heard(fit, data, "c", "ipw", hazard=True, censoring="c", **RISKS)
    table, said = heard(res.hazard_ratio)
    [warning] = [warning for warning in said if warning.code == "dependent-censoring"]
    ratio, std_err = table.iloc[0, :2]
    whole = fit(data.assign(time=data.event, died=True), "c", "ipw", **RISKS)
    bias = np.log(ratio / whole.hazard_ratio().estimate.iloc[0]) / (std_err / ratio)
    stated = float(re.search(r"by (\d+\.\d) standard errors", str(warning))[1])
    assert stated == pytest.approx(abs(bias), abs=2)
    assert stated > 5


@pytest.mark.parametrize(
    "data",
    [lambda: dropping_out(4000, 0, 1), lambda: make_registry(2000, 0, "drop-out")],
)
def test_censoring_that_cannot_move_a_hazard_ratio_is_only_a_note(data):
    res = fit(data(), "c", hazard=True, **RISKS)
    assert codes(res.hazard_ratio) == []
    assert "the hazard ratio does not allow for" in " ".join(res.checks().finding)


def test_large_censoring_weights_warn_only_if_one_person_can_move_the_estimate():
    def study(n):
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"z": rng.integers(2, size=n), "far": rng.random(n) < 0.2})
        is_seen = ~data.far | (data.groupby(["z", "far"]).cumcount() % 80 == 0)
        data["y"] = np.where(is_seen, rng.normal(size=n), np.nan)
        return heard(fit, data, "1", "ipw", censoring="far")[0]

    assert status(study(600), "large-censoring-weights")[0] == "doubt"
    assert status(study(60_000), "large-censoring-weights")[0] == "note"


def closing(entry_effect=0.0):
    """Late entrants are cut off after two visits, and may have fewer events."""
    data = miwols.datasets.make_visits(8000, 3, seed=0).eval("late = id % 3 == 0")
    spared = data.late & (data.event == 1) & (data.id % 100 < 100 * entry_effect)
    data = data[~data.id.isin(data.id[spared])]
    data = data[~data.late | (data.visit < 2)]
    closes = data.late & (data.visit == 1)
    return data.assign(lost=data.lost | closes, event=data.event.mask(closes))


@pytest.mark.parametrize(
    ("censoring", "code"),
    [("lost ~ 1", "wrong-weights"), ("lost ~ late * C(visit)", "cannot-stay")],
)
def test_a_closing_date_is_only_a_note_for_strategies(censoring, code):
    res = strategy_model(closing(), censoring=censoring, strategies=STATIC).fit()
    assert status(res, code)[0] == "note" and not marked_rows(res)


def test_a_closing_date_warns_if_late_entrants_differ():
    options = {"censoring": "lost ~ late * C(visit)", "strategies": STATIC}
    _, said = heard(strategy_model(closing(0.8), **options).fit)
    assert [warning.code for warning in said] == ["cannot-stay"]
    assert "Give an earlier horizon=, or add late to the outcome" in str(said[0])
    assert codes(strategy_model(closing(0.8), horizon=0, **options).fit) == []
    # Nobody who stays is late, so the term cannot be told.
    added = strategy_model(closing(0.8), "event ~ age + last(lab) + late", **options)
    assert codes(added.fit) == ["term-not-followed"]


def test_a_case_control_study_counts_its_cases():
    res = sound_designs.case_control(4000, 0)
    assert status(res, "few-events")[0] == "ok"
    data = sound_designs.people(4000, 0)
    data = data[(data.rare == 0) | (data.z == 0) | (data.rare * data.z).cumsum().le(4)]
    weights = np.where(data.rare, 1, 20)
    built = model(
        data, "age", outcome="rare", family="binomial", sample_weights=weights
    )
    assert "as few as 4 events" in str(heard(built.fit)[1][0])


def test_a_few_failed_replicates_are_only_a_note():
    def study(rows):
        data = make_frame(200).assign(few=lambda d: d.groupby("z").cumcount() < rows)
        built = model(data, "few", blip="few")
        return heard(
            built.fit, "bootstrap", {"reps": 300, "seed": 0, "progress": False}
        )[0]

    rare, common = study(5), study(2)
    assert 0 < rare.cov_kwds["failed"] < 7 < common.cov_kwds["failed"]
    assert status(rare, "failed-replicates")[0] == "note"
    assert status(common, "failed-replicates")[0] == "doubt"


def test_a_test_of_interaction_is_marked_with_its_smallest_group():
    rng, n = np.random.default_rng(7), 1500
    data = pd.DataFrame(
        {"c": rng.normal(size=n), "z": np.arange(n) % 2, "sex": rng.integers(2, size=n)}
    )
    data = data.assign(d=rng.binomial(1, expit(0.5 * data.c - 1)), tiny=data.index < 14)
    res = fit(data, "c", outcome="d", family="binomial")
    figure, said = heard(res.plot_forest, ["sex", "tiny"])
    tests = [t.get_text() for t in figure.axes[0].child_axes[0].get_yticklabels()]
    tests = [text for text in tests if "interaction" in text]
    assert [text.endswith(DAGGER) for text in tests] == [False, True] and len(said) == 1
    varying, _ = heard(
        fit, data, "c", outcome="d", family="binomial", blip="sex + tiny"
    )
    assert codes(varying.heterogeneity_test, "sex") == []
    assert codes(varying.heterogeneity_test, "tiny") != []


def test_a_doubt_about_the_data_marks_every_kind_and_names_play_no_part():
    visits = miwols.datasets.make_visits(2000, 3, seed=0)
    visits["age"] = visits.age.mask(visits.id <= 40, 999)
    for names in ("never", "always"), ("age", "lab"):
        res, said = heard(
            lambda n=names: strategy_model(
                visits, strategies=dict(zip(n, [0, 1], strict=True))
            ).fit()
        )
        assert said[0].code == "missing-code" and len(marked_rows(res)) == 4


@pytest.mark.usefixtures("without_figures")
def test_a_code_in_the_outcome_marks_the_unadjusted_estimates_too(tmp_path):
    for column, is_crude_marked in ("y", True), ("c", False):
        data = make_frame()
        data.loc[:5, column] = 999
        res, _ = heard(fit, data, "c")
        *_, crude, adjusted, _ = table_named(
            res.report(tmp_path / "a.html"), "Table 1."
        )[-1]
        assert DAGGER in adjusted and (DAGGER in crude) == is_crude_marked


@pytest.mark.usefixtures("without_figures")
def test_a_doubt_about_the_hazard_ratio_leaves_the_risks_and_their_evalue(tmp_path):
    rng, z = np.random.default_rng(0), np.arange(3000) % 2
    time = np.where(z, rng.weibull(1.4, 3000), rng.weibull(0.7, 3000))
    data = pd.DataFrame(
        {"z": z, "time": time, "status": rng.choice(3, 3000, p=[0.02, 0.49, 0.49])}
    )
    options = RISKS | {"outcome": "Surv(time, status, cause=1)", "horizon": 0.8}
    path = fit(data, "1", "ipw", **options).report(tmp_path / "a.html")
    marked = [row[0] for row in table_named(path, "Table 1.") if DAGGER in row[-2]]
    assert marked == ["Cause-specific hazard ratio, 1 vs 0"]
    assert "to unmeasured confounding|" in Page(path).text


def test_another_librarys_warning_is_not_the_studys(tmp_path):
    res = fit(make_frame(), "c")
    path, said = heard(res.report, tmp_path / "a.html", labels={"c": "\u5e74\u9f62"})
    assert not any(isinstance(warning, miwols.MIWOLSWarning) for warning in said)
    assert "There were none." in Page(path).text


def test_a_dose_curve_of_a_risk_stays_in_bounds_or_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"c": rng.normal(size=3000)})
    data["a"] = data.c + rng.normal(size=3000)
    data["y"] = rng.binomial(1, expit(data.a - 2.5))
    res = fit(data, "c", "gest", treatment="a ~ c", dose="linear")
    assert codes(res.dose_response) == ["risk-out-of-range"]
    assert codes(res.dose_response, [0, 1]) == []


def test_two_scores_in_cbind_are_not_silently_people():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(450, 40, (600, 2)).round(), columns=["read", "math"])
    data = data.assign(c=rng.normal(size=600), z=data.index % 2)
    built = model(data, "c", outcome="cbind(read, math)")
    assert codes(built.fit) == ["overdispersed-counts"]
    assert codes(built.fit, "cluster", {"groups": data.index}) == []


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize(
    ("terms", "treatment", "right"),
    [("1", "z ~ c", "treatment"), ("c", "z ~ 1", "outcome")],
)
def test_one_model_with_no_terms_is_not_called_doubly_robust(
    terms, treatment, right, tmp_path
):
    data = make_frame().assign(d=lambda d: d.y > 5)
    res, _ = heard(
        fit, data, terms, "ipw", treatment=treatment, outcome="d", family="binomial"
    )
    page = Page(res.report(tmp_path / "a.html")).text
    assert f"singly robust: the {right} model must be right" in page
    assert "is doubly robust" not in page and "are doubly robust" not in text(res)
