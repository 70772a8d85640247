"""Risk sets as running sums.

A data set's rows are put in order of stratum, and then from the latest time to the earliest, with the censored before
the events of the same time. Those at risk of an event are then the rows from the start of its stratum to its last tie.

A follow-up is one number: its time, with a minus sign if it ends in censoring. There are N rows, a multiple of BLOCK,
and at least the last is padding. The keys that order them need 64 bits.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .linalg import take

BLOCK = 16  # running sums are made in blocks of this many rows, as one matrix product
FEW_BLOCKS = 64  # so few that the running sums of their totals are a matrix product too
STAGE = 8  # terms in the first stage of a sum; it divides BLOCK
KEY_BITS = 62
MOST_FRACTION_BITS = 30  # two times between the same two knots are told apart to 2^-30 of that gap


class Sample(NamedTuple):
    """The subjects, of whom some have their follow-up in a cell that is imputed."""

    follow_up: Float[Array, " N"]
    position: Float[Array, " N"]  # of each time among the knots
    cell: Int[Array, " N"]  # -1 if the follow-up is as observed
    stratum: Int[Array, " N"]  # the padding has the last
    knots: Float[Array, " N"]  # zero, the distinct observed times, and then a time beyond every planned end
    strata: int  # at least their number, without the padding's; 1 only if the data are not stratified


class RiskSets(NamedTuple):
    """For each row, ranges of rows. A range has its start and lacks its stop."""

    subject: Int[Array, " N"]
    event: Bool[Array, " N"]
    tie_start: Int[Array, " N"]  # the rows with this stratum, time and status
    tie_stop: Int[Array, " N"]
    stratum_start: Int[Array, " N"] | None  # None if there is one stratum
    stratum_stop: Int[Array, " N"] | None

    def since_stratum_start(self, sums: Float[Array, "*batch N"]) -> Float[Array, "*batch N"] | float:
        """Compute what to take from `running` sums, to leave out the earlier strata."""
        return 0.0 if self.stratum_start is None else at(sums, self.stratum_start)

    def at_stratum_stop(self, sums: Float[Array, "*batch N"]) -> Float[Array, "*batch #N"]:
        """Compute the `running` sums over this stratum and the earlier ones."""
        return sums[..., -1:] if self.stratum_stop is None else at(sums, self.stratum_stop)


def at(values: Float[Array, "*batch n"], rows: Int[Array, " m"]) -> Float[jax.Array, "*batch m"]:
    return take(values, rows, axis=values.ndim - 1)


def running(values: Float[Array, "*batch N"]) -> Float[jax.Array, "*batch N"]:
    """Compute the sum of the rows before each row."""
    blocks = values.reshape(*values.shape[:-1], -1, BLOCK)
    totals = blocks @ np.ones(BLOCK, values.dtype)
    count = totals.shape[-1]
    if count <= FEW_BLOCKS:
        earlier = totals @ np.triu(np.ones((count, count), values.dtype), 1)
    else:
        earlier = jnp.concatenate([jnp.zeros_like(totals[..., :1]), jnp.cumsum(totals[..., :-1], -1)], -1)
    # A block's last row is in none of its own sums, so its place can carry the sum of the earlier blocks. With the
    # product last, XLA stores the sums instead of making them again wherever they are read.
    is_last = np.arange(BLOCK) == BLOCK - 1
    counts_in = np.triu(np.ones((BLOCK, BLOCK), bool), 1) | is_last[:, None]
    return (jnp.where(is_last, earlier[..., None], blocks) @ counts_in.astype(values.dtype)).reshape(values.shape)


def summed_products(a: Float[Array, "*#batch N"], b: Float[Array, "*#batch N"]) -> Float[jax.Array, "*batch"]:
    """Compute the sum over the rows of a b. Its first stage is written out, so that XLA never stores the products."""
    pieces = zip(jnp.split(a, STAGE, -1), jnp.split(b, STAGE, -1))
    return jnp.sum(functools.reduce(jnp.add, [left * right for left, right in pieces]), -1)


def copies(weights: Float[Array, " n"], size: int) -> Int[jax.Array, " {size}"]:
    """Compute the rows of a resample that has subject i weights[i] times, and then the padding."""
    stops = jnp.cumsum(weights)
    rows = jnp.arange(size)
    return jnp.where(rows < stops[-1], jnp.searchsorted(stops, rows.astype(stops.dtype), side="right"), size - 1)


def _runs(values: Int[Array, " N"]) -> tuple[Int[jax.Array, " N"], Int[jax.Array, " N"]]:
    """Compute the start and stop of each row's run of equal values. The padding's stops at the last row."""
    rows = jnp.arange(len(values), dtype="int32")
    last = len(values) - 1
    start = lax.cummax(jnp.where(values != jnp.roll(values, 1), rows, 0))
    stop = lax.cummin(jnp.where(values != jnp.roll(values, -1), jnp.minimum(rows + 1, last), last), reverse=True)
    return start, stop


def _position(knots: Float[Array, " N"], time: Float[Array, " C"]) -> Float[jax.Array, " C"]:
    """Compute a time's position, which is k at knot k, and in proportion between knots."""
    above = jnp.clip(jnp.searchsorted(knots, time), 1, len(knots) - 1)
    upper = take(knots, above)
    return above - (upper - time) / (upper - take(knots, above - 1))


def completed(sample: Sample, cells: Float[Array, " C"]) -> Sample:
    """Return the sample with the follow-up of its cells filled in."""
    is_cell = sample.cell >= 0
    cell = jnp.maximum(sample.cell, 0)
    return sample._replace(
        follow_up=jnp.where(is_cell, take(cells, cell), sample.follow_up),
        position=jnp.where(is_cell, take(_position(sample.knots, jnp.abs(cells)), cell), sample.position),
    )


def risk_sets(sample: Sample, weights: Float[Array, " n"] | None = None) -> RiskSets:
    """Order the rows. With `weights`, a subject has that many rows.

    The stratum, time, status and subject are packed into one integer, since a sort on several keys is slow.
    """
    size = len(sample.follow_up)
    row_bits = size.bit_length()
    fraction_bits = min(KEY_BITS - 2 * row_bits - 1 - sample.strata.bit_length(), MOST_FRACTION_BITS)
    from_latest = jnp.ceil((size - sample.position) * 2.0**fraction_bits).astype("int64")
    key = jnp.asarray(sample.stratum, "int64") << (row_bits + fraction_bits) | from_latest
    key = key << 1 | ~jnp.signbit(sample.follow_up)
    key = key << row_bits | jnp.arange(size)
    if weights is not None:
        key = take(key, copies(weights, size))
    key = lax.sort(key, is_stable=False)

    tie = key >> row_bits
    tie_start, tie_stop = _runs(tie)
    stratum_start, stratum_stop = (None, None) if sample.strata == 1 else _runs(tie >> (1 + row_bits + fraction_bits))
    return RiskSets(
        subject=(key & (2**row_bits - 1)).astype("int32"),
        event=(tie & 1) == 1,
        tie_start=tie_start,
        tie_stop=tie_stop,
        stratum_start=stratum_start,
        stratum_stop=stratum_stop,
    )
