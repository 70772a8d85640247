"""One imputation, visit by visit."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..imputation.imputations import Imputer
from ..kernels import sequential as kernel
from ..kernels.conditional import spread_cells
from ..kernels.imputation import Move, moved
from ..kernels.linalg import take
from ..kernels.logistic import log_probabilities
from ..kernels.random import as_key, normal
from ..kernels.sequential import Outcomes, Regressions
from ..models.gaps import number_cells
from ..padding import bucket, pad
from .fitting import Drawn
from .layout import Layout, Task, select


class Cells(NamedTuple):
    """The missing cells of the n subjects who have any."""

    outcomes: Outcomes
    index: Any  # n by J: each cell's number
    position: Any  # each cell's place in that grid, flattened
    gap_cell: Any  # each gap's cell
    regressions: Regressions | None
    slots: Any  # J by R: the regressions at each visit
    slot: Any  # J by n: which of those imputes each subject, or -1


class SequentialImputer(Imputer):
    cells: Cells

    @abstractmethod
    def one(self, drawn: Drawn, bits: jax.Array, move: Move) -> jax.Array: ...

    def __call__(self, parameters: Drawn, bits: jax.Array, move: Move) -> jax.Array:
        shared = move.shape[-1] == 1
        return jax.vmap(self.one, (0, 0, None if shared else -1))(parameters, bits, move[..., 0] if shared else move)

    def chain(self, y: jax.Array, predict: Any, settle: Any) -> tuple[jax.Array, jax.Array]:
        """At each visit, predict(t, z, j) from regression t gives a result, and settle(result, j) the value carried on.

        The visits' results come back too.
        """
        cells = self.cells

        def visit(y: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
            def one(t: jax.Array) -> jax.Array:
                return predict(t, kernel.predictors(jax.tree.map(lambda leaf: leaf[t], cells.regressions), y), j)

            results = jax.vmap(one)(cells.slots[j])
            result = results[0]
            if len(results) > 1:
                result = results[jnp.maximum(cells.slot[j], 0), jnp.arange(len(y))]
            return y.at[:, j].set(jnp.where(cells.slot[j] >= 0, settle(result, j), y[:, j])), result

        return jax.lax.scan(visit, y, jnp.arange(y.shape[1]))

    def on_grid(self, by_cell: jax.Array) -> jax.Array:
        """With the visits first."""
        return spread_cells(by_cell, self.cells.index.T)

    def gather(self, tails: jax.Array, gaps: jax.Array) -> jax.Array:
        """The cells, from the visits' values and the gaps'."""
        return take(tails.T.ravel(), self.cells.position).at[self.cells.gap_cell].set(gaps, mode="drop")


class ContinuousImputer(SequentialImputer):
    offset: Any
    gap_offset: Any
    bounds: Any  # None for none, as is `step`
    step: Any
    pool: tuple[Regressions, Outcomes] | None  # the observed donors, for matching
    matches: int

    @property
    def linear(self) -> bool:
        return self.bounds is None and self.step is None and self.pool is None

    def on_scale(self, values: jax.Array) -> jax.Array:
        values = values if self.step is None else self.step * jnp.round(values / self.step)
        return values if self.bounds is None else jnp.clip(values, *self.bounds)

    def one(self, drawn: Drawn, bits: jax.Array, move: Move) -> jax.Array:
        cells, (key, ties), size = self.cells, jax.random.split(as_key(bits)), self.cells.position.size
        plain = self.bounds is None and self.pool is None
        noise = self.on_grid(normal(bits, size, move.dtype) if plain else jax.random.uniform(key, (size,), move.dtype))
        carried = jax.vmap(self.on_grid, out_axes=1)(move[0])

        def predict(t: jax.Array, z: jax.Array, j: jax.Array) -> jax.Array:
            mean, offset = z @ drawn.coef[t], self.offset[j]
            if self.pool is not None:
                one, y = jax.tree.map(lambda leaf: leaf[t], self.pool[0]), self.pool[1].filled(drawn.gaps)
                fitted, key = kernel.predictors(one, y) @ drawn.estimate[t], jax.random.fold_in(ties, t)
                return offset + kernel.match(key, noise[j], mean, fitted, y[:, j], one.donor > 0, self.matches)
            if self.bounds is not None:
                return kernel.truncated(noise[j], offset + mean, drawn.sd[t], *self.bounds)
            return offset + mean + drawn.sd[t] * noise[j]

        def settle(value: jax.Array, j: jax.Array) -> jax.Array:
            return self.on_scale(moved(value, carried[j])) - self.offset[j]

        gaps = drawn.gaps + self.gap_offset
        shifted = moved(gaps, take(move[0].T, jnp.minimum(cells.gap_cell, size - 1)).T)
        y = cells.outcomes.filled(self.on_scale(shifted) - self.gap_offset)
        tails = y.T if cells.regressions is None else self.chain(y, predict, settle)[1]
        return self.on_scale(moved(moved(self.gather(tails, gaps), move[0]), move[1]))


class CategoricalImputer(SequentialImputer):
    ordinal: bool

    @property
    def linear(self) -> bool:
        return False

    def one(self, drawn: Drawn, bits: jax.Array, move: Move) -> jax.Array:
        cells, size = self.cells, self.cells.position.size
        u = self.on_grid(jax.random.uniform(as_key(bits), (size,), move.dtype))
        both = jnp.stack([move[0], move[0] + move[1]])
        carried, whole = jax.vmap(jax.vmap(self.on_grid, out_axes=2))(both)
        shifts = take(both.transpose(2, 0, 1), jnp.minimum(cells.gap_cell, size - 1))
        gaps = jnp.argmax(drawn.gaps[:, None] + shifts, 2).astype(move.dtype)
        y = cells.outcomes.filled(gaps[:, 0])
        if cells.regressions is None:
            return self.gather(y.T, gaps[:, 1])
        _, logs = self.chain(
            y,
            lambda t, z, _: log_probabilities(drawn.coef[t], z, self.ordinal),
            lambda logs, j: kernel.category(u[j], logs + carried[j]),
        )
        return self.gather(jax.vmap(kernel.category)(u, logs + whole), gaps[:, 1])


def build_imputer(layout: Layout, tasks: list[Task], regressions: Regressions | None) -> tuple[Imputer, int]:
    """The imputer, whose cells are in the layout's order, and its working memory."""
    method, visits = layout.method, layout.y.shape[1]
    rows = np.flatnonzero(np.isnan(layout.y).any(1))
    missing = pad(np.isnan(layout.y[rows]), bucket(len(rows)))
    size = bucket(int(missing.sum()))
    index = number_cells(missing, size)
    by_visit = [[t for t, task in enumerate(tasks) if task.visit == j] for j in range(visits)]
    slots, slot = np.zeros((visits, max(1, *map(len, by_visit))), int), np.full((visits, len(missing)), -1)
    for j, numbers in enumerate(by_visit):
        for r, t in enumerate(numbers):
            slots[j, r], slot[j, np.flatnonzero(tasks[t].recipients[rows])] = t, r
    cells = Cells(
        layout.outcomes(rows),
        index,
        pad(np.flatnonzero(missing), size),
        pad(index[: len(rows)][layout.gaps[rows]], layout.gap_count, size),
        None if regressions is None else select(regressions, rows),
        slots,
        slot,
    )
    width = 1 if regressions is None else regressions.x.shape[2] + regressions.earlier.shape[1]
    floats = missing.size * 8 * len(layout.levels or [1]) + 2 * slots.shape[1] * len(missing) * width
    if layout.levels is not None:
        return CategoricalImputer(cells, method.ordinal(layout.levels)), floats
    pool = None
    if method.family == "pmm" and regressions is not None:
        everyone, seen = np.arange(len(layout.y)), ~np.isnan(layout.y.T[regressions.visit])
        pool = select(regressions._replace(donor=regressions.donor * seen), everyone), layout.outcomes(everyone)
        floats += len(everyone) * (visits + slots.shape[1] * (width + 6))
    bounds = None if method.bounds is None else (np.array(method.limits) - layout.centre) / layout.scale
    step = None if method.step is None else np.float64(method.step / layout.scale)
    gap_offset = pad(layout.offset[np.nonzero(layout.gaps)[1]], layout.gap_count)
    return ContinuousImputer(cells, layout.offset, gap_offset, bounds, step, pool, method.matches), floats
