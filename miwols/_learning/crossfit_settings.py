"""The user's choice of learners and of folds."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from miwols._calls import public
from miwols._errors import MIWOLSError, check_count, check_flag, count
from miwols._limits import check_memory
from miwols._parallel import check_jobs, generator
from miwols._pickling import PickledPublicly
from miwols._study.specification import Specification

# A split's predictions and its fit hold about this many numbers for each row.
_CELLS_PER_ROW = 20


@dataclass(frozen=True, eq=False)
class CrossFit(PickledPublicly):
    """
    Learners in place of the working models, for ``learners=``.

    Each row is predicted by learners that never saw it. They get the formulas' designs
    as arrays, with the indicators and without the intercept. A design with a factor of
    over 128 levels may come as a sparse matrix.

    Attributes
    ----------
    treatment : scikit-learn classifier or pipeline, optional
        It needs ``predict_proba``, except for a dose. By default, a stack of a
        regularised linear model, splines, a kernel regression and boosted trees.
    outcome : scikit-learn regressor or pipeline, optional
        For a 0/1 outcome it can be a classifier. The default is the same stack.
    folds : int, str, array_like or list of pairs
        The number of folds; each row's fold, as a column's name or as labels; or the
        (train, test) pairs of a scikit-learn splitter's ``split(data)``.
    repeats : int
        The number of random splits into folds. The estimate is their median.
    seed : int, numpy.random.Generator or None
        It fixes the folds, and any ``random_state`` left as None in a learner, in its
        splitters or among the candidates of its searches.
    n_jobs : int, optional
        The number of processes, as in joblib. It does not change the result.
    progress : bool
        Whether a long run shows a progress bar.
    calibrate : bool
        Whether to recalibrate the propensities within each fold, by scikit-learn's
        sigmoid on their log odds. The treatment learner then runs four times as often.

    Examples
    --------
    >>> import miwols
    >>> miwols.CrossFit(repeats=5).folds
    5
    """

    treatment: Any = None
    outcome: Any = None
    folds: Any = 5
    repeats: int = 1
    seed: Any = 0
    n_jobs: int | None = None
    progress: bool = True
    calibrate: bool = False

    def __post_init__(self) -> None:
        check_count("repeats", self.repeats, 1)
        if hasattr(self.folds, "get_n_splits"):
            raise MIWOLSError(
                "folds is a splitter, and needs its splits. Give the (train, test) "
                "pairs, as in folds=splitter.split(data), or a number of folds."
            )
        if isinstance(self.folds, Iterator):
            object.__setattr__(self, "folds", list(self.folds))
        if isinstance(self.folds, numbers.Number | None):
            check_count("folds", self.folds, 2)
        elif self.repeats > 1:
            raise MIWOLSError(
                "repeats needs random folds, but folds= fixes them. Give a number of "
                "folds, or leave out repeats."
            )
        generator(self.seed)
        check_jobs(self.n_jobs)
        check_flag("progress", self.progress)
        check_flag("calibrate", self.calibrate)


CrossFit.__init__ = public(CrossFit.__init__)  # type: ignore[method-assign]


def check_learners(learners: Any) -> None:
    if not isinstance(learners, CrossFit):
        raise MIWOLSError(
            "learners must be a miwols.CrossFit, as in CrossFit() or CrossFit("
            f"treatment=..., outcome=...), not {type(learners).__name__}."
        )


def check_designs(settings: CrossFit, spec: Specification) -> None:
    check_memory(
        settings.repeats * spec.selection.used * _CELLS_PER_ROW,
        f"{settings.repeats:,} splits of {count(spec.selection.used)}",
        "Use fewer repeats",
    )
    for role, design in ("treatment", spec.propensity), ("outcome", spec.free):
        if design is not None and not design.data_columns:
            raise MIWOLSError(
                f"The {role}'s formula has no terms for its learner to see. List the "
                "confounders in both formulas."
            )
