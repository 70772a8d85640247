"""The limit of a regression as the coefficient of a covariate's level goes to infinity.

If nobody at a level has an event, the likelihood rises as that level's coefficient falls, and has no maximum. In the
limit those subjects are fitted exactly, and the other coefficients are those of the fit to everyone else. So a level
that is *apart* gets no weight. The likelihood is then flat in the directions that move that level alone, and a
quadratic penalty holds them at zero. It changes no estimate or variance that the remaining subjects determine.

C counts the levels, N the subjects, P the coefficients and K the directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .arrays import Array
from .newton import Derivatives

CERTAIN = 1e-8  # a probability of response that is this near to 0 or 1 is taken as that


class Levels(NamedTuple):
    """The groups of subjects that have a coefficient of their own."""

    member: Float[Array, "*visits C N"]  # 1 in the subject's levels
    flat: Float[Array, "*visits K P"]  # changes in the coefficients that move one level alone, alike in every arm
    owner: Float[Array, "*visits C K"]  # 1 where the direction is the level's


def without(levels: Levels, events: Float[Array, "*B N"]) -> Bool[Array, "*B C"]:
    """Find the levels at which the subjects' events add up to zero."""
    return events @ levels.member.T <= 0


def kept(levels: Levels, apart: Bool[Array, "*B C"]) -> Bool[Array, "*B N"]:
    """Find the subjects who are at no level that is apart."""
    return apart @ levels.member <= 0


def penalty(levels: Levels, apart: Bool[Array, "*B C"]) -> Float[Array, "*B P P"]:
    """Compute the matrix S of the penalty b' S b / 2."""
    return (levels.flat.T * (apart @ levels.owner)[..., None, :]) @ levels.flat


def penalised(derivatives: Derivatives, theta: Float[Array, " D"], matrix: Float[Array, "D D"] | None) -> Derivatives:
    """Take the penalty from a log likelihood, if there is one."""
    if matrix is None:
        return derivatives
    value, gradient, information = derivatives
    pull = matrix @ theta
    return value - theta @ pull / 2, gradient - pull, information + matrix


def at_one_end(
    levels: Levels, y: Float[Array, " N"], weight: Float[Array, " N"], ordinal: bool
) -> Bool[jax.Array, " C"]:
    """Find the levels at which everyone has the lowest response, or everyone the highest.

    Setting one level apart can leave another so. Each round but the last adds a level, so there are at most C + 1.
    """

    def widen(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        apart, _ = state
        counted = weight * kept(levels, apart)
        lowest = jnp.where(counted > 0, y, jnp.inf).min() if ordinal else CERTAIN
        highest = jnp.where(counted > 0, y, -jnp.inf).max() if ordinal else 1 - CERTAIN
        wider = apart | without(levels, counted * (y > lowest)) | without(levels, counted * (y < highest))
        return wider, (wider != apart).any()

    start = jnp.zeros(len(levels.member), bool), jnp.asarray(True)
    apart, _ = jax.lax.while_loop(lambda state: state[1], widen, start)
    return apart
