"""Results pooled over imputations, whether miwols made them or the user did."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from miwols._calls import public
from miwols._checks import Note, emit, found
from miwols._errors import MIWOLSError, UnsupportedError
from miwols._inference.fit import Fit
from miwols._inference.pooling import Pooled, PooledFit
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.imputation_plot import imputed_plot
from miwols._results.results import MIWOLSResults
from miwols._study.outcome import Time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PooledResults(MIWOLSResults):
    """
    The results of a model with ``impute=``, or of `pool`.

    They read like any `MIWOLSResults`. Every estimate is pooled by Rubin's rules, a
    ratio as its logarithm, and uses the t distribution with Barnard and Rubin's
    degrees of freedom. Weights, predictions, balance and overlap are means over the
    imputations.
    """

    @cached_property
    def fits(self) -> tuple[MIWOLSResults, ...]:
        """Each imputation's own results, whose intervals are too short."""
        model = self.model
        return tuple(
            MIWOLSResults(model._of([fit.spec], fit.estimator, model.formula), fit)
            for fit in self._fit.members
        )

    @property
    def _pooled(self) -> Pooled:
        assert isinstance(self._fit.params, Pooled)
        return self._fit.params

    @property
    def frac_miss_info(self) -> pd.Series:
        """Each coefficient's fraction of missing information, adjusted for its df."""
        return self._series(self._pooled.missing_information)

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The standard deviation of each coefficient from one seed to another."""
        return self._series(self._pooled.monte_carlo_error)

    @property
    def propensity_results(self) -> NoReturn:
        """Refuse, since each imputation has a treatment model of its own."""
        raise UnsupportedError(
            "Each imputation has its own treatment model: see "
            "fits[0].propensity_results."
        )

    @public
    def plot_imputed(
        self,
        column: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw a column's imputed values beside its observed ones, by arm.

        Parameters
        ----------
        column : str, optional
            One of the imputed columns. By default, each gets a panel.
        labels : dict, optional
            As in `plot_balance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw one column.

        Returns
        -------
        matplotlib.figure.Figure
            Box plots for a number, and the levels' shares for a category.

        Notes
        -----
        The two may rightly differ, since those who lack a value differ in other ways.
        Look for imputed values that you cannot believe.
        """
        return imputed_plot(self._fit, column, plot_labels(labels), ax)


def pool(fits: Iterable[MIWOLSResults]) -> PooledResults:
    """
    Pool the fits of imputations that were made elsewhere, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of MIWOLSResults
        One model, fitted in one way to each imputation of the same rows.

    Returns
    -------
    PooledResults
        With every method of a single fit.

    Examples
    --------
    >>> import miwols
    >>> nhefs = miwols.datasets.load_nhefs().dropna(subset="wt82_71")
    >>> res = miwols.MIWOLSModel.from_formula(
    ...     "wt82_71 ~ income", nhefs, treatment="qsmk ~ income", impute=["income"]
    ... ).fit()
    >>> miwols.pool(res.fits).params.equals(res.params)
    True
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    for res in given:
        if type(res) is not MIWOLSResults or res._spec.learned is not None:
            raise MIWOLSError(
                "pool() takes a list with the single results of model.fit() for each "
                f"imputation, without learners or stages, not {type(res).__name__}."
            )
    if len(given) < 2:
        raise MIWOLSError(
            f"pool() needs the fits of two imputations or more, and has {len(given)}."
        )
    members = [res._fit for res in given]
    notes = _likeness_notes(members)
    # The members carry these, so that they are saved.
    members = [replace(fit, notes=(*fit.notes, *notes)) for fit in members]
    first, pooled = given[0].model, PooledFit.of(members)
    emit([*notes, *pooled.precision_notes])
    model = first._of([fit.spec for fit in members], pooled.estimator, first.formula)
    return PooledResults(model, pooled)


def _facts(fit: Fit) -> dict[str, Any]:
    spec, covariance = fit.spec, fit.covariance
    outcome = spec.outcome
    return {
        "estimator": fit.estimator.name,
        "estimand": spec.population and spec.population.acronym,
        "trimming": spec.selection.trim,
        "outcome": (outcome.name, outcome.family.name, outcome.noun),
        "horizon": outcome.times.horizon if isinstance(outcome, Time) else None,
        "treatment": (spec.treatment.name, *spec.treatment.levels, spec.treatment.link),
        "exact_balance": spec.treatment.exact_balance,
        "number of rows": spec.selection.used,
        "terms": spec.exog_names,
        "treatment model": spec.propensity.names
        if spec.propensity
        else spec.has_propensity,
        "censoring model": spec.censoring and spec.censoring.names,
        "event model": spec.hazard and spec.hazard.names,
        "use of sample weights": spec.selection.sample_weights is not None,
        "covariance": (
            covariance.name,
            covariance.size_text,
            *covariance.details("estimated")[covariance.refits :],
        ),
        "use of t": fit.params.df_of is not None,
        "having their rows": spec.arrays is not None,
    }


def _likeness_notes(fits: list[Fit]) -> list[Note]:
    """Refuse fits that are not of one study, and tell of any that may not be."""
    expected = _facts(fits[0])
    for i, fit in enumerate(fits):
        for name, fact in _facts(fit).items():
            if fact != expected[name]:
                raise MIWOLSError(
                    f"Fits 0 and {i} do not match in their {name}: {expected[name]} "
                    f"against {fact}. Fit every imputation with the same call."
                )
    outcomes, arms = np.array(
        [[f.spec.outcome.values, f.spec.treatment.z] for f in fits]
    ).swapaxes(0, 1)
    differing = (np.ptp(outcomes, axis=0) > 0) | (np.ptp(arms, axis=0) > 0)
    if 2 * differing.sum() > len(differing):
        raise MIWOLSError(
            "The fits do not match: most rows differ in their outcome or treatment. "
            "Give imputations of the same people, in the same order."
        )
    notes = []
    if differing.any():
        notes.append(found("unlike-imputations", rows=differing.sum()))
    if not np.ptp([fit.params.value for fit in fits], axis=0).any():
        notes.append(found("identical-imputations"))
    return notes
