"""
What a program written against 0.1.0 sees: numbers, tables and signatures.

``data/released_0_1_0.json`` holds these as that release gave them. It stands for
users' published results, so never write it again.
"""

import functools
import inspect
import warnings

import numpy as np
import pandas as pd

import miwols
from tests.helpers import DATA, METHODS, STAGES, model

TERMS = "sex + bs(age, df=4) + C(education) + np.log(income) + center(cholesterol)"
ESTIMATES = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value"]
COVARIANCES = {
    "HC0": {},
    "HC1 t": {"cov_type": "HC1", "use_t": True},
    "HC2": {"cov_type": "HC2"},
    "HC3 known": {"cov_type": "HC3", "adjust_propensity": False},
    "cluster t": {"cov_type": "cluster", "cov_kwds": {"groups": "age"}, "use_t": True},
    "bootstrap": {"cov_type": "bootstrap", "cov_kwds": {"reps": 4, "seed": 0}},
}


def trimmed(z, p):
    return ((p > 0.15) & (p < 0.85)) / np.where(z == 1, p, 1 - p)


@functools.cache
def nhefs():
    data = miwols.datasets.load_nhefs().dropna(subset="wt82_71")
    return data.assign(w=1 + data.age % 5)


def build(method, data=None, terms=TERMS, **options):
    options = {"treatment": f"qsmk ~ {terms}", "blip": "income"} | options
    data = nhefs() if data is None else data
    return model(data, terms, method, outcome="wt82_71", **options)


def effects(res):
    return {
        "params": res.params,
        "bse": res.bse,
        "pvalues": res.pvalues,
        "table": res.summary().tables[1].as_text(),
        "effects": res.effects().head(2),
        "averages": [
            res.average_effect(over)
            for over in ("all", "treated", "untreated", "overlap")
        ],
        "by": res.average_effect(by=res.model.endog > 1),
    }


def single(method, covariance="HC0", **options):
    res = build(method, **options).fit(**COVARIANCES[covariance])
    return effects(res) | {"predict": res.predict(nhefs().head(3))}


def diagnostics(method):
    res = build(method, blip="sex", sample_weights="w").fit()
    return effects(res) | {
        "balance": res.balance(),
        "overlap": res.overlap(),
        "specification": res.specification_test(),
        "sensitivity": res.sensitivity("income", [0, 1])[["estimate", "bias"]],
        "heterogeneity": res.heterogeneity_test().pvalue,
        "weights": res.weights.head(),
    }


def separated(method):
    data = nhefs().assign(qsmk=lambda d: d.qsmk * d.cholesterol.notna())
    return effects(build(method, data).fit("HC2"))


def regime(weighting, covariance):
    data = pd.read_csv(DATA / "two_stage.csv").assign(age=lambda d: d.index % 60)
    built = miwols.RegimeModel.from_formula(
        "y", data, stages=STAGES, weighting=weighting
    )
    res = built.fit(**COVARIANCES[covariance])
    return {"first": effects(res.stages[0]), "value": res.value()}


def compared():
    table = miwols.compare(f"wt82_71 ~ {TERMS}", nhefs(), treatment=f"qsmk ~ {TERMS}")
    return table[[*ESTIMATES, "nobs"]]


CASES = {
    "compare": compared,
    "pattern": lambda: single("abs", terms="age + income", missing="pattern"),
    "drop": lambda: effects(build("ipw", missing="drop").fit()),
    "known": lambda: single("sipw", "HC2", treatment="qsmk", propensity=0.3),
    "function": lambda: single(trimmed),
}
for name in METHODS:
    CASES[f"{name} diagnostics"] = functools.partial(diagnostics, name)
    CASES[f"{name} separated"] = functools.partial(separated, name)
    for kind in COVARIANCES:
        CASES[f"{name} {kind}"] = functools.partial(single, name, kind)
        if name in ("abs", "gest"):
            CASES[f"regime {name} {kind}"] = functools.partial(regime, name, kind)


def flat(value, path=""):
    """Give a result as JSON can hold it: for each path, text or a list of numbers."""
    if isinstance(value, dict):
        parts = (flat(item, f"{path}/{key}") for key, item in value.items())
        return {key: item for part in parts for key, item in part.items()}
    if isinstance(value, str):
        return {path: value}
    return {path: [float(f"{number:.13g}") for number in np.ravel(value)]}


def run(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miwols.MIWOLSWarning)
        return flat(CASES[name]())


def signatures():
    """Give each public name's parameters, as name, kind and default."""
    found = {}
    for module in miwols, miwols.datasets, miwols.simulation:
        for name in module.__all__:
            public = {name: getattr(module, name)}
            if isinstance(public[name], type):
                public |= _own_members(name, public[name])
            for key, value in public.items():
                found[f"{module.__name__}.{key}"] = _parameters(value)
    return found


def _own_members(name, kind):
    inherited = {"save", "load", "f_test"}
    own = {
        m for base in kind.__mro__ if "miwols" in base.__module__ for m in vars(base)
    }
    return {
        f"{name}.{member}": getattr(kind, member)
        for member in dir(kind)
        if member in own | inherited and not member.startswith("_")
    }


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):  # A property, a module or an exception.
        return []
    return [
        [p.name, p.kind.name, getattr(p.default, "__name__", repr(p.default))]
        for p in parameters
    ]
