"""Rerun the paper's simulation study and cohort analysis."""

import argparse
import importlib.util
import sys
from importlib import resources
from pathlib import Path

import pandas as pd

from miwols import MIWOLSError
from miwols.simulation import Scenario, Study, run_cohort, run_study


def _paper(name: str) -> pd.DataFrame:
    with resources.files("miwols.simulation").joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def _table_1(study: Study) -> pd.DataFrame:
    """Lay our figures out as the paper's Table 1, each beside the paper's."""
    keys = ["cit", "cio", "specification"]
    rows = study.table.query("msita and not heterogeneous")
    ours = rows.pivot(index=keys, columns="estimator", values=["bias_ase", "mse_ratio"])
    ours.columns = ["_".join(pair) for pair in ours.columns]
    paper = _paper("paper_table1.csv").set_index(keys)
    table = pd.DataFrame(index=paper.index)
    for name in paper:
        table[name], table[f"{name}_paper"] = ours[name].round(2), paper[name]
    return table


def _table_3(rows: int, seed: int) -> pd.DataFrame:
    ours = run_cohort(rows, seed).drop(columns="p_value").round(3)
    paper = _paper("paper_table3.csv").set_index(ours.index.names)
    return ours.join(paper.add_suffix("_paper"))


def _main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m miwols.simulation", description=__doc__
    )
    add = parser.add_argument
    add(
        "--output", type=Path, default=Path("miwols-study"), help="default: %(default)s"
    )
    add("--quick", action="store_true", help="20 replicates, and a cohort of 50,000")
    add("--reps", type=int, help="replicates per scenario (default: 1000)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--jobs", type=int, default=-1, help="processes (default: every core)")
    args = parser.parse_args()
    reps = (20 if args.quick else 1000) if args.reps is None else args.reps
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        study = run_study(Scenario.grid(), reps=reps, seed=args.seed, n_jobs=args.jobs)
    except (MIWOLSError, OSError) as error:
        parser.error(str(error))

    study.replicates.to_csv(args.output / "replicates.csv", index=False)
    study.table.to_csv(args.output / "performance.csv", index=False)
    _table_1(study).to_csv(args.output / "table1.csv")
    _table_3(50_000 if args.quick else 570_586, args.seed).to_csv(
        args.output / "table3.csv"
    )
    if importlib.util.find_spec("matplotlib") is None:
        print(
            "No figures: they need matplotlib, from the 'plot' extra.", file=sys.stderr
        )
    else:
        for name, term in ("constant", "z"), ("heterogeneous", "z:c"):
            study.plot_estimates(term).savefig(args.output / f"estimates_{name}.png")
            study.plot_intervals(term).savefig(args.output / f"intervals_{name}.png")
    print(f"Wrote the results to {args.output}")


if __name__ == "__main__":
    _main()
