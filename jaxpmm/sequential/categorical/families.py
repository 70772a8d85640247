"""The families for a categorical outcome: binary, proportional odds and multinomial logistic regression."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core import limits
from ...data.trial import Trial
from ...errors import DataError, SpecificationError, show, show_all, warn
from ...imputation.imputer import Imputer
from ...imputation.moves import ADDED, CARRIED
from ...imputation.outcomes import Categorical, Outcome
from ...kernels import sequential as kernel
from ...kernels.arrays import Array
from ...kernels.imputation import Move
from ...kernels.logistic import log_probabilities
from ...kernels.random import as_key
from ...kernels.sequential import Regressions
from ...names import name_of, register
from ...runtime.padding import classes
from ..cells import Cells
from ..family import Family, Filled
from ..fitting import DistinctFits, Drawn
from ..layout import Coding, Layout, Task
from ..regressions import build_regressions
from .fitter import LogisticFitter, logistic_fitter
from .gaps import augment, gap_tasks
from .separation import check_overlap

FEWEST_LEVELS = 2


class Logistic(Family):
    """What the logistic families share. On two levels they are all the binary one."""

    categorical: ClassVar[bool] = True
    most_levels: ClassVar[int] = limits.CATEGORIES

    def check_options(self) -> None:
        if self.support.is_restricted:
            raise SpecificationError("bounds and step are for a continuous outcome. Remove them.")

    def describe(self) -> list[str]:
        if self.augment == "none":
            return ["there are no pseudo-observations and no prior"]
        return [f"pseudo-observations in {self.augment} shares and a weak normal prior guard against separation"]

    def describe_data(self, layout: Layout, tasks: list[Task]) -> list[str]:
        levels = layout.coding.outcome.categories
        separator = " < " if self.is_ordinal(len(levels)) else ", "
        source = "the values observed" if layout.trial.levels is None else "the trial's"
        clauses = [f"the levels are {source}: {separator.join(map(show, levels))}"]
        lacking = sum(not layout.level_counts(task.donors, task.visit).all() for task in tasks)
        if lacking:
            clauses.append(
                f"in {lacking} of the {len(tasks)} regressions a level that no donor has takes its chance from "
                "the pseudo-observations"
            )
        return clauses

    def check_data(self, layout: Layout) -> None:
        outcome = layout.coding.outcome
        unseen = [level for code, level in enumerate(outcome.categories) if not (layout.y == code).any()]
        if unseen and self.augment != "none" and np.isnan(layout.y).any():
            warn(
                f"Nobody has {show_all(unseen)} as {show(outcome.name)} at any visit, yet the pseudo-observations give "
                "every level some chance of being imputed. Leave a level out of levels= if it cannot occur."
            )

    def outcome(self, trial: Trial) -> Outcome:
        return Categorical.of(trial)

    def code(self, trial: Trial) -> Coding:
        outcome = self.outcome(trial)
        levels = outcome.categories
        if not FEWEST_LEVELS <= len(levels) <= self.most_levels:
            needed = str(FEWEST_LEVELS)
            if self.most_levels > FEWEST_LEVELS:
                needed += f" to {self.most_levels}"
            raise DataError(
                f"family={name_of(type(self))!r} needs an outcome with {needed} levels, and "
                f"{show(outcome.name)} has {len(levels)}: {show_all(levels)}. Recode it, or choose another family."
            )
        no_offset = np.zeros(len(trial.visits))
        return Coding(outcome=outcome, y=outcome.encode(trial), centre=0.0, scale=1.0, offset=no_offset)

    def history_levels(self, layout: Layout, task: Task, visit: int) -> list[int]:
        """Return every level but the one that is commonest among the donors."""
        commonest = np.argmax(layout.level_counts(task.donors, visit))
        return [level for level in range(layout.level_count) if level != commonest]

    def check_regression(self, layout: Layout, task: Task, x: np.ndarray, earlier: np.ndarray) -> None:
        """Refuse a regression that has no finite estimate.

        The priors keep every fit finite, so there is something to refuse only without them.
        """
        if self.augment == "none":
            check_overlap(layout, task, x, earlier, self.is_ordinal(layout.level_count))

    def gap_shape(self, layout: Layout) -> tuple[int, ...]:
        """Return a score for each level, so that a delta can still change which is highest."""
        return layout.gap_count, layout.level_count

    def check_gaps(self, layout: Layout, m: int) -> None:
        build_regressions(self, layout, gap_tasks(layout))

    def fill_gaps(self, layout: Layout, m: int, seed: int) -> Filled:
        tasks = gap_tasks(layout)
        regressions = build_regressions(self, layout, tasks)
        return augment(layout, tasks, regressions, self.fitter(layout, regressions), m, seed)

    def distinct_fits(self, layout: Layout, gaps: np.ndarray) -> DistinctFits:
        levels = gaps.argmax(axis=2).astype(float)
        first, fit_of = classes(levels)
        return DistinctFits(gaps=levels[first], fit_of=fit_of)

    def fitter(self, layout: Layout, regressions: Regressions) -> LogisticFitter:
        return logistic_fitter(layout, regressions, self.augment, self.is_ordinal(layout.level_count))

    def imputer(self, layout: Layout, cells: Cells, regressions: Regressions | None) -> tuple[Imputer, int]:
        imputer = CategoricalImputer(cells=cells, ordinal=self.is_ordinal(layout.level_count))
        return imputer, cells.workspace(per_cell=layout.level_count)


@register("binary")
class Binary(Logistic):
    """Logistic regression of an outcome with two levels."""

    regression: ClassVar[str] = "logistic regression"
    most_levels: ClassVar[int] = FEWEST_LEVELS


@register("ordinal")
class Ordinal(Logistic):
    """Proportional odds regression of ordered levels."""

    regression: ClassVar[str] = "proportional odds regression"

    def is_ordinal(self, levels: int) -> bool:
        return levels > FEWEST_LEVELS


@register("nominal")
class Nominal(Logistic):
    """Multinomial logistic regression of levels in no order."""

    regression: ClassVar[str] = "multinomial logistic regression"


class CategoricalImputer(Imputer):
    """Each cell is drawn twice from one random number.

    The first draw has only the shifts that carry into later visits, whose regressions see it. The second has all the
    shifts, and is the value imputed.
    """

    cells: Cells
    ordinal: bool

    @property
    def linear(self) -> bool:
        return False

    def __call__(self, parameters: Drawn, key_data: jax.Array, move: Move) -> jax.Array:
        shifts = jnp.stack([move[CARRIED], move[CARRIED] + move[ADDED]]).transpose(3, 2, 0, 1)
        if len(shifts) == 1:  # the same in every imputation
            return jax.vmap(self._impute, in_axes=(0, 0, None))(parameters, key_data, shifts[0])
        return jax.vmap(self._impute)(parameters, key_data, shifts)

    def _impute(self, drawn: Drawn, key_data: jax.Array, shifts: Float[Array, "C 2 L"]) -> jax.Array:
        """Return the codes of one imputation's cells."""
        cells = self.cells
        shifts_on_grid = cells.on_grid(shifts)
        # Drawn as float32, so that either precision imputes the same categories.
        by_cell = jax.random.uniform(as_key(key_data), (len(shifts),), "float32").astype(shifts.dtype)
        uniform = cells.on_grid(by_cell)
        carried_gaps, gaps = jnp.argmax(drawn.gaps[:, None] + cells.at_gaps(shifts), axis=2).astype(shifts.dtype).T
        history = jnp.asarray(cells.outcomes.filled(carried_gaps))

        def impute_visit(history: jax.Array, visit: jax.Array) -> tuple[jax.Array, Array]:
            def predict(task: Array) -> Array:
                assert drawn.coef is not None
                predictors = kernel.predictors(cells.regression(task), history)
                return log_probabilities(drawn.coef[task], predictors, self.ordinal)

            shifted = cells.own(predict, visit)[:, None] + shifts_on_grid[visit]
            carried, values = jax.vmap(kernel.category, in_axes=(None, 1))(uniform[visit], shifted)
            settled = jnp.where(cells.is_imputed(visit), carried, history[:, visit])
            return history.at[:, visit].set(settled), values

        tails: Array = history.T
        if cells.regressions is not None:
            _, tails = jax.lax.scan(impute_visit, history, jnp.arange(history.shape[1]))
        return cells.gather(tails, gaps)
