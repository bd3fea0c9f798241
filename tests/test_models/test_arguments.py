"""A constructor's keywords reach its options by name, so none may lack a field."""

import inspect
from dataclasses import fields

import pytest

import miwols
from miwols._strategies.trial_reading import Protocol
from miwols._study.options import Options

ARRAYS = {"endog", "exog", "treatment", "exog_propensity", "exog_blip"}
FORMULAS = {"formula", "data", "subset", "treatment", "blip", "eval_env"}
TABLE = {"scale", "cov_type", "cov_kwds", "use_t", "adjust_propensity", "alpha"}


@pytest.mark.parametrize(
    ("call", "kind", "read_directly"),
    [
        (miwols.MIWOLSModel, Options, ARRAYS | {"weighting"}),
        (miwols.MIWOLSModel.from_formula, Options, FORMULAS | {"weighting"}),
        (miwols.AIPWModel, Options, ARRAYS),
        (miwols.AIPWModel.from_formula, Options, FORMULAS),
        (miwols.compare, Options, FORMULAS | TABLE),
        (miwols.Stage, Options, {"treatment", "treatment_free", "blip", "eligible"}),
        (miwols.StrategyModel.from_formula, Protocol, {"data", "subset", "eval_env"}),
    ],
)
def test_no_keyword_is_dropped(call, kind, read_directly):
    keywords = inspect.signature(call).parameters.keys()
    assert keywords - {field.name for field in fields(kind)} == read_directly
