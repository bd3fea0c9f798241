"""The features that a study may have, and how each is recognised."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from miwols._errors import check_flag, check_option
from miwols._estimators.aipw import AIPW
from miwols._estimators.estimator import Estimator
from miwols._estimators.gest import GEstimation
from miwols._estimators.populations import ALL, OVERLAP, read_estimand
from miwols._formula.formulas import Formulas
from miwols._numerics.families import BINOMIAL
from miwols._study.options import Options
from miwols._study.outcome import Time
from miwols._study.outcome_reading import choose_family
from miwols._study.refusals import refuse
from miwols._study.treatment import DEGREES, Dose
from miwols._working_models.two_arms import TWO_ARM_MODELS

if TYPE_CHECKING:
    from miwols._study.specification import Specification


@dataclass(frozen=True)
class Feature:
    """
    Something that a refusal can name.

    It is read from the `options`, the `estimator`, the `formulas` or the treatment's
    `levels`, as soon as that is known; and from the `spec` of a study that is built
    already. Otherwise the call that knows of it tells `refuse`.

    One that says how it is `written` has a row in the manual's table of pairs. There it
    `brings` others with it, and every study has the `is_usual` ones. Of the features
    that are the same `choice`, a study has only one.
    """

    name: str
    written: str = ""
    _: KW_ONLY
    options: Callable[[Options], Any] | None = None
    estimator: Callable[[Estimator], Any] | None = None
    formulas: Callable[[Formulas], Any] | None = None
    levels: Callable[[Sequence[Any]], Any] | None = None
    spec: Callable[["Specification"], Any] | None = None
    brings: Sequence[str] = ()
    choice: str = ""
    is_usual: bool = False


def features_of(**known: Any) -> dict[str, bool]:
    """Read every feature that some parts show. They are named as in `Feature`."""
    return {
        feature.name: bool(read(part))
        for feature in FEATURES
        for source, part in known.items()
        if part is not None and (read := getattr(feature, source)) is not None
    }


def check_study(
    options: Options,
    formulas: Formulas | None = None,
    levels: Sequence[Any] | None = None,
) -> None:
    """Refuse a study as far as it is known. Call this again as more becomes known."""
    estimator = options.estimator
    words: dict[str, Any] = {
        "treatment": "z",  # Until its formula is read.
        "population": f"estimand={options.estimand!r}",
        "link": options.treatment_link,
        "weighting": estimator and estimator.weighting.name,
    }
    if formulas is not None:
        treatment = formulas.treatment
        words |= {
            "outcome": formulas.outcome.name,
            "treatment": treatment.name,
            "column": treatment.columns[0] if treatment.coding else treatment.name,
        }
    has = features_of(
        options=options, estimator=estimator, formulas=formulas, levels=levels
    )
    refuse(has, **words)


def _given(name: str) -> Callable[[Options], bool]:
    return lambda options: getattr(options, name) is not None


def _flag(name: str) -> Callable[[Options], bool]:
    return lambda options: check_flag(name, getattr(options, name))


# These check the value first, so that a slip of the pen is not told as a refusal.
def _dose(options: Options) -> str | None:
    if options.dose is not None:
        check_option("dose", options.dose, DEGREES)
    return options.dose


def _link(options: Options) -> str:
    check_option("treatment_link", options.treatment_link, TWO_ARM_MODELS)
    return options.treatment_link


FEATURES = (
    Feature(
        "estimand",
        "``estimand=`` other than the ATE",
        options=lambda o: read_estimand(o.estimand) not in (None, ALL),
    ),
    Feature("trim", "``trim=``", options=_given("trim")),
    Feature("exact balance", "``exact_balance=True``", options=_flag("exact_balance")),
    Feature("named weighting", '``weighting="att"`` or another name'),
    Feature(
        "weighting function",
        "``weighting=lambda z, p: ...``",
        estimator=lambda e: e.weighting.needs_two_arms,
    ),
    Feature(
        "G-estimation",
        "``GEstimationModel``",
        estimator=lambda e: isinstance(e, GEstimation),
        choice="model",
    ),
    Feature(
        "AIPW", "``AIPWModel``", estimator=lambda e: isinstance(e, AIPW), choice="model"
    ),
    Feature("regime", "``RegimeModel``", options=lambda o: o.is_regime, choice="model"),
    Feature("eligible", "``Stage(eligible=)``", brings=("regime",)),
    Feature(
        "binomial",
        '``family="binomial"``',
        options=lambda o: choose_family(o.family) is BINOMIAL,
        spec=lambda s: s.outcome.family is BINOMIAL,
        brings=["nonlinear family", "risk or rate"],
        choice="family",
    ),
    Feature(
        "poisson",
        '``family="poisson"``',
        options=lambda o: choose_family(o.family).takes_exposure,
        brings=["nonlinear family", "risk or rate"],
        choice="family",
    ),
    Feature(
        "exposure",
        '``exposure=`` with ``family="poisson"``',
        options=_given("exposure"),
        brings=["poisson"],
    ),
    Feature("censoring", "``censoring=``", options=_given("censoring")),
    Feature(
        "Surv",
        "``Surv()`` without ``hazard=``",
        formulas=lambda f: f.surv is not None,
        spec=lambda s: isinstance(s.outcome, Time),
        brings=["horizon"],
    ),
    Feature(
        "hazard",
        "``Surv()`` with ``hazard=``",
        options=lambda o: o.hazard is not None and o.hazard is not False,
        formulas=lambda f: f.hazard is not None,
        spec=lambda s: s.hazard is not None,
        brings=["Surv"],
    ),
    Feature(
        "arms",
        "A treatment with three levels or more",
        levels=lambda levels: len(levels) > 2,
        spec=lambda s: len(s.treatment.levels) > 2,
        choice="treatment",
    ),
    Feature(
        "linear dose",
        '``dose="linear"`` in ``GEstimationModel``',
        options=lambda o: _dose(o) == "linear",
        brings=["dose", "G-estimation"],
        choice="treatment",
    ),
    Feature(
        "quadratic dose",
        '``dose="quadratic"`` in ``GEstimationModel``',
        options=lambda o: _dose(o) == "quadratic",
        spec=lambda s: isinstance(s.treatment, Dose) and s.treatment.degree == 2,
        brings=["dose", "G-estimation"],
        choice="treatment",
    ),
    Feature(
        "probit",
        '``treatment_link="probit"``',
        options=lambda o: _link(o) != "logit",
        spec=lambda s: s.treatment.link != "logit",
    ),
    Feature(
        "learners",
        "``learners=`` in ``AIPWModel`` or ``GEstimationModel``",
        options=_given("learners"),
        spec=lambda s: s.learned is not None,
        brings=["AIPW"],
    ),
    Feature("impute", "``impute=``", options=_given("impute")),
    Feature("pattern", '``missing="pattern"``'),
    Feature("drop", '``missing="drop"``', brings=["complete confounder"]),
    Feature(
        "known propensity",
        "``propensity=``",
        options=_given("propensity"),
        spec=lambda s: s.known_propensity is not None,
        choice="propensities",
    ),
    Feature("sample weights", "``sample_weights=``", options=_given("sample_weights")),
    Feature("counts", "``freq_weights=``", options=_given("freq_weights")),
    Feature("collapse", "``collapse=True``", options=_flag("collapse")),
    Feature("HC2", '``fit("HC2", use_t=True)``'),
    Feature("cluster", '``fit("cluster", ...)``'),
    Feature("two-way", '``fit("cluster", ...)`` with two ``groups``'),
    Feature("CR2", '``fit("CR2", ...)``'),
    Feature("survey", '``fit("survey", ...)``'),
    Feature("bootstrap", '``fit("bootstrap", ...)``'),
    Feature("augment", "``average_effect(augment=True)``"),
    Feature("ratio", '``average_effect(scale="ratio")``'),
    Feature("by", "``average_effect(by=...)``"),
    Feature("sensitivity", "``sensitivity()``"),
    Feature("robustness", "``robustness()``"),
    # Those with no row in the table of pairs.
    Feature("MI-WOLS", choice="model", is_usual=True),
    Feature("weighting by propensity", estimator=lambda e: e.weighting.uses_propensity),
    Feature(
        "weighting with no target", estimator=lambda e: e.weighting.augmenting is None
    ),
    Feature("any estimand", options=_given("estimand")),
    Feature("ATO", options=lambda o: read_estimand(o.estimand) is OVERLAP),
    Feature("ATT"),
    Feature("subset"),
    Feature("dose", options=_dose, spec=lambda s: isinstance(s.treatment, Dose)),
    Feature("treated level", options=_given("treated")),
    Feature("reference level", options=_given("reference")),
    Feature("C() in the treatment", formulas=lambda f: f.treatment.coding),
    Feature(
        "treatment model",
        formulas=lambda f: f.propensity is not None,
        spec=lambda s: s.propensity is not None,
        choice="propensities",
        is_usual=True,
    ),
    Feature(
        "treatment learner",
        options=lambda o: getattr(o.learners, "treatment", None) is not None,
    ),
    Feature("calibrate", options=lambda o: getattr(o.learners, "calibrate", False)),
    Feature("any family", options=_given("family")),
    Feature(
        "nonlinear family", options=lambda o: not choose_family(o.family).is_linear
    ),
    Feature(
        "risk or rate",
        spec=lambda s: s.outcome.family.reports_means or s.outcome.is_cumulative_risk,
    ),
    Feature("cbind", formulas=lambda f: f.counts),
    Feature("horizon", options=_given("horizon")),
    Feature("imputed confounder"),
    Feature("complete confounder"),
    Feature(
        "earlier stage",
        spec=lambda s: s.arrays is not None and s.arrays.response.slopes,
    ),
    Feature("strategies"),
    Feature("event at any visit"),
    Feature("cause"),
    Feature("unmodelled weights"),
    Feature("other covariance"),
    Feature("use_t"),
)
