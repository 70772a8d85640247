"""Cholesky factors and triangular solves, in batches that jaxlib does not divide among threads.

On a CPU, jaxlib 0.10 hands a large batch to XLA's thread pool and waits for it, often from a thread of that pool. When
every thread waits, as two devices or two chunks can make them on two cores, the process hangs for good. A batch within
MOST_WORK runs where it was called, so larger ones are taken a piece at a time. `custom_vmap` lets these functions see
the whole batch under any nesting of `vmap`.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from .arrays import Array

MOST_WORK = 200_000  # as jaxlib counts it: n^3 / 3 for a factor, and n^2 k for a solve with k columns


def _in_pieces(operation: Callable[..., jax.Array], work: int, *arrays: Array) -> jax.Array:
    """Compute an operation that costs `work` for each matrix, and whose result has the shape of its last argument."""
    count = math.prod(arrays[0].shape[:-2])
    most = max(MOST_WORK // max(work, 1), 1)
    if count <= most:
        return operation(*arrays)
    size = next(size for size in range(most, 0, -1) if count % size == 0)

    def looped(*arrays: jax.Array) -> jax.Array:
        # Each piece takes matrices from all along the batch, so a batch that is shared among devices stays shared.
        pieces = [a.reshape(size, -1, *a.shape[-2:]).swapaxes(0, 1) for a in arrays]
        return jax.lax.map(lambda piece: operation(*piece), pieces).swapaxes(0, 1).reshape(arrays[-1].shape)

    return jax.lax.platform_dependent(*arrays, cpu=looped, default=operation)


@custom_vmap
def cholesky(a: Float[Array, "*batch n n"]) -> Float[jax.Array, "*batch n n"]:
    """Compute the lower L with L L' = a; NaN if a is not positive definite."""
    return _in_pieces(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False), a.shape[-1] ** 3 // 3, a)


cholesky.def_vmap(lambda size, batched, a: (cholesky(a), True))


def _solver(transpose: bool) -> Callable[[Array, Array], jax.Array]:
    operation = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)

    @custom_vmap
    def solve(lower: Float[Array, "*batch n n"], b: Float[Array, "*batch n k"]) -> Float[jax.Array, "*batch n k"]:
        return _in_pieces(operation, b.shape[-2] ** 2 * b.shape[-1], lower, b)

    @solve.def_vmap
    def _(size: int, batched: list[bool], lower: Array, b: Array) -> tuple[jax.Array, bool]:
        if batched[0]:
            return solve(lower, b if batched[1] else jnp.broadcast_to(b, (size, *b.shape))), True
        columns = jnp.moveaxis(b, 0, -1)
        solved = solve(lower, columns.reshape(*b.shape[1:-1], -1))
        return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True

    return solve


forward = _solver(transpose=False)  # L^-1 b
backward = _solver(transpose=True)  # L'^-1 b
