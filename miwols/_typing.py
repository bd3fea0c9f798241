"""Types shared by every layer."""

from typing import Any, Literal, Protocol, Self, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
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


class Matrix(Protocol):
    """
    An array, or what stands in for a large one: `Coded` if tall, and `Wide` if square.

    All three can be indexed, multiplied and written out by ``np.asarray``. A transpose,
    a diagonal or a sum needs an `ArrayOrWide`. The sizes decide whether a product is an
    array or a `Wide`, so its type is left open, as NumPy leaves it.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    def __len__(self) -> int: ...
    def __array__(self) -> Array: ...
    def __getitem__(self, key: Any, /) -> Self: ...
    def __matmul__(self, other: "Matrix", /) -> Any: ...
    def __rmatmul__(self, other: Array, /) -> Any: ...
