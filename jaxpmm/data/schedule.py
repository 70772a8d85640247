"""When each visit took place, which visit an event first affects, and whether their days are plausible."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..core.aliases import Label
from ..errors import DataError, show, show_all, warn
from .days import Moments, holds_dates, read_dates, read_study_days, study_days
from .labels import numbers_in

DAYS_BEFORE = 30  # an event may precede day 1 by so much, as when treatment starts well after randomisation
DAYS_AFTER = 90  # and may follow the last window by so much, as in a safety follow-up
LEAST_WINDOW = 7  # days after a visit's usual day, as most protocols allow
LAST_WINDOW = 28  # and after the last visit's, at most, unless someone came later
DAYS_ASTRAY = 300  # a visit so far from its usual day is likely to have the wrong year
WIDE_SPREAD = 2  # intervals between visits: study days at the first visit vary by far less
FEWEST_EVENTS = 8  # for their days to say something of their unit
EARLY_SHARE = 1 / 6  # of follow-up. Weeks or months that are taken as days all fall within it.


def _medians(days: np.ndarray) -> np.ndarray:
    return pd.DataFrame(days).median().to_numpy()


def _here_or_later(holds: Bool[np.ndarray, "events visits"]) -> Bool[np.ndarray, "events visits"]:
    return np.logical_or.accumulate(holds[:, ::-1], axis=1)[:, ::-1]


def _estimated_start(dates: Float[np.ndarray, "subjects visits"]) -> Float[np.ndarray, " subjects"]:
    """Estimate the date of each subject's first visit, from their earliest one and the usual intervals."""
    usual = _medians(dates - dates[:, :1])
    return pd.DataFrame(dates - usual).bfill(axis=1)[0].to_numpy()


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """The study day of each subject's visits, which is NaN for a visit that they missed."""

    name: Label  # of the column
    subjects: Sequence[Label]
    visits: Sequence[Label]
    days: Float[np.ndarray, "subjects visits"]
    clock: Float[np.ndarray, "subjects visits"]  # the time of day, as in `Moments`
    usual: Float[np.ndarray, " visits"]  # the median day of those who came
    start: Float[np.ndarray, " subjects"] | None  # the calendar day of study day 1
    is_anchored: bool  # False if day 1 is only the first visit, so that the user's own study days cannot be compared

    @classmethod
    def of(
        cls,
        column: pd.Series,
        row: np.ndarray,
        start: np.ndarray | None,
        subjects: Sequence[Label],
        visits: Sequence[Label],
    ) -> "Schedule":
        """Read the visits' days.

        `column` holds study days or dates, and `row` is each subject and visit's row of it.
        """
        is_dates = holds_dates(column)
        moments = read_dates(column) if is_dates else read_study_days(column)
        days, clock = (np.append(values, np.nan)[row] for values in moments)
        is_anchored = not is_dates or start is not None
        if is_dates:
            start = _estimated_start(days) if start is None else start
            days = study_days(days - start[:, None])
        usual = _medians(days)
        if np.isnan(usual).any():
            visit = visits[int(np.argmax(np.isnan(usual)))]
            raise DataError(f"Column {show(column.name)} has no day for anyone at visit {show(visit)}. Fill it in.")
        if (np.diff(usual) <= 0).any():
            raise DataError(f"The days in {show(column.name)} do not rise from visit to visit. Check day= and visits=.")
        return cls(
            name=column.name,
            subjects=subjects,
            visits=visits,
            days=days,
            clock=clock,
            usual=usual,
            start=start,
            is_anchored=is_anchored,
        )

    @property
    def window_ends(self) -> Float[np.ndarray, " visits"]:
        """A window ends when the last subject came, or a week after the usual day, and at most halfway to the next.

        The last window has four weeks in place of one, since no later visit can take its events.
        """
        before = np.diff(self.usual, prepend=min(1, self.usual[0]))
        halfway = self.usual + np.append(before[1:], before[-1]) / 2
        least = np.append(np.full(len(self.usual) - 1, LEAST_WINDOW), LAST_WINDOW)
        return np.minimum(halfway, np.maximum(np.nanmax(self.days, axis=0), self.usual + least))

    @property
    def first_day(self) -> float:
        """The day on which follow-up starts. With no start date, it is estimated from the visits' labels."""
        if self.is_anchored:
            return min(1, self.usual[0])
        if len(self.visits) == 1:
            return -np.inf
        lead = np.diff(self.usual).max()
        times = numbers_in(self.visits)
        if times is not None:
            lead = max(lead, times[0] * np.ptp(self.usual) / np.ptp(times))
        return self.usual[0] - lead

    def event_days(
        self, column: pd.Series, subject: Int[np.ndarray, " events"], reason: np.ndarray | None = None
    ) -> Moments:
        """Return the study days of a column of study days or dates, and warn of any that are implausible.

        The events of each `reason` may have come from a source of their own, with its own unit.
        """
        if holds_dates(column):
            moments = self._from_dates(column, subject)
        else:
            moments = read_study_days(column)
            if not self.is_anchored and not np.isnan(moments.day).all():
                raise DataError(self._needs_start(column, "study days, and the visits have dates"))
            if not self._warn_of_larger_unit(column, subject, moments.day, "events") and reason is not None:
                for kind in pd.unique(reason[~pd.isna(reason)]):
                    own = reason == kind
                    self._warn_of_larger_unit(column, subject[own], moments.day[own], f"events {show(kind)}")
        self._warn_outside_follow_up(column, subject, moments.day)
        return moments

    def _from_dates(self, column: pd.Series, subject: Int[np.ndarray, " events"]) -> Moments:
        dates = read_dates(column)
        if self.start is None:
            raise DataError(self._needs_start(column, "dates, and the visits have study days"))
        start = self.start[subject]
        unknown = np.isnan(start) & ~np.isnan(dates.day)
        if self.is_anchored and unknown.any():
            raise DataError(
                f"The event of subject {self._named(subject[unknown])} has a date, and the subject has no start "
                "date. Fill that in, or give the event's visit."
            )
        # A subject with no dated visit came to none, so their event is before them all.
        return dates._replace(day=np.where(unknown, -np.inf, study_days(dates.day - start)))

    @staticmethod
    def _needs_start(column: pd.Series, mismatch: str) -> str:
        return f"The events' column {show(column.name)} has {mismatch}. Name the column of day 1's dates with start=."

    def first_affected(self, subject: Int[np.ndarray, " events"], when: Moments) -> Int[np.ndarray, " events"]:
        """Return the first visit that each event affects, or the number of visits if there is none.

        A visit that was made is affected if it is after the event. On the same day, that needs both times of day.
        A missed visit is affected if the event is by the end of its window, and no later visit preceded the event.
        For a subject who came back, the visit was only skipped, so its window ends when the last other subject came.
        """
        days = self.days[subject]
        day = when.day[:, None]
        is_later = (days > day) | ((days == day) & (self.clock[subject] > when.clock[:, None]))
        missed = np.isnan(days)
        came_back = _here_or_later(~missed)
        ends = np.where(came_back, np.minimum(self.window_ends, np.nanmax(self.days, axis=0)), self.window_ends)
        affected = is_later | (missed & (day <= ends) & ~_here_or_later(~missed & ~is_later))
        return np.where(affected.any(axis=1), affected.argmax(axis=1), len(self.visits))

    def _named(self, subject: np.ndarray) -> str:
        return show_all(self.subjects[i] for i in np.unique(subject))

    def _warn_outside_follow_up(self, column: pd.Series, subject: np.ndarray, day: np.ndarray) -> None:
        length = self.usual[-1] - self.first_day
        last = np.fmax(np.fmax.reduce(self.days[subject], axis=1), self.window_ends[-1])
        early = np.isfinite(day) & (day < self.first_day - DAYS_BEFORE)
        late = day > last + min(length, DAYS_AFTER)
        for outside, where in (
            (early, "before follow-up starts, and so affects every"),
            (late, "after follow-up ends, and so affects no"),
        ):
            if outside.any():
                first = int(np.argmax(outside))
                origin = "" if self.is_anchored else ", counting from the first visit"
                warn(
                    f"The event in {show(column.name)} of subject {self._named(subject[outside])} is long {where} "
                    f"visit. {show(column.iloc[first])} is day {day[first]:g}{origin}, and the visits are at about "
                    f"days {self.usual[0]:g} to {self.usual[-1]:g}. Check the year of the date, and that "
                    f"{show(column.name)} and the visits' {show(self.name)} are in one unit. If it is right, give the "
                    "event's visit in place of its day, or leave out an event that affects none."
                )

    def _warn_of_larger_unit(self, column: pd.Series, subject: np.ndarray, day: np.ndarray, events: str) -> bool:
        """Warn if all the events are very early, though most of their subjects came long after. Say whether it did."""
        given = ~np.isnan(day)
        if given.sum() < FEWEST_EVENTS or np.ptp(day[given]) == 0:
            return False
        early = EARLY_SHARE * self.usual[-1]
        stayed = (self.days[subject[given]] > early).any(axis=1)
        if day[given].max() > early or stayed.mean() <= 0.5:
            return False
        warn(
            f"All {given.sum():,} {events} in {show(column.name)} are by day {day[given].max():g}, and the visits in "
            f"{show(self.name)} run to about day {self.usual[-1]:g}. Check that both are in one unit, and that the "
            "events are not in weeks, months or visit numbers. If they are right, give their dates or visits."
        )
        return True

    def warn_of_outcomes_after_death(
        self, subject: Int[np.ndarray, " deaths"], last_day: np.ndarray, observed: Bool[np.ndarray, "deaths visits"]
    ) -> None:
        """Warn of those who have an outcome after `last_day`, the latest that a record of theirs could be dated."""
        came = np.isfinite(last_day) & (observed & (self.days[subject] > last_day[:, None])).any(axis=1)
        if came.any():
            warn(
                f"Subject {self._named(subject[came])} has an outcome whose {show(self.name)} is after their death. "
                "Check the day of each, and its year."
            )

    def warn_of_odd_visits(self, subject: Int[np.ndarray, " events"]) -> None:
        """Warn of visits' days that would misplace the dated events of these subjects."""
        if len(self.visits) > 1 and len(subject):
            lower, upper = np.nanquantile(self.days[:, 0], [0.25, 0.75])
            if upper - lower > WIDE_SPREAD * np.diff(self.usual).max():
                warn(
                    f"The days of visit {show(self.visits[0])} in {show(self.name)} differ between subjects by more "
                    f"than the visits are apart: the quartiles are {lower:g} and {upper:g}. A study day counts from "
                    "each subject's own day 1. Check day= and start=."
                )
                return
        days = self.days[subject]
        falls: Bool[np.ndarray, "events visits"] = days < np.fmax.accumulate(days, axis=1)
        astray = np.abs(days - self.usual) > max(DAYS_ASTRAY, np.diff(self.usual).max(initial=0))
        odd = (falls | astray).any(axis=1)
        if odd.any():
            warn(
                f"The visits of subject {self._named(subject[odd])} in {show(self.name)} are out of order or far from "
                "everyone else's, so their events may be misplaced. Check those days or dates, and their years."
            )
