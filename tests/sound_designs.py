"""Studies whose models are all right, in which any warning is a false alarm."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import miwols
from tests.helpers import STAGES, make_registry, make_two_stages, make_withheld

TERMS = "age + sex + np.log(lab) + stage + smoker"
# Exact balance has no solution if an arm lacks a level.
WITHOUT_RARE_LEVEL = "z ~ age + sex + np.log(lab) + smoker + (stage == 'III')"
RISK = {"family": "binomial"}
TIME = {"horizon": 5, **RISK}


def people(n, seed):
    """
    A registry's confounders: one skewed, one with a rare level, two with gaps.

    `smoker` bears only on the outcomes, and a confounder acts only where it is seen.
    """
    rng = np.random.default_rng(seed)
    age, log_lab = rng.normal(size=(2, n))
    stage = rng.choice(["I", "II", "III", "IV"], n, p=[0.45, 0.35, 0.195, 0.005])
    data = pd.DataFrame(
        {"age": 60 + 10 * age, "sex": rng.integers(2, size=n), "stage": stage}
        | {"lab": np.exp(log_lab), "smoker": rng.binomial(1, 0.25, n)}
    )
    has_lab, has_stage = rng.random((2, n)) > [[0.25], [0.05]]
    data = data.assign(lab=data.lab.where(has_lab), stage=data.stage.where(has_stage))
    severity = 0.4 * age + 0.3 * log_lab * has_lab + 0.5 * (data.stage == "III")
    score = severity - 0.3 * data.sex + 0.3 * ~has_lab
    z = rng.binomial(1, expit(score - 0.5))
    risk = severity + 0.4 * data.smoker
    arms = softmax(np.outer(score, [0, 0.5, 1]), axis=1).cumsum(axis=1)
    event, end = rng.exponential([10 * np.exp(0.3 * z - 0.6 * risk), np.full(n, 15)])
    years, dose = rng.uniform(0.5, 3, n), score + rng.normal(size=n)
    return data.assign(
        z=z,
        y=2 * risk + z + rng.normal(size=n),
        d=rng.binomial(1, expit(risk - 1 + 0.4 * z)),
        rare=rng.binomial(1, expit(risk - 4.5 + 0.4 * z)),
        k=rng.poisson(years * np.exp(0.5 * risk - 1 + 0.3 * z)),
        years=years,
        arm=np.array(list("abc"))[(rng.random((n, 1)) > arms).sum(axis=1)],
        dose=dose,
        u=2 * risk + dose + rng.normal(size=n),
        time=np.minimum(event, end),
        died=(event <= end) * 1,
        untreated=risk + rng.normal(size=n),
        chance=rng.random(n),
    )


def one_decision(data, outcome, kind=miwols.MIWOLSModel, **options):
    formula = f"z ~ {TERMS.removesuffix(' + smoker')}"
    options = {"treatment": formula} | options
    return kind.from_formula(f"{outcome} ~ {TERMS}", data, **options)


def plain(outcome, n, seed, **options):
    return one_decision(people(n, seed), outcome, **options).fit()


def trial(n, seed):
    data, rng = people(n, seed), np.random.default_rng([seed, 1])
    z = rng.integers(2, size=n)
    event = rng.exponential(8 * np.exp(0.3 * z - 0.02 * (data.age - 60)))
    data = data.assign(z=z, time=np.minimum(event, 3 + 9 * data.chance))
    data["died"] = (data.time == event) * 1
    return miwols.MIWOLSModel.from_formula(
        f"Surv(time, died) ~ {TERMS}", data, treatment="z", propensity=0.5, **TIME
    ).fit()


def registry(ending, n, seed, **options):
    data, terms = make_registry(n, seed, ending), "year + c + x"
    return miwols.MIWOLSModel.from_formula(
        f"Surv(time, died) ~ {terms}", data, treatment=f"z ~ {terms}", **TIME | options
    ).fit()


def missing_outcomes(n, seed):
    data = people(n, seed)
    is_seen = data.chance < expit(1.5 + 0.04 * (data.age - 60) - 0.4 * data.z)
    data["y"] = data.y.where(is_seen)
    return one_decision(data, "y", censoring="age", estimand="ATE").fit()


def imputed(n, seed, category):
    data = make_withheld(n, seed, category=category)
    terms = "c + w + " + ("x" if category else "np.log(x)")
    return miwols.MIWOLSModel.from_formula(
        f"y ~ {terms}",
        data,
        treatment=f"z ~ {terms}",
        estimand="ATE",
        impute=miwols.Impute("x", m=10, seed=seed, progress=False),
    ).fit()


def survey(n, seed):
    """The young are sampled less, from 60 clusters in 4 strata."""
    data = people(2 * n, seed)
    sampled = expit(0.05 * (data.age - 60))
    data = data.assign(w=1 / sampled, unit=data.index % 60)[data.chance < sampled]
    data["y"] += np.random.default_rng([seed, 1]).normal(0, 0.3, 60)[data.unit]
    built = one_decision(data, "y", estimand="ATE", sample_weights="w")
    return built.fit("survey", {"groups": "unit", "strata": data.unit % 4})


def case_control(n, seed):
    """Every case is kept, and one control in twenty."""
    data = people(15 * n, seed)
    data = data[(data.rare == 1) | (data.chance < 0.05)]
    weights = np.where(data.rare, 1, 20)
    return one_decision(
        data, "rare", estimand="ATE", sample_weights=weights, **RISK
    ).fit()


def grouped(n, seed):
    """Each row is 20 independent people who are alike."""
    data = people(n, seed)
    risk = expit(0.04 * (data.age - 60) + 0.3 * data.z - 1)
    data["s"] = np.random.default_rng([seed, 1]).binomial(20, risk)
    return miwols.MIWOLSModel.from_formula(
        "cbind(s, 20 - s) ~ age", data, treatment="z ~ age", estimand="ATE"
    ).fit()


def with_closing_date(visits, last=5):
    """People enter over some years, and the study closes before the late ones end."""
    data = visits.assign(entry=visits.id % 4)
    data = data[data.visit <= last + 1 - data.entry]
    closes = (data.visit == last + 1 - data.entry) & (data.visit < last)
    return data.assign(lost=data.lost | closes, event=data.event.mask(closes))


def strategies(n, seed, visits=4, closes=False):
    data, terms = miwols.datasets.make_visits(n, visits, seed=seed), "age + last(lab)"
    return miwols.StrategyModel.from_formula(
        f"event ~ {terms}",
        with_closing_date(data, visits - 1) if closes else data,
        treatment=f"drug ~ C(visit) + {terms} + lag(drug)",
        censoring=f"lost ~ {terms} + drug",
        id="id",
        time="visit",
        strategies={"never": 0, "always": 1},
        **RISK,
    ).fit()


def regime(n, seed):
    data = make_two_stages(n, seed)
    return miwols.RegimeModel.from_formula("y", data, stages=STAGES).fit()


def effects(res):
    return res.average_effect(), res.potential_outcomes()


def with_subgroups(res):
    return *effects(res), res.average_effect(by="sex")


def with_hazard_ratio(res):
    return *effects(res), res.hazard_ratio()


def with_curves(res):
    return *effects(res), res.survival()


ATE = {"estimand": "ATE"}
# For each: the rows or people, how to fit them, and what is then asked.
DESIGNS = {
    "A number, ATE": (500, partial(plain, "y", **ATE), effects),
    "A number, ATT, with subgroups": (
        2000,
        partial(plain, "y", estimand="ATT"),
        with_subgroups,
    ),
    "A number, no estimand": (100_000, partial(plain, "y"), effects),
    "Exact balance, ATT": (
        1000,
        partial(
            plain,
            "y",
            estimand="ATT",
            exact_balance=True,
            treatment=WITHOUT_RARE_LEVEL,
        ),
        effects,
    ),
    "A number, trimmed": (2000, partial(plain, "y", trim=0.15, **ATE), effects),
    "A risk, ATE": (1000, partial(plain, "d", **ATE, **RISK), effects),
    "A rare risk, ATE": (100_000, partial(plain, "rare", **ATE, **RISK), effects),
    "A rate, ATO": (
        2000,
        partial(plain, "k", family="poisson", exposure="years", estimand="ATO"),
        effects,
    ),
    "Three arms": (
        1500,
        partial(
            plain, "untreated", treatment="arm ~ age + sex + np.log(lab) + stage", **ATE
        ),
        effects,
    ),
    "A dose": (
        1000,
        partial(
            plain,
            "u",
            kind=miwols.GEstimationModel,
            treatment="dose ~ age + sex + np.log(lab) + stage",
            dose="linear",
        ),
        lambda res: res.dose_response(),
    ),
    "Missing outcomes": (1000, missing_outcomes, effects),
    "A trial with times, and its hazard ratio": (500, trial, with_hazard_ratio),
    "Times censored at random, and a hazard ratio": (
        2000,
        partial(plain, "Surv(time, died)", **ATE, **TIME),
        with_hazard_ratio,
    ),
    "Times with a closing date": (
        5000,
        partial(registry, "closing date", hazard=True, **ATE),
        effects,
    ),
    "Times with a model of drop-out, and curves": (
        2000,
        partial(registry, "drop-out", censoring="c", **ATE),
        with_curves,
    ),
    "An imputed number": (1000, partial(imputed, category=False), effects),
    "An imputed category": (1000, partial(imputed, category=True), effects),
    "A survey with weights and clusters": (3000, survey, effects),
    "A weighted case-control study": (4000, case_control, effects),
    "Rows of successes and failures": (500, grouped, effects),
    "Strategies over 4 visits": (2000, strategies, with_curves),
    "Strategies with a closing date": (
        8000,
        partial(strategies, visits=6, closes=True),
        effects,
    ),
    "Strategies over 6 visits": (20_000, partial(strategies, visits=6), effects),
    "A regime of two stages": (2000, regime, lambda res: res.value()),
}


def codes_heard(design, seed):
    """Give the code of each warning, from reading the data to the last table."""
    size, fitted, ask = DESIGNS[design]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ask(fitted(size, seed))
    return {getattr(w.message, "code", w.category.__name__) for w in caught}
