"""Check, copy and run one learner, whether the user's or the default."""

import contextlib
import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError
from miwols._learning.features import for_sklearn
from miwols._learning.folds import deal
from miwols._numerics.coded import Coded
from miwols._typing import Array, Matrix

try:
    from sklearn import config_context, get_config
    from sklearn.base import clone, is_classifier
    from sklearn.pipeline import Pipeline
    from sklearn.utils import get_tags

    from miwols._learning.calibrator import calibrated
    from miwols._learning.default_learner import Rows, stacked
except ImportError as error:
    raise ImportError(
        "Learners need scikit-learn 1.7 or later. Install miwols with its 'learn' "
        'extra, as in pip install ".[learn]", or run pip install -U scikit-learn.'
    ) from error

# A calibrator is fitted to predictions for this many held-out parts of its rows.
_PARTS = 3


def copied(estimator: Any, role: str) -> Any:
    """Give an unfitted copy, so that the user's own is never changed or kept."""
    try:
        return None if estimator is None else clone(estimator)
    except (TypeError, RuntimeError) as error:
        raise MIWOLSError(
            f"The {role} learner must be a scikit-learn estimator or pipeline, as in "
            f"RandomForestRegressor(), and not {estimator!r}."
        ) from error


@dataclass(frozen=True, eq=False)
class Learner:
    """
    An `estimator` of y from x, or None for the default. y may have `classes`.

    It predicts for each `arm` in turn. All rows are in one, if arms do not matter. It
    carries scikit-learn's `config`, which no other thread or process would have.
    """

    role: str
    estimator: Any
    x: Matrix
    y: Array
    classes: int
    weights: Array | None
    units: Array
    arm: Array
    calibrates: bool = False
    config: dict[str, Any] = field(default_factory=get_config)

    @property
    def name(self) -> str:
        name = "linear, spline, kernel and tree stack"
        if self.estimator is not None:
            name = type(_last_step(self.estimator)[1]).__name__
        return f"calibrated {name}" if self.calibrates else name

    @property
    def _gives_classes(self) -> bool:
        if self.estimator is None:
            return bool(self.classes)
        return (self.role == "treatment" and bool(self.classes)) or is_classifier(
            self.estimator
        )

    def check(self) -> "Learner":
        if self.estimator is None or not self._gives_classes:
            return self
        if not self.classes:
            cure = f"is a classifier, but the {self.role} is a number. Give a regressor"
        elif not hasattr(self.estimator, "predict_proba"):
            cure = (
                "gives no probabilities. Give a classifier with predict_proba, or wrap "
                "it in CalibratedClassifierCV"
            )
        else:
            return self
        raise MIWOLSError(f"The {self.role} learner, {self.name}, {cure}.")

    def __call__(self, inside: Array, outside: Array, seed: int) -> Array:
        """Learn from some rows, and predict others: by arm, row and any class."""
        with config_context(**self.config):
            predicted = self._predicted(inside, outside, seed)
            if not self.calibrates:
                return predicted
            y, rng = self.y[inside], np.random.default_rng(seed)
            parts = deal(y, self.units[inside], _PARTS, rng)
            held_out = np.empty((len(inside), self.classes))
            for part in (parts == k for k in np.unique(parts)):
                if len(np.unique(y[~part])) < self.classes:
                    raise MIWOLSError(
                        "An arm has too few rows or clusters in a fold to calibrate "
                        "the treatment learner. Use more folds, or calibrate=False."
                    )
                [held_out[part]] = self._predicted(inside[~part], inside[part], seed)
            return calibrated(held_out, y, self._weights[inside], predicted[0])[None]

    @property
    def _weights(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def _predicted(self, inside: Array, outside: Array, seed: int) -> Array:
        weights, new = self._weights, self.x[outside]
        if self.estimator is None:
            per_row = self.y, weights, self.units, self.arm
            rows = Rows(self.x[inside], *(values[inside] for values in per_row))
            # The design has been checked, and scikit-learn's checks are slow.
            with config_context(
                transform_output="default",
                assume_finite=True,
                skip_parameter_validation=True,
            ):
                return stacked(rows, new, self.classes, seed)
        each = (inside[self.arm[inside] == arm] for arm in range(self.arm.max() + 1))
        return np.array(
            [
                self._own(
                    self.x[training], self.y[training], weights[training], new, seed
                )
                for training in each
            ]
        )

    def _own(
        self, x: Matrix, y: Array, weights: Array, new: Matrix, seed: int
    ) -> Array:
        """Give the user's estimator a large factor as a sparse matrix, if it can."""
        if not isinstance(x, Coded):
            return self._run(x, y, weights, new, seed)
        if _takes_sparse(self.estimator):
            # A pipeline's tags cannot speak for a function among its steps.
            with contextlib.suppress(MIWOLSError):
                x_sparse, new_sparse = for_sklearn(x), for_sklearn(new)
                return self._run(x_sparse, y, weights, new_sparse, seed)
        x, new = np.ascontiguousarray(x), np.ascontiguousarray(new)
        return self._run(x, y, weights, new, seed)

    def _run(
        self, x: Matrix, y: Array, weights: Array, new: Matrix, seed: int
    ) -> Array:
        """Run a fresh copy of the user's estimator."""
        rows = new.shape[0]
        if self._gives_classes and not np.ptp(y):  # As in an arm's fold with no events.
            return np.tile(np.eye(self.classes)[int(y[0])], (rows, 1))
        # A frozen estimator is its own clone, and the user's must not be seeded.
        model, options = copy.deepcopy(clone(self.estimator)), {}
        _seed(model, seed)
        if self.weights is not None:
            is_routed = get_config()["enable_metadata_routing"]
            options = {
                f"{'' if is_routed else _fit_prefix(model)}sample_weight": weights
            }
        try:
            if self._gives_classes:
                predicted = np.zeros((rows, self.classes))
                model.fit(x, y.astype(int), **options)
                predicted[:, np.unique(y).astype(int)] = model.predict_proba(new)
            else:
                model.fit(x, y, **options)
                predicted = np.asarray(model.predict(new), dtype=float).reshape(rows, 1)
        except Exception as error:
            cure = f"failed on a fold of {len(y):,} rows: {error!r}"
            if re.search("column|dataframe|feature.name", str(error), re.IGNORECASE):
                cure += ". It gets an array, without names for its columns"
            if options and "sample_weight" in str(error):
                cure = (
                    "cannot take sample weights. Give one whose fit has sample_weight, "
                    "or in a pipeline whose last step's has; or request them through "
                    "scikit-learn's metadata routing"
                )
            raise MIWOLSError(
                f"The {self.role} learner, {self.name}, {cure}."
            ) from error
        if not np.isfinite(predicted).all():
            raise MIWOLSError(
                f"The {self.role} learner, {self.name}, predicted values that are not "
                "finite. Scale its inputs, or regularise it."
            )
        return predicted


def _takes_sparse(estimator: Any) -> bool:
    try:
        return bool(get_tags(estimator).input_tags.sparse)
    except AttributeError:  # It need not inherit from scikit-learn's classes.
        return False


def _last_step(estimator: Any) -> tuple[str, Any]:
    """Give a pipeline's last step, after the prefix of its arguments."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def _fit_prefix(estimator: Any) -> str:
    """Give the prefix that takes an argument to the model. A search adds none."""
    prefix, step = _last_step(estimator)
    is_search = hasattr(step, "param_grid") or hasattr(step, "param_distributions")
    return prefix + _fit_prefix(step.estimator) if is_search else prefix


def _seed(part: Any, seed: int) -> None:
    """Fix each unset seed: in an estimator, its splitters and its searches' grids."""
    inner: Any = ()
    if isinstance(part, Mapping):
        inner = part.values()
    elif isinstance(part, list | tuple):
        inner = part
    elif hasattr(part, "get_params") and not isinstance(part, type):
        params = part.get_params(deep=False)
        unset = (
            k for k, v in params.items() if v is None and k.endswith("random_state")
        )
        part.set_params(**dict.fromkeys(unset, seed))
        inner = params.values()
    elif hasattr(part, "get_n_splits") and getattr(part, "random_state", 0) is None:
        part.random_state = seed
    for each in inner:
        _seed(each, seed)
