"""Arrays that stay on an accelerator from one step to the next. On a CPU they are NumPy's."""

import jax
import numpy as np

from .compiling import Compiled, Output, compiled
from .padding import Tree
from .placement import ACCELERATOR_BYTES, Placement, fetch


def can_hold(placement: Placement, workspace: int) -> bool:
    """Say whether this many numbers may stay on one accelerator. They may take as much of it as one chunk of work."""
    if placement.on_cpu or len(placement.devices) > 1:
        return False
    return workspace * np.dtype(placement.precision).itemsize <= (placement.memory or ACCELERATOR_BYTES)


def is_resident(tree: object) -> bool:
    """Say whether any of its arrays is on a device."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def evaluate(placement: Placement, function: Compiled[Output], *args: object) -> Output:
    """Return a function that suits NumPy and JAX alike, run where its arrays are. On the host nothing is compiled."""
    return placement.run(function, *args) if is_resident(args) else function.function(*args)


def usable(placement: Placement, tree: Tree) -> Tree:
    """Return the arrays as they are if they are on this device in this precision, and otherwise on the host."""

    def suits(leaf: object) -> bool:
        return (
            isinstance(leaf, jax.Array) and leaf.devices() == {*placement.devices} and leaf.dtype == placement.precision
        )

    if not is_resident(tree) or all(map(suits, jax.tree.leaves(tree))):
        return tree
    return fetch(tree)


@compiled
def take_rows(tree: Tree, rows: jax.Array | np.ndarray) -> Tree:
    """Return these rows of every array."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)
