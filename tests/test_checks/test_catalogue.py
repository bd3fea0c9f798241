"""Every check has its words, and nothing but the words depends on them."""

import ast
import pickle
import random
import re
import string
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

import miwols
from miwols._checks import Severity
from miwols._checks.catalogue import checks, shared_phrases
from tests import doubted
from tests.helpers import DATA, text
from tests.test_checks.hearing import DAGGER, heard, marked_rows

SOURCE = Path(miwols.__file__).parent
CALLS = [
    node
    for file in SOURCE.rglob("*.py")
    for node in ast.walk(ast.parse(file.read_text("utf-8")))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args
]
SAVED = pickle.loads((DATA / "doubted_by_0_3_0.pickle").read_bytes())


def calls_of(name):
    return [call for call in CALLS if call.func.id == name]


def fields(*templates):
    parts = (part for text in templates for part in string.Formatter().parse(text))
    return {name for _, name, *_ in parts if name}


def test_each_code_in_the_source_is_in_the_catalogue_and_each_is_used():
    used = {call.args[0].value for call in calls_of("found")}
    assert used | {"earlier-release"} == checks().keys()
    assert all(checks()[call.args[0].value].passed for call in calls_of("passed"))


def test_each_finding_gives_the_values_of_its_templates():
    for call in [*calls_of("found"), *calls_of("passed")]:
        check, given = checks()[call.args[0].value], {k.arg for k in call.keywords}
        templates = [check.finding, check.cure, check.report]
        wanted = fields(*templates if call.func.id == "found" else [check.passed])
        # Support names its estimates afterwards, and ** may give anything.
        assert None in given or wanted <= given | {"estimates"}, call.args[0].value


def test_each_phrase_in_the_source_has_words():
    known = {*shared_phrases(), *(key for c in checks().values() for key in c.phrases)}
    first = (node for call in calls_of("phrase") for node in ast.walk(call.args[0]))
    compared = {
        part
        for call in calls_of("phrase")
        for node in ast.walk(call.args[0])
        if isinstance(node, ast.IfExp)
        for part in ast.walk(node.test)
    }
    keys = {n.value for n in first if isinstance(n, ast.Constant) and n not in compared}
    assert {key for key in keys if isinstance(key, str)} <= known


@pytest.mark.parametrize("code", checks())
def test_a_check_has_its_entry_for_the_manual_and_no_code_for_a_reader(code):
    check = checks()[code]
    assert re.fullmatch("[a-z]+(-[a-z]+)*", code) and check.meaning
    assert set(check.follows) <= checks().keys()
    if check.severity > Severity.NOTE:
        assert check.why and check.advice
    if check.topic != "tools":
        assert not re.search(r"\w=|\w\(\)", check.report or check.finding)


@pytest.fixture
def scramble(monkeypatch):
    """Give every check other words, such as an earlier release's marks went by."""
    rng = random.Random(0)
    words = ["as redundant", "They get no weight", "'never'", "No rows with", "z", "x"]

    def scrambled(template):
        return " ".join(rng.choices(words, k=4)) if template else ""

    def every(phrases):
        return {key: scrambled(template) for key, template in phrases.items()}

    def apply():
        for code, check in checks().items():
            names = "finding", "cure", "report", "passed"
            texts = every({name: getattr(check, name) for name in names})
            changed = replace(check, **texts, phrases=every(check.phrases))
            monkeypatch.setitem(checks(), code, changed)
        for key, template in every(shared_phrases()).items():
            monkeypatch.setitem(shared_phrases(), key, template)

    return apply


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize("name", doubted.FITS)
def test_no_mark_moves_when_every_text_is_scrambled(name, scramble, tmp_path):
    def behaviour():
        res, said = heard(doubted.FITS[name])
        statuses = set(map(tuple, res.checks()[["code", "status"]].to_numpy()))
        marks = doubted.marks(res, tmp_path / "a.html"), marked_rows(res)
        return ([warning.code for warning in said], statuses, marks), text(res)

    before, words = behaviour()
    scramble()
    after, other_words = behaviour()
    assert before[0] and after == before and words != other_words


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize("name", SAVED)
def test_an_earlier_releases_notes_keep_their_words_and_marks(name, tmp_path):
    saved = SAVED[name]
    res = pickle.loads(saved["with rows"])
    for loaded in res, pickle.loads(pickle.dumps(res)):
        assert doubted.marks(loaded, tmp_path / "a.html") == saved["marks"]
    bare = pickle.loads(saved["without rows"])
    for loaded in res, bare:
        shown = " ".join(loaded.summary().notes)
        assert saved["notes"] and all(note in shown for note in saved["notes"])
    assert marked_rows(bare) == marked_rows(res)


@pytest.mark.parametrize("name", doubted.FITS)
def test_a_warning_has_its_code_and_is_a_row_of_checks(name):
    res, said = heard(doubted.FITS[name])
    table = res.checks()
    assert list(table) == ["code", "status", "finding", "cure"]
    assert all(str(warning).endswith(f" [{warning.code}]") for warning in said)
    grave = table[table.status.isin(["check", "doubt"])]
    assert {warning.code for warning in said} <= set(grave.code)
    assert "ok" in set(table.status)
    assert (DAGGER in text(res)) == ("doubt" in set(table.status))


@pytest.mark.parametrize("name", doubted.FITS)
def test_checks_and_marks_outlast_saving_and_the_rows(name):
    res = doubted.quietly(name)
    table, summary = res.checks(), text(res)
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.checks().equals(table) and text(loaded) == summary
    loaded.remove_data()
    # The checks of a hazard ratio go with it.
    assert {*loaded.checks().code} >= {*table.code} - {
        "non-proportional",
        "dependent-censoring",
    }
    assert text(loaded) == summary


def test_a_code_silences_its_own_warning_alone():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", r".*\[redundant-term\]")
        doubted.harmless()
    assert [warning.message.code for warning in caught] == ["dropped-rows"]
    assert caught[0].filename.endswith("helpers.py")
    assert pickle.loads(pickle.dumps(caught[0].message)).code == "dropped-rows"


def test_the_table_shows_its_sentences_whole_and_is_still_a_frame():
    table = doubted.quietly("coded").checks()
    finding = table.finding[0]
    assert table.status[0] == "doubt" and len(finding) > 60
    assert finding in " ".join(repr(table).split())
    assert "far outside its other values" in table[table.status != "ok"]._repr_html_()
    assert table.status.value_counts()["doubt"] == 1
    assert "<table" in table.set_index("code")._repr_html_() and repr(table.head(0))
    assert b"miwols" not in pickle.dumps(table)


def test_marks_are_in_every_form_of_a_summary_and_never_in_its_numbers():
    res = doubted.quietly("small_level")
    summary = res.summary()
    assert marked_rows(res) == ["z:few[T.True]"]
    assert "&#8224;" in summary.as_html() and r"\dag{}" in summary.as_latex()
    assert summary.as_csv().endswith("doubt this estimate: z:few[T.True]\n")
    assert "doubt this estimate: z:few[T.True]" in " ".join(str(res.summary2()).split())
    assert not any(DAGGER in cell for row in summary.tables[1].data for cell in row)
