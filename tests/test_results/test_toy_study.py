"""A new kind of study gets its contrasts, checks, summary, marks, report and saving."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import miwols
from miwols._checks.catalogue import checks
from tests import toy_study
from tests.helpers import text
from tests.reports import Page, page_tables, table_named, word_tables

DAGGER = "\N{DAGGER}"


@pytest.fixture(autouse=True)
def its_own_check(monkeypatch):
    monkeypatch.setitem(checks(), "thin-stratum", toy_study.CHECKS["thin-stratum"])


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 1500
    band = rng.integers(3, size=n)
    arm = np.array(list("abc"))[rng.binomial(2, 0.3 + 0.2 * band)]
    died = rng.binomial(1, 0.2 + 0.15 * band + 0.1 * (arm == "b"))
    return pd.DataFrame({"band": band, "arm": arm, "died": died})


@pytest.fixture
def doubted(data):
    is_thinned = (data.arm == "c") & (data.band == 0)
    fewer = data[~is_thinned | (is_thinned.cumsum() <= 3)]
    with pytest.warns(miwols.MIWOLSWarning, match=r"3 rows of c.*\[thin-stratum\]$"):
        return toy_study.standardise(fewer, "died", "arm", "band")


def test_it_is_short():
    assert len(Path(toy_study.__file__).read_text().splitlines()) < 150


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_its_contrasts_are_those_of_a_saturated_fit(data, scale):
    toy = toy_study.standardise(data, "died", "arm", "band")
    saturated = miwols.AIPWModel.from_formula(
        "died ~ C(band)", data, treatment="arm ~ C(band)", blip="C(band)"
    ).fit()
    ours, theirs = (
        res.average_effect(scale=scale, pairs=True, adjust="holm")
        for res in (toy, saturated)
    )
    assert list(ours.index) == ["b vs a", "c vs a", "c vs b"]
    assert_allclose(ours, theirs, rtol=1e-6)
    assert toy.checks().to_numpy().tolist() == [
        ["thin-stratum", "ok", "Every stratum has 5 rows or more in each arm.", ""]
    ]
    assert DAGGER not in text(toy)


def test_its_summary_marks_what_its_note_bears_on(doubted):
    lines = str(doubted.summary()).splitlines()
    marked = [line.split("  ")[0] for line in lines if line.endswith(DAGGER)]
    assert marked == ["c", "c vs a", "c vs a"]
    assert lines[0].startswith("This analysis estimates the effect of the arms 'b' and")
    assert doubted.checks().status.tolist() == ["doubt"]


def test_it_has_a_report_in_both_forms(doubted, tmp_path):
    labels = {"band": "Age band", "c": "Surgery"}
    path = doubted.report(tmp_path / "a.html", labels=labels)
    marked = [row[0] for row in table_named(path, "Table 1.") if DAGGER in row[1]]
    assert marked == [
        "Surgery",
        "Risk difference, Surgery vs a",
        "Risk ratio, Surgery vs a",
    ]
    page = Page(path).text
    assert "A level of Age band has only 3 rows of Surgery.|" in page
    assert "Causal Inference: What If" in page and "E-value" in page
    word = doubted.report(tmp_path / "a.docx", labels=labels)
    assert word_tables(word) == page_tables(path)
    assert "3 rows" not in Page(doubted.report(path, min_count=5)).text


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_is_saved_and_loaded(doubted, tmp_path, remove_data):
    doubted.save(tmp_path / "toy", remove_data=remove_data)
    # A release that lacks the check still has its words.
    del checks()["thin-stratum"]
    loaded = toy_study.StandardisedResults.load(tmp_path / "toy")
    shown = text(loaded)
    checks()["thin-stratum"] = toy_study.CHECKS["thin-stratum"]
    assert shown == text(doubted)
    assert loaded.average_effect().equals(doubted.average_effect())
