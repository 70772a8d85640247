"""Checked values from one column of a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..errors import DataError, show, show_all
from .labels import as_list, locate, loose

ABSENT = -1  # the code of an empty cell or of no row. As an index, it picks a value that is appended for the purpose.

MOST_WORDS = 30  # that an outcome may have as its categories

# NumPy's codes for kinds of values.
REAL_KINDS = "biuf"
TEXTLESS_KINDS = "biufmM"  # also durations and dates
UNREAL_KINDS = "mMc"  # durations, dates and complex numbers


def blank_to_missing(column: pd.Series) -> pd.Series:
    """Return the column, with texts that are empty or all spaces as missing values."""
    if column.dtype.kind in TEXTLESS_KINDS:
        return column
    blanks = [value for value in column.unique().tolist() if isinstance(value, str) and not value.strip()]
    return column.mask(column.isin(blanks)) if blanks else column


def require_complete(column: pd.Series) -> None:
    """Refuse a column with an empty cell."""
    empty = blank_to_missing(column).isna().to_numpy()
    if empty.any():
        codes = column.attrs.get("missing_codes", {}).get(column.name)
        if codes:
            raise DataError(
                f"Column {show(column.name)} is empty in row {show_all(column.index[empty])}, after {show_all(codes)} "
                "was read as missing. If that is a real value here, say which columns have codes, as in "
                f"missing={{'score': [-99], {show(column.name)}: []}}. If not, fill it in or remove the row."
            )
        raise DataError(
            f"Column {show(column.name)} is empty in row {show_all(column.index[empty])}. Fill it in or remove the row."
        )


def numeric(column: pd.Series) -> np.ndarray:
    """Read a column as floats, with NaN for empty cells alone. Text and infinities are refused."""
    if column.dtype.kind in UNREAL_KINDS:
        raise DataError(f"Column {show(column.name)} must hold numbers, not {column.dtype} values.")
    column = blank_to_missing(column)
    parsed = column if column.dtype.kind in REAL_KINDS else pd.to_numeric(column.astype(object), errors="coerce")
    values = parsed.to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(values) & column.notna().to_numpy()
    if bad.any():
        raise _not_finite(column, values, bad)
    return values


def _not_finite(column: pd.Series, values: np.ndarray, bad: np.ndarray) -> DataError:
    # Where one cell kept a column of decimal commas from being read, that cell is the one to name.
    decimal_comma = column.astype(str).str.fullmatch(r"[+-]?\d+,\d+").to_numpy(bool)
    if (bad & ~decimal_comma).any():
        bad = bad & ~decimal_comma
    first = int(np.argmax(bad))
    what = "is infinite" if np.isinf(values[first]) else f"holds {show(column.iloc[first])}, which is not a number,"
    others = f" ({bad.sum()} rows in all are not finite numbers)" if bad.sum() > 1 else ""
    return DataError(
        f"Column {show(column.name)} {what} in row {show(column.index[first])}{others}. "
        "Correct the value, or leave the cell empty if it is missing."
    )


def outcome_numbers(column: pd.Series) -> np.ndarray:
    """Read an outcome as `numeric` does. A column of a few words is told how to become categories."""
    if column.dtype.kind not in TEXTLESS_KINDS:
        words = pd.Series(blank_to_missing(column).dropna().unique(), dtype=object)
        is_word = words.astype(str).str.contains(r"[^\W\d_]") & pd.to_numeric(words, errors="coerce").isna()
        if 1 < len(words) <= MOST_WORDS and is_word.all():
            raise DataError(
                f"Column {show(column.name)} holds {show_all(words)}, each of which is not a number. If they are "
                "the outcome's categories, list them in order with levels=[...]."
            )
    return numeric(column)


def coded(column: pd.Series, levels: Sequence[Label] | None) -> tuple[np.ndarray, list[Label] | None]:
    """Return an outcome's numbers; or, if it has levels, their codes and the levels."""
    if levels is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "O":
        levels = column.cat.categories
    if levels is None:
        return outcome_numbers(column), None
    levels = as_list(levels)
    if len(levels) < 2 or len({loose(level) for level in levels}) < len(levels):
        raise DataError(f"levels= must list two or more distinct categories, not {show_all(levels)}.")
    codes, values = pd.factorize(blank_to_missing(column))
    positions = locate(f"category in column {show(column.name)}:", values.tolist(), levels, DataError)
    return np.append(positions, np.nan)[codes], levels


def per_subject(column: pd.Series, subject: np.ndarray, subjects: Sequence[Label], fix: str) -> np.ndarray:
    """Return the one value that each subject's rows hold, or None where they hold none.

    `subject` is that of each row.
    """
    codes, values = pd.factorize(blank_to_missing(column))
    present = codes != ABSENT
    subject_code = np.full(len(subjects), ABSENT)
    subject_code[subject[present]] = codes[present]
    clashes = np.flatnonzero(present & (codes != subject_code[subject]))
    if clashes.size:
        row = clashes[0]
        i = subject[row]
        both = show_all([values[codes[row]], values[subject_code[i]]])
        raise DataError(f"Subject {show(subjects[i])} has more than one value of {show(column.name)}: {both}. {fix}")
    return np.array([*values.tolist(), None], object)[subject_code]
