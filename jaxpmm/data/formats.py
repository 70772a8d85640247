"""One reader for each kind of file."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from .. import limits
from ..errors import DataError, PmmError, listing
from . import delimited
from .labels import position

STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read(path: Path, encoding: str | None, sheet: str | None) -> tuple[pd.DataFrame, bool]:
    """The table, and whether the file has no types but text."""
    with path.open("rb") as file:
        start = file.read(4)
    kind = STATISTICAL.get(path.suffix.lower())
    if not (kind or start == b"PAR1" or start in WORKBOOKS):
        return delimited.table_of(delimited.rows_of(delimited.decode(path.read_bytes(), encoding))), True
    try:
        if start in WORKBOOKS:
            return delimited.table_of(_workbook(path, sheet)), True
        frame = _statistical(path, kind, encoding) if kind else pd.read_parquet(path)
    except PmmError:
        raise
    except Exception as error:  # each library has errors of its own
        fix = delimited.ENCODING_FIX if re.search("encod|codec|convert", str(error)) else "Save it again, or as CSV."
        raise DataError(f"it is damaged or in another format ({error}). {fix}") from None
    frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame.columns)
    return frame.set_axis(frame.index + 1), False


def _statistical(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    """A column whose every value has a label takes the labels, in the order of the values."""
    import pyreadstat

    transport = path.read_bytes() if kind == "xport" else b""
    if transport.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("it holds more than one data set. Export the one that you want to a file of its own.")
    frame, meta = getattr(pyreadstat, f"read_{kind}")(str(path), encoding=encoding)
    if transport and _is_cut_short(transport, sum(meta.variable_storage_width.values())):
        raise DataError("it is cut short: it ends before its last row does. Copy it again.")
    for name, labels in meta.variable_value_labels.items():
        values = sorted(frame[name].dropna().unique())
        names = [labels.get(value) for value in values]
        if values and None not in names and len(set(names)) == len(names):
            frame[name] = pd.Categorical(frame[name].map(labels), names, ordered=True)
    return frame


def _is_cut_short(transport: bytes, row: int) -> bool:
    """A transport file is records of 80 bytes, and pads its last row with blanks. Version 8 may count its rows."""
    start = transport.index(b"HEADER RECORD*******OBS")
    rows, rest = divmod(len(transport) - start - 80, row)
    stated = transport[start + 48 : start + 63].strip()
    too_few = stated.isdigit() and rows < int(stated)
    return bool(too_few or len(transport) % 80 or transport[len(transport) - rest :].strip(b" "))


def _workbook(path: Path, sheet: str | None) -> Iterator[delimited.Row]:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                raise DataError(f"unpacked, it is above the limit of {limits.FILE_BYTES >> 30} GB. Save it as CSV.")
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        names = book.sheet_names
        used = [name for name in names if book.get_sheet_by_name(name).height] or names[:1]
        if sheet is None and len(used) > 1:
            raise DataError(
                f"it has the sheets {listing(used)}. Choose with read_table(path, sheet=...), --sheet or the plan's "
                "sheet key."
            )
        name = used[0] if sheet is None else names[position("sheet", sheet, names)]
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    errors = _error_cells(path, name)
    for i, row in enumerate(rows, 1):
        yield i, [errors.get((i, j)) or _text(cell) for j, cell in enumerate(row, 1)]


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell)


def _error_cells(path: Path, sheet: str) -> dict[tuple[int, int], str]:
    """An .xlsx sheet's #DIV/0! and the like, by row and column. calamine would make them missing values."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{n}")) for n in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        entry = next(node for node in book.iterfind(".//{*}sheet") if node.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(node.attrib["Target"] for node in links if node.get("Id") == link)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    errors = {}
    for cell in ElementTree.fromstring(content).iterfind(".//{*}c[@t='e']") if b't="e"' in content else ():
        letters, row = re.findall(r"[A-Z]+|\d+", cell.attrib["r"])
        column = sum((ord(letter) - 64) * 26**k for k, letter in enumerate(letters[::-1]))
        errors[int(row), column] = cell.findtext("{*}v") or "#ERROR"
    return errors
