"""The smallest vector of deltas that overturns a conclusion.

A delta can tip a result by inflating its variance too, so there are local minima. Rays from zero give several starts,
the optimiser improves each, and the best that lies on the boundary is kept.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SpecificationError, check_choice
from . import host
from .base import AnySurface
from .criterion import Criterion
from .grid import finite
from .lagrangian import Problem, minimise
from .precision import with_error
from .quadratic import Conclusion, Form, run_in_float64, slack_and_slope
from .tipping import TippingPoint, not_tipping, place_words

NORMS = {"l2": 2, "l1": 1, "max": np.inf}
STARTS = 8
# Rays follow the steepest of the deltas one by one, and the combinations that add most variance.
MOST_AXES = 200
WIDEST_AXES = 2
# A ray starts at 2^-6 of the rough distance and doubles, 30 times at most. Its other steps halve the bracket.
RAY_STEPS = 90
FIRST_POWER = -6
MOST_DOUBLINGS = 30
FAR_BOUND = 1e9  # the optimiser needs finite bounds
NEGLIGIBLE = 1e-6  # of a delta's typical size: so near to zero or a bound is taken to be there
NEWTON_STEPS = 4
ON_BOUNDARY = 1e-11  # the slack that is allowed, in standard errors


@dataclass(frozen=True, eq=False)
class Search:
    """The size of deltas d is the norm of x, where d = root @ x. Points and directions are rows."""

    form: Form
    conclusion: Conclusion
    norm: str
    root: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def size(self, deltas: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.linalg.solve(self.root, deltas.T), NORMS[self.norm], axis=0)

    def by_size(self, points: np.ndarray) -> np.ndarray:
        return points[np.argsort(self.size(points))]

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.lower, self.upper)

    def slack(self, points: np.ndarray) -> np.ndarray:
        slack, _ = slack_and_slope(self.form, self.conclusion, points)
        return slack

    def along(self, directions: np.ndarray, rough_distance: float) -> np.ndarray:
        """Return the first tipping point on each ray, bent along the bounds, from the smallest to the largest."""
        directions = directions[np.isfinite(directions).all(1) & directions.any(1)]
        directions = directions / self.size(directions)[:, None]
        holds_at = np.zeros(len(directions))
        tips_at = np.full(len(directions), np.inf)
        for step in range(RAY_STEPS):
            outward = rough_distance * 2.0 ** (min(step, MOST_DOUBLINGS) + FIRST_POWER)
            distance = np.where(np.isinf(tips_at), outward, (holds_at + tips_at) / 2)
            tipped = self.slack(self.clipped(distance[:, None] * directions)) <= 0
            holds_at = np.where(tipped, holds_at, distance)
            tips_at = np.where(tipped, distance, tips_at)
        tips = np.isfinite(tips_at)
        return self.by_size(self.clipped(tips_at[tips, None] * directions[tips]))

    def settled(self, points: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return the points that Newton's method brings onto the boundary, while deltas at zero or a bound
        stay there."""
        at_lower = points < self.lower + near
        points = np.where(points > self.upper - near, self.upper, points)
        points = np.where(at_lower, self.lower, points)
        free = (points > self.lower) & (points < self.upper) & (points != 0)
        for _ in range(NEWTON_STEPS):
            slack, slope = slack_and_slope(self.form, self.conclusion, points)
            slope = np.where(free, slope, 0)
            steepness = np.sum(slope**2, axis=1)
            step = slack / np.where(steepness > 0, steepness, np.inf)
            points = self.clipped(points - slope * step[:, None])
        se = host.evaluate(self.form, np.zeros_like(near)[None]).se[0]
        return points[np.abs(self.slack(points)) < ON_BOUNDARY * se]

    def optimised(self, starts: np.ndarray, unit: float, width: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the local minimum from each start.

        `unit` is about the answer's size, and `width` about each delta's.
        """
        problem = Problem(
            conclusion=self.conclusion,
            root=unit * self.root,
            lower=np.clip(self.lower / width, -FAR_BOUND, FAR_BOUND),
            upper=np.clip(self.upper / width, -FAR_BOUND, FAR_BOUND),
            width=width,
            slack=slack,
        )
        scaled_starts = np.linalg.solve(unit * self.root, starts.T).T
        solved = run_in_float64(minimise, self.form, problem, scaled_starts, self.norm)
        return unit * np.where(np.abs(solved) < NEGLIGIBLE, 0, solved) @ self.root.T

    def candidates(self, slack: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return points that tip, the smallest first, from the slack and its gradient with no delta."""
        root = self.root
        count = len(slope)
        variances, combinations = np.linalg.eigh(root.T @ np.asarray(self.form.spread) @ root)
        speed = np.hypot(np.linalg.norm(slope @ root), np.sqrt(abs(variances[-1])))
        rough_distance = float(slack / (speed or 1))

        downhill = -root @ root.T @ slope
        steepest = np.eye(count)[np.argsort(-np.abs(slope))[:MOST_AXES]]
        widest = (root @ combinations[:, -WIDEST_AXES:]).T
        axes = np.vstack([steepest, widest])
        on_rays = self.along(np.vstack([downhill, -np.sign(slope), axes, -axes]), rough_distance)

        if_linear = downhill * slack / (slope @ root @ root.T @ slope or 1)
        starts = np.resize(np.vstack([if_linear, on_rays]), (STARTS, count))
        unit = float(self.size(on_rays[0])) if len(on_rays) else rough_distance
        width = unit * np.linalg.norm(root, axis=1)
        solved = self.optimised(starts, unit, width, slack)
        # The optimiser ends only near the boundary, so its points are brought onto it, in two ways.
        candidates = [self.along(solved, rough_distance), self.settled(solved, NEGLIGIBLE * width), on_rays[:1]]
        return self.by_size(np.vstack(candidates))


def smallest(
    surface: AnySurface,
    form: Form,
    norm: str,
    covariance: ArrayLike | None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None,
    criterion: Criterion,
    conclusion: Conclusion,
) -> TippingPoint:
    """Find the smallest deltas that tip the conclusion.

    `form` holds the surface's coefficients. The other arguments are those of `Surface.smallest_tipping`.
    """
    check_choice("norm", norm, NORMS)
    names = surface.names
    zero = np.zeros(len(names))
    root = _root(covariance, len(names), norm)
    lower, upper = surface._search_bounds(*_bounds(bounds, len(names)))
    claim = criterion.words(conclusion.side)
    slack, slope = slack_and_slope(form, conclusion, zero[None])
    if slack[0] <= 0:
        message = f"Not significant to begin with: {claim} does not hold with no delta, so there is nothing to tip."
        return not_tipping("not significant", message, names, [], surface.notes)

    search = Search(form=form, conclusion=conclusion, norm=norm, root=root, lower=lower, upper=upper)
    candidates = search.candidates(slack[0], slope[0])
    confirmed = (surface._confirmed_smallest(conclusion, candidate, lower, upper) for candidate in candidates)
    delta = next((point for point in confirmed if point is not None), None)
    if delta is None:
        within = "the bounds" if np.isinf(surface.reach(zero, np.ones(len(names)))) else "the bounds and the box"
        message = f"The conclusion never tips: {claim} holds for every delta that the search found within {within}."
        return not_tipping("never", message, names, [], surface.notes)

    distance = float(search.size(delta))
    measure = f"{norm} norm" if covariance is None else "Mahalanobis distance"
    largest_first = np.argsort(-np.abs(delta), kind="stable")
    scales = surface.about.scales
    in_order = scales._replace(shifts=tuple(scales.shifts[k] for k in largest_first if scales.shifts))
    # A delta at its bound has no Monte Carlo error. The others share that of their common scale.
    free = np.where((delta > lower) & (delta < upper), delta, 0)
    relative_error = surface.distance_error(conclusion, delta, free, 0.0) if free.any() else 0
    errors = np.abs(free) * relative_error
    error = abs(float(search.size(delta + free * relative_error)) - distance)
    where = place_words([names[k] for k in largest_first], delta[largest_first], errors[largest_first], zero, in_order)
    size = f"{measure} {with_error(distance, error)}"
    return TippingPoint(
        scales=scales,
        delta=delta,
        distance=distance,
        status="tips",
        message=f"The smallest deltas that tip the conclusion ({claim}) have {size}: {where}.",
        names=names,
        mc_error=errors,
        crossing_errors=np.array([error]),
        crossings=np.array([distance]),
        point=surface._confirmed_point(delta),
        notes=surface.notes,
    )


def _root(covariance: ArrayLike | None, count: int, norm: str) -> np.ndarray:
    if covariance is None:
        return np.eye(count)
    matrix = finite("covariance", covariance)
    if norm != "l2":
        raise SpecificationError("A covariance gives the Mahalanobis distance. Leave norm out.")
    if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise SpecificationError(f"covariance must be a symmetric, positive definite {count} x {count} matrix.")
    return np.linalg.cholesky(matrix)


def _bounds(bounds: tuple[ArrayLike | None, ArrayLike | None] | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    def for_each_delta(bound: ArrayLike | None, open_end: float) -> np.ndarray:
        return np.broadcast_to(np.asarray(open_end if bound is None else bound, float), count)

    if bounds is None:
        bounds = (None, None)
    try:
        given_lower, given_upper = bounds
        lower = for_each_delta(given_lower, -np.inf)
        upper = for_each_delta(given_upper, np.inf)
    except (TypeError, ValueError):
        raise SpecificationError(f"bounds must be (lower, upper), each None, a number or {count} numbers.") from None
    if not ((lower <= 0) & (upper >= 0)).all():
        raise SpecificationError("bounds must allow no delta at all: each lower one at most 0, each upper at least 0.")
    return lower, upper
