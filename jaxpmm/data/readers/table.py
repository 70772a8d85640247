"""Choosing rows and columns from a table that has been read, with notes on what reading did."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ...core.aliases import Label
from ...errors import FEW, DataError, show, show_all, warn
from ..selection import Columns, ConditionNote, Where, check_where, chosen_names, describe, find_name, matching_cells
from .missing import MissingCodes, as_numbers
from .typed import Column


class Table:
    """A table that has been read, from which rows and columns are yet to be chosen.

    Attributes:
        names: The columns that were read.
        index: The rows' numbers.
        column: Gives the column of a name.
        missing: The user's codes for missing values.
        attrs: What is known of the table so far, as in a DataFrame's `attrs`.
    """

    def __init__(
        self,
        *,
        names: Sequence[Label],
        index: pd.Index,
        column: Callable[[Label], Column],
        missing: MissingCodes,
        attrs: Mapping[Label, object],
    ) -> None:
        self.names = list(names)
        self.index = index
        self.column = column
        self.missing = missing
        self.attrs = attrs

    def counts(self, name: Label) -> pd.Series:
        """Return how many rows of the whole table hold each value of a column, without the empty ones."""
        name = find_name(self.names, name)
        column = self.column(name)
        rows = pd.Series(np.bincount(column.codes, minlength=len(column.values)), name="count")
        return rows.groupby(column.values.rename(name), sort=False, observed=True).sum()

    def select(self, where: Where | None = None, columns: Columns | None = None) -> pd.DataFrame:
        """Choose columns and rows, as `read_table` describes."""
        log = ReadingLog(self.missing)
        rows = self._rows(where, log)
        kept = {}
        for name in chosen_names(self.names, columns):
            column = self.column(name)
            codes = column.codes[rows]
            kept[name] = pd.Series(column.values.array.take(codes), dtype=column.values.dtype, copy=False)
            log.add(name, column, codes)
            pa.default_memory_pool().release_unused()  # or the pool keeps each column's working space
        index = self.index[rows]
        frame = pd.DataFrame(kept, index=pd.RangeIndex(len(index)), copy=False)
        frame.index = index
        frame.attrs = log.added_to(self.attrs, list(kept))
        return frame

    def _rows(self, where: Where | None, log: "ReadingLog") -> np.ndarray | slice:
        if where is None:
            return slice(None)
        check_where(where)
        keep = np.ones(len(self.index), bool)
        conditions: list[str] = []
        for given, wanted in where.items():
            name = find_name(self.names, given)
            column = self.column(name)
            matches = matching_cells(column.values.rename(name), wanted)[column.codes]
            condition = describe(name, wanted)
            if not (keep & matches).any():
                there = column.values.iloc[np.unique(column.codes[keep])].drop_duplicates()
                raise DataError(
                    f"where: {condition} in none of the rows where {' and '.join(conditions)}. "
                    f"In those it holds {show_all(there.astype(object).where(there.notna(), ''))}."
                )
            conditions.append(condition)
            log.notes.append(ConditionNote.of(name, condition, (keep & ~matches).sum()))
            keep &= matches
        return np.flatnonzero(keep)


class ReadingLog:
    """What reading did to the rows and columns that are kept."""

    def __init__(self, missing: MissingCodes) -> None:
        self.missing = missing
        self.notes: list[str] = []
        self.cells: dict[str, dict[Label, int]] = defaultdict(dict)  # made missing, by code and column
        self.remarks: dict[str, list[Label]] = defaultdict(list)  # the columns of each
        self.numbers: dict[Label, Mapping[str, float]] = {}

    def add(self, name: Label, column: Column, codes: np.ndarray) -> None:
        """Count one column's cells, and warn where a value that is made missing may be real."""
        for code, held in column.made_missing.items():
            if count := int(held[codes].sum()):
                self.cells[code][name] = count
                self._warn_if_real(name, column, code, count)
        for remark in column.remarks:
            self.remarks[remark].append(name)
        if column.numbers:
            self.numbers[name] = column.numbers

    def _warn_if_real(self, name: Label, column: Column, code: str, count: int) -> None:
        what = f"{show(code)} is read as missing in {count:,} cells of column {show(name)}"
        if code == "NA" and column.doubtful_na:
            warn(
                f"{what}, though the file marks missing numbers another way. If it is a label, give missing=['.']; "
                "if not, missing=['.', 'NA']."
            )
        values = column.values.dropna()
        if not self.missing.everywhere or values.dtype.kind not in "iuf" or values.empty:
            return
        for number in as_numbers([code]):
            if values.min() < number < values.max():
                warn(
                    f"{what}, whose other values run from {values.min():g} to {values.max():g}, so it may be a real "
                    f"value. Say which columns have the code, as in missing={{'score': [{code}]}}."
                )

    def added_to(self, earlier: Mapping[Label, object], names: list[Label]) -> dict[Label, object]:
        """Return a DataFrame's `attrs`, with those from before."""
        notes = list(self.notes)
        made_missing: dict[Label, list[str]] = {}
        for code, counts in self.cells.items():
            places = [f"{count:,} in {name}" for name, count in counts.items()]
            if len(places) > FEW:
                places[FEW:] = [f"and more in {len(places) - FEW} other columns"]
            notes.append(f"read {show(code)} as missing ({', '.join(places)})")
            for name in counts:
                made_missing.setdefault(name, []).append(code)
        notes += [f"{remark} in {show_all(columns)}" for remark, columns in self.remarks.items()]

        attrs = dict(earlier)
        earlier_notes = earlier.get("notes")
        attrs["notes"] = (*earlier_notes, *notes) if isinstance(earlier_notes, tuple | list) else tuple(notes)
        by_column: dict[str, Mapping[Label, object]] = {
            "labels": {},
            "value_numbers": self.numbers,
            "missing_codes": made_missing,
        }
        for key, new in by_column.items():
            old = earlier.get(key, {})
            if isinstance(old, dict) and (old or new):
                attrs[key] = {name: value for name, value in {**old, **new}.items() if name in names}
        return attrs
