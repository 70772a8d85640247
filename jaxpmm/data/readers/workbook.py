"""A sheet of an Excel workbook as rows of text."""

import re
import string
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from ...core import limits
from ...errors import DataError, show_all
from ..labels import position
from .cells import FLOAT_DIGITS
from .delimited import Row

FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def rows_of(path: Path, sheet: str | None) -> Iterator[Row]:
    """Return the rows of `sheet`, which need not be named if it is the only one in use."""
    from python_calamine import CalamineWorkbook

    _check_unpacked_size(path)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        names = book.sheet_names
        used = [name for name in names if book.get_sheet_by_name(name).height] or names[:1]
        if sheet is None and len(used) > 1:
            raise DataError(
                f"it has the sheets {show_all(used)}. Choose with read_table(path, sheet=...), --sheet or the plan's "
                "sheet key."
            )
        name = used[0] if sheet is None else names[position("sheet", sheet, names)]
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    content = _sheet_xml(path, name)
    _check_formulas(path, content)
    errors = _error_cells(content)
    for i, row in enumerate(rows, 1):
        yield i, [errors.get((i, j)) or _text(cell) for j, cell in enumerate(row, 1)]


def _check_unpacked_size(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                raise DataError(f"unpacked, it is above the limit of {limits.FILE_GB} GB. Save it as CSV.")


def _text(cell: object) -> str:
    """Write a cell as Excel shows it. Excel holds every number as a float, but shows 4.0 as 4."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 10**FLOAT_DIGITS:
        return str(int(cell))
    return str(cell)


def _check_formulas(path: Path, content: bytes) -> None:
    """Refuse formulas that a program wrote and nothing has calculated. They would be read as missing, or as 0."""
    if not FORMULA.search(content):
        return
    cells = ElementTree.fromstring(content).findall(".//{*}c[{*}f]")
    # A formula whose result is empty text has the type "str" and an empty value.
    unsaved = [cell for cell in cells if not cell.findtext("{*}v") and cell.get("t") not in ("str", "inlineStr")]
    if all(cell.findtext("{*}v") == "0" for cell in cells):  # the placeholder that XlsxWriter stores
        with zipfile.ZipFile(path) as archive:
            if NOT_CALCULATED.search(archive.read("xl/workbook.xml")):
                unsaved = cells
    if unsaved:
        raise DataError(
            f"cell {unsaved[0].get('r', '')} holds a formula whose result was never saved ({len(unsaved):,} cells in "
            "all). Open the workbook in Excel or LibreOffice, recalculate it and save it."
        )


def _error_cells(content: bytes) -> dict[tuple[int, int], str]:
    """Return an .xlsx sheet's #DIV/0! and the like, by row and column. calamine would make them missing values."""
    if b't="e"' not in content:  # far quicker than parsing it
        return {}
    errors = {}
    for cell in ElementTree.fromstring(content).iterfind(".//{*}c[@t='e']"):
        letters, row = re.findall(r"[A-Z]+|\d+", cell.attrib["r"])
        errors[int(row), _column_number(letters)] = cell.findtext("{*}v") or "#ERROR"
    return errors


def _sheet_xml(path: Path, sheet: str) -> bytes:
    """Return the sheet's XML, which is empty unless the workbook is an .xlsx."""
    if not zipfile.is_zipfile(path):
        return b""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b""
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(node for node in book.iterfind(".//{*}sheet") if node.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(node.attrib["Target"] for node in links if node.get("Id") == link)
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _column_number(letters: str) -> int:
    """Number a sheet's column: A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = number * len(string.ascii_uppercase) + string.ascii_uppercase.index(letter) + 1
    return number
