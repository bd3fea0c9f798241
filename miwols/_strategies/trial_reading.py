"""From a table of visits and the user's formulas to a `Trial`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from miwols._checks import Note, found, phrase
from miwols._data.sample import Sample
from miwols._data.visits import Visits, read_visits, visit_name
from miwols._errors import MIWOLSError, check_option, listing
from miwols._formula.constants import Namespace
from miwols._formula.design import Design
from miwols._formula.factors import Factor
from miwols._formula.formulas import (
    Formulas,
    is_lone,
    lone_response,
    response_of,
    treatment_of,
    treatment_terms,
)
from miwols._formula.history import History
from miwols._formula.parse import Expression, Term, columns_of
from miwols._formula.terms import Coder, DesignColumn
from miwols._strategies.endings import is_at_end, read_lost, read_visit_outcome
from miwols._strategies.named_rules import UNKNOWN, Rule, Strategies, read_rules
from miwols._strategies.trial import Plan, Records, Trial, visit_number
from miwols._study.options import Options
from miwols._study.outcome_reading import choose_family
from miwols._study.refusals import refuse
from miwols._study.selection import Selection, read_weights
from miwols._study.study_features import features_of
from miwols._study.treatment import Treatment
from miwols._study.treatment_reading import read_treatment


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol:
    """As `StrategyModel.from_formula` describes them, and not yet checked."""

    formula: Any
    treatment: Any
    censoring: Any
    id: Any
    time: Any
    strategies: Any
    family: Any
    horizon: Any
    at_end: Any
    cause: Any
    weighting: Any
    treated: Any
    sample_weights: Any
    estimand: Any


def read_trial(sample: Sample, protocol: Protocol, namespace: Namespace) -> Trial:
    _check_rows(protocol, sample)
    notes: list[Note] = []
    selection, visits = _select(sample, protocol, notes)
    sample, history = selection.sample, History(selection.sample, namespace, visits)
    responses, terms = _parse(history, protocol)
    recalled = set(history.recalled)  # By the models, before the rules add theirs.
    horizon = len(visits.labels) - 1
    if protocol.horizon is not None:
        horizon = visit_number(visits.labels, protocol.horizon, "horizon")
    outcome = read_visit_outcome(
        responses["outcome"],
        sample,
        visits,
        read_lost(responses.get("loss"), sample, visits),
        choose_family(protocol.family),
        horizon=horizon,
        at_end=protocol.at_end,
        cause=protocol.cause,
        notes=notes,
    )
    if outcome.seen.all():
        terms.pop("loss", None)
    treatment, of_levels = _treatment(responses, history, protocol.treated)
    rules = read_rules(protocol.strategies, history, treatment, horizon)
    _check_order(history, responses, terms, rules)
    if any(rule.is_condition for rule in rules.values()):
        notes += of_levels  # Only a condition needs to know which level is treated.

    terms = _within_reach(terms, history, notes)
    coder = Coder(sample, history.carried)
    design_of = cache(lambda written: Design.of(coder.columns(list(written)), sample))
    designs = {model: design_of(tuple(written)) for model, written in terms.items()}
    notes += [*history.notes, *coder.notes]
    for model, design in designs.items():
        notes += _design_notes(design, model, protocol.time)
    plans = tuple(_plan(rule, history, treatment, designs) for rule in rules.values())
    used = columns_of(term for model in terms.values() for term in model)
    read = recalled.union(used) - history.current.keys()
    read -= {name for response in responses.values() for name in response.columns}
    gaps = {name: int(sample.column(name).missing.sum()) for name in sorted(read)}
    bare = [name for name in read - recalled if gaps[name]]
    by_horizon = outcome.ends & (visits.number <= horizon)
    events = int(outcome.values[by_horizon].sum())
    trial = Trial(
        Strategies.of(rules, (rule.words for rule in rules.values())),
        outcome,
        treatment.name,
        visits.labels,
        {model: _formula(responses[model], terms[model]) for model in terms},
        {
            "people": visits.people,
            "rows": len(sample),
            "events": events,
            "competing": int(by_horizon.sum()) - events,
        },
        gaps,
        selection.sample_weights is not None,
        tuple(dict.fromkeys(notes)),
        Records(selection, visits, treatment, designs, plans, tuple(sorted(bare))),
    )
    _check_followers(trial, rules)
    return trial


def check_protocol(protocol: Protocol) -> None:
    """Refuse what the arguments alone rule out."""
    check_option("weighting", protocol.weighting, ["ipw", "unw"])
    options = Options(estimand=protocol.estimand, family=protocol.family)
    formula, family = protocol.formula, choose_family(protocol.family)
    has = features_of(options=options) | {
        "strategies": True,
        "Surv": isinstance(formula, str) and formula.lstrip().startswith("Surv("),
        "event at any visit": not is_at_end(protocol.at_end, family),
        "cause": protocol.cause is not None,
    }
    refuse(has, about="strategies", population=f"estimand={protocol.estimand!r}")


def _check_rows(protocol: Protocol, sample: Sample) -> None:
    if not len(sample):
        raise MIWOLSError(
            "The data has no rows. Check how it was read, and any subset."
        )
    sample.expecting([protocol.id, protocol.time, protocol.sample_weights])


def _select(
    sample: Sample, protocol: Protocol, notes: list[Note]
) -> tuple[Selection, Visits]:
    sample, visits = read_visits(sample, protocol.id, protocol.time, notes)
    offered, weights = len(sample), None
    if protocol.sample_weights is not None:
        column = visits.per_person(sample, protocol.sample_weights, "sample_weights")
        weights = read_weights(column.take(visits.person), notes)
        if zeros := int((weights[visits.first_rows] == 0).sum()):
            keep = weights > 0
            sample, visits, weights = (
                sample.take(keep),
                visits.take(keep),
                weights[keep],
            )
            total = phrase("total", people=zeros)
            notes.append(found("zero-weights", who="those", total=total))
    sizes = len(sample), offered, offered
    return Selection(sample, "indicator", weights, *sizes, {}, ()), visits


def _parse(
    history: History, protocol: Protocol
) -> tuple[dict[str, Expression], dict[str, list[Term]]]:
    """Give each model's response, and the terms of those that are to be fitted."""
    formula, treatment, loss = protocol.formula, protocol.treatment, protocol.censoring
    responses = {
        "treatment": treatment_of(history, treatment),
        "outcome": response_of(history.left(formula, "formula"), formula, "outcome"),
    }
    terms = {
        "outcome": list(dict.fromkeys([(), *history.right(formula, "formula")])),
        "treatment": treatment_terms(history, treatment),
    }
    if is_lone(loss, history.sample):
        responses["loss"], terms["loss"] = lone_response(history, loss, "loss"), None
    elif loss is not None:
        if not (left := history.left(loss, "censoring")):
            raise MIWOLSError(
                f"censoring={loss!r} must say who is lost, as in 'lost ~ age'. If a "
                f"blank marks them, write 'missing({responses['outcome'].name}) ~ age'."
            )
        responses["loss"] = response_of(left, loss, "loss")
        terms["loss"] = history.right(loss, "censoring")
    fitted = terms if protocol.weighting == "ipw" else ["outcome"]
    for model in fitted:
        has = {"strategies": True, "unmodelled weights": not terms[model]}
        refuse(has, model=model, response=responses[model].name)
    return responses, {model: terms[model] or [] for model in fitted}


def _treatment(
    responses: Mapping[str, Expression], history: History, treated: Any
) -> tuple[Treatment, list[Note]]:
    """Read the treatment, and give any doubts about which of its levels is which."""
    expression, sample, notes = responses["treatment"], history.sample, list[Note]()
    if expression.code != "_x0" or expression.variables[0] in history.current:
        raise MIWOLSError(
            f"The treatment {expression.name!r} must be a column, so that a strategy "
            "can set it. Compute it before fitting."
        )
    history.visits.refuse(
        sample.missing(expression.variables),
        f"has no treatment {expression.name!r} at {{visit}}",
        "Fill it in, or mark the row before as lost and remove the later rows.",
    )
    formulas = Formulas(responses["outcome"], expression, None, [], [()])
    return read_treatment(formulas, sample, Options(treated=treated), notes), notes


def _check_order(
    history: History,
    responses: Mapping[str, Expression],
    terms: Mapping[str, list[Term]],
    rules: Mapping[str, Rule],
) -> None:
    """Refuse a term or rule that uses what happens only later in the same row."""
    before = history.at_same_visit(responses["treatment"].columns)
    after = set()
    for model in responses.keys() - {"treatment"}:
        columns = history.at_same_visit(responses[model].columns)
        # A change score may share a baseline value with the confounders.
        after |= {n for n in columns if len(columns) == 1 or _changes(history, n)}
    users = [
        (f"The {model} model", columns_of(of_model), model == "treatment")
        for model, of_model in terms.items()
    ]
    users += [(f"The strategy {n!r}", tuple(r.columns), True) for n, r in rules.items()]
    for user, names, decides in users:
        later = history.at_same_visit(names) & (before | after if decides else after)
        if later:
            raise MIWOLSError(
                f"{user} uses {listing(sorted(later))} from the same visit, where it "
                "is not yet known. Within a row come the covariates, the treatment, "
                f"the loss and the outcome. For earlier visits, write "
                f"lag({min(later)}) or lag(ever({min(later)}))."
            )


def _changes(history: History, name: str) -> bool:
    """Tell if a column differs between a person's visits, other than as their time."""
    visits, values = history.visits, history.sample.column(name).values
    at_start = values[visits.first_rows][visits.person]
    return name != visits.labels.name and not np.array_equal(values, at_start, True)


def _within_reach(
    terms: Mapping[str, list[Term]], history: History, notes: list[Note]
) -> dict[str, list[Term]]:
    """Leave out the terms that need more visits than there are, as lag() may."""
    sample, labels = history.sample, history.visits.labels
    lags = (name for name in history.current if name.startswith("lag("))
    void = {name for name in lags if sample.column(name).missing.all()}
    void |= {labels.name} if len(labels) == 1 else set()
    kept = {
        model: [term for term in written if void.isdisjoint(columns_of([term]))] or [()]
        for model, written in terms.items()
    }
    if kept != terms:
        used = columns_of(term for written in terms.values() for term in written)
        notes.append(found("too-few-visits", columns=sorted(void.intersection(used))))
    return kept


def _plan(
    rule: Rule, history: History, treatment: Treatment, designs: Mapping[str, Design]
) -> Plan:
    [name], z = treatment.factor.expression.variables, treatment.factor.values
    examples = np.array([np.argmax(z == arm) for arm in range(len(treatment.levels))])
    is_unknown = rule.arms == UNKNOWN
    arms = np.where(is_unknown, z, rule.arms) if is_unknown.any() else rule.arms
    changed = history.with_column(history.sample.column(name).take(examples[arms]))

    def uses_treatment(factor: Factor) -> bool:
        return name in history.at_same_visit(factor.expression.columns)

    factors = dict.fromkeys(f for design in designs.values() for f in design.factors)
    values = {f: f.again(changed).values for f in filter(uses_treatment, factors)}
    return Plan(rule.arms, values)


def _design_notes(design: Design, model: str, time: Any) -> list[Note]:
    """Say what was left out, but for a term that lacks some visit, as a lag must."""

    def is_expected(column: DesignColumn) -> bool:
        is_by_visit = isinstance(time, str) and time in column.variables
        return len(column.parts) > 1 and (is_by_visit or "lag(" in column.term)

    omitted = (
        replace(column, origin="implied") if is_expected(column) else column
        for column in design.omitted
    )
    return replace(design, omitted=tuple(omitted)).notes(f"{model} model")


def _formula(response: Expression, terms: list[Term]) -> str:
    names = [":".join(factor.name for factor in term) for term in terms if term]
    return f"{response.name} ~ {' + '.join(names) or 1}"


def _check_followers(trial: Trial, rules: Mapping[str, Rule]) -> None:
    visits = trial.rows.visits
    for (name, rule), path in zip(rules.items(), trial.cohort.steps, strict=True):
        is_stuck = np.zeros(len(visits.number), dtype=bool)
        for step in path:
            is_stuck[step.rows] = step.assigned == UNKNOWN
        if is_stuck.any():
            gaps = trial.rows.selection.sample.take(is_stuck).partial(rule.columns)
            visits.refuse(
                is_stuck,
                f"has no value of {listing(sorted(gaps))} at {{visit}}, which the "
                f"strategy {name!r} needs",
                "Say what to do then, as in observed(x) & (x < 5), or use the latest "
                "value, last(x).",
            )
        for visit, step in enumerate(path):
            if not len(step.followers):
                earlier = "Give an earlier horizon=, or a" if visit else "Give a"
                raise MIWOLSError(
                    f"Nobody follows the strategy {name!r} as far as "
                    f"{visit_name(visits.labels, visit)}, so the data cannot say what "
                    f"it would do. {earlier} rule nearer to what was done."
                )
