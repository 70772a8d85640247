"""Each subject's intercurrent event: its first visit, reason, strategy and reference arm."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import DataError, listing, show, warn
from .columns import blank_to_missing, require_complete
from .labels import locate, loose
from .read import Source, find_column, read_table


@dataclass(frozen=True, eq=False)
class Events:
    """One entry per subject. `visit` is the number of visits where there is no event; the others are None."""

    visit: np.ndarray
    reason: np.ndarray
    strategy: np.ndarray
    reference: np.ndarray
    listed: bool


def last_observed(observed: np.ndarray) -> np.ndarray:
    """Each subject's last observed visit, or -1."""
    return np.where(observed, np.arange(observed.shape[1]), -1).max(1)


def from_dropout(y: np.ndarray, reason: np.ndarray) -> Events:
    """The event is the start of the final run of missing visits."""
    nothing = np.full(len(y), None, object)
    return Events(last_observed(~np.isnan(y)) + 1, reason, nothing, nothing, listed=False)


def from_table(
    source: Source,
    columns: tuple[Any, Any, Any],
    subjects: Sequence[Any],
    visits: Sequence[Any],
    arms: Sequence[Any],
    reason: np.ndarray,
) -> Events:
    """`columns` are the trial's names for subject, visit and reason. The table's reasons come before the trial's."""
    table = read_table(source)
    subject_column, visit_column = (find_column(table, name, "the events table") for name in columns[:2])
    if table.empty:
        warn("The events table has no rows, so every missing outcome is MAR. Leave events= out to use drop-out.")
    require_complete(table[subject_column])
    require_complete(table[visit_column])
    rows = locate("subject in the events table:", table[subject_column], subjects, DataError)
    twice = np.flatnonzero(np.bincount(rows, minlength=len(subjects)) > 1)
    if twice.size:
        raise DataError(
            f"The events table lists subject {listing(subjects[i] for i in twice.tolist())} more than once. "
            "Keep one row per subject: the first visit affected."
        )
    visit = np.full(len(subjects), len(visits))
    visit[rows] = locate("visit in the events table:", table[visit_column], visits, DataError)
    by_spelling = {loose(name): name for name in table.columns}
    _warn_of_misspelt_columns([name for name in table.columns if name not in (subject_column, visit_column)])

    def optional(default: np.ndarray, *names: Any) -> np.ndarray:
        values = default.copy()
        found = [by_spelling[loose(name)] for name in names if name is not None and loose(name) in by_spelling]
        if found:
            column = blank_to_missing(table[found[0]])
            given = column.notna().to_numpy()
            values[rows[given]] = column[given].to_numpy(object)
        return values

    nothing = np.full(len(subjects), None, object)
    reference = optional(nothing, "reference")
    named = [i for i, arm in enumerate(reference) if arm is not None]
    reference[named] = [arms[a] for a in locate("arm in the events table:", reference[named], arms, DataError)]
    return Events(visit, optional(reason, "reason", columns[2]), optional(nothing, "strategy"), reference, listed=True)


def _warn_of_misspelt_columns(names: list[Any]) -> None:
    known = ("strategy", "reference", "reason")
    spellings = [str(loose(name)) for name in names]
    for name, spelling in zip(names, spellings):
        near = difflib.get_close_matches(spelling, known, n=1, cutoff=0.8)
        if near and near[0] not in spellings:
            warn(f"The events table's column {show(name)} is not used. Rename it {near[0]!r} if that is what it holds.")
