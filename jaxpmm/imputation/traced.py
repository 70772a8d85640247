"""Numbers in a strategy or a delta that come from JAX. `differentiable` takes traced ones, and nothing else does."""

from typing import TypeVar, cast

import jax
import numpy as np

from ..errors import SpecificationError, check_number

Given = TypeVar("Given")


def as_plain(given: Given) -> Given:
    """Return a JAX array that is not traced, or a NumPy array of no axes, as Python's numbers.

    Anything else is unchanged.
    """
    is_concrete = isinstance(given, jax.Array) and not isinstance(given, jax.core.Tracer)
    if is_concrete or (isinstance(given, np.ndarray) and not given.ndim):
        return cast(Given, np.asarray(given).tolist())
    return given


def check_scalar(name: str, given: object) -> None:
    """Refuse all but one finite number, or one traced number."""
    if not isinstance(given, jax.core.Tracer):
        check_number(name, given)
    elif given.ndim or not is_real(given):
        raise SpecificationError(f"{name} must be one number, not {given.dtype}{list(given.shape)}. Use jax.vmap.")


def is_real(traced: jax.core.Tracer) -> bool:
    return jax.numpy.isdtype(traced.dtype, ("integral", "real floating"))
