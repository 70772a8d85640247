"""Tables from DataFrames and files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .. import limits
from ..errors import DataError, PmmError, check_choice, check_type, listing, show, unknown
from . import formats
from .cells import MISSING, typed
from .labels import as_list

Source = Any  # a pandas or Polars DataFrame, or a path


def read_table(
    source: Source,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """A CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file as a DataFrame, whose index numbers the file's rows.

    The options settle what a file can leave ambiguous: its `encoding`, its `decimal` mark, the Excel `sheet`, and the
    texts or numbers that mean `missing`, in any column.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if encoding is not None:
        check_type("encoding", encoding, str, "a name such as 'cp1252'")
    codes = [] if missing is None else [str(code) for code in as_list(missing)]
    if isinstance(source, str | os.PathLike):
        frame = _read_file(
            Path(source).expanduser(), encoding, decimal, sheet, MISSING if missing is None else {"", *codes}
        )
    elif isinstance(source, pd.DataFrame):
        frame = source.copy()
    elif hasattr(source, "to_pandas") or hasattr(source, "collect_schema"):
        frame = (source if hasattr(source, "to_pandas") else source.collect()).to_pandas()
    else:
        raise DataError(f"Expected a DataFrame or the path of a file, not a {type(source).__name__}.")
    if frame.columns.has_duplicates:
        raise DataError(f"Column {listing(frame.columns[frame.columns.duplicated()])} appears twice. Rename one.")
    if codes:
        numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().tolist()
        frame = frame.apply(lambda column: column.mask(column.isin([*codes, *numbers])))
    return frame


def _read_file(path: Path, encoding: str | None, decimal: str | None, sheet: str | None, blanks: Any) -> pd.DataFrame:
    try:
        if not path.is_file():
            raise DataError("it is a folder." if path.is_dir() else "there is no such file.")
        if path.stat().st_size > limits.FILE_BYTES:
            raise DataError(
                f"it is above the limit of {limits.FILE_BYTES >> 30} GB. Keep only what the analysis needs."
            )
        frame, all_text = formats.read(path, encoding, sheet)
        return typed(frame, all_text, decimal, blanks)
    except OSError as error:
        raise DataError(f"Cannot read {show(str(path))}: {error.strerror or error}.") from None
    except PmmError as error:
        raise DataError(f"Cannot read {show(str(path))}: {error}") from None


def _spelling(name: Any) -> str:
    return re.sub(r"[\s._]+", " ", str(name)).strip().casefold()


def matching_columns(frame: pd.DataFrame, name: Any) -> list[Any]:
    """Those with this name or, failing that, those that differ from it in case, spaces, dots and underscores alone."""
    exact = [column for column in frame.columns if str(column) == str(name)]
    return exact[:1] or [column for column in frame.columns if _spelling(column) == _spelling(name)]


def find_column(frame: pd.DataFrame, name: Any, table: str = "the data") -> Any:
    """The column that `name` means."""
    matches = matching_columns(frame, name)
    if len(matches) > 1:
        raise DataError(f"{show(name)} could mean any of the columns {listing(matches)} in {table}. Spell it exactly.")
    if not matches:
        raise DataError(unknown(f"column in {table}:", name, frame.columns))
    return matches[0]
