"""Data and shortcuts shared by the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import miwols

DATA = Path(__file__).parent / "data"
NHEFS_TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + smokeyrs"
    " + C(exercise) + C(active) + wt71 + income + cholesterol + price71"
    " + alcoholhowmuch"
)
METHODS = ["abs", "ipw", "sipw", "unw", "gest", "aipw"]


def make_frame(n=400, seed=0):
    """c and b are complete; x, v and the text column g are partly missing."""
    rng = np.random.default_rng(seed)
    c, x = rng.normal(size=n), rng.gamma(4, size=n)
    v, b = rng.uniform(1, 3, n), rng.integers(2, size=n)
    g = rng.choice(["a", "b", "c"], n)
    z = rng.binomial(1, expit(0.5 * c + 0.2 * (x - 4) + 0.4 * (g == "b")))
    y = z * (2 + 0.5 * c) + c + 0.3 * x + v + (g == "c") + rng.normal(size=n)
    frame = pd.DataFrame({"y": y, "z": z, "c": c, "b": b, "x": x, "v": v, "g": g})
    for name, share in ("x", 0.3), ("v", 0.25), ("g", 0.2):
        frame[name] = frame[name].mask(rng.random(n) < share)
    return frame


def model(data, terms="c + x + g", method="abs", **options):
    """Build a model with the same terms in both working models."""
    options.setdefault("treatment", f"z ~ {terms}")
    options.setdefault("eval_env", {"np": np, "pd": pd})
    kind = {"gest": miwols.GEstimationModel, "aipw": miwols.AIPWModel}.get(method)
    if kind is None:
        kind, options["weighting"] = miwols.MIWOLSModel, method
    return kind.from_formula(
        f"{options.pop('outcome', 'y')} ~ {terms}", data, **options
    )


def fit(*args, **options):
    return model(*args, **options).fit()


def nhefs_model(data, method="abs", **options):
    options |= {"outcome": "wt82_71", "treatment": f"qsmk ~ {NHEFS_TERMS}"}
    return model(data, NHEFS_TERMS, method, **options)


def design(fitted):
    return pd.DataFrame(fitted.exog, columns=fitted.exog_names)


def text(res):
    """The summary with its line breaks undone."""
    return " ".join(res.summary().as_text().split())


def assert_same_effect(first, second, rtol=1e-8):
    k = len(first.blip_params)
    np.testing.assert_allclose(first.blip_params, second.blip_params, rtol=rtol)
    np.testing.assert_allclose(first.bse.iloc[-k:], second.bse.iloc[-k:], rtol=rtol)
