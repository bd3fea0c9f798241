import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import miwols
from miwols import MIWOLSError
from miwols.simulation import Scenario, run_study
from tests.helpers import fit

plt = pytest.importorskip("matplotlib.pyplot")

PLOTS = {
    "balance": lambda res, data, **kw: res.plot_balance("c:observed(x)", **kw),
    "overlap": lambda res, data, **kw: res.plot_overlap(**kw),
    "curve": lambda res, data, **kw: res.plot_effects("v", **kw),
    "levels": lambda res, data, **kw: res.plot_effects("g", **kw),
    "residuals": lambda res, data, **kw: res.plot_residuals(**kw),
    "sensitivity": lambda res, data, **kw: res.plot_sensitivity("x", **kw),
    "missingness": lambda res, data, **kw: miwols.plot_missingness(data, by="z", **kw),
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
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)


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
