"""The methods section: what was fitted, as an author would write it."""

from collections.abc import Iterator
from dataclasses import dataclass

from miwols._decision.assumptions import lone_model
from miwols._decision.study_facts import weighted_rows
from miwols._estimators.averaging import MEANS
from miwols._estimators.populations import OVERLAP
from miwols._inference.fit import Fit
from miwols._inference.pooling import PooledFit
from miwols._labels import capitalised
from miwols._presentation.report.common_parts import SOFTWARE, joined, paragraph, terms
from miwols._presentation.report.document import Part
from miwols._presentation.report.request import Request
from miwols._study.outcome import Rate, Time
from miwols._study.specification import Specification

_REGRESSIONS = {"identity": "linear", "logit": "logistic", "log": "Poisson"}


def methods(fit: Fit, request: Request) -> Iterator[Part]:
    words = Methods(fit, request)
    aim = f"We estimated {fit.estimand.in_words(request.names)}."
    yield paragraph(aim, *words.people())
    yield paragraph(*words.estimator(), *words.models(), *words.averages())
    yield from words.gaps()
    yield paragraph(*words.inference(), *words.subgroups(), SOFTWARE)
    yield paragraph(*words.assumptions())


def required(spec: Specification) -> str:
    """Say what a row must have to be used."""
    is_weighted = spec.censoring is not None and not isinstance(spec.outcome, Time)
    return "treatment" if is_weighted else "outcome or no treatment"


def people(number: int) -> str:
    return "one person" if number == 1 else f"{number:,} people"


@dataclass(frozen=True, eq=False)
class Methods:
    """The sentences about one fit, by their subject."""

    fit: Fit
    request: Request

    def _some(self, number: int) -> str:
        """Count people, unless the flow's table may have had to hide the number."""
        return "the people" if self.request.disclosure else people(number)

    def people(self) -> Iterator[str]:
        spec, selection = self.fit.spec, self.fit.spec.selection
        steps = []
        if lacking := selection.offered - selection.answered:
            steps.append(f"{self._some(lacking)} with no {required(spec)} recorded")
        if selection.trim is not None:
            steps.append(
                f"{self._some(selection.trimmed)} whose estimated chance of some "
                "arm was "
                f"under {selection.trim:g}{self.request.cite('crump_2009')}"
            )
        included = f"the analysis included {people(selection.used)}."
        yield (
            f"After we left out {joined(steps)}, {included}"
            if steps
            else capitalised(included)
        )
        if selection.trim is not None:
            yield "Every model was fitted again after that trimming."
        if (weighted := weighted_rows(self.fit)) is not None:
            who = self._some(selection.used - sum(weighted))
            yield f"The weights were 0 for {who} outside the weighted population."
        if selection.sample_weights is not None:
            yield "Sample weights were applied to every model and average."

    def estimator(self) -> Iterator[str]:
        fit, cite = self.fit, self.request.cite
        works = list(fit.estimator.references)
        if (
            fit.weighting.population is OVERLAP
            and fit.weighting.name == fit.estimator.name
        ):
            works.append("li_2018")
        if fit.spec.learned is not None:
            works.append("chernozhukov_2018")
        aim = "To adjust for confounding, we" if fit.spec.confounders else "We"
        yield f"{aim} used {fit.estimator.phrase}{cite(*works)}."

    def models(self) -> Iterator[str]:
        spec, learned, names = self.fit.spec, self.fit.spec.learned, self.request.names
        outcome = f"a {_REGRESSIONS[spec.outcome.family.link]} regression"
        if learned is not None:
            outcome = f"machine learning ({learned.names.get('outcome')})"
        is_same = spec.free is spec.propensity and bool(spec.free.data_columns)
        outcome += f" on {'the same terms' if is_same else terms(spec.free, names)}"
        if spec.propensity is None:
            known = "The probabilities of treatment were known by design, and the"
            yield (
                f"{known if spec.has_propensity else 'The'} outcome was modelled by "
                f"{outcome}."
            )
        else:
            treatment = (
                spec.problem.treatment.description
                if learned is None
                else (f"machine learning ({learned.names.get('treatment')})")
            )
            yield (
                f"The treatment was modelled by {treatment} on "
                f"{terms(spec.propensity, names)}, and the outcome by {outcome}."
            )
        if spec.treatment.exact_balance:
            yield (
                "The weights were then tilted until the arms' weighted means of the "
                "treatment model's terms matched "
                f"exactly{self.request.cite('graham_2012')}."
            )
        if learned is not None:
            splits = ""
            if learned.repeats > 1:
                splits = f", and we report the median of {learned.repeats} splits"
            yield (
                f"The people were split into {learned.size} folds, each of which was "
                f"predicted from the others{splits}."
            )
        if not spec.treatment.has_weights:
            yield f"We took the effect as {spec.treatment.comparison}."
        if not spec.has_constant_blip:
            yield f"The effect was allowed to vary with {terms(spec.blip, names)}."
        elif self.fit.estimator.reports_coefficients:
            family = spec.outcome.family
            scale = "" if family.is_linear else f" on the {family.link} scale"
            yield f"The outcome model took the effect as the same for everyone{scale}."

    def averages(self) -> Iterator[str]:
        fit = self.fit
        is_other = fit.weighting is not fit.estimator.weighting
        if is_other or fit.averaging is MEANS or (fit.is_stated and fit.can_augment):
            weights = f", {fit.weighting.phrase}" if is_other else ""
            yield (
                "We averaged the model's predictions to give the "
                f"{fit.spec.outcome.noun} "
                "under each arm, and corrected it by that arm's weighted "
                f"residuals{weights}"
                f"{self.request.cite('robins_1994')}."
            )

    def gaps(self) -> Iterator[Part]:
        if sentences := [*self._indicators(), *self._imputation(), *self._censoring()]:
            yield paragraph(*sentences)

    def _indicators(self) -> Iterator[str]:
        spec, names, selection = (
            self.fit.spec,
            self.request.names,
            self.fit.spec.selection,
        )
        if spec.partial:
            # Under any rule, a question that did not apply keeps its indicator.
            how = "an indicator, or a category of its own, for each missing value"
            if selection.missing == "pattern":
                how = "separate coefficients in each pattern of missingness"
            yield (
                f"People who lacked {joined(map(names, spec.partial), 'or')} "
                "stayed in the "
                f"analysis, and the models had {how}{self.request.cite('blake_2020')}."
            )
        imputed = selection.imputed.counts if selection.imputed else {}
        dropped = [
            n for n, k in selection.missing_counts.items() if k and not imputed.get(n)
        ]
        if selection.missing == "drop" and dropped:
            yield (
                f"People who lacked {joined(map(names, dropped), 'or')} were left "
                "out, so "
                "the estimate describes the complete cases."
            )

    def _imputation(self) -> Iterator[str]:
        record, names, cite = (
            self.fit.spec.selection.imputed,
            self.request.names,
            self.request.cite,
        )
        if record and (imputed := [name for name, k in record.counts.items() if k]):
            columns = (
                names(n)
                + (f" (only where {record.where[n]})" if n in record.where else "")
                for n in imputed
            )
            given = ["the treatment", "the outcome", *map(names, record.auxiliary)]
            yield (
                f"We imputed {joined(columns)} by chained "
                f"equations{cite('van_buuren_2011')}, "
                f"from {joined([*given, 'the other confounders'])}, taking the "
                "values as "
                "missing at random."
            )
            if record.is_compatible:
                yield (
                    "The draws were compatible with the outcome "
                    f"model{cite('bartlett_2015')}."
                )
        if isinstance(self.fit, PooledFit):
            yield (
                f"The estimates from {len(self.fit.members)} imputations were "
                "pooled by "
                f"Rubin's rules{cite('rubin_1987')}."
            )

    def _censoring(self) -> Iterator[str]:
        spec, names, cite = self.fit.spec, self.request.names, self.request.cite
        outcome, who = (
            spec.outcome,
            self._some(spec.outcome.lost).replace("the ", "some "),
        )
        if outcome.lost:
            model = "each arm's Kaplan-Meier estimate"
            if spec.censoring is not None:
                kind = outcome.censoring_regression
                model = f"{kind} on {terms(spec.censoring, names)}"
            gap = outcome.gap
            if spec.hazard is None:
                yield (
                    f"{gap} for {who}, so the others were weighted by their inverse "
                    "chance of being seen, from "
                    f"{model}{cite('robins_rotnitzky_1992')}."
                )
            else:
                yield (
                    f"{gap} for {who}. We therefore gave everyone a doubly robust "
                    f"pseudo-outcome{cite('rubin_van_der_laan_2007')}. It "
                    "combined a Cox "
                    f"model of the event on {terms(spec.hazard, names)}, stratified by "
                    f"arm, with {model} for censoring."
                )
        if (
            isinstance(outcome, Time)
            and spec.learned is None
            and outcome.starts_from_cox
            and spec.free.data_columns
        ):
            yield (
                "The regression behind each arm's mean also had the prediction of a "
                "Cox model on the outcome model's terms, stratified by arm."
            )
        if isinstance(outcome, Time) and outcome.times.cause is not None:
            yield (
                "Other events were competing risks, so each risk is a cumulative "
                "incidence."
            )
        if isinstance(outcome, Time) and spec.learned is None:
            yield (
                f"The {outcome.hazard_ratio_name} comes from a weighted Cox model, and "
                "is not doubly robust."
            )

    def inference(self) -> Iterator[str]:
        fit, covariance, cite = self.fit, self.fit.covariance, self.request.cite
        source = covariance.phrase
        if covariance.size_text:
            source += f", with {covariance.size_text}"
        source += cite(*covariance.references)
        is_fitted = fit.spec.propensity is not None and fit.spec.learned is None
        if is_fitted and fit.weighting.uses_propensity:
            is_stacked = covariance.facts.get("adjust_propensity", True)
            source += ", and allow" if is_stacked else ", and do not allow"
            source += " for the estimation of the treatment model"
        yield f"Standard errors came from {source}."
        if isinstance(fit, PooledFit):
            df = (
                ", with degrees of freedom for the "
                f"imputations{cite('barnard_rubin_1999')}"
            )
        elif covariance.has_own_df:
            df = (
                ", with degrees of freedom for each "
                f"estimate{cite('bell_mccaffrey_2002')}"
            )
        else:
            df = ""
        law = "normal" if fit.params.df_of is None else "t"
        level = f"{100 * (1 - self.request.alpha):g}%"
        yield f"The {level} confidence intervals use the {law} distribution{df}."

    def subgroups(self) -> Iterator[str]:
        if by := self.request.by:
            yield (
                f"We also estimated the effect within groups of "
                f"{joined(map(self.request.names, by))}, and compared the groups "
                "by Wald "
                "tests, which were not adjusted for their number."
            )

    def assumptions(self) -> Iterator[str]:
        fit, spec = self.fit, self.fit.spec
        if spec.known_propensity is not None and fit.weighting.uses_propensity:
            yield (
                "A causal reading assumes that the stated probabilities of "
                "treatment were the true ones."
            )
        else:
            yield (
                "A causal reading assumes that there was no unmeasured "
                "confounding, and "
                f"that everyone could have {spec.treatment.positivity}."
            )
            if spec.partial:
                yield (
                    "It also assumes that a confounder, when it was missing, had no "
                    "bearing on the treatment or else none on the outcome."
                )
            yield self._robustness()
        needs_blip = (
            fit.estimator.reports_coefficients and not fit.averaging.is_augmented
        )
        if needs_blip and fit.weighting.uses_propensity:
            yield "The model of the effect itself must be right in either case."
        if fit.estimand.population.follows_propensity and spec.propensity is not None:
            yield "The overlap population is defined by the treatment model."
        if isinstance(spec.outcome, Rate):
            yield "The treatment is assumed not to affect the time at risk."
        if spec.selection.imputed is not None or isinstance(fit, PooledFit):
            yield "The imputation model must be right too."
        yield from spec.treatment.assumptions
        if spec.outcome.lost:
            yield spec.censoring_assumptions[0]

    def _robustness(self) -> str:
        fit = self.fit
        if fit.spec.learned is not None:
            return "The interval is valid if both learners come close to the truth."
        if not fit.spec.confounders:
            return "Nothing was adjusted for."
        if not (fit.weighting.uses_propensity or fit.averaging.is_augmented):
            return (
                "With no weights the estimate is singly robust: the outcome model must "
                "be right."
            )
        if lone := lone_model(fit.spec):
            right, empty = lone
            return (
                f"The {empty} model had no terms, so the estimate is singly robust: "
                f"the {right} model must be right."
            )
        return (
            "The estimate is doubly robust: it is consistent if either the treatment "
            "model or the outcome model is right."
        )
