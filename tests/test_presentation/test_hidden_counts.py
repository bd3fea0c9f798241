"""Two tables that differ only in a hidden count must not give it away."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import miwols
from miwols._checks import found
from miwols._checks.catalogue import checks
from miwols._checks.wording import for_reader
from miwols._labels import Labels
from miwols._presentation.report.account import Account
from miwols._presentation.report.disclosure import OF_SMALL_GROUPS
from miwols._presentation.report.document import Bullets, Paragraph, Picture, Table
from miwols._presentation.report.request import Request
from miwols._presentation.report.writing import describe
from tests.helpers import STAGES, make_two_stages

pytestmark = [
    pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning"),
    pytest.mark.usefixtures("without_figures"),
]
NUMBER = re.compile(r"<?-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


def people(seed):
    """The first 200 are treated, so the arms' sizes are the same for every seed."""
    rng, z = np.random.default_rng(seed), (np.arange(400) < 200) * 1
    age = rng.normal(50 + 2 * z, 10).clip(20, 80)
    y, dead = age / 10 + z + rng.normal(size=400), rng.binomial(1, 0.3, 400) * 1.0
    time = rng.uniform(0.1, 1.9, 400)
    return pd.DataFrame({"z": z, "age": age, "y": y, "dead": dead, "time": time})


def rare(k, usual=0, other=1, controls=30):
    """Give another value to k of the treated, and to some controls."""
    rows = np.arange(400)
    return np.where((rows < k) | (rows >= 400 - controls), other, usual)


def decision(data, y="y", terms="age", estimand="ATE", **options):
    return miwols.MIWOLSModel.from_formula(
        f"{y} ~ {terms}", data, treatment=f"z ~ {terms}", estimand=estimand, **options
    ).fit()


def strategies(data, terms="age", **options):
    """A quarter switch treatment at the second visit, where the outcome is read."""
    first = data.assign(visit=0, dead=data.dead * np.nan)
    visits = pd.concat([first, data.assign(visit=1)]).reset_index(names="id")
    switches = (visits.visit == 1) & visits.id.between(150, 249)
    visits["z"] = visits.z.mask(switches, 1 - visits.z)
    return miwols.StrategyModel.from_formula(
        f"dead ~ {terms}",
        visits,
        treatment=f"z ~ {terms} + lag(z)",
        id="id",
        time="visit",
        strategies={"never": 0, "always": 1},
        **options,
    ).fit()


def regime(seed, k):
    data = make_two_stages(400, seed)
    rank = data.groupby("a2").cumcount()
    data["y"] = np.where(data.a2 == 1, rank < k, rank < 40) * 1
    return miwols.RegimeModel.from_formula("y", data, stages=STAGES).fit()


def with_added(data, k, **blank):
    return pd.concat([data, data[:k].assign(**blank)], ignore_index=True)


def timed(data, k):
    events = rare(k)
    return data.assign(dead=events, time=np.where(events, data.time, 3))


# In each, it is the outcomes of k people that differ. Nothing at all may change.
OUTCOMES = {
    "events": lambda s, k: decision(
        people(s).assign(dead=rare(k)), "dead", estimand="ATT", family="binomial"
    ),
    "non-events": lambda s, k: decision(
        people(s).assign(dead=rare(k, 1, 0)), "dead", family="binomial"
    ),
    "coded 1 and 2": lambda s, k: decision(people(s).assign(y=rare(k, 1, 2))),
    "costs": lambda s, k: decision(
        people(s).eval("y = y * @r", local_dict={"r": rare(k)})
    ),
    "rates": lambda s, k: decision(
        people(s).assign(y=rare(k, 0, 7)), family="poisson", exposure="time"
    ),
    "times": lambda s, k: decision(timed(people(s), k), "Surv(time, dead)", horizon=2),
    "counted rows": lambda s, k: decision(
        people(s).assign(y=rare(k, 0, 100), n=rare(9, 3, 1, 0)), freq_weights="n"
    ),
    "strategies": lambda s, k: strategies(people(s).assign(dead=rare(k, 1.0, 2.0))),
    "regime": regime,
}
# These move the estimates a little, since the models have the k people.
OTHERS = {
    "flag": lambda s, k: decision(people(s).assign(x=rare(k)), terms="age + x"),
    "level": lambda s, k: decision(
        people(s).assign(
            x=np.where(rare(k), "r", np.tile(["p"] * 80 + ["q"] * 120, 2))
        ),
        terms="age + x",
    ),
    "count": lambda s, k: decision(
        people(s).assign(x=rare(k) * np.resize([1, 2, 3, 4], 400)), terms="age + x"
    ),
    "gaps": lambda s, k: decision(
        people(s).assign(
            x=np.where(rare(k, controls=30 - k), np.nan, people(s + 9).age)
        ),
        terms="age + x",
    ),
    "lost": lambda s, k: decision(
        (d := people(s)).assign(dead=d.dead.mask(rare(k, controls=0) == 1)),
        "dead",
        censoring="~ 1",
        family="binomial",
    ),
    "left out": lambda s, k: decision(with_added(people(s), k, y=np.nan)),
    "two reasons": lambda s, k: decision(
        with_added(with_added(people(s), k, y=np.nan), 20 - k, z=np.nan)
    ),
    "strategies": lambda s, k: strategies(people(s).assign(x=rare(k)), "age + x"),
}


def lines(res, min_count, by=()):
    """Give each paragraph, item and row of a report."""
    document = describe(res._study.account(Request(None, by, 0.05, None, min_count)))
    text = [document.question]
    for _, parts in document.sections:
        for part in parts:
            if isinstance(part, Table):
                text += [part.caption, part.note, *map("|".join, part.rows)]
            else:
                text += part.items if isinstance(part, Bullets) else [part.text]
    return text


def numbers(text):
    """Give a report's numbers, by the words of their line and their place in it."""
    table = {}
    for line in text:
        words = NUMBER.sub("_", line.replace("\N{DAGGER}", ""))
        repeat = sum(key[0] == words and not key[2] for key in table)
        for i, number in enumerate(NUMBER.findall(line)):
            table[words, repeat, i] = float(re.sub("[<,]", "", number))
    return table


def rows_in_words(text):
    """Give the rows of the tables. A doubt, as of poor overlap, is always told."""
    return [NUMBER.sub("_", s).replace("\N{DAGGER}", "") for s in text if "|" in s]


def telling(few, more):
    """List the numbers that the count moves far more than all the other data does."""
    tables = [pd.DataFrame(map(numbers, reports)) for reports in (few, more)]
    shift = (tables[1] - tables[0]).dropna(axis=1).mean().abs()
    spread = np.maximum(*(table[shift.index].std() for table in tables))
    return list(shift.index[shift > 3 * spread + 1e-9])


@pytest.mark.parametrize("world", OUTCOMES)
def test_few_outcomes_change_nothing_in_a_report(world):
    none, one, four = (OUTCOMES[world](0, k) for k in (0, 1, 4))
    assert lines(one, None) != lines(four, None)
    assert lines(none, 5) == lines(one, 5) == lines(four, 5)
    assert any("analyses of sensitivity" in line for line in lines(one, 5))


@pytest.mark.parametrize("world", OTHERS)
def test_no_word_or_number_of_a_report_follows_a_hidden_count(world):
    fits = [[OTHERS[world](seed, k) for seed in range(3)] for k in (1, 4)]
    assert telling(*([lines(res, None) for res in each[:2]] for each in fits))
    few, more = ([lines(res, 5) for res in each] for each in fits)
    assert telling(few, more) == []
    for pair in zip(few, more, strict=True):
        assert rows_in_words(pair[0]) == rows_in_words(pair[1])


def test_large_counts_hide_no_cell():
    data = people(0).assign(x=rare(5))
    for res in decision(data, "dead", "age + x"), strategies(data, "age + x"):
        text = lines(res, 5)
        assert any(re.match(r"x\|.*2\.5%", line) for line in text)
        assert not any("|hidden" in line for line in text)


def test_target_asks_for_the_analyses_that_a_report_lacks():
    text = lines(strategies(people(0).eval("dead = y")), None)
    assert "Additional analyses|None here. Add any that were made." in text


def test_stages_that_would_hide_different_levels_hide_them_all():
    data = make_two_stages(400, 0)
    data["g"] = np.resize(list("ppqqqsss"), 400)
    # Rare in an arm of the first stage only, so the second would give its total.
    data.loc[[*data.index[data.a1 == 1][:2], *data.index[data.a1 == 0][:60]], "g"] = "r"
    stages = [miwols.Stage(f"{a} ~ g", treatment_free="g") for a in ("a1", "a2")]
    res = miwols.RegimeModel.from_formula("y", data, stages=stages).fit()
    rows = [line for line in lines(res, 5) if re.match(r"g?\|[pqrs]\|", line)]
    assert len(rows) == 16
    assert not re.search(r"\d", "".join(rows))


def test_few_lost_hide_the_events_and_leave_the_adjusted_effects():
    text = lines(OTHERS["lost"](0, 3), 5)
    assert "Of all those, with an unseen outcome|hidden" in text
    assert any(re.match(r"z = 1\|200\|hidden\|hidden\|0\.\d+ \(", s) for s in text)
    assert any(re.match(r"Risk ratio.*\|hidden\|\d\.\d+ \(", s) for s in text)


def test_a_rare_term_of_a_common_column_has_no_imbalance_shown(monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "miwols._decision.people_sections.figure_of",
        lambda plot, *_, **__: plot() or Paragraph(""),
    )
    monkeypatch.setattr(
        "miwols._decision.people_sections.love_plot",
        lambda table, *_: drawn.extend(table.index),
    )
    data = people(0)
    data["age"] = data.age.mask(rare(3) == 1, data.age + 100)
    lines(decision(data, terms="time + age + I(age > 100)"), 5)
    assert drawn == ["time"]


def test_a_hidden_subgroup_takes_another_and_its_warnings_with_it(monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "miwols._decision.decision_account.figure_of",
        lambda plot, *_, **__: plot() or Paragraph(""),
    )
    monkeypatch.setattr(
        "miwols._decision.decision_account.subgroup_plot",
        lambda overall, groups, *_: drawn.extend(groups),
    )
    usual, said = np.resize(list("ppqqq"), 400), []
    for controls in 0, 1, 3:
        data = people(0).assign(g=np.where(rare(3, controls=controls), "r", usual))
        text = lines(res := decision(data, terms="age + g"), 5, ["g"])
        said.append([NUMBER.sub("_", line) for line in text])
        assert drawn[-1].table.estimate.notna().tolist() == [False, True, False]
        assert np.isnan(drawn[-1].p_value)
        if not controls:
            assert any("No rows with z = 0" in s for s in lines(res, None, ["g"]))
    assert said[0] == said[1] == said[2]


def test_a_doubt_about_a_small_group_is_still_told_without_naming_it():
    res = decision(people(0).assign(flag=rare(60, controls=0)), terms="age + flag")
    assert any("predicts the treatment perfectly" in s for s in lines(res, None))
    text = lines(res, 5)
    assert not any("perfectly" in line for line in text)
    assert any(line.startswith("Some group has few or no people") for line in text)
    assert any(re.match("Mean difference.*\N{DAGGER}", line) for line in text)


def test_a_term_of_the_effect_that_few_people_have_is_left_out():
    res = decision(people(0).assign(x=rare(3)), terms="age + x", blip="x")
    assert "The terms of the effect" in lines(res, 3)
    assert "The terms of the effect" not in lines(res, 5)


def test_finished_text_from_another_release_is_never_shown():
    note = replace(found("dropped-rows"), wording=("Dropped one row.", ""))
    assert for_reader(note, Labels(), False) == "Dropped one row."
    text = for_reader(note, Labels(), True)
    assert "'dropped-rows'" in text
    assert "one row" not in text


def test_the_checks_that_are_hidden_exist():
    assert checks().keys() >= OF_SMALL_GROUPS


def test_a_new_kind_of_report_shows_no_figure_unless_it_is_screened():
    class Toy(Account):
        title = "A toy"

        def effects(self):
            return [Picture(None, "Each person."), Picture(None, "Means.", True)]

        def methods(self):
            return []

    study = decision(people(0))._study
    document = describe(Toy(study, Request(None, (), 0.05, None, 5)))
    withheld, shown = document.sections[0][1]
    assert "the figure 'Each person'" in withheld.text
    assert shown.caption == "Means."
