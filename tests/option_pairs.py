"""Run every pair of the options that have a row in the manual's table."""

import itertools

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

import miwols
from tests.helpers import make_frame, with_events

# The arguments that run each option. Those are the model's class ("kind"), its
# arguments, fit()'s, and those of a results method.
OPTIONS = {
    "estimand": {"estimand": "ATC"},
    "trim": {"trim": 0.1},
    "exact balance": {"exact_balance": True},
    "named weighting": {"weighting": "att"},
    "weighting function": {"weighting": lambda z, p: np.abs(z - p) * np.sqrt(p)},
    "G-estimation": {"kind": miwols.GEstimationModel},
    "AIPW": {"kind": miwols.AIPWModel},
    "regime": {"kind": miwols.RegimeModel},
    "eligible": {"kind": miwols.RegimeModel, "eligible": "year > 5"},
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson"},
    "exposure": {"exposure": "t"},
    "censoring": {"censoring": "c + x"},
    "Surv": {"horizon": 2},
    "hazard": {"horizon": 2, "hazard": True},
    "arms": {"treatment": "arm"},
    "linear dose": {"treatment": "amount", "dose": "linear"},
    "quadratic dose": {"treatment": "amount", "dose": "quadratic"},
    "probit": {"treatment_link": "probit"},
    "learners": {"learners": True},
    "impute": {"impute": miwols.Impute("x", m=2)},
    "pattern": {"missing": "pattern"},
    "drop": {"missing": "drop"},
    "known propensity": {"propensity": "p"},
    "sample weights": {"sample_weights": "w"},
    "counts": {"freq_weights": "w"},
    "collapse": {"collapse": True},
    "HC2": {"fit": ("HC2", None, True)},
    "cluster": {"fit": ("cluster", {"groups": "clinic"})},
    "two-way": {"fit": ("cluster", {"groups": ["clinic", "year"]})},
    "CR2": {"fit": ("CR2", {"groups": "clinic"})},
    "survey": {"fit": ("survey", {"groups": "clinic", "strata": "a"})},
    "bootstrap": {"fit": ("bootstrap", {"groups": "clinic", "reps": 4, "seed": 0})},
    "augment": {"augment": True},
    "ratio": {"scale": "ratio"},
    "by": {"by": "b"},
    "sensitivity": {"sensitivity": "x"},
    "robustness": {"sensitivity": "x", "benchmark": "x"},
}
AVERAGE, CHECKS = ("augment", "scale", "by"), ("sensitivity", "benchmark")


def pairs():
    """Give each two names, with their arguments, unless both set the same one."""
    for first, second in itertools.combinations(OPTIONS, 2):
        one, other = OPTIONS[first], OPTIONS[second]
        if not one.keys() & other.keys():
            yield first, second, one | other


def make_study():
    data, rows = with_events(make_frame()), np.arange(400)
    data = data.assign(
        p=0.7, w=1 + rows % 3, clinic=rows % 80, a=rows // 7 % 2, year=rows // 9
    )
    data["arm"] = np.where(rows % 7 < 2, "c", data.z.map({0: "a", 1: "b"}))
    data["amount"] = data.z + np.sin(rows)
    return data


def results(data, options):
    """Fit with two options, and with whatever else either of them needs."""
    terms = "c + x"
    if "impute" in options and "sensitivity" in options and "benchmark" not in options:
        # The confounder that is examined must keep its indicator.
        terms, options = "c + x + v", options | {"impute": miwols.Impute("v", m=2)}
    options = {k: v for k, v in options.items() if k not in (*AVERAGE, *CHECKS)}
    kind, arguments = options.pop("kind", miwols.MIWOLSModel), options.pop("fit", ())
    if "learners" in options:
        logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
        own = LinearRegression() if "dose" in options else logit
        own = None if "propensity" in options else own
        options["learners"] = miwols.CrossFit(own, LinearRegression(), folds=3)
    if "dose" in options and kind is miwols.MIWOLSModel:
        kind = miwols.GEstimationModel
    if "learners" in options and kind is miwols.MIWOLSModel:
        kind = miwols.AIPWModel
    if "exposure" in options:
        options.setdefault("family", "poisson")
    outcome = {"binomial": "d", "poisson": "k"}.get(options.get("family"), "y")
    if "horizon" in options:
        outcome = "Surv(t, d)"
    elif "censoring" in options:
        data = data.assign(**{outcome: data[outcome].mask(data.index % 9 == 0)})
    name = options.pop("treatment", "z")
    if "exact_balance" in options and callable(options.get("weighting")):
        options["estimand"] = "ATE"
    if name == "arm" and options.get("weighting") == "att":
        options |= {"estimand": "ATT", "treated": "b"}
    stage = {"treatment": f"{name} ~ c + x", "blip": "b"}
    for keyword in options.keys() & {"treatment_link", "eligible"}:
        stage[keyword] = options.pop(keyword)
    if "propensity" in options:
        stage |= {"treatment": name, "propensity": options.pop("propensity")}
    if kind is not miwols.RegimeModel:
        built = kind.from_formula(f"{outcome} ~ {terms}", data, **stage, **options)
        return built.fit(*arguments)
    stages = [miwols.Stage("a ~ c"), miwols.Stage(treatment_free="c + x", **stage)]
    return (
        kind.from_formula(outcome, data, stages=stages, **options)
        .fit(*arguments)
        .stages[1]
    )


def answer(res, options):
    table = res.average_effect(**{k: options[k] for k in AVERAGE if k in options})
    if "benchmark" in options:
        table = res.robustness("x")
    elif "sensitivity" in options:
        table = res.sensitivity("x", 1, scale=options.get("scale", "difference"))
    return table.iloc[:, :4]
