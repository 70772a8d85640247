"""Choosing the reader for a file, and wording its failures."""

import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ...core import limits
from ...errors import DataError, PmmError, show
from . import dataset_json, delimited, statistical, stream, workbook
from .cells import Text
from .stored import Choice, Stored, header_names, record_numbers, text_or_typed

# The formats of SAS, Stata and SPSS go by pyreadstat's names.
STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
BY_SUFFIX = STATISTICAL | {".json": "json", ".ndjson": "json", ".dsjc": "json"}

# A file's first bytes count for more than its suffix.
SIGNATURE_BYTES = 32
BY_SIGNATURE = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "workbook",  # .xlsx
    b"\xd0\xcf\x11\xe0": "workbook",  # .xls
    b"HEADER RECORD*******LIB": "xport",
}
CPORT = b"**COMPRESSED**"
GZIP = b"\x1f\x8b"


@contextmanager
def failures_of(path: Path) -> Iterator[None]:
    """Make any failure to read a DataError. The readers' messages complete the sentence that is begun here."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, Warning):
        raise
    except BaseException as error:  # each library has errors of its own, and a panic in Rust is no Exception
        raise DataError(f"Cannot read {show(str(path))}: {_cause(error)}") from None


def _cause(error: BaseException) -> str:
    if isinstance(error, PmmError):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "there is no such file."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "there is not enough memory. Keep only what the analysis needs, with columns=."
    if re.search("password|encrypt", str(error), re.IGNORECASE):
        return "it is protected by a password. Save a copy without one."
    return f"it is damaged, cut short or in another format ({error}). Copy or save it again, or save it as CSV."


def _format_of(path: Path) -> str:
    if "\0" in str(path):
        raise DataError("its path has a NUL character in it.")
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise DataError("it is a folder." if stat.S_ISDIR(status.st_mode) else "it is a pipe or a device, not a file.")
    if status.st_size > limits.FILE_BYTES:
        raise DataError(f"it is above the limit of {limits.FILE_GB} GB. Keep only what the analysis needs.")
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    if not start:
        raise DataError("it is empty.")
    if start.startswith(CPORT):
        raise DataError("PROC CPORT wrote it, which only SAS can read. Write it with the XPORT engine.")
    if start.startswith(GZIP) and path.suffix.lower() != ".dsjc":
        raise DataError("it is not text, but compressed with gzip. Unpack it first.")
    for signature, kind in BY_SIGNATURE.items():
        if start.startswith(signature):
            return kind
    return BY_SUFFIX.get(path.suffix.lower(), "text")


def read(path: Path, encoding: str | None, sheet: str | None, choose: Choice) -> Stored:
    """Return the file's table. A format that can leave columns unread reads those that `choose` gives."""
    kind = _format_of(path)
    if kind == "text":
        return stream.read(path, encoding, choose) or delimited.table_of(_text_rows(path, encoding))
    if kind == "workbook":
        return delimited.table_of(workbook.rows_of(path, sheet))
    if kind == "parquet":
        return _parquet(path)
    if kind == "json":
        return dataset_json.read(path, encoding)
    return statistical.read(path, kind, encoding, choose)


def header(path: Path, encoding: str | None, sheet: str | None) -> list[str]:
    """Return the column names, from as little of the file as its format allows."""
    kind = _format_of(path)
    if kind == "text":
        return stream.header(path, encoding) or delimited.header_of(_text_rows(path, encoding)).names
    if kind in STATISTICAL.values():
        return statistical.header(path, kind, encoding)
    return read(path, encoding, sheet, choose=list).names


def _text_rows(path: Path, encoding: str | None) -> Iterator[delimited.Row]:
    return delimited.rows_of(delimited.decode(path.read_bytes(), encoding))


def _parquet(path: Path) -> Stored:
    """Open a Parquet file. A column is read when it is asked for, so that only one is ever whole in memory."""
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        rows = file.metadata.num_rows
        empty = file.schema_arrow.empty_table().to_pandas()
        indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    # pandas stores an index of evenly spaced numbers as a description, and not as a column.
    index_names = [index["name"] for index in indexes if isinstance(index, dict)] or empty.index.names
    in_index = [name for name in index_names if name is not None and name not in empty.columns]
    held = [*in_index, *empty.columns]
    spelled = dict(zip(header_names(held), held))

    def load(name: str) -> Text | pd.Series:
        if spelled[name] in in_index:
            column = pd.Series(pd.read_parquet(path).index.get_level_values(spelled[name]))
        else:
            column = pd.read_parquet(path, columns=[str(spelled[name])]).iloc[:, 0]
        return text_or_typed(column.reset_index(drop=True))

    return Stored(names=list(spelled), index=record_numbers(rows), load=load)
