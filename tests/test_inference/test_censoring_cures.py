"""A model of follow-up that lacks a term is doubted only if the cure matters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.helpers import fit

RISK = {
    "outcome": "Surv(time, died)",
    "horizon": 5,
    "family": "binomial",
    "estimand": "ATE",
    "hazard": True,
}


def heard(call):
    """Give the result, and the text of each warning about censoring's terms."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    wanted = (
        w for w in caught if getattr(w.message, "code", "") == "dependent-censoring"
    )
    return result, [" ".join(str(w.message).split()) for w in wanted]


def cohort(log_hazard, end, n=6000):
    """Give the rows, and each one's true effect on the risk."""
    rng = np.random.default_rng(0)
    x, g = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n)
    z = rng.binomial(1, expit(0.5 * x))
    event = rng.exponential(np.exp(-log_hazard(x, g, z)) / 0.1)
    ends = end(x, g, rng.exponential(size=n))
    time, died = np.minimum(event, ends), event <= ends
    data = pd.DataFrame({"x": x, "g": g, "z": z, "time": time, "died": died})
    spared = [np.exp(-0.5 * np.exp(log_hazard(x, g, arm))) for arm in (0, 1)]
    return data, pd.Series(spared[0] - spared[1])


def drop_out(x, g, noise):
    return 6 * noise * np.exp(-0.8 * x)


def closing_date(x, g, noise):
    return 4.5 - 2 * x


@pytest.mark.parametrize(
    ("log_hazard", "end", "cure"),
    [
        (lambda x, g, z: 0.9 * x * (1 - z), drop_out, {"censoring": "x"}),
        (lambda x, g, z: 0.9 * x * (1 - z), closing_date, {"blip": "x"}),
        (lambda x, g, z: 0.6 * x**2 - 1.5 * z, drop_out, {"censoring": "x"}),
    ],
)
def test_an_event_model_of_the_wrong_form(log_hazard, end, cure):
    data, effects = cohort(log_hazard, end)
    _, [text] = heard(lambda: fit(data, "x", None, **RISK))
    assert "The event model cannot make up for that" in text
    table, said = heard(lambda: fit(data, "x", None, **RISK, **cure).average_effect())
    assert not said
    assert abs(table.estimate.item() - effects.mean()) < 3 * table.std_err.item()


@pytest.mark.parametrize("end", [drop_out, closing_date])
def test_a_right_event_model_is_trusted(end):
    data, _ = cohort(lambda x, g, z: 0.9 * x - z, end)
    assert not heard(lambda: fit(data, "x", None, **RISK).average_effect(by="g"))[1]


@pytest.mark.parametrize("hazard", [True, False])
def test_groups_that_no_formula_has(hazard):
    data, effects = cohort(
        lambda x, g, z: z * (0.5 - 2 * g), lambda x, g, noise: noise * (25 - 21 * g)
    )
    options = RISK | {"hazard": hazard}
    res, said = heard(lambda: fit(data, "x", None, **options))
    assert not said
    _, [text] = heard(lambda: res.average_effect(by="g"))
    assert "a group's estimate" in text
    cured = fit(data, "x", None, censoring="g", **options)
    table, said = heard(lambda: cured.average_effect(by="g"))
    assert not said
    assert (
        abs(table.estimate - effects.groupby(data.g).mean()) < 3 * table.std_err
    ).all()


def missing_outcomes(modifies):
    rng, n = np.random.default_rng(0), 5000
    x, g = rng.normal(size=n), rng.integers(2, size=n)
    z = rng.binomial(1, expit(0.5 * x))
    y = x + g + z * (2 + modifies * (2 * g - 1)) + rng.normal(size=n)
    y[rng.random(n) < expit(2 * g - 2)] = np.nan
    return pd.DataFrame({"x": x, "g": g, "z": z, "y": y})


@pytest.mark.parametrize("method", ["ipw", "aipw", "gest"])
def test_a_missing_outcome_follows_a_modifier(method):
    data = missing_outcomes(modifies=1)

    def effect(censoring):
        res = fit(data, "x + g", method, censoring=censoring, estimand="ATE")
        return res.average_effect()

    _, [text] = heard(lambda: effect("x"))
    assert "Whose outcome is missing depends on g" in text
    table, said = heard(lambda: effect("x + g"))
    assert not said
    assert abs(table.estimate.item() - 2) < 3 * table.std_err.item()


def test_a_right_outcome_model_excuses_the_lack():
    res, said = heard(lambda: fit(missing_outcomes(0), "x + g", censoring="x"))
    assert not said
    assert "Whose outcome is missing" in " ".join(str(res.summary()).split())
