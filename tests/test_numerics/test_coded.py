"""Codes and sparse algebra give what dummies written out in full do."""

import pickle
import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._formula import layout
from miwols._numerics import influence, linalg, wide
from miwols._numerics.coded import Block, Coded
from miwols._numerics.rank import decompose
from tests.helpers import design, make_frame, model, text, with_events

TERMS = "c + x + g + b + C(clinic)"


def with_clinics(rows=4000, clinics=260, seed=0):
    data, rng = with_events(make_frame(rows, seed)), np.random.default_rng(seed)
    clinic = rng.integers(clinics, size=rows)
    return data.assign(
        clinic=clinic,
        region=clinic % 7,
        size=np.sin(clinic),
        doctor=rng.integers(140, size=rows),
        home=clinic * 4 + rng.integers(4, size=rows),
        year=(data.c + 2010).round(),
        w=rng.uniform(0.5, 2, rows),
        arm=np.where(rng.random(rows) < 0.3, "other", data.z.map({0: "a", 1: "b"})),
        gappy=data.y.mask(rng.random(rows) < 0.2),
        y=data.y + np.sin(clinic),
    )


@pytest.fixture(scope="module")
def clinics():
    data = with_clinics()
    # The reference is among the levels that have one arm.
    return data.assign(one=data.z.mask(data.clinic % 20 == 0, data.clinic % 40 // 20))


def both_ways(monkeypatch, call):
    """Give a call's result and warnings with codes, and then with plain arrays."""
    found = []
    for cells, narrow in (0, wide._NARROW), (np.inf, np.inf):
        monkeypatch.setattr(layout, "_FEW_CELLS", cells)
        monkeypatch.setattr(wide, "_NARROW", narrow)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append((call(), [str(w.message) for w in caught]))
    return found


CASES = {
    "plain": {},
    "weights": {"method": "sipw", "sample_weights": "w", "blip": "c + g"},
    "gest": {"method": "gest", "blip": "x"},
    "aipw": {"method": "aipw"},
    "function": {"method": lambda z, p: abs(z - p)},
    "one arm": {"treatment": f"one ~ {TERMS}"},
    "one arm, ipw": {"treatment": f"one ~ {TERMS}", "method": "ipw"},
    "binomial": {"outcome": "d", "family": "binomial"},
    "binomial, one arm": {
        "outcome": "d",
        "family": "binomial",
        "treatment": f"one ~ {TERMS}",
    },
    "logit gest": {"outcome": "d", "family": "binomial", "method": "gest"},
    "rates": {"outcome": "k", "family": "poisson", "exposure": "t"},
    "nested": {"terms": "C(region) + size + c + C(clinic)"},
    "nested last": {"terms": "c + C(clinic) + C(region) + size"},
    "badly scaled": {"terms": "year + I(year**2) + x + C(clinic)"},
    "no intercept": {"terms": "0 + C(clinic) + x"},
    "two factors": {"terms": "x + C(doctor) + C(clinic)"},
    "other factors": {"treatment": "z ~ x + C(doctor)"},
    "slopes": {"terms": "x + C(doctor) + C(doctor):c", "treatment": "z ~ c + x"},
    "in the blip": {"terms": "x + C(clinic % 36)", "blip": "0 + C(clinic % 36)"},
    "sums": {"terms": "x + C(doctor, Sum)"},
    "arms": {"treatment": "arm ~ x + C(doctor)"},
    "dose": {"treatment": f"v ~ {TERMS}", "method": "gest", "dose": "linear"},
    "probit": {"treatment_link": "probit"},
    "dropouts": {"outcome": "gappy", "censoring": "c + C(doctor)"},
    "times": {"outcome": "Surv(t, d)", "horizon": 2},
    "hazards": {
        "outcome": "Surv(t, d)",
        "horizon": 2,
        "hazard": True,
        "terms": ("x + C(doctor)"),
    },
    "badly scaled hazards": {
        "outcome": "Surv(t, d)",
        "horizon": 2,
        "hazard": True,
        "terms": "year + I(year**2) + C(doctor)",
    },
    "badly scaled, one arm": {
        "outcome": "d",
        "family": "binomial",
        "terms": "year + I(year**2) + C(clinic)",
        "treatment": "one ~ year + I(year**2) + C(clinic)",
    },
    "lost by level": {
        "outcome": "Surv(t, d)",
        "horizon": 2,
        "censoring": "c + C(clinic)",
    },
    "categories": {"terms": "b * g + C(region) + year + I(year**2)"},
    "patterns": {"terms": "x + C(doctor)", "missing": "pattern"},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_model_is_as_with_dummies(clinics, monkeypatch, case):
    def numbers():
        res = model(clinics, **{"terms": TERMS} | CASES[case]).fit()
        return res, res.average_effect(), res.predict(clinics.head(50).fillna({"v": 2}))

    ((res, *tables), said), ((dense, *expected), also) = both_ways(monkeypatch, numbers)
    assert isinstance(res._spec.free.basis.design, Coded)
    assert not isinstance(dense._spec.free.basis.design, Coded)
    assert said == also
    assert res.params.index.equals(dense.params.index)
    assert_allclose(res.blip_params, dense.blip_params, rtol=1e-8)
    is_finite = dense.bse.notna()
    assert res.bse.notna().equals(is_finite)
    assert_allclose(res.params[is_finite], dense.params[is_finite], 1e-6, 1e-7)
    assert_allclose(res.bse, dense.bse, 1e-6, 1e-7)
    names = res.blip_params.index
    assert_allclose(res.bse[names], dense.bse[names], rtol=1e-8)
    for table, other in zip(tables, expected, strict=True):
        assert_allclose(table, other, rtol=1e-7, atol=1e-7)


COVARIANCES = [
    ("HC0", None, False),
    ("HC2", None, True),
    ("HC3", None, False),
    ("cluster", {"groups": "clinic"}, True),
    ("cluster", {"groups": "region"}, False),
    ("cluster", {"groups": "home"}, False),
    ("cluster", {"groups": ["clinic", "doctor"]}, False),
    ("CR2", {"groups": "home"}, True),
    ("CR2", {"groups": "doctor"}, False),
    ("survey", {"strata": "region", "groups": "clinic"}, True),
    ("survey", {"strata": "clinic"}, True),
    ("bootstrap", {"reps": 3, "seed": 0}, False),
]


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("options", COVARIANCES, ids=str)
@pytest.mark.slow
def test_every_covariance_is_as_with_dummies(monkeypatch, options, is_large):
    data = with_clinics(2500, 140)

    def numbers():
        if is_large and np.inf > wide._NARROW:  # The covariance then stays sparse.
            monkeypatch.setattr(wide, "_LARGE", 140)
        elif is_large:
            monkeypatch.setattr(wide, "_LARGE", np.inf)
        res = model(data, "x + C(clinic)").fit(*options)
        test = res.t_test("z + x")
        loaded = pickle.loads(pickle.dumps(res))
        assert loaded.bse.equals(res.bse)
        found = res.average_effect(), test.summary_frame(), res.sensitivity("x", 1)
        return res.cov_params(), *found, text(res)

    ((*found, summary), said), ((*expected, other), also) = both_ways(
        monkeypatch, numbers
    )
    assert (said, summary) == (also, other)
    for own, dense in zip(found, expected, strict=True):
        assert_allclose(np.ravel(own), np.ravel(dense), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"hazard": True}, {"censoring": "C(doctor)"}])
def test_with_times_only_the_levels_own_errors_are_approximate(monkeypatch, options):
    monkeypatch.setattr(influence, "_FEW_CELLS", 0)
    data = with_clinics(2500)

    def numbers():
        given = {"outcome": "Surv(t, d)", "horizon": 2, "method": "ipw"} | options
        res = model(data, "x + C(doctor)", **given).fit()
        return res.bse, res.potential_outcomes()

    ((errors, means), _), ((exact, expected), _) = both_ways(monkeypatch, numbers)
    is_level = errors.index.str.startswith("C(doctor)")
    assert_allclose(errors[~is_level], exact[~is_level], rtol=1e-8)
    assert_allclose(means, expected, rtol=1e-7)
    # What is left out is at most about one part in the number of levels.
    assert 0 < np.abs(errors / exact - 1).max() < 1 / 140


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outcome": "d", "family": "binomial"},
        {"method": "gest"},
        {"method": "aipw"},
        {"treatment": "arm ~ c"},
    ],
)
def test_a_blip_and_its_effects_stay_as_codes(monkeypatch, options):
    data = with_clinics(3000, 134).assign(
        clinic=lambda d: d.groupby("arm").cumcount() % 134
    )
    # Each level's own check of support would take most of the time.
    monkeypatch.setattr("miwols._inference.fit_checks._coefficient_notes", lambda _: [])

    def numbers():
        res = model(data, "c + C(clinic)", blip="C(clinic)", **options).fit()
        tables = (
            res.conf_int(),
            res.effects(data[:200]),
            res.average_effect(augment=True),
        )
        return res._spec.problem.blip.design, res.recommend(), *tables

    ((blip, advice, *tables), _), ((_, expected, *dense), _) = both_ways(
        monkeypatch, numbers
    )
    assert isinstance(blip, Coded)
    assert advice.equals(expected)
    for table, other in zip(tables, dense, strict=True):
        assert_allclose(table, other, rtol=1e-6, atol=1e-7)


def test_the_thin_levels_of_a_large_blip_are_counted(monkeypatch):
    monkeypatch.setattr(layout, "_FEW_CELLS", 0)
    data = with_clinics(5000).assign(clinic=lambda d: d.groupby("z").cumcount() % 134)
    data = data[(data.clinic > 6) | (data.groupby(["clinic", "z"]).cumcount() < 5)]
    with pytest.warns(MIWOLSWarning, match="intervals for 7 of the 134 levels"):
        model(data, "c", blip="C(clinic)").fit()
    with pytest.raises(MIWOLSError, match=r"blip term 'z:C\(clinic\)\[T.9\]' cannot"):
        model(data[(data.clinic != 9) | (data.z == 1)], "c", blip="C(clinic)").fit()


def test_it_equals_statsmodels_with_dummies(clinics):
    data = clinics.dropna()
    built = model(pd.concat([data] * 4), "c + x + C(clinic)", treatment="z ~ c + x")
    res = built.fit(adjust_propensity=False)
    assert isinstance(res._spec.free.basis.design, Coded)
    wls = smf.wls(
        "y ~ c + x + C(clinic) + z", pd.concat([data] * 4), weights=res.weights.values
    )
    wls = wls.fit(cov_type="HC0")
    assert_allclose(res.params, wls.params[res.params.index], rtol=1e-8)
    assert_allclose(res.bse, wls.bse[res.params.index], rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "C(doctor)",
        "0 + C(doctor)",
        "C(doctor, Treatment(7))",
        "C(doctor, Treatment(-2))",
        "C(name, Treatment('n 5'))",
        "name + b:name",
        "C(doctor / 4)",
    ],
)
def test_many_dummies_are_patsys(clinics, terms):
    data = clinics.assign(name="n " + clinics.doctor.astype(str))
    data = data.astype({"name": object})
    found = design(model(data, terms, "unw", treatment="z")).iloc[:, :-1]
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    assert_allclose(found, expected)
    assert [re.sub(r"(\d)\.0]", r"\1]", n) for n in expected] == list(found)


def test_a_large_factor_can_be_missing_or_lack_its_reference(clinics):
    data = clinics.assign(doctor=clinics.doctor.mask(clinics.index % 9 == 0))
    found = design(model(data, "C(doctor)"))
    assert_allclose(found["C(doctor)[T.missing]"], data.doctor.isna())
    with pytest.raises(MIWOLSError, match="999 is not one of them"):
        model(data, "C(doctor, Treatment(999))")


@pytest.mark.slow
def test_thousands_of_levels_fit_without_a_square_array():
    data = with_clinics(40_000, 2500)
    tracemalloc.start()
    res = model(data, TERMS).fit("cluster", {"groups": "clinic"})
    summary, errors = text(res), res.bse
    res.remove_data()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2500 * 40_000  # An eighth of the dummies.
    assert "C(clinic): 2,499 more" in summary
    # Those clinics are too few to matter, so this is only a note.
    assert re.search(r"only one arm in \d+ of its 2,500 levels", summary)
    assert res.bse.equals(errors)
    # Weighted means within clinics give the same, as Frisch and Waugh showed.
    res = model(data, TERMS).fit("HC2", use_t=True)
    own = pd.concat([data.y, design(model(data, "c + x + g + b")).iloc[:, 1:]], axis=1)
    sums = own.mul(res.weights, axis=0).groupby(data.clinic).transform("sum")
    own -= sums.div(res.weights.groupby(data.clinic).transform("sum"), axis=0)
    own = own.mul(np.sqrt(res.weights), axis=0)
    coef = np.linalg.lstsq(own.iloc[:, 1:], own.y, rcond=None)[0]
    assert_allclose(res.params[own.columns[1:]], coef, rtol=1e-8)
    is_level = res.params.index.str.startswith("C(clinic)")
    assert (res.df_inference[~is_level] > 10).all()
    assert np.isnan(res.df_inference["C(clinic)[T.1]"])
    with pytest.raises(MIWOLSError, match=r"every dummy written out.*max_columns"):
        _ = res.model.exog


def test_the_summary_folds_a_large_factor(clinics):
    with pytest.warns(
        MIWOLSWarning, match="only one arm in 1[3-9] of its 260 levels"
    ) as said:
        res = model(clinics, TERMS, treatment=f"one ~ {TERMS}").fit()
    assert len(said) == 1
    assert len(str(said[0].message)) < 300
    assert "C(clinic)[" not in text(res)
    assert "C(clinic): 259 more" in text(res)
    assert str(res.summary(all_levels=True)).count("C(clinic)[T.") == 259
    alone = model(clinics, "0 + C(doctor)").fit()
    assert "C(doctor): 140 more" in text(alone)


@pytest.mark.parametrize("case", ["weights", "arms", "dose", "dropouts"])
@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
def test_a_large_factors_balance_is_that_of_its_dummies(clinics, case):
    table = (
        model(clinics, **{"terms": TERMS} | CASES[case])
        .fit()
        .balance("I(1 * (clinic == 5))")
    )
    assert_allclose(table.loc["C(clinic)[5]"], table.iloc[-1], atol=1e-12)


def test_the_specification_test_is_the_same_with_codes(monkeypatch):
    data = with_clinics(3000, 140)
    found, expected = both_ways(
        monkeypatch, lambda: model(data, TERMS).fit().specification_test()
    )
    assert_allclose(found[0], expected[0], rtol=1e-7)


def random_design(rng, rows, levels):
    groups, cells = rng.integers(levels, size=rows), rng.integers(5, size=rows)
    groups[:levels] = range(levels)
    [own] = Coded.of_groups(groups, levels).blocks
    blocks = [
        own,
        Block(
            levels + np.arange(2), rng.normal(size=(5, 2)), cells, rng.normal(size=rows)
        ),
        Block(levels + np.arange(2, 5), rng.normal(size=(rows, 3))),
    ]
    return Coded(blocks, (rows, levels + 5))[:, rng.permutation(levels + 5)]


@given(st.integers(0, 10**6), st.sampled_from([3, 150]))
def test_the_algebra_is_numpys(seed, levels):
    rng = np.random.default_rng(seed)
    coded, weights = random_design(rng, 600, levels), rng.uniform(0.1, 2, 600)
    x, gram = np.asarray(coded), linalg.cross(coded, weights, coded)
    assert isinstance(gram, wide.Wide) == (levels == 150)
    assert_allclose(np.asarray(gram), x.T * weights @ x, atol=1e-9)
    bread, root = linalg.inverse(gram), linalg.root_from_gram(gram)
    assert_allclose(np.asarray(bread @ gram), np.eye(levels + 5), atol=1e-9)
    assert_allclose(np.asarray(root.T @ root), np.asarray(gram), atol=1e-9)
    assert_allclose(linalg.column_norms(root) ** 2, gram.diagonal())
    assert_allclose(wide.trace_of_product(bread, gram), levels + 5)
    leverage = np.diag(x @ np.asarray(bread) @ x.T)
    assert_allclose(linalg.row_products(coded, bread, coded), leverage)
    assert_allclose(coded.tocsr().toarray(), x)


@given(st.integers(0, 10**6), st.sampled_from([6, 150]))
def test_the_same_columns_are_found_redundant(seed, levels):
    rng = np.random.default_rng(seed)
    own = random_design(rng, 600, levels)
    sums = own @ (rng.integers(3, size=(levels + 5, 3)) * own.is_level[:, None] * 1.0)
    coded = linalg.hstack(
        [(1.0, own), (1.0, np.hstack([sums, own @ np.ones((levels + 5, 1))]))]
    )
    order = rng.permutation(levels + 9)
    found, expected = decompose(coded, order), decompose(np.asarray(coded), order)
    assert found.omitted.tolist() == expected.omitted.tolist()
    assert_allclose(found.aliases, expected.aliases, atol=1e-8)
    assert not np.asarray(found.along_null(coded)).any()


def test_a_regime_takes_a_large_factor(clinics, monkeypatch):
    stages = [
        miwols.Stage("b ~ c + C(doctor)", "~ c + C(doctor)"),
        miwols.Stage("z ~ x + C(doctor)", "~ x + b + C(doctor)", blip="~ c"),
    ]

    def numbers():
        return (
            miwols.RegimeModel.from_formula("y", clinics, stages=stages).fit().value()
        )

    found, expected = both_ways(monkeypatch, numbers)
    assert_allclose(found[0], expected[0], rtol=1e-8, atol=1e-12)


def test_narrow_codes_do_not_overflow_in_a_covariance(clinics):
    data = clinics.assign(a=clinics.clinic % 100, k=clinics.doctor % 100)
    named = data.assign(a=data.a.map("a{}".format), k=data.k.map("k{}".format))
    for options in (
        ("cluster", {"groups": ["a", "k"]}),
        ("survey", {"strata": "a", "groups": "k"}),
    ):
        found, expected = (model(own).fit(*options).bse for own in (named, data))
        assert_allclose(found, expected)


@pytest.mark.parametrize("unit", [1, 1e20])
def test_a_fit_to_the_distinct_rows_is_the_fit_to_all(unit):
    # In a huge unit, c hides v from the key that finds equal rows.
    rng = np.random.default_rng(0)
    c, v, w = rng.integers(1, 5, (3, 40_000))
    z = rng.binomial(1, expit(0.3 * c - 0.3 * v))
    y = rng.binomial(1, expit(0.2 * c - 0.5 * v + z))
    data = pd.DataFrame({"y": y, "z": z, "c": c * unit, "v": v})
    res = model(data, "c + v", family="binomial", sample_weights=w).fit(
        adjust_propensity=False
    )
    x, family = np.column_stack([np.ones(len(c)), c, v, z]), sm.families.Binomial()
    p = sm.GLM(z, x[:, :3], family, var_weights=w).fit(tol=1e-12).fittedvalues
    glm = sm.GLM(y, x, family, var_weights=w * abs(z - p))
    expected = glm.fit(cov_type="HC0", tol=1e-12)
    assert_allclose(res.propensity, p, rtol=1e-9)
    assert_allclose(res.params * [1, unit, 1, 1], expected.params, rtol=1e-8)
    assert_allclose(res.bse["z"], expected.bse[-1], rtol=1e-7)
