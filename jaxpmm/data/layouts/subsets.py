"""Choosing the rows and subjects of a trial, with a note of those left out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, show, show_all, warn
from ..columns import blank_to_missing, numeric
from ..labels import distinct, loose
from ..read import Source, find_column, open_table, read_table
from ..selection import SelectionNote, Where, matching_cells

MOST_GROUPS = 12  # a column with more values than this numbers or dates the rows, and does not group them
GROUPING_COLUMNS = ("PARAMCD", "ATPT", "BASETYPE")  # ADaM's own, which are named first


class Subset(NamedTuple):
    """The rows kept, the subjects who are no longer in them, and what to tell the user."""

    table: pd.DataFrame
    left_out: list[Label]
    notes: list[str]


def notes_of(table: pd.DataFrame) -> list[str]:
    """Return what the reader did to a table."""
    notes = table.attrs.get("notes", ())
    return list(notes) if isinstance(notes, tuple | list) else []


def varies_within_subjects(table: pd.DataFrame, subject: Label, name: Label) -> bool:
    """Say whether any subject's rows differ in a column. An empty cell differs from a value."""
    values = blank_to_missing(table[name]).reset_index(drop=True)
    return bool((values.groupby(table[subject].to_numpy()).nunique(dropna=False) > 1).any())


def rows_where(data: Source, subject: Label, where: Where | None) -> Subset:
    """Return the rows that meet the conditions. A subject who has none leaves the trial."""
    source = open_table(data)
    table = source.select(where=where)
    if not where:
        return Subset(table=table, left_out=[], notes=notes_of(table))
    whole = source.select(columns=[subject, *where])
    column = find_column(whole, subject)
    gone = ~whole[column].isin(table[column]).to_numpy()
    left_out = distinct(whole.loc[gone, column])
    notes = notes_of(table)
    if left_out:
        notes.append(SelectionNote.of(f"where= leaves out {len(left_out):,} subjects"))

    by_accident = gone.copy()
    for name, wanted in where.items():
        condition = find_column(whole, name)
        if not varies_within_subjects(whole, column, condition):
            by_accident &= matching_cells(whole[condition], wanted)
    if lost := distinct(whole.loc[by_accident, column]):
        warn(
            f"where= removes every row of subject {show_all(lost)}, who then leaves the trial and is not imputed. To "
            "keep a subject, give them a row that meets the conditions, with an empty outcome."
        )
    return Subset(table=table, left_out=left_out, notes=notes)


def with_baseline(table: pd.DataFrame, subject: Label, baseline: Label | None) -> Subset:
    """Return the rows of the subjects who have a baseline."""
    if baseline is None:
        return Subset(table=table, left_out=[], notes=[])
    measured = ~np.isnan(numeric(table[baseline]))
    if not measured.any():
        raise DataError(f"No subject has a baseline in {show(baseline)}. Leave drop_missing_baseline out.")
    keep = table[subject].isin(table.loc[measured, subject]).to_numpy()
    left_out = distinct(table.loc[~keep, subject])
    note = SelectionNote.of(f"left out {len(left_out):,} subjects who have no baseline", subjects=show_all(left_out))
    notes: list[str] = [note] if left_out else []
    return Subset(table=table[keep], left_out=left_out, notes=notes)


def events_without(events: Source, subject: Label, left_out: Iterable[Label]) -> Subset:
    """Return an events table without the rows of subjects who were left out of the trial."""
    table = read_table(events)
    column = table[find_column(table, subject, "the events table")]
    gone = column.astype(object).map(loose).isin({loose(label) for label in left_out}).to_numpy()
    notes = [f"left out the events of {gone.sum():,} subjects who are not in the trial"] if gone.any() else []
    return Subset(table=table[~gone], left_out=distinct(column[gone]), notes=notes)


def stand_ins(table: pd.DataFrame, subject: Label, keep: np.ndarray) -> pd.DataFrame:
    """Return a row for each subject who has none among those kept.

    It holds only what never changes within a subject.
    """
    lost = ~table[subject].isin(table.loc[keep, subject]).to_numpy()
    rows = table[lost].drop_duplicates(subject)
    if rows.empty:
        return rows
    by_subject = table.groupby(subject, observed=True)
    constant = by_subject.nunique().max() <= 1
    values = by_subject.first().loc[rows[subject], constant]
    return values.reset_index().set_axis(rows.index)


def telling_apart(table: pd.DataFrame, subject: Label, visit: Label) -> list[Label]:
    """Return the columns that sort into groups the rows which share a subject and visit, from the likeliest."""
    cell = [subject, visit]
    shared = table[table.duplicated(cell, keep=False).to_numpy()]
    duplicates = shared.duplicated(cell).sum()
    remaining = {}
    for name in table.columns:
        if name not in cell and table[name].nunique() <= MOST_GROUPS:
            count = shared.duplicated([*cell, name]).sum()
            if count < duplicates:
                remaining[name] = count
    complete = [name for name, count in remaining.items() if count == 0]
    return sorted(complete or remaining, key=lambda name: (name not in GROUPING_COLUMNS, remaining[name]))
