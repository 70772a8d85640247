"""What the reader of each format gives: a table as the file holds it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, show_all
from .cells import Text, tidy

Choice: TypeAlias = Callable[[list[str]], list[str]]  # from the names in the header to those of the columns to read


@dataclass(frozen=True, kw_only=True)
class Stored:
    """A file's table, before its texts become numbers and its codes missing values."""

    names: list[str]  # of every column, read or not
    index: pd.Index  # the rows' numbers in the file
    load: Callable[[str], Text | pd.Series]  # one of the columns that were chosen
    all_text: bool = False  # whether the format has no other type
    labels: Mapping[str, str] = field(default_factory=dict)  # by column
    value_labels: Mapping[str, Mapping[Label, str]] = field(default_factory=dict)  # by column, then by value
    notes: tuple[str, ...] = ()


def check_distinct(names: Iterable[Label]) -> None:
    """Refuse a header with a name in it twice."""
    header = pd.Index(names)
    if header.has_duplicates:
        raise DataError(f"Column {show_all(header[header.duplicated()])} appears twice. Rename one.")


def header_names(header: Iterable[Label]) -> list[str]:
    """Return a file's column names as tidy text."""
    names = [tidy(str(name)) for name in header]
    if not names:
        raise DataError("it has no columns.")
    check_distinct(names)
    return names


def record_numbers(count: int) -> pd.Index:
    """Return the numbers of the rows in a file that has no lines."""
    return pd.RangeIndex(1, count + 1)


def text_or_typed(column: pd.Series) -> Text | pd.Series:
    """Return a column of a format that has types."""
    return Text.of(column) if pd.api.types.infer_dtype(column) == "string" else column
