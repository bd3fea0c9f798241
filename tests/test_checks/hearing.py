"""Listen to what a call says."""

import warnings

DAGGER = "\N{DAGGER}"


def heard(call, *args, **options):
    """Give a call's result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    return result, [warning.message for warning in caught]


def codes(call, *args, **options):
    return [warning.code for warning in heard(call, *args, **options)[1]]


def status(res, code):
    """Give the gravest status that a check has, and its finding."""
    rows = res.checks().query("code == @code")
    assert len(rows), code
    return rows.status.iloc[0], rows.finding.iloc[0]


def marked_rows(res):
    lines = str(res.summary()).splitlines()
    return [line.split("  ")[0] for line in lines if line.endswith(DAGGER)]
