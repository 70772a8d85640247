"""The trial: checked data on a grid of subjects by visits."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..display import plain
from ..errors import DataError, SpecificationError, check_choice, listing, show, warn
from . import events as event_tables
from .columns import coded, numeric, per_subject, require_complete
from .labels import as_list, check_spellings, distinct, locate, numbers_in, order_visits, position
from .read import Source, find_column, read_table

if TYPE_CHECKING:
    from .patterns import Patterns

Times = Sequence[float] | Mapping[Any, float] | str


class Roles(NamedTuple):
    """The user's column names."""

    subject: Any
    visit: Any
    arm: Any
    outcome: Any
    baseline: Any
    reason: Any


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """A longitudinal trial. Build one with `from_long` or `from_wide`.

    `subjects`, `visits` and `arms` hold the user's labels, with the reference arm first. `y` is subjects by visits,
    NaN where missing.
    """

    roles: Roles
    subjects: list[Any]
    visits: list[Any]
    arms: list[Any]
    arm: np.ndarray
    y: np.ndarray
    baseline: np.ndarray | None
    events: event_tables.Events
    times: np.ndarray | None
    outcome_is: str | None
    table: pd.DataFrame  # the rows as given
    row: np.ndarray  # each subject and visit's row of `table`, or -1
    levels: list[Any] | None = None  # of a categorical outcome, whose codes are in `y`
    notes: tuple[str, ...] = ()  # what was done to the data, which every result repeats

    @classmethod
    def from_long(
        cls,
        data: Source,
        *,
        subject: Any,
        visit: Any,
        arm: Any,
        outcome: Any,
        reference: Any,
        baseline: Any = None,
        events: Source | None = None,
        reason: Any = None,
        visits: Sequence[Any] | None = None,
        times: Times | None = None,
        outcome_is: str | None = None,
        levels: Sequence[Any] | None = None,
    ) -> "Trial":
        """A trial from a DataFrame or file with a row per subject and visit. A missed visit may have no row.

        `subject`, `visit`, `arm`, `outcome`, `baseline` and `reason` name columns; `reference` is an arm.
        `events` is a table of each subject's first visit affected by an intercurrent event; without one, the event
        is drop-out. `visits` gives their order, and `times` their times (a list, a dict or a column).
        `outcome_is` says whether the outcome is the "score" itself or its "change" from baseline.
        `levels` lists the categories, in order, of an outcome that is text.
        """
        table = read_table(data)
        names = (subject, visit, arm, outcome)
        roles = Roles(
            *(find_column(table, name) for name in names),
            *(None if name is None else find_column(table, name) for name in (baseline, reason)),
        )
        _check_roles(table, roles)
        if outcome_is is not None:
            check_choice("outcome_is", outcome_is, ("score", "change"))
        _check_size(table, roles)
        subjects, ordered = distinct(table[roles.subject]), order_visits(table[roles.visit], visits)
        _check_subjects(table[roles.subject], subjects)
        i, j = (pd.Index(labels).get_indexer(table[name]) for labels, name in zip((subjects, ordered), roles))
        arms, arm_index = _arms(table[roles.arm], i, subjects, reference)
        row = _place_rows(table, i, j, subjects, ordered)
        outcomes, levels = coded(table[roles.outcome], levels)
        y = np.append(outcomes, np.nan)[row]

        start = None
        if roles.baseline is not None:
            values = pd.Series(numeric(table[roles.baseline]), name=roles.baseline)
            start = per_subject(values, i, subjects, "Give each subject one baseline.").astype(float)
        why = np.full(len(subjects), None, object)
        if roles.reason is not None:
            why = per_subject(table[roles.reason], i, subjects, "Give each subject one reason.")
        if events is None:
            happened = event_tables.from_dropout(y, why)
        else:
            columns = (roles.subject, roles.visit, roles.reason)
            happened = event_tables.from_table(events, columns, subjects, ordered, arms, why)
        check_spellings(roles.reason or "reason", distinct(pd.Series(happened.reason)))
        when = _times(times, table, j, ordered)
        y.flags.writeable = False
        return cls(roles, subjects, ordered, arms, arm_index, y, start, happened, when, outcome_is, table, row, levels)

    @classmethod
    def from_wide(
        cls,
        data: Source,
        *,
        outcomes: Sequence[Any] | Mapping[Any, Any],
        arm: Any,
        reference: Any,
        subject: Any = None,
        visits: Sequence[Any] | None = None,
        varying: Mapping[str, Sequence[Any]] | None = None,
        visit: str = "visit",
        outcome: str = "outcome",
        **options: Any,
    ) -> "Trial":
        """A trial from a row per subject. `outcomes` lists the outcome columns in time order.

        The visits take those columns' names, unless `visits` labels them or `outcomes` is a dict from visit to column.
        `varying` maps the name of a time-varying covariate to its columns. `visit` and `outcome` name the stacked
        columns, for formulas and the events table. Other options are those of `from_long`.
        """
        from .wide import stack

        for name in options:
            check_choice("option", name, inspect.signature(cls.from_long).parameters)
        wide, numbers = read_table(data), options.get("levels") is None
        table, subject, labels = stack(wide, subject, outcomes, visits, varying or {}, visit, outcome, numbers)
        return cls.from_long(
            table, subject=subject, visit=visit, arm=arm, outcome=outcome, reference=reference, visits=labels, **options
        )

    @classmethod
    def from_adam(
        cls,
        data: Source,
        *,
        reference: Any,
        param: Any = None,
        outcome: str = "CHG",
        adsl: Source | None = None,
        arm: Any = None,
        population: str | bool | None = None,
        analysis_flag: str | bool | None = None,
        reason: str | bool | None = None,
        visits: Sequence[Any] | None = None,
        keep_dtype: Sequence[str] = (),
        events: Source | None = None,
        times: Times | None = None,
        levels: Sequence[Any] | None = None,
    ) -> "Trial":
        """A trial from one parameter of a CDISC ADaM BDS data set. Its `notes` say what was left out.

        `adsl` adds covariates, reasons, and the subjects who have no rows. Where they exist, `arm` defaults to TRTP or
        TRT01P, `population` to ITTFL or FASFL, `analysis_flag` to ANL01FL, and `reason` to DCSREAS, DCTREAS or
        DCREASCD; False means none. `visits` lists those to use. `keep_dtype` lists the DTYPEs that count as observed.
        """
        from .adam import extract

        options = param, outcome, arm, population, analysis_flag, reason, visits, keep_dtype
        table, roles, notes = extract(data, adsl, *options)
        trial = cls.from_long(table, **roles, reference=reference, events=events, times=times, levels=levels)
        return replace(trial, notes=notes)

    @property
    def reference(self) -> Any:
        return self.arms[0]

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def has_event(self) -> np.ndarray:
        return self.events.visit < len(self.visits)

    @property
    def reasons(self) -> list[Any]:
        """The reasons recorded for any subject."""
        return distinct(pd.Series(self.events.reason))

    def with_reason(self, reasons: Any) -> np.ndarray:
        """Which subjects have one of these reasons."""
        known = self.reasons
        if not known:
            raise SpecificationError("The trial records no reasons. Give it reason=, or a reason column in events=.")
        return pd.Series(self.events.reason).isin([known[k] for k in locate("reason", as_list(reasons), known)]).values

    def with_subjects(self, subjects: Any) -> np.ndarray:
        """Which subjects are among these labels."""
        labels = as_list(subjects)
        if any(isinstance(label, bool | np.bool_) for label in labels):
            raise SpecificationError("subjects= takes the subjects' labels, not True and False.")
        return np.isin(np.arange(len(self.subjects)), locate("subject", labels, self.subjects))

    def arm_position(self, arm: Any) -> int:
        """An arm's place in `arms`. None is the reference."""
        return 0 if arm is None else position("arm", arm, self.arms)

    @property
    def row_subject(self) -> np.ndarray:
        """The subject of each row of `table`."""
        subject = np.empty(len(self.table), int)
        subject[self.row[self.row >= 0]] = np.nonzero(self.row >= 0)[0]
        return subject

    def named(self, subjects: np.ndarray) -> str:
        """The subjects of a mask, for a message."""
        return listing(self.subjects[i] for i in np.flatnonzero(subjects))

    def complete_baseline(self, purpose: str) -> np.ndarray:
        if self.baseline is None:
            raise SpecificationError(f"{purpose} needs a baseline. Give the trial baseline=.")
        if np.isnan(self.baseline).any():
            raise DataError(
                f"Baseline {show(self.roles.baseline)} is missing for subject {self.named(np.isnan(self.baseline))}, "
                f"and {purpose} needs it. Fill it in or remove the subject."
            )
        return self.baseline

    def is_change(self, purpose: str) -> bool:
        """Whether the outcome is a change from baseline. It is never guessed."""
        if self.outcome_is is None:
            raise SpecificationError(
                f"{purpose} must know whether {show(self.roles.outcome)} is the score itself or its change from "
                "baseline. Give the trial outcome_is='score' or outcome_is='change'."
            )
        return self.outcome_is == "change"

    def patterns(self) -> "Patterns":
        """The missing-data patterns by arm, with counts, percentages and visit means."""
        from .patterns import tabulate

        return tabulate(self)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{show(arm)}: {n}" for arm, n in zip(self.arms, np.bincount(self.arm)))
        return (
            f"Trial of {show(self.roles.outcome)}: {len(self.subjects)} subjects ({sizes}), reference "
            f"{show(self.reference)}, visits {listing(self.visits, 12)}; {(~self.observed).sum()} of {self.y.size} "
            f"outcomes missing, {self.has_event.sum()} subjects with an event"
        ) + "".join(f"; {plain(note)}" for note in self.notes)


def _check_roles(table: pd.DataFrame, roles: Roles) -> None:
    if table.empty:
        raise DataError("The data have no rows.")
    used = [name for name in roles if name is not None]
    for name in used:
        if used.count(name) > 1:
            both = " and ".join(role for role, column in roles._asdict().items() if column == name)
            raise SpecificationError(f"Column {show(name)} is given as {both}. Each needs its own column.")
    for name in (roles.subject, roles.visit):
        require_complete(table[name])


def _check_size(table: pd.DataFrame, roles: Roles) -> None:
    subjects, visits, arms = (table[name].nunique() for name in roles[:3])
    for count, most, role in zip(
        (subjects, visits, arms), (limits.SUBJECTS, limits.VISITS, limits.ARMS), roles._fields
    ):
        if count > most:
            raise DataError(
                f"Column {show(getattr(roles, role))} has {count:,} distinct values, and the limit is {most:,} "
                f"{role}s. Check that it is the {role}, and not a date or a continuous column."
            )
    if subjects * visits > limits.CELLS:
        raise DataError(f"{subjects:,} subjects by {visits} visits is above the limit of {limits.CELLS:,} outcomes.")


def _arms(column: pd.Series, i: np.ndarray, subjects: list[Any], reference: Any) -> tuple[list[Any], np.ndarray]:
    own = per_subject(column, i, subjects, "A subject belongs to one arm: use the arm as randomised.")
    if pd.isna(own).any():
        raise DataError(
            f"Column {show(column.name)} gives no arm for subject "
            f"{listing(subjects[k] for k in np.flatnonzero(pd.isna(own)))}. Fill it in or remove the subject."
        )
    present = set(own)
    arms = [arm for arm in distinct(column) if arm in present]
    check_spellings(column.name, arms)
    arms.insert(0, arms.pop(position("reference arm", reference, arms)))
    return arms, pd.Index(arms, dtype=object).get_indexer(own)


def _check_subjects(column: pd.Series, subjects: list[Any]) -> None:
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


def _place_rows(table: pd.DataFrame, i: np.ndarray, j: np.ndarray, subjects: list, visits: list) -> np.ndarray:
    row = np.full((len(subjects), len(visits)), -1)
    row[i, j] = np.arange(len(table))
    lost = np.flatnonzero(row[i, j] != np.arange(len(table)))
    if lost.size:
        k = lost[0]
        raise DataError(
            f"Subject {show(subjects[i[k]])} has duplicate rows for visit {show(visits[j[k]])}: rows "
            f"{listing(table.index[(i == i[k]) & (j == j[k])])} ({lost.size} duplicated in all). "
            "Keep one row per subject and visit."
        )
    return row


def _times(times: Times | None, table: pd.DataFrame, j: np.ndarray, visits: list[Any]) -> np.ndarray | None:
    if times is None:
        values = numbers_in(visits)
        return values if values is not None and (np.diff(values) > 0).all() else None
    if isinstance(times, str):
        by_visit = pd.Series(numeric(table[find_column(table, times)])).groupby(j)
        if (by_visit.nunique() != 1).any():
            raise DataError(f"Column {show(times)} must hold one planned time for each visit. Give times= as a list.")
        times = by_visit.first().tolist()
    elif isinstance(times, Mapping):
        by_position = dict(zip(locate("visit in times=:", times, visits), times.values()))
        times = [by_position[k] for k in sorted(by_position)]
    values = numeric(pd.Series(as_list(times), name="times"))
    if len(values) != len(visits) or not (np.diff(values) > 0).all() or np.isnan(values).any():
        raise SpecificationError(f"times= needs one increasing number for each of the visits {listing(visits, 20)}.")
    return values
