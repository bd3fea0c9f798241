"""Whether a treatment learner's predictions can be taken at their word."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from miwols._checks import Note, found, passed, phrase
from miwols._numerics.multinomial import Likelihood, probabilities, smoothed
from miwols._study.specification import Specification
from miwols._typing import Array

# Error that is this share of the treatment's own variance shrinks a G-estimate as much.
_MATERIAL, _CHANCE = 0.03, 1e-3


def log_odds(chances: Array) -> Array:
    """Give each one's log odds. A forest's 0 counts as half its least other chance."""
    both = np.array([chances, 1 - chances])
    both = np.maximum(both, both[both > 0].min() / 2)
    return np.log(both[0] / both[1])


def calibration_notes(
    spec: Specification, predicted: Array, is_calibrated: bool
) -> Iterator[Note]:
    """Warn if a line through the predictions, by split and arm, would mend them."""
    if spec.propensity is None:
        return
    treatment, weights = spec.treatment, spec.problem.sample_weights
    if treatment.has_weights:
        each = list(enumerate(treatment.groups.items()))[len(treatment.levels) == 2 :]
        targets = [
            (phrase("chances", arm=name), rows * 1.0, k) for k, (name, rows) in each
        ]
    else:
        targets = [(phrase("doses"), treatment.z, 0)]
    effective = weights.sum() ** 2 / (weights @ weights)
    for what, z, k in targets:
        fits = [
            _mended(z, split[k], weights, treatment.has_weights) for split in predicted
        ]
        slope, excess = np.median(fits, axis=0)
        if excess < _MATERIAL or chdtrc(2, effective * excess) > _CHANCE:
            continue
        can_calibrate = treatment.has_weights and not is_calibrated
        yield found(
            "poor-calibration",
            what=what,
            mean=np.average(predicted[:, k].mean(axis=0), weights=weights),
            seen=np.average(z, weights=weights),
            slope=slope,
            cure=phrase("calibrate" if can_calibrate else "smooth"),
        )
        return
    yield passed("poor-calibration")


def _mended(
    z: Array, predicted: Array, weights: Array, is_chance: bool
) -> tuple[float, float]:
    """Give the line's slope, and the error that it removes over the variance left."""
    score = log_odds(predicted) if is_chance else predicted
    design = np.column_stack([np.ones(len(z)), score - score.mean()])
    if is_chance:
        coef, _ = Likelihood(design, smoothed(z, 2), weights).climb(1e-4)
        mended = probabilities(design, coef)[1]
    else:
        root = np.sqrt(weights)
        coef = np.linalg.lstsq(design * root[:, None], z * root, rcond=None)[0]
        mended = design @ coef
    left = max(weights @ (z - mended) ** 2, 1e-300)
    return float(coef.ravel()[1]), float(weights @ (mended - predicted) ** 2 / left)
