"""Split rows into folds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from miwols._checks import Note, found
from miwols._errors import MIWOLSError, count
from miwols._study.specification import Specification
from miwols._typing import Array

# Past this share of rows whose level a learner never saw, a factor is poorly adjusted.
_MOST_UNSEEN = 0.1
_FEW_LEVELS = 30


def deal(strata: Array, units: Array, folds: int, rng: np.random.Generator) -> Array:
    """Deal whole units out in turn, at random within their mean stratum."""
    codes = np.unique(units, return_inverse=True)[1]
    # Rounding lets clusters with nearly the same mix change places between splits.
    mix = np.round(4 * np.bincount(codes, strata) / np.bincount(codes))
    fold = np.empty(len(mix), np.intp)
    fold[np.lexsort([rng.random(len(mix)), mix])] = np.arange(len(mix)) % folds
    return fold[codes]


def read_folds(spec: Specification, given: Any) -> Array:
    if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
        given = _of_pairs(given, len(spec.sample.full_index), len(spec.sample))
    labels = spec.sample.per_row(given, "folds").as_labels()
    if labels.missing.any() or len(labels.levels) < 2:
        raise MIWOLSError(
            f"The folds {labels.name!r} have {count(len(labels.levels), 'label')}, and "
            f"are missing in {count(labels.missing.sum())}. Put every row in one of "
            "two or more folds."
        )
    return labels.values.astype(np.intp)


def _of_pairs(pairs: Any, *sizes: int) -> Array:
    """Label the rows by scikit-learn's pairs, for all the data or for the rows used."""
    is_paired = all(len(pair) == 2 and np.ndim(pair[1]) == 1 for pair in pairs)
    tested = np.concatenate([test for _, test in pairs]) if is_paired else np.zeros(0)
    rows = np.arange(len(tested))
    if not (
        len(rows) in sizes
        and np.array_equal(np.sort(tested), rows)
        and all(np.array_equal(np.sort(np.append(*pair)), rows) for pair in pairs)
    ):
        raise MIWOLSError(
            "The (train, test) pairs in folds= must test each row of the data once, "
            "and train on all the others, as KFold's do. Or give each row's fold."
        )
    labels = np.repeat(np.arange(len(pairs)), [len(test) for _, test in pairs])
    return labels[np.argsort(tested)]


def check_folds(spec: Specification, folds: Array, clusters: Array | None) -> None:
    if clusters is not None:
        one = np.empty(clusters.max() + 1, np.intp)
        one[clusters] = folds
        if split := len(np.unique(clusters[one[clusters] != folds])):
            raise MIWOLSError(
                f"The folds split {count(split, 'cluster')}, so a learner would see "
                "a row's own cluster. Give each cluster one fold, or give a number."
            )
    for name, rows in spec.treatment.groups.items():
        sizes = np.bincount(folds[rows])
        if sizes.sum() - sizes.max() < 2:
            raise MIWOLSError(
                f"Nearly all the rows with {name} are in one fold, so nothing is left "
                "to learn them from. Use other folds or more clusters, or no learners."
            )


def level_notes(spec: Specification, folds: Array, by_arm: bool) -> Iterator[Note]:
    """Warn of a factor whose levels the other folds tell too little about."""
    designs = (design for design in (spec.propensity, spec.free) if design is not None)
    factors = (f for design in designs for f in design.factors if f.levels is not None)
    for name, levels in {f.expression.name: f.values for f in factors}.items():
        one = np.empty(levels.max() + 1, np.intp)
        one[levels] = folds
        is_unseen = (np.bincount(levels, one[levels] != folds) == 0)[levels]
        if is_unseen.mean() > _MOST_UNSEEN:
            yield found("levels-in-one-fold", factor=name, share=is_unseen.mean())
        # AIPW's bias is of the order levels / n, and its error of 1 / sqrt(n).
        elif by_arm and (number := len(np.unique(levels))) > max(
            _FEW_LEVELS, len(levels) ** 0.5
        ):
            yield found("small-levels", factor=name, levels=number)
