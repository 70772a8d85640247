"""The array type in the kernels' annotations."""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# The same records hold NumPy arrays on the host and JAX arrays on a device. What a kernel computes is a `jax.Array`.
# The tests check the shapes in a function's signature at every call. A record's shapes are those of one record, and
# are not checked, because `vmap` and `scan` add and remove leading axes.
Array: TypeAlias = jax.Array | np.ndarray


def namespace(array: Array) -> ModuleType:
    """Return NumPy for an array on the host and `jax.numpy` for any other, so that one function can serve both."""
    return np if isinstance(array, np.ndarray) else jnp
