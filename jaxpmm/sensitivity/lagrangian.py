"""The least size of the deltas, given that they tip: an augmented Lagrangian, minimised by Optax's L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..runtime.compiling import compiled
from .quadratic import Conclusion, Form, Values

# The penalty grows from round to round, up to a size at which L-BFGS still converges.
ROUNDS = 10
FIRST_PENALTY = 30
PENALTY_GROWTH = 3.0
LARGEST_PENALTY = 3e4
# A round ends at either of these.
MOST_ITERATIONS = 200
GRADIENT_TOLERANCE = 1e-7


class Problem(NamedTuple):
    """The deltas are root @ x, where x is about one in size at the answer."""

    conclusion: Conclusion
    root: Values
    lower: Values  # of the deltas, in units of `width`
    upper: Values
    width: Values  # a typical size of each delta
    slack: Values  # with no delta


class Variables(NamedTuple):
    x: Array
    bound: Array  # at least |x|: one for each x under the l1 norm, and one for all under the max norm


@compiled
def minimise(form: Form, problem: Problem, starts: Array, norm: str) -> Array:
    """Minimise size + sum(max(multipliers + penalty * c, 0)^2) / (2 penalty), for constraints c <= 0.

    The size is x'x, or for the l1 and max norms the sum of the bounds, which is smooth where those norms are not.
    """

    def constraints(variables: Variables) -> Array:
        delta = problem.root @ variables.x
        parts = [
            form.slack(problem.conclusion, jnp.asarray(delta))[None] / problem.slack,
            problem.lower - delta / problem.width,
            delta / problem.width - problem.upper,
        ]
        if norm != "l2":
            parts.append(variables.x - variables.bound)
            parts.append(-variables.x - variables.bound)
        return jnp.concatenate(parts)

    def one_round(state: tuple[Variables, Array], penalty: Array) -> tuple[tuple[Variables, Array], None]:
        start, multipliers = state

        def next_multipliers(variables: Variables) -> Array:
            return jnp.maximum(multipliers + penalty * constraints(variables), 0)

        def lagrangian(variables: Variables) -> Array:
            size = variables.x @ variables.x if norm == "l2" else variables.bound.sum()
            return size + jnp.sum(next_multipliers(variables) ** 2) / (2 * penalty)

        best = _lbfgs(lagrangian, start)
        return (best, next_multipliers(best)), None

    def solve(x: Array) -> Array:
        bound = jnp.abs(x) if norm == "l1" else jnp.abs(x).max(keepdims=True)
        start = Variables(x=x, bound=bound)
        multipliers = jnp.zeros_like(constraints(start))
        penalties = jnp.minimum(FIRST_PENALTY * PENALTY_GROWTH ** jnp.arange(ROUNDS), LARGEST_PENALTY)
        (best, _), _ = jax.lax.scan(one_round, (start, multipliers), penalties)
        return best.x

    return jax.lax.map(solve, starts)


def _lbfgs(function: Callable[[Variables], Array], start: Variables) -> Variables:
    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(function)

    def step(carry: tuple[Variables, optax.OptState]) -> tuple[Variables, optax.OptState]:
        variables, state = carry
        value, grad = value_and_grad(variables, state=state)
        updates, state = optimiser.update(grad, state, variables, value=value, grad=grad, value_fn=function)
        return optax.apply_updates(variables, updates), state

    def unfinished(carry: tuple[Variables, optax.OptState]) -> Array:
        _, state = carry
        count = optax.tree.get(state, "count")
        steep = optax.tree.norm(optax.tree.get(state, "grad")) > GRADIENT_TOLERANCE
        return (count == 0) | ((count < MOST_ITERATIONS) & steep)

    best, _ = jax.lax.while_loop(unfinished, step, (start, optimiser.init(start)))
    return best
