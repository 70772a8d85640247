"""Building a smooth surface: fit, measure the error at new points, take those in, and so on until it is small."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import FitError, SpecificationError, check_count, check_number, warn
from ..results.hypothesis import Hypothesis
from ..runtime.progress import steps
from .base import AnySurface
from .box import Box, point_words
from .grid import halton
from .quadratic import Point
from .series import Series, errors, fit_series, values_of

MOST_DELTAS = 5
FIRST_POINTS_A_DELTA = 8  # besides the corners
LEAST_CHECKS = 16  # a fit is checked at this many new points, or at half as many as it used if that is more
QUICK_TRIES = (0, 4, 12)  # the points, besides its first ones, with which a quick surface tries to do without new ones
POINTS_A_DELTA = 200  # the default of `most_points`
MOST_POINTS = 5000
LEAST_TOLERANCE = 1e-3  # in SEs, for an analysis with little Monte Carlo error or none
ROUNDING = 1e-5


class FailedPoint(FitError):
    """The analysis cannot be fitted at `point`, which is in the box."""

    point: np.ndarray


class Refined(NamedTuple):
    """The errors are in standard errors."""

    form: Series
    error: float
    mc_error: float
    fitted: int  # how many points the fit used
    checked: int  # and at how many others its error was measured

    def note(self, names: list[str]) -> str:
        where = f"at those and {self.checked} other points"
        if not self.checked:
            where = f"at those and with each of {self.fitted - _outermost(len(names))} of them left out in turn"
        return (
            f"Chebyshev series over {self.form.box.words(names)}, fitted to the analysis at {self.fitted} points; "
            f"the largest error in the estimate or a limit, {where}, is "
            f"{self.error:.2g} SE, and the Monte Carlo error is {self.mc_error:.2g} SE"
        )


def _outermost(width: int) -> int:
    """Count the points that every fit needs: the one with no delta, and the corners."""
    return 1 + 2**width


def _rounds(width: int, most_points: int, quick: bool) -> Iterator[tuple[int, int]]:
    """Yield how many points each round fits, and at how many others it checks the fit."""
    fitted = _outermost(width) + FIRST_POINTS_A_DELTA * width
    if quick:
        least = max(fitted, _outermost(width) + LEAST_CHECKS)
        most = min(most_points, fitted + LEAST_CHECKS - 1)
        yield from ((least + more, 0) for more in QUICK_TRIES if least + more <= most)
    while fitted + LEAST_CHECKS <= most_points:
        checked = min(max(LEAST_CHECKS, fitted // 2), most_points - fitted)
        yield fitted, checked
        fitted += checked


def _left_out_error(box: Box, points: np.ndarray, exact: np.ndarray, hypothesis: Hypothesis) -> float:
    """Return the largest error at a point when the whole fit, with its choice of degrees, is made without it."""
    predicted = exact.copy()
    for k in range(_outermost(points.shape[1]), len(points)):
        without = fit_series(box, np.delete(points, k, 0), np.delete(exact, k, 0), hypothesis)
        predicted[k] = without.values(points[k : k + 1])[0]
    return float(errors(predicted, exact, hypothesis).max())


def refine(surface: AnySurface, box: Box, tolerance: float | None, most_points: int | None) -> Refined:
    """Fit series to a surface, with more points until they are accurate.

    `surface` imputes again at each point. The other arguments are those of `AnySurface.smooth`.
    """
    width = len(surface.names)
    if width > MOST_DELTAS:
        raise SpecificationError(f"A smooth surface has at most {MOST_DELTAS} deltas, and this has {width}.")
    quick = surface.about.quick
    if most_points is None:
        most_points = POINTS_A_DELTA * width
    check_count("most_points", most_points, sum(next(_rounds(width, MOST_POINTS, quick))), MOST_POINTS)
    if tolerance is not None:
        check_number("tolerance", tolerance, above=0)

    sequence = _points(box, most_points)
    for fitted, checked in _rounds(width, most_points, quick):
        points = sequence[: fitted + checked]
        analysed = _analysed(surface, points)
        hypothesis = _tested(surface.about.hypothesis, analysed)
        exact = values_of(analysed)
        form = fit_series(box, points[:fitted], exact[:fitted], hypothesis)
        error = float(errors(form.values(points), exact, hypothesis).max())
        if not checked:
            error = max(error, _left_out_error(box, points, exact, hypothesis))
        mc_errors = np.array([surface.about.limit_error(point, hypothesis.tail) for point in points]) / analysed.se
        # Far out every imputation gives the same answer, so the mean over a wide box says too little by itself.
        mc_error = float(max(mc_errors[0], np.sqrt(np.mean(mc_errors**2))))
        wanted = max(mc_error, LEAST_TOLERANCE) if tolerance is None else tolerance
        if error <= wanted:
            break
    if error > wanted:
        warn(
            f"After {len(points)} analyses the smooth surface is still off by up to {error:.2g} standard errors, where "
            f"{wanted:.2g} was wanted. Use a smaller box, more imputations, or a larger most_points."
        )
    return Refined(form=form, error=error, mc_error=mc_error, fitted=fitted, checked=checked)


def _points(box: Box, count: int) -> np.ndarray:
    """Return the point nearest to no delta, the corners, and then Halton's sequence with the density of Chebyshev's
    nodes.

    Any first part of that sequence covers the box evenly, so refining wastes no analysis.
    """
    width = len(box.low)
    corners = np.array(list(itertools.product(*box.ranges)))
    uniform = halton(width, count)[2:]  # its first two are a corner and, if 1-D, the middle
    return np.vstack([box.clipped(np.zeros(width)), corners, box.unscaled(np.cos(np.pi * uniform))])[:count]


def _analysed(surface: AnySurface, points: np.ndarray) -> Point:
    """Return the surface remembers its points, so only the new ones cost anything."""
    for k in steps(len(points), 1, "Smoothing"):
        try:
            surface.about.row_at(points[k])
        except FitError as error:
            failure = FailedPoint(
                f"The analysis fails at {point_words(surface.names, points[k])}, so use a smaller box. {error}"
            )
            failure.point = points[k]
            raise failure from error
    return surface.evaluate(points)


def _tested(hypothesis: Hypothesis, result: Point) -> Hypothesis:
    """Return the hypothesis that gives these rows' p-values.

    An arm's own value is tested against zero, and not the margin.
    """
    for null in (hypothesis.margin, 0.0):
        again = hypothesis.test(np.asarray(result.estimate), np.asarray(result.se), np.asarray(result.df), null)
        if np.allclose(again["p"], result.p, rtol=ROUNDING, atol=0):
            return dataclasses.replace(hypothesis, margin=null)
    raise SpecificationError(
        "This term's p-value does not follow from its estimate, SE and degrees of freedom, so it has no smooth "
        "surface. Use grid(), or choose another term."
    )
