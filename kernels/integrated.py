"""Least squares on a data set whose imputed cells are jointly normal, as they are given the covariance.

The cells are mean + shared' xi + own' z. All subjects share the standard normals xi, which move the coefficients, and
each subject has their own z, one for each visit. A fit is linear in the cells and a variance is quadratic, so their
expectations are those of the mean, plus what this module computes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .ancova import Factored, Sandwich, summed
from .arrays import Array


class Spread(NamedTuple):
    """How the cells change with each standard normal."""

    shared: Float[Array, "P C *draws"]
    own: Float[Array, "J C *draws"]


def covariances(
    design: Factored | Sandwich, a: Spread, b: Spread
) -> tuple[Float[jax.Array, "A A"], Float[jax.Array, "*N"]]:
    """Compute the covariance of a's LS means with b's, and the expected product of their residuals e = y - Q Q' y.

    With D the diagonal covariance from the subjects' own noise, cov(Q' y) = Q' (G_a' G_b + D) Q. The products are
    by subject for a `Sandwich`, and are summed for a `Factored` design, which has rows for the imputed alone.
    """
    q = design.q
    by_subject = jax.vmap(summed, (None, 0))
    shared_a, shared_b = (by_subject(design.cells, one.shared) for one in (a, b))
    own = jnp.sum(by_subject(design.cells, a.own) * by_subject(design.cells, b.own), 0)
    projected_a = shared_a @ q
    projected_b = shared_b @ q
    of_own = jnp.tensordot(own, q[:, :, None] * q[:, None, :], 1)
    of_projection = jnp.sum(projected_a[:, :, None] * projected_b[:, None, :], 0) + of_own
    of_lsmeans = jnp.einsum("aq,qr,br->ab", design.lsmeans, of_projection, design.lsmeans)
    if isinstance(design, Factored):
        return of_lsmeans, jnp.sum(shared_a * shared_b) + own.sum() - jnp.trace(of_projection)
    of_shared = jnp.sum((shared_a - projected_a @ q.T) * (shared_b - projected_b @ q.T), 0)
    leverage = jnp.sum(q**2, 1)
    return of_lsmeans, of_shared + own * (1 - 2 * leverage) + jnp.sum((q @ of_own) * q, 1)
