"""Newton's method for a concave function, as the logistic and the hazard models use it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .linalg import cholesky, solve

ITERATIONS = 40
ROUNDING = 100  # in units of eps: a value that falls by less than this share of itself has not fallen

# A function's value, its gradient and minus its Hessian.
Derivatives = tuple[Float[Array, ""], Float[Array, " D"], Float[Array, "D D"]]


class Mode(NamedTuple):
    theta: Float[Array, " D"]
    root: Float[Array, "D D"]  # the lower Cholesky factor of the information
    value: Float[Array, ""]  # before the last step
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    iterations: int | Int[Array, ""]
    theta: Float[Array, " D"]  # the best so far
    value: Float[Array, ""]
    step: Float[Array, " D"]  # Newton's, from theta
    length: Float[Array, ""]  # the share of the step to try next
    root: Float[Array, "D D"]


def newton(
    derivatives: Callable[[jax.Array], Derivatives],
    start: Float[Array, " D"],
    tolerance: Array | float = 0.0,
    rounding: float = ROUNDING,
) -> Mode:
    """Maximise a concave function, halving steps that go down. Under separation the steps never shrink.

    It stops when no part of a step is above `tolerance`, and takes that step. The error is then of the order of its
    square.
    """
    eps = jnp.finfo(start.dtype).eps
    tolerance = jnp.maximum(tolerance, float(eps) ** 0.5)

    def advance(search: _Search) -> _Search:
        candidate = jnp.asarray(search.theta + search.length * search.step)
        value, gradient, information = derivatives(candidate)
        root = cholesky(information)
        step = solve(root, gradient)
        better = (value >= search.value - rounding * eps * jnp.abs(search.value)) & jnp.isfinite(step).all()
        halved = search.length / 2
        return _Search(
            iterations=search.iterations + 1,
            theta=jnp.where(better, candidate, search.theta),
            value=jnp.where(better, value, search.value),
            step=jnp.where(better, step, search.step),
            length=jnp.where(better, 1.0, halved),
            root=jnp.where(better, root, search.root),
        )

    def unfinished(search: _Search) -> Bool[Array, ""]:
        allowed = search.iterations < ITERATIONS
        settled = jnp.isfinite(search.value) & (jnp.abs(search.step).max() < tolerance)
        return allowed & ~settled

    one = jnp.ones((), start.dtype)
    first = _Search(
        iterations=0,
        theta=start,
        value=-jnp.inf * one,
        step=jnp.zeros_like(start),
        length=one,
        root=jnp.eye(start.size, dtype=start.dtype),
    )
    last = jax.lax.while_loop(unfinished, advance, first)
    # Far along a separating direction the gradient rounds to zero, but so does the information.
    pivots = jnp.diag(last.root) ** 2
    theta = last.theta + last.step
    converged = (last.iterations < ITERATIONS) & (pivots.min() > eps**0.75 * pivots.max())
    return Mode(theta=theta, root=last.root, value=last.value, converged=converged)
