"""Imputing a continuous outcome visit by visit, from drawn regressions. The imputations are the last axis."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Float

from ...imputation.imputer import Imputer
from ...imputation.moves import ADDED, CARRIED
from ...kernels import sequential as kernel
from ...kernels.arrays import Array
from ...kernels.conditional import spread_cells, visit_by_visit
from ...kernels.imputation import Move, moved
from ...kernels.linalg import take
from ...kernels.random import normal
from ...kernels.sequential import Outcomes, Regressions
from ..cells import Cells
from ..fitting import Drawn

Grids = tuple[jax.Array, jax.Array]  # the history and the tails


class ContinuousImputer(Imputer):
    """Values are (outcome - centre) / scale. The regressions see them less each visit's `offset`."""

    cells: Cells
    offset: Float[Array, " J"]
    gap_offset: Float[Array, " G"]
    bounds: Float[Array, " 2"] | None
    step: Float[Array, ""] | None
    log_coding: Float[Array, " 2"] | None  # the centre and scale, if the values are logarithms and the step is not

    @abstractmethod
    def draw(self, drawn: Drawn, task: Array, mean: Array, offset: Array, noise: Array) -> Float[Array, "n B"]:
        """Draw values from one regression, given its predictions and standard normal noise."""

    def on_support(self, values: Array) -> Array:
        if self.step is not None and self.log_coding is not None:
            centre, scale = self.log_coding
            steps = jnp.maximum(jnp.round(jnp.exp(centre + scale * values) / self.step), 1)
            values = (jnp.log(self.step * steps) - centre) / scale
        elif self.step is not None:
            values = self.step * jnp.round(values / self.step)
        if self.bounds is not None:
            values = jnp.clip(values, self.bounds[0], self.bounds[1])
        return values

    def __call__(self, parameters: Drawn, key_data: jax.Array, move: Move) -> jax.Array:
        cells = self.cells
        noise = normal(key_data, cells.position.size, move.dtype)
        carried_by_cell = move[CARRIED].swapaxes(0, 1)

        # Later visits are regressed on values that the sequential deltas have moved.
        gap_offset = self.gap_offset[:, None]
        gaps = jnp.asarray(parameters.gaps).T + gap_offset
        carried_gaps = self.on_support(moved(gaps, cells.at_gaps(carried_by_cell).swapaxes(0, 1))) - gap_offset
        history = jnp.add(cells.outcomes.y.T[..., None], spread_cells(carried_gaps, cells.outcomes.gap.T))

        def impute_visit(visit: Array, grids: Grids) -> Array:
            history, _ = grids
            visit_noise = take(noise, jnp.minimum(cells.number[visit], len(noise) - 1))
            offset = self.offset[visit]

            def draw_from(task: Array) -> Array:
                assert parameters.coef is not None
                mean = kernel.predicted(cells.regression(task), history, parameters.coef[:, task].T)
                return self.draw(parameters, task, mean, offset, visit_noise)

            return jnp.asarray(cells.own(draw_from, visit))

        def store(visit: Array, grids: Grids, values: Array) -> Grids:
            """Put a visit's values in the history as later visits see them, and in the tails as they were drawn."""
            history, tails = grids
            visit_move = spread_cells(carried_by_cell, cells.number[visit]).swapaxes(0, 1)
            carried = self.on_support(moved(jnp.asarray(values), visit_move)) - self.offset[visit]
            settled = jnp.where(cells.is_imputed(visit)[:, None], carried, history[visit])
            update = jax.lax.dynamic_update_index_in_dim
            return update(history, settled, visit, 0), update(tails, values, visit, 0)

        tails = history
        if cells.regressions is not None:
            # No regression reads its own visit, so it does no harm to store zeros there first.
            tails = jnp.zeros_like(history)
            _, tails = visit_by_visit(impute_visit, store, (history, tails), len(history), harmless=tails[0])
        values = moved(cells.gather(tails, gaps), move[CARRIED])
        return jnp.transpose(self.on_support(moved(values, move[ADDED])))


class NormalImputer(ContinuousImputer):
    """A value is its prediction plus a normal residual, truncated to any bounds."""

    @property
    def linear(self) -> bool:
        return self.bounds is None and self.step is None

    def draw(self, drawn: Drawn, task: Array, mean: Array, offset: Array, noise: Array) -> Array:
        assert drawn.sd is not None
        sd = drawn.sd[:, task]
        if self.bounds is None:
            return offset + mean + sd * noise
        return kernel.truncated(ndtr(noise), jnp.add(offset, mean), sd, self.bounds[0], self.bounds[1])


class MatchingImputer(ContinuousImputer):
    """A value is the outcome of one of the `matches` donors whose fitted values are nearest to its prediction."""

    pool: Regressions  # on all the subjects, with only those observed at the visit as donors
    pool_outcomes: Outcomes
    matches: int

    @property
    def linear(self) -> bool:
        return False

    def draw(self, drawn: Drawn, task: Array, mean: Array, offset: Array, noise: Array) -> Array:
        match_each = jax.vmap(self._match, in_axes=(None, 0, 1, 1), out_axes=1)
        return offset + match_each(task, drawn, ndtr(noise), mean)

    def _match(self, task: Array, drawn: Drawn, uniform: Array, mean: Array) -> Array:
        """Match the recipients to donors in one imputation."""
        assert drawn.estimate is not None
        regression = jax.tree.map(lambda leaf: leaf[task], self.pool)
        y = self.pool_outcomes.filled(drawn.gaps)
        fitted = kernel.predictors(regression, y) @ drawn.estimate[task]
        return kernel.match(uniform, mean, fitted, y[:, regression.visit], regression.donor > 0, self.matches)
