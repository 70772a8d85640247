"""The smooth surface, which stands in for one that imputes again at each point."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np

from ..errors import SpecificationError, warn
from .base import AnySurface, Probability
from .box import Box, point_words
from .prior import MOST_OUTSIDE
from .quadratic import Conclusion, Point
from .refining import refine
from .secant import Gap, close_in
from .series import SCAN_POINTS, Series
from .traceable import TraceableSurface

SMOOTHING_NOTE = "Smoothing"
DOUBT = 2  # the analysis itself is asked wherever the slack is within this many times the measured error of zero
ROOT_TOLERANCE = 1e-9  # relative to the distance
NEWTON_TRIES = 4
NEGLIGIBLE_OUTSIDE = 0.001  # the share of a prior outside the box that needs no warning


class SmoothSurface(TraceableSurface):
    """A surface fitted to the analysis within a box. It works under jit, vmap, grad and hessian.

    It does not extrapolate. A point outside the box is an error, or under a JAX transform gives NaN.

    Attributes:
        about: The deltas, the contrast, the hypothesis and the notes.
        form: The box and the coefficients of the series.
        reimputed: The surface that this one stands in for.
        error: The largest error found in the estimate or a confidence limit, in standard errors. It is measured
            at points that the fit did not use, and at those that it did.
        mc_error: A limit's Monte Carlo error, in standard errors: with no delta, or its root mean square over the box
            if that is larger.
    """

    form: Series
    reimputed: AnySurface
    error: float = eqx.field(static=True)
    mc_error: float = eqx.field(static=True)

    @property
    def box(self) -> list[tuple[float, float]]:
        """The lowest and highest value of each delta."""
        return self.form.box.ranges

    def thorough(self) -> Self:
        return dataclasses.replace(super().thorough(), reimputed=self.reimputed.thorough())

    def _smooth(self, box: Box, tolerance: float | None, most_points: int | None) -> AnySurface:
        return smoothed(self.reimputed, box, tolerance, most_points)

    def _check_known(self, points: np.ndarray) -> None:
        rows = points.reshape(-1, len(self.names))
        outside = rows[~self.form.box.contains(rows)]
        if len(outside):
            raise SpecificationError(
                f"The point {point_words(self.names, outside[0])} is outside this smooth surface's box "
                f"({self.form.box.words(self.names)}), and it does not extrapolate. Give smooth() a larger box."
            )

    def _confirmed_point(self, delta: np.ndarray) -> Point:
        return self.reimputed(delta)

    def _estimate_at(self, delta: np.ndarray) -> float:
        return float((self if self.form.box.contains(delta) else self.reimputed)(delta).estimate)

    def _estimate_change(self, start: np.ndarray, axis: np.ndarray) -> float:
        """Return the change over the whole line through the box, since a step of one may leave it."""
        self._check_known(start)
        ends = [start + sign * self.reach(start, sign * axis) * axis for sign in (-1, 1)]
        return self._estimate_at(ends[1]) - self._estimate_at(ends[0])

    def reach(self, start: np.ndarray, direction: np.ndarray) -> float:
        return float(self.form.box.reach(start, direction))

    def _clipped(self, points: np.ndarray) -> np.ndarray:
        return self.form.box.clipped(points)

    def crossings(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, bool]:
        self._check_known(start)
        confirmed = self._quick_crossings if self.about.quick else self._confirmed_crossings
        return confirmed(conclusion, lambda t: start + t * direction, self.reach(start, direction))

    def _quick_crossings(
        self, conclusion: Conclusion, path: Callable[[float], np.ndarray], end: float
    ) -> tuple[np.ndarray, bool]:
        """Find the same crossings as `_confirmed_crossings`, less closely and with a few analyses for each.

        The analysis is asked for a sign only where the series leave it in doubt.
        """
        half = self.about.near_enough(np.zeros(len(self.names)), conclusion.tail) / 2

        def aimed(distance: float) -> float:
            return self.reimputed.slack(conclusion, path(distance)[None])[0] + half

        scanned = np.linspace(0, end, SCAN_POINTS)
        points = np.array([path(distance) for distance in scanned])
        slack = self.slack(conclusion, points)
        doubt = DOUBT * self.error * np.asarray(self.evaluate(points).se)
        asked = _worth_asking(slack, doubt)
        holds = [slack[k] > 0 if abs(slack[k]) > doubt[k] else aimed(float(scanned[k])) > half for k in asked]
        crossings = []
        for before in np.flatnonzero(np.diff(holds)):
            first, last = asked[before : before + 2]
            near, far = scanned[[first, last]]
            sign = 1 if holds[before] else -1

            def gap(distance: float, sign: int = sign) -> float:
                return sign * aimed(distance)

            t = _by_newton(gap, scanned[first : last + 1], sign * (slack[first : last + 1] + half), half)
            if t is None and not gap(near) > 0 > gap(far):  # the series are further off than their error says
                return self._confirmed_crossings(conclusion, path, end)
            crossings.append(close_in(gap, {near: gap(near), far: gap(far)}, half) if t is None else t)
        return np.array(crossings), bool(holds[0])

    def _confirmed_crossings(
        self, conclusion: Conclusion, path: Callable[[float], np.ndarray], end: float
    ) -> tuple[np.ndarray, bool]:
        """Find the crossings along a path from 0 to `end`.

        The series only say where to look: every sign is the analysis's own.
        """
        from scipy.optimize import brentq

        slacks: dict[float, float] = {}

        def exact_slack(distance: float) -> float:
            slacks[distance] = self.reimputed.slack(conclusion, path(distance)[None])[0]
            return slacks[distance]

        scanned = np.linspace(0, end, SCAN_POINTS)
        points = np.array([path(distance) for distance in scanned])
        smooth_slack = self.slack(conclusion, points) / self.evaluate(points).se
        probes = scanned[_worth_asking(smooth_slack, DOUBT * self.error)].tolist()
        holds = np.array([exact_slack(distance) > 0 for distance in probes])
        confirmed = []
        for before in np.flatnonzero(holds[1:] != holds[:-1]):
            near = probes[before]
            far = probes[before + 1]
            root = brentq(exact_slack, near, far, xtol=ROOT_TOLERANCE * far)
            # The root of a staircase may be on either side of its step. The one reported is past it.
            past = [t for t, slack in slacks.items() if t >= root and (slack > 0) != holds[before]]
            confirmed.append(root if slacks.get(root) == 0 else min(past, default=root))
        return np.array(confirmed), bool(holds[0])

    def distance_error(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray, t: float) -> float:
        delta = start + t * direction
        _, gradients = self.slopes(conclusion, delta[None])
        return float(self.about.limit_error(delta, conclusion.tail) / abs(gradients[0] @ direction))

    def _search_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._check_known(np.zeros(len(self.names)))
        return self._clipped(lower), self._clipped(upper)

    def _confirmed_smallest(
        self, conclusion: Conclusion, delta: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        """Return the analysis's own first tipping point on the ray through `delta`, bent along the bounds."""

        def path(multiple: float) -> np.ndarray:
            return np.clip(multiple * delta, lower, upper)

        moved = delta != 0
        at_bounds = np.where(delta > 0, upper, lower)[moved] / delta[moved]
        # A delta that hardly moves would stretch the scan, until it stepped over what matters.
        end = min(at_bounds.max(), 2 * at_bounds.min())
        multiples, _ = self._confirmed_crossings(conclusion, path, end)
        return path(multiples[0]) if multiples.size else None

    def _share_holding(self, conclusion: Conclusion, points: np.ndarray) -> Probability:
        outside = float(np.mean(~self.form.box.contains(points)))
        problem = (
            f"{outside:.2%} of the prior lies outside this smooth surface's box ({self.form.box.words(self.names)})"
        )
        if outside > MOST_OUTSIDE:
            raise SpecificationError(f"{problem}, and it does not extrapolate. Give smooth() a larger box.")
        if outside > NEGLIGIBLE_OUTSIDE:
            warn(f"{problem}. That share is added to mc_error. Give smooth() a larger box.")
        share = super()._share_holding(conclusion, self._clipped(points))
        return share._replace(mc_error=share.mc_error + outside)


def _by_newton(gap: Gap, distances: np.ndarray, series: np.ndarray, tolerance: float) -> float | None:
    """Find where the gap is within the tolerance of zero, or give up. `series` is the smooth gap at the distances."""
    if not (np.diff(series) < 0).all():
        return None
    offset = 0.0  # of the series, at the last point that was analysed
    for _ in range(NEWTON_TRIES):
        if not series[0] > offset > series[-1]:
            break
        t = float(np.interp(-offset, -series, distances))
        if abs(gap(t)) <= tolerance:
            return t
        offset -= gap(t)
    return None


def _worth_asking(slack: np.ndarray, doubt: float | np.ndarray) -> np.ndarray:
    """Return the positions in a scan of its ends, and of each doubtful stretch's two sides and least and greatest
    slack."""
    doubtful = np.abs(slack) <= doubt
    changes = (slack[1:] > 0) != (slack[:-1] > 0)
    unsure_steps = changes | doubtful[1:] | doubtful[:-1]
    sides = np.flatnonzero(np.diff(np.r_[False, unsure_steps, False])).reshape(-1, 2)
    chosen = [0, len(slack) - 1]
    for first, last in sides:
        stretch = slack[first : last + 1]
        chosen += [first, last, first + stretch.argmin(), first + stretch.argmax()]
    return np.unique(chosen)


def smoothed(surface: AnySurface, box: Box, tolerance: float | None, most_points: int | None) -> SmoothSurface:
    """Make a smooth surface.

    `surface` imputes again at each point. The other arguments are those of `AnySurface.smooth`.
    """
    surface(np.zeros(len(surface.names)))  # remembered: a conclusion's side is read there, even under jit
    refined = refine(surface, box, tolerance, most_points)
    notes = {**surface.notes, SMOOTHING_NOTE: refined.note(surface.names)}
    return SmoothSurface(
        about=dataclasses.replace(surface.about, notes=notes),
        form=refined.form,
        reimputed=surface,
        error=refined.error,
        mc_error=refined.mc_error,
    )
