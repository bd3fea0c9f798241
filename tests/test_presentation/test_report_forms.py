"""A report's two forms, in a browser and in Word, and its marks of doubt."""

import base64
import datetime
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import miwols
from miwols import MIWOLSWarning
from miwols._presentation.references import REFERENCES
from tests.helpers import STAGES, fit, make_frame, make_two_stages, with_events
from tests.reports import (
    Page,
    page_tables,
    table_named,
    word_body,
    word_tables,
    word_text,
)
from tests.visit_helpers import strategy_model

HOSTILE = (
    "<script>document.title='ran'</script><img src=x onerror=\"document.title='ran'\">"
)
HOSTILE_OPTIONS = {"title": f"T {HOSTILE}\x0b", "labels": dict.fromkeys("xy", HOSTILE)}
LONG = "A label that goes on for much longer than any column has room for"
DAGGER = "\N{DAGGER}"


def test_nhefs_deaths_reach_word_with_every_number(tmp_path):
    data, terms = miwols.datasets.load_nhefs(), "sex + age + income"
    options = {"treatment": f"qsmk ~ {terms}", "family": "binomial", "estimand": "ATE"}
    res = miwols.MIWOLSModel.from_formula(f"death ~ {terms}", data, **options).fit()
    path = res.report(tmp_path / "study.DOCX", labels={"qsmk = 1": "Quit"})
    (caption, rows), *_ = word_tables(path).items()
    assert re.fullmatch(r"Table 1\. .* risk of death, in everyone .*\(ATE\)", caption)
    assert [row[:3] for row in rows[1:3]] == [
        ["qsmk = 0", "1,201", "216"],
        ["Quit", "428", "102"],
    ]
    ratio = res.average_effect(scale="ratio").iloc[0]
    assert rows[-1][0] == "Risk ratio, Quit vs qsmk = 0"
    assert rows[-1][3].startswith(f"{102 / 428 / (216 / 1201):.3f} (")
    assert rows[-1][4] == "{:.3f} ({:.3f} to {:.3f})".format(*ratio.iloc[[0, 2, 3]])
    text = word_text(word_body(path))
    for work in REFERENCES.values():
        assert (work.short in text) == (work.full in text)
    assert "Robins and others, 1994" in text and "Figure 2. The propensities" in text
    with zipfile.ZipFile(path) as file:
        assert sum(name.endswith(".png") for name in file.namelist()) == 2


def regime():
    return miwols.RegimeModel.from_formula(
        "y", make_two_stages(500, 0), stages=STAGES
    ).fit()


def strategies():
    return strategy_model(miwols.datasets.make_visits(1500, 3, seed=0)).fit()


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize(
    "fitted", [lambda: fit(make_frame(), blip="c"), regime, strategies]
)
def test_both_forms_have_the_same_tables(fitted, tmp_path):
    res = fitted()
    tables = page_tables(res.report(tmp_path / "a.html"))
    assert len(tables) > 6
    assert word_tables(res.report(tmp_path / "a.docx")) == tables


@pytest.mark.usefixtures("without_figures")
def test_a_regimes_report_has_its_value_its_rules_and_who_gets_what(tmp_path):
    res = regime()
    path = res.report(tmp_path / "a.html")
    assert table_named(path, "mean of y")[1][1].startswith(
        f"{res.value().estimate.iloc[0]:.3f}"
    )
    advised = [int(row[2]) for row in table_named(path, "each arm of a2")[1:]]
    assert advised == res.recommend(stage="a2").value_counts().sort_index().tolist()
    assert all(rule in Page(path).text for rule in res._fit.rules)


def test_word_needs_its_library_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    monkeypatch.delitem(sys.modules, "miwols._presentation.report.as_word", False)
    with pytest.raises(ImportError, match="'report' extra"):
        fit(make_frame()).report(tmp_path / "a.docx")


def hostile_fit():
    frame = make_frame()
    data = frame.replace({"g": {"a": HOSTILE}})
    return fit(data.assign(z=frame.z.map({0: "a", 1: f"b{HOSTILE}"})), blip="g")


@pytest.mark.usefixtures("without_figures")
def test_users_text_stays_text(tmp_path):
    res = hostile_fit()
    page = Page(res.report(tmp_path / "a.html", by="g", **HOSTILE_OPTIONS))
    assert page.text.count(HOSTILE) > 8
    assert not [own for tag, own in page.tags if tag == "script" or "onerror" in own]
    body = word_body(res.report(tmp_path / "a.docx", by="g", **HOSTILE_OPTIONS))
    assert word_text(body).count(HOSTILE) > 8
    assert not [part for part in body.iter() if "script" in part.tag]


_PROBE = """
<script>
const found = [];
function measure(frame) {
  const page = frame.contentDocument, root = page.documentElement;
  if (frame.name == "print")
    for (const rule of page.styleSheets[0].cssRules)
      if (rule.conditionText == "print") rule.media.mediaText = "all";
  const spills = box => box.scrollWidth > box.clientWidth + 1;
  found.push({
    where: frame.title + " " + frame.name,
    title: page.title,
    scripts: page.scripts.length,
    page: spills(root),
    tables: [...page.querySelectorAll(".table")].filter(spills).map(
      box => box.querySelector("caption").textContent
    ),
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    images: page.images.length,
  });
  document.title = btoa(unescape(encodeURIComponent(JSON.stringify(found))));
}
</script>
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
@pytest.mark.skipif(
    not (shutil.which("chromium") or os.environ.get("MIWOLS_NEEDS_BROWSER")),
    reason="needs Chromium",
)
def test_a_browser_runs_nothing_and_nothing_spills_at_any_width(tmp_path):
    data = with_events(make_frame(900)).assign(arm=np.resize(list("abcdefghi"), 900))
    labels = {f"arm = {arm}": f"{LONG} {arm}" for arm in "abc"} | {"x": LONG}
    options = {"outcome": "d", "family": "binomial", "treatment": "arm ~ c + x"}
    pages = [
        hostile_fit().report(tmp_path / "hostile.html", **HOSTILE_OPTIONS),
        fit(data, **options).report(tmp_path / "arms.html", labels=labels),
        regime().report(tmp_path / "regime.html", labels={"x1": LONG}),
        strategies().report(tmp_path / "trial.html", labels={"never": LONG}),
    ]
    frames = (
        f'<iframe src="{page.name}" title="{page.stem}" name="{name}" width="{width}" '
        'onload="measure(this)"></iframe>'
        for page in pages
        for name, width in {"phone": 390, "print": 700, "desktop": 1280}.items()
    )
    (probe := tmp_path / "probe.html").write_text(_PROBE + "".join(frames))
    flags = [
        "--headless",
        "--allow-file-access-from-files",
        "--dump-dom",
        "--disable-gpu",
    ]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'own'}"]
    flags += ["--no-sandbox"] * (os.getuid() == 0)  # It cannot sandbox itself as root.
    command = ["chromium", *flags, probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=180).stdout
    found = json.loads(base64.b64decode(re.search(r"<title>(.*?)</title>", shown)[1]))
    assert len(found) == 12
    assert all(seen["title"] != "ran" and seen["images"] for seen in found)
    faults = "scripts", "page", "tables", "broken"
    assert not [
        (seen["where"], k, seen[k]) for seen in found for k in faults if seen[k]
    ]


def test_long_labels_never_touch(frame):
    labels = {name: f"{LONG} and then for longer still: {name}" for name in "cxg"}
    figure = fit(frame).plot_balance(labels=labels)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    plt.close(figure)
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def marks(figure):
    [right] = figure.axes[0].child_axes
    plt.close(figure)
    return [label.get_text().endswith(DAGGER) for label in right.get_yticklabels()]


def test_only_the_doubted_subgroup_is_marked_in_either_forest(frame):
    res = fit(frame.assign(few=frame.index < 12))
    with pytest.warns(MIWOLSWarning, match="few = True cannot be trusted"):
        drawn, table = (
            res.plot_forest("few"),
            res.average_effect(by="few", augment=True),
        )
    assert marks(drawn) == [False, True, False, True]  # With the test of their gap.
    assert marks(miwols.plot_compare(table[::-1])) == [True, False]


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
def test_poor_overlap_marks_the_adjusted_effect_and_not_the_crude(frame, tmp_path):
    sound = fit(frame.assign(y=frame.y.mask(frame.index < 5)), method="ipw")
    assert DAGGER not in Page(sound.report(tmp_path / "a.html")).text
    noise = np.random.default_rng(1).normal(size=len(frame))
    res = fit(frame.assign(z=(frame.c + 0.4 * noise > 0) * 1), method="ipw")
    path = res.report(tmp_path / "a.html")
    *_, crude, adjusted, _ = table_named(path, "Table 1.")[-1]
    assert adjusted.endswith(DAGGER) and DAGGER not in crude
    assert f"{DAGGER} There is reason to doubt" in Page(path).text


def test_control_characters_and_undecoded_bytes_leave_every_figure_readable(tmp_path):
    levels = [b"caf\xe9".decode(errors="surrogateescape"), "North\x1b[0m"]
    data = make_frame().assign(g=pd.Series(levels * 200, dtype=object))
    path = fit(data, "c + g").report(tmp_path / "a.html")
    figures = re.findall(r'base64,([^"]*)"', path.read_text("utf-8"))
    assert figures
    for figure in figures:
        ElementTree.fromstring(base64.b64decode(figure))
    shown = [row[1] for row in table_named(path, "before weighting")[-2:]]
    assert shown == ["North\N{REPLACEMENT CHARACTER}[0m", r"caf\udce9"]


def test_a_word_file_is_dated_when_it_is_written(tmp_path, without_figures):
    import docx

    start = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
    file = docx.Document(fit(make_frame()).report(tmp_path / "a.docx"))
    assert start <= file.core_properties.created == file.core_properties.modified


def test_missing_outcomes_and_treatments_are_counted_apart(tmp_path, without_figures):
    data, path = make_frame(), tmp_path / "a.html"
    data.loc[:36, "y"] = data.loc[35:57, "z"] = np.nan
    with pytest.warns(MIWOLSWarning, match="58 rows"):
        res = fit(data)
    rows = table_named(res.report(path), "Missing outcomes and treatments")
    assert sorted(row[:2] for row in rows[1:]) == [["y", "37"], ["z", "23"]]
    # Beside the flow's 58, they would give the 2 people who lack both.
    rows = table_named(res.report(path, min_count=5), "Missing outcomes and")
    assert [row[1] for row in rows[1:]] == ["hidden", "hidden"]
