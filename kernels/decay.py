"""A power whose derivatives are right where its base is zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .arrays import Array


@jax.custom_jvp
def decay(rate: Float[Array, ""], time: Float[Array, "*shape"]) -> Float[jax.Array, "*shape"]:
    """Compute rate^time, and NaN for a negative rate. It can be differentiated in the rate alone."""
    return jnp.where(rate < 0, jnp.nan, jnp.power(rate, time))


@decay.defjvp
def _decay_slope(at: tuple[Array, Array], along: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
    """Compute time * rate^(time - 1). Where both are zero JAX's own rule gives 0 * inf, and the slope is zero."""
    rate, time = at
    lowered = jnp.where(time == 0, 0, time - 1)
    return decay(rate, time), time * decay(rate, lowered) * along[0]
