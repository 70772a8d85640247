"""Checked values from one column of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing, show
from .labels import as_list, locate, loose


def blank_to_missing(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufmM":
        return column
    blanks = [value for value in column.unique().tolist() if isinstance(value, str) and not value.strip()]
    return column.mask(column.isin(blanks)) if blanks else column


def require_complete(column: pd.Series) -> None:
    empty = blank_to_missing(column).isna().to_numpy()
    if empty.any():
        raise DataError(
            f"Column {show(column.name)} is empty in row {listing(column.index[empty])}. Fill it in or remove the row."
        )


def numeric(column: pd.Series) -> np.ndarray:
    """Floats, with NaN for empty cells alone: text and infinities are refused."""
    if column.dtype.kind in "mMc":
        raise DataError(f"Column {show(column.name)} must hold numbers, not {column.dtype} values.")
    column = blank_to_missing(column)
    parsed = column if column.dtype.kind in "biuf" else pd.to_numeric(column.astype(object), errors="coerce")
    values = parsed.to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(values) & column.notna().to_numpy()
    if bad.any():
        # Where one cell kept a column of decimal commas from being read, that cell is the one to name.
        cause = bad & ~column.astype(str).str.fullmatch(r"[+-]?\d+,\d+").to_numpy(bool)
        bad = cause if cause.any() else bad
        first = int(np.argmax(bad))
        what = "is infinite" if np.isinf(values[first]) else f"holds {show(column.iloc[first])}, which is not a number,"
        others = f" ({bad.sum()} rows in all are not finite numbers)" if bad.sum() > 1 else ""
        raise DataError(
            f"Column {show(column.name)} {what} in row {show(column.index[first])}{others}. "
            "Correct the value, or leave the cell empty if it is missing."
        )
    return values


def coded(column: pd.Series, levels: Sequence[Any] | None) -> tuple[np.ndarray, list[Any] | None]:
    """An outcome's numbers; or, if it has levels, their codes and the levels."""
    if levels is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "O":
        levels = column.cat.categories
    if levels is None:
        return numeric(column), None
    levels = as_list(levels)
    if len(levels) < 2 or len({loose(level) for level in levels}) < len(levels):
        raise DataError(f"levels= must list two or more distinct categories, not {listing(levels)}.")
    codes, values = pd.factorize(blank_to_missing(column))
    found = locate(f"category in column {show(column.name)}:", values.tolist(), levels, DataError)
    return np.append(found, np.nan)[codes], levels


def per_subject(column: pd.Series, subject: np.ndarray, subjects: Sequence[Any], fix: str) -> np.ndarray:
    """The one value that each subject's rows hold, or None where they hold none."""
    codes, values = pd.factorize(blank_to_missing(column))
    first = np.full(len(subjects), -1)
    present = codes >= 0
    first[subject[present]] = codes[present]
    clash = np.flatnonzero(present & (codes != first[subject]))
    if clash.size:
        i = subject[clash[0]]
        both = listing([values[codes[clash[0]]], values[first[i]]])
        raise DataError(f"Subject {show(subjects[i])} has more than one value of {show(column.name)}: {both}. {fix}")
    return np.array([*values.tolist(), None], object)[first]
