"""The time of an event after leaving at c: the first s at which H(s) - H(c) reaches a `needed` baseline hazard."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .arrays import Array
from .linalg import take
from .random import Bits, threefry
from .risk_sets import running

# Streams of one key, which kernels/random.py does not use.
WAITING = 2**31
BASELINE = 2**31 + 1
LEAST_SHARE = 1e-12  # of the cumulative hazard: a smaller `needed` would be lost in rounding


def exponential(key_data: Bits, stream: int, counter: Int[Array, " n"]) -> Float[jax.Array, " n"]:
    """Draw standard exponentials, in float32 as random.py's are. Each depends on its key and counters alone."""
    word, _ = threefry(key_data, jnp.uint32(stream), counter.astype("uint32"))
    return -jnp.log((word.astype("float32") + 0.5) * 2.0**-32).astype(float)


def from_steps(
    time: Float[Array, " N"],
    jump: Float[Array, " N"],
    first: Int[Array, " C"],
    stop: Int[Array, " C"],
    needed: Float[Array, " C"],
) -> Float[jax.Array, " C"]:
    """Find when a cumulative hazard H that is a step function reaches a level.

    H jumps at the times of rows that run from the latest to the earliest. It is infinite if H never gets there.

    A cell's rows from `first` to `stop` are those of its stratum that are later than c.
    """
    later = running(jump)
    at_leaving = take(later, stop)
    left_over = at_leaving - jnp.maximum(needed, LEAST_SHARE * (1 + at_leaving))
    row = jnp.searchsorted(later, left_over, side="right") - 1
    return jnp.where(row >= first, take(time, jnp.maximum(row, 0)), jnp.inf)


def from_rates(
    edges: Float[Array, " edges"], rates: Float[Array, "C K"], left: Float[Array, " C"], needed: Float[Array, " C"]
) -> Float[jax.Array, " C"]:
    """Find when a piecewise linear cumulative hazard H reaches a level.

    H rises at a constant rate between edges. The time is infinite if H does not get there by the last edge.
    """
    starts = jnp.maximum(edges[:-1], left[:, None])
    gained = rates * jnp.maximum(edges[1:] - starts, 0)
    by_end = jnp.cumsum(gained, 1)
    reaches = (by_end >= needed[:, None]) & (gained > 0)
    time = starts + jnp.maximum(needed[:, None] - (by_end - gained), 0) / rates
    earliest = jnp.min(jnp.where(reaches, time, jnp.inf), 1)
    return jnp.maximum(earliest, left + LEAST_SHARE * edges[-1])
