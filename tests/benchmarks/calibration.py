"""
The simulations behind the manual's validation page.

Run from the checkout: python -m tests.benchmarks.calibration [section ...]
"""

import argparse
import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import miwols
from miwols.simulation import Scenario, run_study, simulate
from tests.benchmarks.imputation import (
    imputation,
    imputation_options,
    imputation_outcomes,
)
from tests.benchmarks.learners import learners
from tests.benchmarks.populations import populations
from tests.benchmarks.registries import censoring_alarms, hazard_ratios, registries
from tests.benchmarks.reviewers import exact_balance, sensitivity_outcomes
from tests.benchmarks.strategies import strategies, thin_strategies
from tests.benchmarks.tools import REPS, covers, repeat
from tests.benchmarks.treatments import arms, doses
from tests.helpers import (
    make_times,
    make_two_stages,
    model,
    nhefs_model,
    two_stage_models,
)

HC2 = {"cov_type": "HC2", "use_t": True}


def intervals():
    """Coverage in the paper's nine identified scenarios, n = 500."""
    scenarios = [
        s
        for s in Scenario.grid(msita=True, heterogeneous=False)
        if (s.cit or s.cio) and s.specification != "II"
    ]
    weightings = ["abs", "ipw", "sipw"]
    # 2,000 replicates leave an error of 0.4 points, so a longer run follows.
    for options, reps, methods in [
        ({"cov_type": "HC0"}, 2000, [*weightings, "gest", "aipw"]),
        (HC2, 2000, [*weightings, "gest", "aipw"]),
        (HC2, 10_000, weightings),
    ]:
        table = run_study(
            scenarios, methods, reps=reps, seed=0, n_jobs=-1, progress=False, **options
        ).table
        cells = ["cit", "cio", "specification"]
        print(options, reps, "replicates; failed:", table.failed.sum())
        print(table.pivot(index=cells, columns="estimator", values="coverage"))


def varied(seed, clustered):
    """The effect is 1 + 3c, plus a cluster's own share if clustered."""
    rng = np.random.default_rng(seed)
    groups = np.arange(500) // 10
    own = rng.normal(size=(4, 500))
    if clustered:
        own = (own + rng.normal(size=(4, 50))[:, groups]) / np.sqrt(2)
    c, x, noise, extra = own
    seen = rng.random(500) > 0.3
    z = rng.binomial(1, special.expit(0.5 * c + 0.5 * x * seen))
    y = c + x + z * (1 + 3 * c + clustered * extra) + noise
    data = pd.DataFrame({"y": y, "z": z, "c": c, "x": np.where(seen, x, np.nan)})
    options = [{}, HC2]
    if clustered:
        options[1] = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": groups},
            "use_t": True,
        }
    found = []
    for method in "abs", "ipw", "gest", "aipw":
        built = model(data, "c + x", method, blip="c")
        tables = [built.fit(**option).average_effect() for option in options]
        found.append([covers(t[["ci_lower", "ci_upper"]], 1)[0] for t in tables])
    return found


def averages():
    """Coverage of average_effect() when the effect varies, n = 500."""
    for clustered, second in (False, "HC2, t"), (True, "cluster, t"):
        rates = repeat(varied, 2000, clustered).mean(axis=0)
        print("50 clusters of 10" if clustered else "independent rows")
        print(pd.DataFrame(rates, ["abs", "ipw", "gest", "aipw"], ["HC0", second]))


def risk_terms(treatment_correct, outcome_correct):
    terms = ["c + x", "c + x + I(c**2)"]
    return {
        "terms": terms[outcome_correct],
        "treatment": f"z ~ {terms[treatment_correct]}",
    }


def make_risks(n, seed):
    """Treatment and outcome both depend on c squared. x acts only where it is seen."""
    rng = np.random.default_rng(seed)
    c, x, seen = rng.uniform(-2, 2, n), rng.normal(size=n), rng.random(n) > 0.3
    z = rng.binomial(1, special.expit(-1 + 0.4 * c + 0.5 * c**2 + 0.5 * x * seen))
    free = -2.2 + 0.4 * c + 0.6 * c**2 + 0.5 * x * seen
    data = pd.DataFrame({"c": c, "x": np.where(seen, x, np.nan), "z": z})
    risks = special.expit([free, free + 0.8])
    return data.assign(y=rng.binomial(1, risks[z, np.arange(n)])), risks.mean(axis=1)


RATIO_METHODS = ["abs", "ipw", "gest", "aipw"]


def ratio(seed, correct, truth):
    data, found = make_risks(1000, seed)[0], []
    for method in RATIO_METHODS:
        res = model(
            data, method=method, family="binomial", **risk_terms(*correct)
        ).fit()
        table = res.average_effect(scale="ratio")
        error = np.log(table.estimate.item() / truth)
        found.append([error, covers(table[["ci_lower", "ci_upper"]], truth)[0]])
    return found


def ratios():
    """Bias of the log risk ratio over all rows, and its coverage, n = 1,000."""
    control, treated = make_risks(10**7, 0)[1]
    print("true ratio", treated / control)
    for correct in itertools.product((True, False), repeat=2):
        found = repeat(ratio, 2000, correct, treated / control)
        table = pd.DataFrame(found.mean(axis=0), RATIO_METHODS, ["bias", "coverage"])
        print(f"treatment and outcome models right: {correct}")
        print(table.assign(sd=found[:, :, 0].std(axis=0)).round(4))


def gap(seed):
    res = model(simulate(Scenario(), seed=seed), "x + c").fit()
    plain, augmented = (res.average_effect(augment=a).iloc[0] for a in (False, True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.average_effect()
    warns = any(warning.message.code == "blip-misses" for warning in caught)
    return abs(plain.estimate - augmented.estimate) > plain.std_err, warns


def augmenting():
    """With a constant effect: how often augmenting moves it an error, and warns."""
    print(repeat(gap, 2000).mean(axis=0))


def outcome_of(call, truth):
    """Give whether a table's first interval covers, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            interval = call()[["ci_lower", "ci_upper"]]
        except miwols.MIWOLSError:
            return False, True
    warned = any(w.category is miwols.MIWOLSWarning for w in caught)
    return covers(interval, truth)[0], warned


def few_clusters(seed, treated):
    """Fifty clusters of 4 to about 100 rows, correlated by 0.3 and treated whole."""
    rng = np.random.default_rng(seed)
    k = np.repeat(np.arange(50), 3 + np.ceil(rng.lognormal(2, 0.9, 50)).astype(int))
    c, noise = rng.normal(size=(2, len(k)))
    y = c + noise + 0.65 * rng.normal(size=50)[k]
    built = model(pd.DataFrame({"y": y, "c": c, "z": k < treated}), "c")
    return [
        outcome_of(lambda o=o: built.fit(o, {"groups": k}, True).average_effect(), 0)
        for o in ("cluster", "CR2")
    ]


def few_events(seed, events):
    """A hundred treated rows beside 1,900 controls, all at about the same risk."""
    rng = np.random.default_rng(seed)
    c, z = rng.normal(size=2000), np.arange(2000) < 100
    y = rng.binomial(1, special.expit(special.logit(events / 100) + 0.3 * c))
    data, binomial = pd.DataFrame({"y": y, "c": c, "z": z}), {"family": "binomial"}
    return [
        outcome_of(lambda: model(data, "c").fit().average_effect(), 0),
        outcome_of(
            lambda: model(data, "c", **binomial).fit().average_effect(scale="ratio"), 1
        ),
    ]


def small_group(seed, rows):
    """A group of a few rows among 500, where the treated are twice as variable."""
    rng = np.random.default_rng(seed)
    c, noise = rng.normal(size=(2, 500))
    z, g = rng.binomial(1, special.expit(0.5 * c)), (np.arange(500) >= rows) * 1
    data = pd.DataFrame({"y": c + z + noise * (1 + z), "c": c, "z": z, "g": g})

    def table(method, blip, options):
        return model(data, "c", method, blip=blip).fit(**options).average_effect(by="g")

    return [
        outcome_of(functools.partial(table, *estimator, options), 1)
        for estimator in (("abs", "g"), ("aipw", "1"))
        for options in ({}, HC2)
    ]


def paper(seed, method):
    built = model(simulate(Scenario(), seed=seed), "x + c", method)
    return [
        outcome_of(lambda o=o: built.fit(**o).average_effect(augment=False), -2.35)
        for o in ({}, HC2)
    ]


def support():
    """Percent that cover, that warn, that do either, and that cover with no warning."""
    for design, sizes, columns in [
        (few_clusters, [2, 3, 5, 10, 15, 25], ["cluster, t", "CR2"]),
        (few_events, [0.5, 2, 5, 10, 15, 20, 30], ["linear", "binomial ratio"]),
        (small_group, [5, 10, 20, 40, 80], ["HC0", "HC2", "AIPW HC0", "AIPW HC2"]),
        (paper, ["abs", "ipw"], ["HC0", "HC2"]),
    ]:
        rows = {}
        for size in sizes:
            found = repeat(design, REPS, size)
            for name, (covered, warned) in zip(
                columns, found.transpose(1, 2, 0), strict=True
            ):
                quiet = covered[~warned].mean() if (~warned).any() else np.nan
                either = (covered | warned).mean()
                rows[name, size] = covered.mean(), warned.mean(), either, quiet
        table = pd.DataFrame(rows, ["covers", "warns", "either", "if quiet"]).T
        print(
            design.__name__, (100 * table.sort_index()).round(1), sep="\n", flush=True
        )


def true_times():
    """Give make_times's effects by time 8: the restricted mean, and the risk ratio."""
    rng = np.random.default_rng(0)
    c, x = (
        rng.uniform(-1.7, 1.7, 10**7),
        rng.normal(size=10**7) * (rng.random(10**7) > 0.3),
    )
    scales = 10 * np.exp(-0.6 * c - 0.4 * x + [[0], [0.4]])
    risks = -np.expm1(-8 / scales)
    return np.diff((scales * risks).mean(axis=1)).item(), np.divide(
        *risks.mean(axis=1)[::-1]
    )


def censored(seed, truths):
    data, found = make_times(1000, seed), []
    for censoring, method in ("c", "abs"), ("c", "aipw"), (None, "abs"):
        options = {
            "outcome": "Surv(time, status > 0)",
            "horizon": 8,
            "censoring": censoring,
        }
        mean, risk = (
            model(data, "c + x", method, family=family, **options).fit()
            for family in (None, "binomial")
        )
        tables = mean.average_effect(augment=True), risk.average_effect(scale="ratio")
        for table, truth, link in zip(tables, truths, (float, np.log), strict=True):
            error = link(table.estimate.item()) - link(truth)
            found.append([error, covers(table[["ci_lower", "ci_upper"]], truth)[0]])
    return found


def dropped(seed):
    """Who is lost depends on v, which bears on the outcome and is in no other model."""
    rng = np.random.default_rng(seed)
    c, v, noise = rng.normal(size=(3, 1000))
    z = rng.binomial(1, special.expit(0.5 * c))
    seen = rng.random(1000) < special.expit(1.5 - z + 0.7 * v)
    data = pd.DataFrame({"y": c + z + v + noise, "c": c, "v": v, "z": z})
    fits = (
        model(data.assign(y=data.y.where(seen)), "c", censoring=t).fit()
        for t in ("v", None)
    )
    return [[res.params["z"] - 1, covers(res.conf_int()[-1:], 1)[0]] for res in fits]


def censoring():
    """Bias and coverage when censoring depends on a covariate, n = 1,000."""
    truths = true_times()
    names = itertools.product(
        ["abs, Cox", "AIPW, Cox", "abs, by arm"], ["mean", "ratio"]
    )
    for found, index in [
        (repeat(censored, REPS, truths), list(map(str, names))),
        (repeat(dropped, REPS), ["weighted", "dropped"]),
    ]:
        table = pd.DataFrame(found.mean(axis=0), index, ["bias", "coverage"])
        print(truths, table.assign(sd=found[:, :, 0].std(axis=0)).round(4), sep="\n")


def regime(seed, correct):
    data, stages = make_two_stages(1000, seed), two_stage_models(*correct)
    built = miwols.RegimeModel.from_formula("y", data, stages=stages)
    fits, found = (built.fit(), built.fit(**HC2)), []
    for i, truth in enumerate([[0.5, 0.8, 0], [1, -1, 0]]):
        found += [*(fits[0].stages[i].blip_params - truth)]
        for res in fits:
            found += [*covers(res.stages[i].conf_int()[-3:], truth)]
    return [*found, fits[0].close_calls.iloc[0] > 0.25]


def regimes():
    """Bias and coverage at both stages of a regular design, n = 1,000."""
    terms = ["a", "a:x", "a:missing"]
    columns = pd.MultiIndex.from_product([[1, 2], ["bias", "HC0", "HC2, t"], terms])
    for correct in itertools.product((True, False), repeat=2):
        *means, warned = repeat(regime, 2000, correct).mean(axis=0)
        print(f"treatment and outcome models right: {correct}; warned: {warned}")
        print(pd.Series(means, columns).unstack().round(4))


def with_true_regrets(seed):
    data, stages = make_two_stages(1000, seed), two_stage_models()
    built = miwols.RegimeModel.from_formula("y", data, stages=stages)
    effect = 1 - data.x2.fillna(0)
    alone = model(
        data.assign(y=data.y + ((effect > 0) - data.a2) * effect),
        stages[0].treatment_free,
        treatment=stages[0].treatment,
        blip="x1",
    )
    fits = built.fit().stages[0], built.fit(**HC2).stages[0], alone.fit()
    return [covers(res.conf_int()[-3:], [0.5, 0.8, 0]) for res in fits]


def first_stage():
    """First-stage coverage in a long run, beside a fit that is told the regrets."""
    found = repeat(with_true_regrets, 10 * REPS)
    for reps in REPS, 10 * REPS:
        print(reps, pd.DataFrame(found[:reps].mean(axis=0), ["HC0", "HC2, t", "told"]))


def tied(seed):
    data = make_two_stages(500, seed, later=(0.0, 0.0))
    built = miwols.RegimeModel.from_formula("y", data, stages=two_stage_models())
    kwds = {"reps": 200, "seed": seed, "progress": False}
    fits = [built.fit(), built.fit("bootstrap", kwds), built.fit("m-out-of-n", kwds)]
    found = [covers(res.stages[0].conf_int()[-3:], [0.5, 0.8, 0]) for res in fits]
    return [*found, [fits[0].close_calls.iloc[0] > 0.25] * 3]


def nonregular():
    """First-stage coverage when the later treatment has no effect at all, n = 500."""
    rates = repeat(tied, 400).mean(axis=0)
    index = ["HC0", "bootstrap", "m-out-of-n", "warned"]
    print(pd.DataFrame(rates, index, ["a1", "a1:x1", "a1:missing(x1)"]))


def paper_check(seed, scenario):
    res = model(simulate(scenario, seed=seed), "x + c").fit()
    return res.specification_test().p_value < 0.05


def nhefs_check(seed, data, p, mean):
    """Redraw NHEFS's treatment and outcome from its fitted models."""
    rng = np.random.default_rng(seed)
    data = data.assign(
        qsmk=rng.binomial(1, p), wt82_71=rng.normal(mean, data.wt71 / 10)
    )
    res = nhefs_model(data).fit()
    exog = pd.DataFrame(res.model.exog, columns=res.model.exog_names)
    plain = exog.filter(regex=r"^(?!missing|qsmk|Intercept|cholesterol)")
    larger = np.hstack(
        [exog, plain.mul(exog["missing(income)"], axis=0).drop(columns="income")]
    )
    added = np.eye(larger.shape[1])[exog.shape[1] :]
    wald = (
        sm.OLS(res.model.endog, larger)
        .fit(cov_type="HC0")
        .wald_test(added, scalar=True)
    )
    tests = res.specification_test(), res.specification_test("income")
    return np.array([*tests[0].p_value, *tests[1].p_value, wald.pvalue]) < 0.05


def specification():
    """How often the specification check rejects at 5%."""
    for scenario in Scenario.grid(msita=True, cit=True, cio=True, heterogeneous=False):
        print(scenario.specification, repeat(paper_check, 2000, scenario).mean(axis=0))
    data = miwols.datasets.load_nhefs().dropna(subset="wt82_71")
    res = nhefs_model(data).fit()
    rates = repeat(nhefs_check, 1000, data, res.propensity, res.fittedvalues).mean(
        axis=0
    )
    print("NHEFS, right models: all indicators", rates[:2], "income", rates[2:4])
    print("Plain Wald test of the outcome model, for income", rates[4])


def corrected(seed):
    res = model(simulate(Scenario(cit=False, cio=False), 5000, seed), "x + c").fit()
    table = res.sensitivity("x", [0, 1])
    return [table.estimate + 2.35, covers(table[["ci_lower", "ci_upper"]], -2.35)]


def sensitivity():
    """Bias and coverage at k = 0 and 1 when CIT and CIO both fail, n = 5,000."""
    print(pd.DataFrame(repeat(corrected, 2000).mean(axis=0), ["bias", "coverage"]))


def main():
    sections = (
        intervals,
        averages,
        ratios,
        augmenting,
        populations,
        support,
        censoring,
        registries,
        censoring_alarms,
        hazard_ratios,
        imputation,
        imputation_options,
        imputation_outcomes,
        arms,
        doses,
        learners,
        regimes,
        first_stage,
        nonregular,
        strategies,
        thin_strategies,
        specification,
        sensitivity,
        sensitivity_outcomes,
        exact_balance,
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=", ".join(s.__name__ for s in sections)
    )
    names = parser.parse_args().names
    for section in sections:
        if not names or section.__name__ in names:
            print(f"\n{section.__doc__}", flush=True)
            section()


if __name__ == "__main__":
    main()
