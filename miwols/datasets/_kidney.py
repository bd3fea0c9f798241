"""A synthetic cohort with the margins of the paper's Table 2."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from miwols._calls import public
from miwols._errors import check_count
from miwols._parallel import generator

_CONTROLS, _TREATED = 414_604, 155_982
_TRUE_EFFECT, _MEAN, _SD = -0.6831, 82.15, 17.82

# Table 2's counts among controls and treated, then our own effect on the outcome.
_BINARY = {
    "diabetes": (58_249, 25_247, -1.0),
    "hypertension": (262_274, 102_340, -0.5),
    "cardiac_failure": (21_973, 9_880, -2.0),
    "arrhythmia": (40_638, 15_562, -1.0),
    "heart_disease": (85_253, 33_233, -1.0),
    "female": (219_413, 79_426, -2.0),
}
_LEVELS = {
    "age": {
        "<45": (248_918, 93_162, 0.0),
        "45-54": (83_339, 32_919, -3.0),
        "55-59": (34_741, 12_692, -6.0),
        "60-64": (25_108, 9_134, -9.0),
        "65-69": (14_575, 5_331, -12.0),
        "70-74": (5_893, 2_015, -15.0),
        "75-84": (1_617, 604, -18.0),
        ">=85": (413, 125, -21.0),
    },
    "period": {
        "<=2000": (23_915, 8_975, 0.0),
        "2001-2004": (62_374, 23_288, 1.0),
        "2005-2008": (102_727, 39_080, 2.0),
        "2009-2011": (108_405, 40_706, 3.0),
        "2012-2014": (117_183, 43_933, 4.0),
    },
    # In these two, the rows that are not counted are missing.
    "ethnicity": {
        "White": (157_563, 59_933, 0.0),
        "South Asian": (5_753, 2_246, 1.0),
        "Black": (3_708, 1_420, 3.0),
        "Other": (1_682, 653, 1.0),
        "Mixed": (813, 318, 1.0),
    },
    "baseline_egfr": {
        "<30": (168_513, 67_058, 0.0),
        "30-44": (18_859, 7_484, 4.0),
        "45-59": (3_963, 1_662, 9.0),
        ">=60": (747, 354, 15.0),
    },
}
# The interaction that the wrong models omit. Its size in the outcome gives the rise in
# Table 3's standard errors, and with its size in the logit, the bias of -0.14.
_IN_OUTCOME, _IN_LOGIT = -37.0, 0.066


@public
def make_kidney_cohort(n: int = 570_586, seed: Any = None) -> pd.DataFrame:
    """
    Make a synthetic cohort like the paper's study of kidney function.

    No row is a real patient, and nothing clinical can be learned from it.

    Parameters
    ----------
    n : int
        The number of patients.
    seed : int or numpy.random.Generator, optional
        Fixes the draw.

    Returns
    -------
    DataFrame
        The outcome ``egfr``; the treatment ``acei_arb``; the 0/1 confounders
        ``diabetes``, ``hypertension``, ``cardiac_failure``, ``arrhythmia``,
        ``heart_disease`` and ``female``; and the categories ``age``, ``period``,
        ``ethnicity`` (59% missing) and ``baseline_egfr`` (53% missing).

        Its ``attrs`` hold ``true_effect``, and the right-hand sides
        ``correct_terms`` and ``wrong_terms`` for either working model.

    Notes
    -----
    The margins, overall and by arm, follow the paper's Table 2. The paper gives no
    mechanism, so this one is ours. Confounders are independent. Treatment depends
    only on recorded values, so CIT holds, while the outcome also depends on the
    unseen ones, so CIO fails. Both depend on the product of hypertension and
    having a baseline eGFR, which the wrong formulas omit. Its effect on the
    outcome is far larger than is clinically plausible, to match Table 3.

    Examples
    --------
    >>> import miwols
    >>> cohort = miwols.datasets.make_kidney_cohort(1000, seed=0)
    >>> cohort.shape, cohort.attrs["true_effect"]
    ((1000, 12), -0.6831)
    """
    n, rng = check_count("n", n, 1), generator(seed)
    binary = {
        name: {
            0: (_CONTROLS - controls, _TREATED - treated, 0.0),
            1: (controls, treated, effect),
        }
        for name, (controls, treated, effect) in _BINARY.items()
    }
    logit = np.full(n, np.log(_TREATED / _CONTROLS))
    outcome, explained = np.full(n, _MEAN), 0.0
    columns: dict[str, Any] = {}
    recorded_share = {}
    for name, levels in (binary | _LEVELS).items():
        controls, treated, effects = np.array(list(levels.values())).T
        shares = (controls + treated) / (controls + treated).sum()
        truth = rng.choice(len(shares), n, p=shares)
        effects = effects - shares @ effects
        outcome += effects[truth]
        explained += shares @ effects**2

        recorded_share[name] = (controls + treated).sum() / (_CONTROLS + _TREATED)
        codes = np.where(rng.random(n) < recorded_share[name], truth, -1)
        # By Bayes' rule, these log ratios reproduce each level's share in each arm.
        in_controls = np.append(controls, _CONTROLS - controls.sum()) / _CONTROLS
        in_treated = np.append(treated, _TREATED - treated.sum()) / _TREATED
        logit += np.log(in_treated[codes] / in_controls[codes])
        is_binary = name in binary
        columns[name] = (
            codes if is_binary else pd.Categorical.from_codes(codes, list(levels))
        )

    high = sum(_BINARY["hypertension"][:2]) / (_CONTROLS + _TREATED)
    seen = recorded_share["baseline_egfr"]
    product = (columns["hypertension"] - high) * (
        pd.notna(columns["baseline_egfr"]) - seen
    )
    explained += _IN_OUTCOME**2 * high * (1 - high) * seen * (1 - seen)
    z = rng.binomial(1, expit(logit + _IN_LOGIT * product))
    outcome += _IN_OUTCOME * product + _TRUE_EFFECT * (
        z - _TREATED / (_CONTROLS + _TREATED)
    )
    outcome += rng.normal(0, np.sqrt(_SD**2 - explained), n)

    cohort = pd.DataFrame({"egfr": outcome, "acei_arb": z, **columns})
    main_effects = " + ".join(columns)
    cohort.attrs = {
        "synthetic": True,
        "true_effect": _TRUE_EFFECT,
        "correct_terms": f"{main_effects} + hypertension:observed(baseline_egfr)",
        "wrong_terms": main_effects,
    }
    return cohort
