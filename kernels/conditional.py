"""The conditional normal distribution of missing residuals, given U = chol(S)^-1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .linalg import inverse_root, take


class Gaps(NamedTuple):
    """The cells that are missing before a subject's last observed visit, grouped by pattern."""

    source: Int[Array, " p"]  # which U each pattern uses
    reached: Bool[Array, "p J"]  # visits up to the last observed
    select: Float[Array, "p J g"]  # column s picks the pattern's gap number s; zero when it has fewer
    row: Int[Array, " c"]  # each cell's subject
    slot: Int[Array, " c"]  # each cell's pattern * g + its gap number
    siblings: Int[Array, "c g"]  # the cells of the same subject
    index: Int[Array, "n J"]  # each subject and visit's cell; c where it is no gap


def draw_gaps(
    roots: Float[Array, "S J J"], gaps: Gaps, residual: Float[Array, "n J"], noise: Float[Array, " c"]
) -> Float[Array, " c"]:
    """e_g = -P_gg^-1 P_go e_o + chol(P_gg)'^-1 z, where P = U' U over the visits reached.

    `residual` must be zero in the gaps.
    """
    root = take(roots, gaps.source) * gaps.reached[:, :, None]
    columns = root @ gaps.select
    unused = 1 - gaps.select.sum(1)
    spread = inverse_root(columns.mT @ columns + unused[:, :, None] * jnp.eye(unused.shape[1], dtype=root.dtype))
    gain = -(spread.mT @ spread) @ (columns.mT @ root)
    mean = jnp.sum(take(gain.reshape(-1, gain.shape[2]), gaps.slot) * take(residual, gaps.row), 1)
    return mean + jnp.sum(take(spread.mT.reshape(-1, spread.shape[2]), gaps.slot) * take(noise, gaps.siblings), 1)


def spread_cells(values: Float[Array, " c"], index: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """values[index], with zero where the index is c."""
    return take(jnp.concatenate([values, jnp.zeros(1, values.dtype)]), index)


def draw_tails(
    roots: Float[Array, "S J J"],
    source: Int[Array, " n"],
    tail: Bool[Array, "n J"],
    residual: Float[Array, "n J"],
    noise: Float[Array, "n J"],
    adjust: tuple[Float[Array, "n J"], Float[Array, "n J"]] | None = None,
) -> Float[Array, "n J"]:
    """Forward substitution after drop-out: e_j = (z_j - sum_{k<j} U_jk e_k) / U_jj.

    `residual` must be zero in the tails. With `adjust` = (a, b), e_j becomes a_j e_j + b_j before the next visit.
    """

    def visit(e: Array, j: Array) -> tuple[Array, None]:
        row = take(roots[:, j], source)
        value = (noise[:, j] - jnp.sum(row * e, 1)) / row[:, j]
        if adjust is not None:
            value = adjust[0][:, j] * value + adjust[1][:, j]
        return jnp.where(tail & (jnp.arange(e.shape[1]) == j), value[:, None], e), None

    return jax.lax.scan(visit, residual, jnp.arange(residual.shape[1]))[0]


def splice(own: Float[Array, "J J"], reference: Float[Array, "J J"], rows: Int[Array, ""]) -> Float[Array, "J J"]:
    """U of Carpenter, Roger and Kenward's covariance: the first `rows` regressions own, the rest the reference's."""
    return jnp.where(jnp.arange(own.shape[0])[:, None] < rows, own, reference)
