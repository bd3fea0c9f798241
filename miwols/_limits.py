"""Limits on the size of a design, checked before it is allocated."""

from dataclasses import dataclass

from miwols._errors import MIWOLSError


@dataclass(slots=True)
class Limits:
    """
    The largest design matrix that miwols will build.

    Assign to an attribute of ``miwols.limits`` to raise a limit.

    Attributes
    ----------
    max_columns : int
        Columns in one design, 2,000 by default.
    max_cells : int
        Rows times columns in one design, one billion (8 GB) by default.
    """

    max_columns: int = 2_000
    max_cells: int = 1_000_000_000


limits = Limits()


def check_size(rows: int, columns: int, cause: str) -> None:
    """Refuse a design that is past a limit; `cause` names its widest part."""
    for size, unit in (columns, "columns"), (rows * columns, "cells"):
        limit = getattr(limits, f"max_{unit}")
        if size > limit:
            raise MIWOLSError(
                f"The design would have at least {size:,} {unit}, past the limit of "
                f"{limit:,}. The largest part is {cause}. If that is an identifier, "
                "remove it; otherwise merge its levels, or raise "
                f"miwols.limits.max_{unit}."
            )
