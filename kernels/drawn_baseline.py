"""ANCOVA of one completed data set whose design depends on its drawn baselines.

Shapes: N subjects, J visits, R responses, A LS means and P columns. A subject's baseline lies d from its centre.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .ancova import MOST_RIDGE_SHARE, RIDGE
from .arrays import Array
from .conditional import spread_cells
from .linalg import inverse_root


class Moving(NamedTuple):
    """A subject's row of the design is z + d * z_slope, and so are their rows of the LS means and their responses."""

    baseline_cell: Int[Array, " N"]  # the number of cells where it is observed
    present: Float[Array, " N"]  # 0 for padding
    z: Float[Array, "N P"]  # orthonormal
    z_slope: Float[Array, "N P"]
    lsmeans: Float[Array, "N A P"]
    lsmeans_slope: Float[Array, "N A P"]
    shares: Float[Array, "N A"]  # how much each subject counts in the average of those rows
    cell: Int[Array, "N J"]
    of_visits: Float[Array, "J R"]  # each visit's weight in each response
    y: Float[Array, "N R"]  # with every cell at its centre
    y_slope: Float[Array, " R"]


class Fit(NamedTuple):
    lsmeans: Float[jax.Array, "A R"]  # NaN where the weights leave one not estimable
    influence: Float[jax.Array, "A N"]
    residuals: Float[jax.Array, "N R"]
    leverage: Float[jax.Array, " N"]


def fit(design: Moving, values: Float[Array, " cells"], weight: Float[Array, " N"]) -> Fit:
    """Compute the LS means H y, where H = L (Z' W Z)^-1 Z' W and L is the weighted mean of the subjects' rows.

    The ridge lets a resample lose a covariate level that its LS means do not need.
    """
    d = spread_cells(values, design.baseline_cell)
    z = design.z + d[:, None] * design.z_slope
    y = design.y + spread_cells(values, design.cell) @ design.of_visits + d[:, None] * design.y_slope
    rows = jnp.tensordot(weight, design.lsmeans, 1) + jnp.tensordot(weight * d, design.lsmeans_slope, 1)
    rows = rows / (weight @ design.shares)[:, None]

    gram = z.T @ (weight[:, None] * z)
    root = inverse_root(gram + RIDGE * jnp.eye(len(gram), dtype=gram.dtype))
    q = z @ root.T
    projection = q.T @ (weight[:, None] * y)
    of_q = rows @ root.T
    estimable = RIDGE * jnp.abs(of_q @ root).max() < MOST_RIDGE_SHARE * jnp.abs(rows).max()
    return Fit(
        lsmeans=jnp.where(estimable, of_q @ projection, jnp.nan),
        influence=of_q @ q.T * weight,
        residuals=y - q @ projection,
        leverage=jnp.sum(q**2, axis=1) * weight,
    )


def covariance(fit: Fit, power: Float[Array, ""] | None) -> Float[jax.Array, "R A A"]:
    """Compute H diag(s) H', before any divisor for the degrees of freedom.

    With no `power`, s is the residual sum of squares. Otherwise it is each subject's e^2 / (1 - h)^power.
    """
    squares = fit.residuals**2
    if power is None:
        return squares.sum(axis=0)[:, None, None] * (fit.influence @ fit.influence.T)
    squares = squares / (1 - fit.leverage[:, None]) ** power
    return jnp.einsum("an,nr,bn->rab", fit.influence, squares, fit.influence)
