"""Linear algebra on the small matrices of one draw."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .arrays import Array


def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Lower L with L L' = a; NaN if a is not positive definite."""
    return jax.lax.linalg.cholesky(a, symmetrize_input=False)


def solve_lower(lower: Float[Array, "*batch n n"], b: Float[Array, "*batch n"], transpose: bool = False) -> Array:
    """L^-1 b, or L'^-1 b."""
    x = jax.lax.linalg.triangular_solve(lower, b[..., None], left_side=True, lower=True, transpose_a=transpose)
    return x[..., 0]


def solve(lower: Float[Array, "*batch n n"], b: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """(L L')^-1 b."""
    return solve_lower(lower, solve_lower(lower, b), transpose=True)


def inverse_root(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """U = chol(a)^-1, so that U' U = a^-1. Row j of U is the regression of element j on the earlier ones."""
    eye = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return jax.lax.linalg.triangular_solve(cholesky(a), eye, left_side=True, lower=True)


def restrict(a: Float[Array, "*batch n n"], keep: Bool[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """a with the identity in the rows and columns not kept: a submatrix that has the full shape."""
    return jnp.where(keep[..., :, None] & keep[..., None, :], a, jnp.eye(a.shape[-1], dtype=a.dtype))


def take(a: Array, index: Array) -> Array:
    """a[index] for indices known to be in range, which spares the checks."""
    return a.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
