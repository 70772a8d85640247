"""Tables from DataFrames and files."""

import functools
import os
from pathlib import Path
from typing import Protocol, TypeAlias

import pandas as pd

from ..core.aliases import FilePath, Label
from ..core.keywords import guarded
from ..errors import DataError, check_choice, check_type, quiet, show
from .readers import formats
from .readers.missing import Missing, MissingCodes, as_numbers
from .readers.stored import Choice, check_distinct
from .readers.table import Table
from .readers.typed import Column, Typer
from .selection import Columns, Where, check_where, chosen_names, find_name, matching_names

R_INTEGER_NA = -(2**31)


class Convertible(Protocol):
    """A table of another library, such as a Polars DataFrame."""

    def to_pandas(self) -> pd.DataFrame: ...


class Lazy(Protocol):
    """A query that gives a table, such as a Polars LazyFrame."""

    def collect_schema(self) -> object: ...

    def collect(self) -> Convertible: ...


Source: TypeAlias = pd.DataFrame | Convertible | Lazy | FilePath | Table


@guarded
def read_table(
    source: Source,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Missing | None = None,
    where: Where | None = None,
    columns: Columns | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SAS, Stata, SPSS or CDISC Dataset-JSON file, or some of its rows and columns.

    Args:
        source: The file's path. A pandas or Polars DataFrame is copied.
        encoding: The encoding of its text, such as "cp1252". The default is what the file declares, or UTF-8.
        decimal: The decimal mark, "." or ",". By default it is told from the numbers, and a doubt is an error.
        sheet: The sheet of a workbook that has several.
        missing: The texts or numbers that mean a missing value, in any column, or a dict of them by column. They
            replace the usual ones, such as "NA" and ".". An empty cell is always missing.
        where: The rows to keep, as a dict from a column to a value or a list of values. Case and spacing do not
            matter, and "" or None matches an empty cell. A row must meet every condition.
        columns: The columns to keep: their names, or a function that says of a name whether to keep it.

    Returns:
        A DataFrame, whose index numbers the file's rows. Its `attrs["notes"]` say what was left out or made missing,
        and `attrs["labels"]` holds the columns' labels, if the file has any.

    Example:
        >>> pd.DataFrame({"subject": [1, 2], "score": [7.5, -99]}).to_csv("scores.csv", index=False)
        >>> pmm.read_table("scores.csv", missing=[-99])["score"].tolist()
        [7.5, nan]
    """
    if where is not None:
        check_where(where)

    _check_options(encoding, decimal)
    if isinstance(source, str | os.PathLike):
        choose = functools.partial(_needed, columns=columns, where=where)
        table = _open_file(_path(source), choose, encoding=encoding, decimal=decimal, sheet=sheet, missing=missing)
    elif isinstance(source, Table):
        table = source
    elif missing is None and where is None and columns is None:
        frame = _as_pandas(source).copy()
        frame.attrs.setdefault("notes", ())
        return frame
    else:
        table = _open_frame(_as_pandas(source), missing)
    return table.select(where=where, columns=columns)


def column_names(
    source: Source, *, encoding: str | None = None, sheet: str | None = None, **others: object
) -> list[Label]:
    """Return the names in a table's header. It takes the options of `read_table`, and the others do not bear on it."""
    _check_options(encoding, decimal=None)
    if isinstance(source, Table):
        return list(source.names)
    if not isinstance(source, str | os.PathLike):
        return list(_as_pandas(source).columns)
    path = _path(source)
    with formats.failures_of(path), quiet():  # reading the table will warn
        return list(formats.header(path, encoding, sheet))


def open_table(
    source: Source,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Missing | None = None,
    columns: Columns | None = None,
) -> Table:
    """Read a table once, to count its values and choose from it. The options are those of `read_table`."""
    _check_options(encoding, decimal)
    if isinstance(source, Table):  # a plan opens its file itself, with its own options
        return source
    if isinstance(source, str | os.PathLike):
        choose = functools.partial(_needed, columns=columns, where=None)
        return _open_file(_path(source), choose, encoding=encoding, decimal=decimal, sheet=sheet, missing=missing)
    return _open_frame(_as_pandas(source), missing)


def _needed(names: list[str], columns: Columns | None, where: Where | None) -> list[str]:
    """Return the columns to keep, and those that choose the rows."""
    wanted = {*chosen_names(names, columns), *chosen_names(names, list(where or {}))}
    return [name for name in names if name in wanted]


def _check_options(encoding: str | None, decimal: str | None) -> None:
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if encoding is not None:
        check_type("encoding", encoding, str, "a name such as 'cp1252'")


def _path(source: FilePath) -> Path:
    """Expand a leading ~ in a path.

    Unlike Path.expanduser, this leaves a name such as Excel's ~$trial.xlsx as it is.
    """
    text = os.fsdecode(source)
    return Path(text if "\0" in text else os.path.expanduser(text))


def _as_pandas(source: pd.DataFrame | Convertible | Lazy) -> pd.DataFrame:
    try:
        frame = _converted(source)
    except Exception as error:  # the other library's own
        raise DataError(f"Cannot make a pandas table of the {type(source).__name__}: {error}") from None
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"Expected a DataFrame or the path of a file, not a {type(source).__name__}.")
    check_distinct(frame.columns)
    _refuse_integer_na(frame)
    return frame


def _refuse_integer_na(frame: pd.DataFrame) -> None:
    """Refuse R's integer NA.

    R stores an integer NA as the least 32-bit integer, and reticulate can pass that on as a number.
    """
    for name, column in frame.items():
        if column.dtype.kind == "i" and (column == R_INTEGER_NA).any():
            raise DataError(
                f"Column {show(name)} holds {R_INTEGER_NA}, which is how R stores an integer NA. In R, convert the "
                "column with as.numeric(), or the frame with to_pandas() from the manual's page on R."
            )


def _converted(source: pd.DataFrame | Convertible | Lazy) -> object:
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "to_pandas"):
        return source.to_pandas()
    if hasattr(source, "collect_schema"):
        return source.collect().to_pandas()
    return source


def _open_frame(frame: pd.DataFrame, missing: Missing | None) -> Table:
    """Open a DataFrame as a table, with its types kept."""
    names = list(frame.columns)
    codes = MissingCodes(missing, names)
    numbers = frame.attrs.get("value_numbers", {})

    def column(name: Label) -> Column:
        given = codes.given(name) or []
        labelled = [label for label, number in numbers.get(name, {}).items() if number in as_numbers(given)]
        return Column.of(frame[name]).without([*given, *labelled])

    return Table(names=names, index=frame.index, column=column, missing=codes, attrs=frame.attrs)


def _open_file(
    path: Path, choose: Choice, *, encoding: str | None, decimal: str | None, sheet: str | None, missing: Missing | None
) -> Table:
    with formats.failures_of(path):
        stored = formats.read(path, encoding, sheet, choose)
        codes = MissingCodes(missing, stored.names)
        names = choose(stored.names)
        typer = Typer(stored, names, decimal, codes)
        if typer.needs_every_column:
            with quiet():  # the first reading has warned
                typer = Typer(formats.read(path, encoding, sheet, choose=list), stored.names, decimal, codes)

    def column(name: Label) -> Column:
        with formats.failures_of(path):
            return typer.column(str(name))

    attrs: dict[Label, object] = {"notes": stored.notes, "labels": dict(stored.labels)}
    # The other formats' columns are typed afresh, so that the rows that are not chosen are never all in memory.
    typed = functools.cache(column) if stored.all_text else column
    return Table(names=names, index=stored.index, column=typed, missing=codes, attrs=attrs)


def matching_columns(frame: pd.DataFrame, name: Label) -> list[Label]:
    """Find the columns with this name or, failing that, those that differ from it in case, spaces, dots and underscores
    alone."""
    return matching_names(frame.columns, name)


def find_column(frame: pd.DataFrame, name: Label, table: str = "the data") -> Label:
    """Return the column that `name` means."""
    return find_name(frame.columns, name, table)
