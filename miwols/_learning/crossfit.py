"""Give a study its out-of-fold predictions, once for each split into folds."""

import numbers
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from miwols._checks import Note, about, found, phrase
from miwols._covariance.covariance import Covariance
from miwols._errors import MIWOLSError, count
from miwols._estimators.populations import ALL
from miwols._learning.calibration import calibration_notes
from miwols._learning.crossfit_settings import CrossFit, check_designs
from miwols._learning.features import features_of
from miwols._learning.folds import check_folds, deal, level_notes, read_folds
from miwols._parallel import generator, run_all
from miwols._study.refusals import refuse
from miwols._study.specification import Predictions, Specification
from miwols._typing import Array

if TYPE_CHECKING:
    from miwols._learning.learners import Learner

# A probability this near 0 is 0; and too many below the second deserve a warning.
_ZERO, _SMALL = 1e-10, 0.01


def prepared(settings: CrossFit, spec: Specification) -> CrossFit:
    """Check the settings against a study, and copy what the user could still change."""
    from miwols._learning.learners import copied

    check_designs(settings, spec)
    is_random = isinstance(settings.folds, numbers.Integral)
    settings = replace(
        settings,
        treatment=copied(settings.treatment, "treatment"),
        outcome=copied(settings.outcome, "outcome"),
        folds=settings.folds if is_random else read_folds(spec, settings.folds),
    )
    _learners(settings, spec, spec.problem.rows, by_arm=False)
    return settings


def clusters_of(covariance: Covariance) -> Array | None:
    is_two_way = len(covariance.clusterings) > 1
    refuse({"learners": True, "bootstrap": covariance.refits, "two-way": is_two_way})
    return covariance.groups


class _Task(NamedTuple):
    """A learner's work for one fold."""

    split: int
    fold: int
    role: str
    seed: int


def cross_fitted(
    settings: CrossFit, spec: Specification, by_arm: bool, clusters: Array | None
) -> list[Specification]:
    """Learn the outcome `by_arm`, or else whatever the treatment."""
    rng, z = generator(settings.seed), spec.problem.z
    strata = np.argmax(list(spec.treatment.groups.values()), axis=0)
    groups = len(spec.treatment.groups)
    units = np.argsort(spec.row_order()) if clusters is None else clusters
    splits = [settings.folds]
    if not np.ndim(settings.folds):
        splits = [
            deal(strata, units, settings.folds, rng) for _ in range(settings.repeats)
        ]
    for folds in splits:
        check_folds(spec, folds, clusters)
    learners = _learners(settings, spec, units, by_arm)
    tasks = [
        _Task(split, fold, role, int(rng.integers(2**31)))
        for split, folds in enumerate(splits)
        for fold in range(folds.max() + 1)
        for role in learners
    ]
    work = partial(_predict, learners, splits)
    fitted_folds = run_all(
        work, tasks, settings.n_jobs, settings.progress, "Learning", 1
    )

    treatment = np.empty((len(splits), groups, len(z)))
    outcome = np.empty((len(splits), groups if by_arm else 1, len(z)))
    if (known := spec.known_propensity) is not None:
        treatment[:] = 1 - known, known
    for task, values in zip(tasks, fitted_folds, strict=True):
        rows = splits[task.split] == task.fold
        if task.role == "treatment":
            treatment[task.split][:, rows] = values[0].T
        else:
            outcome[task.split][:, rows] = values[..., -1]
    is_inverted = by_arm if spec.population is None else spec.population is ALL
    notes = (
        *spec.notes,
        *level_notes(spec, splits[0], by_arm),
        *_positivity(spec, treatment, is_inverted),
        *calibration_notes(spec, treatment, settings.calibrate),
    )
    names = {role: learner.name for role, learner in learners.items()}
    return [
        replace(
            spec,
            notes=notes,
            learned=Predictions(
                *of_split, names, int(of_split[0].max()) + 1, len(splits)
            ),
        ).with_arrays()
        for of_split in zip(splits, treatment, outcome, strict=True)
    ]


def _learners(
    settings: CrossFit, spec: Specification, units: Array, by_arm: bool
) -> dict[str, "Learner"]:
    from miwols._learning.learners import Learner

    problem = spec.problem
    weights = None if spec.selection.sample_weights is None else problem.sample_weights
    roles = {
        "treatment": (
            settings.treatment,
            spec.propensity,
            problem.z,
            len(spec.treatment.levels),
            np.zeros(len(problem.z), np.intp),
        ),
        "outcome": (
            settings.outcome,
            spec.free,
            problem.y.value,
            2 if spec.outcome.is_fitted_as_binary else 0,
            (problem.z * by_arm).astype(np.intp),
        ),
    }
    return {
        role: Learner(
            role,
            estimator,
            features_of(design),
            y,
            classes,
            weights,
            units,
            arm,
            settings.calibrate and role == "treatment",
        ).check()
        for role, (estimator, design, y, classes, arm) in roles.items()
        if design is not None
    }


def _predict(learners: dict[str, "Learner"], splits: list[Array], task: _Task) -> Array:
    outside = splits[task.split] == task.fold
    return learners[task.role](
        np.flatnonzero(~outside), np.flatnonzero(outside), task.seed
    )


def _positivity(spec: Specification, chances: Array, is_inverted: bool) -> list[Note]:
    if not spec.treatment.has_weights or spec.propensity is None:
        return []
    least = chances.min(axis=1)
    if zeros := int((least.min(axis=0) < _ZERO).sum()):
        raise MIWOLSError(
            f"The treatment learner gives a propensity of 0 or 1 in {count(zeros)}, so "
            "positivity fails there or the learner overfits. Propensities are never "
            "clipped: smooth it, as with a larger min_samples_leaf or "
            "CrossFit(calibrate=True), or leave out rows that could only be in one arm."
        )
    if not is_inverted or (share := np.mean(least < _SMALL)) < 0.05:
        return []
    note = found(
        "poor-overlap",
        about(population=ALL.name),
        finding=phrase("learned", chance=f"{_SMALL:.0%}"),
        share=share,
        cure=phrase("leave-out"),
    )
    return [note]
