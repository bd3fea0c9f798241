import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from miwols import MIWOLSError, MIWOLSWarning
from miwols.datasets import make_kidney_cohort
from miwols.simulation import Scenario, run_cohort, run_study, simulate
from tests.helpers import fit, model

ROBUST = ["abs", "ipw", "sipw", "aipw", "gest"]


def study(*args, **options):
    return run_study(*args, **{"seed": 0, "progress": False} | options)


def test_simulated_data_has_the_papers_margins():
    data = simulate(Scenario(), 100_000, seed=0)
    assert list(data) == ["y", "z", "c", "x"]
    assert_allclose([data.x.mean(), data.c.mean()], [0.67, 0.58], atol=0.01)
    assert 0.326 < data.x.isna().mean() < 0.522
    assert_allclose(fit(data, "x + c").resid.std(), 3, rtol=0.01)
    assert data.equals(simulate(Scenario(), 100_000, seed=0))
    assert len(Scenario.grid()) == 64


@pytest.mark.parametrize(
    ("switches", "biased"),
    [
        ({}, []),
        ({"cit": False, "treatment_model_correct": False}, []),
        ({"cio": False, "outcome_model_correct": False}, ["unw"]),
        ({"outcome_model_correct": False, "heterogeneous": True}, ["unw"]),
        (
            {"treatment_model_correct": False, "outcome_model_correct": False},
            ["unw", *ROBUST],
        ),
        ({"cit": False, "cio": False}, ["unw", *ROBUST]),
        ({"msita": False}, ["unw", *ROBUST]),
    ],
)
@pytest.mark.slow
def test_double_robustness_and_its_limits(switches, biased):
    table = study(Scenario(**switches), n=20_000, reps=20).table
    is_biased = (
        (table.bias.abs() > 4 * table.bias_mcse)
        .groupby(table.estimator, sort=False)
        .any()
    )
    assert list(is_biased.index[is_biased]) == biased


@pytest.mark.filterwarnings("ignore:Overlap is poor")
def test_replicates_equal_the_public_models_and_the_table_follows_them():
    made = []

    def generator(scenario, n, seed):
        made.append(simulate(Scenario(), n, seed))
        return made[-1]

    options = {"cov_type": "HC2", "use_t": True}
    result = study(["mine"], generator=generator, truth={"z": -2}, reps=30, **options)
    rows = result.replicates.set_index(["estimator", "replicate"])
    for method in "unw", *ROBUST:
        res = model(made[3], "x + c", method).fit(**options)
        expected = [res.params["z"], res.bse["z"], *res.conf_int().loc["z"]]
        assert_allclose(
            rows.loc[(method, 3), "estimate":"ci_upper"].astype(float), expected
        )
    ipw, gest = (rows.xs(name).estimate + 2 for name in ("ipw", "gest"))
    own, row = rows.xs("ipw"), result.table.set_index("estimator").loc["ipw"]
    expected = {
        "bias": ipw.mean(),
        "bias_mcse": ipw.sem(),
        "ese": ipw.std(),
        "ase_ese": own.std_err.mean() / ipw.std(),
        "bias_ase": 100 * ipw.mean() / own.std_err.mean(),
        "coverage": ((own.ci_lower < -2) & (own.ci_upper > -2)).mean(),
        "mse_ratio": (ipw**2).mean() / (gest**2).mean(),
    }
    assert_allclose(row[list(expected)].astype(float), list(expected.values()))


def test_an_instructors_formulas_and_failed_fits():
    def generator(share, n, seed):
        rng = np.random.default_rng(seed)
        pill, age = rng.random(n) < share, rng.uniform(20, 60, n)
        return {"pill": pill, "age": age, "bp": 3 * pill + rng.normal(size=n)}

    options = {
        "formula": "bp ~ np.log(age)",
        "treatment": "pill ~ 1",
        "generator": generator,
    }
    with pytest.warns(MIWOLSWarning, match="fits failed"):
        result = study(
            [0.5, 0.02], ["abs"], n=30, reps=20, truth={"pill": 3}, **options
        )
    table = result.table.set_index("scenario")
    assert (
        table.failed[0.5] == 0 < table.failed[0.02] == result.replicates.error.count()
    )
    assert (table.reps + table.failed == 20).all()
    with pytest.raises(MIWOLSError, match="truth names 'z'"):
        study([0.5], ["abs"], reps=2, truth={"z": 3}, **options)
    with pytest.raises(MIWOLSError, match="true values"):
        study([0.5], **options)


def test_same_study_for_any_number_of_jobs_and_after_saving():
    one, two = (study(Scenario(), ["ipw"], reps=60, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(one)).table, one.table)


@pytest.mark.slow
def test_a_scripts_generator_reaches_the_workers(tmp_path):
    script = """
import miwols
from scipy.special import expit

def generator(scenario, n, seed):
    data = miwols.simulation.simulate(miwols.simulation.Scenario(), n, seed)
    return data.assign(c=expit(data.c))

study = miwols.simulation.run_study(
    generator=generator, truth={"z": -2.35}, reps=2, n_jobs=2, formula="y ~ expit(c)"
)
print(study.table.reps.sum())
"""
    (tmp_path / "course.py").write_text(script)
    assert (
        subprocess.check_output([sys.executable, "course.py"], cwd=tmp_path).strip()
        == b"12"
    )


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_study():
    distributed = pytest.importorskip("distributed")
    expected = study(Scenario(), ["abs"], reps=60).replicates
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = study(Scenario(), ["abs"], reps=60).replicates
        used = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(used.values()) > 0
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.slow
def test_the_command_writes_tables_and_figures(tmp_path):
    pytest.importorskip("matplotlib")
    command = [sys.executable, "-m", "miwols.simulation", "--quick", "--reps", "3"]
    subprocess.run(
        [*command, "--jobs", "1"], cwd=tmp_path, check=True, capture_output=True
    )
    folder = tmp_path / "miwols-study"
    assert len(list(folder.glob("*.png"))) == 4
    for name, rows in ("table1", 16), ("table3", 22):
        table = pd.read_csv(folder / f"{name}.csv")
        assert len(table) == rows
        assert table.notna().all(axis=None)


def test_cohort_matches_table_2():
    cohort = make_kidney_cohort(seed=0)
    assert len(cohort) == 570_586
    assert_allclose([cohort.egfr.mean(), cohort.egfr.std()], [82.15, 17.82], atol=0.08)
    shares = cohort.assign(
        no_ethnicity=cohort.ethnicity.isna(),
        no_baseline=cohort.baseline_egfr.isna(),
        young=cohort.age == "<45",
    )[["diabetes", "female", "young", "no_ethnicity", "no_baseline"]]
    by_arm = [[0.140, 0.529, 0.600, 0.591, 0.537], [0.162, 0.509, 0.597, 0.586, 0.509]]
    assert_allclose(shares.groupby(cohort.acei_arb).mean(), by_arm, atol=0.004)
    assert_allclose(cohort.acei_arb.mean(), 0.2734, atol=0.002)


@pytest.mark.slow
def test_cohort_shows_table_3s_pattern():
    table = run_cohort(seed=0).reset_index()
    wrong = (table.treatment_model != "correct") & (table.outcome_model == "wrong")
    assert (table.bias[~wrong].abs() < 3 * table.std_err[~wrong]).all()
    # Three standard errors of the difference between the two kinds of estimate.
    assert_allclose(
        table.estimate[wrong] - table.estimate[~wrong].mean(), -0.14, atol=0.08
    )
    assert table.std_err_known.between(0.043, 0.052).all()
