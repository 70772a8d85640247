"""Reading a regular CSV file block by block with pyarrow, in a small part of the time and memory.

The result is that of `delimited`, which takes over as soon as anything is irregular and so words every error. A file is
regular if each line after the header is one row with a cell for each name.
"""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ...errors import DataError
from . import delimited
from .cells import Text, all_match, narrow, tidy
from .stored import Choice, Stored

BLOCK_BYTES = 2**22
HEAD_BYTES = 4 * delimited.SAMPLE_CHARACTERS  # a character takes up to four bytes
BYTEWISE = re.compile(r"utf-8|ascii|cp125\d|iso8859-\d+")  # encodings in which a file can be cut at any line feed
TEXT = pa.dictionary(pa.int32(), pa.string())


class IrregularError(Exception):
    """The file is one for `delimited`."""


class Layout(NamedTuple):
    """What the first lines show."""

    header: delimited.Header
    separator: str
    encoding: str
    body_start: int  # in bytes


class Piece(NamedTuple):
    """One block's part of a column."""

    codes: np.ndarray
    texts: pa.Array


def header(path: Path, encoding: str | None) -> list[str] | None:
    """Return the column names, or None if the first lines are irregular."""
    try:
        return _layout(path, encoding or "utf-8").header.names
    except (IrregularError, UnicodeError):
        return None


def read(path: Path, encoding: str | None, choose: Choice) -> Stored | None:
    """Return the chosen columns, or None if the file is irregular."""
    try:
        try:
            return _read(path, _layout(path, encoding or "utf-8"), choose)
        except UnicodeError:
            if encoding is not None:
                return None
        stored = _read(path, _layout(path, "cp1252"), choose)
    except (IrregularError, UnicodeError):
        return None
    delimited.warn_of_code_page(_first_line_not_utf8(path))
    return stored


def _first_line_not_utf8(path: Path) -> int:
    with path.open("rb") as file:
        return next(k for k, line in enumerate(file, 1) if line.decode(errors="ignore").encode() != line)


def _layout(path: Path, encoding: str) -> Layout:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES) + file.readline()
    try:
        encoding = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise IrregularError from None
    evident = delimited.evident_encoding(head)
    marked_as_stated = evident == "utf-8-sig" and encoding == "utf-8"
    if not BYTEWISE.fullmatch(encoding) or (evident and not marked_as_stated):
        raise IrregularError
    text = head.decode(evident or encoding)
    if "\0" in text or delimited.END_OF_FILE in text or delimited.DECLARED_SEPARATOR.match(text):
        raise IrregularError
    try:
        header = delimited.header_of(delimited.rows_of(text))
    except DataError:
        raise IrregularError from None
    *above, body = head.split(b"\n", header.line)
    first_row = next(header.body, None)
    lines_are_rows = len(above) == header.line and not any(b"\r" in line[:-1] for line in above)
    if first_row is None or first_row[0] != header.line + 1 or not lines_are_rows:
        raise IrregularError
    separator = delimited.separator_of(text)
    return Layout(header=header, separator=separator, encoding=encoding, body_start=len(head) - len(body))


def _read(path: Path, layout: Layout, choose: Choice) -> Stored:
    names = layout.header.names
    pieces: dict[str, list[Piece]] = {name: [] for name in choose(names)}
    rows = 0
    for block in _blocks(path, layout):
        table = _parse(block, layout, list(pieces))
        rows += table.num_rows
        for name, column in pieces.items():
            for chunk in table[name].chunks:
                codes = narrow(chunk.indices.to_numpy(), len(chunk.dictionary))
                column.append(Piece(codes=codes, texts=chunk.dictionary))
    texts = {name: _joined(pieces.pop(name)) for name in list(pieces)}
    pa.default_memory_pool().release_unused()
    first = layout.header.line + 1
    index = pd.RangeIndex(first, first + rows)
    return Stored(names=names, index=index, load=texts.pop, all_text=True, notes=layout.header.notes)


def _blocks(path: Path, layout: Layout) -> Iterator[bytes]:
    """Yield whole lines in UTF-8, without the blank ones that end the file."""
    with path.open("rb") as file:
        file.seek(layout.body_start)
        while block := file.read(BLOCK_BYTES) + file.readline():
            if not file.peek(1):
                block = block.rstrip(b"\r\n") + b"\n"
            if b"\0" in block or delimited.END_OF_FILE.encode() in block:
                raise IrregularError
            yield block if block.isascii() else block.decode(layout.encoding).encode()


def _parse(block: bytes, layout: Layout, chosen: list[str]) -> pa.Table:
    names = layout.header.names
    if b'"' in block and not all_match(pa.array([block], pa.binary()), _plain_quoting(layout.separator)):
        raise IrregularError
    included = list(dict.fromkeys([names[0], *chosen]))  # the first shows which rows may be blank
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            csv.ConvertOptions(include_columns=included, column_types=dict.fromkeys(included, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        raise IrregularError from None
    line_feeds = np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))
    if table.num_rows != line_feeds or _has_blank_row(block, table[names[0]], layout.separator):
        raise IrregularError
    return table


def _plain_quoting(separator: str) -> str:
    """Return the lines on which pyarrow and Python agree: quotation marks enclose a whole cell, within one line."""
    quoted = r'"(?:[^"\r\n]|"")*"'
    bare = rf' *(?:[^" {separator}\r\n][^{separator}\r\n]*)?'
    return rf"(?:(?:{quoted}|{bare})(?:[{separator}]|\r?\n))*"


def _has_blank_row(block: bytes, first_column: pa.ChunkedArray, separator: str) -> bool:
    lengths = [pc.utf8_length(pc.utf8_trim_whitespace(chunk.dictionary)) for chunk in first_column.chunks]
    if all(pc.min(length).as_py() for length in lengths):
        return False
    lines = block.decode().split("\n")[:-1]
    return not all(tidy(line.replace(separator, "").replace('"', "")) for line in lines)


def _joined(pieces: list[Piece]) -> Text:
    """Return one column from its pieces. Finding the values that they share is worth it only if values repeat."""
    texts = pa.concat_arrays([piece.texts for piece in pieces])
    positions = np.arange(len(texts))
    if 2 * len(texts) < sum(len(piece.codes) for piece in pieces):
        shared = texts.dictionary_encode()
        positions = shared.indices.to_numpy()
        texts = shared.dictionary
    positions = narrow(positions, len(texts))
    codes = []
    start = 0
    for piece in pieces:
        codes.append(positions[start:][piece.codes])
        start += len(piece.texts)
    return Text(np.concatenate(codes), texts)
