"""The part of the results for a paper: its first table, and subgroups."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from miwols._calls import public
from miwols._checks import emit
from miwols._decision.baseline import baseline_table, formatted
from miwols._decision.subgroup_effects import subgroup_answers, subgroups_of
from miwols._errors import check_alpha, check_count, check_flag
from miwols._inference.doubts import study_notes
from miwols._labels import Labels
from miwols._presentation.plots.canvas import plot_labels
from miwols._presentation.plots.forest import subgroup_plot
from miwols._results.coefficients import CoefficientResults
from miwols._results.regrouping import naming_columns
from miwols._results.study_results import column_names
from miwols._typing import Over, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PaperResults(CoefficientResults):
    """What goes from a fit into a paper."""

    @public
    @naming_columns("columns")
    def baseline(
        self,
        columns: Sequence[str] | str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        decimals: int = 1,
        numeric: bool = False,
    ) -> pd.DataFrame:
        """
        Describe the arms before and after weighting, as a paper's first table does.

        Parameters
        ----------
        columns : sequence of str, optional
            The columns of the data to describe; by default the confounders.
        labels : dict, optional
            As in `plot_balance`.
        decimals : int
            The decimals of a mean or a percentage. A small SD gets more.
        numeric : bool
            Whether to give numbers in place of text. Each arm then has a ``count``, a
            ``mean`` (or share) and an ``sd``.

        Returns
        -------
        DataFrame
            Each arm's size, then a mean (SD) for each number, and a count (percentage)
            for each level and for the missing values. After weighting, the size is the
            effective one, and there are no counts. ``SMD`` is as in `balance`.

        Notes
        -----
        Means and percentages are among the rows where a column is seen, even if it
        was imputed; its ``SMD`` then includes the imputed values. Sample weights apply
        to them, and not to the counts. A factor with over
        30 levels has one row, for its largest difference.
        """
        names = None if columns is None else column_names(columns, "columns")
        table = baseline_table(self._fit, names, Labels(labels))
        if check_flag("numeric", numeric):
            return table
        return formatted(table, check_count("decimals", decimals, 0))

    @public
    @naming_columns("by")
    def plot_forest(
        self,
        by: Sequence[str] | str = (),
        *,
        over: Over = None,
        scale: Scale | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """
        Draw the effect overall and in subgroups, with tests of their differences.

        Parameters
        ----------
        by : str or sequence of str
            Columns of the data, each of which makes its own set of subgroups.
        over, alpha : optional
            As in `average_effect`.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            By default a difference for a linear model, and otherwise a ratio.
        labels : dict, optional
            As in `plot_balance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            With each subgroup's estimate, its interval, and how many of its rows are in
            the population. Ratios get a log axis.

        Notes
        -----
        The estimates are those of ``average_effect(by=, augment=True)``, which do not
        need the column in the blip. An interaction p-value is from a Wald test that
        the subgroups' effects are equal on the scale drawn. It leaves out the rows
        where the column is missing, unless only one other subgroup remains. Estimates
        that cannot be augmented, as a dose's, get it only for the blip's columns. The
        p-value has a dagger if any subgroup that it tests has one.
        """
        check_alpha(alpha)
        answers = subgroup_answers(self._fit, column_names(by, "by"), over, scale)
        (overall, *groups), notes = zip(
            *(subgroups_of(a, alpha) for a in answers), strict=True
        )
        emit(itertools.chain(*notes), study_notes(self._fit))
        return subgroup_plot(overall, groups, plot_labels(labels), ax)
