"""A trial whose outcome is the time to one event."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..core.aliases import Label, Labels
from ..core.keywords import guarded
from ..data.adam import adtte
from ..data.columns import numeric
from ..data.filling import Fill
from ..data.followup import FollowUp, by_subject
from ..data.layouts.identifiers import Subject, identified
from ..data.layouts.subsets import rows_where
from ..data.read import Source, find_column
from ..data.selection import Where
from ..data.trial import Trial
from ..errors import SpecificationError, check_type
from ..names import register
from ..text.notes import Note, combined
from . import reading

KIND = "times to event"


@register()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimeToEvent(FollowUp):
    """A trial that times one event for each subject. Build one with `from_table` or `from_adam`.

    It is a `Trial` of one visit, the planned end, whose `y` is NaN for those whose remaining follow-up is imputed.
    `table` has a row for each subject, and `better` is said of the hazard.

    Attributes:
        time: Each subject's time of the event or of censoring, as observed.
        event: Whether each subject was seen to have the event.
        planned: Each subject's planned end of follow-up, or NaN.
        status: The column of `table` that tells events from censoring.
        status_is_censoring: Whether that column is 0 for an event, as ADaM's CNSR is.
        reasons_named: Whether the reader was told whom to impute.
    """

    kind: ClassVar[str] = KIND
    imputed_by: ClassVar[str | None] = "hazard imputation"
    usual_analysis: ClassVar[str] = "cox"
    variable: ClassVar[str] = "the time to the event"
    measure: ClassVar[str] = "hazard"
    layouts: ClassVar[Mapping[str, str]] = {"times": "from_table", "adtte": "from_adam"}

    time: Float[np.ndarray, " subjects"]
    event: Bool[np.ndarray, " subjects"]
    planned: Float[np.ndarray, " subjects"]
    status: Label
    status_is_censoring: bool
    reasons_named: bool

    @classmethod
    @guarded
    def from_table(
        cls,
        data: Source,
        *,
        time: Label,
        event: Label | None = None,
        subject: Subject = None,
        arm: Label,
        reference: Label,
        impute: Labels | bool = None,
        planned: str | float | None = None,
        reason: Label | None = None,
        where: Where | None = None,
        fill: Fill | None = None,
        better: str = "lower",
        censored: Label | None = None,
    ) -> "TimeToEvent":
        """Return a trial from a row for each subject.

        Args:
            data: A pandas or Polars DataFrame, or a file that `read_table` reads.
            time: The column of times from randomisation to the event or to censoring, in any unit.
            event: The column that is 1 for an event and 0 for censoring.
            subject: The column that identifies the subject, or a list of them. Without one, the rows are numbered.
            arm: The column of arms, as randomised.
            reference: The arm that the others are compared with.
            impute: The reasons for censoring whose subjects are imputed, or True for everyone who is censored before
                their planned end. Any other subject stays censored.
            planned: The column of each subject's planned end of follow-up, or one number for all.
            reason: The column of reasons for censoring.
            where: The rows to keep, as a dict from a column to a value or a list of values.
            fill: The covariates to fill where missing, as in `Trial.from_long`.
            better: Whether a "lower" or a "higher" hazard is the better.
            censored: In place of `event`, the column that is 0 for an event and 1 or more for censoring.

        Returns:
            The checked trial.

        Example:
            >>> import pandas as pd
            >>> data = pd.DataFrame({"id": range(4), "arm": list("AABB"), "day": [5, 9, 3, 7], "died": [1, 0, 0, 1]})
            >>> roles = dict(subject="id", arm="arm", reference="A", time="day", event="died")
            >>> pmm.TimeToEvent.from_table(data, **roles, impute=True, planned=9).follow_up()["left early"].tolist()
            [0, 1]
        """
        if (event is None) == (censored is None):
            raise SpecificationError(
                "Give either event=, the column that is 1 for an event, or censored=, the one that is 1 for censoring."
            )
        data, subject = identified(data, subject)
        chosen = rows_where(data, subject, where)
        if (times := chosen.table[find_column(chosen.table, time)]).dtype != "category":
            numeric(times)  # which refuses words without the advice to list them as categories
        trial = by_subject(
            chosen.table,
            subject=subject,
            arm=arm,
            outcome=time,
            reference=reference,
            reason=reason,
            better=better,
            fill=fill,
            notes=list(chosen.notes),
        )
        status = censored if event is None else event
        return cls._timed(trial, status=status, is_censoring=event is None, impute=impute, planned=planned)

    @classmethod
    @guarded
    def from_adam(  # type: ignore[override]
        cls,
        data: Source,
        *,
        reference: Label,
        param: Label | None = None,
        adsl: Source | None = None,
        impute: Labels | bool = None,
        planned: str | float | None = None,
        reason: Label | None = None,
        arm: Label | None = None,
        population: str | bool | None = None,
        where: Where | None = None,
        fill: Fill | None = None,
        better: str = "lower",
    ) -> "TimeToEvent":
        """Read a trial from ADaM's ADTTE. The time is AVAL, and CNSR is 0 for an event and 1 or more for censoring.

        Args:
            data: ADTTE, as a DataFrame or a file that `read_table` reads.
            reference: The arm that the others are compared with.
            param: The PARAMCD, if there are several.
            adsl: ADSL, whose columns are joined to the subjects.
            impute: The reasons for censoring whose subjects are imputed, or True for everyone who is censored before
                their planned end.
            planned: The column of each subject's planned end, in the unit of AVAL, or one number for all.
            reason: The column of reasons, in either data set. The default is the first of EVNTDESC and CNSDTDSC
                that holds those in `impute`.
            arm: The column of arms. The default is TRTP, or else TRT01P.
            population: The flag of the subjects to analyse. The default is ITTFL or FASFL, and False is everyone.
            where: The rows to keep, as a dict from a column of either data set to a value or a list of values.
            fill: The covariates to fill where missing, as in `Trial.from_long`.
            better: Whether a "lower" or a "higher" hazard is the better.

        Returns:
            The checked trial, whose `notes` say who was left out.

        Example:
            >>> import pandas as pd
            >>> columns = {"USUBJID": list("abcd"), "TRTP": list("AABB"), "AVAL": [5, 9, 3, 7], "CNSR": [0, 1, 2, 0]}
            >>> adtte = pd.DataFrame(columns).assign(PARAMCD="OS")
            >>> pmm.TimeToEvent.from_adam(adtte, reference="A").follow_up()["events"].tolist()
            [1, 1]
        """
        extracted = adtte.extract(
            data, adsl=adsl, param=param, arm=arm, population=population, reason=reason, impute=impute, where=where
        )
        trial = by_subject(
            extracted.table,
            subject="USUBJID",
            arm=extracted.arm,
            outcome="AVAL",
            reference=reference,
            reason=extracted.reason,
            better=better,
            fill=fill,
            notes=extracted.notes,
        )
        return cls._timed(trial, status="CNSR", is_censoring=True, impute=impute, planned=planned)

    @classmethod
    def _timed(
        cls, trial: Trial, *, status: Label, is_censoring: bool, impute: Labels | bool, planned: str | float | None
    ) -> "TimeToEvent":
        recorded = reading.times(trial)
        time = reading.tied(recorded)
        if moved := (time != recorded).sum():
            note = f"{moved:,} times that differ from another by rounding alone are taken as tied with it"
            trial = replace(trial, y=time[:, None], notes=(*trial.notes, note))
        column, event = reading.events(trial, status, is_censoring)
        ends = reading.planned_ends(trial, planned)
        ends = np.where(np.isclose(ends, time, rtol=reading.TIED, atol=0), time, ends)
        reading.warn_if_swapped(trial, column, is_censoring, event, ends)
        unfinished, notes = reading.unfinished(trial, event=event, planned=ends, impute=impute)
        return cls.completing(
            trial,
            unfinished,
            time=time,
            event=event,
            planned=ends,
            status=column,
            status_is_censoring=is_censoring,
            reasons_named=impute is not None,
            notes=(*trial.notes, *notes),
        )

    @property
    def signed_time(self) -> Float[np.ndarray, " subjects"]:
        """Each subject's observed time, with a minus sign if it is censored."""
        return np.where(self.event, self.time, -self.time)

    @property
    def latest(self) -> Float[np.ndarray, " subjects"]:
        """The latest time that each subject can have in a completed data set."""
        return np.where(self.imputable[:, 0], self.planned, self.time)

    def missing_words(self) -> str:
        return (
            f"{self.event.sum():,} events and {(~self.event).sum():,} censored, of whom {self.imputable.sum():,} left "
            "early for a reason that is imputed"
        )

    def describe_leaving(self) -> Note:
        return combined(super().describe_leaving(), Note(prose="Any other censoring was taken to be non-informative."))

    def unimputed_cells(self) -> np.ndarray:
        return self.signed_time[self.imputable[:, 0]]

    def follow_up(self) -> pd.DataFrame:
        table = super().follow_up()
        arms = len(self.arms)
        table.insert(2, "events", np.bincount(self.arm[self.event], minlength=arms))
        table.insert(3, "censored", np.bincount(self.arm[~self.event], minlength=arms))
        table["time at risk"] = np.bincount(self.arm, self.time, minlength=arms)
        return table


def timed(trial: Trial) -> TimeToEvent:
    """Return the trial, refused unless it is of times to event."""
    check_type("The first argument", trial, Trial, "a TimeToEvent, or the imputations that impute() returns")
    if not isinstance(trial, TimeToEvent):
        raise SpecificationError(f"This needs {KIND}, and the trial has {trial.kind}. Read it with TimeToEvent.")
    return trial
