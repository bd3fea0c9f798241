"""What a summary says."""

from collections.abc import Sequence

from miwols._inference.estimate import Estimate
from miwols._inference.fit import Fit
from miwols._results.tables import Report, Table
from miwols._study.selection import Selection
from miwols._study.specification import Specification


def summarize(fit: Fit, alpha: float, title: str | None) -> Report:
    spec, estimator = fit.spec, fit.estimator
    treatment, outcome, selection = spec.treatment, spec.outcome, spec.selection
    facts = [
        ("Outcome", outcome.name),
        ("Treatment", treatment.name),
        ("Comparison", comparison(spec)),
        *method_facts(fit),
    ]
    counts = [
        ("Rows used", selection.used),
        ("Rows treated", treatment.treated_rows),
        ("Rows dropped", selection.offered - selection.used),
        ("Effective sample size", fit.value("effective sizes").sum()),
    ]
    title = title or f"{estimator.title}: effect of {treatment.name} on {outcome.name}"
    measure = "risk difference" if outcome.is_binary else "difference in means"
    kind = "Blip: the" if estimator.reports_coefficients else "Average"
    tables = [
        facts_table(title, facts, counts),
        coefficient_table(f"{kind} causal effect ({measure})", fit, fit.causal, alpha),
    ]
    if fit.causal.start:
        heading = "Treatment-free terms: for adjustment only, not causal"
        tables.append(coefficient_table(heading, fit, slice(fit.causal.start), alpha))
    tables += missing_table(selection)
    notes = [*assumptions(fit), *(note.text for note in (*spec.notes, *fit.notes))]
    return Report(tables, notes)


def comparison(spec: Specification) -> str:
    control, treated = spec.treatment.levels
    return f"{treated} (treated) vs {control}"


def method_facts(fit: Fit) -> list[tuple[str, str]]:
    weighting, covariance, weights = fit.estimator.weighting, fit.covariance, None
    if weighting.uses_propensity:
        is_estimated = fit.spec.propensity or weighting.uses_share
        weights = "estimated" if is_estimated else "known"
    parts = [covariance.name, *covariance.details(weights)]
    if covariance.clusters is not None:
        parts.append(f"{covariance.clusters:,} groups")
    return [
        ("Weighting", fit.estimator.weighting_text),
        ("Covariance", ", ".join(parts)),
        ("Missing data", fit.spec.selection.missing),
    ]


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


def coefficient_table(title: str, fit: Fit, part: slice, alpha: float) -> Table:
    return estimate_table(title, fit.param_names[part], fit.params[part], alpha)


def estimate_table(
    title: str, names: Sequence[str], rows: Estimate, alpha: float
) -> Table:
    value, std_err, lower, upper, p_value = rows.columns(alpha).T
    letter = "z" if rows.df is None else "t"
    columns = {
        "": names,
        "coef": [number(v, 4) for v in value],
        "std err": map(number, std_err),
        letter: [f"{v:.3f}" if abs(v) < 1e4 else f"{v:.1e}" for v in rows.statistic()],
    }
    if rows.df is not None:
        columns["df"] = [f"{df:.{int(df < 100)}f}" for df in rows.df]
    columns |= {
        f"P>|{letter}|": [f"{p:.3f}" for p in p_value],
        f"[{alpha / 2:g}": map(number, lower),
        f"{1 - alpha / 2:g}]": map(number, upper),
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
    if selection.answered != selection.used:
        title += f", in the {selection.answered} rows with an outcome and a treatment"
    return [Table(rows, "lrr", title, ["", "missing", "share"])] if rows else []


def assumptions(fit: Fit) -> list[str]:
    """State what must hold for the effect to be causal, and what it averages."""
    spec, weighting = fit.spec, fit.estimator.weighting
    needs = ["no unmeasured confounding"]
    if spec.partial:
        needs = [
            "no unmeasured confounding given the confounders and their missingness "
            "(mSITA)",
            "the unseen values have no bearing on the treatment (CIT) or none on the "
            "outcome (CIO)",
        ]
    if not weighting.uses_propensity:
        needs.append("the outcome model is right: without weights it is singly robust")
    else:
        needs.append("the treatment model or the outcome model is right")
        if spec.known_propensity is not None:
            needs = ["the propensities given are the true ones"]
    if len(needs) > 1:
        needs[-1] = f"and {needs[-1]}"
    notes = [f"Assumptions: {'; '.join(needs)}."]
    if weighting.population == "overlap" and spec.has_constant_blip:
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
