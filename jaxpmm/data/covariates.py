"""A column's values on the trial's grid, including the visits that have no row."""

from typing import Any

import numpy as np
import pandas as pd

from .columns import blank_to_missing
from .trial import Trial


def covariate_rows(trial: Trial, name: Any) -> np.ndarray:
    """For each subject and visit, the row of the table that holds the column's value there, or -1.

    The shape is (subjects, 1) for a column that never changes within a subject, (1, visits) for one that never changes
    within a visit, and (subjects, visits) otherwise. A value that changes is never carried to another visit.
    """
    codes = np.append(pd.factorize(blank_to_missing(trial.table[name]))[0], -1)
    rows = np.where(codes[trial.row] >= 0, trial.row, -1)
    for axis in (1, 0):
        one = rows.max(axis, keepdims=True)
        if ((rows < 0) | (codes[rows] == codes[one])).all():
            return one
    return rows


def long_frame(trial: Trial) -> pd.DataFrame:
    """The user's columns with a row for every subject and visit."""
    table = trial.table.reset_index(drop=True)
    columns = {}
    for name in table.columns:
        rows = np.broadcast_to(covariate_rows(trial, name), trial.y.shape)
        if name not in trial.roles:  # other columns keep what their rows hold, empty or not
            rows = np.where(trial.row >= 0, trial.row, rows)
        columns[name] = table[name].reindex(rows.ravel()).array
    frame = pd.DataFrame(columns)
    frame[trial.roles.visit] = table[trial.roles.visit].array[np.tile(trial.row.max(0), len(trial.subjects))]
    frame[trial.roles.outcome] = trial.y.ravel()
    return frame
