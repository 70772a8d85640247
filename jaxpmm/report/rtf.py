"""A report as RTF. Text reaches it only through `escaped`, since a backslash or a brace would be read as RTF."""

import itertools
import struct
from collections.abc import Iterator, Sequence

from . import paper
from .blocks import Block, Document, Heading, Paragraph, Picture, Table, Verbatim, printable
from .paper import Image, Page

TWIPS = 1440  # in an inch
POINT = 20  # twips
FIXED_FONT = 1  # its number in the table of fonts
RULE = "\\brdrs\\brdrw10"  # a single line, half a point wide


def _twips(inches: float) -> int:
    return round(inches * TWIPS)


def escaped(text: str) -> str:
    """Return ASCII that means the text and nothing else. RTF spells other characters as signed units of UTF-16."""
    parts = []
    for character in printable(text):
        if character in "\\{}":
            parts.append(f"\\{character}")
        elif character.isascii():
            parts.append(character)
        else:
            parts += [f"\\u{unit}?" for (unit,) in struct.iter_unpack(">h", character.encode("utf-16-be"))]
    return "".join(parts)


def _run(rtf: str, size: int, bold: bool, font: int = 0) -> str:
    """Set some text in a font. RTF counts sizes in half points."""
    weight = "\\b" if bold else ""
    return f"\\fs{2 * size}{{\\f{font}{weight} {rtf}}}"


def _paragraph(
    rtf: str, size: int, *, bold: bool = False, before: int = 0, after: int = 6, controls: str = "", font: int = 0
) -> str:
    """Write a paragraph, with `before` and `after` in points."""
    return (
        f"{{\\pard{controls}\\hyphpar0\\sb{before * POINT}\\sa{after * POINT}\\ql{_run(rtf, size, bold, font)}\\par}}"
    )


def _row(
    cells: Sequence[Sequence[str]],
    edges: Sequence[float],
    *,
    is_head: bool = False,
    bold: bool = False,
    indented: bool = False,
    rule_above: bool = False,
    rule_below: bool = False,
) -> str:
    repeats = "\\trhdr" if is_head else ""
    parts = [f"\\trowd\\trgaph{_twips(paper.PADDING)}\\trleft0\\trql\\trkeep{repeats}"]
    rules = (f"\\clbrdrt{RULE}" if rule_above else "") + (f"\\clbrdrb{RULE}" if rule_below else "")
    vertical = "\\clvertalb" if is_head else "\\clvertalt"
    parts += [f"{rules}{vertical}\\cellx{_twips(edge)}" for edge in edges]
    for column, lines in enumerate(cells):
        indent = _twips(paper.INDENT) if indented and not column else 0
        spacing = f"\\sb{3 * POINT if bold else POINT}\\sa{POINT}\\li{indent}\\q{'c' if column else 'l'}"
        text = _run("\\line ".join(map(escaped, lines)), paper.TABLE_SIZE, bold or is_head)
        parts.append(f"\\pard\\intbl\\keepn\\hyphpar0{spacing}{text}\\cell")
    return "\n".join([*parts, "\\intbl\\row\\pard"])


def _table(table: Table, widths: Sequence[float]) -> Iterator[str]:
    edges = list(itertools.accumulate(widths))
    yield _paragraph(escaped(table.caption), paper.TEXT_SIZE, bold=True, before=14, after=2, controls="\\keepn\\keep")
    for line in table.subtitles:
        yield _paragraph(escaped(line), paper.TABLE_SIZE, after=2, controls="\\keepn")
    if table.spanner:
        yield _row([[""], [table.spanner]], [edges[0], edges[-1]], is_head=True, rule_above=True)
    yield _row(table.head, edges, is_head=True, rule_above=not table.spanner, rule_below=True)
    for number, row in enumerate(table.rows, 1):
        yield _row(
            [[row.stub], *row.cells],
            [edges[end - 1] for end in itertools.accumulate(paper.spans(row, len(edges)))],
            bold=not row.cells,
            indented=row.indented,
            rule_below=number == len(table.rows),
        )
    notes = "\\line ".join(map(escaped, table.footnotes))
    yield _paragraph(notes, paper.NOTE_SIZE, before=3, after=10, controls="\\keep")


def _picture(picture: Picture, page: Page) -> Iterator[str]:
    image = Image.of(picture, page)
    yield _paragraph(escaped(picture.caption), paper.TEXT_SIZE, bold=True, before=14, after=2, controls="\\keepn\\keep")
    size = f"\\picwgoal{_twips(image.width)}\\pichgoal{_twips(image.height)}"
    digits = image.png.hex("\n", -64)
    yield f"{{\\pard\\qc{{\\pict\\pngblip{size}\n{digits}}}\\par}}"


def _block(block: Block, page: Page) -> Iterator[str]:
    match block:
        case Heading(text, level):
            controls = f"\\keepn\\outlinelevel{level - 1}"
            yield _paragraph(escaped(text), paper.HEADING_SIZES[level], bold=True, before=14, controls=controls)
        case Paragraph(text, lead):
            bold_lead = f"{{\\b {escaped(lead)}}} " if lead else ""
            yield _paragraph(bold_lead + escaped(text), paper.TEXT_SIZE)
        case Verbatim(text):
            for line in text.expandtabs().splitlines():
                yield _paragraph(escaped(line), paper.NOTE_SIZE, after=0, font=FIXED_FONT)
        case Table():
            for part in paper.parts(block, page):
                yield from _table(part, paper.column_widths(block, page))
        case Picture():
            yield from _picture(block, page)


def render(document: Document) -> str:
    page = Page.of(document)
    margins = "".join(f"\\marg{side}{_twips(paper.MARGIN)}" for side in "lrtb")
    turned = "\\landscape" if page.width > page.height else ""
    page_number = "{\\field{\\*\\fldinst PAGE}{\\fldrslt 1}}"
    parts = [
        "{\\rtf1\\ansi\\ansicpg1252\\deff0\\uc1",
        f"{{\\fonttbl{{\\f0\\froman {paper.FONT};}}{{\\f1\\fmodern {paper.FIXED_FONT};}}}}",
        f"\\paperw{_twips(page.width)}\\paperh{_twips(page.height)}{margins}{turned}\\widowctrl",
        f"{{\\footer{_paragraph(f'{escaped(document.title)}, page {page_number}', paper.NOTE_SIZE, after=0)}}}",
        _paragraph(escaped(document.title), paper.TITLE_SIZE, bold=True, after=10),
        *(part for block in document.blocks for part in _block(block, page)),
        "}",
    ]
    return "\n".join(parts)
