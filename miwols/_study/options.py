"""The arguments that say what a study is, beside its data and its three formulas."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

from miwols._data.sample import Sample
from miwols._estimators.estimator import Estimator
from miwols._formula.constants import Namespace
from miwols._formula.formulas import Formulas, parse_formulas
from miwols._typing import Missing

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_Settings = TypeVar("_Settings", bound="DataclassInstance")


def from_arguments(
    kind: type[_Settings], arguments: Mapping[str, Any], **others: Any
) -> _Settings:
    """Fill a dataclass from the arguments of the same names in a call's `locals()`."""
    given = {f.name: arguments[f.name] for f in fields(kind) if f.name in arguments}
    return kind(**given | others)


@dataclass(frozen=True, eq=False)
class Options:
    """
    As `MIWOLSModel.from_formula` describes them, and not yet checked.

    The model adds its `estimator`, and whether it `is_regime`, for the refusals.
    """

    missing: Missing = "indicator"
    treated: Any = None
    propensity: Any = None
    sample_weights: Any = None
    family: Any = None
    exposure: Any = None
    censoring: str | None = None
    horizon: Any = None
    impute: Any = None
    reference: Any = None
    treatment_link: str = "logit"
    dose: str | None = None
    learners: Any = None
    estimand: Any = None
    trim: Any = None
    hazard: Any = None
    exact_balance: Any = False
    freq_weights: Any = None
    collapse: Any = False
    estimator: Estimator | None = None
    is_regime: bool = False

    @property
    def per_row(self) -> tuple[Any, ...]:
        """The arguments that may name a column, which no formula's dot then takes."""
        folds = getattr(self.learners, "folds", None)
        weights = self.sample_weights, self.freq_weights
        return self.propensity, *weights, self.exposure, folds

    def parse(
        self,
        sample: Sample,
        namespace: Namespace,
        formula: Any,
        treatment: Any,
        blip: Any,
    ) -> Formulas:
        return parse_formulas(
            sample,
            namespace,
            formula,
            treatment,
            blip,
            self.per_row,
            self.censoring,
            self.hazard,
        )
