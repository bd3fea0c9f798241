"""
Write the manual's table of options, and its reasons, from the declared refusals.

After adding a feature or a refusal, run ``python -m tests.option_manual``.
"""

import csv
import io
import re
import textwrap
from pathlib import Path

from miwols._study.refusals import REFUSALS
from miwols._study.study_features import FEATURES

DOCS = Path(__file__).parents[1] / "docs"
TABLE, REASONS = DOCS / "options.csv", DOCS / "refusals.txt"
BY_NAME = {feature.name: feature for feature in FEATURES}
ROWS = [feature for feature in FEATURES if feature.written]
# An argument, a call, a formula or a class, as a message writes it.
CODE = re.compile(
    r"\w+\([^)]*\)|\w+=(?:'[^']*'|<\w+>|\w+)?|'[^' ]+ ~ [^']*'|\b[A-Z]\w+Model\b"
)


def features_with(*names):
    """Give the plainest study with some features. Of a choice, the first prevails."""
    has, taken = dict.fromkeys(BY_NAME, False), set()
    wanted = [name for name in BY_NAME if name in names]
    for name in wanted:
        wanted += BY_NAME[name].brings
    for name in [*wanted, *(f.name for f in FEATURES if f.is_usual)]:
        choice = BY_NAME[name].choice or name
        has[name] |= choice not in taken
        taken.add(choice)
    return has


def refusals_of(first, second):
    """Give those of a pair of options. Two values of one choice make no pair."""
    if BY_NAME[first].choice == BY_NAME[second].choice != "":
        return []
    has = features_with(first, second)
    return [entry for entry in REFUSALS if entry.applies(has)]


def table_text():
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["Option", "Written as", "Refused with"])
    for row in ROWS:
        others = [
            o.name for o in ROWS if o is not row and refusals_of(row.name, o.name)
        ]
        writer.writerow([row.name, row.written, ", ".join(others)])
    return text.getvalue()


def _any_of(names):
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last


def _heading(entry):
    first, *others = map(_any_of, entry.choices)
    heading = f"{first}, with {' and '.join(others)}" if others else first
    return f"{heading}, without {_any_of(entry.unless)}" if entry.unless else heading


def _explanation(entry):
    text = " ".join(filter(None, [entry.reason, entry.background, entry.cure]))
    text = CODE.sub(r"``\g<0>``", re.sub(r"\{(\w+)(!r)?\}", r"<\1>", text))
    indents = {"initial_indent": "   ", "subsequent_indent": "   "}
    return textwrap.fill(text, 110, break_on_hyphens=False, **indents)


def reasons_text():
    items = (f"{_heading(entry)}\n{_explanation(entry)}\n" for entry in REFUSALS)
    return "\n".join([".. Written by python -m tests.option_manual.\n", *items])


if __name__ == "__main__":
    TABLE.write_text(table_text())
    REASONS.write_text(reasons_text())
