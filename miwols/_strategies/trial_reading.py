"""From a table of visits and the user's formulas to a `Trial`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from miwols._checks import Note, found, phrase
from miwols._data.labels import refuse_disguised, spelling
from miwols._data.run_in import read_run_in
from miwols._data.sample import Sample
from miwols._data.visits import Visits, read_visits, visit_name
from miwols._errors import MIWOLSError, check_option, count, listing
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
from miwols._limits import check_memory
from miwols._strategies.baseline_terms import first_visit_only, with_carried
from miwols._strategies.endings import is_at_end, read_lost, read_visit_outcome
from miwols._strategies.hindsight import stored_column_notes
from miwols._strategies.named_rules import UNKNOWN, Rule, Strategies, read_rules
from miwols._strategies.trial import Plan, Records, Trial, visit_number
from miwols._study.options import Options
from miwols._study.outcome_reading import choose_family, is_binary
from miwols._study.refusals import refuse
from miwols._study.selection import Selection, read_weights
from miwols._study.study_features import features_of
from miwols._study.treatment import Treatment
from miwols._study.treatment_reading import read_treatment
from miwols._typing import Array

# A strategy's arm, weight, prediction and influence.
_NUMBERS_PER_ROW = 4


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
    sample = selection.sample
    run_in = read_run_in(sample, visits, protocol.id, protocol.time)
    history = History(sample, namespace, visits, run_in)
    responses, terms = _parse(history, protocol)
    _check_kinds(history, terms)
    if at_first := first_visit_only(terms, history):
        terms = with_carried(terms, at_first, history)
        notes.append(found("first-visit-only", columns=at_first))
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
    if isinstance(protocol.strategies, Mapping):
        _check_memory(len(protocol.strategies), len(sample), 0)
    rules = read_rules(protocol.strategies, history, treatment, horizon)
    _check_order(history, responses, terms, rules)
    if run_in is not None and history.recalled:
        notes.append(found("run-in", rows=len(run_in.sample) - len(sample)))
    notes += stored_column_notes(
        history,
        {model: columns_of(of_model) for model, of_model in terms.items()},
        [rule.columns for rule in rules.values()],
        (treatment.name, treatment.factor.values),
        outcome,
        history.at_any_visit(n for r in responses.values() for n in r.columns),
    )
    if any(rule.is_condition for rule in rules.values()):
        notes += of_levels  # Only a condition needs to know which level is treated.

    terms = _within_reach(terms, history, notes)
    coder = Coder(sample, history.carried)
    design_of = cache(lambda of_model: Design.of(coder.columns(list(of_model)), sample))
    designs = {model: design_of(tuple(of_model)) for model, of_model in terms.items()}
    width = sum(not c.is_of_large_factor for c in designs["outcome"].columns)
    z = treatment.factor.values
    followed = (_rows_followed(visits, z == r.arms, horizon) for r in rules.values())
    _check_memory(len(rules), len(sample), width * sum(followed))
    notes += [*history.notes, *coder.notes]
    for model, design in designs.items():
        notes += _design_notes(design, model, history, protocol.time, at_first)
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


def _check_memory(strategies: int, rows: int, of_designs: int) -> None:
    cells = _NUMBERS_PER_ROW * strategies * rows + of_designs
    work = f"{count(rows)} under each of the strategies ({strategies:,})"
    check_memory(cells, work, "Fit fewer strategies at a time")


def _rows_followed(visits: Visits, complies: Array, horizon: int) -> int:
    """Count the rows that a strategy's regressions hold."""
    return int(((visits.latest(~complies) < 0) & (visits.number <= horizon)).sum())


def _check_kinds(history: History, terms: Mapping[str, list[Term]]) -> None:
    """Refuse last(x) of numbers that are held as text, by the name of x."""
    for expression in {e for model in terms.values() for term in model for e in term}:
        if expression.coding is None and expression.code == "_x0":
            [made] = expression.variables
            if len(sources := history.sources.get(made, set())) == 1:
                try:
                    refuse_disguised(
                        replace(history.sample.column(made), name=min(sources))
                    )
                except MIWOLSError as error:
                    raise MIWOLSError(f"Cannot use {made}. {error}") from None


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
        (f"The {model} model", columns_of(of_model), model)
        for model, of_model in terms.items()
    ]
    users += [
        (f"The strategy {n!r}", tuple(r.columns), "rule") for n, r in rules.items()
    ]
    for user, names, role in users:
        decides = role in ("treatment", "rule")
        later = history.at_same_visit(names) & (before | after if decides else after)
        if later:
            raise MIWOLSError(
                f"{user} uses {listing(sorted(later))} from the same visit, where it "
                "is not yet known. Within a row come the covariates, the treatment, "
                f"the loss and the outcome. For earlier visits, write "
                f"{_earlier(history, min(later), role == 'rule')}."
            )


def _earlier(history: History, name: str, is_rule: bool) -> str:
    """Write code for a column's earlier values. A rule's must cover the first visit."""
    x, column = spelling(name), history.sample.column(name)
    numbers, lagged = column.as_numbers(), f"lag({x})"
    if numbers is None:
        is_so = f" == {column.as_labels().levels[-1]!r}"
    else:
        is_so = (
            "" if is_binary(numbers[~column.missing]) else f" > {np.nanmin(numbers):g}"
        )
    if is_rule:
        lagged = f"observed({lagged}) & ({lagged}{is_so})"
    return f"{lagged} or lag(ever({x}{is_so}))"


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
    void |= {labels.name, history.visit_column} if len(labels) == 1 else set()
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


def _design_notes(
    design: Design, model: str, history: History, time: Any, at_first: list[str]
) -> list[Note]:
    """Say what was left out, but for a term that lacks some visit, as a lag must."""
    times = {history.visit_column, time if isinstance(time, str) else None}

    def is_expected(column: DesignColumn) -> bool:
        if history.at_any_visit(column.variables).intersection(at_first):
            return True
        is_by_visit = not times.isdisjoint(column.variables)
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
            cure = "observed(x) & (x < 5), or use the latest value, last(x)"
            if lags := sorted(gap for gap in gaps if gap.startswith("lag(")):
                cure = f"observed({lags[0]}) & (...), which is false without that value"
            visits.refuse(
                is_stuck,
                f"has no value of {listing(sorted(gaps))} at {{visit}}, which the "
                f"strategy {name!r} needs",
                f"Say what to do then, as in {cure}.",
            )
        for visit, step in enumerate(path):
            if not len(step.followers):
                earlier = "Give an earlier horizon=, or a" if visit else "Give a"
                raise MIWOLSError(
                    f"Nobody follows the strategy {name!r} as far as "
                    f"{visit_name(visits.labels, visit)}, so the data cannot say what "
                    f"it would do. {earlier} rule nearer to what was done."
                )
