"""The conditional normal distribution of missing residuals, given U = chol(S)^-1.

These work on B draws at once, with the draws as the last axis. The matrices are tiny, so that is the only axis along
which a processor can work on many numbers at a time.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .linalg import contract, contract_rows, draw_small, joined, take

State = TypeVar("State")


class GapGroup(NamedTuple):
    """Subjects with at most w gaps. Their slots are numbered gap by gap."""

    row: Int[Array, " m"]
    kind: Int[Array, " m"]
    visit: Int[Array, "w m"]  # -1 for a slot not used


class Gaps(NamedTuple):
    """The cells that are missing before a subject's last observed visit. A kind is a U and a last visit."""

    source: Int[Array, " k"]
    reached: Bool[Array, "J k"]
    groups: tuple[GapGroup, ...]
    slot: Int[Array, "J n"]  # the number of slots where there is no gap

    @property
    def slots(self) -> int:
        return sum(group.visit.size for group in self.groups)

    @property
    def workspace(self) -> int:
        """The working memory of one draw."""
        precisions = 2 * self.reached.size * len(self.reached)
        blocks = sum(4 * group.visit.size * len(group.visit) for group in self.groups)
        return precisions + blocks


def gap_precisions(roots: Float[Array, "J J S B"], gaps: Gaps) -> Float[jax.Array, "J columns B"]:
    """Compute P = U' U over the visits reached, for each of k kinds. It has J k columns."""
    visits, kinds = gaps.reached.shape
    root = take(roots, gaps.source, 2) * gaps.reached[:, None, :, None]
    return contract(root[:, :, None], root[:, None]).reshape(visits, visits * kinds, -1)


def draw_gaps(
    precision: Float[Array, "J columns B"],
    gaps: Gaps,
    weights: Float[Array, "W columns B"],
    given: Float[Array, "W n #B"],
    noise: Float[Array, "slots B"],
) -> Float[jax.Array, "slots+1 B"]:
    """Draw -P_gg^-1 (weights' given)_g + chol(P_gg)'^-1 z in each slot, and then a row of zeros.

    These are the gaps' residuals if the weights are P and the given are the residuals, with zeros in the gaps.
    """
    visits, kinds = gaps.reached.shape
    drawn = []
    for group in gaps.groups:
        visit = group.visit
        used = visit >= 0
        column = jnp.maximum(visit, 0) * kinds + group.kind
        pull = contract_rows(weights, column, given, group.row[None])
        block = take(precision.reshape(-1, noise.shape[1]), jnp.maximum(visit, 0)[:, None] * visits * kinds + column)
        block = jnp.where(
            (used[:, None] & used)[..., None], block, jnp.eye(len(visit), dtype=noise.dtype)[..., None, None]
        )
        z = noise[: visit.size].reshape(pull.shape)
        noise = noise[visit.size :]
        drawn.append(draw_small(block, -pull, z).reshape(visit.size, -1))
    return joined(drawn, spare=1)


def spread_cells(values: Float[Array, "c *batch"], index: Int[Array, "*shape"]) -> Float[jax.Array, "..."]:
    """Return values[index], with zero where the index is c."""
    return take(jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]), values.dtype)]), index)


def draw_tails(
    roots: Float[Array, "J J S B"],
    source: Int[Array, " n"] | None,
    tail: Bool[Array, "J n"],
    residual: Float[Array, "J n B"],
    draw: Callable[[jax.Array, jax.Array, jax.Array], Float[Array, "n B"]],
) -> Float[jax.Array, "J n B"]:
    """Draw the visits after drop-out by forward substitution: e_j = draw(j, mean -sum_{k<j} U_jk e_k / U_jj, SD 1 /
    U_jj).

    `residual` must be zero in the tails. `source` says which U each subject uses, and may be None if there is one.
    """

    def visit(j: Int[jax.Array, ""], e: Float[jax.Array, "J n B"]) -> Float[jax.Array, "n B"]:
        row = roots[j]
        diagonal = roots[j, j]
        if roots.shape[2] > 1:
            assert source is not None
            row = take(row, source, 1)
            diagonal = take(diagonal, source)
        value = draw(j, -contract(row, e) / diagonal, jnp.asarray(1 / diagonal))
        return jnp.where(tail[j][:, None], value, e[j])

    def store(j: Int[jax.Array, ""], e: Float[jax.Array, "J n B"], drawn: Float[Array, "n B"]) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(e, drawn, j, 0)

    return visit_by_visit(visit, store, jnp.asarray(residual), len(residual), harmless=residual[0])


def visit_by_visit(
    make: Callable[[jax.Array, State], Array],
    store: Callable[[jax.Array, State, Array], State],
    start: State,
    visits: int,
    harmless: Array,
) -> State:
    """Compute state = store(j, state, make(j, state)) for each visit j in turn.

    To write into an array that it also reads, a CPU copies all that it reads. So there a visit is stored at the start
    of the next step, and the first step stores `harmless`, which must not change what is made of the first visit.
    """

    def at_once() -> State:
        return jax.lax.fori_loop(0, visits, lambda j, state: store(j, state, make(j, state)), start)

    def step(j: jax.Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        state = store(jnp.maximum(j - 1, 0), *carried)
        return state, make(j, state)

    def one_step_late() -> State:
        return store(jnp.asarray(visits - 1), *jax.lax.fori_loop(0, visits, step, (start, harmless)))

    return jax.lax.platform_dependent(cpu=one_step_late, default=at_once)


def splice(
    own: Float[Array, "J J S B"], reference: Float[Array, "J J S B"], rows: Int[Array, " S"]
) -> Float[jax.Array, "J J S B"]:
    """Compute U of Carpenter, Roger and Kenward's covariance: the first `rows` regressions own, the rest the
    reference's."""
    return jnp.where(jnp.arange(len(own))[:, None, None, None] < rows[:, None], own, reference)
