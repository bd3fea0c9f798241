"""What the report of a regime says, section by section."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from miwols._decision.decision_account import blip_table, hides_blip
from miwols._decision.methods_section import Methods
from miwols._decision.people_sections import People
from miwols._decision.tallies import outcome_tally
from miwols._errors import MIWOLSError
from miwols._formula.design import Design
from miwols._inference.fit import Fit
from miwols._presentation.main_results import main_frame
from miwols._presentation.report.account import Account, Parts
from miwols._presentation.report.census import Census
from miwols._presentation.report.common_parts import SOFTWARE, joined, paragraph
from miwols._presentation.report.document import Paragraph, Part, Table
from miwols._presentation.report.main_table import main_table
from miwols._regimes.regime_fit import RegimeFit

if TYPE_CHECKING:
    from miwols._regimes.regime_study import RegimeStudy  # noqa: F401 - a base class names it

_VALUE_ROWS = ["Under the estimated rules", "As observed", "Difference"]
_ADVISED = "Would have it under the rule"


class RegimeAccount(Account["RegimeStudy"]):
    """Most of its sections have a part for each stage."""

    @property
    def fit(self) -> RegimeFit:
        return self.study.fit

    @property
    def _outcome(self) -> str:
        return self.request.names(self.fit.regime.specs[0].outcome.name)

    def _treatment(self, stage: Fit) -> str:
        return self.request.names(stage.spec.treatment.name)

    @property
    def title(self) -> str:
        return (
            f"Rules for {joined(map(self._treatment, self.fit.stages))}, by their "
            f"effect on {self._outcome}"
        )

    @property
    def designs(self) -> list[Design]:
        return [design for spec in self.fit.regime.specs for design in spec.designs]

    @property
    def arm_sizes(self) -> list[int]:
        specs = self.fit.regime.specs
        return [
            s.sample.count(arm) for s in specs for arm in s.treatment.groups.values()
        ]

    @property
    def census(self) -> Census:
        if any(self.fit.regime.eligible):
            raise MIWOLSError(
                "min_count= does not work with Stage(eligible=), since the difference "
                "between two stages' tables could be a small count. Write the report "
                "without it, and screen the tables that you share."
            )
        return Census(outcomes=list(map(outcome_tally, self.fit.regime.specs)))

    @cached_property
    def _people(self) -> list[People]:
        stages = self.fit.stages
        return [
            People(stage, self.request, [s for s in stages if s is not stage])
            for stage in stages
        ]

    def flow(self) -> Parts:
        return self._people[0].flow(with_arms=False)

    def people(self) -> Iterable[tuple[str, Parts]]:
        each = self._people

        def by_stage(section: Callable[[People], Iterator[Part]]) -> Iterator[Part]:
            for number, people in enumerate(each, 1):
                yield Paragraph(
                    f"Stage {number}: {self._treatment(people.fit)}", "subheading"
                )
                yield from section(people)

        has_own_rows = any(self.fit.regime.eligible)
        gaps = by_stage(People.missingness) if has_own_rows else each[0].missingness()
        yield "Missing values", gaps
        yield "Baseline", by_stage(People.baseline)
        yield "Balance", by_stage(People.balance)
        yield "Overlap", by_stage(People.overlap)

    def effects(self) -> Parts:
        fit, request, value = self.fit, self.request, self.fit.value
        yield from value.notes
        frame = main_frame([value], _VALUE_ROWS, request.alpha)
        frame.loc[_VALUE_ROWS[:2], "p_value"] = np.nan
        caption = f"The mean of {self._outcome}, under the rules and as observed"
        note = (
            "The same data chose the rules, so their mean is optimistic where "
            "effects are near 0."
        )
        yield main_table(None, None, frame, request, caption, note, self.hidden)
        for number, (people, rule) in enumerate(
            zip(self._people, fit.rules, strict=True), 1
        ):
            stage, name = people.fit, self._treatment(people.fit)
            yield Paragraph(f"Stage {number}: {name}", "subheading")
            if condition := fit.regime.eligible[number - 1]:
                yield Paragraph(f"This decision is for the people with {condition}.")
            if hides_blip(people):
                yield request.disclosure.withheld(
                    "the rule, and the terms of its effect"
                )
            else:
                yield Paragraph(f"The estimated rule: {rule}")
                yield blip_table(stage, request, f"The terms of the effect of {name}")
            yield self._assignments(stage)

    def _assignments(self, stage: Fit) -> Table:
        spec, names = stage.spec, self.request.names
        gains = self.fit.regime.sign * stage.blip.value.reshape(
            len(spec.treatment.labels), -1
        )
        chosen = np.asarray(spec.treatment.best((spec.blip.basis.design @ gains.T).T))
        arms, levels = spec.treatment.groups, spec.treatment.levels
        advised = {
            arm: spec.sample.count(chosen == level)
            for arm, level in zip(arms, levels, strict=True)
        }
        counts = {
            "Had it": list(map(spec.sample.count, arms.values())),
            _ADVISED: list(self.request.disclosure.parts(advised).values()),
        }
        frame = pd.DataFrame(
            counts, list(map(names, spec.treatment.arm_names)), dtype=object
        )
        return Table.of(frame, f"The people in each arm of {self._treatment(stage)}")

    def methods(self) -> Parts:
        request, stages = self.request, self.fit.stages
        # The first stage has the rows, the gaps and the covariance of all.
        first = Methods(stages[0], request)
        yield paragraph(
            f"We estimated {self.study.aim(request.names)}.", *first.people()
        )
        yield paragraph(
            *first.estimator(),
            "We fitted the stages backwards from the last. At each earlier one, the "
            "outcome was adjusted to what it would have been under the best later "
            f"treatments{request.cite('robins_2004', 'wallace_moodie_2015')}.",
        )
        for number, stage in enumerate(stages, 1):
            opening = f"Stage {number} was the choice of {self._treatment(stage)}."
            if condition := self.fit.regime.eligible[number - 1]:
                opening += (
                    f" It was fitted to the people with {condition}, and left the "
                    "others' outcomes as they were."
                )
            yield paragraph(opening, *Methods(stage, request).models())
        partial = dict.fromkeys(name for stage in stages for name in stage.spec.partial)
        whole = replace(self.fit.regime.specs[0], partial=tuple(partial))
        yield from Methods(replace(stages[0], spec=whole), request).gaps()
        later = "Each stage's errors include the estimation of the later stages."
        if stages[0].covariance.name == "m-out-of-n":
            later += (
                " The bootstrap drew fewer people than there "
                f"were{request.cite('chakraborty_2013')}."
            )
        yield paragraph(*first.inference(), later, SOFTWARE)
        is_weighted = self.fit.regime.estimator.weighting.uses_propensity
        models = (
            "either its treatment model or its outcome model"
            if is_weighted
            else "its outcome model"
        )
        sentences = [
            "A causal reading assumes that, at every stage, there was no unmeasured "
            "confounding given the history, and everyone could have had each arm.",
            f"Each stage's model of the effect must be right, as must {models}.",
        ]
        if partial:
            sentences.append(
                "A confounder, when it was missing, must have had no bearing on the "
                "treatment or else none on the outcome, and no later effect may vary "
                "with its unseen values."
            )
        yield paragraph(*sentences)
