"""One quantity has one value and one interval, wherever it appears."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit, ndtri

import miwols
from tests.helpers import fit, make_frame, make_registry, make_withheld, text
from tests.reports import table_named
from tests.visit_helpers import strategy_model

LIMITS = ["estimate", "ci_lower", "ci_upper"]


def strategies():
    return strategy_model(miwols.datasets.make_visits(300, 2, seed=0)).fit()


def times(**options):
    options |= {"outcome": "Surv(time, died)", "horizon": 1, "family": "binomial"}
    return fit(make_registry(400, 0, "at random"), "c", None, estimand="ATE", **options)


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize("fitted", [strategies, times, lambda: times(hazard=True)])
def test_a_risk_has_its_curves_interval_everywhere(fitted, tmp_path):
    res = fitted()
    means, curve = res.potential_outcomes(), res.survival()
    risk, margin = means.estimate, ndtri(0.975) * means.std_err
    by_hand = [
        expit(logit(risk) + k * margin / (risk * (1 - risk))) for k in (0, -1, 1)
    ]
    assert_allclose(means[LIMITS].T, by_hand)
    last = curve.tail(len(means))
    assert_allclose(1 - last[["estimate", "ci_upper", "ci_lower"]], means[LIMITS])
    row = table_named(res.report(tmp_path / "a.html"), "Table 1.")[1]
    assert row[-2].startswith(
        "{:.3f} ({:.3f} to {:.3f})".format(*means[LIMITS].iloc[0])
    )
    *_, lower, upper = (cell for cell in res.summary().tables[1].data[1] if cell)
    assert_allclose([float(lower), float(upper)], means[LIMITS[1:]].iloc[0], atol=6e-4)


def test_with_nothing_to_adjust_for_the_crude_risk_has_the_same_interval():
    options = {"outcome": "Surv(time, died)", "horizon": 1, "family": "binomial"}
    res = fit(make_registry(400, 0, "at random"), "1", "ipw", **options)
    assert_allclose(
        res.crude()[LIMITS][:2].astype(float), res.potential_outcomes()[LIMITS]
    )


@pytest.mark.filterwarnings("ignore::miwols.MIWOLSWarning")
def test_a_curve_that_is_made_monotone_keeps_the_horizons_risk():
    data = make_registry(300, 0, "at random")
    data = data.assign(z=np.random.default_rng(0).binomial(1, expit(2.5 * data.c)))
    options = {"outcome": "Surv(time, died)", "family": "binomial", "estimand": "ATE"}
    for horizon in 1, 2, 3, 4:
        res = fit(data, "c", None, horizon=horizon, hazard=True, **options)
        assert_allclose(
            1 - res.survival().estimate[-2:], res.potential_outcomes().estimate
        )


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore:More imputations")
def test_an_imputed_fit_has_one_effective_size_and_one_balance(tmp_path):
    impute = miwols.Impute("x", m=5, seed=0)
    res = fit(make_withheld(600, 0), "c + x", "ipw", impute=impute)
    sizes = res.overlap().loc["all", "effective_size"]
    assert_allclose(
        sizes, np.mean([f.overlap().loc["all"].effective_size for f in res.fits], 0)
    )
    after = res.baseline(numeric=True)["After weighting"]
    assert_allclose(after.xs("count", axis=1, level=1).iloc[0], sizes)
    assert_allclose(
        after["SMD"].xs("mean (SD)", level=1).squeeze(), res.balance().smd_after
    )
    assert np.isfinite(after["SMD"].xs("missing", level=1).squeeze())
    assert f"of the treated: {sizes[1]:.0f}" in text(res)
    row = table_named(res.report(tmp_path / "a.html"), "after weighting")[1]
    assert row[2:4] == [f"{size:.0f}" for size in sizes]


@pytest.mark.parametrize("method", ["unw", "abs", "gest"])
def test_means_differ_by_the_effect_that_is_augmented_as_they_are(method):
    res = fit(make_frame(), "c", method, blip="c")
    for augment in False, True:
        means = res.potential_outcomes(augment=augment).estimate
        effect = res.average_effect(augment=augment).estimate
        assert_allclose(means.diff().iloc[1], effect.item())
    by_hand = [res.predict(make_frame().assign(z=z)).mean() for z in (0, 1)]
    assert_allclose(res.potential_outcomes(augment=False).estimate, by_hand)


def test_augment_is_refused_where_it_has_no_meaning(events):
    with pytest.raises(miwols.MIWOLSError, match="always augmented"):
        fit(events, outcome="d", family="binomial").potential_outcomes(augment=False)
    with pytest.raises(miwols.MIWOLSError, match="weighting='unw'"):
        strategies().potential_outcomes(augment=False)
