"""Completed data sets as a SAS transport file: version 5 if the names and values are short enough, else version 8.

pyreadstat writes whole files, so each part is written by itself and its records are copied. A first row of the widest
text, which is not copied, gives every part the same layout.
"""

import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple, NoReturn

import pandas as pd

from ..core.aliases import Label
from ..errors import DataError, show

# The format's sizes, in bytes.
RECORD = 80
LONGEST_NAME = 32
LONGEST_LABEL = 40
LONGEST_NAME_IN_VERSION_5 = 8
LONGEST_TEXT_IN_VERSION_5 = 200
ROW_COUNT_FIELD = 32  # the end of version 8's last header, which starts with the number of rows
ROW_COUNT_DIGITS = 15

LAST_HEADER = b"HEADER RECORD*******OBS"
RESERVED = ("_N_", "_ERROR_", "_NUMERIC_", "_CHARACTER_", "_ALL_")  # names that SAS keeps for itself
PROBE_BYTES = 2**20  # more than a disk that has just refused a write has room for


class Encoded(NamedTuple):
    """One part, as a transport file holds it."""

    headers: bytes
    rows: bytes
    version: int


def write_transport(parts: Iterator[pd.DataFrame], path: Path, widths: Mapping[Label, int]) -> None:
    """Write a SAS transport file. `widths` has the most bytes that a value of each text column can take."""
    rows = 0
    with path.open("wb") as file, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        for number, part in enumerate(parts):
            encoded = _encode(part, widths, scratch=Path(folder) / "part.xpt")
            if number == 0:
                file.write(encoded.headers)
            file.write(encoded.rows)
            rows += len(part)
        file.write(b" " * (-file.tell() % RECORD))
        if encoded.version == 8:
            file.seek(len(encoded.headers) - ROW_COUNT_FIELD)
            file.write(str(rows).rjust(ROW_COUNT_DIGITS).ljust(ROW_COUNT_FIELD).encode())


def _encode(part: pd.DataFrame, widths: Mapping[Label, int], scratch: Path) -> Encoded:
    import pyreadstat

    names = _sas_names(list(part.columns))
    table = pd.concat([part.iloc[:1], part], ignore_index=True)
    widest_text = 0
    for name, column in table.items():
        if column.dtype.kind in "biuf":
            table[name] = column.astype(float)
        else:
            table[name] = ["x" * widths[name], *column.astype("string").fillna("").iloc[1:]]
            widest_text = max(widest_text, widths[name])
    is_short = max(map(len, names)) <= LONGEST_NAME_IN_VERSION_5 and widest_text <= LONGEST_TEXT_IN_VERSION_5
    version: Literal[5, 8] = 5 if is_short else 8
    try:
        pyreadstat.write_xport(
            table.set_axis(names, axis=1),
            str(scratch),
            table_name="IMPUTED",
            column_labels=[str(name).encode()[:LONGEST_LABEL].decode(errors="ignore") for name in part.columns],
            file_format_version=version,
        )
        _, metadata = pyreadstat.read_xport(str(scratch), metadataonly=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        _refuse(scratch, str(error))

    row_bytes = sum(metadata.variable_storage_width.values())
    content = scratch.read_bytes()
    start = content.find(LAST_HEADER) + RECORD
    rows = content[start + row_bytes : start + row_bytes * len(table)]
    if LAST_HEADER not in content or len(rows) != row_bytes * len(part):
        _refuse(scratch, "it was cut short")
    return Encoded(headers=content[:start], rows=rows, version=version)


def _refuse(scratch: Path, problem: str) -> NoReturn:
    """Raise the reason for a failed write.

    pyreadstat does not say why a write failed. If the disk is the cause, writing more raises the system's error.
    """
    with scratch.open("ab") as file:
        file.write(bytes(PROBE_BYTES))
    raise DataError(f"Could not write the SAS transport file: {problem}. Write .csv or .parquet instead.")


def _sas_name(column: Label, number: int) -> str:
    """Return a name in a script that SAS's names cannot spell becomes the column's number. Its label keeps the text."""
    letters = [character for character in str(column) if character.isalpha()]
    if not str(column) or (letters and not any(letter.isascii() for letter in letters)):
        return f"COL{number}"
    return re.sub(r"\W|^(?=\d)", "_", str(column), flags=re.ASCII)[:LONGEST_NAME]


def _sas_names(columns: list[Label]) -> list[str]:
    """Choose SAS names for the columns.

    The first column numbers the imputations, the last flags the imputed values, and the rest are the user's.
    """
    own = [_sas_name(column, number) for number, column in enumerate(columns[1:-1], 2)]
    names = ["IMPUTNUM", *own, "IMPUTED"]
    taken = set()
    for column, name in zip(columns, names):
        if name.upper() in RESERVED:
            raise DataError(f"Column {show(column)} would have the name {name}, which SAS reserves. Rename it.")
        if name.upper() in taken:
            raise DataError(f"Column {show(column)} would share the SAS name {name} with another. Rename one.")
        taken.add(name.upper())
    return names
