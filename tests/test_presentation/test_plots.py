import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import miwols
from miwols import MIWOLSError
from miwols.simulation import Scenario, run_study
from tests.helpers import fit, make_frame, with_events

plt = pytest.importorskip("matplotlib.pyplot")

PLOTS = {
    "balance": lambda res, data, **kw: res.plot_balance("c:observed(x)", **kw),
    "overlap": lambda res, data, **kw: res.plot_overlap(**kw),
    "curve": lambda res, data, **kw: res.plot_effects("v", **kw),
    "levels": lambda res, data, **kw: res.plot_effects("g", **kw),
    "residuals": lambda res, data, **kw: res.plot_residuals(**kw),
    "sensitivity": lambda res, data, **kw: res.plot_sensitivity("x", **kw),
    "missingness": lambda res, data, **kw: miwols.plot_missingness(data, by="z", **kw),
    "forest": lambda res, data, **kw: res.plot_forest(["g", "b"], **kw),
    "calibration": lambda res, data, **kw: res.plot_calibration(**kw),
    "compare": lambda res, data, **kw: miwols.plot_compare(
        miwols.compare("y ~ x", data, treatment="z ~ x"), **kw
    ),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_takes_axes_and_returns_a_figure(frame, name):
    data = frame.replace({"g": {"b": r"$5 \oops{ $9"}})
    res = fit(data, blip="v + g")
    figure, ax = plt.subplots()
    assert PLOTS[name](res, data, ax=ax) is figure
    assert ax.has_data()
    assert ax.get_xlabel()
    own = PLOTS[name](res, data)
    assert own is not figure
    own.savefig(io.BytesIO())


def test_love_plot_draws_the_table(frame):
    res = fit(frame, method="ipw")
    ax, table = res.plot_balance().axes[0], res.balance()
    lines = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_allclose(lines["After weighting"], table.smd_after)
    assert ticks(ax) == [
        *("c", "x", "x: missing", "g: a", "g: b", "g: c", "g: missing")
    ]
    ax = res.plot_balance(sort=True).axes[0]
    before = next(line for line in ax.lines if line.get_label() == "Before weighting")
    assert_allclose(np.abs(before.get_xdata()), sorted(table.smd_before.abs())[::-1])


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_labels_name_columns_levels_and_arms(frame):
    data = frame.rename(columns={"c": "my c"}).assign(
        k=frame.index % 3, big=frame.index % 31
    )
    res = fit(data, 'Q("my c") + I(x**2) + C(k, Sum) + C(big)', blip="C(k, Sum)")
    labels = {"my c": "Age", "x": "Income", "k: 2": "Top", "k": "Band", "z = 1": "Drug"}
    assert ticks(res.plot_balance("b:x", labels=labels).axes[0]) == [
        *("Age", "Income", "Income²", "Income: missing", "Band: 0", "Band: 1", "Top"),
        *("big: worst of 31 levels", "b \N{MULTIPLICATION SIGN} Income"),
    ]
    legend = res.plot_overlap(labels=labels).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == ["Drug", "z = 0"]
    ax = res.plot_effects("k", labels=labels | {"y": "Pain"}, alpha=0.1).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "Band",
        "Effect of z on Pain\n(90% interval)",
    )
    table = res.average_effect(by="k")
    table.attrs["doubted"] = [2]
    ax = miwols.plot_compare(table, labels=labels).axes[0]
    assert ticks(ax) == ["Band: 0", "Band: 1", "Top"]
    assert ax.get_xlabel().split("\n") == [
        "Mean difference for y (95% interval)",
        "z: 1 vs 0",
        "\N{DAGGER} Open circles are in doubt: see the warnings",
    ]
    with pytest.raises(MIWOLSError, match="labels must be a dict"):
        res.plot_balance(labels=["Age"])


@pytest.mark.parametrize("is_own", [True, False])
@pytest.mark.parametrize("name", PLOTS)
def test_no_label_is_clipped(frame, name, is_own):
    words = "A label of many words" + ", as a questionnaire would have it" * is_own
    labels = {key: f"{words} {key}" for key in (*frame, "z = 0", "z = 1", "g: a")}
    ax = None if is_own else plt.subplots(figsize=(8, 6))[1]
    figure = PLOTS[name](fit(frame, blip="v + g"), frame, labels=labels, ax=ax)
    figure.savefig(io.BytesIO())
    low, high = figure.get_tightbbox().get_points()
    assert (low > -0.01).all()
    assert (high < figure.get_size_inches() + 0.01).all()


def test_overlap_on_the_logit_scale(frame):
    res = fit(frame)
    edges = res.plot_overlap(scale="logit").axes[0].patches[0].get_data().edges
    logits = np.log(res.propensity / (1 - res.propensity))
    assert_allclose(edges[[0, -1]], [logits.min(), logits.max()])
    with pytest.warns(miwols.MIWOLSWarning, match="Quasi"):
        res = fit(frame.assign(z=frame.z.mask(frame.g.isna(), 0)))
    label = res.plot_overlap(scale="logit").axes[0].get_xlabel()
    assert f"not drawn: {frame.g.isna().sum()} at 0 or 1" in label


def right_ticks(ax):
    return ticks(ax.child_axes[0])


def test_a_forest_has_each_subgroup_and_a_test_of_their_gap():
    data = with_events(make_frame(3000))
    res = fit(data, outcome="d", family="binomial")
    ax = res.plot_forest(["b", "g"], labels={"b: 1": "Yes"}).axes[0]
    assert ax.get_xscale() == "log"
    assert ticks(ax)[:4] == [
        *("All rows (n = 3,000)", "b"),
        *(f"0 (n = {(data.b == 0).sum():,})", f"Yes (n = {data.b.sum():,})"),
    ]
    drawn = ax.containers[0][0].get_xdata()
    assert_allclose(
        drawn[5:].astype(float), res.average_effect(by="g", scale="ratio").estimate
    )
    # With everything crossed with b, its groups' estimates are independent.
    res = fit(data, "b * (c + x)", "ipw", blip="b * (c + x)")
    table = res.average_effect(by="b")
    gap = table.estimate.diff().iloc[1] / np.hypot(*table.std_err)
    shown = right_ticks(res.plot_forest("b").axes[0])[1]
    assert shown == f"interaction p = {2 * norm.sf(abs(gap)):.3f}"


def test_a_forests_test_leaves_out_the_rows_with_no_level():
    data = make_frame(3000)
    data["y"] += 3 * data.z * data.g.isna()
    res = fit(data, "g * c", "ipw", blip="g * c")
    table = res.average_effect(by="g").iloc[:3]
    weights = table.std_err**-2
    statistic = (
        weights @ (table.estimate - np.average(table.estimate, weights=weights)) ** 2
    )
    shown = right_ticks(res.plot_forest("g").axes[0])[1]
    assert shown == f"interaction p = {chi2.sf(statistic, 2):.3f}"


def test_effect_curve_averages_the_other_modifiers(frame):
    res = fit(frame, blip="bs(v, df=4) + c")
    ax = res.plot_effects("v").axes[0]
    grid, curve = next(
        line.get_data() for line in ax.lines if len(line.get_xdata()) > 2
    )
    others = frame.c[frame.v.notna()].mean()
    assert_allclose(
        curve, res.effects({"v": grid, "c": np.full(len(grid), others)}).estimate
    )
    unseen = res.effects().estimate[frame.v.isna()].mean()
    assert_allclose(float(ax.containers[0][0].get_ydata()[0]), unseen)
    assert ax.get_xticklabels()[-1].get_text() == "missing"
    with pytest.raises(MIWOLSError, match="does not vary with 'x'"):
        res.plot_effects("x")


def test_study_plots_have_a_panel_per_assumption():
    scenarios = Scenario.grid(msita=True, cit=True, treatment_model_correct=True)
    study = run_study(scenarios, ["abs"], reps=3, seed=0, progress=False)
    titles = [ax.get_title() for ax in study.plot_estimates("z:c").axes]
    assert titles == [f"mSITA holds; CIT holds, CIO {v}" for v in ("holds", "fails")]
    bars = study.plot_intervals().axes[0].patches
    expected = study.table.query("cio and not heterogeneous").ase_ese
    assert_allclose([bar.get_height() for bar in bars], expected)


def test_without_matplotlib_a_plot_names_the_extra(frame, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r"\[plot\]"):
            fit(frame).plot_overlap()
