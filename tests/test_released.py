"""A program written against a release keeps working, and gives the same numbers."""

import json

import pytest
from numpy.testing import assert_allclose

from tests import released
from tests.helpers import DATA

SNAPSHOT = json.loads((DATA / "released_0_1_0.json").read_text())


@pytest.mark.parametrize("case", released.CASES)
def test_results_are_those_released(case):
    found = released.run(case)
    for path, expected in SNAPSHOT["results"][case].items():
        if isinstance(expected, str):
            assert found[path] == expected, path
        else:
            assert_allclose(found[path], expected, rtol=1e-9, atol=1e-9, err_msg=path)


def test_released_calls_still_bind():
    current = released.signatures()
    for name, old in SNAPSHOT["signatures"].items():
        new = current[name]
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert all(p in new for p in old), name
        assert all(p[2] != "_empty" for p in new if p not in old), name
