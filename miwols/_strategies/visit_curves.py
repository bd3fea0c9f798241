"""Each strategy's risk by the end of each visit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from miwols._checks import Note, about, found, phrase
from miwols._inference.estimates import arm_means
from miwols._inference.risk_curves import curve_frame
from miwols._strategies.strategy_fit import StrategyFit


def curve_table(
    fit: StrategyFit, visits: Sequence[int], alpha: float
) -> tuple[pd.DataFrame, list[Note]]:
    trial, notes = fit.trial, []
    parts, followed = fit.by_visit(visits), fit.followed(visits)
    values = arm_means(trial.question, parts, followed=followed).columns(alpha)
    risk, std_err, *_ = values.T.reshape(-1, len(visits), len(trial.strategies.levels))
    order = np.argsort(visits)
    dip = np.maximum.accumulate(risk[order]) - risk[order]
    if (is_far := dip > np.maximum(std_err[order], 1e-9)).any():
        strategies = (
            about(arms=[s]) for s in np.flatnonzero(is_far.any(axis=0)).tolist()
        )
        finding, cure = phrase("falls", fall=dip[is_far].max()), phrase("see-overlap")
        notes.append(found("curve-turns-back", *strategies, finding=finding, cure=cure))
    index = pd.MultiIndex.from_product(
        [trial.times[list(visits)], trial.strategies.levels],
        names=[trial.times.name, "strategy"],
    )
    at_risk = fit.followers.number[:, visits].T.ravel().astype(int)
    table = curve_frame(values, index, at_risk, is_survival=trial.outcome.cause is None)
    return table.rename_axis(columns=trial.outcome.curve), notes
