"""What a regime's summary says."""

from miwols._regimes.inference import RegimeFit
from miwols._regimes.rules import rule_in_words
from miwols._results.summary import (
    coefficient_table,
    comparison,
    describe_covariance,
    describe_method,
    facts_table,
    missing_table,
)
from miwols._results.tables import Report

VALUE_ROWS = ["regime", "observed", "difference"]


def summarize_regime(fit: RegimeFit, alpha: float, title: str | None) -> Report:
    regime, first = fit.regime, fit.stages[0]
    spec, (estimator, weighting) = regime.specs[0], describe_method(first.analysis)
    facts = [
        (
            "Outcome",
            f"{spec.outcome} ({'larger' if regime.maximize else 'smaller'} is better)",
        ),
        ("Weighting", weighting),
        ("Covariance", describe_covariance(first.covariance, first.analysis)),
        ("Missing data", spec.selection.missing),
    ]
    counts = [
        ("Stages", len(fit.stages)),
        ("Rows used", len(spec.y)),
        ("Rows dropped", spec.selection.dropped),
    ]
    tables = [facts_table(title or f"Treatment regime by {estimator}", facts, counts)]
    for i, (stage, share) in enumerate(zip(fit.stages, fit.close_calls, strict=True)):
        own = regime.specs[i]
        heading = f"stages[{i}]: blip of {own.treatment.factor.name}, {comparison(own)}"
        footer = [
            f"Rule: {rule_in_words(own, regime.induction.sign * stage.blip.value)}"
        ]
        if i + 1 < len(fit.stages):
            footer.append(
                f"A later decision is too close to call in {share:.1%} of rows."
            )
        names, rows = stage.analysis.param_names, stage.param_rows
        table = coefficient_table(heading, names, rows, stage.effect_positions, alpha)
        table.footer = footer
        tables.append(table)
    heading = f"Mean of {spec.outcome}"
    tables.append(
        coefficient_table(heading, VALUE_ROWS, fit.value.rows(), slice(None), alpha)
    )
    tables += missing_table(spec.selection)
    models = "its outcome model" if regime.method == "unw" else "one of its two models"
    notes = [
        "Assumptions, at every stage: no unmeasured confounding given the history and "
        f"its missingness; CIT or CIO; the blip is right, as is {models}; and no "
        "later effect varies with unseen values. The paper proves one stage only.",
        "Each stage's standard errors include the estimation of the later stages.",
        "The regime's mean is estimated from the data that chose its rules, so it is "
        "optimistic where effects are near 0.",
    ]
    return Report(
        tables, [*notes, *(note.text for note in (*regime.notes, *fit.notes))]
    )
