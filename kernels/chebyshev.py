"""Chebyshev series in several variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from .arrays import Array, namespace


def series(
    x: Inexact[Array, "*points variables"],
    degrees: Int[Array, "terms variables"],
    coefficients: Float[Array, "terms outputs"],
    highest: int,
) -> Inexact[Array, "outputs *points"]:
    """Compute the sum over terms j of coefficients[j] * prod_k T_{degrees[j, k]}(x_k), in NumPy or JAX as x is.

    No degree is above `highest`.
    """
    xp = namespace(x)
    polynomials = _polynomials(xp.moveaxis(x, -1, 0), highest)
    terms = polynomials[degrees[:, 0], 0]
    for k in range(1, x.shape[-1]):
        terms = terms * polynomials[degrees[:, k], k]
    if xp is np:
        return np.tensordot(coefficients, terms, (0, 0))
    return jnp.tensordot(coefficients, terms, (0, 0), precision="highest")


def _polynomials(x: Inexact[Array, "*shape"], highest: int) -> Inexact[Array, "degrees *shape"]:
    """Compute T_0 = 1, T_1 = x and T_{n+1} = 2 x T_n - T_{n-1}.

    Unlike cos(n arccos x), that has derivatives at -1 and 1.
    """
    if isinstance(x, np.ndarray):
        return np.moveaxis(chebvander(x, highest), -1, 0)

    def step(pair: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        this, following = pair
        return (following, 2 * x * following - this), this

    _, polynomials = jax.lax.scan(step, (jnp.ones_like(x), x), length=highest + 1)
    return polynomials
