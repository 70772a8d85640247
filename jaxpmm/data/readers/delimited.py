"""Rows of text: their encoding, separator and header."""

import codecs
import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import pandas as pd

from ...errors import DataError, show, warn
from .cells import NUMBER, Text
from .stored import Stored, header_names

SAMPLE_ROWS = 200  # from which the separator and the header are told
SAMPLE_CHARACTERS = 2**20
PART_ROWS = 100_000  # held as Python lists at one time
CELL_SHOWN = 40  # characters of a cell, in a message
SEPARATORS = ",\t;|"
DECLARED_SEPARATOR = re.compile(r'"?sep=(?P<separator>.)"?(?=[\r\n])')  # Excel's convention for the first line
END_OF_FILE = "\x1a"  # as DOS programs mark it
UNDECODED = "\ufffd"
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
ENCODING_FIX = "Give its encoding, with read_table(path, encoding=...), --encoding or the plan's encoding key."
Row: TypeAlias = tuple[int, list[str]]  # the line on which it starts, and its cells


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Return a file's text, in the encoding that it shows, or else `encoding`, or else UTF-8 or Windows-1252."""
    stated = evident_encoding(raw) or encoding
    try:
        text = raw.decode(stated or "utf-8")
    except LookupError:
        raise DataError(f"{show(encoding)} is not an encoding. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        text = raw.decode("cp1252", errors="replace")
        binary = "\0" in text
        if stated or (UNDECODED in text and not binary):
            raise DataError(f"line {line} is not text in {stated or 'UTF-8'}. {ENCODING_FIX}") from None
        # Another code page would spell labels differently, but give the same numbers.
        if not binary:
            warn_of_code_page(line)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"it is not text: line {line} has a NUL character. The formats are CSV, TSV, Excel, Parquet, SAS, Stata, "
            "SPSS and Dataset-JSON."
        )
    return text.removesuffix(END_OF_FILE)


def warn_of_code_page(line: int) -> None:
    """Say that the encoding was guessed."""
    warn(f"Line {line} of the file is not UTF-8, so it is read as Windows-1252. Are labels wrong? {ENCODING_FIX}")


def evident_encoding(raw: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, if any."""
    for mark, name in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    if raw[:2].count(0) == 1:  # in UTF-16, one byte of a Latin letter is zero
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None


def _split(text: str, separator: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"the quotation marks from line {line} on do not match ({error}). Correct them.") from None


def rows_of(text: str) -> Iterator[Row]:
    """Return the text's rows, split on the separator that it declares or shows."""
    if declared := DECLARED_SEPARATOR.match(text):
        return _split(text[declared.end() :], declared["separator"], strict=True)
    return _split(text, separator_of(text), strict=True)


def separator_of(text: str) -> str:
    """Return the separator that gives the most rows the same number of cells."""

    def evenness(separator: str) -> tuple[int, bool, int]:
        rows = _split(text[:SAMPLE_CHARACTERS], separator, strict=False)
        widths = [len(cells) for _, cells in itertools.islice(rows, SAMPLE_ROWS) if len(cells) > 1]
        usual_width = max(statistics.multimode(widths), default=0)
        wins_ties = usual_width > 0 and separator != ","  # since commas may be decimal marks
        return widths.count(usual_width), wins_ties, usual_width

    return max(SEPARATORS, key=evenness)


class Header(NamedTuple):
    """The row that names the columns, and the rows after it that are not blank."""

    line: int
    names: list[str]
    notes: tuple[str, ...]
    body: Iterator[Row]


def header_of(rows: Iterable[Row]) -> Header:
    """Find the header among the first rows."""
    remaining = ((line, cells) for line, cells in rows if "".join(cells).strip())
    sample = list(itertools.islice(remaining, SAMPLE_ROWS))
    if not sample:
        raise DataError("it is empty.")
    at = _header_position([cells for _, cells in sample])
    line, cells = sample[at]
    return Header(
        line=line,
        names=header_names(_column_names(cells, line)),
        notes=(f"took row {line} as the header, and skipped the {at} with text above it",) if at else (),
        body=itertools.chain(sample[at + 1 :], remaining),
    )


def table_of(rows: Iterable[Row]) -> Stored:
    """Return the rows under the header, as text, indexed by their lines. Blank rows are skipped."""
    header = header_of(rows)
    width = len(header.names)
    parts = []
    while part := list(itertools.islice(header.body, PART_ROWS)):
        for line, cells in part:
            if len(cells) < width or "".join(cells[width:]).strip():
                raise DataError(
                    f"row {line} has {len(cells)} cells, starting with {show(cells[0][:CELL_SHOWN])}, and the header "
                    f"in row {header.line} names {width}. Correct the row, or remove it if it is not data."
                )
        lines = [line for line, _ in part]
        parts.append(pd.DataFrame([cells[:width] for _, cells in part], index=lines, dtype=str))
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=range(width))
    frame = frame.set_axis(header.names, axis=1)
    return Stored(
        names=header.names, index=frame.index, load=lambda name: Text.of(frame[name]), all_text=True, notes=header.notes
    )


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _width(cells: list[str]) -> int:
    """Return the number of cells, without the empty one that a separator at the end of the line makes."""
    return len(cells) if cells[-1].strip() else len(cells) - 1


def _header_position(sample: list[list[str]]) -> int:
    """Return the first row that is as full as most, which passes over titles."""
    usually_filled = statistics.median_high(map(_filled, sample))
    usual_width = statistics.median_high(map(_width, sample))

    def is_full(cells: list[str]) -> bool:
        names = _filled(cells)
        if len(cells) > 2 and not cells[0].strip():  # R leaves the column of row names without a name
            names += 1
        return names >= usually_filled and len(cells) >= usual_width

    at = next((k for k, cells in enumerate(sample) if is_full(cells)), 0)
    has_number = any(NUMBER["."].fullmatch(cell.strip()) for cell in sample[at])
    if at > 0 and has_number and _filled(sample[at - 1]) > usually_filled / 2:
        return at - 1  # a header with blanks in it, above the first row of data
    return at


def _column_names(header: list[str], line: int) -> list[str]:
    """Return the names up to the last that is filled in. One that is blank before that is numbered."""
    names = [cell.strip() for cell in header]
    if all(any(number.fullmatch(name) for number in NUMBER.values()) for name in names):
        raise DataError(
            f"row {line} holds numbers where the column names should be. Add a header, or check the separator."
        )
    width = max(k for k, name in enumerate(names, 1) if name)
    return [name or f"column {k}" for k, name in enumerate(names[:width], 1)]
