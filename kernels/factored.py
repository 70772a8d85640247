"""The normal model on monotone data, when every visit has its own coefficients for the same k covariates.

Its likelihood is then a product of J regressions, so REML and the posterior have closed forms. Regression j is held as
the row v = (-coefficients, -slopes, 1) / SD over (x, y), whose part on y is row j of U.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real, Shaped

from .arrays import Array
from .linalg import cholesky, restrict, solve_lower

Counts = TypeVar("Counts", jax.Array, np.ndarray)


def posterior_df(prior: str, subjects: Counts, visits: int) -> Counts:
    """Compute the chi-square degrees of freedom of each visit's regression on the j earlier visits, for j = 0..J-1.

    An inverse Wishart prior with nu degrees of freedom gives n_j + nu - J + j + 1. The "weak" prior has nu = J + 2,
    and "jeffreys" has nu = 0. The "sequential" prior is flat in each regression's slopes and log SD, and gives n_j - j.

    Args:
        prior: "weak", "jeffreys" or "sequential".
        subjects: n_j, the subjects in each visit's regression, less any coefficients of the mean integrated out.
        visits: J.
    """
    earlier = np.arange(visits)
    if prior == "sequential":
        return subjects - earlier
    prior_df = wishart_df(prior, visits)
    return subjects + (prior_df - visits + earlier + 1)


def wishart_df(prior: str, visits: int) -> int:
    """Choose nu: for "weak" the least whole number that gives the prior a mean, and for "jeffreys" the limit
    at zero."""
    return {"weak": visits + 2, "jeffreys": 0}[prior]


def factors(
    rows: Float[Array, "N D"], fitted: Shaped[Array, "N J"], weight: Real[Array, "B N"], prior: Float[Array, "..."]
) -> Float[jax.Array, "B J D D"]:
    """Compute, for each weighting and visit, the Cholesky factor of prior + the cross-products of the columns that it
    uses."""
    count, width = rows.shape
    visits = fitted.shape[1]
    outer = fitted[:, :, None, None] * (rows[:, :, None] * rows[:, None, :])[:, None]
    cross = (weight @ outer.reshape(count, -1)).reshape(-1, visits, width, width) + prior
    return cholesky(restrict(cross, used(width, visits) & (jnp.diagonal(cross, axis1=2, axis2=3) > 0)))


def used(width: int, visits: int) -> Bool[jax.Array, "{visits} {width}"]:
    """Compute the columns of each visit's regression: the covariates, the earlier visits and its own outcome."""
    return jnp.arange(width) <= width - visits + jnp.arange(visits)[:, None]


def regressions(
    lower: Float[Array, "J D D"], noise: Float[Array, "J D"], chi2: Float[Array, " J"]
) -> Float[jax.Array, "J D"]:
    """Compute v = L'^-1 (z, sqrt(chi2)). With z = 0 and chi2 = n_j - k it is REML's."""
    visits, width = noise.shape
    own = jnp.eye(visits, width, width - visits, bool)
    return solve_lower(lower, jnp.where(own, jnp.sqrt(chi2)[:, None], noise * used(width, visits)), transpose=True)


def marginal(v: Float[Array, "J D"]) -> tuple[Float[jax.Array, "D-J J"], Float[Array, "J J"]]:
    """Compute each visit's coefficients with the earlier visits averaged out, and U."""
    visits, width = v.shape
    root = v[:, -visits:]
    for_each_covariate = jnp.broadcast_to(root, (width - visits, visits, visits))
    return solve_lower(for_each_covariate, -v[:, :-visits].T), root
