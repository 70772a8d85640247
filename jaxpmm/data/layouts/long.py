"""A table with a row per subject and visit, checked and read onto the grid of subjects by visits."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ...core import limits
from ...core.aliases import Label
from ...errors import MANY, DataError, SpecificationError, show, show_all, warn
from ..columns import ABSENT, coded, numeric, per_subject
from ..days import read_dates
from ..event_table import EventReader, EventSource
from ..events import Events, from_dropout, from_list
from ..labels import as_list, check_spellings, distinct, locate, numbers_in, order_visits, position
from ..plausibility import warn_of_near_spellings
from ..read import find_column
from ..roles import Roles
from ..schedule import Schedule
from .identifiers import numbered_within
from .subsets import telling_apart

COMPLETED = r"complete[dr]?( (the )?(study|treatment|trial))?"  # a reason that is no reason for an event

Visit = TypeVar("Visit", bound=Label)
Times: TypeAlias = Sequence[float] | Mapping[Visit, float] | str  # in order, by visit, or in a column


class LongTable:
    """The user's rows, each placed at its subject and visit. A method reads and checks one part of the trial."""

    def __init__(self, table: pd.DataFrame, roles: Roles, visits: Sequence[Label] | None) -> None:
        _check_size(table, roles)
        self.table = table
        self.roles = roles
        self.event_notes: list[str] = []
        self.subjects = distinct(table[roles.subject])
        self.visits = order_visits(table[roles.visit], visits)
        _warn_of_confusable_subjects(table[roles.subject], self.subjects)
        self.row_subject = pd.Index(self.subjects).get_indexer(table[roles.subject])
        self.row_visit = pd.Index(self.visits).get_indexer(table[roles.visit])

    def arms(self, reference: Label) -> tuple[list[Label], np.ndarray]:
        """Return the arms with the reference first, and each subject's position among them."""
        column = self.table[self.roles.arm]
        own = self._per_subject(column, "A subject belongs to one arm: use the arm as randomised.")
        without = np.flatnonzero(pd.isna(own))
        if without.size:
            raise DataError(
                f"Column {show(column.name)} gives no arm for subject "
                f"{show_all(self.subjects[i] for i in without.tolist())}. Fill it in or remove the subject."
            )
        present = set(own)
        arms = [arm for arm in distinct(column) if arm in present]
        check_spellings(column.name, arms)
        first = arms.pop(position("reference arm", reference, arms))
        arms.insert(0, first)
        return arms, pd.Index(arms, dtype=object).get_indexer(own)

    def rows(self) -> np.ndarray:
        """Return each subject and visit's row of the table, or ABSENT."""
        numbers = np.arange(len(self.table))
        row = np.full((len(self.subjects), len(self.visits)), ABSENT)
        row[self.row_subject, self.row_visit] = numbers
        overwritten = np.flatnonzero(row[self.row_subject, self.row_visit] != numbers)
        if overwritten.size:
            subject = self.row_subject[overwritten[0]]
            visit = self.row_visit[overwritten[0]]
            duplicates = self.table.index[(self.row_subject == subject) & (self.row_visit == visit)]
            raise DataError(
                f"Subject {show(self.subjects[subject])} has duplicate rows for visit {show(self.visits[visit])}: rows "
                f"{show_all(duplicates)} ({overwritten.size} duplicated in all). {self._advice_on_duplicates()}"
            )
        return row

    def _advice_on_duplicates(self) -> str:
        if site := numbered_within(self.table, self.roles.subject, self.roles.arm):
            return (
                f"If subjects are numbered within {show(site)}, give subject={[site, self.roles.subject]}. "
                "Otherwise keep one row per subject and visit."
            )
        others = self.table.drop(columns=self.roles.outcome)
        names = telling_apart(others, self.roles.subject, self.roles.visit)
        if not names:
            return "Keep one row per subject and visit, or choose among them with where=."
        values = distinct(self.table[names[0]])
        return (
            f"They differ in {show_all(names)}. Keep one row per subject and visit, as with "
            f"where={{{show(names[0])}: {show(values[0])}}}; {show(names[0])} holds {show_all(values, MANY)}."
        )

    def outcomes(self, row: np.ndarray, levels: Sequence[Label] | None) -> tuple[np.ndarray, list[Label] | None]:
        """Return the outcomes on the grid, NaN where missing, and the levels if they are categories."""
        values, categories = coded(self.table[self.roles.outcome], levels)
        y = np.append(values, np.nan)[row]  # an absent row picks the NaN at the end
        y.flags.writeable = False
        return y, categories

    def baseline(self) -> np.ndarray | None:
        """Return each subject's baseline, NaN where missing, if the trial has one."""
        if self.roles.baseline is None:
            return None
        values = pd.Series(numeric(self.table[self.roles.baseline]), name=self.roles.baseline)
        return self._per_subject(values, "Give each subject one baseline.").astype(float)

    def schedule(self, day: Label | None, start: Label | None) -> Schedule | None:
        """Return the study day of every visit, from a column of study days or of dates."""
        if day is None:
            if start is not None:
                raise SpecificationError("start= turns dates into study days, and needs the visits' own in day=.")
            return None
        first_day = None
        if start is not None:
            name = find_column(self.table, start)
            dates = pd.Series(read_dates(self.table[name]).day, name=name)
            first_day = self._per_subject(dates, "Give each subject one start date.").astype(float)
        return Schedule.of(self.table[find_column(self.table, day)], self.rows(), first_day, self.subjects, self.visits)

    def events(
        self, source: EventSource | None, y: np.ndarray, arms: Sequence[Label], day: Label | None, start: Label | None
    ) -> Events:
        """Read the intercurrent events from a table or from columns. With neither, the event is drop-out."""
        schedule = self.schedule(day, start)
        if self.roles.reason is None:
            reason = np.full(len(self.subjects), None, object)
        else:
            reason = self._per_subject(self.table[self.roles.reason], "Give each subject one reason.")
        if source is None:
            events = from_dropout(y, reason)
        else:
            reader = EventReader(
                roles=self.roles,
                subjects=self.subjects,
                visits=self.visits,
                arms=arms,
                reason=reason,
                day=day,
                schedule=schedule,
                observed=~np.isnan(y),
            )
            if isinstance(source, Mapping):
                every = reader.from_columns(self.table, self.row_subject, source)
            else:
                every = reader.from_table(source)
            events = from_list(every, len(self.visits), reason)
            self.event_notes = reader.notes
        reasons = events.reasons
        check_spellings(self.roles.reason or "reason", reasons)
        warn_of_near_spellings(self.roles.reason or "reason", reasons)
        return events

    def notes_on_events(self, events: Events) -> list[str]:
        """Say what reading the events did, and count those who completed by their reason but count as drop-outs."""
        says_completed = pd.Series(events.reason).astype(str).str.strip().str.fullmatch(COMPLETED, case=False)
        doubtful = says_completed.fillna(False).to_numpy(bool) & (events.visit < len(self.visits))
        if events.listed or not doubtful.any():
            return self.event_notes
        reasons = show_all(distinct(pd.Series(events.reason[doubtful])))
        return [f"{doubtful.sum():,} subjects whose reason is {reasons} miss the last visit, and count as drop-outs"]

    def times(self, given: Times[Visit] | None) -> np.ndarray | None:
        """Return each visit's planned time. By default it is the number in its label, if those increase."""
        if given is None:
            numbers = numbers_in(self.visits)
            return numbers if numbers is not None and _increasing(numbers) else None
        if isinstance(given, str):
            given = self._times_in_column(given)
        elif isinstance(given, Mapping):
            by_position = dict(zip(locate("visit in times=:", given, self.visits), given.values()))
            given = [by_position[j] for j in sorted(by_position)]
        times = numeric(pd.Series(as_list(given), name="times"))
        if len(times) != len(self.visits) or not _increasing(times) or np.isnan(times).any():
            raise SpecificationError(
                f"times= needs one increasing number for each of the visits {show_all(self.visits, MANY)}."
            )
        return times

    def _times_in_column(self, name: str) -> list[float]:
        values = numeric(self.table[find_column(self.table, name)])
        by_visit = pd.Series(values).groupby(self.row_visit)
        if (by_visit.nunique() != 1).any():
            raise DataError(f"Column {show(name)} must hold one planned time for each visit. Give times= as a list.")
        return by_visit.first().tolist()

    def _per_subject(self, column: pd.Series, fix: str) -> np.ndarray:
        return per_subject(column, self.row_subject, self.subjects, fix)


def _increasing(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def _check_size(table: pd.DataFrame, roles: Roles) -> None:
    subjects = _count_within_limit(table[roles.subject], "subject", limits.SUBJECTS)
    visits = _count_within_limit(table[roles.visit], "visit", limits.VISITS)
    _count_within_limit(table[roles.arm], "arm", limits.ARMS)
    if subjects * visits > limits.CELLS:
        raise DataError(f"{subjects:,} subjects by {visits} visits is above the limit of {limits.CELLS:,} outcomes.")


def _count_within_limit(column: pd.Series, role: str, most: int) -> int:
    count = column.nunique()
    if count > most:
        raise DataError(
            f"Column {show(column.name)} has {count:,} distinct values, and the limit is {most:,} "
            f"{role}s. Check that it is the {role}, and not a date or a continuous column."
        )
    return count


def _warn_of_confusable_subjects(column: pd.Series, subjects: list[Label]) -> None:
    if column.dtype.kind == "O":
        try:
            check_spellings(column.name, subjects)
        except DataError as error:
            warn(f"{error} As they stand, they are two subjects.")
    elif column.dtype.kind == "f" and (column % 1 > 0).any():
        warn(
            f"Column {show(column.name)} is read as numbers, so subjects such as 1.1 and 1.10 would be one. Write them "
            "as 1-10, or give a DataFrame that holds them as text."
        )
