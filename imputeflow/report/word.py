"""Pages as a Word document."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from docx import Document
from docx.enum.section import WD_ORIENT
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from imputeflow.report.pages import FONT, HEIGHT, MARGIN, POINTS, TEXT_WIDTH, WIDTH, Page, Row


def write_docx(pages: Sequence[Page], study: str, source: str, path: Path) -> None:
    document: Any = Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.core_properties.title = _printable(study)[:255]
    normal, section = document.styles["Normal"], document.sections[0]
    normal.font.name, normal.font.size = FONT, Pt(POINTS)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(0), 1
    section.orientation, section.page_width, section.page_height = (
        WD_ORIENT.LANDSCAPE,
        Inches(WIDTH),
        Inches(HEIGHT),
    )
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Inches(MARGIN)
    header, footer = section.header.paragraphs[0], section.footer.paragraphs[0]
    header.style = footer.style = normal
    header.paragraph_format.tab_stops.add_tab_stop(Inches(TEXT_WIDTH), WD_TAB_ALIGNMENT.RIGHT)
    for text, field in ((f"{_printable(study)}\tPage ", "PAGE"), (" of ", "NUMPAGES")):
        header.add_run(text)
        header._p.append(element := OxmlElement("w:fldSimple", {qn("w:instr"): field}))
        element.append(header.add_run("1")._r)
    _write(footer, source)
    for at, page in enumerate(pages):
        _page(document, page, starts_anew=at > 0)
    document.save(str(path))


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() or each in "\n\N{NO-BREAK SPACE}" else " " for each in text)


def _write(paragraph: Any, text: str, is_bold: bool = False, is_centred: bool = False) -> Any:
    paragraph.add_run(_printable(text)).bold = is_bold or None
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if is_centred else None
    return paragraph


def _page(document: Any, page: Page, starts_anew: bool) -> None:
    titles = [_write(document.add_paragraph(), text, at == 0, True) for at, text in enumerate(page.titles)]
    titles[0].paragraph_format.page_break_before = starts_anew
    titles[-1].paragraph_format.space_after = Pt(6)
    if picture := page.picture:
        holder = _write(document.add_paragraph(), "", is_centred=True).runs[0]
        holder.add_picture(io.BytesIO(picture.png), Inches(picture.width), Inches(picture.height))
    if page.heads:
        _table(document, page)
    else:
        for row in page.rows:
            style = _write(document.add_paragraph(), row.cells[0], row.is_heading).paragraph_format
            style.space_after, style.keep_with_next = Pt(6), row.is_heading
    for at, note in enumerate(page.footnotes):
        paragraph = _write(document.add_paragraph(), note)
        paragraph.runs[0].font.size = Pt(POINTS - 1)
        paragraph.paragraph_format.space_before = Pt(3 if at == 0 else 0)


def _table(document: Any, page: Page) -> None:
    table = document.add_table(0, len(page.heads))
    table.autofit = False
    for column, width in zip(table.columns, page.widths, strict=True):
        column.width = Inches(width)
    for at, row in enumerate([Row(page.heads, True), *page.rows]):
        line = table.add_row()
        cells = [line.cells[0].merge(line.cells[-1])] if len(row.cells) == 1 else line.cells
        for position, (cell, text) in enumerate(zip(cells, row.cells, strict=True)):
            _write(cell.paragraphs[0], text, row.is_heading, position > 0)
            if at in (0, len(page.rows)):
                sides = ["top", "bottom"] if at == 0 else ["bottom"]
                cell._tc.get_or_add_tcPr().append(borders := OxmlElement("w:tcBorders"))
                borders.extend(
                    OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "4"}) for side in sides
                )
            if at == 0:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        if at == 0:
            line._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
