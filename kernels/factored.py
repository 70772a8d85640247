"""The normal model on monotone data, when every visit has its own coefficients for the same k covariates.

Its likelihood is then a product of J regressions, so REML and the posterior have closed forms. Regression j is held as
the row v = (-coefficients, -slopes, 1) / SD over (x, y), whose part on y is row j of U.
"""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from .arrays import Array
from .linalg import cholesky, restrict, solve_lower


def factors(rows: Float[Array, "N D"], fitted: Float[Array, "N J"], weight: Float[Array, "B N"], prior: Array) -> Array:
    """For each weighting and visit, the Cholesky factor of prior + the cross-products of the columns that it uses."""
    (count, width), visits = rows.shape, fitted.shape[1]
    outer = fitted[:, :, None, None] * (rows[:, :, None] * rows[:, None, :])[:, None]
    cross = (weight @ outer.reshape(count, -1)).reshape(-1, visits, width, width) + prior
    return cholesky(restrict(cross, used(width, visits) & (jnp.diagonal(cross, axis1=2, axis2=3) > 0)))


def used(width: int, visits: int) -> Bool[Array, "J D"]:
    return jnp.arange(width) <= width - visits + jnp.arange(visits)[:, None]


def regressions(lower: Float[Array, "J D D"], noise: Float[Array, "J D"], chi2: Float[Array, " J"]) -> Array:
    """v = L'^-1 (z, sqrt(chi2)). With z = 0 and chi2 = n_j - k it is REML's."""
    visits, width = noise.shape
    own = jnp.eye(visits, width, width - visits, bool)
    return solve_lower(lower, jnp.where(own, jnp.sqrt(chi2)[:, None], noise * used(width, visits)), transpose=True)


def marginal(v: Float[Array, "J D"]) -> tuple[Float[Array, "k J"], Float[Array, "J J"]]:
    """Each visit's coefficients with the earlier visits averaged out, and U."""
    root = v[:, -len(v) :]
    return solve_lower(jnp.broadcast_to(root, (v.shape[1] - len(v), *root.shape)), -v[:, : -len(v)].T), root
