"""CDISC Dataset-JSON: versions 1.0 and 1.1, as one object, as lines (.ndjson) or as compressed lines (.dsjc)."""

import json
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core import limits
from ...errors import DataError, show, show_all
from .cells import MISSING, NUMBER, Text, tidy
from .date_formats import with_dates
from .delimited import decode
from .stored import Stored, header_names, record_numbers, text_or_typed

NUMERIC_TYPES = ("integer", "float", "double", "decimal")  # also of dates in version 1.0; 1.1 has ISO 8601 text
RECORD_NUMBER = "ITEMGROUPDATASEQ"  # the first column in version 1.0, which is no part of the data
ZLIB_OR_GZIP = zlib.MAX_WBITS + 32  # tells zlib to take either header
NOT_DATASET = "it is JSON, but not CDISC Dataset-JSON 1.0 or 1.1. Save the table in that format, or as CSV."


class Content(NamedTuple):
    """What both versions hold, under different keys."""

    columns: list[dict[str, str]]
    rows: list[list[object]]
    records: object  # the number of rows that the file states


def read(path: Path, encoding: str | None) -> Stored:
    """Return the file's one data set."""
    raw = path.read_bytes()
    if path.suffix.lower() == ".dsjc":
        raw = _unpacked(raw)
    content = _content(decode(raw, encoding))
    names = header_names(column["name"] for column in content.columns)
    _check_rows(content, len(names))
    described = dict(zip(names, content.columns))

    def load(name: str) -> Text | pd.Series:
        at = names.index(name)
        kind = described[name].get("dataType") or described[name].get("type")
        return _column(name, kind, described[name].get("displayFormat"), [row[at] for row in content.rows])

    return Stored(
        names=[name for name in names if name != RECORD_NUMBER],
        index=record_numbers(len(content.rows)),
        load=load,
        labels={name: str(column["label"]) for name, column in described.items() if column.get("label")},
    )


def _unpacked(raw: bytes) -> bytes:
    stream = zlib.decompressobj(ZLIB_OR_GZIP)
    text = stream.decompress(raw, limits.FILE_BYTES)
    if stream.unconsumed_tail:
        raise DataError(f"unpacked, it is above the limit of {limits.FILE_GB} GB. Keep only what the analysis needs.")
    if not stream.eof:
        raise DataError("it is cut short. Copy it again.")
    return text


def _content(text: str) -> Content:
    try:
        top, end = json.JSONDecoder().raw_decode(text, len(text) - len(text.lstrip()))
    except json.JSONDecodeError as error:
        raise _not_json(error.lineno, error) from None
    if not isinstance(top, dict):
        raise DataError(NOT_DATASET)
    later_rows = _lines(text[end:], first=text.count("\n", 0, end) + 1)
    if "columns" in top:
        content = Content(columns=top["columns"], rows=top.get("rows", []) + later_rows, records=top.get("records"))
    else:
        groups = {}
        for section in ("clinicalData", "referenceData"):
            groups.update(top.get(section, {}).get("itemGroupData", {}))
        if not groups or later_rows:
            raise DataError(NOT_DATASET)
        if len(groups) > 1:
            raise DataError(f"it holds the data sets {show_all(groups)}. Export one to a file of its own.")
        (group,) = groups.values()
        content = Content(columns=group.get("items"), rows=group.get("itemData", []), records=group.get("records"))
    described = isinstance(content.columns, list) and all(isinstance(column, dict) for column in content.columns)
    if not described or not all("name" in column for column in content.columns):
        raise DataError(NOT_DATASET)
    return content


def _lines(text: str, first: int) -> list[list[object]]:
    rows = []
    for number, line in enumerate(text.split("\n"), first):
        if line.strip():
            try:
                rows.append(json.loads(line))
            except json.JSONDecodeError as error:
                raise _not_json(number, error) from None
    return rows


def _not_json(line: int, error: json.JSONDecodeError) -> DataError:
    return DataError(f"line {line} is not JSON ({error.msg}). If the file is cut short, copy it again.")


def _check_rows(content: Content, width: int) -> None:
    if content.records is not None and str(content.records) != str(len(content.rows)):
        raise DataError(f"it states {content.records} records and holds {len(content.rows)}. Export or copy it again.")
    for number, row in enumerate(content.rows, 1):
        if not isinstance(row, list) or len(row) != width:
            raise DataError(f"row {number} is not a list of {width} values, one for each column. Export it again.")


def _column(name: str, kind: str | None, display_format: str | None, cells: list[object]) -> Text | pd.Series:
    if kind in NUMERIC_TYPES:
        numbers = pd.Series([_number(cell, name, row) for row, cell in enumerate(cells, 1)], dtype=float)
        return text_or_typed(with_dates(numbers, display_format))
    if kind == "boolean":
        return pd.Series(cells)
    return Text.of(pd.Series(["" if cell is None else str(cell) for cell in cells], dtype=object))


def _number(cell: object, name: str, row: int) -> float:
    """Read a numeric cell. A decimal is held as text, with a point."""
    if isinstance(cell, int | float):
        return cell
    if cell is None or (isinstance(cell, str) and tidy(cell) in MISSING):
        return np.nan
    if isinstance(cell, str) and NUMBER["."].fullmatch(cell.strip()):
        return float(cell.replace(",", ""))
    raise DataError(f"the numeric column {show(name)} holds {show(cell)} in row {row}. Correct it, or make it null.")
