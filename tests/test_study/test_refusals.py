"""The declared refusals are well formed, and are raised before any work."""

import pytest

import miwols
from miwols import AIPWModel, GEstimationModel, MIWOLSError, MIWOLSModel
from miwols._formula.design import Design
from miwols._study import refusals, study_features
from miwols._study.refusals import REFUSALS, Refusal, refusal
from miwols._study.study_features import FEATURES, Feature
from tests.option_pairs import make_study

DATA = make_study()


def test_every_name_is_declared_once():
    declared = [feature.name for feature in FEATURES]
    assert len(declared) == len(set(declared))
    used = {name for feature in FEATURES for name in feature.brings}
    for entry in REFUSALS:
        used.update(entry.unless, *entry.choices)
    assert used <= set(declared)
    assert used >= {feature.name for feature in FEATURES if not feature.written}


def test_an_exception_that_is_not_yet_known_defers_a_refusal():
    assert refusal({"horizon": True}) is None
    assert refusal({"horizon": True, "Surv": True}) is None
    assert "is for a time to an event" in refusal({"horizon": True, "Surv": False})


def test_a_new_feature_and_its_refusal_are_one_entry_each(monkeypatch):
    feature = Feature("strict", options=lambda o: o.missing == "raise")
    entry = Refusal(["strict", "arms"], "{treatment} has several arms.", "Merge them.")
    monkeypatch.setattr(study_features, "FEATURES", (*FEATURES, feature))
    monkeypatch.setattr(refusals, "REFUSALS", (*REFUSALS, entry))
    MIWOLSModel.from_formula("y ~ c", DATA, treatment="z ~ c", missing="raise")
    with pytest.raises(MIWOLSError, match=r"^arm has several arms\. Merge them\.$"):
        MIWOLSModel.from_formula("y ~ c", DATA, treatment="arm ~ c", missing="raise")


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (MIWOLSModel.from_formula, {"trim": 0.1, "impute": "x"}, "each imputation"),
        (MIWOLSModel.from_formula, {"exposure": "t"}, "needs family='poisson'"),
        (MIWOLSModel.from_formula, {"collapse": True, "subset": [0]}, "your query"),
        (AIPWModel.from_formula, {"dose": "linear"}, "no balancing weights"),
        (AIPWModel, {"dose": "linear"}, "no balancing weights"),
        (GEstimationModel, {"dose": "linear", "family": "poisson"}, "linear outcome"),
        (miwols.compare, {"exact_balance": True, "treatment_link": "probit"}, "probit"),
        (
            miwols.StrategyModel.from_formula,
            {"id": "id", "time": "visit", "strategies": {}, "cause": 2},
            "cause= is for an event",
        ),
    ],
)
def test_the_arguments_are_refused_without_any_data(call, options, message):
    with pytest.raises(MIWOLSError, match=message):
        call("y ~ x", None, treatment="z ~ x", **options)


@pytest.fixture
def no_designs(monkeypatch):
    monkeypatch.setattr(Design, "of", lambda *_: pytest.fail("A design was built."))


@pytest.mark.usefixtures("no_designs")
@pytest.mark.parametrize(
    ("call", "outcome", "treatment", "options", "message"),
    [
        (GEstimationModel.from_formula, "y", "arm ~ c", {}, "several arms"),
        (GEstimationModel.from_formula, "y", "arm ~ c", {"impute": "x"}, "several"),
        (GEstimationModel.from_formula, "Surv(t, d)", "z ~ c", {}, "hazard=True"),
        (MIWOLSModel.from_formula, "y", "arm ~ c", {"weighting": "att"}, "which of"),
        (MIWOLSModel.from_formula, "y", "z", {"weighting": "unw", "trim": 0.1}, "trim"),
        (MIWOLSModel.from_formula, "y", "z", {}, "needs propensities"),
        (miwols.compare, "y", "z", {}, "needs propensities"),
    ],
)
def test_formulas_and_levels_are_refused_before_any_design(
    call, outcome, treatment, options, message
):
    with pytest.raises(MIWOLSError, match=message):
        call(f"{outcome} ~ x", DATA, treatment=treatment, **options)


@pytest.mark.usefixtures("no_designs")
def test_a_later_stage_is_refused_before_the_first_has_a_design():
    stages = [miwols.Stage("a ~ c"), miwols.Stage("arm ~ c")]
    with pytest.raises(MIWOLSError, match="several arms"):
        miwols.RegimeModel.from_formula("y", DATA, stages=stages, weighting="gest")
