"""Reading intercurrent events from a table of their own, or from dates among the subjects' columns."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..errors import DataError, SpecificationError, check_choice, show, show_all, warn
from .columns import blank_to_missing, per_subject, require_complete
from .days import SECONDS_A_DAY, Moments
from .events import EventList, is_death
from .labels import locate, loose
from .read import Source, find_column, matching_columns, read_table
from .roles import Roles
from .schedule import Schedule
from .selection import check_where, matching_cells

# A table, or a dict from each kind of event to the column of its days or dates.
EventSource: TypeAlias = Source | Mapping[Label, Label | Mapping[str, object]]

OPTIONAL_COLUMNS = ("strategy", "reference", "reason")
MISSPELT_SIMILARITY = 0.8  # difflib's ratio, from which a column is likely meant as one of those
TIME_COLUMNS = ("day", "date", "ASTDY", "ASTDT")  # tried after the trial's own column of days
RECORDED_LATE = 7  # days: an event so soon after a death, such as the discontinuation, is its paperwork
NEARLY_ALL = 0.9  # of the subjects: a date that so many have is likely to be recorded for completers too


def is_table(events: EventSource | None) -> TypeGuard[Source]:
    return events is not None and not isinstance(events, Mapping)


@dataclass(frozen=True, eq=False, kw_only=True)
class EventReader:
    """What events are placed against."""

    roles: Roles
    subjects: Sequence[Label]
    visits: Sequence[Label]
    arms: Sequence[Label]
    reason: np.ndarray  # each subject's own, which an event with none takes
    day: Label | None
    schedule: Schedule | None
    observed: np.ndarray  # subjects by visits
    notes: list[str] = field(default_factory=list)  # on what reading did

    def from_table(self, source: Source) -> EventList:
        """Read a table with the trial's subject column, and each event's first visit affected, its day or its date."""
        table = read_table(source)
        subject_column = find_column(table, self.roles.subject, "the events table")
        if table.empty:
            warn("The events table has no rows, so every missing outcome is MAR. Leave events= out to use drop-out.")
        require_complete(table[subject_column])
        subject = locate("subject in the events table:", table[subject_column], self.subjects, DataError)
        nothing = np.full(len(table), None, object)
        own_reason = _optional(table, ["reason", self.roles.reason], nothing)
        reason = np.where(pd.isna(own_reason), self.reason[subject], own_reason)
        visit, when = self._timing(table, subject, reason)
        _warn_of_misspelt_columns([name for name in table.columns if name not in (subject_column, self.roles.visit)])

        strategy = _optional(table, ["strategy"], nothing)
        self._check_told_apart(subject, pd.isna(own_reason) & pd.isna(strategy))
        reference = _optional(table, ["reference"], nothing)
        named = ~pd.isna(reference)
        arms = locate("arm in the events table:", reference[named], self.arms, DataError)
        reference[named] = [self.arms[arm] for arm in arms]
        events = EventList(subject=subject, visit=visit, reason=reason, strategy=strategy, reference=reference)
        return self._in_order(events, when)

    def from_columns(self, table: pd.DataFrame, row_subject: np.ndarray, kinds: Mapping) -> EventList:
        """Read events from the subjects' own columns.

        `kinds` maps a reason to its column, or to {"column": ..., "where": {...}}. An empty cell is no event.
        """
        if self.schedule is None or not kinds:
            raise SpecificationError("Events from columns need at least one column, and the visits' days in day=.")
        subjects = []
        days = []
        for reason, given in kinds.items():
            column = self._subject_column(table, row_subject, reason, given)
            subjects.append(column.index.to_numpy(int))
            days.append(self.schedule.event_days(column, subjects[-1]))
        subject = np.concatenate(subjects)
        when = Moments(*np.concatenate(days, axis=1))
        nothing = np.full(len(subject), None, object)
        reason = np.repeat(np.fromiter(kinds, object), [len(own) for own in subjects])
        self.schedule.warn_of_odd_visits(subject)
        visit = self.schedule.first_affected(subject, when)
        events = EventList(subject=subject, visit=visit, reason=reason, strategy=nothing, reference=nothing)
        return self._in_order(events, when)

    def _subject_column(self, table: pd.DataFrame, row_subject: np.ndarray, reason: Label, given: object) -> pd.Series:
        """Return the day or date of one kind of event, indexed by the position of each subject who had it."""
        options: dict = dict(given) if isinstance(given, Mapping) else {"column": given}
        for key in options:
            check_choice(f"key of the event {show(reason)}:", key, ("column", "where"))
        name = find_column(table, options.get("column"))
        when = pd.Series(per_subject(table[name], row_subject, self.subjects, "Give each subject one."), name=name)
        if "where" not in options:
            if when.notna().mean() > NEARLY_ALL:
                warn(
                    f"{when.notna().sum():,} of {len(when):,} subjects have {show(name)}, and so the event "
                    f"{show(reason)}. If completers have it too, choose the others with "
                    f"{{'column': {show(name)}, 'where': {{...}}}}."
                )
            return when.dropna()
        check_where(options["where"])
        meets = np.ones(len(table), bool)
        for condition, wanted in options["where"].items():
            meets &= matching_cells(table[find_column(table, condition)], wanted)
        when = when.iloc[np.unique(row_subject[meets])]
        if when.isna().any():
            who = show_all(self.subjects[i] for i in when.index[when.isna()])
            raise DataError(f"Subject {who} had the event {show(reason)}, and has no {show(name)}. Fill it in.")
        return when

    def _timing(self, table: pd.DataFrame, subject: np.ndarray, reason: np.ndarray) -> tuple[np.ndarray, Moments]:
        """Return each event's first visit affected, and its study day if it has one.

        A visit that is given comes first, and then the first column of days or dates that is filled in.
        """
        visit = np.full(len(table), -1)
        when = Moments(day=np.full(len(table), np.nan), clock=np.full(len(table), np.nan))
        by_visit = matching_columns(table, self.roles.visit)
        by_day = [column for name in (self.day, *TIME_COLUMNS) for column in matching_columns(table, name)]
        if not by_visit and by_day and self.schedule is None:
            raise DataError(
                f"The events table has {show(by_day[0])} and no column {show(self.roles.visit)}. Name the trial's own "
                "column of study days or dates with day=."
            )
        if by_visit or not by_day:
            labels = blank_to_missing(table[find_column(table, self.roles.visit, "the events table")])
            given = labels.notna().to_numpy()
            visit[given] = locate("visit in the events table:", labels[given], self.visits, DataError)
        if self.schedule is not None:
            for name in dict.fromkeys(by_day):
                wanted = np.isnan(when.day) & ((visit < 0) | (name == by_day[0]))
                moments = self.schedule.event_days(table[name][wanted], subject[wanted], reason[wanted])
                when.day[wanted], when.clock[wanted] = moments
            by_time = (visit < 0) & ~np.isnan(when.day)
            self.schedule.warn_of_odd_visits(subject[by_time])
            visit = np.where(by_time, self.schedule.first_affected(subject, when), visit)
        if (visit < 0).any():
            raise DataError(
                f"The event of subject {show_all(self.subjects[i] for i in subject[visit < 0])} has no visit, day or "
                f"date: it is empty in row {show_all(table.index[visit < 0])} of the events table. Fill it in."
            )
        return visit, when

    def _check_told_apart(self, subject: np.ndarray, unnamed: np.ndarray) -> None:
        repeated = np.bincount(subject, minlength=len(self.subjects))[subject] > 1
        if (repeated & unnamed).any():
            who = show_all(self.subjects[i] for i in np.unique(subject[repeated & unnamed]))
            raise DataError(
                f"The events table lists subject {who} more than once. Give each of their events a reason, or keep one "
                "row per subject: the first visit affected."
            )

    def _in_order(self, events: EventList, when: Moments) -> EventList:
        """Sort the events by subject and time.

        Events that tie are ordered by their words, so that the order of the rows changes nothing.
        """
        events = self._none_after_death(events, when.day)
        if self.schedule is not None:
            died = is_death(events.reason)
            subject = events.subject[died]
            self.schedule.warn_of_outcomes_after_death(subject, when.day[died] + RECORDED_LATE, self.observed[subject])
        words = [np.asarray(values, str) for values in (events.reference, events.strategy, events.reason)]
        clock = np.nan_to_num(when.clock, nan=SECONDS_A_DAY)
        order = np.lexsort([*words, clock, when.day, events.visit, events.subject])
        events = events.among(order)
        if len(order) and (events.visit == len(self.visits)).all():
            warn("Every event is after its subject's last visit, so none affects an outcome. Check their days.")
        return events

    def _none_after_death(self, events: EventList, day: np.ndarray) -> EventList:
        """Give the death's visit to an event that was recorded just after it, and refuse any later one."""
        visit = events.visit.copy()
        recorded_late = np.zeros(len(visit), bool)
        for death in np.flatnonzero(is_death(events.reason)):
            own = events.subject == events.subject[death]
            soon = own & (day > day[death]) & (day <= day[death] + RECORDED_LATE)
            later = own & ~soon & ((day > day[death]) | (events.visit > events.visit[death]))
            if later.any():
                raise DataError(
                    f"Subject {show(self.subjects[events.subject[death]])} has the event "
                    f"{show(events.reason[np.argmax(later)])} after {show(events.reason[death])}. Correct the days, or "
                    f"remove the later event. Only one that is dated within {RECORDED_LATE} days is taken as recorded "
                    "late."
                )
            visit[soon] = np.minimum(visit[soon], events.visit[death])
            recorded_late |= soon
        if recorded_late.any():
            who = show_all(self.subjects[i] for i in np.unique(events.subject[recorded_late]))
            self.notes.append(
                f"an event dated within {RECORDED_LATE} days after death is taken as recorded late, and acts from "
                f"the same visit as the death (subject {who})"
            )
        return events._replace(visit=visit)


def _optional(table: pd.DataFrame, names: list[Label], default: np.ndarray) -> np.ndarray:
    """Return each row's value in the first of these columns that the table has, and `default` where there is none."""
    by_spelling = {loose(name): name for name in table.columns}
    present = [by_spelling[loose(name)] for name in names if name is not None and loose(name) in by_spelling]
    values = default.copy()
    if present:
        column = blank_to_missing(table[present[0]])
        given = column.notna().to_numpy()
        values[given] = column[given].to_numpy(object)
    return values


def _warn_of_misspelt_columns(names: list[Label]) -> None:
    spellings = [str(loose(name)) for name in names]
    for name, spelling in zip(names, spellings):
        near = difflib.get_close_matches(spelling, OPTIONAL_COLUMNS, n=1, cutoff=MISSPELT_SIMILARITY)
        if near and near[0] not in spellings:
            warn(f"The events table's column {show(name)} is not used. Rename it {near[0]!r} if that is what it holds.")
