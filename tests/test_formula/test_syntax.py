"""Terms and rows neither vanish nor multiply, and other languages get their cure."""

import csv
import io
import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._formula.syntax import Expander, sides
from tests.helpers import assert_same_effect, fit, model, text

FORMULAS = st.recursive(
    st.sampled_from(
        ["a", "b", "c", "f(a,b + 1)", "Q('x ~ y')", "d[0]", "0", "1", "-1"]
    ),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([*"++++--*:/", " + ", "\n+"]), inner).map(
            "".join
        ),
        inner.map("({})".format),
        st.tuples(inner, st.integers(1, 3)).map(lambda pair: "({})**{}".format(*pair)),
    ),
    max_leaves=8,
)


@settings(max_examples=600)
@given(FORMULAS)
def test_terms_are_those_of_patsy(formula):
    try:
        expected = patsy.ModelDesc.from_formula(f"y ~ {formula}").rhs_termlist
    except patsy.PatsyError:
        return
    found = Expander(sides(f"y ~ {formula}")[1], list).terms(True)
    assert found == [tuple(f.name() for f in term.factors) for term in expected]


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        *(
            (f"c + {square}", "I(c**2)")
            for square in ("c**2", "c*c", "c:c", "(c) ** 2")
        ),
        ("c + np.log(v)**3", "I(np.log(v)**3)"),
        ("c - b", "I(a - b)"),
    ],
)
def test_a_term_that_vanishes_warns(frame, terms, cure):
    with pytest.warns(MIWOLSWarning, match=re.escape(cure)):
        assert cure in text(fit(frame, terms))


@pytest.mark.parametrize("terms", ["(c + b)**2", "b * (b + c)", "c * b - c:b + b:c"])
def test_ordinary_crossing_does_not_warn(frame, terms):
    assert_same_effect(fit(frame, terms), fit(frame, "c * b"))


def test_a_factor_with_one_level_warns(frame):
    with pytest.warns(MIWOLSWarning, match="g is 'a' in every row"):
        res = fit(frame, subset=frame.g == "a")
    assert_same_effect(res, fit(frame[frame.g == "a"], "c + x"))
    with pytest.raises(MIWOLSError, match="standardised constant"):
        fit(frame, "standardize(b)", subset=frame.b == 1)


@pytest.mark.parametrize("form", [pd.Series, np.array, list, lambda s: s[::-1] * 1.0])
def test_a_subset_of_zeros_and_ones_is_a_mask(frame, form):
    assert_same_effect(fit(frame, subset=form(frame.b)), fit(frame[frame.b == 1]))


def test_a_subset_with_repeated_labels(frame):
    labels = [*range(400), 5, 5]
    with pytest.warns(MIWOLSWarning, match="subset repeats labels, so 2 rows"):
        assert_same_effect(fit(frame, subset=labels), fit(frame.loc[labels]))
    shared = frame.set_axis(np.arange(400) // 2)
    with pytest.raises(MIWOLSError, match="subset repeats labels"):
        fit(shared, subset=shared.index[shared.c > 0])


@pytest.mark.parametrize(
    "term",
    [
        *("c.shift(1)", "x.shift(-1, fill_value=0)", "x.diff()", "x.ffill()"),
        *("c.groupby(b).shift(1)", "c.rolling(3).mean()", "np.cumsum(b)", "y.shift(2)"),
        *("np.abs((c > 0).shift(1, fill_value=False) * 1)", "np.abs(x.shift(1))"),
    ],
)
def test_a_lag_sees_every_row(frame, term):
    frame.loc[::7, "z"] = np.nan
    data = frame.assign(lag=eval(term, {"np": np}, dict(frame.items())))
    options = {"subset": data.c < 1, "treatment": "z ~ c"}
    with pytest.warns(MIWOLSWarning, match="Dropped"):
        res, expected = (fit(data, t, **options) for t in (term, "lag"))
    assert_allclose(res.params, expected.params)
    with pytest.raises(MIWOLSError, match="worked that term out once"):
        res.predict(data.dropna(subset="z"))


def test_a_lag_that_cannot_be_seen_or_trusted(frame):
    names = {"lag": lambda v: v.shift(1, fill_value=0)}
    assert_allclose(model(frame, "lag(c)", eval_env=names).exog[1:, 1], frame.c[:-1])
    with pytest.warns(MIWOLSWarning, match="depends on the order of the rows"):
        model(frame, "lag(x)", eval_env=names)
    with pytest.raises(MIWOLSError, match="missing values as False"):
        model(frame, "I((x > 3).shift(1))")


def test_an_outside_frames_mean_is_its_own(frame):
    d, rows = frame, frame.c > -0.5
    options = {"treatment": "z", "blip": "I(c - d.c.mean())", "eval_env": {"d": d}}
    res = fit(frame, "c", "unw", subset=rows, **options)
    ols = smf.ols("y ~ z * I(c - d.c.mean())", d, subset=rows).fit()
    assert_allclose(res.params["z"], ols.params["z"])


def test_later_edits_change_nothing(frame):
    frame["clinic"] = np.arange(400) % 40
    cut, table, knots, tilt = 0, pd.Series([1.0, 3.0]), [3.0, 5.0], [1.0]
    outside = frame.c**2

    def high(v):
        return v > cut

    def weighting(z, p):
        return np.abs(z - p) * p ** tilt[0]

    names = {"high": high, "table": table, "knots": knots, "outside": outside}
    terms = "high(c) + b.map(table) + bs(x, knots=knots) + outside"
    built = model(frame, terms, weighting, eval_env=names)
    new = frame.assign(outside=outside)

    def answers():
        res = built.fit("cluster", {"groups": "clinic"})
        return [
            *res.bse,
            *res.predict(new),
            *res.average_effect(by="b", augment=True).estimate,
        ]

    before = answers()
    cut, table[0], knots[0], tilt[0], outside[:] = 1, 9, 4, 2, 0
    frame.loc[:, "clinic"] = frame.clinic.to_numpy()[::-1] // 2
    frame.loc[:, "c"] = 0.0
    assert answers() == before


def shifted(values):
    return values + SHIFT * (values > 0)


SHIFT = 1


def test_a_modules_function_that_changes_is_noticed(frame, monkeypatch):
    res = fit(frame, "f(c)", eval_env={"f": shifted})
    monkeypatch.setattr(f"{__name__}.SHIFT", 2)
    with pytest.raises(MIWOLSError, match="no longer gives the values"):
        res.predict(frame)


def test_a_dot_is_every_column_without_another_role(frame):
    data = frame.assign(w=1 + frame.b).rename(columns={"v": 'my "v"', "b": "class"})
    terms = 'c + Q("class") + x + Q(\'my "v"\') + g'
    res = fit(data, ".", sample_weights="w")
    assert_allclose(res.params, fit(data, terms, sample_weights="w").params)
    assert 'The dot stands for c, class, x, my "v", g.' in text(res)
    options = {"treatment": "z ~ . - g", "blip": ". - g - x"}
    few = frame[["y", "z", "c", "x", "g"]]
    assert_same_effect(
        fit(few, "(. - g)**2", **options),
        fit(few, "c * x", treatment="z ~ c + x", blip="c"),
    )
    assert "class" not in str(model(data, ". - Q('class') - w").exog_names)
    with pytest.raises(MIWOLSError, match="List the terms"):
        miwols.RegimeModel.from_formula("y", frame, stages=[miwols.Stage("z ~ .")])


@pytest.mark.parametrize(
    ("term", "cure"),
    [
        ("factor(b)", "C(b)"),
        ("as.factor(b)", "C(b)"),
        ("log(v)", "np.log(v)"),
        ("sqrt(v + 1)", "np.sqrt(v + 1)"),
        ("poly(c, 3)", "c + I(c**2) + I(c**3)"),
        ("ns(c, df=4)", "cr(c, df=4, constraints='center')"),
        ("I(c^2)", "I(c ** 2)"),
        ("I(k^2 / 100)", "I(k ** 2 / 100)"),
        ("k^2", "I(k ** 2)"),
        ("ifelse(c > 0, 1, 0)", "np.where(c > 0, 1, 0)"),
        ("relevel(g, ref='b')", "C(g, Treatment('b'))"),
        ("is.na(x)", "missing(x)"),
        ("i.k", "C(k)"),
        ("b | k", "C(k)"),
        ("(1 | k)", "C(k)"),
    ],
)
def test_other_spellings_name_a_cure_that_works(frame, term, cure):
    frame["k"] = np.arange(400) % 5
    with pytest.raises(MIWOLSError) as caught:
        model(frame, term)
    assert cure.replace(" ", "") in str(caught.value).replace(" ", "")
    assert np.isfinite(fit(frame, cure).bse).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(c + b)^2", r"write \*\*"),
        ("`my x`", r"Q\("),
        ("c##b", r"a\*b"),
        ("c - 50", r"inside I\(\)"),
        ("c + (b", "not closed"),
        ("c +", "a term is missing"),
        ("c ~ b", "out of place"),
        ("I(b %in% c(1, 2))", "isin"),
        ("I(" + " + ".join(["c"] * 2000) + ")", "too long or too deeply nested"),
        ("(" * 3000 + "c" + ")" * 3000, "too deeply nested|not closed"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_syntax(frame, terms, message):
    with pytest.raises(MIWOLSError, match=message):
        model(frame, terms)


def wide(rows, columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return list(data), data.assign(y=rng.normal(size=rows), z=np.arange(rows) % 2)


@pytest.mark.slow
def test_1500_terms_fit():
    names, data = wide(1700, 1500)
    res = fit(data, " + ".join(names), "unw", treatment="z")
    expected = np.linalg.lstsq(res.model.exog, data.y, rcond=None)[0]
    assert_allclose(res.params, expected, atol=1e-9)


@pytest.mark.parametrize(
    "pattern", ["({sum})**6", "{product}", "({sum}):({sum}):({sum}):({sum})"]
)
def test_a_formula_that_explodes_is_refused(pattern):
    names, data = wide(50, 20)
    terms = pattern.format(sum="+".join(names), product="*".join(names))
    with pytest.raises(MIWOLSError, match=r"more than 2,000 terms.*max_columns"):
        model(data, terms)


def test_one_term_that_explodes_is_refused():
    names, data = wide(50, 30)
    with pytest.raises(MIWOLSError, match="max_columns"):
        model(data.assign(**(data[names] > 0)), ":".join(names))


def test_absurd_reps_are_refused(frame):
    with pytest.raises(MIWOLSError, match=r"limit of 1,000,000.*max_reps"):
        model(frame).fit("bootstrap", {"reps": 10**9})
    with pytest.raises(MIWOLSError, match="max_reps"):
        miwols.simulation.run_study(reps=10**9)


def test_new_rows_as_records_or_a_series(frame):
    data = frame.set_axis([f"id{i}" for i in range(400)])
    res = fit(data, blip="c")
    assert_allclose(res.predict(data[:3].to_dict("records")), res.fittedvalues[:3])
    assert res.effects(data.c[:3]).equals(res.effects(data[:3]))
    assert res.recommend(data.c[:3]).equals(res.recommend(data[:3]))
    assert_allclose(res.predict(data.iloc[7]), res.fittedvalues.iloc[7])
    assert_same_effect(fit(data.to_dict("records"), blip="c"), res)


def test_separation_names_a_stray_reference_label(frame):
    frame.loc[0, "g"] = "*b"
    assert "in 1 row (with g = '*b')" in text(fit(frame))


def test_a_regimes_outcome_may_have_a_tilde_in_its_name(frame):
    data, stages = (
        frame.rename(columns={"y": "gain (~kg)"}),
        [miwols.Stage("z ~ c", "c")],
    )
    res = miwols.RegimeModel.from_formula('Q("gain (~kg)")', data, stages=stages).fit()
    assert_same_effect(res.stages[0], fit(frame, "c"))


def test_labels_stay_text_in_every_output(frame):
    data = frame.replace({"g": {"b": "b<script>1</script>"}})
    summary = fit(data).propensity_results.summary()
    assert "<script>" not in summary._repr_html_()
    assert "&lt;script&gt;" in summary.as_html()
    assert "Generalized Linear Model" in str(summary)
    data = frame.assign(z=frame.z.map({0: "a", 1: "t\r=1+1"}))
    regime = miwols.RegimeModel.from_formula("y", data, stages=[miwols.Stage("z ~ c")])
    rows = csv.reader(io.StringIO(regime.fit().summary().as_csv(), newline=""))
    assert not [cell for row in rows for cell in row if cell.startswith("=")]
    res = fit(frame.rename(columns={"z": "_treated"}), treatment="_treated ~ c")
    assert len(res.plot_overlap().axes[0].get_legend().get_texts()) == 3


def test_statsmodels_habits(frame):
    assert not hasattr(fit(frame, method="gest"), "llf")
    data = frame.dropna()
    res = fit(data, "0 + g", blip="0 + g")
    assert res.df_model == smf.ols("y ~ 0 + g + z:g", data).fit().df_model
