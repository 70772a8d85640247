"""Deltas: changes to imputed values, as the user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..core.aliases import Label, Labels
from ..data.columns import numeric, require_complete
from ..data.labels import as_list, locate, loose
from ..data.read import Source, find_column, read_table
from ..data.trial import Trial
from ..errors import (
    DataError,
    SpecificationError,
    check_choice,
    check_flag,
    check_untraced,
    holds_tracer,
    show,
    show_all,
)
from ..kernels.deltas import accumulated
from .traced import as_plain, check_scalar, is_real

Amount: TypeAlias = float | Sequence[float] | Mapping[Label, float]

# What `each` can split by, and the field that narrows a delta to one of them.
FIELD_OF = {"arm": "arm", "reason": "reason", "visit": "visit", "subject": "subjects"}

# How many labels are spelled out before they are only counted.
MOST_IN_LABEL = 3
MOST_IN_REPR = 12
MOST_IN_MESSAGE = 20


class NoCellError(SpecificationError):
    """A delta moves nothing in this trial."""


class ReachedCells(NamedTuple):
    """The cells that a delta reaches, and the shift of each."""

    rows: Int[np.ndarray, " cells"]
    visits: Int[np.ndarray, " cells"]
    shift: Float[np.ndarray, " cells"]


class Onset(NamedTuple):
    """The event from which a delta acts on each subject."""

    applies: Bool[np.ndarray, " subjects"]  # whether the subject has the delta's reason
    visit: Int[np.ndarray, " subjects"]  # the number of visits, for a subject with no such event
    reason: np.ndarray


TABLE = "the delta table"


def shift_column(table: pd.DataFrame) -> Label:
    """Return the column `delta` or, in a table that `Delta.cells` made, `shift`."""
    names = [loose(name) for name in table.columns]
    wanted = "shift" if "shift" in names and "delta" not in names else "delta"
    return find_column(table, wanted, TABLE)


def listed_shifts(trial: Trial, table: pd.DataFrame) -> Float[np.ndarray, "subjects visits"]:
    """Return the table's shifts on the trial's grid, NaN where not listed."""
    subject = table[find_column(table, trial.roles.subject, TABLE)]
    visit = table[find_column(table, trial.roles.visit, TABLE)]
    shift = table[shift_column(table)]
    for column in (subject, visit, shift):
        require_complete(column)
    rows = locate(f"subject in {TABLE}:", subject, trial.subjects, DataError)
    visits = locate(f"visit in {TABLE}:", visit, trial.visits, DataError)
    shifts = numeric(shift)

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            first = int(np.argmax(bad))
            cell = f"subject {show(subject.iloc[first])}, visit {show(visit.iloc[first])}"
            raise DataError(f"Row {show(table.index[first])} of {TABLE} ({cell}) {problem}.")

    repeated = pd.DataFrame({"row": rows, "visit": visits}).duplicated().to_numpy()
    refuse(repeated, "repeats a subject and visit. Keep one row for each")
    moves_observed = trial.observed[rows, visits] & (shifts != 0)
    refuse(moves_observed, "shifts an observed outcome, which never moves. Remove the row")

    grid = np.full(trial.y.shape, np.nan)
    grid[rows, visits] = shifts
    return grid


@dataclass(frozen=True, eq=False, repr=False)
class Delta:
    """A change to the imputed values from each subject's event on. Observed values never move.

    Args:
        shift: A number, a list with one for each visit, or a dict by visit; in log odds for a categorical outcome.
        lag: A weight for each number of visits since the event. With it, the shift at visit j is the sum of
            shift[s] * lag[s - t] over the visits s from the event's visit t to j.
        arm: The arm or arms to move. The default is all.
        reason: The reason or reasons for an event whose subjects move, from that event on. The default is all.
        visit: The visit or visits to move. The default is all.
        subjects: The subject or subjects to move. The default is all.
        units: "outcome", or "sd" to count in within-arm SDs of the outcomes observed at the visit.
        scale: What the value is multiplied by before the shift.
        sequential: Whether the change carries into later visits, through their regressions on this one.
        gaps: Whether the missing values before the event move too.
        level: The level of a categorical outcome whose log odds are shifted. Of two, the default is the second.
        name: What columns and axes call this delta.
        allow_empty: Whether it may move nothing. Otherwise that is an error, since it is usually a mistake.

    Example:
        >>> pmm.Delta(2.0, sequential=True).times(1.5)
        Delta(3.0, sequential=True)
    """

    shift: Amount | pd.DataFrame = 0.0
    lag: Sequence[float] | None = None
    arm: Labels | None = None
    reason: Labels | None = None
    _: KW_ONLY
    visit: Labels | None = None
    subjects: Labels | None = None
    units: str = "outcome"
    scale: float = 1.0
    sequential: bool = False
    gaps: bool = False
    level: Label | None = None
    name: str | None = None
    allow_empty: bool = False

    def __post_init__(self) -> None:
        check_choice("units", self.units, ("outcome", "sd"))
        for field in ("shift", "lag", "scale"):
            object.__setattr__(self, field, as_plain(getattr(self, field)))
        for field in (*FIELD_OF.values(), "level"):
            check_untraced(f"A delta's {field}", getattr(self, field))
        check_scalar("scale", self.scale)
        check_flag("sequential", self.sequential)
        check_flag("gaps", self.gaps)
        check_flag("allow_empty", self.allow_empty)
        if isinstance(self.shift, Mapping):
            _check_numbers("shift", list(self.shift.values()))
        elif not isinstance(self.shift, pd.DataFrame):
            _check_numbers("shift", self.shift)
        if self.lag is not None:
            _check_numbers("lag", self.lag)
            if self.gaps or isinstance(self.shift, pd.DataFrame):
                raise SpecificationError("lag counts from the event, so it cannot go with gaps=True or a table.")

    @classmethod
    def from_table(cls, table: Source, **options: Any) -> "Delta":
        """Make a delta that gives each listed cell a shift of its own. Listed gaps move too.

        Args:
            table: A table or file with the trial's subject and visit columns, and a column `delta`.
            **options: Other arguments of `Delta`.

        Returns:
            The delta.
        """
        return cls(read_table(table), **options)

    def each(self, trial: Trial, by: str | Sequence[str]) -> list["Delta"]:
        """Split this delta into parts that can vary separately, and that together make the whole.

        Args:
            trial: The trial. Outcomes observed after an event count too, since an estimand may set them aside. The
                `trial` of imputations that set some aside gives only the parts that move a value there.
            by: "arm", "reason", "visit" or "subject", or a list of these for their combinations.

        Returns:
            A delta for each group in which this one can reach a cell, in the trial's order.
        """
        columns = as_list(by)
        for column in columns:
            check_choice("by", column, FIELD_OF)
        if trial.handling is None and not isinstance(self.shift, pd.DataFrame):
            after_event = np.arange(len(trial.visits)) >= trial.events.visit[:, None]
            trial = replace(trial, y=np.where(after_event, np.nan, trial.y))
        cells = replace(self, units="outcome").cells(trial)
        no_reason = cells["reason"].isna()
        if "reason" in columns and no_reason.any():
            who = show_all(cells["subject"][no_reason].unique())
            raise SpecificationError(f"Subject {who} has no reason. Give them one, or narrow the delta with reason=.")

        fields = [FIELD_OF[str(column)] for column in columns]
        parts = []
        for labels in cells[columns].drop_duplicates().astype(object).itertuples(index=False):
            part = replace(self, name=None, allow_empty=True, **dict(zip(fields, labels)))
            if "reason" in columns and "subject" not in columns and trial.events.several is not None:
                # A subject with events of several kinds belongs to the part of the first.
                members = cells["subject"][cells["reason"] == part.reason].unique().tolist()
                part = replace(part, name=part.label, subjects=members)
            parts.append(part)
        orders = {"arm": trial.arms, "reason": trial.reasons, "visit": trial.visits, "subjects": trial.subjects}
        ranks = {field: {label: rank for rank, label in enumerate(orders[field])} for field in fields}
        return sorted(parts, key=lambda part: [ranks[field][getattr(part, field)] for field in fields])

    def times(self, amount: float) -> "Delta":
        """Make this delta larger or smaller.

        Args:
            amount: The multiplier.

        Returns:
            This delta with its shift, and its scale's distance from one, multiplied by `amount`.
        """
        amount = as_plain(amount)
        shift: Amount | pd.DataFrame
        if isinstance(self.shift, pd.DataFrame):
            check_untraced("The multiplier of a table of shifts", amount)
            column = shift_column(self.shift)
            table = self.shift.copy()
            table[column] = amount * numeric(table[column])
            shift = table
        elif isinstance(self.shift, Mapping):
            shift = {visit: amount * value for visit, value in self.shift.items()}
        elif holds_tracer([amount, self.shift]):
            shift = jax.tree.map(lambda value: amount * value, self.shift)
        else:
            shift = (amount * np.asarray(self.shift, float)).tolist()
        scales = holds_tracer(self.scale) or self.scale != 1
        return replace(self, shift=shift, scale=1 + amount * (self.scale - 1) if scales else 1.0)

    def cells(self, trial: Trial) -> pd.DataFrame:
        """List the cells that this delta reaches.

        Args:
            trial: The trial.

        Returns:
            A row for each cell: its subject, arm, reason and visit, and the shift in the outcome's units.
        """
        return cell_table(trial, [self]).drop(columns="delta")

    def reach(self, trial: Trial) -> ReachedCells:
        """Find the cells that this delta reaches, and refuse it if there are none.

        Args:
            trial: The trial.

        Returns:
            The positions of each cell's subject (`rows`) and visit (`visits`), and its `shift` in the outcome's units.
        """
        refuse_traced(self)
        if isinstance(self.shift, pd.DataFrame):
            listed = listed_shifts(trial, self.shift)
            rows, visits = self._narrow(trial, ~np.isnan(listed))
            shift = listed[rows, visits]
        else:
            event = self.acts_from(trial).visit
            after_event = np.arange(len(trial.visits)) >= event[:, None]
            rows, visits = self._narrow(trial, after_event | self.gaps)
            shift = self.by_event(trial)[event[rows], visits]
        if self.units == "sd":
            shift = shift * _within_arm_sds(trial)[visits]
        return ReachedCells(rows=rows, visits=visits, shift=shift)

    def acts_from(self, trial: Trial) -> Onset:
        """Find each subject's first event of the kind that this delta names.

        Args:
            trial: The trial.

        Returns:
            For each subject, whether the delta `applies`, and that event's `visit` (as a position) and `reason`.
        """
        events = trial.events
        if self.reason is None:
            return Onset(applies=np.ones(len(trial.subjects), bool), visit=events.visit, reason=events.reason)
        own = events.every.among(events.every.of_kinds(trial.known_reasons(self.reason)))
        first = own.among(own.firsts())
        onset = Onset(
            applies=trial.with_reason(self.reason).copy(),
            visit=np.full(len(trial.subjects), len(trial.visits)),
            reason=events.reason.copy(),
        )
        onset.applies[first.subject] = True
        onset.visit[first.subject] = first.visit
        onset.reason[first.subject] = first.reason
        return onset

    def _narrow(self, trial: Trial, eligible: Bool[np.ndarray, "subjects visits"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the subject and visit of each eligible cell that is missing, and that the delta's labels name."""
        every_visit = np.arange(len(trial.visits))
        chosen = eligible & trial.imputable
        if self.arm is not None:
            chosen &= np.isin(trial.arm, locate("arm", as_list(self.arm), trial.arms))[:, None]
        chosen &= self.acts_from(trial).applies[:, None]
        if self.visit is not None:
            chosen &= np.isin(every_visit, locate("visit", as_list(self.visit), trial.visits))
        if self.subjects is not None:
            chosen &= trial.with_subjects(self.subjects)[:, None]
        if isinstance(self.shift, Mapping) and self.lag is None:
            chosen &= np.isin(every_visit, locate("visit", self.shift, trial.visits))
        rows, visits = np.nonzero(chosen)
        if not rows.size and not self.allow_empty:
            raise NoCellError(
                f"{self} reaches no cell: none of its subjects has a missing outcome from their event on. Check its "
                "arm, reason, visit and subjects, or move the missing values before any event with gaps=True."
            )
        return rows, visits

    def by_event(self, trial: Trial) -> np.ndarray:
        """Work out the shift for every time of event.

        Args:
            trial: The trial.

        Returns:
            The shifts, with a row for each visit at which an event may fall, a last row for no event, and a column for
            each visit.
        """
        refuse_traced(self)
        count = len(trial.visits)
        if isinstance(self.shift, Mapping):
            shift = np.zeros(count)
            shift[locate("visit", self.shift, trial.visits)] = list(self.shift.values())
        else:
            shift = _by_visit("shift", self.shift, trial)
        if self.lag is None:
            return np.broadcast_to(shift, (count + 1, count))
        return np.asarray(accumulated(shift, _by_visit("lag", self.lag, trial)))

    @property
    def label(self) -> str:
        """A short name, for a column or an axis."""
        narrowed = (self.arm, self.reason, self.visit, self.subjects, self.level)
        words = [_joined(as_list(labels)) for labels in narrowed if labels is not None]
        return self.name or " ".join(["delta", *words])

    def __repr__(self) -> str:
        defaults = vars(Delta())
        arguments = [_as_typed(self.shift)]
        for field, value in vars(self).items():
            if field not in ("shift", "allow_empty") and _as_typed(value) != _as_typed(defaults[field]):
                arguments.append(f"{field}={_as_typed(value)}")
        return f"Delta({', '.join(arguments)})"


def refuse_traced(deltas: object) -> None:
    """Refuse a delta, or any in a list, whose numbers are under a JAX transform."""
    for delta in deltas if isinstance(deltas, list | tuple) else [deltas]:
        if isinstance(delta, Delta):
            check_untraced("A delta", [delta.shift, delta.lag, delta.scale])


def _joined(labels: list[Label]) -> str:
    return "+".join(map(str, labels)) if len(labels) <= MOST_IN_LABEL else f"{len(labels)} listed"


def _as_typed(value: object) -> str:
    """Return an argument as the user would type it, cut short if it is long."""
    if holds_tracer(value):
        return "<traced>"
    if isinstance(value, pd.DataFrame):
        return f"a table of {len(value)} rows"
    if pd.api.types.is_list_like(value) and not isinstance(value, Mapping):
        return f"[{show_all(as_list(value), MOST_IN_REPR)}]"
    return show(value)


def _check_numbers(name: str, given: object) -> None:
    """Refuse a shift or a scale that is not a number.

    Of a traced number, only the shape and the type can be checked.
    """
    if isinstance(given, list | tuple) and holds_tracer(given):
        for value in given:
            check_scalar(f"Each value of a delta's {name}", as_plain(value))
    elif not isinstance(given, jax.core.Tracer):
        _numbers(name, given)
    elif given.ndim > 1 or not is_real(given):
        raise SpecificationError(
            f"A delta's {name} must be a number or a vector, not {given.dtype}{list(given.shape)}. Use jax.vmap."
        )


def _numbers(name: str, given: object) -> np.ndarray:
    """Return a finite number or a vector of them."""
    problem = f"A delta's {name} must be a finite number or a list of them, not {{!r}}."
    try:
        values = np.asarray(given)
    except ValueError:  # lists of unequal length
        raise SpecificationError(problem.format(given)) from None
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
        raise SpecificationError(problem.format(given))
    return values.astype(float)


def _by_visit(name: str, given: object, trial: Trial) -> Float[np.ndarray, " visits"]:
    values = _numbers(name, given)
    if values.ndim and len(values) != len(trial.visits):
        raise SpecificationError(
            f"The delta's {name} has {len(values)} values, and needs {len(trial.visits)}: one for each of the visits "
            f"{show_all(trial.visits, MOST_IN_MESSAGE)}."
        )
    return np.broadcast_to(values, len(trial.visits))


def _within_arm_sds(trial: Trial) -> Float[np.ndarray, " visits"]:
    """Return the SD of the observed outcomes about their arm's mean, pooled over the arms."""
    y = pd.DataFrame(trial.y)
    residuals = y - y.groupby(trial.arm).transform("mean")
    squares = (residuals**2).sum().to_numpy()
    df = trial.observed.sum(axis=0) - len(trial.arms)
    if (df < 1).any():
        raise DataError(f"Too few outcomes are observed at visit {show(trial.visits[np.argmin(df)])} for units='sd'.")
    return np.sqrt(squares / df)


def cell_table(trial: Trial, deltas: Sequence[Delta]) -> pd.DataFrame:
    """Return a row for each delta and cell that it reaches."""
    parts = []
    for delta in deltas:
        reached = delta.reach(trial)
        columns = {
            "delta": delta.label,
            "subject": [trial.subjects[row] for row in reached.rows],
            "arm": [trial.arms[arm] for arm in trial.arm[reached.rows]],
            "reason": delta.acts_from(trial).reason[reached.rows],
            "visit": [trial.visits[visit] for visit in reached.visits],
            "shift": reached.shift,
            "scale": float(delta.scale),
            "sequential": delta.sequential,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def moved_cells(trial: Trial, deltas: Sequence[Delta]) -> np.ndarray:
    """Mark the outcomes that any of the deltas changes, as subjects by visits."""
    moved = np.zeros(trial.y.shape, bool)
    for delta in deltas:
        cells = delta.reach(trial)
        moved[cells.rows, cells.visits] |= (cells.shift != 0) | (delta.scale != 1)
    return moved
