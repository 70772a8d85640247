"""The array type in the kernels' annotations."""

from typing import TYPE_CHECKING, Any

# The same records hold NumPy arrays on the host and JAX arrays on a device, which no static type can say.
if TYPE_CHECKING:
    Array = Any
else:
    from jax import Array as Array
