"""Least squares on one completed data set, with the design factored beforehand as Z = Q R."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .conditional import spread_cells


class Factored(NamedTuple):
    """One ANCOVA for each of V visits. A fixed fit has been taken off the outcome, so no large terms cancel."""

    cell: Int[Array, "V c"]  # the visit's imputed cells; the number of cells for padding
    offset: Float[Array, "V c"]  # what the fixed fit gives them
    q: Float[Array, "V c q"]  # their rows of Q
    observed_projection: Float[Array, "V q"]  # Q' y and y' y over the outcomes observed
    observed_square: Float[Array, " V"]
    lsmeans: Float[Array, "V A q"]  # from Q' y to the LS means


def ancova(design: Factored, values: Float[Array, " cells"]) -> tuple[Float[Array, "V A"], Float[Array, " V"]]:
    """LS means L Q' y, and the residual sum of squares y' y - |Q' y|^2."""
    y = spread_cells(values, design.cell) - design.offset
    projection = design.observed_projection + jnp.einsum("vc,vcq->vq", y, design.q)
    rss = design.observed_square + jnp.sum(y**2, 1) - jnp.sum(projection**2, 1)
    return jnp.sum(design.lsmeans * projection[:, None, :], 2), rss
