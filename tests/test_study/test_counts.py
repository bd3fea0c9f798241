"""A row that stands for many people gives what its repeats would."""

import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.genmod.families import Binomial

import miwols
from miwols import MIWOLSError, MIWOLSWarning
from miwols._covariance.bootstrap import _multinomial
from miwols._frequencies import Frequencies
from tests.counted import QUESTIONS, assert_same_answers, make_counts, repeated, said
from tests.helpers import model

TIMES = {"outcome": "Surv(t, died)", "horizon": 5}
STUDIES = {
    "linear": {"blip": "b"},
    "weighted": {"sample_weights": "w", "method": "sipw"},
    "risk": {"outcome": "d", "family": "binomial", "estimand": "ATE", "method": None},
    "rate": {"outcome": "k", "family": "poisson", "exposure": "t", "method": "gest"},
    "aipw": {"method": "aipw", "trim": 0.3, "missing": "drop"},
    "pattern": {"missing": "pattern", "exact_balance": True, "terms": "c + x"},
    "known": {"treatment": "z", "propensity": "p", "outcome": "lost"},
    "dropout": {"outcome": "lost", "censoring": "c", "treatment_link": "probit"},
    "times": TIMES,
    "cox": TIMES | {"censoring": "c", "family": "binomial"},
    "hazard": TIMES | {"hazard": True},
    "arms": {"treatment": "arm ~ c + x", "blip": "c"},
    "dose": {"treatment": "dose ~ c + x", "method": "gest", "dose": "quadratic"},
    "learning terms": {"terms": "center(c) + bs(year, df=4) + I(x > x.mean())"},
    "clinics": {"terms": "x + C(clinic)"},
}
COVARIANCES = {
    "HC1": ("HC1", None, True),
    "HC2": ("HC2", None, True),
    "HC3": ("HC3",),
    "cluster": ("cluster", {"groups": "clinic"}),
    "two-way": ("cluster", {"groups": ["clinic", "year"]}),
    "CR2": ("CR2", {"groups": "clinic"}),
    "survey": ("survey", {"groups": "clinic", "strata": "b"}),
    "strata": ("survey", {"strata": "year"}),
    "bootstrap": ("bootstrap", {"reps": 3, "seed": 0}),
    "cluster bootstrap": ("bootstrap", {"reps": 3, "seed": 0, "groups": "clinic"}),
}


@pytest.fixture(autouse=True)
def _copies_are_people(monkeypatch):
    """These tables repeat whole rows, which in real data would be a slip."""
    monkeypatch.setattr("miwols._inference.slips.repeated_people", lambda fit: [])
    monkeypatch.setattr("miwols._study.counts.summary_notes", lambda *given: [])


def check(options, covariance=(), questions=QUESTIONS):
    data = make_counts()
    assert_same_answers(
        lambda: model(data, freq_weights="n", **options).fit(*covariance),
        lambda: model(repeated(data), **options).fit(*covariance),
        questions,
    )


@pytest.mark.parametrize("study", STUDIES)
def test_every_answer_is_that_of_the_repeated_rows(study):
    check(STUDIES[study])


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_every_covariance_is_that_of_the_repeated_rows(covariance):
    options = {"blip": "c", "sample_weights": "w", "outcome": "lost", "method": "ipw"}
    check(options, COVARIANCES[covariance])


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["HC2", "CR2", "cluster", "bootstrap"])
@pytest.mark.parametrize("study", ["risk", "cox", "arms", "clinics"])
def test_small_sample_corrections_in_other_studies(study, covariance):
    questions = "coefficients", "augmented", "effects", "hazard ratio"
    check(STUDIES[study], COVARIANCES[covariance], questions)


@pytest.mark.parametrize(
    "options",
    [
        {"impute": miwols.Impute("x", m=2)},
        {"method": "aipw"}
        | {"learners": miwols.CrossFit(LogisticRegression(), LinearRegression(), 2)},
    ],
)
def test_imputation_and_learners_tell_a_rows_people_apart(options):
    check(options, COVARIANCES["strata"], ["coefficients", "baseline"])


def test_past_twenty_thousand_people_the_degrees_of_freedom_still_agree():
    data = make_counts().assign(n=lambda frame: 40 * frame.n)
    assert_same_answers(
        lambda: model(data, freq_weights="n").fit("HC2", use_t=True),
        lambda: model(repeated(data)).fit("HC2", use_t=True),
        ["coefficients"],
    )


def drawn(figure):
    [ax] = figure.axes
    lines = [np.ravel(line.get_xydata()) for line in ax.lines]
    plt.close(figure)
    return np.concatenate(lines).astype(float), [t.get_text() for t in ax.texts]


@pytest.mark.parametrize(
    ("study", "plot"),
    [
        ("linear", lambda res: res.plot_calibration()),
        ("arms", lambda res: res.plot_overlap()),
        ("arms", lambda res: res.plot_effects("c")),
        ("dose", lambda res: res.plot_dose_response()),
        ("times", lambda res: res.plot_survival()),
    ],
)
def test_plots_count_people(study, plot):
    data = make_counts()
    fits = (
        model(data, freq_weights="n", **STUDIES[study]),
        model(repeated(data), **STUDIES[study]),
    )
    found, expected = (drawn(said(plot, said(each.fit)[0])[0]) for each in fits)
    assert_allclose(found[0], expected[0], atol=1e-9)
    assert found[1] == expected[1]


def test_the_report_counts_people_before_and_after_saving(tmp_path):
    data, rows = make_counts(), repeated(make_counts())

    def numbers(res):
        page = res.report(tmp_path / "report.html").read_text()
        return re.findall(r"<td[^>]*>([^<]*)</td>", page.replace("-0.000", "0.000"))

    res = model(data, freq_weights="n", subset=data.c > 0).fit()
    expected = numbers(model(rows, subset=rows.c > 0).fit())
    res.save(file := io.BytesIO())
    assert numbers(miwols.MIWOLSResults.load(io.BytesIO(file.getvalue()))) == expected
    summary = res.summary().as_text()
    res.remove_data()
    assert "frequency weights" in summary
    assert res.summary().as_text() == summary


def test_each_row_has_one_persons_values_and_statsmodels_gets_the_counts():
    data = make_counts()
    res, rows = (
        model(data, freq_weights=data.n.to_numpy()).fit(),
        model(repeated(data)).fit(),
    )
    for name in "weights", "resid", "propensity":
        assert_allclose(
            getattr(res, name).repeat(data.n[data.n > 0]), getattr(rows, name)
        )
    assert_allclose(res.propensity_results.bse, rows.propensity_results.bse)
    assert res.model.loglike(res.params) == pytest.approx(
        rows.model.loglike(rows.params)
    )


def test_compare_takes_counts():
    data, given = make_counts(), {"treatment": "z ~ c + x", "trim": 0.3}
    found = miwols.compare("y ~ c + x", data, freq_weights="n", **given)
    expected = miwols.compare("y ~ c + x", repeated(data), **given)
    pd.testing.assert_frame_equal(found, expected)


STONES = pd.DataFrame(
    {"surgery": [1, 1, 0, 0], "large": [0, 1, 0, 1]}
    | {"cured": [81, 192, 234, 55], "treated": [87, 263, 270, 80]}
)


def of_stones(data=STONES, outcome="cbind(cured, treated - cured)", **options):
    return model(data, "large", outcome=outcome, treatment="surgery ~ large", **options)


def test_successes_and_failures_give_the_glm_and_the_standardised_risks():
    res = of_stones(method="unw").fit()
    glm = smf.glm(
        "cured + I(treated - cured) ~ large + surgery", STONES, family=Binomial()
    )
    assert_allclose(res.params, glm.fit().params)
    assert res.nobs == 700
    risks = (STONES.cured / STONES.treated).to_numpy().reshape(2, 2)[::-1]
    means = of_stones(method="ipw", blip="large").fit().potential_outcomes()
    assert_allclose(means.estimate, risks @ [357 / 700, 343 / 700])


def test_successes_and_failures_work_on_top_of_frequency_weights():
    data = make_counts().assign(others=lambda frame: frame.c % 3)
    rows = pd.concat(
        [data.assign(d=1, n=data.n * data.k), data.assign(d=0, n=data.n * data.others)]
    ).sort_index(kind="stable")
    rows = repeated(rows.reset_index(drop=True))
    for covariance in COVARIANCES["CR2"], COVARIANCES["strata"]:
        found = model(
            data, "x", outcome="cbind(k, others)", freq_weights="n", subset=data.b == 1
        )
        expected = model(rows, "x", outcome="d", family="binomial", subset=rows.b == 1)
        assert_allclose(*(m.fit(*covariance).conf_int() for m in (found, expected)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"outcome": "cbind(cured, cured - treated)"},
            "negative or infinite in 4 rows",
        ),
        ({"outcome": "cbind(cured)"}, r"Write cbind\(successes, failures\)"),
        ({"family": "poisson"}, "counts a yes/no outcome"),
        (
            {"freq_weights": [1, 1, np.nan, 1]},
            "are missing, negative or infinite in 1 row",
        ),
        ({"freq_weights": [0, 0, 0, 0]}, "there is nobody"),
        ({"data": STONES.assign(cured=[1, 2, 3, None])}, "'cured' are missing"),
    ],
)
def test_bad_counts_are_refused(options, message):
    with pytest.raises(MIWOLSError, match=message):
        of_stones(**options)


def test_fractions_warn_and_are_never_resampled():
    data = make_counts()
    halves = pd.concat([data, data]).assign(n=lambda frame: frame.n / 2)
    with pytest.warns(MIWOLSWarning, match="not whole numbers.*sample_weights="):
        built = model(halves, freq_weights="n")
    assert_allclose(built.fit().bse, model(repeated(data)).fit().bse)
    with pytest.raises(MIWOLSError, match="draws whole people"):
        built.fit("bootstrap")


def test_a_billion_people_are_never_written_out():
    data = make_counts().assign(n=lambda frame: frame.n * 2_000_000)
    built = model(data, "bs(year, knots=[5]) + np.sqrt(c)", freq_weights="n")
    res, drawn = built.fit(), built.fit("bootstrap", {"reps": 100, "seed": 0})
    assert res.nobs == data.n.sum()
    assert drawn.bse["z"] == pytest.approx(res.bse["z"], rel=0.25)
    for term in "center(c)", "bs(year, df=5)", "I(c > c.median())":
        with pytest.raises(MIWOLSError, match="depends on all the people together"):
            model(data, term, freq_weights="n")
    with pytest.raises(MIWOLSError, match="A row for each of"):
        model(data, freq_weights="n", impute="x")


def test_many_people_are_drawn_as_a_multinomial():
    people = np.array([5.0, 1, 30, 4, 60])
    draws = np.array([_multinomial(np.random.PCG64(i), people) for i in range(600)])
    assert (draws.sum(axis=1) == 100).all()
    sd = np.sqrt(people * (1 - people / 100))
    assert (np.abs(draws.mean(axis=0) - people) < 4 * sd / np.sqrt(600)).all()
    assert_allclose(draws.std(axis=0), sd, rtol=0.12)


@given(
    st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 5)), min_size=1, max_size=9)
)
def test_quantiles_are_those_of_the_repeats(pairs):
    values, people = np.transpose(pairs)
    shares, frequencies = np.linspace(0, 1, 8), Frequencies(people * 1.0)
    expected = np.quantile(values.repeat(people), shares)
    assert_allclose(frequencies.quantile(values, shares), expected, atol=1e-12)
