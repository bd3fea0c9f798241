"""The saved format, and the migration of older ones."""

from typing import Any

from miwols._errors import MIWOLSError
from miwols._saving import format1
from miwols._saving.values import decode, encode

FORMAT_VERSION = 3


def pack(**contents: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "contents": encode(contents)}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    """Give what was packed. The readers migrate format 2, as `format2` says."""
    version = state.get("format_version")
    if version == 1:
        return format1.upgrade(state["contents"])
    if version not in (2, FORMAT_VERSION):
        raise MIWOLSError(
            f"This was saved in format {version}, but this miwols reads formats up to "
            f"{FORMAT_VERSION}. Upgrade miwols to open it."
        )
    contents: dict[str, Any] = decode(state["contents"])
    return contents
