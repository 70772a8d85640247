"""Rows of text: their encoding, separator and header."""

import codecs
import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

import pandas as pd

from ..errors import DataError, show, warn
from .cells import NUMBER

SAMPLE, PART = 200, 100_000
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
ENCODING_FIX = "Give its encoding, with read_table(path, encoding=...), --encoding or the plan's encoding key."
Row = tuple[int, list[str]]


def decode(raw: bytes, encoding: str | None = None) -> str:
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:2].count(0) == 1:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(f"{show(encoding)} is not an encoding. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        text = raw.decode("cp1252", errors="replace")
        if marked or encoding or ("\ufffd" in text and "\0" not in text):
            raise DataError(f"line {line} is not text in {marked or encoding or 'UTF-8'}. {ENCODING_FIX}") from None
        # Another code page would spell labels differently, but give the same numbers.
        if "\0" not in text:
            warn(
                f"Line {line} of the file is not UTF-8, so it is read as Windows-1252. Are labels wrong? {ENCODING_FIX}"
            )
    if "\0" in text:
        raise DataError("it is not text. The formats are CSV, TSV, Excel, Parquet, SAS, Stata and SPSS.")
    return text.removesuffix("\x1a")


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


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def rows_of(text: str) -> Iterator[Row]:
    """Split on the separator that gives the most rows the same number of cells."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        return _split(text[declared.end() :], declared[1], True)

    def evenness(separator: str) -> tuple[int, bool, int]:
        rows = itertools.islice(_split(text[: 2**20], separator, False), SAMPLE)
        widths = [len(cells) for _, cells in rows if len(cells) > 1]
        width = max(statistics.multimode(widths), default=0)
        return widths.count(width), bool(width) and separator != ",", width

    return _split(text, max(",\t;|", key=evenness), True)


def table_of(rows: Iterable[Row]) -> pd.DataFrame:
    """The rows under the header, which is the first that is as full as most. Blank rows are skipped."""
    remaining = (row for row in rows if "".join(row[1]).strip())
    sample = list(itertools.islice(remaining, SAMPLE))
    if not sample:
        raise DataError("it is empty.")
    filled = statistics.median_high(_filled(cells) for _, cells in sample)
    width = statistics.median_high(len(cells) - (not cells[-1].strip()) for _, cells in sample)

    def is_header(cells: list[str]) -> bool:  # R leaves the column of row names without a name
        return _filled(cells) + (len(cells) > 2 and not cells[0].strip()) >= filled and len(cells) >= width

    at = next((k for k, (_, cells) in enumerate(sample) if is_header(cells)), 0)
    if (
        at
        and any(NUMBER["."].fullmatch(cell.strip()) for cell in sample[at][1])
        and _filled(sample[at - 1][1]) > filled / 2
    ):
        at -= 1  # a header with blanks in it, above the first row of data
    top, header = sample[at]
    if all(any(number.fullmatch(cell.strip()) for number in NUMBER.values()) for cell in header):
        raise DataError(
            f"row {top} holds numbers where the column names should be. Add a header, or check the separator."
        )
    named = max(k for k, cell in enumerate(header) if cell.strip()) + 1
    body, parts = itertools.chain(sample[at + 1 :], remaining), []
    while part := list(itertools.islice(body, PART)):
        for line, cells in part:
            if len(cells) < named or "".join(cells[named:]).strip():
                raise DataError(
                    f"row {line} has {len(cells)} cells, starting with {show(cells[0][:40])}, and the header in row "
                    f"{top} names {named}. Correct the row, or remove it if it is not data."
                )
        parts.append(pd.DataFrame([cells[:named] for _, cells in part], [line for line, _ in part], dtype=str))
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=range(named))
    return frame.set_axis([name.strip() or f"column {k}" for k, name in enumerate(header[:named], 1)], axis=1)
