"""Random variates that JAX's own samplers are too slow for.

They come from Threefry, as JAX's do, but with its rounds unrolled so that a CPU runs them as one vector loop. Draw i
depends on the key and on i alone, so padding changes nothing. Draws are made in float32, which gives every precision
the same ones; a normal reaches 6.7 SDs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int, Key, UInt32

from .arrays import Array

Bits = UInt32[Array, "*batch 2"]
Words = UInt32[jax.Array, "*words"]
Variates = Float[jax.Array, "*words"]
Attempt = tuple[int | Int[jax.Array, ""], Variates]  # its stream, and the draws so far: -1 until one is accepted

# The first word of the counter keeps the streams apart. JAX's samplers use 0.
NORMAL = 1
SPLIT = 2
CHI_SQUARE = 3  # and up: one for each attempt
MOST_ATTEMPTS = 64  # each fails with a chance below 0.05, so only degrees of freedom that are not finite reach this

# Threefry's published constants. Its groups of four rounds use the two sets of rotations in turn.
KEY_PARITY = 0x1BD11BDA
ODD_ROTATIONS = (13, 15, 26, 6)
EVEN_ROTATIONS = (17, 29, 16, 24)


def as_key(key_data: Bits) -> Key[jax.Array, "*batch"]:
    return jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")


@jax.jit
def threefry(key_data: Bits, first: ArrayLike, second: ArrayLike) -> tuple[Words, Words]:
    """Compute Threefry-2x32 with 20 rounds (Salmon et al. 2011) of the counters, which broadcast against the batch."""
    keys = [key_data[..., 0], key_data[..., 1], key_data[..., 0] ^ key_data[..., 1] ^ np.uint32(KEY_PARITY)]
    x, y = jnp.broadcast_arrays(jnp.uint32(first) + keys[0], jnp.uint32(second) + keys[1])
    for group in range(1, 6):
        for turn in ODD_ROTATIONS if group % 2 else EVEN_ROTATIONS:
            x = lax.add(x, y)
            high = lax.shift_left(y, np.uint32(turn))
            low = lax.shift_right_logical(y, np.uint32(32 - turn))
            y = lax.bitwise_xor(x, lax.bitwise_or(high, low))
        x = x + keys[group % 3]
        y = y + (keys[(group + 1) % 3] + np.uint32(group))
    return x, y


def following(key_data: Bits) -> UInt32[jax.Array, "*batch 2"]:
    """Compute a new key."""
    return jnp.stack(threefry(key_data, SPLIT, 0), -1)


def _uniform(word: Words) -> Variates:
    return (word.astype("float32") + 0.5) * 2.0**-32


def _box_muller(x: Words, y: Words) -> tuple[Variates, Variates]:
    """Turn random bits into normals.

    The angle is within 45 degrees of an axis that y's last two bits pick, where short series are exact.
    """
    radius = jnp.sqrt(-2 * jnp.log(_uniform(x)))
    angle = (_uniform(y) - 0.5) * (np.pi / 2)
    s = angle * angle
    sin = angle * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72))))
    cos = 1 - s / 2 * (1 - s / 12 * (1 - s / 30 * (1 - s / 56)))
    radius = jnp.where(y & 1, radius, -radius)
    swap = (y & 2) > 0
    return radius * jnp.where(swap, sin, cos), radius * jnp.where(swap, cos, sin)


def normal(key_data: Bits, size: int, dtype: DTypeLike) -> Float[jax.Array, "{size} *batch"]:
    """Make standard normal draws for each key, by the method of Box and Muller."""
    pairs = jnp.arange(-(-size // 2), dtype="uint32").reshape(-1, *[1] * (key_data.ndim - 1))
    return (
        jnp.stack(_box_muller(*threefry(key_data, NORMAL, pairs)), 1)
        .reshape(-1, *key_data.shape[:-1])[:size]
        .astype(dtype)
    )


def _propose(
    key_data: Bits, attempt: ArrayLike, df: Float[Array, "*shape"]
) -> tuple[Variates, Bool[jax.Array, "*words"]]:
    """Compute a proposal for each chi-square and key, and whether it is accepted, as more than 95% are.

    Marsaglia and Tsang's method draws Gamma(a + 1) for a = df / 2; times u^(1/a) it is Gamma(a).
    """
    df = df.reshape(*df.shape, *[1] * (key_data.ndim - 1))
    d = df / 2 + 2 / 3
    counter = jnp.arange(2 * df.size, dtype="uint32").reshape(2, *df.shape)
    first, second = threefry(key_data, attempt, counter)
    x = _box_muller(first[0], second[0])[0].astype(df.dtype)
    test, boost = (jnp.log(_uniform(word[1])).astype(df.dtype) for word in (first, second))
    v = (1 + x / jnp.sqrt(9 * d)) ** 3
    accept = (v > 0) & (test < x**2 / 2 + d * (1 - v + jnp.log(v)))
    return jnp.asarray(2 * d * v * jnp.exp(2 * boost / df)), accept


def chi_square(key_data: Bits, df: Float[Array, "*shape"]) -> Float[jax.Array, "..."]:
    """Make exact chi-square draws, with one rejection loop for the whole array. They are independent of `normal`'s.

    A draw is NaN if no proposal for it is ever accepted.
    """
    wanted = df.reshape(*df.shape, *[1] * (key_data.ndim - 1)) > 0

    def propose(state: Attempt) -> Attempt:
        attempt, value = state
        proposal, accept = _propose(key_data, attempt, df)
        return attempt + 1, jnp.where((value < 0) & accept, proposal, value)

    def unfinished(state: Attempt) -> Bool[jax.Array, ""]:
        attempt, value = state
        return jnp.any((value < 0) & wanted) & (attempt < CHI_SQUARE + MOST_ATTEMPTS)

    unset = jnp.full((*df.shape, *key_data.shape[:-1]), -1, df.dtype)
    start: Attempt = (CHI_SQUARE, unset)
    _, drawn = lax.while_loop(unfinished, propose, start)
    return jnp.where((drawn < 0) & wanted, jnp.nan, drawn)


def try_chi(key_data: Bits, df: Float[Array, "*shape"]) -> Float[jax.Array, "..."]:
    """Compute square roots of chi-squares from two proposals each, so with no loop: exact, or NaN if both were
    rejected."""
    first, first_accepted = _propose(key_data, CHI_SQUARE, df)
    second, second_accepted = _propose(key_data, CHI_SQUARE + 1, df)
    # With the root taken last, XLA stores the result instead of drawing it again wherever it is read.
    return jnp.sqrt(jnp.where(first_accepted, first, jnp.where(second_accepted, second, jnp.nan)))
