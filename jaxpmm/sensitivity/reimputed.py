"""A surface that imputes and analyses again at each point, on the same random numbers."""

import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ..errors import FitError, SpecificationError
from ..inference.steps import StepForm
from ..runtime.compiling import is_traced
from ..runtime.progress import steps
from .base import CANNOT_TRACE, AnySurface, Crossings
from .box import Box
from .grid import finite
from .quadratic import Conclusion, Point, reshaped
from .secant import first_crossing
from .smooth import smoothed
from .staircase import on_grid

SCAN = np.r_[0, 2.0 ** np.arange(-2, 5.1, 0.5)]  # in residual SDs, or log odds
ROOT_TOLERANCE = 1e-9  # relative to the distance
# A slope is taken over a wide step, because a categorical outcome makes the surface a staircase.
STEPS_A_DISTANCE = 10
SLOPE_ERRORS = 8  # a quick search takes a slope over a fall of so many Monte Carlo errors, if the line has one
LEAST_STEP = 0.1  # in residual SDs, or log odds


class ReimputedSurface(AnySurface):
    """The surface of an analysis that is not linear in the deltas. Only its `smooth` runs under a JAX transform.

    Attributes:
        about: The deltas, the contrast, the hypothesis and the notes.
        unit: The largest move that each delta makes, in residual SDs or log odds.
        step_form: What gives the same numbers with no more imputing, if the analysis offers it for these deltas.
    """

    unit: np.ndarray
    step_form: StepForm | None = eqx.field(static=True, default=None)
    prior_draws: ClassVar[int] = 200  # each is a whole analysis

    def __call__(self, delta: ArrayLike) -> Point:
        """Work out the pooled result with some amount of each delta.

        Args:
            delta: The k-th delta is multiplied by delta[..., k]. Any axes in front hold many points.

        Returns:
            The result, in the shape of the axes in front.
        """
        if is_traced(delta):
            raise SpecificationError(CANNOT_TRACE)
        values = np.atleast_1d(finite("A point", delta))
        self.check_width("A point", values.shape[-1:])
        shape = values.shape[:-1]
        return reshaped(self.evaluate(values.reshape(math.prod(shape), values.shape[-1])), shape)

    def _largest_move(self, direction: np.ndarray) -> float:
        """Return the largest move for each unit of distance, in residual SDs or log odds."""
        return float(np.max(np.abs(direction) * self.unit)) or 1.0

    def evaluate(self, points: np.ndarray) -> Point:
        result = None if self.step_form is None else on_grid(self.step_form, points)
        if result is None:
            return self._one_by_one(points)
        failed = np.isnan(result.estimate)
        for field, again in zip(result, self._one_by_one(points[failed])):
            np.place(np.asarray(field), failed, again)
        return result

    def _one_by_one(self, points: np.ndarray) -> Point:
        rows = [self.about.row_at(points[k]) for k in steps(len(points), 1, "Surface")]
        return Point._make(np.array([row[name] for row in rows], float) for name in Point._fields)

    def slack(self, conclusion: Conclusion, points: np.ndarray) -> np.ndarray:
        result = self.evaluate(points)
        beyond = np.asarray(conclusion.side * (result.estimate - conclusion.value))
        if conclusion.tail is None:
            return beyond
        return beyond + stdtrit(result.df, conclusion.tail) * result.se

    def crossings(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, bool]:
        from scipy.optimize import brentq

        def slack(distance: float) -> float:
            return self.slack(conclusion, (start + distance * direction)[None])[0]

        scanned = SCAN / self._largest_move(direction)
        slacks = [slack(0)]
        for distance in scanned[1:]:
            try:
                slacks.append(slack(distance))
            except FitError:  # far out, a logistic analysis separates; that matters only if nothing has tipped yet
                if min(slacks) > 0:
                    raise
                break
        holds = np.array(slacks) > 0
        distances = []
        for before in np.flatnonzero(holds[1:] != holds[:-1]):
            near = scanned[before]
            far = scanned[before + 1]
            distances.append(brentq(slack, near, far, xtol=ROOT_TOLERANCE * far))
        return np.array(distances), bool(holds[0])

    def _estimate_change(self, start: np.ndarray, axis: np.ndarray) -> float:
        if self.about.quick:  # its search may then use the same analysis
            first_step = SCAN[1] / self._largest_move(axis) * axis
            if change := super()._estimate_change(start, first_step):
                return change
        return super()._estimate_change(start, axis)

    def _search(self, conclusion: Conclusion, either_side: bool, start: np.ndarray, direction: np.ndarray) -> Crossings:
        quickly = self._first_only(conclusion, either_side, start, direction) if self.about.quick else None
        return quickly or super()._search(conclusion, either_side, start, direction)

    def _first_only(
        self, conclusion: Conclusion, either_side: bool, start: np.ndarray, direction: np.ndarray
    ) -> Crossings | None:
        """Walk to the first crossing of either conclusion, or return None if the whole line must be scanned."""
        holds = bool(self.slack(conclusion, start[None])[0] > 0)
        watched = [conclusion, conclusion.opposite()] if either_side and not holds else [conclusion]
        # The middle of the slacks that will do is the aim, so the conclusion has just changed at the point found.
        half = self.about.near_enough(start, conclusion.tail) / 2

        def slacks(distance: float) -> list[float]:
            return [self.slack(one, (start + distance * direction)[None])[0] for one in watched]

        def gap(distance: float) -> float:
            return max(slacks(distance)) * (1 if holds else -1) + half

        if gap(0) <= half:
            return None
        first, last = SCAN[[1, -1]] / self._largest_move(direction)
        try:
            distances = first_crossing(gap, first, last, half)
        except FitError:  # a shorter step may still reach a crossing
            return None
        if distances is None:
            return None
        own = [t for t in distances if np.argmax(slacks(t)) == 0]
        opposite = [t for t in distances if t not in own]
        return Crossings(own=np.array(own), opposite=np.array(opposite), holds_at_start=holds, stopped=bool(distances))

    def distance_error(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray, t: float) -> float:
        step = max(t / STEPS_A_DISTANCE, LEAST_STEP / self._largest_move(direction))
        error = self.about.limit_error(start + t * direction, conclusion.tail)
        ahead = step
        if self.about.quick:
            # The start and the crossing have been analysed. One more point, far enough back to span many of the
            # staircase's steps, gives the slope.
            fall = np.ptp(self.slack(conclusion, start + np.outer([0, t], direction)))
            step = max(step, t if fall <= SLOPE_ERRORS * error else t * SLOPE_ERRORS * error / fall)
            ahead = 0
        before, after = self.slack(conclusion, start + np.outer([t - step, t + ahead], direction))
        slope = abs(after - before) / (step + ahead)
        return float(error / slope)

    def _smooth(self, box: Box, tolerance: float | None, most_points: int | None) -> AnySurface:
        return smoothed(self, box, tolerance, most_points)
