"""A trial that counts each subject's events."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..data.columns import per_subject
from ..data.events import ESTIMAND_FRAMEWORK
from ..data.filling import Fill
from ..data.followup import UNIT_RATIO, FollowUp, by_subject, warn_if_planned_is_far
from ..data.layouts.identifiers import Subject, identified
from ..data.layouts.subsets import rows_where
from ..data.read import Source
from ..data.selection import Where
from ..errors import DataError, SpecificationError, show, show_all, warn
from ..names import register
from ..text.notes import Note, combined
from ..text.phrases import counted
from .columns import Observed, add_up, distinct_columns, observed, planned_column, planned_times

ROUNDING = 1e-6  # times that differ by less than this share of the planned one are equal
MOST_IMPUTED = 0.75  # of the planned follow-up, above which the result rests on the imputation model alone


def _falls_short(time: np.ndarray, planned: np.ndarray) -> np.ndarray:
    return time < planned * (1 - ROUNDING)


@register("counts")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counts(FollowUp):
    """A trial that counts each subject's events. Build one with `from_table` or `from_periods`, which check the data.

    It is a `Trial` of one visit, the planned end, whose `y` is NaN for those who left before it. `table` has a row for
    each subject, and `better` is said of the rate. A baseline rate is a covariate like any other.

    Attributes:
        count: Each subject's observed events, on and off treatment.
        time: The time in which they were observed.
        count_off: The part of `count` that was off treatment.
        time_off: The part of `time` that was off treatment.
        planned: Each subject's planned follow-up.
        time_column: The name of the column of times.
        time_set_aside: The time off treatment that `on_treatment` took out of `time`, or None if it took none.
    """

    kind: ClassVar[str] = "counts"
    imputed_by: ClassVar[str | None] = "gamma_poisson"
    usual_analysis: ClassVar[str] = "negative_binomial"
    variable: ClassVar[str] = "the number of events during follow-up"
    measure: ClassVar[str] = "rate"
    layouts: ClassVar[Mapping[str, str]] = {"counts": "from_table", "periods": "from_periods"}

    count: np.ndarray
    time: np.ndarray
    count_off: np.ndarray
    time_off: np.ndarray
    planned: np.ndarray
    time_column: Label
    time_set_aside: np.ndarray | None = None

    @classmethod
    def from_table(
        cls,
        data: Source,
        *,
        count: Label,
        time: Label,
        subject: Subject = None,
        arm: Label,
        reference: Label,
        planned: Label | float,
        reason: Label | None = None,
        strategy: Label | None = None,
        where: Where | None = None,
        fill: Fill | None = None,
        better: str | None = "lower",
    ) -> Self:
        """Return a trial from a row per subject. Events are imputed wherever `planned` exceeds `time`.

        Args:
            data: A pandas or Polars DataFrame, or a file that `read_table` reads.
            count: The column of the number of events observed.
            time: The column of the time in which they were observed. Rates are per unit of it.
            subject: The column that identifies the subject, or a list of them. Without one, the rows are numbered.
            arm: The column of arms, as randomised.
            reference: The arm that the others are compared with.
            planned: The planned follow-up, in the unit of `time`: a column, or one number for everyone.
            reason: The column of each subject's reason for leaving.
            strategy: The column of each subject's strategy, "MAR", "J2R" or "CR". An empty cell is MAR.
            where: The rows to keep, as a dict from a column to a value or a list of values.
            fill: The covariates to fill where missing, as in `Trial.from_long`.
            better: Whether a "lower" or a "higher" rate is the better.

        Returns:
            The checked trial.

        Example:
            >>> data = pd.DataFrame({"id": [1, 2], "arm": ["A", "B"], "events": [3, 1], "years": [1.0, 0.4]})
            >>> roles = dict(subject="id", arm="arm", reference="A")
            >>> trial = pmm.Counts.from_table(data, count="events", time="years", planned=1, **roles)
            >>> trial.follow_up()["left early"].tolist()
            [0, 1]
        """
        data, subject = identified(data, subject)
        chosen = rows_where(data, subject, where)
        named = {"count": count, "time": time, "subject": subject, "arm": arm, "reason": reason, "strategy": strategy}
        columns = distinct_columns(chosen.table, named | {"planned": planned_column(planned)})
        labels = chosen.table[columns["subject"]]
        if labels.duplicated().any():
            raise DataError(
                f"Subject {show_all(labels[labels.duplicated()].unique())} has more than one row. Keep one for each "
                "subject, as with where=, or read a row for each period with Counts.from_periods."
            )
        nothing = np.zeros(len(labels))
        off = Observed(events=nothing, time=nothing)
        return cls._read(
            chosen.table,
            columns,
            off,
            reference=reference,
            planned=planned,
            fill=fill,
            better=better,
            notes=chosen.notes,
        )

    @classmethod
    def from_periods(
        cls,
        data: Source,
        *,
        count: Label,
        time: Label,
        on_treatment: Label,
        subject: Subject = None,
        arm: Label,
        reference: Label,
        planned: Label | float,
        reason: Label | None = None,
        strategy: Label | None = None,
        where: Where | None = None,
        fill: Fill | None = None,
        better: str | None = "lower",
    ) -> Self:
        """Read a trial from a row per period, on or off treatment.

        Events are imputed for the planned time that is left.

        Periods off treatment are analysed, and inform the subject's frailty. They are fitted under MAR alone.
        `after_event=False` sets them aside, and imputes that time too.

        Args:
            data: A pandas or Polars DataFrame, or a file that `read_table` reads.
            count: The column of the number of events in the period.
            time: The column of the period's length. Rates are per unit of it.
            on_treatment: The column that marks a period on treatment, by True, 1, "Y" or "on".
            subject: The column that identifies the subject, or a list of them. It must be given.
            arm: The column of arms, as randomised.
            reference: The arm that the others are compared with.
            planned: The subject's whole planned follow-up: a column, or one number for everyone.
            reason: The column of each subject's reason for stopping treatment or leaving.
            strategy: The column of each subject's strategy, "MAR", "J2R" or "CR". An empty cell is MAR.
            where: The rows to keep, as a dict from a column to a value or a list of values.
            fill: The covariates to fill where missing, as in `Trial.from_long`.
            better: Whether a "lower" or a "higher" rate is the better.

        Returns:
            The checked trial, whose `table` has a row for each subject.

        Example:
            >>> data = pd.DataFrame({"id": [1, 2, 2], "arm": ["A", "B", "B"], "on": ["Y", "Y", "N"]})
            >>> data = data.assign(events=[3, 1, 2], days=[365, 100, 200])
            >>> roles = dict(subject="id", arm="arm", reference="A", planned=365)
            >>> trial = pmm.Counts.from_periods(data, count="events", time="days", on_treatment="on", **roles)
            >>> trial.time.tolist(), trial.on_treatment().time.tolist()
            ([365.0, 300.0], [365.0, 100.0])
        """
        if subject is None:
            raise SpecificationError(
                "Periods are added up by subject. Name the column that identifies them with subject=."
            )
        data, subject = identified(data, subject)
        chosen = rows_where(data, subject, where)
        named = {"count": count, "time": time, "subject": subject, "arm": arm, "reason": reason, "strategy": strategy}
        named |= {"planned": planned_column(planned), "on_treatment": on_treatment}
        columns = distinct_columns(chosen.table, named)
        totals = add_up(chosen.table, columns)
        notes = [*chosen.notes, *totals.notes]
        return cls._read(
            totals.table,
            columns,
            totals.off,
            reference=reference,
            planned=planned,
            fill=fill,
            better=better,
            notes=notes,
        )

    @classmethod
    def _read(
        cls,
        table: pd.DataFrame,
        columns: Mapping[str, Label],
        off: Observed,
        *,
        reference: Label,
        planned: Label | float,
        fill: Fill | None,
        better: str | None,
        notes: list[str],
    ) -> Self:
        """Make the trial from a row for each subject."""
        subject = columns["subject"]
        seen = observed(table, subject=subject, count=columns["count"], time=columns["time"])
        if "planned" in columns:
            ends = planned_times(table, subject, columns["planned"])
        else:
            ends = np.full(len(table), planned, float)
        _warn_of_units(table[subject], columns["time"], seen.time, ends)
        table = table.copy()
        table[columns["count"]] = seen.events.astype(int)
        trial = by_subject(
            table,
            subject=subject,
            arm=columns["arm"],
            outcome=columns["count"],
            reference=reference,
            reason=columns.get("reason"),
            better=better,
            fill=fill,
            notes=[*notes, *_notes_on_times(seen.time, ends)],
        )
        row = trial.row[:, 0]
        made = cls.completing(
            trial,
            _falls_short(seen.time, ends)[row],
            count=seen.events[row],
            time=seen.time[row],
            count_off=off.events[row],
            time_off=off.time[row],
            planned=ends[row],
            time_column=columns["time"],
        )
        # Stopping treatment is an event too, even if the subject is followed to the end.
        stopped = made.time_off > 0
        events = dataclasses.replace(
            made.events, visit=np.where(stopped, 0, made.events.visit), listed=bool(stopped.any())
        )
        if "strategy" in columns:
            own = per_subject(table[columns["strategy"]], trial.row_subject, trial.subjects, "Give each subject one.")
            events = dataclasses.replace(events, strategy=own)
        return dataclasses.replace(made, events=events)

    @property
    def completed_time(self) -> np.ndarray:
        """Each subject's time in a completed data set: the planned one, unless they were observed for longer."""
        return np.where(self.imputable[:, 0], self.planned, self.time)

    @property
    def set_aside(self) -> np.ndarray:
        return super().set_aside if self.time_set_aside is None else self.time_set_aside[:, None] > 0

    def describe_leaving(self) -> Note:
        if self.set_aside.any():
            handling = "Follow-up after an intercurrent event was set aside (a hypothetical strategy)."
            unfinished = (
                f"Follow-up on treatment ended before the planned end for {counted(int(self.imputable.sum()))}."
            )
            return combined(Note(prose=f"{handling} {unfinished}"), ESTIMAND_FRAMEWORK)
        elif self.time_off.any():
            handling = "Follow-up after treatment was stopped was analysed (a treatment policy strategy)."
        else:
            return super().describe_leaving()
        return combined(Note(prose=handling), super().describe_leaving(), ESTIMAND_FRAMEWORK)

    def on_treatment(self) -> Self:
        stopped = self.time_off > 0
        if not stopped.any():
            return self
        count = self.count - self.count_off
        time = self.time - self.time_off
        unfinished = _falls_short(time, self.planned)
        y = np.where(unfinished, np.nan, count)[:, None]
        y.flags.writeable = False
        table = self.table.copy()
        table[self.roles.outcome] = count[self.row_subject].astype(int)
        table[self.time_column] = time[self.row_subject]
        note = (
            f"set aside the time off treatment of {stopped.sum():,} subjects, with {self.count_off.sum():,.0f} events"
        )
        return dataclasses.replace(
            self,
            y=y,
            table=table,
            events=dataclasses.replace(self.events, visit=np.where(unfinished, 0, 1), listed=False),
            count=count,
            time=time,
            count_off=np.zeros_like(count),
            time_off=np.zeros_like(time),
            time_set_aside=self.time_off,
            notes=(*self.notes, note),
        )

    def follow_up(self) -> pd.DataFrame:

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.arm, values, len(self.arms))

        table = super().follow_up()
        table["events"] = total(self.count).astype(int)
        table["exposure"] = total(self.time)
        table["rate"] = table["events"] / table["exposure"]
        table["time to impute"] = total(self.completed_time - self.time)
        if self.time_off.any():
            table["events off treatment"] = total(self.count_off).astype(int)
            table["exposure off treatment"] = total(self.time_off)
        return table


def _warn_of_units(subjects: pd.Series, name: Label, time: np.ndarray, planned: np.ndarray) -> None:
    far = time > UNIT_RATIO * planned
    imputed = np.maximum(planned - time, 0).sum() / planned.sum()
    if far.any():
        warn(
            f"Subject {show_all(subjects[far])} was followed for more than {UNIT_RATIO} times as long as planned. "
            "Check that time= and planned= are in one unit."
        )
    elif not warn_if_planned_is_far(name, time, planned) and imputed > MOST_IMPUTED:
        warn(
            f"{imputed:.0%} of the planned follow-up was not observed, and is imputed. Check that {show(name)} and "
            "planned= are in one unit for every subject."
        )


def _notes_on_times(time: np.ndarray, planned: np.ndarray) -> list[str]:
    notes = []
    if past := int((time > planned * (1 + ROUNDING)).sum()):
        notes.append(f"{past:,} followed past their planned end keep all their events and time")
    if unseen := int((time == 0).sum()):
        notes.append(f"{unseen:,} have no follow-up")
    return notes
