"""The arithmetic of deltas. `xp` is NumPy or jax.numpy, so plain and traced deltas share these formulas."""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from .arrays import Array


def accumulated(shift: Float[Array, " J"], lag: Float[Array, " J"], xp: ModuleType = np) -> Float[Array, "J+1 J"]:
    """Sum shift[s] * lag[s - t] over the visits s from t to j, for an event at each visit t and then for no event."""
    visits = len(shift)
    since_event = np.arange(visits) - np.arange(visits + 1)[:, None]
    return xp.cumsum(xp.where(since_event >= 0, shift * lag[np.maximum(since_event, 0)], 0), axis=1)


def affine_move(factor: Array, shift: Array, centre: Array, scale: Array | float, xp: ModuleType = np) -> Array:
    """Restate the change from y to factor * y + shift for the imputer's z = (y - centre) / scale.

    z becomes z + slope * z + intercept. The result has the slope and the intercept on its second axis from the end.
    """
    slope = factor - 1
    return xp.stack([slope, (shift + slope * centre) / scale], axis=-2)
