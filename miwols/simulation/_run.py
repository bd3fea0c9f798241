"""Fit the estimators to many simulated data sets."""

import functools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from miwols import _parallel
from miwols._calls import public
from miwols._checks import emit, found
from miwols._covariance.cov_types import choose_covariance
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, check_alpha, check_option, listing
from miwols._estimators.populations import ALL
from miwols._estimators.registry import estimator_named
from miwols._estimators.weightings import WEIGHTINGS
from miwols._formula.constants import Namespace
from miwols._formula.formulas import parse_formulas
from miwols._formula.parse import caller_namespace
from miwols._inference.fit import Fit
from miwols._limits import check_reps
from miwols._pickling import Portable
from miwols._study.options import Options
from miwols._study.selection import select_rows
from miwols._study.specification import Specification, specify
from miwols._typing import CovType, Missing
from miwols.simulation._scenario import Scenario, simulate
from miwols.simulation._study import Study

Truth = Mapping[str, float]
_COLUMNS = [
    *("scenario", "replicate", "estimator", "term", "truth"),
    *("estimate", "std_err", "ci_lower", "ci_upper", "error"),
]


@public
def run_study(
    scenarios: Scenario | Sequence[Hashable] | None = None,
    estimators: Sequence[str] = ("unw", "abs", "ipw", "sipw", "aipw", "gest"),
    *,
    reps: int = 1000,
    n: int = 500,
    seed: Any = None,
    generator: Callable[[Any, int, int], Any] = simulate,
    formula: str = "y ~ x + c",
    treatment: str = "z ~ x + c",
    blip: str | None = None,
    truth: Truth | Callable[[Any], Truth] | None = None,
    missing: Missing = "indicator",
    cov_type: CovType = "HC0",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    adjust_propensity: bool = True,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
    eval_env: Any = None,
) -> Study:
    """
    Run a simulation study: the paper's by default, or one of your own.

    Parameters
    ----------
    scenarios : Scenario or sequence, optional
        By default the paper's 32 with a constant effect. With your own
        `generator`, any labels that it understands.
    estimators : sequence of str
        Any of ``"unw"``, ``"abs"``, ``"ipw"``, ``"sipw"``, ``"aipw"``, ``"gest"``.
    reps, n : int
        The data sets per scenario, and the rows in each.
    seed : int, optional
        Fixes the study, whatever `n_jobs` is.
    generator : callable
        ``generator(scenario, n, seed)`` returns a table; `seed` is an integer.
    formula, treatment, blip, missing, eval_env : optional
        As in `miwols.MIWOLSModel.from_formula`. By default `blip` is ``"~ c"`` in a
        heterogeneous `Scenario` and constant otherwise.
    truth : dict or callable, optional
        The true value of each coefficient to study, by name, and of ``"average"``
        for the average effect; or a function from a scenario to such a dict.
        Needed with your own `generator`. If the blip varies, AIPW gives only the
        average.
    cov_type, cov_kwds, use_t, adjust_propensity : optional
        As in `miwols.MIWOLSModel.fit`.
    alpha : float
        One minus the intervals' level.
    n_jobs : int, optional
        The number of processes, as in joblib; -1 uses every core. Inside
        ``joblib.parallel_config(backend="dask")`` the work goes to a cluster.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Study
        The replicates, their summary table and plots.

    Examples
    --------
    >>> from miwols.simulation import Scenario, run_study
    >>> wrong = Scenario(outcome_model_correct=False)
    >>> study = run_study(wrong, ["unw", "abs"], reps=100, seed=1, progress=False)
    >>> (study.table.set_index("estimator")["bias"].abs() > 0.15).to_dict()
    {'unw': True, 'abs': False}
    """
    if scenarios is None:
        scenarios = (
            Scenario.grid(heterogeneous=False) if generator is simulate else ["own"]
        )
    elif isinstance(scenarios, Scenario | str):
        scenarios = [scenarios]
    scenarios = list(dict.fromkeys(scenarios))
    methods = (
        [estimators] if isinstance(estimators, str) else list(dict.fromkeys(estimators))
    )
    for method in methods:
        check_option("estimator", method, [*WEIGHTINGS, "gest", "aipw"])
    if not scenarios or not methods:
        raise MIWOLSError("A study needs at least one scenario and one estimator.")
    if truth is None and (
        generator is not simulate or not isinstance(scenarios[0], Scenario)
    ):
        raise MIWOLSError(
            "A design of your own needs a generator and its true values, as in "
            "truth={'z': 2.0}."
        )
    check_alpha(alpha)
    reps = check_reps(reps)
    formulas = f"{formula} {treatment} {blip}"
    outside = caller_namespace(eval_env)
    job = _Replicate(
        generator,
        n,
        (formula, treatment, blip),
        # Workers get just the names that the formulas might use.
        {
            name: outside[name]
            for name in re.findall(r"\w+", formulas)
            if name in outside
        },
        missing,
        (cov_type, cov_kwds, use_t, adjust_propensity),
        methods,
        truth,
        alpha,
    )
    seeds = (
        _parallel.generator(seed).integers(2**63, size=(len(scenarios), reps)).tolist()
    )
    items = [
        (scenario, replicate, own_seed)
        for scenario, row in zip(scenarios, seeds, strict=True)
        for replicate, own_seed in enumerate(row)
    ]
    n_jobs = _parallel.check_jobs(n_jobs)
    results = _parallel.run_all(job, items, n_jobs, progress, "Simulation")
    replicates = pd.DataFrame(
        [row for rows in results for row in rows], columns=_COLUMNS
    )
    errors = replicates.drop_duplicates(["scenario", "replicate", "estimator"])["error"]
    if errors.notna().all():
        first = errors.iloc[0] if len(errors) else "AIPW needs truth for 'average'."
        raise MIWOLSError(f"No fit succeeded. {first}")
    if errors.notna().any():
        emit([found("failed-fits", failed=errors.count(), fits=len(errors))])
    return Study(replicates, 1 - alpha)


@dataclass(frozen=True)
class _Replicate:
    """One data set's work. Its estimators share the designs and the propensities."""

    generator: Callable[[Any, int, int], Any]
    n: int
    formulas: tuple[str, str, str | None]
    namespace: Namespace
    missing: Missing
    covariance: tuple[Any, Any, Any, bool]
    methods: list[str]
    truth: Truth | Callable[[Any], Truth] | None
    alpha: float

    def __reduce__(self) -> tuple[Any, ...]:
        return _Replicate, tuple(map(Portable, vars(self).values()))

    def __call__(self, item: tuple[Any, int, int]) -> list[tuple[Any, ...]]:
        scenario, replicate, seed = item
        formula, treatment, blip = self.formulas
        if blip is None:
            blip = (
                "c"
                if isinstance(scenario, Scenario) and scenario.heterogeneous
                else "1"
            )
        truth = self.truth(scenario) if callable(self.truth) else self.truth
        truth = scenario.truth if truth is None else truth
        sample = Sample.of(self.generator(scenario, self.n, seed))
        # A mistake in a formula is not a failed fit, so it stops the study.
        formulas = parse_formulas(sample, self.namespace, formula, treatment, blip)

        @functools.cache
        def spec() -> Specification:
            options = Options(self.missing)
            return specify(select_rows(sample, [formulas], options), formulas, options)

        rows = []
        for method in self.methods:
            terms = list(truth)
            if not estimator_named(method).reports_coefficients and formulas.blip != [
                ()
            ]:
                terms = [term for term in terms if term == "average"]
            error = None
            try:
                estimates = self._estimates(spec(), method, terms, seed)
            except MIWOLSError as failure:
                estimates, error = [(np.nan,) * 4] * len(terms), str(failure)
            for term, numbers in zip(terms, estimates, strict=True):
                rows.append(
                    (scenario, replicate, method, term, truth[term], *numbers, error)
                )
        return rows

    def _estimates(
        self, spec: Specification, method: str, terms: list[str], seed: int
    ) -> list[tuple[float, ...]]:
        cov_type, cov_kwds, *flags = self.covariance
        if cov_type == "bootstrap":
            cov_kwds = {"seed": seed + 1, "progress": False, **(cov_kwds or {})}
        spec.check_for(estimator_named(method))
        covariance = choose_covariance(spec.sample, cov_type, cov_kwds, *flags)
        fit = Fit(spec, estimator_named(method), covariance).run()
        names, estimates = fit.param_names, []
        for term in terms:
            if term == "average":
                rows, i = fit.estimate(fit.average(ALL)), 0
            elif term in names:
                rows, i = fit.params, names.index(term)
            else:
                raise MIWOLSError(
                    f"truth names {term!r}, but the coefficients are "
                    f"{listing(names[::-1])}."
                )
            numbers = rows.value, rows.std_err, *rows.interval(self.alpha)
            estimates.append(tuple(float(values[i]) for values in numbers))
        return estimates
