"""Reading a user's table of shifts, which has a row for each subject and visit."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.aliases import Label
from ..data.columns import numeric, require_complete
from ..data.labels import locate, loose
from ..data.read import find_column
from ..data.trial import Trial
from ..errors import DataError, show

TABLE = "the delta table"


def shift_column(table: pd.DataFrame) -> Label:
    """The column `delta` or, in a table that `Delta.cells` made, `shift`."""
    names = [loose(name) for name in table.columns]
    wanted = "shift" if "shift" in names and "delta" not in names else "delta"
    return find_column(table, wanted, TABLE)


def listed_shifts(trial: Trial, table: pd.DataFrame) -> Float[np.ndarray, "subjects visits"]:
    """The table's shifts on the trial's grid, NaN where not listed."""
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
