"""A report as one web page. Everything that it is given is text, and stays text."""

import base64
import html
import io
import re
from functools import singledispatch
from importlib import resources

from miwols._labels import legible
from miwols._presentation.report.document import (
    Bullets,
    Document,
    Paragraph,
    Picture,
    Table,
)

# Should anything slip through, the browser still runs nothing and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_INTERVAL = re.compile(r"\(-?\d\S* to \S*\d\)\S?")
# The columns that a phone has room for, and two lengths of text.
_NARROW, _LONG_WORD, _SHORT_LABEL = 5, 14, 8


def as_html(document: Document) -> bytes:
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', document.title)}\n<style>\n{style}</style>\n</head>\n<body>",
        _tag("h1", document.title),
        _tag("p", document.question, "question"),
    ]
    for heading, parts in document.numbered():
        lines += ["<section>", _tag("h2", heading)]
        lines += [*(_markup(*numbered) for numbered in parts), "</section>"]
    return legible("\n".join([*lines, "</body>\n</html>\n"])).encode()


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(text)}</{name}>"


def _cell(name: str, text: str, heading: str = "") -> str:
    """Keep a short label or an interval on one line, and let a very long word break."""
    attributes = f' data-heading="{html.escape(heading)}"' if heading else ""
    if max(map(len, text.split(" "))) > _LONG_WORD:
        attributes += ' class="long"'
    elif name == "th" and " " in text and len(text) < _SHORT_LABEL:
        attributes += ' class="whole"'
    shown = _INTERVAL.sub(r'<span class="whole">\g<0></span>', html.escape(text))
    return f"<{name}{attributes}>{shown}</{name}>"


@singledispatch
def _markup(part: object, number: int) -> str:
    raise NotImplementedError


@_markup.register
def _paragraph(part: Paragraph, number: int) -> str:
    is_heading = part.kind == "subheading"
    return _tag("h3", part.text) if is_heading else _tag("p", part.text, part.kind)


@_markup.register
def _bullets(part: Bullets, number: int) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in part.items)}</ul>"


@_markup.register
def _table(part: Table, number: int) -> str:
    header = "".join(_cell("th" if text else "td", text) for text in part.header)
    kind = "words" if part.words else "numbers"
    # On a phone, each row of a wide table becomes a short list.
    is_wide = len(part.header) + sum("interval)" in h for h in part.header) > _NARROW
    classes = f"{kind} wide" if is_wide else kind
    lines = [
        f'<div class="table"><table class="{classes}">',
        _tag("caption", f"Table {number}. {part.caption}"),
        f"<thead><tr>{header}</tr></thead><tbody>",
    ]
    for row in part.rows:
        cells = [_cell("th", text) for text in row[: part.labels]]
        values = list(zip(row, part.header, strict=True))[part.labels :]
        cells += [
            _cell("td", text, heading if is_wide else "") for text, heading in values
        ]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    lines.append("</tbody></table></div>")
    return "\n".join([*lines, _tag("p", part.note, "aside")] if part.note else lines)


@_markup.register
def _picture(part: Picture, number: int) -> str:
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "miwols", "svg.fonttype": "path"}):
        part.figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    image = f'<img src="{source}" alt="{html.escape(part.caption)}">'
    caption = _tag("figcaption", f"Figure {number}. {part.caption}")
    return f"<figure>{image}{caption}</figure>"
