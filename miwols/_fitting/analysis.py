"""An estimator applied to a specification, with its troubles put into words."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from miwols._errors import MIWOLSError, Note, check_option, count, listing
from miwols._formula.design import Design
from miwols._formula.specification import Specification
from miwols._numerics.aipw import AIPWSolution
from miwols._numerics.equations import (
    BlipError,
    Estimator,
    Solution,
    g_estimation,
    weighted_least_squares,
)
from miwols._numerics.linalg import decompose
from miwols._numerics.problem import Problem
from miwols._numerics.propensity import SeparationError
from miwols._numerics.weighting import (
    WEIGHTINGS,
    UserWeighting,
    WeightFunction,
    Weighting,
    Weights,
    balances,
)
from miwols._typing import Array

_ESTIMATORS: dict[str, Estimator] = {"gest": g_estimation, "aipw": AIPWSolution}
METHODS = (*WEIGHTINGS, "aipw", "gest")


def check_weighting(weighting: Any, valid: Collection[str] = WEIGHTINGS) -> None:
    if not callable(weighting):
        check_option("weighting", weighting, valid, ", or a function w(z, p)")


@dataclass(eq=False)
class Analysis:
    """
    `method` is one of METHODS, or a user's weighting function.

    `saved_weights` spare loaded results from needing that function.
    """

    spec: Specification
    method: str | WeightFunction
    saved_weights: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        spec = self.spec
        has_propensity = spec.propensity or spec.known_propensity is not None
        if not has_propensity and self.method != "unw":
            raise MIWOLSError(
                "This estimator needs propensities. Give a treatment model, as in "
                f"treatment='{spec.treatment.factor.name} ~ age + sex' (with arrays, "
                "exog_propensity=), or known probabilities in propensity=. Only "
                "weighting='unw' needs neither."
            )

    @property
    def weighting(self) -> Weighting:
        """The method's weighting, or the one that targets the same population."""
        if callable(self.method):
            return UserWeighting(self.method)
        return WEIGHTINGS[{"gest": "abs", "aipw": "ipw"}.get(self.method, self.method)]

    @property
    def estimator(self) -> Estimator:
        if isinstance(self.method, str) and self.method in _ESTIMATORS:
            return _ESTIMATORS[self.method]
        return partial(weighted_least_squares, weighting=self.weighting)

    @property
    def param_names(self) -> list[str]:
        if self.method == "aipw":
            return [self.spec.treatment.label]
        return self.spec.exog_names

    @cached_property
    def solution(self) -> Solution:
        """The solved equations. A numerical failure is told in the user's terms."""
        spec = self.spec
        if (saved := self.saved_weights) is not None:
            return weighted_least_squares(spec.problem, lambda *_: Weights(*saved))
        try:
            return self.estimator(spec.problem)
        except SeparationError as error:
            assert spec.propensity is not None
            pull = np.abs(error.direction) * spec.propensity.matrix.std(axis=0)
            leading = [i for i in np.argsort(-pull) if pull[i] >= 0.2 * pull.max()]
            names = listing(spec.propensity.names[i] for i in leading)
            raise MIWOLSError(
                f"Complete separation: the treatment model predicts "
                f"{spec.treatment.factor.name!r} perfectly, mainly from {names}, so no "
                "treated and untreated rows are comparable. Remove any term that "
                "records the treatment itself, or use fewer terms."
            ) from None
        except BlipError as error:
            lost = listing(spec.blip_names[i] for i in error.columns)
            raise MIWOLSError(
                f"The blip term {lost} cannot be "
                "estimated: the rows that would inform it are all in one arm, or the "
                "confounders already determine their treatment. Remove the term from "
                "blip=, merge levels, or leave those rows out with subset=."
            ) from None

    @property
    def weights(self) -> Array:
        """The balancing weights times any sample weights."""
        sample_weights = self.spec.selection.sample_weights
        return self.solution.balancing * (
            1 if sample_weights is None else sample_weights
        )

    def refitter(self) -> Callable[[Array], Solution]:
        """Give a function from row counts to a solution, free of formula work."""
        return partial(_refit, self.spec.problem, self.estimator)

    def notes(self) -> list[Note]:
        """Give the warnings that only fitting can reveal."""
        solution, texts = self.solution, []
        logistic = solution.assignment.logistic
        if self.spec.propensity and logistic and logistic.separated.any():
            texts.append(self._separation(self.spec.propensity, logistic.separated))
        if callable(self.method) and not balances(
            self.weighting, solution.assignment.p
        ):
            texts.append(
                "The weighting function fails the balancing condition p*w(1, p) = "
                "(1 - p)*w(0, p), so the estimate is not doubly robust: it is valid "
                "only if the outcome model is right."
            )
        if np.abs(solution.resid).max() < 1e-11 * np.ptp(self.spec.y):
            texts.append(
                "The model fits the outcome exactly, so the standard errors are only "
                "rounding error. Check that no confounder is computed from the outcome."
            )
        return [Note(text, warns=True) for text in texts]

    def _separation(self, design: Design, separated: Array) -> str:
        involved = np.abs(decompose(design.matrix[~separated]).null_space).sum(axis=1)
        names = [
            c.name
            for c, i in zip(design.columns, involved, strict=True)
            if i and c.parts
        ]
        if self.method in ("ipw", "sipw", "aipw"):
            meaning = (
                "Positivity fails: these rows have no counterparts in the other arm, "
                "so the estimate extrapolates to them and is not doubly robust. Use "
                "weighting='abs', or leave them out."
            )
        elif self.method == "abs":
            meaning = (
                "They get no weight, so the effect equals that of a fit without them "
                "and says nothing about them."
            )
        else:
            meaning = "The data says nothing about the effect in these rows."
        return (
            f"Quasi-separation: {listing(names, quote=False)} predicts the treatment "
            f"perfectly in {count(separated.sum())}. {meaning}"
        )


def _refit(problem: Problem, estimator: Estimator, counts: Array) -> Solution:
    return estimator(problem.resampled(counts))
