"""Random variates that JAX's own samplers are too slow for."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray, UInt32

from .arrays import Array


def as_key(bits: UInt32[Array, "*batch 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def normal(key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Float[Array, " size"]:
    """Standard normal draws. Draw i does not depend on `size`, so padding changes nothing."""
    return jax.random.normal(key, (size,), dtype)


def chi_square(key: PRNGKeyArray, df: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Exact chi-square draws, with one rejection loop for the whole array.

    Marsaglia and Tsang's method draws Gamma(a + 1) for a = df / 2; times u^(1/a) it is Gamma(a).
    """
    d = df / 2 + 2 / 3

    def propose(state: tuple[int, Array]) -> tuple[int, Array]:
        attempt, value = state
        tiny = jnp.finfo(df.dtype).tiny
        u = jax.random.uniform(jax.random.fold_in(key, attempt), (3, *df.shape), df.dtype, minval=tiny)
        x = jnp.sqrt(2.0) * jax.lax.erf_inv(2 * u[0] - 1)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        accept = (v > 0) & (jnp.log(u[1]) < x**2 / 2 + d * (1 - v + jnp.log(v)))
        return attempt + 1, jnp.where((value < 0) & accept, 2 * d * v * u[2] ** (2 / df), value)

    def unfinished(state: tuple[int, Array]) -> Array:
        return jnp.any((state[1] < 0) & (df > 0))

    return jax.lax.while_loop(unfinished, propose, (0, jnp.full_like(df, -1)))[1]
