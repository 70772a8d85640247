"""Study days: when each visit took place, and which visit an event first affects."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..errors import DataError, show
from .columns import blank_to_missing, numeric

DATE_FORMATS = ("%Y-%m-%d", "%d%b%Y")  # ISO 8601 and SAS's DATE9, in which day and month cannot be confused
EPOCH = datetime.date(1970, 1, 1)


def _date(value: object) -> datetime.date | None:
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, datetime.date):
        return value
    day = str(value).strip().replace("T", " ", 1) if str(value)[:4].isdigit() else str(value).strip()
    for form in DATE_FORMATS:
        try:
            return datetime.datetime.strptime(day.partition(" ")[0], form).date()
        except ValueError:
            continue
    return None


def holds_dates(column: pd.Series) -> bool:
    return any(_date(value) is not None for value in blank_to_missing(column).dropna().unique())


def calendar_days(column: pd.Series) -> np.ndarray:
    """Return dates as a count of days, with NaN for empty cells. The time of day does not count."""
    codes, values = pd.factorize(blank_to_missing(column))
    days = []
    for code, value in enumerate(values):
        date = _date(value)
        if date is None:
            row = column.index[np.argmax(codes == code)]
            raise DataError(
                f"Column {show(column.name)} holds {show(value)} in row {show(row)}, which is not a whole date such as "
                "2024-03-31. Correct or complete it."
            )
        days.append((date - EPOCH).days)
    return np.array([*days, np.nan], float)[codes]


def study_days(elapsed: np.ndarray) -> np.ndarray:
    """Count study days as CDISC does: the first day is 1, and the day before it is -1."""
    return np.where(elapsed >= 0, elapsed + 1, elapsed)


def _medians(days: np.ndarray) -> np.ndarray:
    return pd.DataFrame(days).median().to_numpy()


def _estimated_start(dates: Float[np.ndarray, "subjects visits"]) -> Float[np.ndarray, " subjects"]:
    """Estimate the date of each subject's first visit, from their earliest one and the usual intervals."""
    usual = _medians(dates - dates[:, :1])
    return pd.DataFrame(dates - usual).bfill(axis=1)[0].to_numpy()


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """The study day of each subject's visits. A missed visit takes the median day of those who came to it."""

    days: Float[np.ndarray, "subjects visits"]
    start: Float[np.ndarray, " subjects"] | None  # the calendar day of study day 1
    is_anchored: bool  # False if the start is only estimated, so that the user's own study days cannot be compared

    @classmethod
    def of(cls, column: pd.Series, row: np.ndarray, start: np.ndarray | None, visits: list) -> "Schedule":
        """Read the visits' days.

        `column` holds study days or dates, and `row` is each subject and visit's row of it.
        """
        is_dates = holds_dates(column)
        days = np.append(calendar_days(column) if is_dates else numeric(column), np.nan)[row]
        is_anchored = not is_dates or start is not None
        if is_dates:
            start = _estimated_start(days) if start is None else start
            days = study_days(days - start[:, None])
        medians = _medians(days)
        if np.isnan(medians).any():
            visit = visits[int(np.argmax(np.isnan(medians)))]
            raise DataError(f"Column {show(column.name)} has no day for anyone at visit {show(visit)}. Fill it in.")
        if (np.diff(medians) <= 0).any():
            raise DataError(f"The days in {show(column.name)} do not rise from visit to visit. Check day= and visits=.")
        return cls(days=np.where(np.isnan(days), medians, days), start=start, is_anchored=is_anchored)

    def event_days(self, column: pd.Series, subject: Int[np.ndarray, " events"]) -> Float[np.ndarray, " events"]:
        """Return the study days of a column of study days or dates, with NaN for its empty cells."""
        if not holds_dates(column):
            days = numeric(column)
            if not self.is_anchored and not np.isnan(days).all():
                raise DataError(self._needs_start(column, "study days, and the visits have dates"))
            return days
        if self.start is None:
            raise DataError(self._needs_start(column, "dates, and the visits have study days"))
        dates = calendar_days(column)
        start = self.start[subject]
        unknown = np.isnan(start) & ~np.isnan(dates)
        if self.is_anchored and unknown.any():
            raise DataError(
                f"The event in row {show(column.index[np.argmax(unknown)])} has a date, and its subject has no start "
                "date. Fill that in, or give the event's visit."
            )
        # A subject with no dated visit came to none, so their event is before them all.
        return np.where(unknown, -np.inf, study_days(dates - start))

    @staticmethod
    def _needs_start(column: pd.Series, mismatch: str) -> str:
        return f"The events' column {show(column.name)} has {mismatch}. Name the column of day 1's dates with start=."

    def first_affected(self, subject: np.ndarray, day: np.ndarray) -> Int[np.ndarray, " events"]:
        """Return the first visit whose day is after the event's, or the number of visits if there is none."""
        later = self.days[subject] > day[:, None]
        return np.where(later.any(axis=1), later.argmax(axis=1), later.shape[1])
