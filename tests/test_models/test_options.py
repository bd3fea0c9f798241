"""Every pair of options works or is refused, as the declared table says."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from miwols import MIWOLSError
from miwols._errors import KeywordError
from tests import option_manual
from tests.option_manual import ROWS, refusals_of
from tests.option_pairs import OPTIONS, answer, make_study, pairs, results

PAIRS = {(first, second): options for first, second, options in pairs()}
REFUSED = [pair for pair in PAIRS if refusals_of(*pair)]

pytestmark = pytest.mark.filterwarnings(
    "ignore:Overlap is poor",
    "ignore:Censoring before the horizon",
    "ignore:The average for",
    "ignore:More imputations",
    "ignore:Setting penalty",
)


def test_the_manual_is_as_its_script_writes_it():
    cure = "Run python -m tests.option_manual"
    assert option_manual.TABLE.read_text() == option_manual.table_text(), cure
    assert option_manual.REASONS.read_text() == option_manual.reasons_text(), cure


def test_every_pair_in_the_manual_is_run():
    assert list(OPTIONS) == [row.name for row in ROWS]
    declared = {
        frozenset([first, second])
        for first in OPTIONS
        for second in OPTIONS
        if refusals_of(first, second)
    }
    assert declared == set(map(frozenset, REFUSED))


def is_raised_by(entry, error):
    if entry.by_signature:
        return isinstance(error, KeywordError)
    parts = re.split(r"\{.*?\}", f"{entry.reason} {entry.cure}".strip())
    pattern = ".+".join(map(re.escape, parts))
    return type(error) is MIWOLSError and re.fullmatch(pattern, str(error))


@pytest.mark.parametrize(("first", "second"), REFUSED)
def test_a_pair_is_refused_for_a_declared_reason(first, second):
    options = PAIRS[first, second]
    with pytest.raises(MIWOLSError) as caught:
        answer(results(make_study(), options), options)
    assert any(is_raised_by(e, caught.value) for e in refusals_of(first, second))


@pytest.mark.parametrize(("first", "second"), [p for p in PAIRS if p not in REFUSED])
@pytest.mark.slow
def test_every_other_pair_works(first, second):
    options, data = PAIRS[first, second], make_study()
    res = results(data, options)
    expected = answer(res, options)
    assert np.isfinite(expected).all(axis=None)
    moved = results(data[::-1].assign(x=7 * data.x - 50), options)
    assert_allclose(answer(moved, options), expected, rtol=1e-6)
    assert_allclose(answer(pickle.loads(pickle.dumps(res)), options), expected, 1e-9)
