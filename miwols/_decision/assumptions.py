"""What a summary says must be true."""

from miwols._errors import listing
from miwols._estimators.populations import ALL, OVERLAP
from miwols._inference.fit import Fit
from miwols._inference.pooling import PooledFit
from miwols._study.specification import Specification

_AVERAGES = {OVERLAP: "overlap-weighted average"}


def assumptions(fit: Fit) -> list[str]:
    """State what must hold for the effect to be causal, and what it averages."""
    spec, population = fit.spec, fit.estimand.population
    needs = ["no unmeasured confounding"]
    if spec.partial:
        needs = [
            "no unmeasured confounding given the confounders and their missingness "
            "(mSITA)",
            "the unseen values have no bearing on the treatment (CIT) or none on the "
            "outcome (CIO)",
            "the gaps arose before treatment",
        ]
    is_linear = not spec.outcome.family.reports_means
    needs.append(f"everyone could have {spec.treatment.positivity} (positivity)")
    if not (fit.weighting.uses_propensity if is_linear else spec.has_propensity):
        needs.append("the outcome model is right: without weights it is singly robust")
    else:
        right = "the treatment model or the outcome model is right"
        if lone := lone_model(spec):
            right = "the {} model is right: the {} model has no terms".format(*lone)
        learnt = "both learners come close to the truth, as the interval needs"
        needs.append(right if spec.learned is None else learnt)
        if spec.known_propensity is not None:
            needs = ["the propensities given are the true ones"]
    if fit.estimator.reports_coefficients:
        is_augmented = fit.is_stated and fit.can_augment
        scope = ", for its own coefficients" if is_augmented or not is_linear else ""
        needs.append(f"the blip is right{scope}")
    if len(needs) > 1:
        needs[-1] = f"and {needs[-1]}"
    notes = [f"Assumptions: {'; '.join(needs)}."]
    notes += [*_imputation_notes(fit), *spec.censoring_assumptions]
    notes += spec.treatment.assumptions
    if spec.treatment.exact_balance:
        notes.append(
            "The weights balance the means of the treatment model's terms exactly"
            + (", before any weights for censoring" if spec.outcome.lost else "")
            + ". That says nothing of other terms: see balance(extra=). The "
            "propensities shown are those of the usual logistic model."
        )
    is_implied = is_linear and spec.has_constant_blip and not fit.is_stated
    if is_implied and population is not ALL:
        kind = _AVERAGES.get(population, f"average in {fit.estimand.title}")
        notes.append(f"If the effect varies between people, this is its {kind}.")
    if not is_implied and population.follows_propensity and spec.propensity is not None:
        notes.append(
            f"The treatment model defines the {population.name} population. If only "
            "the outcome model is right, the estimate is right for the people whom "
            "the fitted propensities pick out, who are not quite those meant."
        )
    notes += spec.outcome.assumptions
    if spec.selection.missing == "drop" and any(
        number
        and not (spec.selection.imputed and name in spec.selection.imputed.counts)
        for name, number in spec.selection.missing_counts.items()
    ):
        notes.append("The estimate describes the complete cases, who may be unusual.")
    if spec.selection.missing == "pattern":
        notes.append("The working models have their own coefficients in each pattern.")
    if spec.selection.sample_weights is not None:
        notes.append(
            "Sample weights apply to both models, the averages and the covariance."
        )
    return notes + _robustness_notes(fit)


def _imputation_notes(fit: Fit) -> list[str]:
    imputed, is_pooled = fit.spec.selection.imputed, isinstance(fit, PooledFit)
    needs = (
        "This assumes that the values are missing at random given those, and that the "
        "imputation model is right: double robustness does not cover it."
    )
    if imputed is None:
        text = "The imputations were made elsewhere, from predictors that must include "
        return [f"{text}the treatment and the outcome. {needs}"] if is_pooled else []
    given = ["the treatment", "the outcome", *imputed.auxiliary]
    notes = [
        f"Imputed: {listing(imputed.counts, 20, quote=False)}, from {', '.join(given)} "
        f"and the other confounders with their indicators. {needs}"
    ]
    notes += [
        f"{name} is imputed only where {condition}. Its other blanks keep an indicator."
        for name, condition in imputed.where.items()
    ]
    if imputed.is_compatible:
        notes.append(
            "Each value was drawn against a model of the outcome that has the "
            "analysis's link and terms, so that the two agree."
        )
    if not is_pooled:
        notes.append("This is a single imputation, so its intervals are too short.")
    elif fit.covariance.clusters is not None:
        notes.append(
            "The imputation model knows the clusters only if they are among its "
            "predictors, and does not keep a value the same within one."
        )
    return notes


def _robustness_notes(fit: Fit) -> list[str]:
    """Say which rows of a summary of risks or rates have two chances."""
    spec = fit.spec
    if not (spec.outcome.family.reports_means and spec.has_propensity):
        return []
    sentences = ["For other populations, use average_effect()."]
    if spec.has_outcome_model and spec.has_treatment_model:
        if fit.estimator.reports_coefficients:
            sentences.insert(0, "The treatment-free coefficients are not.")
        sentences.insert(
            0, f"The {spec.outcome.noun}s and their contrasts are doubly robust."
        )
    return [" ".join(sentences)]


def lone_model(spec: Specification) -> tuple[str, str] | None:
    """Name the one model that has terms, and then the other, if the other has none."""
    if spec.has_outcome_model == spec.has_treatment_model:
        return None
    return (
        ("outcome", "treatment") if spec.has_outcome_model else ("treatment", "outcome")
    )
