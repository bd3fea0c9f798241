"""Absorbing a large factor's levels gives what its dummies do."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import miwols
from miwols._covariance.estimate import Estimate
from miwols._inference.repeats import RepeatedFit
from miwols._numerics import arrowhead
from miwols._numerics.coded import Coded
from miwols._numerics.linalg import hstack
from miwols._numerics.stack import Stack
from miwols._numerics.wide import Wide, full
from tests.helpers import model
from tests.many_levels import coded_and_dense, make_sites, use_codes


@pytest.mark.parametrize("few_cells", [0, np.inf])
def test_the_inverse_projects_as_least_squares_does(monkeypatch, few_cells):
    monkeypatch.setattr(arrowhead, "_FEW_CELLS", few_cells)
    rng = np.random.default_rng(0)
    # One level has no row, and the constant is redundant.
    levels, x = Coded.of_groups(rng.integers(149, size=600), 150), rng.random((600, 2))
    design = hstack([(1.0, x), (1.0, levels), (1.0, np.ones((600, 1)))])
    dense, inverse = np.asarray(design), arrowhead.inverse_gram(design)
    assert isinstance(inverse, Wide)
    hat = dense @ np.linalg.pinv(dense, 1e-10)
    assert_allclose(dense @ full(inverse) @ dense.T, hat, atol=1e-10)
    assert_allclose(arrowhead.leverages(design, inverse), hat.diagonal(), atol=1e-10)


def test_wide_roots_give_the_median_of_splits_as_arrays_do():
    rng, entries = np.random.default_rng(0), scipy.sparse.csr_array(np.eye(200, 150))
    wide = [
        Estimate(rng.random(150), Wide(entries, *sides))
        for sides in zip(rng.random((3, 200, 2)), rng.random((3, 2, 150)), strict=True)
    ]
    dense = [replace(part, root=full(part.root)) for part in wide]
    own, expected = (RepeatedFit.combine(None, parts) for parts in (wide, dense))
    assert isinstance(own.root, Stack)
    assert_allclose(own.covariance, expected.covariance)
    assert_allclose(own[:5].columns(0.05), expected[:5].columns(0.05))


ARMS = {
    "overlap": {},
    "treated": {"method": "ipw", "estimand": "ATT", "treated": "c"},
    "aipw": {"method": "aipw", "sample_weights": "w"},
    "nested": {"terms": "C(region) + c + C(site)"},
    "badly scaled": {"terms": "year + I(year**2) + C(site)"},
    "exact": {"exact_balance": True},
}


@pytest.mark.parametrize("case", ARMS)
def test_three_arms_are_as_with_dummies(monkeypatch, case):
    options = {"terms": "c + x + C(site)"} | ARMS[case]
    options["treatment"] = f"arm ~ {options['terms']}"

    def numbers():
        res = model(make_sites(), **options).fit()
        names = res.blip_params.index
        return res.blip_params, res.bse[names], res.average_effect(), res.propensity

    for coded, dense in zip(*coded_and_dense(monkeypatch, numbers), strict=True):
        assert_allclose(coded, dense, rtol=1e-8, atol=1e-12)


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
def test_three_arms_write_out_no_dummies(monkeypatch):
    use_codes(monkeypatch)
    data = make_sites(3000, 150)
    built = model(data, "c + C(site)", treatment="arm ~ c + C(site)")
    monkeypatch.setattr(miwols.limits, "max_columns", 100)
    # The likelihood's equations: each site expects as many in each arm as it has.
    expected = built.fit().propensity.groupby(data.site).sum()
    seen = data.groupby(["site", "arm"]).size().unstack(fill_value=0)
    assert_allclose(expected, seen, atol=1e-7)
