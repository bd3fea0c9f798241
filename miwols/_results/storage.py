"""
The saved format.

The tags below and the fields of their classes are the format. To change either,
raise FORMAT_VERSION, convert older states in `unpack`, and add a saved file of the
new version to the tests beside the old ones.
"""

from typing import Any

from miwols._data.columns import Column
from miwols._data.sample import Sample
from miwols._errors import MIWOLSError, Note
from miwols._formula.design import Design
from miwols._formula.factors import Factor
from miwols._formula.parse import Expression
from miwols._formula.responses import Treatment
from miwols._formula.selection import Selection
from miwols._formula.specification import Specification
from miwols._formula.terms import DesignColumn
from miwols._numerics.bootstrap import Bootstrap
from miwols._numerics.sandwich import Sandwich
from miwols._results.codec import Decoder, Encoder

FORMAT_VERSION = 1

_RECORDS: dict[str, type] = {
    "bootstrap": Bootstrap,
    "column": Column,
    "design": Design,
    "design column": DesignColumn,
    "expression": Expression,
    "factor": Factor,
    "note": Note,
    "sample": Sample,
    "sandwich": Sandwich,
    "selection": Selection,
    "specification": Specification,
    "treatment": Treatment,
}


def pack(**contents: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "contents": Encoder(_RECORDS)(contents)}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    version = state.get("format_version")
    if version != FORMAT_VERSION:
        raise MIWOLSError(
            f"This was saved in format {version}, but this miwols reads formats up to "
            f"{FORMAT_VERSION}. Upgrade miwols to open it."
        )
    contents: dict[str, Any] = Decoder(_RECORDS)(state["contents"])
    return contents
