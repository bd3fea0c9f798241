"""Whether a finding matters: it must be able to move an estimate by half its error."""

import numpy as np

from miwols._inference.fit import Fit
from miwols._typing import Array

# In standard errors. A bias this large takes a 95% interval's coverage to 92%.
MATERIAL_SHIFT = 0.5


def could_move(fit: Fit, share: float) -> bool:
    """
    Tell whether a share of the population matters, if nothing is known of it.

    Its effect is taken to be off by the outcome's standard deviation s. With r that of
    the residuals and n the arms' effective sizes, it matters if
    ``share * s > 0.5 * r * sqrt(1 / n1 + 1 / n0)``.
    """
    problem = fit.spec.problem
    seen = problem.censoring.seen

    def spread(values: Array) -> float:
        weights = problem.sample_weights[seen]
        centred = values[seen] - np.average(values[seen], weights=weights)
        return float(np.sqrt(np.average(centred**2, weights=weights)))

    sizes = np.sort(fit.value(fit.effective_sizes))[-2:]
    error = spread(fit.solution.resid.value) * np.sqrt(2 * np.mean(1 / sizes))
    return bool(share * spread(problem.y.value) > MATERIAL_SHIFT * error)


def share_of(fit: Fit, rows: Array) -> float:
    """Give the share of the study's weight that some rows have."""
    return float(np.average(rows, weights=fit.spec.problem.sample_weights))
