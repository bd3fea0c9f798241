"""Slips that the data shows: each is told, its cure works, and its twin is quiet."""

import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import miwols
from miwols._checks.catalogue import checks
from miwols._inference.materiality import MATERIAL_SHIFT
from tests.helpers import STAGES, make_two_stages

RISK = {"horizon": 5, "family": "binomial"}
SLIPS = {code for code, check in checks().items() if check.topic == "slips"}


def heard(outcome, terms, data, cov=(), kind=miwols.MIWOLSModel, **options):
    """Give the results, and the text of each warning of a slip by its code."""
    options = {"treatment": f"z ~ {terms}", "estimand": "ATE"} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = kind.from_formula(f"{outcome} ~ {terms}", data, **options).fit(*cov)
    assert all(issubclass(w.category, miwols.MIWOLSWarning) for w in caught)
    told = [(w.message.code, str(w.message)) for w in caught]
    told = [(code, text) for code, text in told if code in SLIPS]
    assert len(told) == len(dict(told))
    return res, dict(told)


def effect(res):
    return res.average_effect().iloc[0, :2].to_numpy(float)


def status(res, code):
    [given] = res.checks().query("code == @code")["status"]
    return given


def people(n=3000):
    """The treatment adds 1 to y, and multiplies the hazard of death by 0.5."""
    rng = np.random.default_rng(0)
    x, lab, noise = rng.normal(size=(3, n))
    z = rng.binomial(1, expit(0.6 * x))
    untreated = rng.exponential(5 * np.exp(-0.5 * x))
    death, end = untreated * 2**z, rng.uniform(3, 15, n)
    return pd.DataFrame(
        {"x": x, "z": z, "lab": lab, "y": x + z + noise, "chance": rng.random(n)}
        | {"untreated": untreated, "death": death, "end": end, "died": 1 * (death <= 5)}
        | {"time": np.minimum(death, end), "event": 1 * (death <= end)}
    )


@pytest.mark.parametrize(
    ("outcome", "options", "also_blank"),
    [
        ("died", {"family": "binomial"}, 0),
        ("I(1 - died)", {"family": "binomial"}, 0.03),
        ("Surv(time, event)", RISK, 0.3),
        ("np.minimum(death, 5)", {}, 0.3),
        ("I(-np.minimum(death, 5))", {}, 0.3),
    ],
)
def test_gaps_from_early_deaths(outcome, options, also_blank):
    data = people()
    late = data.lab.mask((data.death < 1) | (data.chance < also_blank))
    # Columns that are blank together are one cause.
    data = data.assign(late=late, twin=late * data.end)
    res, told = heard(outcome, "x + late + twin", data, **options)
    assert list(told) == ["gaps-from-outcome"]
    assert "'late', 'twin'" in told["gaps-from-outcome"]
    cured, error = effect(heard(outcome, "x", data, **options)[0])
    assert abs(effect(res)[0] - cured) > MATERIAL_SHIFT * error


@pytest.mark.parametrize(
    ("outcome", "options"),
    [("died", {"family": "binomial"}), ("Surv(time, event)", RISK), ("y", {})],
)
def test_gaps_that_only_predict_the_outcome(outcome, options):
    data = people()
    data["lab"] = data.lab.mask(data.chance < expit(3 * data.x - 1))
    res, told = heard(outcome, "x + lab", data, **options)
    assert not told
    assert status(res, "gaps-from-outcome") == "ok"


def test_gaps_that_cannot_move_the_effect_are_a_note():
    data = people()
    # Each person has a double in the other arm.
    data = pd.concat([data.assign(z=0), data.assign(z=1)], ignore_index=True)
    data["lab"] = data.lab.mask(data.death < 1)
    res, told = heard("died", "x + lab", data, family="binomial")
    assert not told
    assert status(res, "gaps-from-outcome") == "note"


def test_immortal_time_and_its_landmark():
    data = people(6000)
    data["z"] *= data.untreated > 1
    data["time"] = np.minimum(data.untreated, data.end)
    data["event"] = data.untreated <= data.end
    res, told = heard("Surv(time, event)", "x", data, **RISK)
    assert "about time 1," in told.pop("immortal-time")
    assert not told
    assert effect(res)[0] < -4 * effect(res)[1]
    res, told = heard("Surv(time - 1, event)", "x", data, subset=data.time > 1, **RISK)
    assert not told
    assert abs(effect(res)[0]) < 3 * effect(res)[1]


def test_a_strong_benefit_is_not_immortal_time():
    data = people()
    death = data.untreated * 20**data.z
    data = data.assign(time=np.minimum(death, data.end), event=death <= data.end)
    assert not heard("Surv(time, event)", "x", data, **RISK)[1]


@pytest.mark.parametrize(
    ("made", "words"),
    [("z * x", "times 'x'"), ("z * exp(y)", "one value where z = 0")],
)
def test_columns_made_from_the_treatment(made, words):
    data = people().eval("y = y + z * (x + 1)")
    data["made"] = data.eval(made).clip(upper=20)
    _, told = heard("y", "x + made", data, treatment="z ~ x")
    assert words in told["made-from-treatment"]


def test_product_with_a_dose():
    data = people().eval("z = x + lab").eval("made = z * end")
    options = {"kind": miwols.GEstimationModel, "dose": "linear", "estimand": None}
    _, told = heard("y", "x + end + made", data, treatment="z ~ x", **options)
    assert "times 'end'" in told["made-from-treatment"]
    assert not heard("y", "x + end", data, **options)[1]


@pytest.mark.parametrize(
    ("outcome", "made", "options"),
    [
        ("y", lambda d: (22 * d.y).round(), {}),
        ("y", lambda d: np.exp(-d.y / 3).mask(d.chance < 0.2), {}),
        ("y", lambda d: pd.cut(d.y, [-9, 0, 1, 9], labels=list("bca")).astype(str), {}),
        ("I(y > 1)", lambda d: d.y.copy(), {}),
        ("Surv(time, event)", lambda d: (12 * d.time).round(), {"horizon": 5}),
    ],
)
def test_columns_made_from_the_outcome(outcome, made, options):
    data = people().assign(made=made)
    if outcome == "I(y > 1)":
        data, outcome = data.assign(high=1 * (data.y > 1)), "high"
    res, told = heard(outcome, "x + made", data, **options)
    assert "'made'" in told["made-from-outcome"]
    assert res.average_effect().attrs["doubted"]


def test_strong_predictors_are_not_made_from_the_outcome():
    data = people().assign(before=lambda d: d.y - 0.02 * (d.z + d.lab))
    assert not heard("y", "x + before", data)[1]
    data["species"] = data.chance < 0.5
    assert not heard("I(y + 30 * species)", "x + species", data)[1]
    # A level with no events is in step with the outcome too.
    data["died"] *= data.species
    assert not heard("died", "x + species", data)[1]


@pytest.mark.parametrize(
    ("labels", "term"),
    [(["alive", "relapse", "died"], "s == 'relapse'"), ([0, 2, 1], "s == 2")],
)
def test_deaths_taken_as_censored(labels, term):
    data = people()
    relapse = -8 * np.log(data.chance)
    first = np.argmin([data.end, relapse, data.death], axis=0)
    data["time"], data["s"] = np.minimum(data.time, relapse), np.take(labels, first)
    _, told = heard(f"Surv(time, {term})", "x", data, **RISK)
    cure, confirmation = re.findall(r"write (Surv.*?\))\. ", told["deaths-as-censored"])
    res, told = heard(cure, "x", data, **RISK)
    assert not told
    truth = [np.mean(relapse <= np.minimum(5, data.untreated * k)) for k in (1, 2)]
    assert_allclose(res.potential_outcomes()["estimate"], truth, atol=0.03)
    assert not heard(confirmation, "x", data, **RISK)[1]


def test_other_endings_that_do_not_matter():
    data = people()
    for other, share, expected in ("moved away", 0.5, []), ("died", 0.003, ["note"]):
        ending = np.where(data.chance < share, other, "alive")
        data["s"] = np.where(data.event, "relapse", ending)
        res, _ = heard("Surv(time, s == 'relapse')", "x", data, **RISK)
        table = res.checks().query("code == 'deaths-as-censored'")
        assert table["status"].tolist() == expected


def test_time_at_risk_that_ends_at_the_event():
    data, rate = people(20_000), {"family": "poisson", "exposure": "time"}
    _, told = heard("event", "x", data, **rate)
    assert "Surv(time, event)" in told["time-ends-at-event"]
    # A rare event shortens almost nobody's time.
    death = 50 * data.death
    rare = data.assign(time=np.minimum(death, data.end), event=1 * (death <= data.end))
    assert status(heard("event", "x", rare, **rate)[0], "time-ends-at-event") == "note"
    fixed = data.assign(time=data.end)
    assert status(heard("event", "x", fixed, **rate)[0], "time-ends-at-event") == "ok"


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [(1, 2, [7, 9]), (1, 5, [9]), (18, 85, [98, 99]), (40, 69, [-1])],
)
def test_codes_in_a_spike(low, high, codes):
    data, rng = people(), np.random.default_rng(1)
    real, is_code = rng.integers(low, high + 1, len(data)), data.chance < 0.1
    acts = np.where(is_code, 0, (real - real.mean()) / real.std())
    data["z"] = rng.binomial(1, expit(acts))
    data["y"] = data.z + 2 * acts + data.lab
    data["v"] = np.where(is_code, rng.choice(codes, len(data)), real)
    _, told = heard("y", "v", data)
    assert f"in {is_code.sum()} rows" in told["code-spike"]
    res, told = heard("y", "v", data.replace({"v": codes}, np.nan))
    assert not told
    assert abs(effect(res)[0] - 1) < 3 * effect(res)[1]
    assert not heard("y", f"v + I(v >= {codes[0]}) + I(v < 0)", data)[1]


@pytest.mark.parametrize(
    "values", [range(10), range(18, 100), [-1, 0, 1], [0, 3, 6, 9], [0, 1, 2, 3, 7]]
)
def test_real_values_that_look_like_codes(values):
    data = people().assign(v=lambda d: np.take(values, d.index % len(values)))
    assert "code-spike" not in heard("y", "x + v", data)[0].checks()["code"].tolist()


@pytest.mark.parametrize(
    ("terms", "name"), [("sex", "patient_id"), ("x + visit", "who"), ("a + b", "who")]
)
def test_repeated_people(terms, name):
    data = people(400).assign(sex=lambda d: d.index % 2, **{name: range(400)})
    data = data.assign(a=(10 * data.x).round(), b=(20 * data.lab).round())
    data = pd.concat([data.assign(visit=v) for v in range(4)], ignore_index=True)
    data["y"] += np.random.default_rng(1).normal(0, 0.5, len(data))
    res, told = heard("y", terms, data)
    [ratio] = re.findall(r"about ([\d.]+) times", told["repeated-people"])
    clustered, told = heard("y", terms, data, ("cluster", {"groups": name}))
    assert not told
    assert float(ratio) == pytest.approx(effect(clustered)[1] / effect(res)[1], abs=0.2)


def test_ties_and_identifiers_that_do_no_harm():
    data = people().assign(site_id=lambda d: d.index % 100)
    data["age"] = (10 * data.x).round()
    data["squared"], data["y"] = data.age**2, data.y + 3 * np.sin(data.age)
    assert not heard("y", "age + squared", data)[1]


def cells():
    data = people().assign(a=lambda d: d.x.round().clip(-1, 1), b=lambda d: d.index % 3)
    table = data.groupby(["a", "b", "z"], as_index=False).agg(
        s=("died", "sum"), risk=("died", "mean"), y=("y", "mean"), n=("y", "size")
    )
    return data, table


def test_proportions_with_their_denominators():
    data, table = cells()
    _, told = heard("risk", "a + b", table, freq_weights="n", family="binomial")
    [cure] = re.findall(r"cbind.*\)", told["proportions-as-people"])
    res, told = heard(cure, "a + b", table)
    assert not told
    expected = heard("died", "a + b", data, family="binomial")[0]
    assert_allclose(effect(res), effect(expected))
    _, told = heard("risk", "a + b", table, freq_weights="n", collapse=True)
    assert list(told) == ["proportions-as-people"]


def test_means_and_survey_weights_as_counts():
    data, table = cells()
    data["n"] = 200 + (3000 * data.chance).round()
    for outcome, terms, rows in (
        ("y", "a", table),
        ("y", "a", data),
        ("died", "x", data),
    ):
        terms += " + b"
        _, told = heard(outcome, terms, rows, freq_weights="n")
        assert list(told) == ["counts-of-one-outcome"]
    counted = data.assign(y=data.y.round()).value_counts(["a", "b", "z", "y"])
    assert not heard("y", "a + b", counted.reset_index(), freq_weights="count")[1]


def test_people_counted_twice():
    _, table = cells()
    _, told = heard("cbind(s, n - s)", "a", table, freq_weights="n")
    assert list(told) == ["counted-twice"]
    assert not heard("cbind(s, n - s)", "a", table.assign(k=2), freq_weights="k")[1]


@pytest.mark.parametrize(("label", "terms"), [("Total", "a + b"), (None, "a")])
def test_total_rows(label, terms):
    data, table = cells()
    margin = table.groupby(["a", "z"], as_index=False)[["s", "n"]].sum().assign(b=label)
    both = pd.concat(
        [table.assign(b="site " + table.b.astype(str)), margin], ignore_index=True
    )
    both = both[["a", "b", "z", "s", "n"]]
    _, told = heard("cbind(s, n - s)", terms, both)
    [kept] = re.findall(r"subset=(.*)\. ", told["total-rows"])
    res, told = heard("cbind(s, n - s)", terms, both, subset=eval(kept, {"data": both}))
    assert (res.nobs, told) == (len(data), {})
    # A level may really have such a name.
    named = table.assign(b=table.b.map({0: "Total", 1: "Partial", 2: "Other"}))
    assert not heard("cbind(s, n - s)", terms, named)[1]


@pytest.mark.parametrize(
    ("outcome", "options"), [("cbind(s, n - s)", {}), ("y", {"freq_weights": "n"})]
)
def test_counts_with_no_rows(outcome, options):
    _, table = cells()
    with pytest.raises(miwols.MIWOLSError, match="no rows"):
        heard(outcome, "a", table, subset=table.n < 0, **options)


@pytest.mark.parametrize(
    "censoring", ["lost", "~ x + seen", "lost ~ x", True, np.ones(300)]
)
def test_a_flag_given_as_censoring(censoring):
    data = people(300).assign(lost=lambda d: 1 * (d.chance < 0.2))
    data = data.assign(y=data.y.mask(data.lost == 1), seen=data.lost == 0)
    with pytest.raises(miwols.MIWOLSError, match="takes what predicts that loss"):
        heard("y", "x", data, censoring=censoring)


def test_transforms_of_labelled_numbers():
    data, file = people(300).drop(columns="end"), io.BytesIO()
    data["grade"] = data.index % 3 + 1
    data["age"] = np.where(data.chance < 0.1, 99, 40 + data.index % 30)
    labels = {"grade": {1: "low", 2: "mid", 3: "high"}, "age": {99: "refused"}}
    data.to_stata(file, value_labels=labels)
    labelled = pd.read_stata(io.BytesIO(file.getvalue()))
    for term in "np.log(grade)", "I(grade > 1)", "center(grade)":
        with pytest.raises(miwols.MIWOLSError, match="convert_categoricals=False"):
            heard("y", term, labelled)
    with pytest.raises(miwols.MIWOLSError, match="Cannot evaluate"):
        heard("y", "I(grade.nonsense())", labelled)
    with pytest.warns(miwols.MIWOLSWarning, match="unknown-as-answer"):
        miwols.MIWOLSModel.from_formula("y ~ I(age > 50)", labelled, treatment="z ~ 1")


def test_findings_reach_saved_results_and_reports(tmp_path):
    data = people().assign(lab=lambda d: d.lab.mask(d.death < 1))
    res, _ = heard("died", "x + lab", data, family="binomial")
    assert "gaps-from-outcome" in str(res.summary())
    assert status(pickle.loads(pickle.dumps(res)), "gaps-from-outcome") == "check"
    page = res.report(tmp_path / "r.html", min_count=5).read_text("utf-8")
    assert "share is # where" in page


def test_slips_are_found_among_many_rows():
    data = people(30_000)
    data = pd.concat([data, data], ignore_index=True)
    data = data.assign(lab=data.lab.mask(data.y < -1), made=data.z * data.x)
    _, told = heard("y", "x + lab + made", data, treatment="z ~ x")
    assert set(told) == {"gaps-from-outcome", "made-from-treatment", "repeated-people"}


def test_gaps_that_are_just_the_early_events_warn_whatever_the_effect():
    data = people().assign(z=lambda d: d.index % 2)
    data = data.assign(time=data.index / 300 + 0.01, dead=data.index % 7 > 0)
    data["lab"] = data.lab.mask(data.dead & (data.time < 1))
    _, told = heard("Surv(time, dead)", "x + lab", data, **RISK)
    assert "gaps-from-outcome" in told


def test_a_stage_of_a_regime_is_checked_for_columns_made_too_late():
    data = make_two_stages(2000, 0).assign(
        grade=lambda d: pd.qcut(d.y, 5, labels=False)
    )
    stages = [STAGES[0], miwols.Stage("a2 ~ x2", "x2 + grade", "x2")]
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = miwols.RegimeModel.from_formula("y", data, stages=stages).fit()
    [told] = [w.message for w in caught if w.message.code == "made-from-outcome"]
    assert str(told).startswith("For a2:") and "'grade'" in str(told)
    assert status(res, "made-from-outcome") == "doubt"
