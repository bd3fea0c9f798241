"""The checks that every fit gets: of its working models, and of its coefficients."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from miwols._checks import Note, about, found, passed, phrase
from miwols._covariance.bootstrap import lost_replicates
from miwols._inference.estimates import COEFFICIENT
from miwols._inference.fit import ON_OUTCOME_MODEL, Fit
from miwols._inference.follow_up_checks import follow_up_notes
from miwols._inference.materiality import could_move, share_of
from miwols._inference.separated_rows import levels_within, separation_notes
from miwols._inference.slips import slip_notes
from miwols._inference.support import assess, support_notes, thin_level_notes
from miwols._numerics.linalg import has_many_levels
from miwols._numerics.rank import decompose, in_use
from miwols._numerics.wide import full, identity
from miwols._study.outcome import Time
from miwols._typing import Array

# A chance of being seen below 5%.
_LARGEST_WEIGHT = 20
# A variance this many times the one assumed takes a 95% interval's coverage to 90%.
_OVERDISPERSED, _CHANCE, _FEWEST_GROUPS = 1.42, 1e-3, 20


def checked(fit: Fit, of_coefficients: bool = True) -> Fit:
    """Give the fit its notes, with those on its coefficients if they are shown."""
    is_exact = _fits_exactly(fit)
    notes = separation_notes(fit)
    if fit.can_augment:
        notes += fit.estimator.weighting.notes(fit.spec.problem.arm_model)
    notes += [*_unseen_outcomes(fit), *_censoring_weights(fit), *follow_up_notes(fit)]
    notes.append(found("exact-fit") if is_exact else passed("exact-fit"))
    notes += [*_limits(fit), *_dispersion(fit), *slip_notes(fit)]
    if of_coefficients and not is_exact:
        notes += _coefficient_notes(fit)
    covariance = fit.covariance
    fit.notes = (*notes, *covariance.notes, *covariance.notes_on(fit.params))
    return fit


def _coefficient_notes(fit: Fit) -> list[Note]:
    causal, blip, notes = np.arange(len(fit.param_names))[fit.causal], fit.spec.blip, []
    if has_many_levels(blip.basis.design) and fit.estimator.reports_coefficients:
        # Each level's own check would take a pass over the rows, so they are counted.
        is_level = np.resize(blip.basis.design.is_level, len(causal))
        causal, notes = causal[~is_level], thin_level_notes(fit, causal[is_level])
    if not len(causal):
        return notes
    influence = fit.influence(fit.parameters)
    of_causal = influence @ full(identity(influence.width)[:, causal])
    names, subjects = (
        [fit.param_names[i] for i in causal],
        list(map(fit.coefficient_subject, causal)),
    )
    support = assess(fit, of_causal, fit.params[causal])
    return support_notes(fit, names, subjects, support) + notes


def _unseen_outcomes(fit: Fit) -> Iterator[Note]:
    spec, seen = fit.spec, fit.spec.outcome.seen
    if seen is None or not spec.outcome.lost or spec.outcome.has_event_model:
        return
    rows = spec.problem.censoring.hopeless
    if rows is not None and rows.any() and spec.censoring is not None:
        within = levels_within(spec.censoring, rows)
        who = phrase("rows", rows=spec.sample.count(rows), within=within)
    else:
        rank = None
        if not fit.solution.is_finite.all():
            rank = decompose(spec.free.basis.design[seen])
        if rank is None or not rank.involved.any():
            yield passed("no-outcome-seen")
            return
        rows = in_use(rank.along_null(spec.free.basis.design))
        who = phrase("informing", terms=np.array(spec.free.names)[rank.involved])
    matters = could_move(fit, share_of(fit, rows))
    yield found("no-outcome-seen", ON_OUTCOME_MODEL, matters=matters, who=who)


def _censoring_weights(fit: Fit) -> Iterator[Note]:
    spec, problem = fit.spec, fit.spec.problem
    if not spec.outcome.lost:
        return
    weights = problem.censoring.inverse_chances
    if (largest := weights.max()) <= _LARGEST_WEIGHT:
        yield passed("large-censoring-weights", largest=largest)
        return
    each = spec.frequencies.per_person(problem.sample_weights) * weights
    totals = sum(
        rows * (rows @ problem.sample_weights) for rows in problem.treatment.members
    )
    matters = could_move(fit, (each / totals)[weights > _LARGEST_WEIGHT].max())
    yield found(
        "large-censoring-weights",
        ON_OUTCOME_MODEL,
        matters=matters,
        largest=largest,
        consequence=phrase("unsteady") if matters else None,
        cure=" or an earlier horizon" if isinstance(spec.outcome, Time) else "",
    )


def _fits_exactly(fit: Fit) -> bool:
    resid, y = fit.solution.residuals.values, fit.spec.problem.y.value
    return bool(
        np.abs(resid[fit.spec.problem.censoring.seen]).max() < 1e-11 * np.ptp(y)
    )


def _limits(fit: Fit) -> Iterator[Note]:
    """Tell of the rows whose mean is at a bound, and of what that leaves unknown."""
    spec, solution = fit.spec, fit.solution
    has_finite_blip = all(blip.basis.identified.all() for blip in solution.blips)
    separated, coefficients = solution.separated, about(measure=COEFFICIENT)
    if spec.outcome.seen is not None:
        separated = separated & spec.outcome.seen
    if separated.any():
        y = spec.outcome.values[separated]
        what = "only events" if y.all() else "one outcome" if y.any() else "no events"
        yield found(
            "infinite-coefficient",
            coefficients,
            matters=not has_finite_blip,
            terms=np.array(spec.exog_names)[~solution.is_finite],
            rows=spec.sample.count(separated),
            within=levels_within(spec.free, solution.separated),
            outcomes=what,
            noun=spec.outcome.noun,
            consequence=phrase("harmless" if has_finite_blip else "too-short"),
            cure=None if has_finite_blip else phrase("merge"),
        )
    draws = fit.params[fit.causal].draws
    if draws is not None and has_finite_blip and np.isnan(draws).any():
        lost = int(np.isnan(draws).any(axis=1).sum())
        yield lost_replicates("infinite", lost, len(draws), coefficients)


def _dispersion(fit: Fit) -> Iterator[Note]:
    """
    Compare the rows of cbind() with counts of independent people.

    For a row of n people with the risk m and s successes, the dispersion is
    ``sum((s - n m)^2) / sum(n m (1 - m))``.
    """
    spec, sample = fit.spec, fit.spec.sample
    if (
        sample.counting != "successes and failures"
        or fit.covariance.clusters is not None
    ):
        return
    _, first, groups = np.unique(sample.rows, return_index=True, return_inverse=True)
    spare = len(first) - spec.shape[1]
    if spare < _FEWEST_GROUPS or _is_cross_table(fit, first):
        return
    resid = fit.solution.resid.value
    risk = np.clip(spec.outcome.values - resid, 0, 1)
    gaps, variances = (
        np.bincount(groups, sample.frequencies.in_all(values))
        for values in (resid, risk * (1 - risk))
    )
    dispersion = gaps @ gaps / variances.sum() * len(first) / spare
    df = variances.sum() ** 2 / (variances @ variances)
    if dispersion > _OVERDISPERSED and chdtrc(df, df * dispersion) < _CHANCE:
        name = spec.outcome.name
        yield found("overdispersed-counts", outcome=name, dispersion=dispersion)
    else:
        yield passed("overdispersed-counts")


def _is_cross_table(fit: Fit, rows: Array) -> bool:
    """Tell whether rows are the cells of a table, which stray only by lack of fit."""
    spec = fit.spec
    columns = (spec.sample.column(name).as_labels().values for name in spec.confounders)
    cells = np.column_stack([spec.treatment.z, *columns])[rows]
    has_few_values = all(2 * len(np.unique(column)) <= len(rows) for column in cells.T)
    return has_few_values and len(np.unique(cells, axis=0)) == len(rows)
