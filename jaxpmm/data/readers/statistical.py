"""SAS, Stata and SPSS files."""

import codecs
import re
from pathlib import Path
from typing import Protocol

import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, show, show_all, warn
from .date_formats import with_dates
from .delimited import ENCODING_FIX
from .stored import Choice, Stored, header_names, record_numbers, text_or_typed

# A SAS transport file is a series of records.
RECORD_BYTES = 80
DATA_SET_HEADER = b"HEADER RECORD*******MEMB"
ROWS_HEADER = b"HEADER RECORD*******OBS"
ROW_COUNT = slice(48, 63)  # where in that record version 8 may count its rows

ENCODING_FAULT = re.compile("encod|codec|convert string|byte sequence|character set")  # in pyreadstat's messages
DATE_FAULTS = (OverflowError, ValueError)  # of a date beyond Python's years 1 to 9999
SAFE_DATE = 500_000  # days or seconds: from any format's origin, a smaller number is a date within those years
GARBLED = re.compile(r"[^\x00-\x7f]{2}")  # how the characters of other encodings look in Windows-1252


class Metadata(Protocol):
    """What is used here of pyreadstat's account of a file."""

    column_names: list[str]
    column_names_to_labels: dict[str, str | None]
    original_variable_types: dict[str, str | None]
    variable_storage_width: dict[str, int]
    variable_value_labels: dict[str, dict[Label, str]]


class Reader:
    """Calls to pyreadstat on one file. Text that is not UTF-8, and is not declared, is taken as Windows-1252."""

    def __init__(self, path: Path, kind: str, encoding: str | None) -> None:
        self.path = path
        self.kind = kind
        self.encoding = None if encoding is None else _iconv_name(encoding)
        self.guessed = False

    def __call__(self, **options: bool | list[str]) -> tuple[pd.DataFrame, Metadata]:
        import pyreadstat

        try:
            return getattr(pyreadstat, f"read_{self.kind}")(str(self.path), encoding=self.encoding, **options)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not ENCODING_FAULT.search(str(error)):
                raise
            if self.encoding is not None:
                tried = "UTF-8 or Windows-1252" if self.guessed else self.encoding
                raise DataError(f"its text cannot be read as {tried} ({error}). {ENCODING_FIX}") from None
        self.encoding = "CP1252"
        self.guessed = True
        return self(**options)


def _iconv_name(encoding: str) -> str:
    """Return iconv's name for an encoding, which is the one that pyreadstat knows."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return name.removesuffix("-sig").replace("iso8859", "iso-8859").replace("euc_", "euc-").upper()


def header(path: Path, kind: str, encoding: str | None) -> list[str]:
    """Return the column names."""
    _, metadata = Reader(path, kind, encoding)(metadataonly=True)
    return header_names(metadata.column_names)


def read(path: Path, kind: str, encoding: str | None, choose: Choice) -> Stored:
    """Return the chosen columns. `kind` is pyreadstat's name for the format."""
    reader = Reader(path, kind, encoding)
    _, metadata = reader(metadataonly=True)
    names = header_names(metadata.column_names)
    if kind == "xport":
        _check_transport(path.read_bytes(), row_bytes=sum(metadata.variable_storage_width.values()))
    spelled = dict(zip(names, metadata.column_names))
    chosen = choose(names) or names[:1]  # one column gives the number of rows
    frame, metadata, notes = _with_dates(reader, [spelled[name] for name in chosen])
    if kind != "sav":  # pyreadstat knows all of SPSS's formats of a day, and only some of the others'
        for name in frame.columns:
            frame[name] = with_dates(frame[name], metadata.original_variable_types.get(name))
    if reader.guessed:
        notes.append("read the text as Windows-1252, since it is not UTF-8")
        _warn_if_garbled(frame)
    return Stored(
        names=names,
        index=record_numbers(len(frame)),
        load=lambda name: text_or_typed(frame[spelled[name]]),
        labels={name: label for name in chosen if (label := metadata.column_names_to_labels.get(spelled[name]))},
        value_labels={name: metadata.variable_value_labels.get(spelled[name], {}) for name in chosen},
        notes=tuple(notes),
    )


def _with_dates(reader: Reader, names: list[str]) -> tuple[pd.DataFrame, Metadata, list[str]]:
    """Return the columns, the metadata and notes. A column with an impossible date keeps the file's numbers."""
    try:
        frame, metadata = reader(usecols=names)
        return frame, metadata, []
    except DataError:
        raise
    except DATE_FAULTS:
        frame, metadata = reader(usecols=names, disable_datetime_conversion=True)
    impossible = []
    for name, column in frame.select_dtypes("number").items():
        if metadata.original_variable_types.get(name) and column.abs().max() > SAFE_DATE:
            try:
                reader(usecols=[name])
            except DATE_FAULTS:
                impossible.append(name)
    if others := [name for name in names if name not in impossible]:
        converted, _ = reader(usecols=others)
        frame[others] = converted[others]
    return frame, metadata, [f"kept {show_all(impossible)} as numbers, since a date there is beyond the calendar"]


def _warn_if_garbled(frame: pd.DataFrame) -> None:
    """Warn if the text seems to have been read in the wrong encoding.

    A lone accent or micro sign is ordinary, and another code page would give the same numbers.
    """
    for name, column in frame.select_dtypes(exclude="number").items():
        for value in column.unique():
            if isinstance(value, str) and GARBLED.search(value):
                warn(f"Read as Windows-1252, column {show(name)} holds {show(value)}. Is that wrong? {ENCODING_FIX}")
                return


def _check_transport(transport: bytes, row_bytes: int) -> None:
    if transport.count(DATA_SET_HEADER) > 1:
        raise DataError("it holds more than one data set. Export the one that you want to a file of its own.")
    if ROWS_HEADER not in transport or _is_cut_short(transport, row_bytes):
        raise DataError("it is cut short: it ends before its last row does. Copy it again.")


def _is_cut_short(transport: bytes, row_bytes: int) -> bool:
    """Say whether a transport file is cut short.

    A whole transport file has the rows that it states, and fills its last record with blanks.
    """
    start = transport.index(ROWS_HEADER)
    header = transport[start : start + RECORD_BYTES]
    rows, spare_bytes = divmod(len(transport) - start - RECORD_BYTES, row_bytes)
    stated_rows = header[ROW_COUNT].strip()
    too_few_rows = stated_rows.isdigit() and rows < int(stated_rows)
    ends_within_record = len(transport) % RECORD_BYTES != 0
    ends_within_row = transport[len(transport) - spare_bytes :].strip(b" ") != b""
    return too_few_rows or ends_within_record or ends_within_row
