"""Trials with one outcome for each subject's follow-up, such as a count of events or the time to one.

Such a trial has a single visit, the planned end. Its outcome is missing for those who left before it, so strategies,
deltas, imputations, pooling and surfaces serve it as they do any trial.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NoReturn, Self

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..errors import SpecificationError, check_choice, show, warn
from ..text.labels import DisplayLabels
from ..text.notes import Note
from ..text.phrases import counted
from .filling import Fill, filled
from .layouts.long import LongTable
from .plausibility import warn_of_odd_arms
from .read import find_column
from .roles import Roles, find_roles
from .trial import Trial

END = "end of follow-up"  # the label of the one visit
UNIT_RATIO = 2  # any two units of time differ by more, so times and plans that do may be in different ones


def warn_if_planned_is_far(name: Label, time: np.ndarray, planned: np.ndarray) -> bool:
    """Warn if nobody was followed for even half as long as planned, and say whether that is so."""
    has_plan = planned > 0
    if not has_plan.any() or (UNIT_RATIO * time[has_plan] >= planned[has_plan]).any():
        return False
    warn(
        f"The longest time in {show(name)} is {time.max():g}, and the planned follow-up is about "
        f"{np.median(planned[has_plan]):g}. Nobody was followed for half as long as planned, so nearly all the "
        "follow-up of those who left is imputed. Check that the times and planned= are in one unit."
    )
    return True


def by_subject(
    table: pd.DataFrame,
    *,
    subject: Label,
    arm: Label,
    outcome: Label,
    reference: Label,
    reason: Label | None,
    better: str | None,
    fill: Fill | None,
    notes: list[str],
) -> Trial:
    """Check a table with a row for each subject, and make it a trial of one visit.

    `trial.row[:, 0]` is each one's row.
    """
    if better is not None:
        check_choice("better", better, ("lower", "higher"))
    for name in (subject, arm, outcome, reason):
        if name is not None:
            find_column(table, name)  # before a column is added, so that an error lists the user's own
    visit = "visit"
    while visit in {str(column).casefold() for column in table.columns}:
        visit = f"_{visit}_"
    table = table.assign(**{visit: END})
    roles = find_roles(
        table, Roles(subject=subject, visit=visit, arm=arm, outcome=outcome, baseline=None, reason=reason)
    )
    long = LongTable(table, roles, None)
    arms, subject_arm = long.arms(reference)
    row = long.rows()
    y, _ = long.outcomes(row, None)
    warn_of_odd_arms(roles.arm, arms, subject_arm, y)
    trial = Trial(
        roles=roles,
        subjects=long.subjects,
        visits=long.visits,
        arms=arms,
        arm=subject_arm,
        y=y,
        baseline=None,
        events=long.events(None, y, arms, None, None),
        times=None,
        outcome_is=None,
        table=table,
        row=row,
        better=better,
        notes=tuple(notes),
    )
    return trial if fill is None else filled(trial, fill, dropped_baselines=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FollowUp(Trial):
    """A subclass is registered, declares the class variables, and adds fields that hold arrays, labels or lists."""

    variable: ClassVar[str] = "the outcome of follow-up"  # as prose names it
    measure: ClassVar[str] = "value"  # what `better` is said of
    layouts: ClassVar[Mapping[str, str]]  # from a plan's `layout` to the name of the class method that reads it

    @classmethod
    def completing(cls, trial: Trial, unfinished: np.ndarray, **own: object) -> Self:
        """Make the trial from the result of `by_subject`.

        Args:
            trial: That result.
            unfinished: For each subject, whether the rest of their follow-up is to be imputed.
            **own: The subclass's fields.

        Returns:
            The trial, in which those subjects have an intercurrent event and a missing outcome.
        """
        y = np.where(unfinished[:, None], np.nan, trial.y)
        y.flags.writeable = False
        events = dataclasses.replace(trial.events, visit=np.where(unfinished, 0, 1))
        fields = {field.name: getattr(trial, field.name) for field in dataclasses.fields(Trial)}
        make: Callable[..., Self] = cls
        return make(**fields | {"y": y, "events": events} | own)

    @classmethod
    def own_fields(cls) -> list[str]:
        """List what a subclass adds to a `Trial`.

        Returns:
            The names of those fields.
        """
        shared = {field.name for field in dataclasses.fields(Trial)}
        return [field.name for field in dataclasses.fields(cls) if field.name not in shared]

    def on_treatment(self) -> Self:
        """Set aside any follow-up after an intercurrent event, for `after_event=False`.

        Returns:
            The trial without it. The default is for data that have none.
        """
        return self

    def unimputed_cells(self) -> np.ndarray:
        """Give what the imputer's cells hold in the observed data.

        Returns:
            A value for each subject who left early. The default is zero.
        """
        return np.zeros(self.imputable.sum())

    def missing_words(self) -> str:
        return f"{self.imputable.sum()} left before their planned end"

    def describe(self, labels: DisplayLabels) -> Note:
        better = "" if self.better is None else f"; a {self.better} {self.measure} is better"
        return Note(prose=f"The endpoint was {self.variable} ({labels.outcome}){better}.")

    def describe_leaving(self) -> Note:
        """Describe what happened to the follow-up of those who left or stopped treatment.

        Returns:
            A note with prose alone.
        """
        return Note(prose=f"Follow-up ended before its planned end for {counted(int(self.imputable.sum()))}.")

    def patterns(self) -> NoReturn:
        """Refuse, since there is one outcome for each subject.

        Returns:
            Nothing.
        """
        raise SpecificationError(f"A trial of {self.kind} has no patterns over visits. Use its follow_up().")

    def follow_up(self) -> pd.DataFrame:
        """Tabulate the follow-up.

        Returns:
            A row for each arm, with its subjects and how many of them are imputed. A subclass adds its own columns.
        """
        arms = len(self.arms)
        imputed = np.bincount(self.arm[self.imputable[:, 0]], minlength=arms)
        return pd.DataFrame(
            {"arm": self.arms, "subjects": np.bincount(self.arm, minlength=arms), "left early": imputed}
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{arm!r}: {n}" for arm, n in zip(self.arms, np.bincount(self.arm)))
        design = f"Trial of {self.kind}: {len(self.subjects)} subjects ({sizes}), reference {self.reference!r}"
        return "; ".join([design, self.missing_words(), *self.notes])
