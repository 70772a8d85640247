"""The derivatives S_a of each group's covariance in its parameters, in the forms that the likelihood needs.

Sums are made over the Q distinct elements of S, and the chain rule takes them to a structure's q parameters. An
unstructured covariance has those elements for its parameters, so it needs no Jacobian, which would have Q^2 cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array
from .covariance import Structure, Unstructured
from .elements import elements_of, shares
from .linalg import take

# A function of each pattern's A and B, where V S_a V = A' B + B' A.
OfHalves = Callable[[Float[jax.Array, "p r J"], Float[jax.Array, "p r J"]], jax.Array]


class Chained(NamedTuple):
    """The directions of any structure, by automatic differentiation."""

    structure: Structure
    theta: Float[Array, "G q"]
    slopes: Float[jax.Array, "G q J J"]

    def once(self, by_element: Float[jax.Array, "*batch G Q"]) -> Float[jax.Array, "*batch G q"]:
        """Compute a linear form at each S_a, from its values at the elements."""
        return jnp.einsum("...gu,gau->...ga", by_element, elements_of(self.slopes))

    def twice(self, by_elements: Float[jax.Array, "*batch G Q Q"]) -> Float[jax.Array, "*batch G q q"]:
        """Compute a bilinear form at each S_a and S_b, from its values at the elements."""
        jacobian = elements_of(self.slopes)
        return jnp.einsum("gau,...guv,gbv->...gab", jacobian, by_elements, jacobian)

    def bend(self, matrix: Float[jax.Array, "G J J"]) -> Float[jax.Array, "G q q"] | float:
        """Compute tr(M S_ab), with the second derivatives of S."""
        return jax.vmap(jax.hessian(lambda theta, m: jnp.sum(m * self.structure.matrix(theta))))(self.theta, matrix)

    def spread_of_elements(self, spread: Float[jax.Array, "G q q"]) -> Float[jax.Array, "G Q Q"]:
        """Compute the covariance of the elements from that of the parameters, by the delta method."""
        jacobian = elements_of(self.slopes)
        return jacobian.mT @ spread @ jacobian

    def each(self, function: OfHalves, group: Float[Array, "p G"], precision: Float[Array, "p J J"]) -> jax.Array:
        """Apply the function for each parameter of each group in turn. The halves are V and S_a V / 2."""

        def one(parameter: tuple[jax.Array, jax.Array]) -> jax.Array:
            g, slope = parameter
            return function(jnp.asarray(precision), take(group, g, 1)[:, None, None] / 2 * (precision @ slope).mT)

        groups, q, *square = self.slopes.shape
        return jax.lax.map(one, (np.arange(groups).repeat(q), self.slopes.reshape(-1, *square)))


class Elementwise:
    """The directions of an unstructured covariance. `Chained` says what each method computes."""

    def once(self, by_element: Float[jax.Array, "*batch G Q"]) -> Float[jax.Array, "*batch G Q"]:
        return by_element

    def twice(self, by_elements: Float[jax.Array, "*batch G Q Q"]) -> Float[jax.Array, "*batch G Q Q"]:
        return by_elements

    def bend(self, matrix: Float[jax.Array, "G J J"]) -> float:
        return 0.0

    def spread_of_elements(self, spread: Float[jax.Array, "G Q Q"]) -> Float[jax.Array, "G Q Q"]:
        return spread

    def each(self, function: OfHalves, group: Float[Array, "p G"], precision: Float[Array, "p J J"]) -> jax.Array:
        """Apply the function to halves of one row each, since V E_ij V takes only rows i and j of V."""

        def one(parameter: tuple[jax.Array, ...]) -> jax.Array:
            g, i, j, share = parameter
            weight = share * take(group, g, 1)[:, None, None]
            return function(take(precision, i, 1)[:, None], weight * take(precision, j, 1)[:, None])

        groups, visits = group.shape[1], precision.shape[1]
        of_element = (*np.tril_indices(visits), shares(visits))
        of_group = np.arange(groups).repeat(len(of_element[0]))
        return jax.lax.map(one, (of_group, *(np.tile(part, groups) for part in of_element)))


Directions = Chained | Elementwise


def directions_at(structure: Structure, theta: Float[Array, "G q"]) -> Directions:
    """Return the structure's directions at these parameters."""
    if isinstance(structure, Unstructured):
        return Elementwise()
    return Chained(structure, theta, jnp.moveaxis(jax.vmap(jax.jacfwd(structure.matrix))(theta), 3, 1))
