"""Checked counts, times and flags from the user's columns, and periods added up by subject."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..data.columns import blank_to_missing, numeric, per_subject, require_complete
from ..data.read import find_column
from ..errors import DataError, SpecificationError, check_number, show, show_all

LARGEST_COUNT = 1e9
FLAGS = {"true": True, "1": True, "1.0": True, "y": True, "yes": True, "on": True}
FLAGS |= {"false": False, "0": False, "0.0": False, "n": False, "no": False, "off": False}


class Observed(NamedTuple):
    """A count of events, and the time in which they happened."""

    events: np.ndarray
    time: np.ndarray


def distinct_columns(table: pd.DataFrame, named: Mapping[str, Label | None]) -> dict[str, Label]:
    """Return the columns that are named, by role, as the table spells them."""
    if table.empty:
        raise DataError("The data have no rows.")
    chosen = {role: find_column(table, name) for role, name in named.items() if name is not None}
    for column in chosen.values():
        roles = [role for role, other in chosen.items() if other == column]
        if len(roles) > 1:
            raise SpecificationError(
                f"Column {show(column)} is given as {' and '.join(roles)}. Each needs its own column."
            )
    require_complete(table[chosen["subject"]])
    return chosen


def _refuse(table: pd.DataFrame, subject: Label, column: Label, bad: np.ndarray, fault: str, fix: str) -> None:
    if bad.any():
        who = show_all(dict.fromkeys(table[subject][bad]))
        raise DataError(f"Column {show(column)} {fault} for subject {who}. {fix}")


def observed(table: pd.DataFrame, *, subject: Label, count: Label, time: Label) -> Observed:
    """Return each row's count and time. A row with no time may leave its count empty."""
    times = numeric(table[time])
    _refuse(table, subject, time, np.isnan(times), "is empty", "Give the time observed, which is 0 if there was none.")
    _refuse(table, subject, time, times < 0, "is negative", "Give the length of the time observed.")
    counts = numeric(table[count])
    counts = np.where(np.isnan(counts) & (times == 0), 0, counts)
    whole = "Give the number of events, and not their rate or a code for a missing value."
    unknown = f"Give the number of events, or make {show(time)} 0 to impute the whole follow-up."
    _refuse(table, subject, count, np.isnan(counts), "is empty", unknown)
    _refuse(table, subject, count, counts < 0, "is negative", whole)
    _refuse(table, subject, count, counts % 1 != 0, "is not a whole number", whole)
    _refuse(table, subject, count, counts > LARGEST_COUNT, f"is above {LARGEST_COUNT:,.0f}", whole)
    instant = f"Give the time in which they happened in {show(time)}."
    _refuse(table, subject, count, (counts > 0) & (times == 0), "has events in no time", instant)
    return Observed(events=counts, time=times)


def planned_column(planned: Label | float) -> Label | None:
    """Return the column of planned times, or None.

    A number is everyone's planned time, and anything else names a column.
    """
    if isinstance(planned, Real) or planned is None:
        check_number("planned", planned, above=0)
        return None
    return planned


def planned_times(table: pd.DataFrame, subject: Label, column: Label) -> np.ndarray:
    times = numeric(table[column])
    _refuse(table, subject, column, ~(times > 0), "is empty or not above 0", "Give the follow-up that was planned.")
    return times


def flags(table: pd.DataFrame, subject: Label, column: Label) -> np.ndarray:
    """Say whether each row is a period on treatment."""
    read = table[column].astype(str).str.strip().str.casefold().map(FLAGS)
    fix = "Mark a period on treatment with True, 1, 'Y' or 'on', and any other with False, 0, 'N' or 'off'."
    _refuse(table, subject, column, read.isna().to_numpy(), "does not say whether the period is on treatment", fix)
    return read.to_numpy(bool)


class Totals(NamedTuple):
    """A row for each subject, with their count and time over all periods."""

    table: pd.DataFrame
    off: Observed  # the part off treatment, for each of those rows
    notes: list[str]


def add_up(table: pd.DataFrame, columns: Mapping[str, Label]) -> Totals:
    """Add up each subject's periods. `columns` is from `distinct_columns`."""
    subject = columns["subject"]
    periods = observed(table, subject=subject, count=columns["count"], time=columns["time"])
    is_off = ~flags(table, subject, columns["on_treatment"])
    owner, subjects = pd.factorize(table[subject])
    for role in ("arm", "planned", "reason", "strategy"):
        if role in columns:
            per_subject(table[columns[role]], owner, list(subjects), f"Give each subject one value for {role}=.")

    # Shortest first, so that the order of the rows does not change the rounding of a sum.
    order = np.argsort(periods.time)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner[order], values[order])

    sums = {columns["count"]: total(periods.events), columns["time"]: total(periods.time)}
    kept: dict[Label, object] = {}
    varying = []
    for name in table.columns.drop(columns["on_treatment"]):
        by_owner = blank_to_missing(table[name]).groupby(owner)
        if name in sums:
            kept[name] = sums[name]
        elif by_owner.nunique().max() <= 1:
            kept[name] = by_owner.first()
        else:
            varying.append(name)
    notes = [f"added up {len(table):,} periods"]
    if varying:
        notes.append(f"left out the columns {show_all(varying)}, which change between a subject's periods")
    off = Observed(events=total(periods.events * is_off), time=total(periods.time * is_off))
    return Totals(table=pd.DataFrame(kept), off=off, notes=notes)
