"""One table of average effects from many estimators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note, check_alpha, emit, explain_keywords
from miwols._estimators.registry import ESTIMATORS
from miwols._formula.formulas import parse_formulas
from miwols._formula.parse import caller_namespace
from miwols._inference.estimate import Estimate, estimate_frame
from miwols._inference.fit import Fit
from miwols._inference.options import choose_covariance
from miwols._inference.support import checked
from miwols._study.selection import select_rows
from miwols._study.specification import Specification, specify
from miwols._typing import CovType, Missing


@explain_keywords
def compare(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    treatment: str,
    blip: str = "~ 1",
    missing: Missing = "indicator",
    treated: Any = None,
    propensity: Any = None,
    sample_weights: Any = None,
    cov_type: CovType = "HC0",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    adjust_propensity: bool = True,
    alpha: float = 0.05,
    eval_env: Any = None,
) -> pd.DataFrame:
    """
    Estimate the average effect in nine ways.

    Parameters
    ----------
    formula, data, subset, treatment, blip, missing : see `MIWOLSModel.from_formula`
        The models, shared by every estimator.
    treated, propensity, sample_weights, eval_env : optional
        As in `MIWOLSModel.from_formula`.
    cov_type, cov_kwds, use_t, adjust_propensity : optional
        As in `MIWOLSModel.fit`.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    DataFrame
        ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper``, ``p_value`` and
        ``nobs``, with these rows:

        ``unadjusted``
            The difference between the arms' means.
        ``complete case``
            MI-WOLS with ``abs`` weights on the complete rows. NaN, with a warning,
            if they are too few.
        ``propensity only``, ``outcome only``
            Blake's singly robust estimators: ``ipw`` with no outcome model, and
            ``unw``.
        ``abs``, ``ipw``, ``sipw``, ``gest``, ``aipw``
            The doubly robust estimators.

    Examples
    --------
    >>> import miwols
    >>> nhefs = miwols.datasets.load_nhefs().dropna(subset="wt82_71")
    >>> table = miwols.compare(
    ...     "wt82_71 ~ sex + age + income", nhefs, treatment="qsmk ~ sex + age + income"
    ... )
    >>> table.loc[["complete case", "abs"], "nobs"].tolist()
    [1507, 1566]
    """
    check_alpha(alpha)
    sample = Sample.of(data, subset)
    formulas = parse_formulas(
        sample, caller_namespace(eval_env), formula, treatment, blip
    )

    def specified(rule: Missing) -> Specification:
        selection = select_rows(sample, [formulas], rule, sample_weights)
        return specify(selection, formulas, treated, propensity)

    def average(spec: Specification, method: str) -> tuple[Estimate, int, list[Note]]:
        options = cov_type, cov_kwds, use_t, adjust_propensity
        spec.check_for(ESTIMATORS[method])
        covariance = choose_covariance(spec.sample, *options)
        fit = checked(Fit(spec, ESTIMATORS[method], covariance).run())
        return fit.average("all"), spec.selection.used, [*spec.notes, *fit.notes]

    full = specified(missing)
    adjusted = {"outcome only": average(full, "unw")}
    adjusted |= {m: average(full, m) for m in ("abs", "ipw", "sipw", "gest", "aipw")}
    bare = full.without_outcome_model()
    complete = adjusted["abs"]
    if full.partial:
        try:
            rows, size, notes = average(specified("drop"), "abs")
            own = [note for note in notes if note not in complete[2]]
            own = [replace(note, text=f"Complete cases: {note.text}") for note in own]
        except MIWOLSError as error:
            nothing = np.array([np.nan])
            rows = Estimate(nothing, nothing[None])
            size = int((~full.sample.missing(full.confounders)).sum())
            own = [Note(f"The complete-case estimate is NaN. {error}", warns=True)]
        complete = rows, size, own
    results = {
        "unadjusted": average(bare, "unw"),
        "complete case": complete,
        "propensity only": average(bare, "ipw"),
        **adjusted,
    }
    estimates, sizes, every_note = zip(*results.values(), strict=True)
    emit(note for group in every_note for note in group)
    index = pd.Index(list(results), name="estimator")
    return estimate_frame(estimates, index, alpha).assign(nobs=sizes)
