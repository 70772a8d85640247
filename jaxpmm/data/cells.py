"""From a file's cells to labels, numbers and missing values. Text that is no number stays text."""

import re
import string
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, show

SPECIAL = [f".{letter}" for letter in string.ascii_letters + "_"]  # SAS's and Stata's
MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", *SPECIAL])
INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_NUMBER = r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
NUMBER = {mark: re.compile(_NUMBER.format(mark=mark, group=group), re.ASCII) for mark, group in (".,", ",.")}


def tidy(text: str) -> str:
    if text.isascii():
        return text.strip()
    text = INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return re.sub("[\u00a0\u202f]", " ", text).strip()


class Text:
    """A column of text, held as its distinct values."""

    def __init__(self, column: pd.Series, blanks: Any) -> None:
        self.column, (self.codes, values) = column, pd.factorize(column)
        self.values: list[str | None] = [None if (text := tidy(value)) in blanks else text for value in values.tolist()]
        self.present = [value.replace("\u2212", "-") for value in self.values if value is not None]
        self.marks = [mark for mark, number in NUMBER.items() if all(map(number.fullmatch, self.present))]

    def having(self, mark: str) -> str | None:
        return next((value for value in self.present if mark in value), None)

    def spread(self, values: list[Any], dtype: Any) -> pd.Series:
        return pd.Series(np.array([*values, None], object)[self.codes], self.column.index).astype(dtype)

    def as_text(self) -> pd.Series:
        return self.spread(self.values, object).infer_objects()

    def converted(self, decimal: str | None, commas: bool) -> pd.Series:
        """`commas` says that another column has decimal commas beyond doubt."""
        marks = self.marks if decimal is None else [mark for mark in self.marks if mark == decimal]
        if not marks:
            if decimal == "," and self.marks:
                raise self.unclear(self.having("."), "has no decimal comma")
            return self.as_text()
        mark = marks[0]
        if len(marks) == 2:
            point, comma = self.having("."), self.having(",")
            if (comma and (point or not commas)) or (point and commas):
                raise self.unclear(comma or point, "may have a decimal mark or a thousands separator")
            mark = "," if comma else "."
        plain = str.maketrans({".": None, ",": None, " ": None, "'": None, "\u2212": "-"} | {mark: "."})
        digits = [None if value is None else value.translate(plain) for value in self.values]
        whole = [value for value in digits if value is not None and value.lstrip("+-").isdigit()]
        # Leading zeros, or more digits than a float holds, mark an identifier.
        if len(whole) == len(self.present) and any((len(v) > 1 and v[0] == "0") or len(v) > 15 for v in whole):
            return self.as_text()
        return whole_numbers(self.spread([None if value is None else float(value) for value in digits], float))

    def unclear(self, value: str | None, why: str) -> DataError:
        row = self.column.index[
            np.argmax(self.codes == [(v or "").replace("\u2212", "-") for v in self.values].index(value or ""))
        ]
        return DataError(
            f"{show(value)} in column {show(self.column.name)}, row {row}, {why}. Say which mark is the decimal one, "
            "with read_table(path, decimal=...), --decimal or the plan's decimal key."
        )


def whole_numbers(column: pd.Series) -> pd.Series:
    """Integers where a file stores them as floats, so that visit 4 is not shown as 4.0."""
    values = column.to_numpy(float, na_value=np.nan)
    return column.astype("int64") if ((values == np.round(values)) & (np.abs(values) < 2**53)).all() else column


def typed(frame: pd.DataFrame, all_text: bool, decimal: str | None, blanks: Any) -> pd.DataFrame:
    """In a file that has types of its own, text stays text."""
    columns = [column for _, column in frame.items()]
    texts = {
        k: Text(column, blanks) for k, column in enumerate(columns) if pd.api.types.infer_dtype(column) == "string"
    }
    commas = any(text.marks == [","] for text in texts.values())
    for k, column in enumerate(columns):
        if k in texts:
            columns[k] = texts[k].converted(decimal, commas) if all_text else texts[k].as_text()
        elif column.dtype.kind == "f":
            columns[k] = whole_numbers(column)
    if not columns:
        raise DataError("it has no columns.")
    return pd.concat(columns, axis=1).set_axis([tidy(str(name)) for name in frame.columns], axis=1)
