"""A column's values on the trial's grid, including the visits that have no row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.aliases import Label
from .column_cache import remembered
from .columns import ABSENT, blank_to_missing
from .trial import Trial


class Coded(NamedTuple):
    """A column as its distinct values, in the order of their first rows, and each row's position among them."""

    codes: np.ndarray  # ABSENT for an empty cell, and for the one more at the end that a visit with no row reads
    values: pd.Index


@remembered
def coded_column(trial: Trial, name: Label) -> Coded:
    """Read a column of the trial's table, in which blank text is missing."""
    codes, values = pd.factorize(blank_to_missing(trial.table[name]))
    return Coded(codes=np.append(codes, ABSENT), values=values)


@remembered
def covariate_rows(trial: Trial, name: Label) -> np.ndarray:
    """Return for each subject and visit, the row of the table that holds the column's value there, or ABSENT.

    The shape is (subjects, 1) for a column that never changes within a subject, (1, visits) for one that never changes
    within a visit, and (subjects, visits) otherwise. A value that changes is never carried to another visit.
    """
    codes = coded_column(trial, name).codes
    rows = np.where(codes[trial.row] != ABSENT, trial.row, ABSENT)
    per_subject = rows.max(axis=1, keepdims=True)
    if _agree(codes, rows, per_subject):
        return per_subject
    per_visit = rows.max(axis=0, keepdims=True)
    if _agree(codes, rows, per_visit):
        return per_visit
    return rows


def _agree(codes: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> bool:
    """Say whether every value that is there equals that of the row chosen for it."""
    return bool(((rows == ABSENT) | (codes[rows] == codes[chosen])).all())


def long_frame(trial: Trial) -> pd.DataFrame:
    """Return the user's columns with a row for every subject and visit."""
    table = trial.table.reset_index(drop=True)
    columns = {}
    for name in table.columns:
        rows = np.broadcast_to(covariate_rows(trial, name), trial.y.shape)
        if name not in trial.roles:  # other columns keep what their rows hold, empty or not
            rows = np.where(trial.row != ABSENT, trial.row, rows)
        columns[name] = table[name].reindex(rows.ravel()).array
    frame = pd.DataFrame(columns)
    visit_row = trial.row.max(axis=0)  # any row of each visit, for its label in the column's own type
    frame[trial.roles.visit] = table[trial.roles.visit].array[np.tile(visit_row, len(trial.subjects))]
    frame[trial.roles.outcome] = trial.y.ravel()
    return frame
