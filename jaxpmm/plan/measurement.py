"""Whether two sections of a plan read the same measurement, which its file, rows and column identify together."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.aliases import Label
from ..data.labels import loose
from ..data.layouts.subsets import varies_within_subjects
from ..data.read import read_table
from ..data.selection import matching_names
from ..data.trial import Trial
from ..errors import quiet
from . import values
from .data import READING
from .values import Table

# A change in any of these is another outcome.
OUTCOME_KEYS = ("outcome", "outcomes", "param", "log", "layout", "count", "event")
FILE_KEYS = ("file", "sheet")
# A change in these may choose other subjects, or another measurement. Only what is read can tell.
SOURCE_KEYS = (*FILE_KEYS, "where", "time")
OF_FOLLOW_UP = ("count", "time", "event")  # the fields that hold a subject's one outcome
# A later cut of the data corrects a few values: at most this share of those in which unrelated outcomes would differ.
CORRECTED = 0.1


def differs(data: Table, parent: Table, keys: Sequence[str]) -> bool:
    return any(data.get(key) != parent.get(key) for key in keys)


def is_same_measurement(data: Table, trial: Trial, parent_data: Table, parent: Trial, folder: Path) -> bool:
    """Say whether two trials hold one measurement: they agree nearly wherever both have a value.

    Trials with no value in common hold the same one only if they are other subjects of the same file.
    """
    ours, theirs = _shared_values(trial, parent)
    if ours.size:
        differing = np.mean(~np.isclose(ours, theirs, rtol=1e-6, atol=0))  # by more than a file's rounding
        shares = np.unique(theirs, return_counts=True)[1] / theirs.size
        return bool(differing <= CORRECTED * (1 - shares @ shares))
    return not differs(data, parent_data, (*FILE_KEYS, "time")) and _chooses_subjects(data, parent_data, trial, folder)


def _shared(these: Sequence[Label], those: Sequence[Label]) -> tuple[list[int], list[int]]:
    """Find the positions, in each list, of the labels that both have."""
    positions = {loose(label): k for k, label in enumerate(those)}
    shared = [k for k, label in enumerate(these) if loose(label) in positions]
    return shared, [positions[loose(these[k])] for k in shared]


def _shared_values(one: Trial, other: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Return each trial's values for the subjects and visits where both have one."""
    own_subjects, other_subjects = _shared(one.subjects, other.subjects)
    own_visits, other_visits = _shared(one.visits, other.visits)
    pairs = [(one.y[np.ix_(own_subjects, own_visits)], other.y[np.ix_(other_subjects, other_visits)])]
    for name in OF_FOLLOW_UP:
        if hasattr(one, name) and hasattr(other, name):
            pairs.append((getattr(one, name)[own_subjects], getattr(other, name)[other_subjects]))
    ours, theirs = (np.concatenate([np.ravel(part).astype(float) for part in parts]) for parts in zip(*pairs))
    both = ~np.isnan(ours + theirs)
    return ours[both], theirs[both]


def _chooses_subjects(data: Table, parent_data: Table, trial: Trial, folder: Path) -> bool:
    """Say whether every condition of `where` that differs is on a column that is constant within subjects."""
    own, theirs = data.get("where", {}), parent_data.get("where", {})
    with quiet():  # reading the trial gave the file's warnings
        reading = {key: data[key] for key in READING if key in data and key != "missing"}
        table = read_table(values.file_in(folder, data["file"]), **reading)
    header = list(table.columns)
    changed = [name for name in {*own, *theirs} if own.get(name) != theirs.get(name)]
    return not any(
        varies_within_subjects(table, subject, column)
        for subject in matching_names(header, trial.roles.subject)
        for name in changed
        for column in matching_names(header, name)
    )


def source_words(data: Table, parent_data: Table) -> str:
    """Say what tells a measurement from another that has the same column, as in "param walk"."""
    parts = [str(data[key]) for key in (*FILE_KEYS, "time") if key in data and data[key] != parent_data.get(key)]
    for name, wanted in data.get("where", {}).items():
        if wanted != parent_data.get("where", {}).get(name):
            parts.append(f"{name} {' or '.join(map(str, values.one_or_more(wanted)))}")
    return ", ".join(parts)
