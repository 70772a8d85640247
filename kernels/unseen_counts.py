"""The events that C subjects would have had from leaving to their planned end, in B imputations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int, UInt32

from .arrays import Array
from .linalg import take
from .negative_binomial import Parameters
from .random import chi_square, following, threefry

POISSON_BELOW = 1e-8  # a dispersion under this gives every subject the frailty 1
UNIFORM_BITS = 23  # so that a uniform is the same number in either precision
LARGE_MEAN = 50.0  # from which a Poisson quantile comes from its expansion
LEAST_PROBABILITY = 1e-10  # past the mean, a search stops here even if rounding keeps its sum short of the uniform
MOST_STEPS = 256  # of the search; a mean below LARGE_MEAN reaches LEAST_PROBABILITY in about 100
STEPS_AT_ONCE = 8  # of the search, between two passes through memory

Climb = tuple[jax.Array, jax.Array, jax.Array, jax.Array]  # j, P(j), u - P(at most j), and the counts so far


class Leavers(NamedTuple):
    """Padding has no events and no time."""

    before: Float[Array, "C P"]  # the row of the design that gives the rate on treatment
    after: Float[Array, "C P"]  # and the one that gives it afterwards
    group: Int[Array, " C"]  # whose dispersion the frailty has
    events: Float[Array, " C"]  # all that were seen
    time_on: Float[Array, " C"]
    time_off: Float[Array, " C"]  # observed off treatment
    time_left: Float[Array, " C"]


def _large_quantile(u: Float[Array, "*shape"], mean: Float[Array, "*shape"]) -> Float[jax.Array, "*shape"]:
    """Compute the normal expansion of the Poisson quantile (Giles 2016), whose error before rounding is of order
    mean^-1.5."""
    w = ndtri(u)
    root = jnp.sqrt(mean)
    correction = (1 / 3 + w**2 / 6) - (w / 36 + w**3 / 72) / root + (-8 / 405 + 7 * w**2 / 810 + w**4 / 270) / mean
    return jnp.floor(mean + root * w + correction)


def poisson_quantile(u: Float[Array, "*shape"], mean: Float[Array, "*shape"]) -> Float[jax.Array, "*shape"]:
    """Compute the least count whose cumulative probability reaches u. It rises with the mean."""
    is_small = mean < LARGE_MEAN
    small = jnp.where(is_small, mean, 0)

    def is_short(state: Climb) -> Bool[jax.Array, "..."]:
        j, probability, remainder, _ = state
        return (remainder > 0) & ((j < small) | (probability > LEAST_PROBABILITY))

    def climb(state: Climb) -> Climb:
        for _ in range(STEPS_AT_ONCE):
            j, probability, remainder, count = state
            probability = probability * small * (1 / (j + 1))
            state = j + 1, probability, remainder - probability, count + is_short(state)
        return state

    of_none = jnp.exp(-small)
    start: Climb = (jnp.zeros((), small.dtype), of_none, jnp.subtract(u, of_none), jnp.zeros_like(small))
    *_, count = jax.lax.while_loop(lambda state: is_short(state).any() & (state[0] < MOST_STEPS), climb, start)
    return jax.lax.cond(is_small.all(), lambda: count, lambda: jnp.where(is_small, count, _large_quantile(u, mean)))


def unseen_counts(
    leavers: Leavers, parameters: Parameters, key_data: UInt32[Array, "B 2"], delta: Float[Array, "#B C"]
) -> Float[jax.Array, "B C"]:
    """Draw the unseen counts, as Keene, Roger, Hartley and Kenward (2014) do.

    With theta = 1 / k and the rates l = exp(x'b),

    frailty ~ Gamma(shape = theta + events, rate = theta + l_before time_on + l_after time_off),
    count ~ Poisson(frailty exp(delta) l_after time_left).

    No random number depends on the delta, so each count rises with it.
    """
    before = jnp.exp(parameters.coef @ leavers.before.T)
    after = jnp.exp(parameters.coef @ leavers.after.T)
    k = take(parameters.dispersion, leavers.group, axis=1)
    theta = 1 / jnp.maximum(k, POISSON_BELOW)
    # In float32, as every other variate is made, so that each precision has the same ones.
    gamma = jax.vmap(chi_square)(key_data, 2 * (theta + leavers.events).astype("float32")).astype(k.dtype) / 2
    expected = before * leavers.time_on + after * leavers.time_off
    frailty = jnp.where(k > POISSON_BELOW, gamma / (theta + expected), 1)
    mean = jnp.where(leavers.time_left > 0, frailty * jnp.exp(delta) * after * leavers.time_left, 0)

    words, _ = threefry(following(key_data)[:, None], 0, jnp.arange(len(leavers.events), dtype="uint32"))
    u = ((words >> (32 - UNIFORM_BITS)).astype(mean.dtype) + 0.5) * 2.0**-UNIFORM_BITS
    return poisson_quantile(u, mean)
