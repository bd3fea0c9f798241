import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import miwols
from miwols import MIWOLSError, MIWOLSWarning, RegimeModel, Stage
from tests import stacked

FIRST = Stage("a1 ~ x1", "x1", "x1")
SECOND = Stage("a2 ~ x2", "x2", "x2", eligible="done == 0")
THIRD = Stage("a3 ~ x3", "x3", "x3", eligible="(done == 0) & (cured == 0)")
BOOTSTRAP = {"reps": 6, "seed": 0, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*close-calls")


def make_trial(n=900, seed=0):
    """Responders face no second decision, and those then cured no third."""
    rng = np.random.default_rng(seed)
    x, a = rng.normal(size=(3, n)), rng.integers(2, size=(3, n))
    done, cured = rng.random((2, n)) < [expit(x[0] + a[0] - 1), [0.3] * n]
    faces = np.array([np.ones(n, bool), ~done, ~done & ~cured])
    y = (faces * (x + a * (1 + 2 * x))).sum(axis=0) + done + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "done": done * 1, "clinic": np.arange(n) % 60})
    for k in range(3):
        data[f"x{k + 1}"], data[f"a{k + 1}"] = np.where(faces[k], [x[k], a[k]], np.nan)
    return data.assign(cured=np.where(done, np.nan, cured))


def model(data, stages=(FIRST, SECOND, THIRD), **options):
    return RegimeModel.from_formula("y", data, stages=list(stages), **options)


@pytest.mark.parametrize("method", ["abs", "unw", "gest"])
def test_the_errors_equal_a_numerical_sandwich(method):
    data = make_trial()
    res, filled = model(data, weighting=method).fit(), data.fillna(0)

    def equations(params):
        blocks, y = [], data.y.to_numpy()
        for k in 2, 1, 0:
            faces, a = data[f"a{k + 1}"].notna().to_numpy(), filled[f"a{k + 1}"].values
            design = np.column_stack([np.ones(len(y)), filled[f"x{k + 1}"]])
            own = params[7 * k : 7 * k + 7]
            rows, _, effect, _ = stacked.stage(method, own, y, a, *[design] * 3)
            y = y + faces * ((effect > 0) - a) * effect
            blocks.insert(0, rows * faces[:, None])
        return np.column_stack([*blocks, y - params[21]])

    params, cov = stacked.solve(equations, 22)
    for k, stage in enumerate(res.stages):
        part = slice(7 * k + 3, 7 * k + 7)
        assert_allclose(stage.params, params[part], rtol=1e-6)
        assert_allclose(stage.cov_params(), cov[part, part], rtol=1e-5, atol=1e-9)
    expected = params[21], np.sqrt(cov[21, 21])
    assert_allclose(res.value().loc["regime"].iloc[:2], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "covariance",
    [("HC3",), ("CR2", {"groups": "clinic"}), ("survey", {"groups": "clinic"})],
)
def test_the_last_stage_is_a_fit_to_the_eligible(covariance):
    data = make_trial()
    res = model(data, [FIRST, SECOND]).fit(*covariance)
    alone = miwols.MIWOLSModel.from_formula(
        "y ~ x2", data, data.done == 0, treatment="a2 ~ x2", blip="x2"
    ).fit(*covariance)
    assert_allclose(res.stages[1].conf_int(), alone.conf_int())
    plain = model(data, [FIRST, SECOND]).fit().stages[0]
    assert_allclose(res.stages[0].bse, plain.bse, rtol=0.3)


@pytest.mark.filterwarnings("ignore:.*groups-not-in-blip")
@pytest.mark.parametrize("groups", [{}, {"groups": "clinic"}])
def test_the_bootstrap_draws_from_everyone(groups):
    data = make_trial()
    res = model(data).fit("bootstrap", BOOTSTRAP | groups)
    covariance, draws = res._fit.stages[0].covariance, []
    for seed in covariance.seeds.tolist():
        drawn = model(data.loc[data.index.repeat(covariance.counts(seed))]).fit()
        groups = drawn.stages[1].average_effect(by="cured").estimate
        draws.append([*(s.blip_params.iloc[1] for s in drawn.stages), *groups])
    errors = [s.bse.iloc[-1] for s in res.stages]
    errors += list(res.stages[1].average_effect(by="cured").std_err)
    assert_allclose(errors, np.std(draws, axis=0, ddof=1), rtol=1e-6)


def test_two_branches_do_not_touch_each_other():
    data = make_trial()
    data["upkeep"] = np.where(data.done, data.index % 2, np.nan)
    upkeep = Stage("upkeep ~ 1", "x1", eligible="done")
    one, other = (
        model(data, [FIRST, *later]).fit("bootstrap", BOOTSTRAP)
        for later in ([SECOND, upkeep], [upkeep, SECOND])
    )
    assert_allclose(one.value(), other.value())
    assert_allclose(one.stages[1].bse, other.stages[2].bse)


def test_only_the_eligible_are_advised():
    data = make_trial().set_axis([0] * 900)
    res = model(data).fit()
    advice = res.recommend()
    assert (advice.isna().to_numpy() == data[["a1", "a2", "a3"]].isna().values).all()
    blip = res.stages[1].blip_params
    expected = (blip.iloc[0] + blip.iloc[1] * data.x2.dropna()) > 0
    assert advice.a2.dropna().tolist() == (expected * 1).tolist()
    pd.testing.assert_frame_equal(res.recommend(data), advice)
    assert res.recommend(data[data.done == 1], "a2").isna().all()
    with pytest.raises(MIWOLSError, match=r"'done'.*stages\[1\].recommend"):
        res.recommend({"x2": [2.0]}, "a2")
    assert res.stages[1].recommend({"x2": [2.0]}).tolist() == [1]


@pytest.mark.parametrize("covariance", [(), ("m-out-of-n", BOOTSTRAP)])
def test_saving(covariance):
    data = make_trial()
    res = model(data).fit(*covariance)
    summary, advice = res.summary().as_text(), res.recommend(data)
    assert f"the {(data.done == 0).sum()} rows where done == 0" in summary
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.model.fit(*covariance).value(), res.value())
    again.remove_data()
    for restored in again, pickle.loads(pickle.dumps(again)):
        assert restored.summary().as_text() == summary
        pd.testing.assert_frame_equal(restored.recommend(data), advice)


def test_only_what_a_person_needs_can_be_missing():
    data = make_trial().assign(w=lambda d: 1 + d.index % 3)
    model(data, missing="raise")
    faced = data.index[data.done == 0]
    data.loc[faced[:3], "a2"] = data.loc[faced[3:8], "x2"] = np.nan
    with pytest.warns(MIWOLSWarning) as heard:
        res = model(data, missing="drop", sample_weights="w").fit()
    assert any("Dropped 3 rows" in str(w.message) for w in heard)
    assert res.nobs == 892
    assert_allclose(
        res.value(), model(data.drop(faced[:8]), sample_weights="w").fit().value()
    )


def test_dropping_those_who_never_reach_a_stage_points_to_the_cure():
    data, second = make_trial(), {"treatment_free": "x2", "blip": "x2"}
    with pytest.warns(MIWOLSWarning) as heard:
        model(data, [FIRST, Stage("a2 ~ x2", **second)])
    [warning] = heard
    assert warning.message.code == "stage-not-reached"
    assert "eligible='observed(a2)'" in str(warning.message)
    cured = model(data, [FIRST, Stage("a2 ~ x2", **second, eligible="observed(a2)")])
    assert_allclose(cured.fit().value(), model(data, [FIRST, SECOND]).fit().value())


@pytest.mark.parametrize(
    ("eligible", "message"),
    [
        ("cured == 0", r"unknown in .*observed\(cured\) & \(cured == 0\)"),
        ("a2 == 1", "not known before"),
        ("y > 0", "not known before"),
        ("done > 1", "Nobody meets"),
        ("x1", "true or false"),
        ("", "Cannot tell who faces"),
        ([True], "in a string"),
    ],
)
def test_a_bad_condition_is_refused(eligible, message):
    with pytest.raises(MIWOLSError, match=message):
        model(make_trial(), [FIRST, Stage("a2 ~ 1", eligible=eligible)])


def test_what_cannot_be_fitted_is_refused():
    data = make_trial().assign(b=lambda d: d.index % 2)
    with pytest.raises(MIWOLSError, match="subset="):
        model(data, [SECOND, THIRD])
    with pytest.raises(MIWOLSError, match="Make two stages of 'b'"):
        model(data, [FIRST, SECOND, Stage("b ~ 1")])
    with pytest.raises(MIWOLSError, match="Leave out censoring="):
        model(data, censoring="x1")


def test_the_report_describes_each_stage_s_own_people(tmp_path):
    data = make_trial()
    data.loc[::7, "x2"] = np.nan
    res = model(data).fit()
    with pytest.raises(MIWOLSError, match="min_count= does not work with Stage"):
        res.report(tmp_path / "report.html", min_count=5)
    path = res.report(tmp_path / "report.html")
    assert f">{(data.a2 == 1).sum()}<" in path.read_text("utf-8")
