"""The table of missing-data patterns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.aliases import Label, Notes
from ..text.display import Printable
from .events import last_observed

OBSERVED = "X"
MISSING = "."


@dataclass(frozen=True, eq=False, repr=False)
class Patterns(Printable):
    """A trial's missing-data patterns, from `Trial.patterns`. In a pattern, X is an observed visit and . a missed one.

    Attributes:
        table: A row per arm and pattern: arm, pattern, n, percent (of the arm), monotone, and then the mean at baseline
            and at each visit.
        subjects_with_gaps: How many subjects were observed after a missed visit.
    """

    table: pd.DataFrame
    subjects_with_gaps: int

    @property
    def monotone(self) -> bool:
        """Whether a missed visit is always followed by missed visits only."""
        return self.subjects_with_gaps == 0

    def to_frame(self) -> pd.DataFrame:
        """Return the patterns as a DataFrame.

        Returns:
            A copy of `table`.
        """
        return self.table.copy()

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        verdict = "yes" if self.monotone else f"no; subjects with an intermittent gap: {self.subjects_with_gaps}"
        shown = self.table.assign(percent=self.table["percent"].map("{:.1f}".format))
        return "Missing-data patterns (X observed, . missing) and visit means", shown, {"Monotone": verdict}


def tabulate(
    *,
    y: np.ndarray,
    visits: Sequence[Label],
    arm: np.ndarray,
    arms: Sequence[Label],
    baseline: np.ndarray | None,
    baseline_name: Label | None,
) -> Patterns:
    """Return the patterns of these fields of a trial. Within an arm, the completers come first."""
    observed = ~np.isnan(y)
    if baseline is None:
        values = pd.DataFrame(y, columns=list(visits))
    else:
        values = pd.DataFrame(np.column_stack([baseline, y]), columns=[baseline_name, *visits])
    groups = values.groupby([arm, _spelled(observed)])
    sizes = groups.size()
    group_arm = sizes.index.get_level_values(0).to_numpy()
    group_pattern = sizes.index.get_level_values(1).to_numpy()
    counts = pd.DataFrame(
        {
            "arm": [arms[a] for a in group_arm],
            "pattern": group_pattern,
            "n": sizes.to_numpy(),
            "percent": 100 * sizes.to_numpy() / np.bincount(arm)[group_arm],
            "monotone": [MISSING + OBSERVED not in pattern for pattern in group_pattern],
        }
    )
    means = groups.mean().reset_index(drop=True)
    table = pd.concat([counts, means], axis=1)
    reversed_within_arm = np.lexsort((-np.arange(len(table)), group_arm))
    has_gap = observed.sum(axis=1) <= last_observed(observed)
    return Patterns(table=table.iloc[reversed_within_arm].reset_index(drop=True), subjects_with_gaps=int(has_gap.sum()))


def _spelled(observed: np.ndarray) -> np.ndarray:
    """Return each subject's pattern as one text, such as "XX.."."""
    marks = np.ascontiguousarray(np.where(observed, OBSERVED, MISSING))
    return marks.view(f"<U{observed.shape[1]}").ravel()
