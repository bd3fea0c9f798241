"""The part of the results about treatment effects: per row, and as advice."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from miwols._calls import public
from miwols._checks import Note, emit, is_doubted
from miwols._covariance.estimate import estimate_frame
from miwols._errors import (
    MIWOLSError,
    check_alpha,
    check_flag,
    check_option,
)
from miwols._inference.answer import ask
from miwols._inference.conditional_effects import effects_at
from miwols._inference.doubts import effects_of
from miwols._inference.fit import Fit
from miwols._inference.quantities import BLIP_VARIATION
from miwols._inference.wald_test import joint_test
from miwols._numerics.rank import decompose
from miwols._results.coefficients import CoefficientResults
from miwols._typing import Array, Over


class EffectResults(CoefficientResults):
    """Effects of the treatment, with intervals from the fit's covariance."""

    @public
    def effects(self, data: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """
        Give the effect of treatment for people like each row.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the blip's variables, which may be missing where the fit
            saw them missing. Under a log or logit link they need the treatment-free
            variables too. By default, the rows used.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``p_value``,
            on the rows' own index. With several arms, each contrast with the reference
            has these rows. For a dose, it is the slope at the row's own dose.

        Notes
        -----
        The interval is for the mean effect at the row's modifiers, not for one
        person's response. It is a difference in means, risks or rates; under a log
        or logit link that needs the outcome model to be right. For AIPW the effects
        come from regressing the rows' doubly robust scores on the blip design.
        """
        check_alpha(alpha)
        new = None if data is None else self._spec.new_rows(data)
        index = (self._spec.require_own_rows() if new is None else new).index
        names = self._spec.treatment.main_contrasts
        tables = [
            estimate_frame([effects_at(self._fit, new, contrast=i)], index, alpha)
            for i in range(len(names))
        ]
        if len(tables) == 1:
            return self._spec.labelled(tables[0])
        return self._spec.labelled(pd.concat(tables, keys=names, names=["contrast"]))

    @public
    def recommend(self, data: Any = None, maximize: bool = True) -> pd.Series:
        """
        Give the treatment with the best estimated outcome for each row.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the blip's variables. By default, the rows used.
        maximize : bool
            Whether a larger outcome is better.

        Returns
        -------
        Series
            The treatment's own labels; the control level on an exact tie. This
            ignores uncertainty, which `effects` shows. For a quadratic dose, it is the
            best within the range seen.
        """
        sign = 1 if check_flag("maximize", maximize) else -1
        new = None if data is None else self._spec.new_rows(data)
        index = (self._spec.require_own_rows() if new is None else new).index

        treatment = self._spec.treatment

        def effects(fit: Fit) -> Array:
            design = (
                fit.spec.blip.basis.design if new is None else fit.spec.blip.on(new)
            )
            return (design @ fit.blip.value.reshape(len(treatment.labels), -1).T).T

        gains = sign * self._fit.mean(effects)
        return pd.Series(treatment.best(gains), index, name=treatment.name)

    @public
    def effect_test(
        self, over: Over = None, *, augment: bool | None = None
    ) -> ContrastResults:
        """
        Test that a population's mean outcome would be the same in every arm.

        Parameters
        ----------
        over, augment : optional
            As in `average_effect`, whose differences are tested, with its warnings.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A joint Wald test, with ``statistic`` and ``pvalue``. For a dose, it tests
            that the dose-response curve is flat.
        """
        answer = ask(self._fit, over, augment=augment)
        effects, (test, notes) = (
            effects_of(answer),
            joint_test(answer.against_no_effect()),
        )
        emit([*effects.notes, *notes], effects.told)
        return test

    @public
    def heterogeneity_test(self, term: str | None = None) -> ContrastResults:
        """
        Test that the effect does not vary with the blip's terms, on the link's scale.

        Parameters
        ----------
        term : str, optional
            One term of the blip to test, given the others; by default all of them. A
            column's name stands for every term that uses it, and for its indicator.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A joint Wald test, with ``statistic`` and ``pvalue``. It warns if any of
            the coefficients tested rests on too few rows or events.
        """
        if self._spec.has_constant_blip:
            raise MIWOLSError(
                "The blip is constant, so there is no variation to test. Fit again "
                "with modifiers, as in blip='~ sex + age'."
            )
        design, blip = self._fit.members[0].value(BLIP_VARIATION), self._spec.blip
        if term is not None:
            terms = (column.term for column in blip.columns if column.parts)
            check_option("blip term", term, dict.fromkeys([*blip.data_columns, *terms]))
        is_tested = np.array(
            [term in (None, c.term, *c.data_columns) for c in blip.columns]
        )
        # It must add nothing to how the other terms make rows differ from each other.
        order = np.argsort(is_tested, kind="stable").tolist()
        rank = decompose(design, order)
        contrasts = np.zeros((len(rank.kept), design.shape[1]))
        contrasts[:, rank.kept] = np.eye(len(rank.kept))
        contrasts[:, rank.omitted] = rank.aliases
        contrasts = contrasts[is_tested[rank.kept]]
        every = np.kron(np.eye(len(self._spec.treatment.labels)), contrasts)
        test, notes = joint_test(self._fit.blip.contrast(every))
        emit([*_doubts_of_blip(self._fit, np.abs(every).sum(axis=0) > 0), *notes])
        return test


def _doubts_of_blip(fit: Fit, is_tested: Array) -> list[Note]:
    """Give the doubts that some of the blip's coefficients have of their own."""
    if not fit.estimator.reports_coefficients:
        return []
    positions = fit.causal.start + np.flatnonzero(is_tested)
    tested = [fit.coefficient_subject(i) for i in positions]
    return [
        note
        for note in fit.notes
        if not note.concerns(fit.model_subject)
        and any(is_doubted(subject, [note]) for subject in tested)
    ]
