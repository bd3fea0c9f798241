"""Put any study's account in order, gather its warnings, and write its file."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from miwols._checks import Note, Severity, distinct
from miwols._checks.wording import HIDDEN_NUMBER, for_reader
from miwols._errors import MIWOLSError
from miwols._files import replacing
from miwols._presentation.report.account import Account, Parts
from miwols._presentation.report.as_html import as_html
from miwols._presentation.report.common_parts import versions
from miwols._presentation.report.document import (
    Bullets,
    Document,
    Paragraph,
    Part,
)
from miwols._presentation.report.request import Request
from miwols._study.identifiers import withheld_notes

_OF_SMALL_GROUPS = (
    "Some group has few or no people in an arm, or few or no events. An estimate that "
    "rests on it may be an extrapolation, and its interval cannot be trusted."
)


def write_report(path: Any, account: Account[Any]) -> Path:
    """Write Word to a .docx file, and a web page to any other."""
    if not isinstance(path, str | os.PathLike):
        raise MIWOLSError(
            f"report() needs a file's name, as in 'study.docx', not {path!r}."
        )
    write: Callable[[Document], bytes] = as_html
    if Path(path).suffix.casefold() == ".docx":
        from miwols._presentation.report.as_word import as_word

        write = as_word
    written = write(describe(account))
    with replacing(path) as file:
        file.write(written)
    return Path(path)


def describe(account: Account[Any]) -> Document:
    study, request = account.study, account.request
    disclosure = request.disclosure
    disclosure.check_arms(account.arm_sizes)
    if account.hidden.effects:
        effects = account.without_effects()
        sensitivity: Parts = [disclosure.withheld("the analyses of sensitivity")]
    else:
        effects, sensitivity = account.effects(), account.sensitivity()
    outline = [
        ("Effects", effects),
        *account.design(),
        ("Methods", account.methods()),
        ("Flow of people", account.flow()),
        *account.people(),
        ("Sensitivity", sensitivity),
        ("Reporting checklist", account.checklist()),
    ]
    notes, sections = list(study.notes), list[tuple[str, Sequence[Part]]]()
    for heading, contents in outline:
        contents = list(contents)
        notes += (note for note in contents if isinstance(note, Note))
        if parts := [part for part in contents if not isinstance(part, Note)]:
            sections.append((heading, list(map(disclosure.screened, parts))))
    notes = withheld_notes(notes, account.designs)
    if account.hidden.effects:  # No estimate is left for them to cast doubt on.
        notes = [note for note in notes if not disclosure.hides_note(note)]
    sections.insert(1, ("Warnings", _warnings(notes, request)))
    if (works := request.cite.listed()).items:
        sections.append(("References", [works]))
    sections.append(("Versions", [versions()]))
    title = str(request.title or account.title)
    return Document(title, study.sentence(request.names), sections)


def _warnings(notes: Sequence[Note], request: Request) -> list[Part]:
    disclosure, warned, others = request.disclosure, list[str](), list[str]()
    for note in distinct(note for note in notes if note.severity is not Severity.OK):
        if not disclosure.hides_note(note):
            text = for_reader(note, request.names, bool(disclosure))
            (warned if note.warns else others).append(text)
        elif note.warns:
            warned.append(_OF_SMALL_GROUPS)
    none = "There were none that may be shown." if disclosure else "There were none."
    parts: list[Part] = [
        Bullets(list(dict.fromkeys(warned))) if warned else Paragraph(none)
    ]
    if others:
        parts += [Paragraph("Further notes:"), Bullets(list(dict.fromkeys(others)))]
    if disclosure:
        # Always said, or its presence would tell of such a group.
        text = (
            f"A {HIDDEN_NUMBER} stands for a number that is hidden. So are the details "
            "of any finding about a group with few or no people or events."
        )
        parts.append(Paragraph(text, "aside"))
    return parts
