"""Working models of whose outcome is seen. Each gives weights with their influence."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from miwols._errors import MIWOLSError
from miwols._numerics.fitted import Fitted
from miwols._typing import Array
from miwols._working_models.treatment_model import Rebase
from miwols._working_models.two_arms import Logistic


class Censoring:
    """Everyone's outcome is seen."""

    # Whether a row's weight depends on its own outcome, and not only on its being seen.
    follows_outcome: ClassVar[bool] = False

    @property
    def weights(self) -> Fitted:
        """0 where the outcome is unseen, else one over the chance of seeing it."""
        return Fitted(1.0)

    @property
    def inverse_chances(self) -> Array:
        """The same as numbers, even where they act through the outcome instead."""
        return self.weights.value

    def outcome(self, given: Fitted) -> Fitted:
        """Give the outcome that the estimators fit."""
        return given

    @property
    def longest(self) -> float | None:
        """The horizon, if the outcome is a time that it cuts short."""
        return None

    @property
    def seen(self) -> Array | slice:
        """An index of the rows whose outcome is seen."""
        weights = self.weights.value
        return weights > 0 if np.ndim(weights) else slice(None)

    @property
    def hopeless(self) -> Array | None:
        """The rows that the model gives no chance of being seen, if it can tell."""
        return None

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        """Give the same model, not yet fitted, for the rows at some positions."""
        return self


@dataclass(frozen=True, eq=False)
class Weighted(Censoring):
    """Weights that were worked out elsewhere."""

    given: Fitted

    @property
    def weights(self) -> Fitted:
        return self.given


@dataclass(frozen=True, eq=False)
class Dropout(Censoring):
    """A logistic regression of being seen, which takes the place of the treatment."""

    model: Logistic

    @cached_property
    def weights(self) -> Fitted:
        seen = self.model.z
        if seen.all():
            return Fitted(seen)
        try:
            return seen / (self.model.p + (1 - seen))
        except MIWOLSError:
            raise MIWOLSError(
                "The censoring model cannot be fitted: its terms predict perfectly "
                "whose outcome is seen. Remove any term from censoring= that was "
                "recorded only along with the outcome."
            ) from None

    @property
    def hopeless(self) -> Array | None:
        return (
            None if self.model.z.all() else self.model.separated & (self.model.z == 0)
        )

    def on(self, rows: Array, sample_weights: Array, rebase: Rebase) -> Self:
        return type(self)(self.model.on(rows, sample_weights, rebase))
