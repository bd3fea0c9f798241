"""min_count= leaves no small count to be read, or to be worked out."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import miwols
from miwols import MIWOLSError
from miwols._presentation.report.disclosure import Disclosure
from tests.helpers import STAGES, fit, make_frame, make_two_stages, with_events
from tests.reports import Page, table_named
from tests.visit_helpers import strategy_model

pytestmark = pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")


@pytest.fixture
def file(tmp_path, without_figures):
    return tmp_path / "a.html"


def with_few():
    """Three people each lack y, lack c, are of a rare kind, and are flagged."""
    data = with_events(make_frame(600))
    treated = data.index[data.z == 1]
    data["kind"] = np.resize(["p", "q", "q", "r", "r", "r"], 600)
    data["flag"] = ((data.z == 0) & (data.b == 1)) * 1
    data.loc[treated[:3], "y"] = data.loc[treated[3:6], "c"] = np.nan
    data.loc[treated[6:9], "kind"], data.loc[treated[9:12], "flag"] = "rare", 1
    return data


def by_variable(rows):
    table, name = {}, ""
    for variable, level, *cells in rows[1:]:
        name = variable or name
        table[name, level] = cells
    return table


def test_small_counts_and_their_complements_are_hidden(file):
    res = fit(with_few(), "c + b + kind + flag")
    shown, path = res.report(file.with_name("all.html")), res.report(file, min_count=5)
    for when in "before weighting", "after weighting":
        whole, table = (by_variable(table_named(p, when)) for p in (shown, path))
        hidden = {key for key, cells in table.items() if cells != whole[key]}
        # The effective sizes follow from the rare levels' weights.
        assert (("People", "") in hidden) == (when == "after weighting")
        hidden.discard(("People", ""))
        assert hidden == {
            ("kind", "rare"),
            ("kind", "p"),
            ("flag", "1"),
            ("c", "missing"),
        }
        assert all(set(table[key]) == {"hidden"} for key in hidden)
    flow = dict(table_named(path, "From the data"))
    assert (
        flow["In the data"]
        == flow[("Left out: no outcome or no treatment")]
        == "hidden"
    )
    assert table_named(path, "Missing confounder")[1] == ["c", "hidden", "hidden"]
    text = Page(path).text.partition("This analysis estimates")[2]
    assert "3 rows with no outcome" in Page(shown).text
    assert "# rows with no outcome" in text
    assert not re.search(r"(?<![.\d])(600|3 (rows|people))\b|y \(3\)|\|3[ |]", text)
    assert "Not drawn, for want of matplotlib: The propensities" not in text


def test_few_missing_values_take_the_percentages_with_them(file):
    data = make_frame(600)
    data = data.assign(g=data.g.fillna("d").mask(data.index < 3))
    table = by_variable(
        table_named(fit(data).report(file, min_count=5), ("before weighting"))
    )
    rows = [cells for (name, _), cells in table.items() if name == "g"]
    assert [set(row) == {"hidden"} for row in rows].count(True) == 2
    assert all(re.fullmatch(r"\d+|hidden", cell) for row in rows for cell in row)


@pytest.mark.parametrize("terms", ["c", "1"])
@pytest.mark.parametrize("rare", [0, 1])
def test_few_events_or_non_events_hide_all_that_gives_them_away(file, terms, rare):
    data = with_events(make_frame(600))
    treated = data.index[data.z == 1]
    data.loc[treated, "d"] = np.where(np.arange(len(treated)) < 3, rare, 1 - rare)
    res = fit(data, terms, outcome="d", family="binomial")
    _, *arms, difference, ratio = table_named(res.report(file, min_count=5), "Table 1.")
    assert {cell for row in arms for cell in row[2:5]} == {"hidden"}
    assert difference[3] == ratio[3] == "hidden"
    assert difference[4:] == ratio[4:] == ["hidden", "hidden"]


def test_curves_and_followers_are_left_out_and_other_models_take_it(file):
    data = with_events(make_frame(600))
    trial = strategy_model(miwols.datasets.make_visits(1500, 3, seed=0)).fit()
    for res in fit(data, outcome="Surv(t, d)", horizon=2), trial:
        text = Page(res.report(file, min_count=5)).text
        assert re.search("could be read off: [^|]*curves", text)
        assert "Not drawn, for want of matplotlib: Adjusted" not in text
    assert "Those who had followed" not in text
    regime = miwols.RegimeModel.from_formula(
        "y", make_two_stages(400, 0), stages=STAGES
    ).fit()
    fewest = regime.recommend(stage="a2").value_counts().min()
    path = regime.report(file, min_count=fewest + 1)
    assert [row[2] for row in table_named(path, "each arm of a2")[1:]] == ["hidden"] * 2


def test_a_small_arm_and_a_bad_limit_are_refused(frame, file):
    with pytest.raises(MIWOLSError, match="An arm has fewer than min_count=300"):
        fit(frame).report(file, min_count=300)
    with pytest.raises(MIWOLSError, match="min_count must be a whole number"):
        fit(frame).report(file, min_count=2.5)
    with pytest.raises(MIWOLSError, match="whole number, not True"):
        fit(frame).report(file, min_count=True)
    assert not file.exists()


@given(
    arrays(int, st.tuples(st.integers(2, 6), st.just(2)), elements=st.integers(0, 12))
)
def test_what_an_arms_size_leaves_for_the_hidden_levels_is_never_small(counts):
    is_hidden = Disclosure(5).levels(counts, None)
    assert (counts[~is_hidden] >= 5).all()
    if is_hidden.any() and not is_hidden.all():
        assert is_hidden.sum() > 1
        assert (counts[is_hidden].sum(axis=0) >= 5).all()
