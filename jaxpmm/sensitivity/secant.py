"""Finding a crossing with few analyses, and no more closely than its Monte Carlo error deserves.

A gap is a function of the distance along a line. It is positive before the crossing and negative after it. It is a fine
staircase, as a count or a response changes in one imputation after another, so a slope is taken only over a wide step.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Gap: TypeAlias = Callable[[float], float]

GROWTH = 3  # a step outward goes at most this many times as far from the start
WIDE = 8  # gaps that differ by this many tolerances give a slope
MOST_STEPS = 12  # outward


def first_crossing(gap: Gap, first: float, last: float, tolerance: float) -> list[float] | None:
    """Walk outward to where the gap is first within the tolerance of zero.

    No step goes beyond where the secant meets zero, so none can pass over a dip of a gap that is convex. A gap that is
    concave has only one crossing.

    Returns:
        That distance, or nothing if there is none as far as `last`. It is None if the gap comes near zero and turns
        back, so that only a fine scan can tell.
    """
    gaps = {0.0: gap(0.0)}
    t = first
    for _ in range(MOST_STEPS):
        here = gaps[t] = gap(t)
        if here <= tolerance:
            return [t if here >= -tolerance else close_in(gap, gaps, tolerance)]
        *earlier, before, _ = gaps.values()
        if (
            earlier
            and before < earlier[-1]
            and here > before + WIDE * tolerance
            and 2 * before < max(earlier[-1], here)
        ):
            return None
        if t >= last:
            return []
        behind = max((s for s in gaps if abs(gaps[s] - here) > WIDE * tolerance), default=0.0)
        fall = (gaps[behind] - here) / (t - behind)
        t = min(t + here / fall if fall > 0 else np.inf, GROWTH * t, last)
    return None


def close_in(gap: Gap, known: dict[float, float], tolerance: float) -> float:
    """Find where the gap is within the tolerance of zero.

    `known` has gaps by distance, of which only the furthest is negative. Where one step of the staircase jumps over
    zero, the result is just past that step.
    """
    gaps = dict(known)
    near, far = sorted(gaps)[-2:]
    narrow = 2 * tolerance * (far - near) / (gaps[near] - gaps[far])
    stretch = 1  # it doubles after each step that gains little, until the steps are bisections
    while far - near > narrow:
        t = _interpolated(gaps, tolerance)
        if not near < t < far:
            t = near + (far - near) * gaps[near] / (gaps[near] - gaps[far])
        if stretch > 1:
            middle = (near + far) / 2
            end = near if t < middle else far
            t = end + np.sign(middle - end) * min(stretch * abs(t - end), abs(middle - end))
        least = min(abs(gaps[near]), abs(gaps[far]))
        gaps[t] = gap(t)
        if abs(gaps[t]) <= tolerance:
            return t
        stretch = 1 if abs(gaps[t]) < least / 2 else 2 * stretch
        near, far = (t, far) if gaps[t] > 0 else (near, t)
    return far


def _interpolated(gaps: dict[float, float], tolerance: float) -> float:
    """Interpolate the distance at a gap of zero, from the three smallest gaps that are well apart."""
    chosen: dict[float, float] = {}
    for t, value in sorted(gaps.items(), key=lambda item: abs(item[1])):
        if len(chosen) < 3 and all(abs(value - other) > WIDE * tolerance for other in chosen.values()):
            chosen[t] = value
    weights = [np.prod([other / (other - chosen[t]) for s, other in chosen.items() if s != t]) for t in chosen]
    return float(np.dot(weights, list(chosen)))
