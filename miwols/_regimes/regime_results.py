"""The results of a regime, and of each of its stages."""

import operator
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._errors import (
    MIWOLSError,
    UnsupportedError,
    check_alpha,
    listing,
)
from miwols._inference.fit import Fit
from miwols._models.causal_model import CausalModel
from miwols._regimes.eligibility import is_eligible
from miwols._regimes.regime_fit import RegimeFit
from miwols._regimes.regime_study import RegimeStudy
from miwols._results.results import MIWOLSResults
from miwols._results.study_results import StudyResults
from miwols._study.treatment import ranked
from miwols._typing import Matrix


class RegimeResults(StudyResults):
    """
    The results of fitting a `RegimeModel`.

    Attributes
    ----------
    stages : tuple of MIWOLSResults
        Each stage's results, earliest first. Their standard errors, effects and
        averages include the estimation of the later stages.
    model : RegimeModel
        The model that was fitted.
    """

    _kind = RegimeStudy
    _fit: RegimeFit

    def __init__(self, model: Any, fit: RegimeFit) -> None:
        super().__init__(model, fit)
        self.stages = tuple(_StageResults(self, i, f) for i, f in enumerate(fit.stages))
        self._treatments = [spec.treatment.name for spec in fit.regime.specs]

    @property
    def close_calls(self) -> pd.Series:
        """
        For each stage, the share of rows with a later decision too close to call.

        A decision is too close if the 95% interval for the best arm less the next best
        includes 0.
        """
        return pd.Series(
            self._fit.close_calls, self._treatments, name="share", copy=True
        )

    @public
    def value(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """
        Estimate the mean outcome if everyone followed the estimated rules.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns of ``average_effect``, for the ``regime``, the ``observed``
            mean and their ``difference``. The first and last are optimistic where
            effects are near 0, since the same data chose the rules.
        """
        check_alpha(alpha)
        (value := self._fit.value).warn()
        return value.frame(alpha)

    @public
    def recommend(
        self, data: Any = None, stage: int | str | None = None
    ) -> pd.Series | pd.DataFrame:
        """
        Give the better treatment for each row.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the variables of the stage's blip, which may be missing where
            the fit saw them missing. By default, the rows used.
        stage : int or str, optional
            The treatment's name, or a position in `stages`, counted from 0. By
            default every stage, each given the history in `data`.

        Returns
        -------
        Series or DataFrame
            The treatment's own labels, in a column named after it. It is blank for a
            row that is not eligible, so `data` needs that condition's columns too.
        """
        names = self._treatments
        if stage is None:
            return pd.concat([self._advice(data, k) for k in range(len(names))], axis=1)
        if stage not in (*names, *range(-len(names), len(names))):
            raise MIWOLSError(
                f"There is no stage {stage!r}. Use one of {listing(names)}, or a "
                f"position from 0 to {len(names) - 1}."
            )
        position = names.index(stage) if isinstance(stage, str) else stage
        return self._advice(data, position)

    def _advice(self, data: Any, position: int) -> pd.Series:
        regime, fit = self._fit.regime, self._fit.stages[position]
        if (condition := regime.eligible[position]) is None:
            return self.stages[position].recommend(data)
        treatment, blip = fit.spec.treatment, fit.spec.blip
        design: Matrix | None
        if data is None:
            rows, member = regime.specs[0].sample, regime.members[position]
            design = blip.basis.design
        else:
            rows = fit.spec.new_rows(data)
            try:
                member = is_eligible(rows, condition, treatment.name)
            except MIWOLSError as error:
                raise MIWOLSError(
                    f"{error} If every row faces that decision, use "
                    f"stages[{position}].recommend()."
                ) from None
            design = blip.on(rows.take(member)) if member.any() else None
        gains = regime.sign * fit.blip.value.reshape(len(treatment.labels), -1)
        levels = pd.Series(treatment.levels, name=treatment.name).convert_dtypes()
        arms = np.full(len(member), -1)
        if design is not None:
            arms[member] = ranked((design @ gains.T).T)[0]
        return levels.reindex(arms).set_axis(rows.index)

    def __repr__(self) -> str:
        rules = (
            f"{n}: {r}" for n, r in zip(self._treatments, self._fit.rules, strict=True)
        )
        return "\n  ".join(
            [f"A regime from {self.nobs:,} rows. See summary().", *rules]
        )


class _StageModel(CausalModel):
    """Holds a stage's design. Alone, it would give single-stage standard errors."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "A stage's model cannot be fitted or saved apart from its regime. Use the "
            "RegimeModel or its results."
        )

    fit = __getstate__ = _refuse


class _StageResults(MIWOLSResults):
    """A stage's results, which keep to the regime's direction and are saved with it."""

    def __init__(self, regime: RegimeResults, position: int, fit: Fit) -> None:
        super().__init__(_StageModel._of([fit.spec], fit.estimator), fit)
        self._regime, self._position = regime, position

    def recommend(self, data: Any = None, maximize: bool | None = None) -> pd.Series:
        fitted = self._regime._fit.regime.maximize
        if maximize not in (None, fitted):
            raise MIWOLSError(
                f"This regime was fitted with maximize={fitted}, and its earlier "
                "stages depend on that. Fit it again to go the other way."
            )
        return super().recommend(data, fitted)

    def remove_data(self) -> None:
        raise UnsupportedError(
            "A stage shares its rows with its regime. Call remove_data() on the "
            "regime's results."
        )

    def report(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "A report describes one decision, and would leave out the later stages. "
            "Use the regime's own report()."
        )

    def _without_rows(self) -> Any:
        return self._regime._without_rows().stages[self._position]

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, (_StagesOf(self._regime), self._position)


class _StagesOf:
    """Pickles as a regime's `stages`, so that no private class is named."""

    def __init__(self, regime: RegimeResults) -> None:
        self.regime = regime

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.regime, "stages")
