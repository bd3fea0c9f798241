"""
Every combination of features that is refused, with its reason and its cure.

`study_features.py` declares the features. The manual's page of options is written from
the two, by ``python -m tests.option_manual``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from miwols._errors import MIWOLSError

# Whether a study has each feature. One that is not yet known is left out.
Features = Mapping[str, bool]


@dataclass(frozen=True)
class Refusal:
    """
    What a user is told `when` a study has all of some features, `unless` it has others.

    A tuple in `when` means any one of its features. The message is the `reason` and
    then the `cure`, unless the reason gives that already. The manual adds `background`.
    A refusal `by_signature` is of a keyword that the model does not have, so the check
    of keywords raises it.
    """

    when: Sequence[str | tuple[str, ...]]
    reason: str
    cure: str = ""
    _: KW_ONLY
    unless: Sequence[str] = ()
    background: str = ""
    by_signature: bool = False

    @cached_property
    def choices(self) -> list[tuple[str, ...]]:
        return [(names,) if isinstance(names, str) else names for names in self.when]

    def applies(self, has: Features) -> bool:
        for names in self.choices:
            if not any(map(has.get, names)):
                return False
        # An exception that is not yet known may still save the study.
        return not any(has.get(name, True) for name in self.unless)

    def message(self, words: Mapping[str, Any]) -> str:
        return f"{self.reason} {self.cure}".strip().format_map(words)


def refusal(has: Features, about: str | None = None, **words: Any) -> str | None:
    """Give the first message that applies. With `about`, `when` must start with it."""
    for entry in REFUSALS:
        if about in (None, entry.when[0]) and entry.applies(has):
            return entry.message(words)
    return None


def refuse(has: Features, about: str | None = None, **words: Any) -> None:
    """Raise any `refusal`. The `words` fill in its message."""
    if (message := refusal(has, about, **words)) is not None:
        raise MIWOLSError(message)


_EITHER = "Leave out one or the other."
_LEAVE_OUT = "Leave it out."
_OVERLAP = "Use estimand='ATO', or choose the rows by their confounders with subset=."
_LOGISTIC = (
    "It needs arms and their logistic model, as in treatment='{treatment} ~ age + sex'."
)
_NO_PROPENSITIES = (
    "trim= needs propensities, which come from arms and their treatment model.",
    "Leave it out, or choose the rows with subset=.",
)
_NO_DOSE_MODEL = (
    "A dose needs a linear treatment model and no C(), as in "
    "treatment='{column} ~ age + sex'."
)
_EVERY_ROW = (
    "an outcome in every row, which a time to an event has only with a model of the "
    "event."
)
_NO_SENSITIVITY = "The sensitivity analysis does not apply to {confounder!r}:"
_NO_ROBUSTNESS = "robustness() does not apply to this fit:"
_LATER_STAGES = "this stage's outcome depends on later stages, which it may bias too."

# Of those that are known to apply, the first is raised.
REFUSALS = (
    # Keywords that a model does not have.
    Refusal(
        [("G-estimation", "AIPW"), ("named weighting", "weighting function")],
        "G-estimation and AIPW have no weighting=, so neither do doses and learners.",
        "Choose their population with estimand=.",
        by_signature=True,
    ),
    Refusal(
        ["MI-WOLS", "dose"],
        "A dose has no arms to weight.",
        "Use GEstimationModel.",
        by_signature=True,
    ),
    Refusal(
        [("MI-WOLS", "regime"), "learners"],
        "Weighted regression has no valid interval with learned propensities.",
        "Use AIPWModel or GEstimationModel, with one stage.",
        by_signature=True,
    ),
    Refusal(
        ["regime", ("binomial", "poisson", "exposure", "Surv", "hazard", "dose")],
        "A regime adds the regrets of its arms to a linear outcome.",
        "Use a model with one stage.",
        by_signature=True,
    ),
    Refusal(
        ["regime", ("estimand", "trim", "exact balance")],
        "A regime is for all the people at every stage.",
        "Choose them with subset=.",
        by_signature=True,
    ),
    Refusal(
        ["eligible", "censoring"],
        "A regime has one model of who is lost, which needs everyone at every stage.",
        "Leave out censoring=, and give each person's inverse chance of having the "
        "outcome in sample_weights=.",
    ),
    Refusal(
        ["regime", ("impute", "counts", "collapse")],
        "Imputation and counts are built for one stage only.",
        "Keep the indicators, and give a row for each person.",
        by_signature=True,
    ),
    # Which rows are used.
    Refusal(
        ["collapse", "subset"],
        "With collapse=True the rows stay in the engine, so subset= cannot pick them.",
        "Filter them in your query.",
    ),
    Refusal(
        ["collapse", ("impute", "learners")],
        "Imputation and learners treat each person apart, so they cannot work on the "
        "cells of collapse=True.",
        "Leave one of them out.",
    ),
    Refusal(
        ["trim", "impute"],
        "trim= does not work with impute=, since each imputation would keep other "
        "people.",
        _OVERLAP,
    ),
    Refusal(
        ["trim", "learners"],
        "trim= does not work with learners, since each split would keep other people.",
        _OVERLAP,
    ),
    Refusal(["trim", "dose"], *_NO_PROPENSITIES),
    Refusal(
        ["trim"], *_NO_PROPENSITIES, unless=["treatment model", "known propensity"]
    ),
    # Learners.
    Refusal(
        ["learners", "horizon"],
        f"Learners need {_EVERY_ROW}",
        "Give hazard=True.",
        unless=["hazard"],
    ),
    *(
        Refusal(
            ["learners", feature],
            f"Learners do not work with {keyword}, whose model they cannot replace.",
            _EITHER,
            unless=unless,
        )
        for feature, keyword, unless in (
            ("impute", "impute=", ()),
            ("censoring", "censoring=", ("hazard",)),
            ("exposure", "exposure=", ()),
            ("quadratic dose", "dose='quadratic'", ()),
            ("probit", "treatment_link=", ()),
        )
    ),
    Refusal(
        ["learners", ("bootstrap", "two-way")],
        "Learners do not work with the bootstrap or two-way clusters, since copies or "
        "neighbours of a row would be in other folds.",
        "Use a sandwich with at most one way of clustering.",
    ),
    # A dose.
    *(
        Refusal(["dose", feature], f"{keyword}= does not apply to a dose.", _LEAVE_OUT)
        for feature, keyword in (
            ("treated level", "treated"),
            ("reference level", "reference"),
            ("known propensity", "propensity"),
            ("probit", "treatment_link"),
        )
    ),
    Refusal(["dose"], _NO_DOSE_MODEL, unless=["treatment model"]),
    Refusal(["dose", "C() in the treatment"], _NO_DOSE_MODEL),
    Refusal(
        ["dose", "estimand"],
        "{population} needs a treatment with two arms or more.",
        "A dose has only the population 'all', or ATE; by= gives groups within it.",
    ),
    Refusal(
        ["dose"],
        "A dose has no balancing weights.",
        "Use GEstimationModel.",
        unless=["G-estimation"],
    ),
    Refusal(
        ["dose", "nonlinear family"],
        "A dose needs a linear outcome.",
        "Leave out family=.",
        background="Its curve is computed for no other.",
    ),
    Refusal(["dose", "Surv"], "A dose needs a linear outcome, not a time to an event."),
    Refusal(
        ["dose", ("augment", "ratio")],
        "A dose has no arms to augment or take ratios of.",
        "Its average effect is a slope; for the means, use dose_response().",
    ),
    # The treatment model.
    Refusal(
        ["probit"],
        "treatment_link={link!r} needs a treatment model, as in 'z ~ age'.",
        unless=["treatment model"],
        background="A known propensity has none.",
    ),
    Refusal(
        ["known propensity", "treatment model"],
        "propensity= gives known probabilities, so there is no treatment model to fit.",
        "Write treatment={treatment!r}, or drop propensity=.",
    ),
    Refusal(
        ["treatment learner", "known propensity"],
        "propensity= gives known probabilities, so there is nothing for a treatment "
        "learner to learn.",
        _EITHER,
    ),
    Refusal(
        ["calibrate", ("dose", "known propensity")],
        "calibrate=True mends learned propensities, and a dose or a known propensity= "
        "has none.",
        _LEAVE_OUT,
    ),
    # Exact balance.
    Refusal(
        ["exact balance", "weighting with no target"],
        "With weighting={weighting!r}, exact_balance= needs to know whose means to "
        "match.",
        "Give estimand= too.",
        unless=["any estimand"],
        background="This is so of a weighting function, and of weighting='unw'.",
    ),
    Refusal(
        ["exact balance", "dose"],
        "exact_balance= does not work with a dose, which has no weights.",
        _LOGISTIC,
    ),
    Refusal(
        ["exact balance", "learners"],
        "exact_balance= does not work with learners, which have no terms.",
        _LOGISTIC,
    ),
    Refusal(
        ["exact balance", "probit"],
        "exact_balance= does not work with a probit.",
        _LOGISTIC,
        background="It fits its own logistic models, so the probit would go unused.",
    ),
    Refusal(
        ["exact balance"],
        "exact_balance= does not work with a treatment that has no formula.",
        _LOGISTIC,
        unless=["treatment model"],
        background="A known propensity would go unused.",
    ),
    # The outcome.
    Refusal(
        ["cbind", "any family"],
        "{outcome} counts a yes/no outcome.",
        "Leave out family=, or give family='binomial'.",
        unless=["binomial"],
    ),
    Refusal(
        ["Surv", ("poisson", "exposure")],
        "Surv() gives the restricted mean, or with family='binomial' the risk.",
        "For a rate, fit the event with family='poisson' and exposure=.",
    ),
    Refusal(
        ["horizon"],
        "horizon= is for a time to an event.",
        "Write the outcome as Surv(time, died).",
        unless=["Surv"],
    ),
    Refusal(
        ["exposure"],
        "exposure= is the time at risk for a count, so it needs family='poisson'.",
        unless=["poisson"],
    ),
    # The estimator.
    Refusal(
        ["weighting by propensity"],
        "This estimator needs propensities.",
        "Give a treatment model, as in treatment='{treatment} ~ age + sex' (with "
        "arrays, exog_propensity=), or known probabilities in propensity=. Only "
        "weighting='unw' needs neither.",
        unless=["treatment model", "known propensity"],
    ),
    Refusal(
        ["ATO"],
        "The treatment model defines the overlap population, and this fit has none.",
        "Give treatment= a formula, as in 'z ~ age'.",
        unless=["treatment model", "known propensity"],
    ),
    Refusal(
        ["G-estimation", "learners", "nonlinear family"],
        "G-estimation with learners needs a linear outcome.",
        "Leave out family=, or use AIPWModel for risks and their ratios.",
        unless=["hazard"],
    ),
    Refusal(
        ["G-estimation", "Surv"],
        f"G-estimation needs {_EVERY_ROW}",
        "Give hazard=True.",
        unless=["hazard"],
    ),
    Refusal(
        ["G-estimation", "binomial", ("probit", "known propensity")],
        "G-estimation with family='binomial' needs a logit treatment model, which it "
        "fits among the rows with no event.",
        "Use family='poisson' for a risk ratio, or MIWOLSModel.",
        unless=["hazard"],
    ),
    # Several arms.
    *(
        Refusal(
            ["arms", feature],
            f"{keyword}= does not apply to several arms.",
            _LEAVE_OUT,
            background="It needs two arms.",
        )
        for feature, keyword in (
            ("known propensity", "propensity"),
            ("probit", "treatment_link"),
        )
    ),
    # Otherwise the user may be expecting one arm against the rest.
    Refusal(
        ["arms", "treated level"],
        "With several arms, treated= only names the people whom the ATT is for.",
        "Give estimand='ATT' too; or leave it out, and name the control in reference=.",
        unless=["any estimand"],
    ),
    Refusal(
        ["arms", "ATT"],
        "{population} needs to know which of the arms {arms} is the treated one.",
        "Give the model estimand='ATT' and name it, as in treated={arm!r}.",
        unless=["treated level"],
    ),
    Refusal(
        ["arms", "weighting function"],
        "The weighting {weighting!r} needs two arms.",
        "For several, leave out weighting= and give estimand=.",
        background="A weighting function takes one propensity.",
    ),
    Refusal(
        ["arms", "G-estimation"],
        "G-estimation does not take several arms.",
        "Use MIWOLSModel or AIPWModel, or dose= if the arms are amounts.",
        background="Its diagnostics and its equations for risks and rates assume two.",
    ),
    # Unseen confounding.
    Refusal(
        ["sensitivity", "learners"],
        f"{_NO_SENSITIVITY} it refits the formulas.",
        "Fit again without learners.",
    ),
    Refusal(
        ["sensitivity", "dose"],
        f"{_NO_SENSITIVITY} its approximation is for arms, and not for a dose.",
        "Impute it.",
    ),
    Refusal(
        ["sensitivity", "imputed confounder"],
        f"{_NO_SENSITIVITY} it was imputed, so it has no indicator.",
        "Fit again without imputing it.",
    ),
    Refusal(
        ["sensitivity", "complete confounder"],
        f"{_NO_SENSITIVITY} it is not a partly missing confounder in the rows used.",
        "{alternatives}.",
        background="It needs an indicator, and missing='drop' leaves none.",
    ),
    Refusal(
        ["sensitivity", "known propensity"],
        f"{_NO_SENSITIVITY} the propensities are known, so unseen values cannot "
        "confound.",
    ),
    Refusal(
        ["sensitivity"],
        f"{_NO_SENSITIVITY} it needs a treatment model.",
        "Give treatment= a formula.",
        unless=["treatment model"],
    ),
    Refusal(["sensitivity", "earlier stage"], f"{_NO_SENSITIVITY} {_LATER_STAGES}"),
    Refusal(
        ["robustness", "risk or rate"],
        f"{_NO_ROBUSTNESS} it is for a linear outcome.",
        "For a risk or a rate, use evalue().",
    ),
    Refusal(
        ["robustness", "learners"],
        f"{_NO_ROBUSTNESS} it needs the formulas' regression.",
        "Fit again without learners.",
    ),
    Refusal(
        ["robustness", "Surv"],
        f"{_NO_ROBUSTNESS} it is not for censored times.",
        "Use evalue(scale='hazard_ratio').",
    ),
    Refusal(
        ["robustness", "quadratic dose"],
        f"{_NO_ROBUSTNESS} a curve has no one coefficient.",
        "Fit again with dose='linear'.",
    ),
    Refusal(["robustness", "earlier stage"], f"{_NO_ROBUSTNESS} {_LATER_STAGES}"),
    # Strategies.
    Refusal(
        ["strategies", "estimand"],
        "{population} has no meaning for a strategy, since who is treated changes from "
        "visit to visit.",
        "The effect is in everyone at the first visit (the ATE). Choose other people "
        "with subset= or by=.",
    ),
    Refusal(
        ["strategies", "Surv"],
        "With a row for each visit, the outcome is that row's event and not Surv().",
        "Write 'event ~ terms', with family='binomial' and any cause=.",
    ),
    Refusal(
        ["strategies", "event at any visit"],
        "at_end=False is for an event.",
        "Give family='binomial' too.",
        unless=["binomial"],
    ),
    Refusal(
        ["strategies", "cause"],
        "cause= is for an event that can happen at any visit.",
        "Give family='binomial', and leave out at_end=.",
        unless=["event at any visit"],
    ),
    Refusal(
        ["strategies", "unmodelled weights"],
        "The weights need a model of the {model}, as in "
        "'{response} ~ age + last(lab)'.",
        "Only weighting='unw' needs none.",
    ),
    Refusal(
        ["strategies", "other covariance"],
        "cov_type={cov_type!r} is not available for strategies.",
        "Use one of {cov_types}.",
    ),
    Refusal(
        ["strategies", "use_t"],
        "For strategies, use_t=True is only for cov_type='cluster'.",
        unless=["cluster"],
    ),
)
