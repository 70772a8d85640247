"""Linear algebra on the small matrices of one draw."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .lapack import backward, cholesky, forward

SHORT_SUM = 16  # the most terms of a sum that is written out
SMALL_MATRIX = 4  # the largest matrix whose factorisation is written out


def solve_lower(
    lower: Float[Array, "*batch n n"], b: Float[Array, "*batch n"], transpose: bool = False
) -> Float[jax.Array, "*batch n"]:
    """Compute L^-1 b, or L'^-1 b."""
    return (backward if transpose else forward)(lower, b[..., None])[..., 0]


def solve(lower: Float[Array, "*batch n n"], b: Float[Array, "*batch n"]) -> Float[jax.Array, "*batch n"]:
    """Compute (L L')^-1 b."""
    return solve_lower(lower, solve_lower(lower, b), transpose=True)


@jax.custom_jvp
def inverse_root(a: Float[Array, "*batch n n"]) -> Float[jax.Array, "*batch n n"]:
    """Compute U = chol(a)^-1, so that U' U = a^-1. Row j of U is the regression of element j on the earlier ones."""
    return forward(cholesky(a), jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape))


@inverse_root.defjvp
def _inverse_root_slope(at: tuple[Array], along: tuple[Array]) -> tuple[jax.Array, jax.Array]:
    """Compute dU = -T(U da U') U, where T keeps the lower triangle and halves the diagonal."""
    root = inverse_root(*at)
    inner = root @ along[0] @ root.mT
    return root, -(jnp.tril(inner) + jnp.tril(inner, -1)) / 2 @ root


def covariance_of(root: Float[Array, "*batch n n"]) -> Float[jax.Array, "*batch n n"]:
    """Compute (U' U)^-1, which undoes `inverse_root`."""
    lower = forward(root, jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape))
    return lower @ lower.mT


def restrict(a: Float[Array, "*batch n n"], keep: Bool[Array, "*#batch n"]) -> Float[jax.Array, "*batch n n"]:
    """Return a with the identity in the rows and columns not kept: a submatrix that has the full shape."""
    return jnp.where(keep[..., :, None] & keep[..., None, :], a, jnp.eye(a.shape[-1], dtype=a.dtype))


def take(a: Array, index: Int[Array, "..."], axis: int = 0) -> jax.Array:
    """Return a[index] along one axis, for indices known to be in range, which spares the checks."""
    along_axis = (slice(None),) * axis + (index,)
    return jnp.asarray(a).at[along_axis].get(mode="promise_in_bounds", wrap_negative_indices=False)


def joined(parts: Sequence[Array], spare: int = 0) -> jax.Array:
    """Join the parts end to end, and `spare` rows of zeros.

    XLA makes vector loops of this, but not of `concatenate`.
    """
    whole = jnp.zeros((sum(map(len, parts)) + spare, *parts[0].shape[1:]), parts[0].dtype)
    start = 0
    for part in parts:
        whole = jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        start += len(part)
    return whole


def contract(a: Float[Array, "n *#shape"], b: Float[Array, "n *#shape"]) -> Float[jax.Array, "*shape"]:
    """Compute sum_k a[k] b[k]. A short sum is written out, which makes it one vector loop."""
    if len(a) > SHORT_SUM:
        return jnp.einsum("k...,k...->...", a, b)
    return functools.reduce(jnp.add, [x * y for x, y in zip(a, b)])


def contract_rows(
    a: Float[Array, "n i B"], rows: Int[Array, "w m"], b: Float[Array, "n j #B"], others: Int[Array, "#w m"]
) -> Float[jax.Array, "w m B"]:
    """Compute sum_k a[k, rows] b[k, others]. A short sum reads its terms where they are."""
    if len(a) > SHORT_SUM:
        return contract(take(a, rows, 1), take(b, others, 1))
    return functools.reduce(jnp.add, [take(x, rows) * take(y, others) for x, y in zip(a, b)])


@jax.custom_jvp
def _draw_large(
    a: Float[Array, "*batch n n"], b: Float[Array, "*batch n"] | None, z: Float[Array, "*batch n"]
) -> Float[jax.Array, "*batch n"]:
    """Do as `draw_small` does, with the batch first."""
    lower = cholesky(a)
    whitened = z + (0 if b is None else solve_lower(lower, b))
    return solve_lower(lower, whitened, transpose=True)


@_draw_large.defjvp
def _draw_large_slope(at: tuple, along: tuple) -> tuple[jax.Array, jax.Array]:
    """Give the derivative of U' (U b + z) with U = L^-1, since reverse mode cannot go through the solves of
    lapack.py."""

    def by_products(a: Array, b: Array | None, z: Array) -> jax.Array:
        root = inverse_root(a)
        whitened = z + (0 if b is None else jnp.matvec(root, b))
        return jnp.matvec(root.mT, whitened)

    drawn, slope = jax.jvp(by_products, at, along)
    return drawn, slope


def draw_small(
    a: Float[Array, "n n *batch"], b: Float[Array, "n *batch"] | None, z: Float[Array, "n *batch"]
) -> Float[jax.Array, "n *batch"]:
    """Compute L'^-1 (L^-1 b + z) for L L' = a.

    With standard normal z it is normal with mean a^-1 b and covariance a^-1.
    """
    size = len(a)
    if size > SMALL_MATRIX:
        pull = None if b is None else jnp.moveaxis(b, 0, -1)
        return jnp.moveaxis(_draw_large(jnp.moveaxis(a, (0, 1), (-2, -1)), pull, jnp.moveaxis(z, 0, -1)), -1, 0)
    # b is factorised as one more row of a, which makes that row L^-1 b.
    rows = [[a[i, j] for j in range(i + 1)] for i in range(size)] + [[] if b is None else list(b)]
    for i, row in enumerate(rows):
        for j in range(len(row)):
            left = row[j] - sum(row[k] * rows[j][k] for k in range(j))
            row[j] = jnp.sqrt(left) if i == j else left / rows[j][j]
    x = rows.pop() or [0] * size
    for j in reversed(range(size)):
        x[j] = (x[j] + z[j] - sum(rows[k][j] * x[k] for k in range(j + 1, size))) / rows[j][j]
    return jnp.stack(x)
