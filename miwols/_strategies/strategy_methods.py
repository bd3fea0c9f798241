"""A target trial's protocol and methods, as an author would write them."""

from collections.abc import Iterator

from miwols._data.visits import visit_name
from miwols._labels import capitalised
from miwols._presentation.report.common_parts import SOFTWARE, paragraph, terms
from miwols._presentation.report.document import Part, Table
from miwols._presentation.report.request import Request
from miwols._strategies.strategy_fit import StrategyFit
from miwols._strategies.trial import Trial


def protocol(trial: Trial, request: Request) -> Table:
    names, outcome, strategies = request.names, trial.outcome, trial.strategies
    rules = zip(strategies.levels, strategies.rules, strict=True)
    first, stops = (
        names(visit_name(trial.times, 0)),
        "" if outcome.at_end else "an event, ",
    )
    rows = [
        ("Eligibility", f"The {trial.counts['people']:,} people seen at {first}."),
        *((f"Strategy: {names(name)}", f"Set {rule}.") for name, rule in rules),
        (
            "Assignment",
            "As recorded. Each person counts towards every strategy that their "
            "treatment has so far agreed with.",
        ),
        (
            "Follow-up",
            f"From {first} until {stops}a loss or the end of {names(outcome.when)}.",
        ),
        ("Outcome", f"{capitalised(outcome.in_words(names))}."),
        (
            "Causal contrast",
            "The per-protocol effect, had everyone followed a strategy throughout and "
            "nobody been lost.",
        ),
    ]
    return Table(
        "The protocol, as the data emulate it",
        ["Component", "Emulation"],
        rows,
        words=True,
    )


def methods(fit: StrategyFit, request: Request) -> Iterator[Part]:
    trial, names, cite = fit.trial, request.names, request.cite
    designs = {
        name: terms(design, names) for name, design in trial.rows.designs.items()
    }
    regression = {"binomial": "logistic", "poisson": "Poisson"}.get(
        trial.outcome.family.name, "linear"
    )
    sentences = [
        f"We emulated a target trial{cite('hernan_robins_2016')} in "
        f"{trial.counts['people']:,} people, and estimated the "
        f"{trial.outcome.noun} under "
        f"each strategy by iterated regression{cite('bang_robins_2005')}.",
        f"Going back from the horizon, we fitted a {regression} regression on "
        f"{designs['outcome']} at each visit, among the people who had followed the "
        "strategy so far.",
    ]
    if trial.is_weighted:
        sentences.append(
            "Each of them was weighted by the inverse of their probability of the "
            f"treatments that they had received, from a logistic regression on "
            f"{designs['treatment']} that was pooled over the visits."
        )
        if "loss" in designs:
            sentences.append(
                "The weights also allowed for loss to follow-up, through a logistic "
                f"regression on {designs['loss']}."
            )
        sentences.append("No weight was truncated.")
    yield paragraph(*sentences)
    sentences = []
    if any(trial.missing_counts.values()):
        sentences.append(
            "The models had an indicator for each missing confounder "
            f"value{cite('blake_2020', 'miwols_paper')}."
        )
    if trial.outcome.cause is not None:
        sentences.append("A competing event ended follow-up without the outcome.")
    source = fit.covariance.phrase + cite(*fit.covariance.references)
    yield paragraph(*sentences, f"Standard errors came from {source}.", SOFTWARE)
    yield paragraph(
        "A causal reading assumes that, at every visit, treatment and loss "
        "depended only "
        "on what had been recorded by then.",
        "It also assumes that everyone could have followed each strategy, and that "
        "testing would have gone on as it did.",
        f"The estimates are then consistent if {right_models(trial)}.",
        *assumptions(trial)[1:],
    )


def right_models(trial: Trial) -> str:
    """Say which of the models must be right."""
    weights = (
        "treatment and loss models" if "loss" in trial.models else "treatment model"
    )
    right = f"either the {weights} or the outcome regressions are right"
    if not trial.is_weighted:
        right = (
            "the outcome regressions are right, as there are no weights to mend them"
        )
    elif trial.models["outcome"].endswith("~ 1"):
        right = (
            f"no term is lacking from the {weights}, as the outcome formula has none"
        )
    return right


def assumptions(trial: Trial) -> list[str]:
    notes = [
        "Assumptions: at every visit, treatment and loss depend only on what was "
        "recorded by then, and never on an unseen value; everyone could have followed "
        f"each strategy; testing would go on as it did; and {right_models(trial)}."
    ]
    if trial.outcome.lost:
        notes.append(
            "The estimates are for a world in which nobody is lost. If death was coded "
            "as a loss, that is a world in which nobody dies."
        )
    if trial.has_sample_weights:
        notes.append("Every model and mean uses the sample weights; the counts do not.")
    return notes
