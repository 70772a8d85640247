"""B imputations from the multivariate normal model, for the n subjects who have a missing outcome."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .conditional import Gaps, draw_gaps, draw_tails, gap_precisions, spread_cells
from .linalg import take

# How deltas move each cell: first those that carry into later visits, then those that do not. The rows are
# (factor - 1, shift) for a continuous outcome, and a shift in log odds for each level of a categorical one.
Move = Float[Array, "2 rows C *#B"]


class Missing(NamedTuple):
    residual: Float[Array, "J n"]  # the outcome less a fixed centre; zero where missing
    index: Int[Array, "J n"]  # each cell's number, or C where observed
    position: Int[Array, " C"]  # each cell's place in the flattened grid
    tail: Bool[Array, "J n"]  # after the last observed visit
    source: Int[Array, " n"]  # which U each subject uses
    gaps: Gaps | None
    gap_cell: Int[Array, " slots"] | None


def moved(values: Array, move: Float[Array, "2 *cells"]) -> Array:
    return values + move[0] * values + move[1]


def complete(
    missing: Missing,
    mean: Float[Array, "J n B"],
    roots: Float[Array, "J J S B"],
    noise: Float[Array, "C B"],
    move: Move,
) -> Float[Array, "C B"]:
    """The missing cells given the observed: the gaps together, and then the visits after drop-out one by one."""
    residual = jnp.where((missing.index < len(noise))[..., None], 0, missing.residual[..., None] - mean)
    factor, shift = (spread_cells(row, missing.index) for row in move[0])
    slope, intercept = 1 + factor, factor * mean + shift
    if missing.gaps is not None:
        precision = gap_precisions(roots, missing.gaps)
        drawn = draw_gaps(precision, missing.gaps, precision, residual, take(noise, missing.gap_cell))
        drawn = take(drawn, missing.gaps.slot)
        residual = jnp.where((missing.gaps.slot < missing.gaps.slots)[..., None], slope * drawn + intercept, residual)
    noise = take(noise, jnp.minimum(missing.index, len(noise) - 1))
    residual = draw_tails(roots, missing.source, missing.tail, residual, noise, slope, intercept)
    return moved(take((mean + residual).reshape(-1, mean.shape[2]), missing.position), move[1])
