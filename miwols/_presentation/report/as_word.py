"""A report as a Word file, with real tables, pictures and numbered captions."""

import datetime
import io
import re
from functools import singledispatch
from typing import Any

import numpy as np

from miwols._labels import legible
from miwols._presentation.report.document import (
    Bullets,
    Document,
    Paragraph,
    Picture,
    Table,
)

try:
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Cm, Pt, RGBColor
except ImportError as error:
    raise ImportError(
        "A Word report needs python-docx. Install miwols with its 'report' extra, as "
        'in pip install ".[report]", or run pip install python-docx.'
    ) from error

# In centimetres, on A4 paper. The text is also narrow enough for US Letter.
_PAGE, _MARGIN, _WIDTH, _TALLEST = (21.0, 29.7), 2.2, 16.6, 20.0
# The width of a character in a table, of a cell's margins, and of the longest word.
_CHARACTER, _PADDING, _LONGEST = 0.19, 0.45, 3.4
# A table with more rows may break across pages.
_SHORT_TABLE = 20
# What is not to be broken: an interval, or any other word.
_WORD = re.compile(r"\(\S+ to \S+\)\S*|\S+")


def as_word(document: Document) -> bytes:
    file = _blank_file()
    properties = file.core_properties
    properties.title = legible(document.title)[:255]
    # Or the file would keep those of python-docx's template.
    properties.author = properties.comments = ""
    properties.created = properties.modified = datetime.datetime.now(datetime.UTC)
    file.add_paragraph(legible(document.title), "Title")
    file.add_paragraph(legible(document.question))
    for heading, parts in document.numbered():
        file.add_heading(legible(heading))
        for part, number in parts:
            _add(part, number, file)
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _blank_file() -> Any:
    file = docx.Document()
    [section] = file.sections
    section.page_width, section.page_height = map(Cm, _PAGE)
    section.left_margin = section.right_margin = Cm(_MARGIN)
    section.top_margin = section.bottom_margin = Cm(_MARGIN)
    [footer] = section.footer.paragraphs
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _add_field(footer, "PAGE", "1")
    styles: Any = file.styles
    for name in "Table Text", "Note":
        styles.add_style(name, styles["Normal"].type).base_style = styles["Normal"]
    sizes = {"Normal": 10.5, "Title": 18, "Heading 1": 14, "Heading 2": 12}
    for name, size in (sizes | {"Caption": 10, "Table Text": 8.5, "Note": 9}).items():
        styles[name].font.size, styles[name].font.color.rgb = (
            Pt(size),
            RGBColor(0, 0, 0),
        )
    styles["Normal"].font.name = "Arial"
    for name, before, after in ("Table Text", 1, 1), ("Note", 4, 8), ("Caption", 10, 4):
        layout = styles[name].paragraph_format
        layout.space_before, layout.space_after = Pt(before), Pt(after)
        layout.line_spacing = 1.0
    return file


def _element(name: str, **attributes: Any) -> Any:
    return OxmlElement(
        f"w:{name}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()}
    )


def _add_field(paragraph: Any, code: str, shown: str) -> None:
    """Add a number that Word keeps up to date."""
    field = _element("fldSimple", instr=code)
    run = paragraph.add_run(shown).element
    run.addprevious(field)
    field.append(run)


def _add_caption(file: Any, kind: str, number: int, text: str) -> Any:
    caption = file.add_paragraph(f"{kind} ", "Caption")
    _add_field(caption, f"SEQ {kind} \\* ARABIC", str(number))
    caption.add_run(f". {legible(text)}")
    return caption


@singledispatch
def _add(part: object, number: int, file: Any) -> None:
    raise NotImplementedError


@_add.register
def _paragraph(part: Paragraph, number: int, file: Any) -> None:
    style = {"aside": "Note", "subheading": "Heading 2"}.get(part.kind)
    file.add_paragraph(legible(part.text), style)


@_add.register
def _bullets(part: Bullets, number: int, file: Any) -> None:
    for item in part.items:
        file.add_paragraph(legible(item), "List Bullet")


@_add.register
def _picture(part: Picture, number: int, file: Any) -> None:
    part.figure.savefig(image := io.BytesIO(), format="png", dpi=300)
    width, height = part.figure.get_size_inches() * 2.54
    scale = min(1, _WIDTH / width, _TALLEST / height)
    holder = file.add_paragraph()
    holder.paragraph_format.keep_with_next = True
    holder.add_run().add_picture(image, Cm(scale * width))
    [properties] = holder.runs[0].element.xpath(".//wp:docPr")
    properties.set("descr", legible(part.caption))
    _add_caption(file, "Figure", number, part.caption)


@_add.register
def _table(part: Table, number: int, file: Any) -> None:
    caption = _add_caption(file, "Table", number, part.caption)
    caption.paragraph_format.keep_with_next = True
    lines, widths = [part.header, *part.rows], _widths(part)
    table, style = file.add_table(len(lines), len(widths)), file.styles["Table Text"]
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Cm(width)
    for i, (row, line) in enumerate(zip(table.rows, lines, strict=True)):
        is_last = i == len(lines) - 1
        stays = not i or (len(lines) <= _SHORT_TABLE and (part.note or not is_last))
        for k, (cell, text) in enumerate(zip(row.cells, line, strict=True)):
            cell.width, [paragraph] = Cm(widths[k]), cell.paragraphs
            paragraph.style = style
            if _width(text) > widths[k] + 1e-9 and k >= part.labels:
                text = re.sub(r" (?=\((\S+ to \S+|\S+% interval)\))", "\n", text)
            paragraph.paragraph_format.keep_with_next = bool(stays)
            (run := paragraph.add_run(legible(text))).bold = not i
            if k >= part.labels and not part.words:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if not i or is_last:
                _add_rules(run, ["bottom"] if i else ["top", "bottom"])
        properties = run.element.xpath("ancestor::w:tr")[0].get_or_add_trPr()
        properties.extend(
            map(_element, ["cantSplit"] if i else ["cantSplit", "tblHeader"])
        )
    file.add_paragraph(legible(part.note), "Note")


def _add_rules(run: Any, sides: list[str]) -> None:
    """Draw lines on some sides of the cell that holds a run."""
    borders = _element("tcBorders")
    borders.extend(_element(side, val="single", sz=6, color="000000") for side in sides)
    run.element.xpath("ancestor::w:tc")[0].get_or_add_tcPr().append(borders)


def _width(text: str) -> float:
    narrow = len(re.findall(r"[ .,()\-ilft]", text))
    return (len(text) - 0.45 * narrow) * _CHARACTER + _PADDING


def _widths(part: Table) -> list[float]:
    """Give each column room for its longest word, and share out the rest by need."""
    columns = list(zip(part.header, *part.rows, strict=True))
    words = (_WORD.findall(f"{' '.join(texts)} 123") for texts in columns)
    least = np.minimum([max(map(_width, each)) for each in words], _LONGEST)
    wanted = np.maximum([max(map(_width, texts)) for texts in columns] - least, 0)
    if (room := _WIDTH - least.sum()) < 0:
        return list(least * _WIDTH / least.sum())
    # The columns of labels are served first.
    wanted[part.labels :] *= 1 if wanted.sum() <= room or part.words else 0.2
    return list(least + wanted * min(1, room / max(wanted.sum(), 1e-9)))
