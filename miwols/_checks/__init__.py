"""What a check finds, as data. Its words are made last, from the registry."""

from miwols._checks.catalogue import Severity
from miwols._checks.notes import (
    Note,
    Phrase,
    Subject,
    about,
    found,
    is_doubted,
    passed,
    phrase,
)
from miwols._checks.speaking import distinct, emit

__all__ = [
    "Note",
    "Phrase",
    "Severity",
    "Subject",
    "about",
    "distinct",
    "emit",
    "found",
    "is_doubted",
    "passed",
    "phrase",
]
