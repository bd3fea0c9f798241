"""What formulas and rules see of a person's record, and the slips that it shows."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import binomtest

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from tests.visit_helpers import means, strategy_model

STATIC = {"never": 0, "always": 1}


def heard(data, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        strategy_model(data, *args, **options)
    return [w.message for w in caught if w.message.code == "known-too-late"]


def with_run_in(visits, time):
    """Move the first lab value of half of the people to a row before their first."""
    is_moved = (visits.visit == 0) & (visits.id % 2 == 0)
    before = visits[is_moved].assign(visit=time, drug=0, event=np.nan, lost=0)
    after = visits.assign(lab=visits.lab.mask(is_moved))
    return pd.concat([after, before], ignore_index=True).sample(frac=1, random_state=0)


@pytest.mark.parametrize("time", [-1, -0.3])
def test_last_and_ever_see_the_rows_before_a_subset(visits, time):
    data = with_run_in(visits, time).sort_values(["id", "visit"]).reset_index(drop=True)
    data["known"] = data.groupby("id").lab.ffill()
    data["seen"] = (data.visit == 0) & (data.id % 2 == 0)
    found = means(
        data.sample(frac=1, random_state=1),
        "event ~ last(lab) + ever(drug)",
        subset=data.index[data.visit >= 0],
        treatment="drug ~ last(lab) + lag(drug)",
        censoring="lost ~ age",
    )
    # A lag is a whole step, and at the first visit it has an indicator in any case.
    data["before"] = data.groupby("id").drug.shift().mask(data.visit == 0)
    expected = means(
        data[data.visit >= 0],
        "event ~ known + missing(lab) + ever(drug)",
        treatment="drug ~ known + missing(lab) + before"
        + (" + seen" if time == -1 else ""),
        censoring="lost ~ age",
        strategies=STATIC | {"once low": "ever(known < 350)"},
    )
    assert_allclose(found, expected, rtol=1e-7)


def test_a_column_filled_in_at_the_first_visit_is_carried(visits):
    data = visits.assign(first=visits.age.where(visits.visit == 0))
    models = {
        "treatment": "drug ~ {} + last(lab) + lag(drug)",
        "censoring": "lost ~ {}",
    }
    found = means(
        data,
        "event ~ np.log(first)",
        **{k: v.format("first") for k, v in models.items()},
    )
    by_hand = "age * I(visit == 0)"
    expected = means(
        data, "event ~ np.log(age)", **{k: v.format(by_hand) for k, v in models.items()}
    )
    assert_allclose(found, expected, rtol=1e-7)


def test_loss_that_follows_a_stale_value(visits):
    data, rng = visits.copy(), np.random.default_rng(0)
    x = rng.normal(size=data.id.max() + 1)[data.id]
    data["lost"] |= rng.random(len(data)) < expit(2 * x - 3)
    data = data[data.groupby("id").lost.cumsum() - data.lost == 0].assign(
        x=lambda d: np.where(d.visit % 3 == 0, x[d.index], np.nan),
        event=lambda d: d.event.where(d.lost == 0),
    )
    with pytest.warns(MIWOLSWarning) as caught:
        strategy_model(data, censoring="lost ~ x").fit()
    assert any("last value predicts the loss" in str(w.message) for w in caught)


@pytest.mark.parametrize("spread", [20, 700])
def test_with_dates_of_their_own_the_visit_is_a_number(visits, spread):
    days = pd.to_timedelta(visits.id % spread, "D")
    months = visits.visit.map(lambda k: pd.Timestamp(2021, 3 + k, 3))
    dates = (
        months + days
        if spread < 28
        else months[0] + days + pd.to_timedelta(30 * visits.visit, "D")
    )
    data = visits.assign(date=dates).drop(columns="visit")
    rules = {"never": 0, "late": "(visit >= 1) | (last(lab) < 350)"}
    options = {
        "treatment": "drug ~ C(date) + age + last(lab) + lag(drug)",
        "strategies": rules,
    }
    res = strategy_model(data, time="date", **options).fit()
    assert_allclose(
        res.potential_outcomes().iloc[:, :2], means(visits, strategies=rules)
    )
    res.remove_data()
    kept = pickle.loads(pickle.dumps(res))
    assert "2021" not in kept.overlap().to_csv() + kept.summary().as_text()


@pytest.mark.parametrize("labels", [{0: 0, 1: 1}, {0: "no", 1: "yes"}])
def test_the_advice_for_a_rule_with_the_treatment_runs(visits, labels):
    data = visits.assign(drug=visits.drug.map(labels), low=visits.lab < 350)
    with pytest.raises(MIWOLSError, match="For earlier visits") as error:
        strategy_model(data, strategies={"stay": f"low | (drug == {labels[1]!r})"})
    advice = re.search(r"write (.*) or (.*)\.$", str(error.value)).groups()
    rules = {code: f"low | ({code})" for code in advice} | {"same": "ever(low)"}
    found = means(data, strategies=rules)
    # Among a rule's followers, they had the drug just if they have been low.
    assert_allclose(found, found[[2, 2, 2]])


def test_text_in_last_is_refused_by_its_own_name(visits):
    data = visits.assign(lab=visits.lab.astype(object).mask(visits.index == 0, "<20"))
    with pytest.raises(MIWOLSError, match=r"last\(lab\)\. Column 'lab'"):
        strategy_model(data)
    assert_allclose(
        means(visits, 'event ~ Q("last(lab)")'), means(visits, "event ~ last(lab)")
    )


def by_person(column, how):
    return lambda d: d.groupby("id")[column].transform(how)


MADE = {
    "copy": ("treatment", lambda d: d.drug.map({0: "off", 1: "on"})),
    "dose": ("treatment", lambda d: d.drug * (1 + d.index % 17)),
    "blank dose": (
        "treatment",
        lambda d: (1.0 + d.index.to_series() % 17).where(d.drug == 1),
    ),
    "product": ("treatment", lambda d: d.drug * d.age),
    "total": ("treatment", by_person("drug", "cumsum")),
    "started": ("treatment", by_person("drug", "cummax")),
    "ever user": ("treatment", by_person("drug", "max")),
    "final total": ("treatment", by_person("drug", "sum")),
    "died": ("outcome", lambda d: d.event.fillna(0).groupby(d.id).transform("max")),
    "follow-up": ("outcome", by_person("visit", "size")),
}


@pytest.mark.parametrize("kind", MADE)
def test_a_stored_column_is_named(visits, kind):
    role, made = MADE[kind]
    [warning] = heard(visits.assign(x=made), "event ~ age + x")
    assert f"'x' records the {role}" in str(warning)


def test_sound_uses_of_a_stored_column_are_quiet(visits):
    data = visits.assign(total=by_person("drug", "cumsum"))
    data = data.assign(before=data.total - data.drug, first=by_person("drug", "first"))
    assert not heard(
        data, "event ~ lag(total) + before + drug", censoring="lost ~ total"
    )
    data["drug"] = data["first"]
    data["before"] = data.drug * data.visit
    data["shifted"] = data.drug.mask(data.visit == 0)
    assert not heard(data, "event ~ before + shifted", strategies=STATIC)


def test_an_outcome_at_the_end_is_told_from_the_last_visit(visits):
    data = visits.assign(
        final=visits.visit == visits.visit.max(), months=12 * visits.age
    )
    options = {"family": "gaussian", "strategies": STATIC}
    data = data[data.groupby("id").event.transform("max") == 0]
    assert not heard(data, "score ~ final + age + months", **options)
    [warning] = heard(data.assign(x=2 * data.score), "score ~ x", **options)
    assert "'x' records the outcome" in str(warning)


def test_a_stored_column_in_a_rule_marks_that_strategy_alone(visits):
    with pytest.warns(MIWOLSWarning, match="'usual' records the treatment"):
        res = strategy_model(
            visits.assign(usual=visits.drug), strategies={"never": 0, "usual": "usual"}
        ).fit()
    assert res.potential_outcomes().attrs["doubted"] == ["usual"]


def test_strategies_count_against_the_limit(visits, monkeypatch):
    monkeypatch.setattr(miwols.limits, "max_cells", 50 * len(visits))
    strategy_model(visits)
    for number in 12, 100:
        with pytest.raises(MIWOLSError, match=r"fewer strategies.*max_cells"):
            strategy_model(visits, strategies={str(k): 0 for k in range(number)})


def test_no_events_give_the_exact_binomial_interval(visits):
    is_early = (visits.visit == 0) & (visits.event == 1)
    data = visits[~is_early]
    res = strategy_model(data, "event ~ 1", weighting="unw", strategies=STATIC).fit()
    table = res.survival(0)
    exact = [binomtest(n, n).proportion_ci() for n in table.at_risk]
    assert_allclose(table[["ci_lower", "ci_upper"]], exact)


def test_near_separation_does_not_blow_up_the_default_error():
    rng, n, times = np.random.default_rng(237), 1000, 24
    data = pd.DataFrame(
        {"id": np.arange(n).repeat(times), "visit": [*range(times)] * n}
    )
    data["age"], data["dm"] = (
        rng.normal(size=n)[data.id],
        (rng.random(n) < 0.15)[data.id] * 1,
    )
    data["x"] = rng.normal(size=n)[data.id] + rng.normal(0, 0.4, len(data))
    chance = expit(-4 * (data.visit > 0) + 0.5 * data.x + 0.3 * data.age)
    data["drug"] = (rng.random(len(data)) < chance).groupby(data.id).cummax() * 1
    data["lost"] = data.visit == rng.integers(6, 36, n)[data.id]
    risk = expit(-5.5 + 0.6 * data.x + 0.4 * data.age + 0.5 * data.dm)
    data["event"] = ((rng.random(len(data)) < risk) * 1.0).mask(data.lost)
    stops = data.lost | (data.event == 1)
    model = strategy_model(
        data[stops.groupby(data.id).cumsum() == stops],
        "event ~ age + dm + x",
        treatment="drug ~ lag(drug) + x + age",
        censoring="lost ~ C(visit)",
        strategies={"never": 0},
    )
    default, plain = (
        model.fit(c).potential_outcomes().std_err.item() for c in ("HC3", "HC0")
    )
    assert plain < default < 1.3 * plain
