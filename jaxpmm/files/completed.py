"""Completed data sets as CSV, Parquet or SAS transport files, written a part at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..core.aliases import FilePath, Label
from ..errors import DataError
from .atomic import writing
from .text import write_csv
from .transport import write_transport

LONGEST_DTYPE = len("COMPOSITE")  # which completed ADaM data have, besides the trial's own


class TextValues(NamedTuple):
    """Where all the text of the parts comes from. A transport file fixes each column's width before its first row."""

    table: pd.DataFrame  # the trial's own
    subject: Label  # its subject column, which a bootstrap sample copies under a new name
    levels: list[Label]  # of a categorical outcome, which may be imputed though never observed

    def widths(self) -> dict[Label, int]:
        """Return the most bytes that a value of each column can take."""
        known = {name: _widest([*column.dropna().unique(), *self.levels]) for name, column in self.table.items()}
        known["DTYPE"] = max(known.get("DTYPE", 0), LONGEST_DTYPE)
        return defaultdict(lambda: known[self.subject], known)


def _widest(values: Iterable[object]) -> int:
    return max((len(str(value).encode()) for value in values), default=1)


def write_completed(parts: Iterator[pd.DataFrame], text: TextValues, path: FilePath, overwrite: bool) -> None:
    """Write completed data sets. The suffix of `path` chooses the format. The parts have the same columns."""
    with writing(path, overwrite, (".csv", ".parquet", ".xpt")) as temporary:
        if temporary.suffix == ".csv":
            _write_csv(parts, temporary)
        elif temporary.suffix == ".parquet":
            _write_parquet(parts, temporary)
        else:
            write_transport(parts, temporary, text.widths())


def _write_csv(parts: Iterator[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, part in enumerate(parts):
            write_csv(part, file, header=number == 0)


def _write_parquet(parts: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(_one_type_a_column(part), preserve_index=False) for part in parts)
    try:
        first = next(tables)
        with pq.ParquetWriter(path, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table.cast(first.schema))
    except pa.ArrowException as error:
        raise DataError(f"Parquet cannot hold these data: {error}. Convert that column, or write .csv.") from None


def _one_type_a_column(part: pd.DataFrame) -> pd.DataFrame:
    """Give each column one type.

    Parquet needs text for names, and a type for each column. One of mixed values, or of none, becomes text.
    """
    untyped = [name for name, column in part.items() if pd.api.types.infer_dtype(column).startswith(("mixed", "empty"))]
    return part.astype(dict.fromkeys(untyped, "string")).rename(columns=str)
