"""Chebyshev series in several variables."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .arrays import Array


def series(
    x: Float[Array, "*points variables"],
    degrees: Int[Array, "terms variables"],
    coefficients: Float[Array, "terms outputs"],
    highest: int,
) -> Float[jax.Array, "outputs *points"]:
    """Compute the sum over terms j of coefficients[j] * prod_k T_{degrees[j, k]}(x_k), where no degree is above
    `highest`.

    T_0 = 1, T_1 = x and T_{n+1} = 2 x T_n - T_{n-1}. Unlike cos(n arccos x), that has derivatives at -1 and 1.
    """
    by_variable = jnp.moveaxis(x, -1, 0)

    def step(pair: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        this, following = pair
        return (following, 2 * by_variable * following - this), this

    _, polynomials = jax.lax.scan(step, (jnp.ones_like(by_variable), by_variable), length=highest + 1)
    terms = polynomials[degrees[:, 0], 0]
    for k in range(1, len(by_variable)):
        terms = terms * polynomials[degrees[:, k], k]
    return jnp.tensordot(coefficients, terms, (0, 0), precision="highest")
