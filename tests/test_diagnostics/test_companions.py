"""Sensitivity to confounders that are blank together, and to a strong one's twin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import miwols

M = miwols.MIWOLSModel.from_formula


def blood_tests(n, shared=1.0):
    """There is no effect. A share of the rows that lack urea lack creat too."""
    rng = np.random.default_rng(0)
    urea, own, c, noise = rng.normal(size=(4, n))
    creat = 0.9 * urea + np.sqrt(0.19) * own
    z, chance = rng.binomial(1, expit(0.4 * (urea + creat) - 0.5)), rng.random(n)
    y = (urea + creat) / 2 + c + noise
    return pd.DataFrame({"c": c, "z": z, "y": y, "d": (y > 0.5) * 1}).assign(
        urea=np.where(chance < 0.4, np.nan, urea),
        creat=np.where(chance < 0.4 * shared, np.nan, creat),
    )


def fit(data, terms="urea + creat + c", outcome="y", **options):
    options = {"treatment": f"z ~ {terms}", "estimand": "ATE"} | options
    return M(f"{outcome} ~ {terms}", data, **options).fit()


def test_columns_that_are_blank_together_are_left_out_together():
    data = blood_tests(2000)
    res, seen = fit(data), data.dropna()
    crude, adjusted = (
        fit(seen, terms).average_effect().estimate.item()
        for terms in ("c", "urea + creat + c")
    )
    table = res.sensitivity("urea", 1)
    assert_allclose(table.bias, data.urea.isna().mean() * (crude - adjusted))
    assert table.columns.name.endswith("with creat")


@pytest.mark.parametrize("shared", [0.5, 1])
@pytest.mark.parametrize("options", [{}, {"outcome": "d", "family": "binomial"}])
def test_their_bias_is_removed(shared, options):
    res = fit(blood_tests(40_000, shared), **options)
    before, after = res.sensitivity("urea", [0, 1]).estimate
    assert abs(after) < 0.25 * before


def test_a_companion_in_the_blip_is_named():
    with pytest.warns(miwols.MIWOLSWarning, match="blank together with 'creat'"):
        fit(blood_tests(2000), blip="creat").sensitivity("urea")


@pytest.mark.parametrize("estimand", ["ATO", "ATE", "ATT"])
def test_a_strong_benchmark_has_its_twins_bias(estimand):
    rng = np.random.default_rng(0)
    x, u, c, noise = rng.normal(size=(4, 30_000))
    z = rng.binomial(1, expit(x + u + 0.3 * c))
    data = pd.DataFrame({"x": x, "c": c, "z": z, "y": x + u + c + 1.5 * noise})
    before, after = fit(data, "x + c", estimand=estimand).robustness("x").estimate
    assert abs(after) < 0.15 * before
