"""B imputations from the multivariate normal model, for the n subjects who have a missing outcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .conditional import Gaps, draw_gaps, draw_tails, gap_precisions
from .linalg import joined, take

# How deltas move each cell: first those that carry into later visits, then those that do not. The rows are
# (factor - 1, shift) for a continuous outcome, and a shift in log odds for each level of a categorical one.
Move = Float[Array, "2 rows C *#draws"]


class Tails(NamedTuple):
    """The t subjects who miss the last visit. Their tails are the cells after their last observed one."""

    row: Int[Array, " t"]
    source: Int[Array, " t"]  # which U each uses
    tail: Bool[Array, "J t"]
    position: Int[Array, " C"]  # each cell's place in their flattened grid, which the slots of the gaps follow


class Missing(NamedTuple):
    residual: Float[Array, "J n"]  # the outcome less a fixed centre; zero where missing
    cell: Int[Array, "J n"]  # each cell's number, or C where observed
    position: Int[Array, " C"]  # each cell's place in the flattened grid
    tails: Tails
    gaps: Gaps | None
    gap_cell: Int[Array, " slots"] | None


def moved(values: Float[jax.Array, "*#cells"], move: Float[Array, "2 *#cells"]) -> Float[jax.Array, "*#cells"]:
    """Compute factor * values + shift, where the rows of `move` are factor - 1 and shift."""
    return values + move[0] * values + move[1]


def complete(
    missing: Missing,
    mean: Float[Array, "J n B"],
    roots: Float[Array, "J J S B"],
    noise: Float[Array, "C B"],
    move: Move,
) -> Float[jax.Array, "C B"]:
    """Compute the missing cells given the observed: the gaps together, and then the visits after drop-out one
    by one."""
    cells, draws = noise.shape
    gaps = missing.gaps
    tails = missing.tails
    residual = jnp.where((missing.cell < cells)[..., None], 0, missing.residual[..., None] - mean)
    centre = take(mean.reshape(-1, draws), missing.position)
    index = take(missing.cell, tails.row, 1)
    # The deltas that carry into later visits take a residual e to slope * e + intercept.
    slope = 1 + move[0, 0]
    intercept = move[0, 0] * centre + move[0, 1]
    cell = jnp.minimum(index, cells - 1)
    known = take(residual, tails.row, 1)
    filled = []
    if gaps is not None:
        assert missing.gap_cell is not None
        precision = gap_precisions(roots, gaps)
        drawn = draw_gaps(precision, gaps, precision, residual, take(noise, missing.gap_cell))
        in_slots = take(slope, missing.gap_cell) * drawn[:-1] + take(intercept, missing.gap_cell)
        known += take(joined([in_slots], spare=1), take(gaps.slot, tails.row, 1))
        filled.append(in_slots)

    def draw(
        j: Int[jax.Array, ""], expected: Float[jax.Array, "t B"], sd: Float[jax.Array, "#t B"]
    ) -> Float[jax.Array, "t B"]:
        return take(slope, cell[j]) * (expected + sd * take(noise, cell[j])) + take(intercept, cell[j])

    drawn = draw_tails(roots, tails.source, tails.tail, known, draw).reshape(-1, draws)
    return moved(centre + take(joined([drawn, *filled]), tails.position), move[1])
