"""The treatment model as one of statsmodels' own results."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from miwols._decision.summary2 import escaped2
from miwols._presentation.summary_tables import escaped
from miwols._study.specification import Specification


def treatment_results(spec: Specification) -> Any:
    model, index = spec.problem.treatment, spec.sample.index
    if spec.propensity is None or spec.learned is not None:
        return None
    exog = pd.DataFrame(spec.propensity.matrix, index, spec.propensity.names, copy=True)
    endog = pd.DataFrame(spec.treatment.responses(), index, dtype=float, copy=True)
    with np.errstate(all="ignore"):
        results = model.statsmodels_fit(
            endog, exog, spec.selection.sample_weights, spec.frequencies.values
        )
    results.summary = partial(escaped, results.summary)
    results.summary2 = partial(escaped2, results.summary2)
    return results
