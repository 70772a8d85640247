"""Where the missing cells are, and which regression imputes each.

Shapes: n subjects with a missing outcome, J visits, C cells, G gaps, and at most R regressions at a visit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..kernels.arrays import Array
from ..kernels.conditional import spread_cells
from ..kernels.linalg import joined, take
from ..kernels.sequential import Outcomes, Regressions
from ..models.normal.gaps import number_cells
from ..runtime.padding import bucket, pad
from .layout import Layout, Task, select

NO_REGRESSION = -1

# How many arrays of each size an imputer has alive at once, for the estimate of working memory.
GRIDS = 8
PREDICTOR_MATRICES = 2


class Cells(NamedTuple):
    """The missing cells of the subjects who have any, in the layout's order."""

    outcomes: Outcomes
    number: Int[Array, "J n"]  # each cell's number, or C where observed
    position: Int[Array, " C"]  # each cell's place in that grid, flattened, or after it among the gaps
    gap_cell: Int[Array, " G"]  # each gap's cell
    regressions: Regressions | None  # None if nobody drops out
    tasks: Int[Array, "J R"]  # the regressions at each visit
    slot: Int[Array, "J n"]  # which of those imputes each subject, or NO_REGRESSION

    @property
    def width(self) -> int:
        """The number of a regression's predictors."""
        if self.regressions is None:
            return 1
        return self.regressions.x.shape[2] + self.regressions.earlier.shape[1]

    def workspace(self, per_cell: int) -> int:
        """Return the working memory of one imputation that holds `per_cell` numbers for each outcome."""
        subjects = self.slot.shape[1]
        grids = GRIDS * self.slot.size * per_cell
        predictors = PREDICTOR_MATRICES * self.tasks.shape[1] * subjects * self.width
        return grids + predictors

    def regression(self, task: Array) -> Regressions:
        return jax.tree.map(lambda leaf: leaf[task], self.regressions)

    def own(self, predict: Callable[[Array], Array], visit: Array) -> Array:
        """Return each subject's row of predict(task), for the regression that imputes them at this visit."""
        if self.tasks.shape[1] == 1:
            return predict(self.tasks[visit, 0])
        by_slot = jax.vmap(predict)(self.tasks[visit])
        return by_slot[jnp.maximum(self.slot[visit], 0), jnp.arange(self.slot.shape[1])]

    def is_imputed(self, visit: Array) -> Array:
        """Return the subjects whom a regression imputes at this visit."""
        return self.slot[visit] >= 0

    def on_grid(self, by_cell: Array) -> Array:
        return spread_cells(by_cell, self.number)

    def at_gaps(self, by_cell: Array) -> Array:
        return take(by_cell, self.gap_cell)

    def gather(self, tails: Array, gaps: Array) -> jax.Array:
        """Return the cells' values, from a grid of visits by subjects and from the gaps."""
        flattened = tails.reshape(-1, *gaps.shape[1:])
        return jnp.asarray(take(joined([flattened, gaps]), self.position))


def index_cells(layout: Layout, tasks: list[Task], regressions: Regressions | None) -> Cells:
    visits = layout.y.shape[1]
    rows = np.flatnonzero(np.isnan(layout.y).any(axis=1))
    missing = pad(np.isnan(layout.y[rows]), bucket(len(rows)))
    size = bucket(int(missing.sum()))

    by_visit = [[number for number, task in enumerate(tasks) if task.visit == visit] for visit in range(visits)]
    task_numbers = np.zeros((visits, max(1, *map(len, by_visit))), int)
    slot = np.full((visits, len(missing)), NO_REGRESSION)
    for visit, numbers in enumerate(by_visit):
        for place, number in enumerate(numbers):
            task_numbers[visit, place] = number
            slot[visit, np.flatnonzero(tasks[number].recipients[rows])] = place

    outcomes = layout.outcomes(rows)
    cell_row, cell_visit = np.nonzero(missing)
    is_gap = layout.gaps[rows][cell_row, cell_visit]
    among_gaps = missing.size + outcomes.gap[cell_row, cell_visit]
    on_grid = cell_visit * len(missing) + cell_row
    return Cells(
        outcomes=outcomes,
        number=number_cells(missing, size).T,
        position=pad(np.where(is_gap, among_gaps, on_grid), size),
        gap_cell=pad(np.flatnonzero(is_gap), layout.gap_count),
        regressions=None if regressions is None else select(regressions, rows),
        tasks=task_numbers,
        slot=slot,
    )
