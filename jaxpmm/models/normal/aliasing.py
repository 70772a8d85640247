"""Columns of interactions that the fitted outcomes do not determine, and the means that would need them."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ...errors import FitError
from ..formula.matrix import ModelMatrix, Part, first_dependent

UNDETERMINED = 1e-6  # a row breaks a dependence if it misses it by this share of the columns' sizes


@dataclass(frozen=True, eq=False)
class Aliasing:
    """Of the formula's F columns, D are dropped. A row x has a mean that the data determine if x @ null = 0.

    Attributes:
        full: All the formula's columns.
        kept: The positions of those that are fitted.
        dropped: The positions of the others.
        null: For each dropped column, the combination of it and earlier columns that is zero on every fitted row.
        sizes: Each column's largest absolute value over the trial.
    """

    full: ModelMatrix
    kept: list[int]
    dropped: list[int]
    null: Float[np.ndarray, "F D"]
    sizes: Float[np.ndarray, " F"]

    @property
    def matrix(self) -> ModelMatrix:
        """The columns that are fitted."""
        return dataclasses.replace(self.full, columns=[self.full.columns[p] for p in self.kept])

    @property
    def names(self) -> list[str]:
        """Those of the dropped columns."""
        names = self.full.names
        return [names[p] for p in self.dropped]

    def needs(self, rows: Float[np.ndarray, "n F"]) -> Bool[np.ndarray, "n D"]:
        """Return which dropped columns each row's mean depends on."""
        return np.abs(rows @ self.null) > UNDETERMINED * (self.sizes @ np.abs(self.null))

    def refusal(self, needed: Bool[np.ndarray, " D"], purpose: str) -> FitError:
        """Return the error for a mean, named by `purpose`, that needs some dropped columns."""
        name = self.names[int(np.argmax(needed))]
        return FitError(
            f"In the model, the term {name!r} has no data of its own, so it cannot be estimated, and {purpose} needs "
            "it. Remove a term, or merge levels that have too few subjects."
        )


def _may_be_dropped(column: tuple[Part, ...]) -> bool:
    """Say whether a column may be dropped. An interaction may, and so may a function of the time.

    Any other main effect that depends on earlier columns is a mistake in the formula or the data.
    """
    return len(column) > 1 or any(part.variable.timed for part in column)


def find_aliasing(matrix: ModelMatrix, rows: Float[np.ndarray, "n F"], visits: int) -> Aliasing:
    """Drop the columns that depend on earlier ones over `rows`. One that may not go is left for `triangular`."""
    width = len(matrix.columns)
    kept = list(range(width))
    dropped = []
    null = np.zeros((width, 0))
    for _ in range(width):  # each pass drops a column, or is the last
        r, first = first_dependent(rows[:, kept])
        if first is None or not _may_be_dropped(matrix.columns[kept[first]]):
            break
        combination = np.zeros(width)
        combination[kept[:first]] = -np.linalg.solve(r[:first, :first], r[:first, first])
        combination[kept[first]] = 1
        null = np.column_stack([null, combination])
        dropped.append(kept.pop(first))
    sizes = np.zeros(width)
    if dropped:
        sizes = np.max([np.abs(np.nan_to_num(matrix.at(visit))).max(0) for visit in range(visits)], axis=0)
    return Aliasing(full=matrix, kept=kept, dropped=dropped, null=null, sizes=sizes)
