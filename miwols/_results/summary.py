"""What a summary says."""

from collections.abc import Sequence

from miwols._fitting.analysis import Analysis
from miwols._fitting.fit import Fit
from miwols._formula.selection import Selection
from miwols._formula.specification import Specification
from miwols._numerics.bootstrap import Bootstrap
from miwols._numerics.estimate import Rows
from miwols._numerics.sandwich import Sandwich
from miwols._numerics.weighting import effective_size
from miwols._results.tables import Report, Table

_METHODS = {
    "abs": ("MI-WOLS", "abs (overlap)"),
    "ipw": ("MI-WOLS", "ipw (inverse probability)"),
    "sipw": ("MI-WOLS", "sipw (stabilised inverse)"),
    "unw": ("MI-WOLS", "unw (unweighted)"),
    "gest": ("G-estimation", "z - p, as the instrument"),
    "aipw": ("AIPW", "inverse probability"),
}


def summarize(fit: Fit, alpha: float, title: str | None) -> Report:
    analysis, spec = fit.analysis, fit.analysis.spec
    estimator, weighting = describe_method(analysis)
    treatment = spec.treatment
    facts = [
        ("Outcome", spec.outcome),
        ("Treatment", treatment.factor.name),
        ("Comparison", comparison(spec)),
        ("Weighting", weighting),
        ("Covariance", describe_covariance(fit.covariance, analysis)),
        ("Missing data", spec.selection.missing),
    ]
    weights, z = analysis.weights, treatment.z
    counts = [
        ("Rows used", len(z)),
        ("Rows treated", z.sum()),
        ("Rows dropped", spec.selection.dropped),
        ("Effective sample size", sum(effective_size(weights[z == a]) for a in (0, 1))),
    ]
    title = title or f"{estimator}: effect of {treatment.factor.name} on {spec.outcome}"
    measure = "risk difference" if is_binary(spec) else "difference in means"
    kind = "Average" if analysis.method == "aipw" else "Blip: the"
    causal, names, rows = fit.effect_positions, analysis.param_names, fit.param_rows
    tables = [
        facts_table(title, facts, counts),
        coefficient_table(
            f"{kind} causal effect ({measure})", names, rows, causal, alpha
        ),
    ]
    if causal.start:
        heading = "Treatment-free terms: for adjustment only, not causal"
        tables.append(
            coefficient_table(heading, names, rows, slice(causal.start), alpha)
        )
    tables += missing_table(spec.selection)
    notes = [*assumptions(analysis), *(note.text for note in (*spec.notes, *fit.notes))]
    return Report(tables, notes)


def is_binary(spec: Specification) -> bool:
    return bool(((spec.y == 0) | (spec.y == 1)).all())


def comparison(spec: Specification) -> str:
    control, treated = spec.treatment.levels
    return f"{treated} (treated) vs {control}"


def describe_method(analysis: Analysis) -> tuple[str, str]:
    """Name the estimator and its weighting."""
    if isinstance(analysis.method, str):
        return _METHODS.get(analysis.method, ("MI-WOLS", analysis.method))
    return "MI-WOLS", "the user's function"


def describe_covariance(covariance: Sandwich | Bootstrap, analysis: Analysis) -> str:
    parts = []
    if isinstance(covariance, Bootstrap):
        parts += [covariance.cov_type, f"{len(covariance.seeds):,} draws"]
        if covariance.size is not None:
            parts.append(f"m = {covariance.size:,}")
    else:
        parts.append(covariance.cov_type)
        if analysis.method != "unw":
            is_estimated = analysis.spec.propensity or analysis.method == "sipw"
            stacked = covariance.adjust_propensity and is_estimated
            parts.append("stacked" if stacked else "weights known")
        if covariance.uses_satterthwaite:
            parts.append("Satterthwaite t")
    if covariance.groups is not None:
        parts.append(f"{covariance.groups.max() + 1:,} groups")
    return ", ".join(parts)


def facts_table(
    title: str, facts: Sequence[tuple[str, str]], counts: Sequence[tuple[str, float]]
) -> Table:
    right = [(f"{name}:", f"{value:.0f}") for name, value in counts]
    right += [("", "")] * (len(facts) - len(right))
    rows = [
        (f"{name}:", text, *more)
        for (name, text), more in zip(facts, right, strict=True)
    ]
    return Table(rows, "lllr", title)


def number(value: float, decimals: int = 3) -> str:
    """Round for a table, keeping the digits of a very small or large number."""
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.{decimals}f}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1 else f"{value:.2e}"


def coefficient_table(
    title: str, names: Sequence[str], rows: Rows, part: slice, alpha: float
) -> Table:
    lower, upper = rows.interval(alpha)
    letter = "z" if rows.df is None else "t"
    columns = {
        "": names[part],
        "coef": [number(value, 4) for value in rows.value[part]],
        "std err": map(number, rows.std_err[part]),
        letter: [
            f"{v:.3f}" if abs(v) < 1e4 else f"{v:.1e}" for v in rows.statistic[part]
        ],
    }
    if rows.df is not None:
        columns["df"] = [f"{df:.{int(df < 100)}f}" for df in rows.df[part]]
    columns |= {
        f"P>|{letter}|": [f"{p:.3f}" for p in rows.p_value[part]],
        f"[{alpha / 2:g}": map(number, lower[part]),
        f"{1 - alpha / 2:g}]": map(number, upper[part]),
    }
    body = list(zip(*columns.values(), strict=True))
    return Table(body, "l" + "r" * (len(columns) - 1), title, list(columns))


def missing_table(selection: Selection) -> list[Table]:
    """Tabulate each confounder's missing share, if there are confounders."""
    counts = {name: n for name, n in selection.missing_counts.items() if n}
    if complete := len(selection.missing_counts) - len(counts):
        counts[f"({'other' if counts else 'all'} confounders: {complete})"] = 0
    rows = [
        (name, f"{n}", f"{n / selection.answered:.1%}") for name, n in counts.items()
    ]
    title = "Missing confounder values"
    if selection.answered != len(selection.sample):
        title += f", in the {selection.answered} rows with an outcome and a treatment"
    return [Table(rows, "lrr", title, ["", "missing", "share"])] if rows else []


def assumptions(analysis: Analysis) -> list[str]:
    """State what must hold for the effect to be causal, and what it averages."""
    spec, method = analysis.spec, analysis.method
    needs = ["no unmeasured confounding"]
    if spec.partial:
        needs = [
            "no unmeasured confounding given the confounders and their missingness "
            "(mSITA)",
            "the unseen values have no bearing on the treatment (CIT) or none on the "
            "outcome (CIO)",
        ]
    if method == "unw":
        needs.append("the outcome model is right: without weights it is singly robust")
    else:
        needs.append("the treatment model or the outcome model is right")
        if spec.known_propensity is not None:
            needs = ["the propensities given are the true ones"]
    if len(needs) > 1:
        needs[-1] = f"and {needs[-1]}"
    notes = [f"Assumptions: {'; '.join(needs)}."]
    if method in ("abs", "gest") and spec.has_constant_blip:
        notes.append(
            "If the effect varies between people, this is its overlap-weighted average."
        )
    if spec.selection.missing == "drop" and any(spec.selection.missing_counts.values()):
        notes.append("The estimate describes the complete cases, who may be unusual.")
    if spec.selection.missing == "pattern":
        notes.append("The working models have their own coefficients in each pattern.")
    if spec.selection.sample_weights is not None:
        notes.append(
            "Sample weights apply to both models, the averages and the covariance."
        )
    return notes
