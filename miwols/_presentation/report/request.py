"""What a report was asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from miwols._errors import MIWOLSError, check_alpha, check_count
from miwols._labels import Labels
from miwols._presentation.report.common_parts import Citations
from miwols._presentation.report.disclosure import Disclosure


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of report(), and the works that its text has cited."""

    title: str | None
    by: Sequence[str]
    alpha: float
    labels: Mapping[str, str] | None
    min_count: int | None
    cite: Citations = field(default_factory=Citations)

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        if isinstance(self.min_count, bool):
            raise MIWOLSError(
                f"min_count must be a whole number, not {self.min_count}. Give the "
                "least count that may be shown, as in min_count=5, or leave it out."
            )
        if self.min_count is not None:
            check_count("min_count", self.min_count, 1)

    @cached_property
    def names(self) -> Labels:
        return Labels(self.labels)

    @property
    def disclosure(self) -> Disclosure:
        return Disclosure(int(self.min_count or 0))
