"""What a summary says of the rows and the method, beside the estimates."""

from collections.abc import Callable

from miwols._errors import count
from miwols._estimators.populations import WEIGHTED
from miwols._inference.fit import Fit
from miwols._inference.follow_up_checks import UNREACHED
from miwols._inference.pooling import Pooled, PooledFit
from miwols._inference.quantities import members_by_arm
from miwols._inference.repeats import RepeatedFit
from miwols._learning.losses import losses_of
from miwols._presentation.number_tables import number, share_text
from miwols._presentation.study import Facts
from miwols._presentation.summary import gaps_summary
from miwols._presentation.summary_tables import Table
from miwols._study.specification import Specification


def facts_of(fit: Fit, outcome_name: str) -> Facts:
    spec = fit.spec
    treatment, selection = spec.treatment, spec.selection
    done = [
        ("Outcome", outcome_name),
        *spec.outcome.facts,
        ("Treatment", treatment.name),
    ]
    if treatment.link != "logit":
        done.append(("Its model", treatment.link))
    done.append(("Comparison", treatment.comparison))
    if (stated := spec.population) is not None:
        done.append(("Estimand", f"{stated.acronym} ({stated.name})"))
    counts = [
        ("Rows used", selection.used),
        *treatment.row_counts(),
        ("Rows dropped", selection.offered - selection.used),
        *([] if selection.trim is None else [("  by trimming", selection.trimmed)]),
        *spec.outcome.censoring_counts,
        *_unreached(fit),
        *treatment.effective_counts(fit.value(fit.effective_sizes)),
    ]
    title = f"{fit.estimator.title}: effect of {treatment.name} on {outcome_name}"
    return Facts(title, done + method_facts(fit), counts)


def arms_table(fit: Fit) -> list[Table]:
    """Give the arms' sizes, if they are too many for the facts."""
    rows = fit.spec.treatment.arm_table(fit.value(fit.effective_sizes))
    header = ["", "rows", "effective sample size"]
    return [Table(rows, "lrr", "Arms", header)] if rows else []


def method_facts(fit: Fit) -> list[tuple[str, str]]:
    spec, weighting, covariance, weights = fit.spec, fit.weighting, fit.covariance, None
    if weighting.uses_propensity and spec.learned is None:
        is_estimated = spec.propensity or weighting.uses_share
        weights = "estimated" if is_estimated else "known"
    if spec.outcome.lost:
        weights = "estimated"
    parts = [covariance.name, *covariance.details(weights)]
    parts += filter(None, [covariance.size_text])
    if isinstance(fit, RepeatedFit):
        parts.append(f"median of {len(fit.members)} splits")
    balanced_by = fit.estimator.weighting_text
    if not spec.treatment.has_weights:
        balanced_by = "residual dose, as the instrument"
    elif weighting is not fit.estimator.weighting:
        balanced_by += f"; augmented by {weighting.name}"
    if spec.treatment.exact_balance:
        balanced_by += "; exact balance"
    return [
        ("Weighting", balanced_by),
        ("Covariance", ", ".join(parts)),
        ("Missing data", spec.selection.missing + _imputations(fit)),
        *_counting_facts(spec),
        *spec.outcome.censoring_facts(spec.censoring is not None),
    ]


def weighted_rows(fit: Fit) -> list[int] | None:
    """Count each arm's rows that have weight, if a weighting left some with none."""
    first = fit.members[0]
    if fit.estimand.population is not WEIGHTED:
        return None
    if not first.has(quantity := members_by_arm(first.weighting)):
        return None
    counts = [int(n) for n in first.value(quantity)]
    return counts if sum(counts) < fit.spec.selection.used else None


def weightless_notes(fit: Fit) -> list[str]:
    if (counts := weighted_rows(fit)) is None:
        return []
    arms = zip(counts, fit.spec.treatment.arm_names, strict=True)
    by_arm = " and ".join(f"{size:,} with {arm}" for size, arm in arms)
    return [
        f"The weights are 0 in {count(fit.spec.selection.used - sum(counts))}, which "
        "inform only the treatment model. The weighted population is drawn from the "
        f"other {sum(counts):,}: {by_arm}."
    ]


def _imputations(fit: Fit) -> str:
    if isinstance(fit, PooledFit):
        return f"; {len(fit.members)} imputations, pooled"
    imputed = fit.spec.selection.imputed
    return f"; 1 of {imputed.m} imputations" if imputed else ""


def imputation_table(fit: Fit) -> list[Table]:
    if not isinstance(causal := fit.params[fit.causal], Pooled):
        return []
    names = fit.param_names[fit.causal]
    each = zip(names, causal.missing_information, causal.monte_carlo_error, strict=True)
    rows = [(name, share_text(share), number(error, 4)) for name, share, error in each]
    header = ["", "fraction of missing information", "Monte Carlo error"]
    return [Table(rows, "lrr", "What the imputations leave uncertain", header)]


def learner_table(fit: Fit) -> list[Table]:
    if (learned := fit.spec.learned) is None:
        return []
    losses = dict(zip(["treatment", "outcome"], fit.mean(losses_of), strict=True))
    rows = []
    for role, name in learned.names.items():
        is_log = role == "treatment" and fit.spec.treatment.levels
        values = (number(value, 4) for value in losses[role])
        rows.append((f"{role}: {name}", "log" if is_log else "squared", *values))
    title = f"Out-of-fold loss, in {learned.size} folds"
    if learned.repeats > 1:
        title += f" and {learned.repeats} splits"
    return [
        Table(
            rows,
            "lrrr",
            f"{title}: lower is better",
            ["", "loss", "learner", "formula"],
        )
    ]


def _counting_facts(spec: Specification) -> list[tuple[str, str]]:
    counting = spec.selection.sample.counting
    return [] if counting is None else [("Counts", f"{counting}; a row is a person")]


def _unreached(fit: Fit) -> list[tuple[str, str]]:
    if UNREACHED.name not in fit.members[0].values:
        return []
    return [("On event model alone", f"{fit.value(UNREACHED)[0]:.0%}")]


def missing_table(
    spec: Specification, names: Callable[[str], str] = str
) -> list[Table]:
    """Tabulate each confounder's missing share, if there are confounders."""
    selection = spec.selection
    counts = {name: n for name, n in selection.missing_counts.items() if n}
    if complete := len(selection.missing_counts) - len(counts):
        counts[f"({'other' if counts else 'all'} confounders: {complete})"] = 0
    imputed = selection.imputed.counts if selection.imputed else {}
    where = selection.imputed.where if selection.imputed else {}
    marks = {
        n: f" ({k} imputed)" if n in where else " (imputed)" for n, k in imputed.items()
    }
    named = ((names(name) + marks.get(name, ""), n) for name, n in counts.items())
    title = "Missing confounder values"
    if selection.described != selection.used:
        needed = (
            "an outcome and a treatment" if spec.censoring is None else "a treatment"
        )
        title += f", in the {selection.described} rows with {needed}"
        if selection.trimmed:
            title += " that were not trimmed"
    return gaps_summary(named, selection.described, title)
