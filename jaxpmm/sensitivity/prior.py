"""The probability that a conclusion holds, under a JAX transform of the deltas' prior."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import SpecificationError
from ..kernels.random import as_key
from ..runtime.compiling import is_traced
from .quadratic import Conclusion, Form

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

DRAWS_AT_ONCE = 2000
MOST_OUTSIDE = 0.01  # the share of a prior that may lie outside a smooth surface's box


def traced_probability(
    form: Form, conclusion: Conclusion, prior: "Distribution", draws: int, width: int, key_data: np.ndarray
) -> tuple[Array, Array]:
    """Compute the share P of the prior's draws d at which the conclusion holds, and its error.

    A share is a staircase, so its derivatives are taken through the prior's density f, with the draws held fixed:
    they are those of mean((holds - P) f(d) / f0(d)), where f0 is f at the present parameters. The first is the
    score-function estimate, mean((holds - P) d log f).
    """
    shapes = [(width,), ()] if width == 1 else [(width,)]
    if not hasattr(prior, "log_prob") or prior.shape() not in shapes:
        raise SpecificationError(f"Give a NumPyro distribution of {width} values, one for each delta.")
    drawn = jax.lax.stop_gradient(prior.sample(as_key(key_data), (draws,)))
    log_density = prior.log_prob(drawn).reshape(draws, -1).sum(1)
    for edge in _edges(prior):
        if is_traced(edge):
            log_density = log_density + _not_differentiated(edge)
    ratio = jnp.exp(log_density - jax.lax.stop_gradient(log_density))

    points = drawn.reshape(draws, width).astype(ratio.dtype)
    holds, known = _holds(form.as_type(ratio.dtype), jax.tree.map(ratio.dtype.type, conclusion), points)
    share = holds.mean(dtype=ratio.dtype)
    outside = (~known).mean(dtype=ratio.dtype)
    probability = share + jnp.mean((holds - share) * (ratio - 1))
    error = jnp.sqrt(share * (1 - share) / (draws - 1)) + outside
    # A product, so that the derivative too is NaN.
    valid = jnp.where((outside <= MOST_OUTSIDE) & jnp.isfinite(points).all(), 1, jnp.nan)
    return probability * valid, error * valid


@jax.jit
def _holds(form: Form, conclusion: Conclusion, points: Array) -> tuple[Array, Array]:
    """Say whether the conclusion holds at each point, and whether the surface is known there."""
    slack = jax.lax.map(lambda point: form.slack(conclusion, point), points, batch_size=DRAWS_AT_ONCE)
    return slack > 0, jnp.asarray(form.is_known(points))


def _edges(prior: "Distribution") -> Iterator[object]:
    """Return the parameters that say where a prior's density jumps to zero."""
    from numpyro import distributions

    if isinstance(prior, distributions.Delta):
        yield prior.v
    parts = [getattr(prior, name, None) for name in ("base_dist", "component_distribution")]
    if isinstance(prior, distributions.MixtureGeneral):
        parts = list(prior.component_distributions)
    else:
        yield from jax.tree.leaves(prior.support)
    if isinstance(prior, distributions.TransformedDistribution):
        support = prior.base_dist.support
        if not isinstance(getattr(support, "base_constraint", support), type(distributions.constraints.real)):
            yield from jax.tree.leaves(prior.transforms)
    for part in parts:
        if part is not None:
            yield from _edges(part)


@jax.custom_jvp
def _not_differentiated(edge: Array) -> Array:
    """Return zero. The density's derivative misses the mass that a moving edge sweeps up, so that derivative is
    refused."""
    return jnp.zeros((), edge.dtype)


@_not_differentiated.defjvp
def _refuse(_primals: tuple[Array], _tangents: tuple[Array]) -> NoReturn:
    raise SpecificationError(
        "probability has no derivative in a parameter that moves the edge of the prior's support, such as the ends "
        "of a Uniform or of a truncation. Hold that parameter fixed, or use a prior with no edge, such as a Normal."
    )
