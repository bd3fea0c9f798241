"""A probit treatment model."""

from importlib import resources

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from miwols import MIWOLSError, MIWOLSWarning
from tests.helpers import assert_same_effect, assert_stacked, fit, model, text

PROBIT = {"treatment_link": "probit"}


@pytest.mark.parametrize(
    ("command", "method"), [("ipw", "ipw"), ("ipwra", "ipw"), ("aipw", "aipw")]
)
def test_it_is_statas_teffects_on_cattaneos_data(command, method):
    from statsmodels.treatment.tests.results import results_teffects

    data = pd.read_csv(resources.files(results_teffects.__package__) / "cataneo2.csv")
    terms = "1" if command == "ipw" else "prenatal1_ + mmarried_ + mage + fbaby_"
    treatment = "mbsmoke_ ~ mmarried_ + mage + mage2 + fbaby_ + medu"
    res = fit(
        data,
        terms,
        method,
        outcome="bweight",
        treatment=treatment,
        blip=terms,
        **PROBIT,
    )
    found = pd.concat([res.average_effect(), res.potential_outcomes()[:1]])
    expected = getattr(results_teffects, f"results_{command}").table
    assert_allclose(found.iloc[:, :2], expected[:2, :2], rtol=1e-6)


def test_the_propensities_are_statsmodels(frame):
    res = fit(frame, **PROBIT)
    expected = sm.Probit(frame.z, res.propensity_results.model.exog).fit(disp=0)
    assert_allclose(res.propensity, expected.predict(), rtol=1e-8)
    assert_allclose(res.propensity_results.params, expected.params, rtol=1e-6)
    assert "Its model: probit" in text(res)


@pytest.mark.parametrize(
    "method", ["abs", "att", "gest", "aipw", lambda z, p: abs(z - p)]
)
def test_the_sandwich_is_stacked(frame, method):
    assert_stacked(
        lambda w: model(frame, method=method, blip="c", sample_weights=w, **PROBIT), 400
    )


def test_weights_that_couple_rows(frame):
    def coupled(z, p):
        return np.abs(z - p) * np.where(z == 1, p.mean(), 1)

    assert_stacked(
        lambda w: model(frame, method=coupled, sample_weights=w, **PROBIT), 400
    )


@pytest.mark.parametrize("term", ["r", "I(1 - r)"])
def test_separated_rows_get_no_weight(frame, term):
    data = frame.assign(r=((frame.index < 80) & (frame.z == 1)) * 1)
    with pytest.warns(MIWOLSWarning, match="Quasi-separation"):
        res = fit(data, f"c + {term}", **PROBIT)
    assert_same_effect(res, fit(data[data.r == 0], "c", **PROBIT), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment_link": "cloglog"}, "Unknown treatment_link"),
        ({"treatment": "z", "method": "unw", **PROBIT}, "needs a treatment model"),
        ({"method": "gest", "outcome": "d", "family": "binomial", **PROBIT}, "a logit"),
    ],
)
def test_bad_input(events, options, message):
    with pytest.raises(MIWOLSError, match=message):
        model(events, **options)
