"""The exact surface of an analysis that changes in steps, at one point or on a whole grid, with no more imputing.

Along an axis of a grid, an imputation passes through a few states: one more for each value at which somebody's response
has changed. The analysis is run on each combination of states. Its differences along every axis are added up over the
imputations, each where its states begin, and cumulative sums then give Rubin's sums at every point.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..inference.steps import StepForm, Steps
from .quadratic import Point

MOST_AXES = 8  # of a grid; with more, points are taken one by one
LEAST_POINTS = 4  # and with fewer points
LARGEST_GRID = 4  # for each point that is wanted
STATES_A_CHUNK = 2**16  # few enough to stay in the processor's cache
# The sums leave rounding errors where these should be zero.
LEAST_VARIANCE = 1e-13
LEAST_SHARE_BETWEEN = 1e-12


def row_at(form: StepForm, point: np.ndarray) -> pd.Series | None:
    """Return the pooled row with its Monte Carlo errors, or None where the analysis itself must say what is wrong."""
    estimates, variances = form.analyse(*np.split(form.steps.responders(point), 2))
    if not np.isfinite(estimates + variances).all():
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        total, _ = form.variance(variances.mean(), estimates.var(ddof=1))
    if total < LEAST_VARIANCE:
        return None
    return pd.Series({name: column[0] for name, column in form.columns(estimates, variances).items()})


def on_grid(form: StepForm, points: np.ndarray) -> Point | None:
    """Work out points that fill much of a grid, or return None if they do not. A point with no `row_at` is NaN."""
    if len(points) < LEAST_POINTS or points.shape[1] > MOST_AXES:
        return None
    axes, places = zip(*(np.unique(column, return_inverse=True) for column in points.T))
    if math.prod(map(len, axes)) > LARGEST_GRID * len(points):
        return None
    centre, within, between = (moment[places] for moment in _moments(form, axes))
    with np.errstate(divide="ignore", invalid="ignore"):
        total, _ = form.variance(within, between)
        between = np.where(between < LEAST_SHARE_BETWEEN * total, 0, between)
        tested = form.tested(centre, within, between)
    return Point._make(np.where(total >= LEAST_VARIANCE, tested[name], np.nan) for name in Point._fields)


class States(NamedTuple):
    """The states of some imputations along one axis. An imputation that has fewer than the others repeats its last."""

    begins: Int[np.ndarray, "states imputations"]  # the position on the axis
    changes: Float[np.ndarray, "groups states imputations"]  # in the responders, since before any step


def _states(steps: Steps, k: int, values: np.ndarray, chunk: slice) -> States:
    own = steps.axis == k
    place = np.searchsorted(values, steps.thresholds[own, chunk], side="right")  # the first value past the threshold
    size = place.shape[1]
    imputation = np.arange(size)
    is_new = np.zeros((len(values) + 1, size), bool)
    is_new[0] = is_new[place, imputation] = True
    state = np.cumsum(is_new, axis=0) - 1
    count = state[-2].max() + 1
    state[-1] = count  # steps beyond the axis go to a state that is then dropped
    begins = np.zeros((count + 1, size), int)
    positions, members = np.nonzero(is_new)
    begins[state[positions, members], members] = positions
    changes = np.zeros((len(steps.sizes), count + 1, size))
    flat = np.ravel_multi_index((steps.group[own, None], state[place, imputation], imputation), changes.shape)
    np.add.at(changes.reshape(-1), flat.ravel(), steps.change[own].repeat(size))
    return States(begins=begins[:-1], changes=changes[:, :-1].cumsum(1))


def _combined(steps: Steps, axes: Sequence[np.ndarray], chunk: slice) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each arm's responders in every combination of states, and where on the flattened grid each one begins.

    An arm's counts have a length of one along an axis that does not move them.
    """
    responders = np.split(np.expand_dims(steps.lowest[:, chunk], tuple(range(1, 1 + len(axes)))), 2)
    place = np.zeros((), int)
    for k, values in enumerate(axes):
        begins, changes = _states(steps, k, values, chunk)
        shape = [len(begins) if other == k else 1 for other in range(len(axes))] + [begins.shape[1]]
        place = place * len(values) + begins.reshape(shape)
        for side, change in enumerate(np.split(changes, 2)):
            if change.any():
                responders[side] = responders[side] + change.reshape(-1, *shape)
    return responders, place


def _moments(form: StepForm, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean estimate, the mean variance and the variance of the estimates. A failure makes the second NaN."""
    steps = form.steps
    m = steps.lowest.shape[1]
    lengths = [len(values) for values in axes]
    most_states = math.prod(np.minimum(np.bincount(steps.axis, minlength=len(axes)) + 1, lengths).tolist())
    size = max(1, STATES_A_CHUNK // max(most_states, *lengths))
    # Estimates are taken from a typical one, so that their squares keep the digits of the variance.
    typical, _ = form.analyse(*np.split(steps.responders(np.array([np.median(values) for values in axes])), 2))
    pivot = np.median(np.where(np.isfinite(typical), typical, 0))

    sums = np.zeros((4, math.prod(lengths)))  # of the estimates, their squares, the variances and the failures
    for start in range(0, m, size):
        responders, place = _combined(steps, axes, slice(start, start + size))
        estimates, variances = (np.broadcast_to(part, place.shape) for part in form.analyse(*responders))
        estimates = estimates - pivot
        parts = [estimates, estimates**2, variances]
        if (failed := ~np.isfinite(estimates + variances)).any():
            parts = [*(np.where(failed, 0, part) for part in parts), failed.astype(float)]
        for total, part in zip(sums, parts):
            np.add.at(total, place.ravel(), _differences(part).ravel())
    sums = sums.reshape(-1, *lengths)
    for k in range(len(axes)):
        sums = sums.cumsum(k + 1)
    mean, square, within, failures = sums / m
    return pivot + mean, np.where(failures > 0, np.nan, within), (square - mean**2) * m / (m - 1)


def _differences(values: np.ndarray) -> np.ndarray:
    """Undo a cumulative sum along every axis but the last."""
    for k in range(values.ndim - 1):
        differences = np.empty(values.shape)
        before, after = np.moveaxis(values, k, 0), np.moveaxis(differences, k, 0)
        after[0] = before[0]
        np.subtract(before[1:], before[:-1], out=after[1:])
        values = differences
    return values
