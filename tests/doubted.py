"""
Fits that have something to doubt, and the marks that their reports give.

``data/doubted_by_0_3_0.pickle`` holds these as that release saved and marked them.
"""

import warnings

import numpy as np

import miwols
from tests.helpers import STAGES, make_frame, make_registry, make_two_stages, model
from tests.reports import page_tables
from tests.visit_helpers import strategy_model

DAGGER = "\N{DAGGER}"


def coded():
    data = make_frame(200)
    return model(data.assign(c=data.c.mask(data.index < 4, 999)), "c + x").fit()


def harmless():
    data = make_frame(200).assign(twin=lambda d: 2 * d.c)
    data["y"] = data.y.mask(data.index < 5)
    return model(data, "c + twin + x").fit()


def small_level():
    data = make_frame(300).assign(few=lambda d: d.index < 8)
    return model(data, "c + few", blip="few").fit()


def separated():
    data = make_frame(200).assign(r=lambda d: (d.index < 60) & (d.z == 1))
    return model(data, "c + r", "ipw").fit()


def closing_date():
    options = {"outcome": "Surv(time, died)", "horizon": 5, "family": "binomial"}
    return model(make_registry(500, 0), "year + c", "ipw", **options).fit()


def twins():
    data = make_frame(200).assign(site=np.resize(["North", "north", "South"], 200))
    return model(data, "c + site").fit()


def few_followers():
    visits = miwols.datasets.make_visits(300, seed=0)
    return strategy_model(visits, strategies={"never": 0, "always": 1}).fit()


def close_calls():
    data = make_two_stages(300, 0, (0.1, 0))
    return miwols.RegimeModel.from_formula("y", data, stages=STAGES).fit()


FITS = {
    f.__name__: f
    for f in (
        *(coded, harmless, small_level, separated, closing_date, twins),
        *(few_followers, close_calls),
    )
}


def quietly(name):
    with warnings.catch_warnings(action="ignore"):
        return FITS[name]()


def marks(res, path):
    """Give each row of the tables of effects, and whether it is marked."""
    return [
        (row[0], DAGGER in row[-2])
        for caption, rows in page_tables(res.report(path)).items()
        if caption.startswith("Table 1.") or "terms of the effect" in caption
        for row in rows[1:]
    ]
