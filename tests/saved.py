"""The fits behind the saved files in ``data``, to build again and compare with."""

import numpy as np
import pandas as pd

import miwols
from tests.helpers import model

TRANSFORMS = (
    "center(wt71) + standardize(smokeyrs) + bs(center(income), df=4)"
    " + cr(age, df=3, constraints='center') + C(education, Sum)"
    " + I(day.astype('int64') / 1e9) + I(smokeintensity - full.smokeintensity.mean())"
)
BOOTSTRAP = "bootstrap", {"reps": 6, "seed": 0, "groups": "age"}


def cohort():
    data = miwols.datasets.load_nhefs().dropna(subset="wt82_71").head(300)
    days = pd.Timestamp("1971-01-01") + pd.to_timedelta(data.index * 7 % 365, "D")
    return data.assign(
        day=days.astype("datetime64[ms]"),
        w=1 + data.age % 3,
        years=data.smokeyrs / 10,
        qsmk=data.qsmk.map({0: "no", 1: "yes"}),
    )


def build(terms, method, **options):
    data = cohort()
    names = {"np": np, "full": miwols.datasets.load_nhefs()[["smokeintensity"]]}
    options = {"outcome": "wt82_71", "treatment": "qsmk ~ age + income"} | options
    return model(data, terms, method, eval_env=names, **options)


FITS = {
    "transforms": lambda: build(TRANSFORMS, "sipw", blip="center(wt71)").fit(),
    "bootstrap": lambda: build(
        "age + income", "aipw", blip="sex", sample_weights="w"
    ).fit(*BOOTSTRAP),
    "function": lambda: build(
        "age + income", lambda z, p: abs(z - p), missing="pattern"
    ).fit("cluster", {"groups": "age"}, use_t=True),
    "known": lambda: build("sex", "gest", treatment="qsmk", propensity=0.2).fit("HC3"),
}


def lost(**options):
    data = cohort().assign(wt82_71=lambda d: d.wt82_71.mask(d.index % 8 == 0))
    options |= {"outcome": "wt82_71", "treatment": "qsmk ~ age", "censoring": "income"}
    return model(data, "age + I(sex | race)", **options)


# These add what format 2 can hold beyond format 1.
MORE_FITS = {
    "binomial": lambda: build(
        "age + cholesterol", "att", outcome="death", family="binomial"
    ).fit("CR2", {"groups": "age"}),
    "rates": lambda: build(
        "age", "gest", outcome="death", family="poisson", exposure="years"
    ).fit("survey", {"strata": "education", "groups": "exercise"}),
    "dropouts": lambda: lost().fit("cluster", {"groups": ["age", "smokeyrs"]}),
    "times": lambda: build(
        "age",
        "aipw",
        outcome="Surv(months - 12 * (1 - death) * w, death)",
        horizon=90,
        censoring="age",
    ).fit(*BOOTSTRAP),
}
