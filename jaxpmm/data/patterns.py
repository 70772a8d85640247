"""The table of missing-data patterns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..display import Printable
from .events import last_observed
from .trial import Trial


@dataclass(frozen=True, eq=False, repr=False)
class Patterns(Printable):
    """A row per arm and pattern, where X is observed and . missing, with the mean at baseline and each visit."""

    table: pd.DataFrame
    subjects_with_gaps: int

    @property
    def monotone(self) -> bool:
        """Whether a missed visit is always followed by missed visits only."""
        return self.subjects_with_gaps == 0

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def layout(self) -> tuple[str, pd.DataFrame, dict[str, str]]:
        verdict = "yes" if self.monotone else f"no; subjects with an intermittent gap: {self.subjects_with_gaps}"
        shown = self.table.assign(percent=self.table["percent"].map("{:.1f}".format))
        return "Missing-data patterns (X observed, . missing) and visit means", shown, {"Monotone": verdict}


def tabulate(trial: Trial) -> Patterns:
    observed = trial.observed
    values, names = trial.y, list(trial.visits)
    if trial.baseline is not None:
        values, names = np.column_stack([trial.baseline, values]), [trial.roles.baseline, *names]
    marks = np.ascontiguousarray(np.where(observed, "X", ".")).view(f"<U{len(trial.visits)}").ravel()
    groups = pd.DataFrame(values, columns=names).groupby([trial.arm, marks])
    sizes = groups.size()
    arm, pattern = (sizes.index.get_level_values(level).to_numpy() for level in (0, 1))
    head = pd.DataFrame(
        {
            "arm": [trial.arms[a] for a in arm],
            "pattern": pattern,
            "n": sizes.to_numpy(),
            "percent": 100 * sizes.to_numpy() / np.bincount(trial.arm)[arm],
            "monotone": [".X" not in text for text in pattern],
        }
    )
    table = pd.concat([head, groups.mean().reset_index(drop=True)], axis=1)
    table = table.iloc[np.lexsort((-np.arange(len(arm)), arm))].reset_index(drop=True)
    return Patterns(table, int((observed.sum(1) <= last_observed(observed)).sum()))
