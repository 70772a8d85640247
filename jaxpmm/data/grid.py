"""A trial's checked data on a grid of subjects by visits, and the questions that analyses ask of them."""

from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from ..core.aliases import Label, Labels
from ..errors import DataError, SpecificationError, show, show_all, warn
from ..text.display import plain
from ..text.labels import DisplayLabels
from ..text.notes import Note
from ..text.phrases import series
from .columns import ABSENT
from .events import Events, Handling
from .labels import as_list, locate, position
from .patterns import Patterns, tabulate
from .roles import Roles

AT_VISITS = "outcomes at visits"
CHANGES = ("change", "percent change")  # the values of `outcome_is` for which no change from baseline is 0
VISITS_SHOWN = 12  # when a trial is printed

Checked = TypeVar("Checked", bound="CheckedData")


@dataclass(frozen=True, eq=False, repr=False)
class CheckedData:
    """`Trial` describes the fields, and adds the readers."""

    kind: ClassVar[str] = AT_VISITS
    imputed_by: ClassVar[str | None] = None  # the name of the method that another kind of trial always imputes with
    usual_analysis: ClassVar[str] = "ancova"

    roles: Roles
    subjects: list[Label]
    visits: list[Label]
    arms: list[Label]
    arm: np.ndarray
    y: np.ndarray
    baseline: np.ndarray | None
    events: Events
    times: np.ndarray | None
    outcome_is: str | None
    table: pd.DataFrame
    row: np.ndarray
    levels: list[Label] | None = None
    notes: tuple[str, ...] = ()
    handling: Handling | None = None
    better: str | None = None
    log: bool = False
    labels: DisplayLabels | None = None

    @property
    def reference(self) -> Label:
        """The reference arm."""
        return self.arms[0]

    @property
    def observed(self) -> np.ndarray:
        """Which outcomes were observed, subjects by visits."""
        return ~np.isnan(self.y)

    @property
    def recorded(self) -> np.ndarray:
        """The outcomes as they were read, before an estimand set any aside."""
        return self.y if self.handling is None else self.handling.recorded

    @property
    def replaced(self) -> np.ndarray:
        """Which outcomes a composite strategy replaces, subjects by visits."""
        return np.zeros(self.y.shape, bool) if self.handling is None else self.handling.replaced

    @property
    def set_aside(self) -> np.ndarray:
        """Which observed outcomes the estimand does not analyse, subjects by visits."""
        return np.zeros(self.y.shape, bool) if self.handling is None else self.handling.set_aside

    @property
    def failures(self) -> np.ndarray:
        """Which of those it gives no value: they are a non-responder's, and have the worst rank."""
        return self.replaced if self.handling is None else self.replaced & np.isnan(self.handling.values)

    @property
    def imputable(self) -> np.ndarray:
        """Which outcomes are to be imputed: those missing or set aside, and not replaced."""
        return ~self.observed & ~self.replaced

    @property
    def has_event(self) -> np.ndarray:
        """Which subjects have an intercurrent event."""
        return self.events.visit < len(self.visits)

    @property
    def reasons(self) -> list[Label]:
        """The reasons recorded for any subject."""
        return self.events.reasons

    @property
    def row_subject(self) -> np.ndarray:
        """The subject of each row of `table`, as a position in `subjects`."""
        has_row = self.row != ABSENT
        subject = np.empty(len(self.table), int)
        subject[self.row[has_row]] = np.nonzero(has_row)[0]
        return subject

    def with_reason(self, reasons: Labels) -> np.ndarray:
        """Select subjects by the reason for their first event.

        Args:
            reasons: One reason or several.

        Returns:
            For each subject, whether theirs is among them.
        """
        return pd.Series(self.events.reason).isin(self.known_reasons(reasons)).values

    def known_reasons(self, reasons: Labels) -> list[Label]:
        """Find some reasons among the trial's, and refuse any that it lacks.

        Args:
            reasons: One reason or several.

        Returns:
            Each as the trial spells it.
        """
        known = self.reasons
        if not known:
            raise SpecificationError("The trial records no reasons. Give it reason=, or a reason column in events=.")
        return [known[k] for k in locate("reason", as_list(reasons), known)]

    def higher_is_worse(self, purpose: str) -> bool:
        """Say which way the outcome worsens. If the trial has no `better`, higher is taken as worse, with a warning.

        Args:
            purpose: What must know, for the warning.

        Returns:
            True if a lower outcome is the better.
        """
        if self.better is None:
            warn(
                f"{purpose} takes a higher {show(self.roles.outcome)} as worse, and is wrong if it is better. Give the "
                "trial better='lower' or better='higher'."
            )
        return self.better != "higher"

    def with_subjects(self, subjects: Labels) -> np.ndarray:
        """Select subjects by their labels.

        Args:
            subjects: One subject's label or several.

        Returns:
            For each subject, whether they are among them.
        """
        labels = as_list(subjects)
        if any(isinstance(label, bool | np.bool_) for label in labels):
            raise SpecificationError("subjects= takes the subjects' labels, not True and False.")
        return np.isin(np.arange(len(self.subjects)), locate("subject", labels, self.subjects))

    def arm_position(self, arm: Label | None) -> int:
        """Find an arm.

        Args:
            arm: The arm's label. None is the reference.

        Returns:
            Its position in `arms`.
        """
        return 0 if arm is None else position("arm", arm, self.arms)

    def named(self, subjects: np.ndarray) -> str:
        """Name some subjects, for a message.

        Args:
            subjects: For each subject, whether to name them.

        Returns:
            The first few labels, and how many more there are.
        """
        return show_all(self.subjects[i] for i in np.flatnonzero(subjects))

    def complete_baseline(self, purpose: str) -> np.ndarray:
        """Return the baseline, for work that is refused unless every subject has one.

        Args:
            purpose: What needs it, for the error's message.

        Returns:
            Each subject's baseline.
        """
        if self.baseline is None:
            raise SpecificationError(f"{purpose} needs a baseline. Give the trial baseline=.")
        missing = np.isnan(self.baseline)
        if missing.any():
            raise DataError(
                f"Baseline {show(self.roles.baseline)} is missing for subject {self.named(missing)}, "
                f"and {purpose} needs it. Give the trial fill=[{show(self.roles.baseline)}] "
                "for the mean over all arms, or drop_missing_baseline=True."
            )
        return self.baseline

    def as_analysed(self, value: float, purpose: str) -> float:
        """Put a value of the outcome, in the units of the data as given, on the scale of `y`.

        Args:
            value: The value.
            purpose: What it is, for the error's message.

        Returns:
            Its logarithm under `log`, and otherwise the value itself.
        """
        if not self.log:
            return value
        if value <= 0:
            raise SpecificationError(
                f"{purpose} is in the units of {show(self.roles.outcome)} before the logarithm, so it must be "
                f"positive, and not {value:g}."
            )
        return float(np.log(value))

    def is_change(self, purpose: str) -> bool:
        """Say whether the outcome is a change from baseline.

        It is never guessed: without `outcome_is`, this is an error.

        Args:
            purpose: What must know, for the error's message.

        Returns:
            True for a change or a percent change, for which no change is 0, and False for the score itself.
        """
        if self.outcome_is is None:
            raise SpecificationError(
                f"{purpose} must know whether {show(self.roles.outcome)} is the score itself or its change from "
                "baseline. Give the trial outcome_is='score' or outcome_is='change'."
            )
        return self.outcome_is in CHANGES

    def missing_words(self) -> str:
        """Say how much is missing.

        Returns:
            Words for the notes.
        """
        return f"{np.isnan(self.recorded).sum()} of {self.y.size} outcomes missing"

    def describe(self, labels: DisplayLabels) -> Note:
        """Describe the endpoint and its direction of benefit.

        Args:
            labels: What the report calls the outcome.

        Returns:
            A note with prose alone.
        """
        variable = labels.outcome
        if self.log:
            variable += ", analysed as its natural logarithm"
        elif self.levels is not None:
            variable += f", with the categories {series(self.levels)}"
        elif self.outcome_is in CHANGES and "baseline" not in variable.casefold():
            variable = f"the {self.outcome_is} from baseline ({variable})"
        better = "" if self.better is None else f"; a {self.better} value is better"
        return Note(prose=f"The endpoint was {variable}{better}.")

    def patterns(self) -> Patterns:
        """Tabulate the missing-data patterns.

        Returns:
            The patterns by arm, with counts, percentages and visit means.

        Example:
            >>> table = pmm.example_trial().patterns().to_frame()
            >>> table["pattern"][0], int(table["n"].sum())
            ('XXXX', 200)
        """
        return tabulate(
            y=self.y,
            visits=self.visits,
            arm=self.arm,
            arms=self.arms,
            baseline=self.baseline,
            baseline_name=self.roles.baseline,
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{show(arm)}: {n}" for arm, n in zip(self.arms, np.bincount(self.arm)))
        design = (
            f"Trial of {show(self.roles.outcome)}: {len(self.subjects)} subjects ({sizes}), "
            f"reference {show(self.reference)}, visits {show_all(self.visits, VISITS_SHOWN)}"
        )
        missing = (
            f"{(~self.observed).sum()} of {self.y.size} outcomes missing, {self.has_event.sum()} subjects with an event"
        )
        return "; ".join([design, missing, *map(plain, self.notes)])
