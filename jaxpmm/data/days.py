"""Study days and dates. This is the one place that tells them apart, and that reads a date's spelling."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import DataError, show
from .columns import REAL_KINDS, blank_to_missing, numeric

EPOCH = datetime.date(1970, 1, 1)
SECONDS_A_DAY = 86_400
LATEST_STUDY_DAY = 10_000  # 27 years. SAS, Stata, R and Excel all store recent dates as larger numbers.

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# The spellings in which day and month cannot be confused. Whatever follows the date is its time of day.
SPELLINGS = [
    re.compile(rf"{date}(?:[T:,_\s]+(?P<time>.*))?", re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,})[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-/.\s]*(?P<month>[a-z]{3,})[-/.,\s]*(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,})[-/.\s]*(?P<day>\d\d?)[-/,\s]+(?P<year>\d{4})",
    )
]
TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE)
KNOWN_SPELLINGS = (
    "2024-03-31, 2024/03/31, 31MAR2024, 31-Mar-2024, 31 March 2024 and Mar 31, 2024, with or without a time"
)


class Moments(NamedTuple):
    """Days, each with its time of day if it has one. Both are NaN for an empty cell."""

    day: np.ndarray
    clock: np.ndarray  # in seconds after midnight. Midnight itself is NaN, since files write a plain date so.


def _month(text: str) -> int:
    """Return a month's number from its digits or its English name, or 0 if it is neither."""
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(MONTHS, 1) if name.startswith(text.casefold())), 0)


def _seconds(text: str) -> float:
    """Return the seconds after midnight, or 0 for a time that is absent or has no minutes."""
    match = TIME_OF_DAY.match(text)
    if match is None:
        return 0
    hour, minute, second, half = match.groups()
    hours = int(hour) if half is None else int(hour) % 12 + 12 * (half.casefold() == "pm")
    return 3600 * hours + 60 * int(minute) + float(second or 0)


def _moment(value: object) -> tuple[int, float] | None:
    """Return a date's calendar day and its seconds after midnight, or None if the value is no date."""
    text = str(value).strip()  # Python's and pandas's own dates print as ISO 8601
    for spelling in SPELLINGS:
        if match := spelling.fullmatch(text):
            try:
                date = datetime.date(int(match["year"]), _month(match["month"]), int(match["day"]))
            except ValueError:
                return None
            return (date - EPOCH).days, _seconds(match["time"] or "")
    return None


def holds_dates(column: pd.Series) -> bool:
    """Say whether a column is meant as dates: it has one, or it has text and no number at all."""
    if column.dtype.kind in REAL_KINDS:
        return False
    values = pd.Series(blank_to_missing(column).dropna().unique(), dtype=object)
    if any(_moment(value) is not None for value in values):
        return True
    return not values.empty and bool(pd.to_numeric(values, errors="coerce").isna().all())


def read_dates(column: pd.Series) -> Moments:
    """Read dates as days since 1970, and refuse any other value."""
    codes, values = pd.factorize(blank_to_missing(column))
    moments: list[tuple[float, float]] = []
    for code, value in enumerate(values):
        moment = _moment(value)
        if moment is None:
            _refuse_date_numbers(column, pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float))
            row = column.index[np.argmax(codes == code)]
            raise DataError(
                f"Column {show(column.name)} holds {show(value)} in row {show(row)}, which is not a whole date in a "
                f"known spelling. Those are {KNOWN_SPELLINGS}. Correct or complete it. A date such as 03/04/2024 is "
                "never read, since its day and month can be confused."
            )
        moments.append(moment)
    day, clock = np.array([*moments, (np.nan, np.nan)], float)[codes].T
    return Moments(day=day, clock=np.where(clock > 0, clock, np.nan))


def read_study_days(column: pd.Series) -> Moments:
    """Read study days, and refuse numbers that can only be dates."""
    day = numeric(column)
    _refuse_date_numbers(column, day)
    return Moments(day=day, clock=np.full(len(day), np.nan))


def date_number_kind(number: float) -> str | None:
    """Say which program stores a recent date as this number, or return None if none does."""
    if 19_000_101 <= number <= 21_001_231:
        return "written as YYYYMMDD"
    if LATEST_STUDY_DAY <= number < 30_000:
        return "counted in days from 1960, as in SAS and Stata, or from 1970, as in R"
    if 30_000 <= number < 60_000:
        return "counted in days from 1899-12-30, as in Excel"
    return None


def _refuse_date_numbers(column: pd.Series, numbers: Float[np.ndarray, " rows"]) -> None:
    """Refuse a column in which most numbers are too large for study days. A stray one is judged with its subject."""
    large = numbers >= LATEST_STUDY_DAY
    if 2 * large.sum() > np.isfinite(numbers).sum():
        first = int(np.argmax(large))
        kind = date_number_kind(numbers[first]) or "counted in seconds or written without separators"
        raise DataError(
            f"Column {show(column.name)} holds {numbers[first]:.15g} in row {show(column.index[first])}, which is too "
            f"large for a study day. It looks like a date stored as a number, {kind}. Write the dates as in "
            "2024-03-31, give the column a date format in its file, or give study days. Leave the cell empty where "
            "there is no date."
        )


def study_days(elapsed: np.ndarray) -> np.ndarray:
    """Count study days as CDISC does: the first day is 1, and the day before it is -1."""
    return np.where(elapsed >= 0, elapsed + 1, elapsed)
