"""A program written against a release keeps working, and gives the same numbers."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose

from tests import released, released_0_2_0, released_0_3_0
from tests.corrected import unchanged
from tests.helpers import DATA

RELEASES = {"0_1_0": released, "0_2_0": released_0_2_0, "0_3_0": released_0_3_0}
SNAPSHOTS = {
    version: json.loads((DATA / f"released_{version}.json").read_text())
    for version in RELEASES
}


def assert_as_released(given, snapshot, case):
    for path, released_value in snapshot.items():
        now, expected = (
            unchanged(case, path, v) for v in (given[path], released_value)
        )
        if isinstance(expected, str):
            assert now == expected, path
        else:
            assert_allclose(now, expected, rtol=1e-9, atol=1e-9, err_msg=path)


@pytest.mark.parametrize(
    ("version", "case"),
    [(version, case) for version, cases in RELEASES.items() for case in cases.CASES],
)
def test_results_are_those_released(version, case):
    assert_as_released(
        RELEASES[version].run(case), SNAPSHOTS[version]["results"][case], case
    )


@pytest.mark.parametrize("is_stripped", [False, True])
@pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version in list(RELEASES)[1:]
        for name in RELEASES[version].SAVED
    ],
)
def test_saved_files_answer_as_they_did(version, name, is_stripped):
    files = pickle.loads((DATA / f"saved_by_{version}.pickle").read_bytes())
    file, snapshot = files[name, is_stripped]
    given = released_0_2_0.quietly(RELEASES[version].answers, pickle.loads(file))
    assert_as_released(released.flat(given), snapshot, name)


@pytest.mark.parametrize("version", RELEASES)
def test_released_calls_still_bind(version):
    current = released.signatures()
    # These defaults became None, which means the same unless estimand= is given.
    meanings = {"over": "'all'", "weighting": "'abs'"}
    for name, signature in SNAPSHOTS[version]["signatures"].items():
        old, new = (
            [
                [
                    key,
                    kind,
                    meanings.get(key, default) if default == "None" else default,
                ]
                for key, kind, default in parameters
            ]
            for parameters in (signature, current[name])
        )
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert all(p in new for p in old), name
        assert all(p[2] != "_empty" for p in new if p not in old), name
