import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import miwols


def test_a_curve_has_the_exact_interval_before_the_first_event():
    rng = np.random.default_rng(0)
    z = np.arange(300) % 3 == 0
    data = pd.DataFrame({"z": z, "time": 1 + rng.exponential(size=300), "died": 1})
    res = miwols.MIWOLSModel.from_formula(
        "Surv(time, died) ~ 1", data, treatment="z ~ 1", horizon=2
    ).fit()
    limits = res.survival([0, 0.5])[["ci_lower", "ci_upper"]]
    exact = [binomtest(n, n).proportion_ci() for n in (200, 100)]
    assert_allclose(limits, [(1, 1), (1, 1), *exact])
