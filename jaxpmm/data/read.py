"""Tables from DataFrames and files."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import DataError, listing, unknown

Source = pd.DataFrame | str | os.PathLike


def read_table(source: Source) -> pd.DataFrame:
    """A DataFrame of our own, whose index names each row as an error message should."""
    if isinstance(source, pd.DataFrame):
        frame = source.copy()
    elif isinstance(source, str | os.PathLike):
        frame = _read_csv(Path(source))
    else:
        raise DataError(f"Expected a DataFrame or the path of a file, not a {type(source).__name__}.")
    if frame.columns.has_duplicates:
        raise DataError(f"Column {listing(frame.columns[frame.columns.duplicated()])} appears twice. Rename one.")
    return frame


def _read_csv(path: Path) -> pd.DataFrame:
    try:
        frame = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=["", "NA", ".", "NaN"])
    except (OSError, UnicodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DataError(f"Cannot read {path}: {error}") from None
    frame.index += 2
    for name, column in frame.items():
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.count() == column.count() and not column.str.match(r"0\d").any():
            frame[name] = column.astype(float) if numbers.dtype.kind == "f" else numbers
    return frame


def find_column(frame: pd.DataFrame, name: Any, table: str = "the data") -> Any:
    """The column that `name` means."""
    if pd.api.types.is_hashable(name) and name in frame.columns:
        return name
    matches = [column for column in frame.columns if str(column) == str(name)]
    if matches:
        return matches[0]
    raise DataError(unknown(f"column in {table}:", name, frame.columns))
