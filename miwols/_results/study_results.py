"""What the results of every kind of study share."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.iolib.summary import Summary

from miwols._calls import public
from miwols._errors import MIWOLSError, check_alpha, check_flag
from miwols._files import save_results
from miwols._labels import Labels
from miwols._pickling import PickledPublicly
from miwols._presentation.check_table import check_table
from miwols._presentation.report.request import Request
from miwols._presentation.report.writing import write_report
from miwols._presentation.study import Study
from miwols._presentation.summary import notes_of, summarize
from miwols._results.regrouping import naming_columns
from miwols._saving import pack, unpack
from miwols._typing import Record


class StudyResults(PickledPublicly):
    """A subclass names its `_kind` of study, which it makes from the fit."""

    _kind: ClassVar[type[Study[Any]]]

    def __init__(self, model: Any, fit: Any) -> None:
        self.model, self._fit = model, fit

    @property
    def _study(self) -> Any:
        return self._kind(self._fit)

    def _grouped_by(self, named: Any) -> Self:
        """Give results that can tell apart the groups of some columns."""
        return self

    @property
    def nobs(self) -> int:
        """The number of people."""
        return self._study.people

    @public
    def checks(self) -> pd.DataFrame:
        """
        List every check that was made of the data, the models and the estimates.

        Returns
        -------
        DataFrame
            A row for each, the gravest first, with its ``code``, ``status``,
            ``finding`` and ``cure``. The manual has an entry for each code. The status
            is one of these:

            ``doubt``
                It warns, and a dagger marks the estimates that it bears on.
            ``check``
                It warns, since only you can know whether it is a mistake.
            ``note``
                It cannot matter, or only follows from another row.
            ``ok``
                Nothing was found.

        Notes
        -----
        This covers the estimates of the summary and of a report's main table. After a
        bootstrap it keeps to the summary's, as the others would need more replicates.
        Subgroups and other populations are checked by the calls that give them.
        """
        study = self._study
        further = (note for e in study.checked_estimates for note in e.notes)
        return check_table([*notes_of(study, study.estimate_tables(0.05)), *further])

    @public
    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Summary:
        """
        Describe the question, the estimates, and all that a reader must know of them.

        Parameters
        ----------
        title : str, optional
            A title to replace the default.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``. A dagger marks
            each estimate that there is reason to doubt.
        """
        check_alpha(alpha)
        return summarize(self._study, title, alpha, Labels())

    @public
    @naming_columns("by")
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        by: Sequence[str] | str = (),
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        min_count: int | None = None,
    ) -> Path:
        """
        Write the whole analysis as a Word file, or as one web page.

        Parameters
        ----------
        path : str or path
            Where to write. A name that ends in ``.docx`` gets Word, and any other
            HTML. A file that is there is replaced only if all goes well.
        title : str, optional
            A title to replace the default.
        by : str or sequence of str
            Columns, each of which makes its own set of subgroups. A regime has none.
        alpha : float
            One minus the confidence level.
        labels : dict, optional
            What to show for a column, as in ``{"wt71": "Weight"}``, for a level, as in
            ``{"education: 3": "High school"}``, for an arm, as in ``{"qsmk = 1":
            "Quit"}``, or for a strategy.
        min_count : int, optional
            Hide every count that is smaller, and any cell, percentage or figure from
            which one could be worked out.

        Returns
        -------
        pathlib.Path
            The file. It has the effects, every warning, the methods with their
            references, the flow of people, missingness, the baseline table and
            balance, and any sensitivity analyses and checklist. It has no person's
            row. A dagger marks each estimate that there is reason to doubt.
        """
        request = Request(title, column_names(by, "by"), alpha, labels, min_count)
        return write_report(path, self._study.account(request))

    def __repr__(self) -> str:
        sentence = self._study.sentence(Labels())
        return f"{sentence} It has {self.nobs:,} people. See summary()."

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def remove_data(self) -> None:
        """
        Take out every row, in place, so that the results can be shared.

        The summary, `checks` and the overall estimates keep working, as do predictions
        and effects for new rows. Residuals, groups and most diagnostics raise an error.
        """
        stripped = self._without_rows()
        vars(self).clear()
        type(self).__init__(self, stripped.model, stripped._fit)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Save the results. The people's identifiers are not saved unless a term has them.

        Parameters
        ----------
        fname : str, path or file
            Where to write. A file that is there is replaced only if all goes well.
        remove_data : bool
            Whether to leave the rows out of the file, as `remove_data` does. These
            results keep theirs.
        """
        is_stripped = check_flag("remove_data", remove_data)
        save_results(self._without_rows() if is_stripped else self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """
        Load saved results. Open only files that you trust: loading can run code.

        Parameters
        ----------
        fname : str, path or file
            What to read.

        Returns
        -------
        results
            As they were saved.
        """
        return load_pickle(fname)

    @property
    def _saved_model(self) -> Any:
        return self.model

    def _without_rows(self) -> Self:
        saved, model = self._study.saved(has_rows=False), self._saved_model
        stripped = object.__new__(type(self))
        stripped._restore(model and model._without_rows(), saved)
        return stripped

    def _restore(self, model: Any, saved: Record) -> None:
        type(self).__init__(self, model, self._kind.restored(model, **saved))

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self._saved_model} | pack(**self._study.saved(has_rows=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(state["model"], unpack(state))


def column_names(given: Any, role: str) -> list[str]:
    names = [given] if isinstance(given, str) or np.ndim(given) == 0 else list(given)
    if not all(isinstance(name, str) for name in names):
        raise MIWOLSError(f"{role} must be names of columns, as in ['sex', 'race'].")
    return list(dict.fromkeys(names))
