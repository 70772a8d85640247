"""A report as a Word file."""

import datetime
import io
import itertools
from collections.abc import Sequence

import docx
from docx.document import Document as WordDocument
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.table import CT_Tbl
from docx.shared import Inches, Pt, RGBColor
from docx.table import Table as WordTable

from . import paper
from .blocks import Block, Document, Heading, Paragraph, Picture, Table, Verbatim, printable
from .paper import Image, Page

LONGEST_PROPERTY = 255  # characters
RULE = {qn("w:val"): "single", qn("w:sz"): "4", qn("w:color"): "000000"}


def _style(
    file: WordDocument,
    name: str,
    size: int,
    *,
    bold: bool = False,
    before: int = 0,
    after: int = 6,
    keeps: bool = False,
) -> None:
    """Define the document's styles.

    Everything has a named style, so that a writer can restyle the file at once. Sizes are in points.
    """
    style = file.styles[name] if name in file.styles else file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
    for properties in style.element.xpath("w:rPr | w:pPr"):  # the template's theme fonts and borders would win
        style.element.remove(properties)
    style.font.name = paper.FIXED_FONT if name == "Plan Text" else paper.FONT
    style.font.size = Pt(size)
    style.font.bold = bold
    style.font.color.rgb = RGBColor(0, 0, 0)
    style.paragraph_format.space_before = Pt(before)
    style.paragraph_format.space_after = Pt(after)
    style.paragraph_format.line_spacing = 1
    style.paragraph_format.keep_with_next = keeps


def _blank(title: str, page: Page) -> WordDocument:
    file = docx.Document()
    _style(file, "Normal", paper.TEXT_SIZE)
    _style(file, "Title", paper.TITLE_SIZE, bold=True, after=10)
    for level, size in paper.HEADING_SIZES.items():
        _style(file, f"Heading {level}", size, bold=True, before=14, keeps=True)
        outline = OxmlElement("w:outlineLvl", {qn("w:val"): str(level - 1)})
        file.styles[f"Heading {level}"].element.get_or_add_pPr().append(outline)
    _style(file, "Caption", paper.TEXT_SIZE, bold=True, before=14, after=2, keeps=True)
    _style(file, "Table Subtitle", paper.TABLE_SIZE, after=2, keeps=True)
    _style(file, "Table Heading", paper.TABLE_SIZE, bold=True, before=3, after=1)
    _style(file, "Table Text", paper.TABLE_SIZE, before=1, after=1)
    _style(file, "Table Footnote", paper.NOTE_SIZE, before=3, after=10)
    _style(file, "Plan Text", paper.NOTE_SIZE, after=0)
    _style(file, "Footer", paper.NOTE_SIZE, after=0)

    section = file.sections[0]
    section.orientation = WD_ORIENT.LANDSCAPE if page.width > page.height else WD_ORIENT.PORTRAIT
    section.page_width = Inches(page.width)
    section.page_height = Inches(page.height)
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Inches(paper.MARGIN)
    section.footer.paragraphs[0].text = f"{title}, page "
    section.footer.part.element.xpath("w:p")[0].append(OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))

    properties = file.core_properties
    properties.title = title[:LONGEST_PROPERTY]
    properties.author = "jaxpmm"
    properties.comments = ""
    properties.created = properties.modified = datetime.datetime.now(datetime.UTC)
    return file


def _add_row(
    table: WordTable,
    element: CT_Tbl,
    cells: Sequence[Sequence[str]],
    spans: Sequence[int],
    *,
    style_id: str,
    is_head: bool = False,
    indented: bool = False,
    rules: Sequence[str] = (),
) -> None:
    """Add a row to a table.

    python-docx has no words for a row that repeats or stays whole, or for a cell's borders, so those are added to the
    table's XML `element`.
    """
    row = table.add_row()
    row_element = element.tr_lst[-1]
    properties = row_element.get_or_add_trPr()
    properties.append(OxmlElement("w:cantSplit"))
    if is_head:
        properties.append(OxmlElement("w:tblHeader"))
    columns = row.cells
    for number, (lines, span, end) in enumerate(zip(cells, spans, itertools.accumulate(spans))):
        first = end - span
        cell = columns[first].merge(columns[end - 1]) if span > 1 else columns[first]
        cell_element = row_element.tc_lst[number]
        if rules:
            borders = OxmlElement("w:tcBorders")
            borders.extend(OxmlElement(f"w:{side}", RULE) for side in rules)
            cell_element.get_or_add_tcPr().append(borders)
        if is_head:
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        paragraph = cell.paragraphs[0]
        cell_element.p_lst[0].style = style_id  # finding a style by its name, for every cell, is slow
        paragraph.add_run("\n".join(map(printable, lines)))
        paragraph.paragraph_format.keep_with_next = True
        if first:
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        elif indented:
            paragraph.paragraph_format.left_indent = Inches(paper.INDENT)


def _add_table(file: WordDocument, table: Table, widths: Sequence[float]) -> None:
    file.add_paragraph(printable(table.caption), "Caption")
    for line in table.subtitles:
        file.add_paragraph(printable(line), "Table Subtitle")
    columns = len(table.head)
    made = file.add_table(rows=0, cols=columns)
    made.autofit = False
    margins = OxmlElement("w:tblCellMar")
    padding = {qn("w:w"): str(Inches(paper.PADDING).twips), qn("w:type"): "dxa"}
    margins.extend(OxmlElement(f"w:{side}", padding) for side in ("left", "right"))
    element = file.element.body.tbl_lst[-1]
    element.tblPr.insert_element_before(margins, "w:tblLook")
    for column, width in zip(made.columns, widths):
        column.width = Inches(width)
    heading = file.styles["Table Heading"].style_id
    text = file.styles["Table Text"].style_id
    if table.spanner:
        _add_row(
            made, element, [[""], [table.spanner]], [1, columns - 1], style_id=heading, is_head=True, rules=["top"]
        )
    rules = ["bottom"] if table.spanner else ["top", "bottom"]
    _add_row(made, element, table.head, [1] * columns, style_id=heading, is_head=True, rules=rules)
    for number, row in enumerate(table.rows, 1):
        _add_row(
            made,
            element,
            [[row.stub], *row.cells],
            paper.spans(row, columns),
            style_id=text if row.cells else heading,
            indented=row.indented,
            rules=["bottom"] if number == len(table.rows) else [],
        )
    notes = file.add_paragraph("\n".join(map(printable, table.footnotes)), "Table Footnote")
    notes.paragraph_format.keep_together = True


def _add(file: WordDocument, block: Block, page: Page) -> None:
    match block:
        case Heading(text, level):
            file.add_heading(printable(text), level)
        case Paragraph(text, lead):
            paragraph = file.add_paragraph()
            if lead:
                paragraph.add_run(f"{printable(lead)} ").bold = True
            paragraph.add_run(printable(text))
        case Verbatim(text):
            file.add_paragraph("\n".join(map(printable, text.expandtabs().splitlines())), "Plan Text")
        case Table():
            for part in paper.parts(block, page):
                _add_table(file, part, paper.column_widths(block, page))
        case Picture():
            image = Image.of(block, page)
            file.add_paragraph(printable(block.caption), "Caption")
            paragraph = file.add_paragraph()
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            paragraph.add_run().add_picture(io.BytesIO(image.png), Inches(image.width), Inches(image.height))


def render(document: Document) -> bytes:
    page = Page.of(document)
    title = printable(document.title)
    file = _blank(title, page)
    file.add_paragraph(title, "Title")
    for block in document.blocks:
        _add(file, block, page)
    content = io.BytesIO()
    file.save(content)
    return content.getvalue()
