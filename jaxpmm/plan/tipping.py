"""A plan's tipping analysis: a tipping point along each axis, and the ranges to draw."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..analysis import FitCache
from ..errors import PmmError, quiet, warn
from ..sensitivity.base import AnySurface, toward_change
from ..sensitivity.quadratic import Conclusion
from ..sensitivity.refining import FailedPoint
from ..sensitivity.reimputed import SCAN, ReimputedSurface
from ..sensitivity.smooth import SmoothSurface
from ..sensitivity.tipping import TippingPoint
from .step import Range, TippingStep

# An axis runs far enough either way to move the estimate by this many standard errors, and to pass its tipping point.
STANDARD_ERRORS = 3
PAST_TIPPING = 1.3
# These are in residual SDs or log odds, for an analysis that is not linear in the deltas.
SLOPE_STEP = 0.5
LEVELS_OFF = 4  # little changes further out, so an axis goes there only to reach its tipping point
# Where the analysis fails in the box, the sides toward that point are drawn in to this share of it.
DRAWN_IN = 0.7
MOST_BOXES = 8
# The smooth surface is only for the eye, so it is refined less than by default. These are in standard errors, and give
# way to a larger Monte Carlo error.
ERROR_WANTED = 0.025
LARGEST_ERROR_SHOWN = 0.1  # a surface that runs as few analyses as it can is refined only to this
MOST_POINTS_AN_AXIS = 60


class Tipping(NamedTuple):
    """`points` has a tipping point along each axis by itself. `smooth` stands in for a surface that is not exact."""

    surface: AnySurface
    points: list[TippingPoint]
    ranges: list[Range]
    smooth: SmoothSurface | None = None
    directions: tuple[np.ndarray, ...] = ()  # in which each of the points was sought
    flat: Mapping[int, str] = MappingProxyType({})  # a note for each axis that moves nothing, by its position

    @property
    def messages(self) -> list[str]:
        """Each axis's first crossing. Later ones are far out, and the points' own messages give them."""
        return [
            f"Along {name}: {point.message.removesuffix(point.later_turns)}"
            for name, point in zip(self.surface.names, self.points)
        ]

    @property
    def shown(self) -> AnySurface:
        """The surface that the report's sliders and plots use."""
        return self.surface if self.smooth is None else self.smooth


def run_tipping(step: TippingStep, fits: FitCache) -> Tipping:
    """Find the tipping point along each axis. A flat axis has its note as its message."""
    tipping = _along_axes(step, fits)
    points = [
        dataclasses.replace(point, message=step.flat.get(k, point.message)) for k, point in enumerate(tipping.points)
    ]
    return tipping._replace(points=points, flat=step.flat)


def _along_axes(step: TippingStep, fits: FitCache) -> Tipping:
    surface = step.surface(fits)
    origin = np.zeros(len(step.axes))
    _, conclusion = surface.concluded(None, "p", None, origin)
    if isinstance(surface, ReimputedSurface):
        return _by_smoothing(surface, conclusion, step.ranges)
    start = surface(origin)
    points = []
    ranges = []
    directions = []
    for axis in np.eye(len(step.axes)):
        slope = float(surface(axis).estimate - start.estimate)
        directions.append(toward_change(surface, conclusion, origin, axis))
        point = _tipping_point(surface, directions[-1])
        points.append(point)
        by_slope = STANDARD_ERRORS * float(start.se) / abs(slope) if slope else 1.0
        end = _rounded(max([by_slope, *(PAST_TIPPING * point.crossings[:1])]))
        ranges.append((-end, end))
    moving = [span for k, span in enumerate(ranges) if k not in step.flat]
    ranges = [moving[0] if moving and k in step.flat else span for k, span in enumerate(ranges)]
    return Tipping(surface=surface, points=points, ranges=step.ranges or ranges, directions=tuple(directions))


def _tipping_point(surface: AnySurface, direction: np.ndarray) -> TippingPoint:
    with quiet():  # the messages are reported
        return surface.tipping_point(direction)


def _rounded(end: float) -> float:
    return float(f"{end:.2g}")


def _by_smoothing(surface: ReimputedSurface, conclusion: Conclusion, given: list[Range] | None) -> Tipping:
    """Find the tipping points with the help of a smooth surface.

    Every tipping point is the analysis's own. The smooth surface says where to look for those in its box.
    """
    directions, ends = zip(*(_explored(surface, conclusion, k) for k in range(len(surface.names))))
    ranges = given or [(-end, end) for end in ends]
    smooth = _smoothed(surface, ranges)
    points = []
    for direction in directions:
        point = None if smooth is None else _tipping_point(smooth, direction)
        if point is None or not point.crossings.size:
            point = _tipping_point(surface, direction)
        points.append(point)
    if smooth is not None:
        wanted = ranges
        ranges = [(max(low, least), min(high, most)) for (low, high), (least, most) in zip(wanted, smooth.box)]
        if given and ranges != wanted:
            warn(f"The analysis fails in part of the ranges, so the report shows {[list(pair) for pair in ranges]}.")
    return Tipping(surface=surface, points=points, ranges=ranges, smooth=smooth, directions=directions)


def _explored(surface: ReimputedSurface, conclusion: Conclusion, k: int) -> tuple[np.ndarray, float]:
    """Run a few analyses to find which way the conclusion changes on the k-th axis, and how far to draw it."""
    axis = np.eye(len(surface.names))[k]
    one_sd = 1 / (float(surface.unit[k]) or 1.0)
    start = surface(0 * axis)

    def slack(point: np.ndarray) -> float:
        return float(surface.slack(conclusion, point[None])[0])

    # A step of one is the plan's own, and so is safe; a longer one than SLOPE_STEP would miss the slope.
    step = min(1.0, SLOPE_STEP * one_sd)
    slope = float(surface(step * axis).estimate - start.estimate) / step
    at_start = slack(0 * axis)
    weakens = axis * (-np.sign(conclusion.side * slope) or 1)
    direction = weakens if at_start > 0 else -weakens
    if not slope:
        return direction, _rounded(LEVELS_OFF * one_sd)

    end = min(STANDARD_ERRORS * float(start.se) / abs(slope), LEVELS_OFF * one_sd)
    near = 0.0
    at_near = at_start
    far = end / PAST_TIPPING
    while 0 < far <= SCAN[-1] * one_sd:
        try:
            at_far = slack(far * direction)
        except PmmError:
            break
        if (at_far > 0) != (at_start > 0):
            crossing = near + (far - near) * at_near / (at_near - at_far)
            return direction, _rounded(max(end, PAST_TIPPING * crossing))
        near = far
        at_near = at_far
        far *= 2
    return direction, _rounded(end)


def _smoothed(surface: ReimputedSurface, ranges: list[Range]) -> SmoothSurface | None:
    """Smooth the surface over the ranges and zero, as far as the analysis can be fitted.

    It is None if it would mislead.
    """
    box = np.array([(min(low, 0), max(high, 0)) for low, high in ranges], float)
    origin = np.zeros(len(box))
    mc_error = surface.about.limit_error(origin, surface.about.hypothesis.tail) / float(surface(origin).se)
    tolerance = max(LARGEST_ERROR_SHOWN if surface.about.quick else ERROR_WANTED, mc_error)
    problem = ""
    for _ in range(MOST_BOXES):
        try:
            with quiet():  # the report gives the error
                smooth = surface.smooth(box, tolerance=tolerance, most_points=MOST_POINTS_AN_AXIS * len(box))
        except FailedPoint as failure:
            problem = str(failure)
            box = _drawn_in(box, failure.point)
            if any(max(low, least) >= min(high, most) for (low, high), (least, most) in zip(ranges, box)):
                break
            continue
        except PmmError as error:
            problem = str(error)
            break
        assert isinstance(smooth, SmoothSurface)
        if smooth.error <= max(LARGEST_ERROR_SHOWN, smooth.mc_error):
            return smooth
        problem = f"A smooth surface is off by up to {smooth.error:.2g} standard errors. Give narrower ranges."
        break
    warn(f"The report has no sliders for this analysis, and its plots are coarse. {problem}")
    return None


def _drawn_in(box: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Return a smaller box without that point.

    Only the sides to which it is nearer than to zero move, or else the nearest.
    """
    sides = (failed > 0).astype(int)
    edges = box[np.arange(len(box)), sides]
    share = failed / np.where(edges == 0, 1, edges)
    smaller = box.copy()
    for k in np.flatnonzero(share >= min(0.5, share.max())):
        smaller[k, sides[k]] = _rounded(DRAWN_IN * failed[k])
    return smaller
