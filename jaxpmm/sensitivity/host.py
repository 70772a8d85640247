"""Evaluating a surface at a few points in NumPy, so that nothing is compiled. The formulas are the form's own."""

import functools
from collections.abc import Callable

import numpy as np

from ..runtime.padding import Tree
from ..runtime.placement import fetch, gather
from .quadratic import Conclusion, Form, Point

# The working floats of one point: for Student's t, and for each delta.
FLOATS_A_POINT = 100
FLOATS_A_DELTA = 3
MOST_FLOATS = 2**23  # in a job that NumPy finishes sooner than JAX would compile it
FLOATS_AT_ONCE = 2**16  # which stay in the processor's cache
LEAST_AT_ONCE = 16  # points
IMAGINARY_STEP = 1e-40


def floats_each(form: Form, width: int) -> int:
    """Return the working floats of one point of `width` deltas."""
    return FLOATS_A_POINT + FLOATS_A_DELTA * width + form.working_floats


def is_small(form: Form, count: int, width: int) -> bool:
    """Say whether this many points, of `width` deltas each, are best evaluated in NumPy."""
    return count * floats_each(form, width) <= MOST_FLOATS


def _in_parts(function: Callable[[np.ndarray], Tree], form: Form, points: np.ndarray) -> Tree:
    size = max(FLOATS_AT_ONCE // floats_each(form, points.shape[1]), LEAST_AT_ONCE)
    with np.errstate(all="ignore"):  # as in JAX, a point that is too far out gives infinity or NaN
        if len(points) <= size:
            return function(points)
        starts = range(0, len(points), size)
        return gather(((start, function(points[start : start + size])) for start in starts), len(points))


def evaluate(form: Form, points: np.ndarray) -> Point:
    """Return the pooled result at each row of deltas."""
    return _in_parts(fetch(form).point, form, points)


def slack(form: Form, conclusion: Conclusion, points: np.ndarray) -> np.ndarray:
    """Return the slack at each row of deltas."""
    return np.asarray(_in_parts(functools.partial(fetch(form).slack, fetch(conclusion)), form, points))


def slack_and_slope(form: Form, conclusion: Conclusion, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slack at each row of deltas, and its gradient.

    This is the complex-step derivative: f(x + ih) = f(x) + ih f'(x) for a tiny h. Nothing is subtracted, so it is as
    accurate as f.
    """
    count, width = points.shape
    stepped = points[:, None] + 1j * IMAGINARY_STEP * np.eye(width)
    slacks = slack(form, conclusion, stepped.reshape(-1, width)).reshape(count, width)
    return slacks[:, 0].real, slacks.imag / IMAGINARY_STEP
