"""Type aliases shared by every layer."""

from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# An array, or what stands in for a large one: `Coded` if tall, and `Wide` if square.
Matrix: TypeAlias = Any
# What is saved of something, by field.
Record: TypeAlias = dict[str, Any]
Missing: TypeAlias = Literal["indicator", "pattern", "drop", "raise"]
CovType: TypeAlias = Literal[
    "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "survey", "bootstrap"
]
Link: TypeAlias = Literal["logit", "probit"]
Scale: TypeAlias = Literal["difference", "ratio", "odds_ratio"]
Over: TypeAlias = Literal["all", "treated", "untreated", "overlap", "weighted"] | None
# Any letter case will do, which a Literal cannot say.
EstimandName: TypeAlias = Literal["ATE", "ATT", "ATC", "ATO"] | str | None
