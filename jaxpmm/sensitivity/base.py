"""What every surface offers, whether it is exact, smooth or imputes again at each point."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self, TypeAlias, overload

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ..core import limits
from ..core.aliases import Label, Notes
from ..errors import FitError, SpecificationError, check_choice, check_count, check_number, warn
from ..imputation.deltas import Delta
from ..imputation.moves import draw
from ..results.hypothesis import Hypothesis
from ..results.terms import COMMON, CONTRAST, Term
from ..runtime.compiling import is_traced
from ..runtime.seeds import keys
from ..text.display import plain
from ..text.notes import Note, separate
from . import grid as grids
from .box import Box, as_box
from .criterion import QUANTITIES, Criterion, side_words
from .quadratic import Conclusion, Point, Quadratic, Scalar, reshaped
from .scales import Scales
from .tipping import TippingPoint, TracedTippingPoint, later_turn_words, not_tipping, place_words

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

MOST_LISTED = 8  # the deltas that an error names
LARGEST_USUAL_ALPHA = 0.5
MOST_STREAMED_ROWS = 10**7
BOUNDARY_STEPS = 101  # the values that stand for an axis of a boundary given by its two ends
# The memory that is held at once, with working copies.
BYTES_A_GRID_VALUE = 16.0
BYTES_A_BOUNDARY_POINT = 64.0
BYTES_A_DRAWN_DELTA = 32
CANNOT_TRACE = (
    "This surface imputes again at each point, so it cannot run under jit, vmap or grad. Use its smooth(), or grid()."
)

# A quick search stops where the limit is this near to the value, in standard errors. That is kept between two shares of
# the limit's Monte Carlo error, since the steps in a result grow as the imputations get fewer.
QUICK_IN_SES = 0.002
QUICK_IN_MC_ERRORS = (0.05, 0.1)
LEAST_IN_SES = 1e-9  # for an analysis with no Monte Carlo error
NOT_SOUGHT = " No later crossing was sought; thorough() on the surface looks for them."

Untraced: TypeAlias = float | Sequence[float] | np.ndarray
# From the amount of each delta to the contrast's row of the result.
RowAt: TypeAlias = Callable[[tuple[float, ...]], pd.Series]


class Replicated(Protocol):
    """Each imputation's own coefficients, from which an exact surface takes its Monte Carlo errors."""

    def units(self, form: Quadratic, d: np.ndarray, /) -> np.ndarray:
        """Return each unit's share of the estimate and the two mean squares, at the deltas d."""


@dataclass(frozen=True, eq=False)
class SurfaceDescription:
    """The part of a surface that is no array."""

    names: list[str]
    deltas: list[Delta]
    target: str  # the contrast, in words
    hypothesis: Hypothesis
    notes: Notes
    source: Replicated | RowAt  # the replicates of an exact surface, or the analysis to run again
    arms: tuple[str, str] | None = None  # the arm and its reference, if the contrast is of those two
    scales: Scales = Scales()  # noqa: RUF009 (it is immutable)
    term: Term = COMMON[CONTRAST]
    visit: Label = None  # None for a trial that has no visits
    among: str = ""  # the subgroup, as `target` words it
    descriptions: Mapping[str, Note] = field(default_factory=dict)
    quick: bool = False  # whether searches run as few analyses as they can

    def __post_init__(self) -> None:
        separate(self)

    def row_at(self, point: np.ndarray) -> pd.Series:
        """Return the contrast's row from the analysis run again, unless it is remembered."""
        assert callable(self.source)
        return self.source(tuple(point.tolist()))

    def limit_error(self, point: np.ndarray, tail: Scalar | None) -> float:
        """Compute the Monte Carlo error of the limit with `tail` beyond it, or with no tail of the estimate."""
        row = self.row_at(point)
        critical = 0 if tail is None else stdtrit(row["df"], tail)
        return float(np.hypot(row["mc_estimate"], critical * row["mc_se"]))

    def near_enough(self, point: np.ndarray, tail: Scalar | None) -> float:
        """Say how far from zero a quick search may leave the slack, by the errors at this point."""
        se = self.row_at(point)["se"]
        least, most = np.multiply(QUICK_IN_MC_ERRORS, self.limit_error(point, tail))
        return float(max(np.clip(QUICK_IN_SES * se, least, most), LEAST_IN_SES * se))


class Crossings(NamedTuple):
    """The distances along a line at which a conclusion changes, and at which the opposite conclusion does."""

    own: np.ndarray
    opposite: np.ndarray
    holds_at_start: bool
    stopped: bool = False  # whether the search ended at the first of them


class Probability(NamedTuple):
    """How likely a conclusion is to hold, under a prior for the deltas.

    Attributes:
        probability: The share of the prior's draws at which it holds.
        mc_error: The Monte Carlo error of that share, with the imputations held fixed.
    """

    probability: float
    mc_error: float


class AnySurface(eqx.Module):
    """A pooled result as a function of the deltas. `surface` builds two of its kinds, and `smooth` the third.

    Attributes:
        about: The deltas, the contrast, the hypothesis and the notes.
    """

    about: SurfaceDescription = eqx.field(static=True)
    prior_draws: ClassVar[int] = 100_000  # the default of `probability`

    @abstractmethod
    def __call__(self, delta: ArrayLike) -> Point:
        """Work out the pooled result with some amount of each delta.

        Args:
            delta: The k-th delta is multiplied by delta[..., k]. Any axes in front hold many points.

        Returns:
            The result, in the shape of the axes in front.
        """

    @abstractmethod
    def evaluate(self, points: np.ndarray) -> Point:
        """Work out the result at many points, a chunk at a time.

        Args:
            points: A row of deltas for each point.

        Returns:
            The results, with a value for each point.
        """

    @abstractmethod
    def slack(self, conclusion: Conclusion, points: np.ndarray) -> np.ndarray:
        """Measure how firmly a conclusion holds.

        Args:
            conclusion: What must hold, as `concluded` gives it.
            points: A row of deltas for each point.

        Returns:
            At each point, how far the confidence limit is beyond the value: positive where the conclusion holds.
        """

    @abstractmethod
    def crossings(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, bool]:
        """Find where the slack changes sign along a line.

        Args:
            conclusion: What must hold, as `concluded` gives it.
            start: The deltas at which the line starts.
            direction: The change in the deltas for each unit of distance.

        Returns:
            The distances, and whether the conclusion holds at the start.
        """

    @abstractmethod
    def distance_error(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray, t: float) -> float:
        """Estimate the Monte Carlo error of a crossing, as that of the slack over its slope.

        Args:
            conclusion: What must hold, as `concluded` gives it.
            start: The deltas at which the line starts.
            direction: The change in the deltas for each unit of distance.
            t: The distance of the crossing.

        Returns:
            The standard error of that distance.
        """

    def polish(self, conclusion: Conclusion, points: np.ndarray) -> np.ndarray:
        """Move points that are near the boundary onto it, if the surface has slopes to do that with.

        Args:
            conclusion: What must hold, as `concluded` gives it.
            points: A row of deltas for each point.

        Returns:
            The points.
        """
        return points

    def reach(self, start: np.ndarray, direction: np.ndarray) -> float:
        """Say how far along a line the surface is known.

        Args:
            start: The deltas at which the line starts.
            direction: The change in the deltas for each unit of distance.

        Returns:
            The distance, which is infinite unless the surface has a box.
        """
        return np.inf

    def smooth(self, box: ArrayLike, *, tolerance: float | None = None, most_points: int | None = None) -> "AnySurface":
        """Fit a surface that has derivatives and is quick at any number of points, within a box.

        Args:
            box: A (lowest, highest) for each delta.
            tolerance: The error at which refining stops, in standard errors. The default is the Monte Carlo error, or
                0.001 if that is less.
            most_points: The most analyses to run. The default is 200 for each delta.

        Returns:
            A `SmoothSurface`, whose `error` was measured, with a warning if that is above the tolerance. An exact
            `Surface` gives itself, with an `error` of zero.

        Example:
            >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), method=pmm.Bayes(200), seed=1))
            >>> surface = pmm.surface(imputed, pmm.Delta(1, arm="Active"), analysis=pmm.responder, at_most=-8)
            >>> smooth = surface.smooth([(-4, 4)])
            >>> smooth.error < smooth.mc_error
            True
        """
        self._refuse_traced("smooth", (box, tolerance))
        return self._smooth(as_box(box, self.names), tolerance, most_points)

    def thorough(self) -> Self:
        """Make searches find every crossing to full precision, however many analyses that takes.

        Only surfaces of counts, times to event and logistic regressions do less by default.

        Returns:
            The same surface, which shares the analyses that this one remembers.
        """
        if not self.about.quick:
            return self
        return dataclasses.replace(self, about=dataclasses.replace(self.about, quick=False))

    def _smooth(self, box: Box, tolerance: float | None, most_points: int | None) -> "AnySurface":
        raise SpecificationError(f"A {type(self).__name__} has no smooth surface.")

    def _refuse_traced(self, method: str, arguments: object) -> None:
        if is_traced(self):
            raise SpecificationError(
                f"{method} needs the surface's own numbers. Do not pass the surface through jit, vmap or grad: let "
                "your function refer to it."
            )
        if is_traced(arguments):
            raise SpecificationError(
                f"An argument of {method} that must be plain numbers is under jit, vmap or grad. Only a surface's "
                "points, the arguments of tipping_point and the prior of probability can be traced."
            )

    def _estimate_at(self, delta: np.ndarray) -> float:
        return float(self(delta).estimate)

    def _estimate_change(self, start: np.ndarray, axis: np.ndarray) -> float:
        """Return a number whose sign says which way the estimate moves along the axis."""
        return self._estimate_at(start + axis) - self._estimate_at(start)

    def _confirmed_point(self, delta: np.ndarray) -> Point:
        """Return the result of the analysis itself, which a smooth surface only comes near."""
        return self(delta)

    def _search_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of `smallest_tipping`, within where the surface is known."""
        return lower, upper

    def _confirmed_smallest(
        self, conclusion: Conclusion, delta: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        """Return the analysis's own tipping point that answers to one of this surface, or None if it has none."""
        return delta

    @property
    def names(self) -> list[str]:
        """The deltas' names, in the order of a point's coordinates."""
        return self.about.names

    @property
    def notes(self) -> Notes:
        """How the surface was made, by heading."""
        return self.about.notes

    def check_width(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an argument that has not one number for each delta.

        Args:
            name: What the error calls the argument.
            shape: The argument's shape.
        """
        if shape != (len(self.names),):
            raise SpecificationError(
                f"{name} needs {len(self.names)} numbers, one for each of: {', '.join(self.names[:MOST_LISTED])}. "
                f"It has the shape {shape}."
            )

    def vector(self, name: str, values: ArrayLike | None) -> np.ndarray:
        """Check an argument that has one number for each delta.

        Args:
            name: What an error calls the argument.
            values: The numbers, or None for zeros.

        Returns:
            The numbers as an array.
        """
        if values is None:
            return np.zeros(len(self.names))
        array = np.atleast_1d(grids.finite(name, values))
        self.check_width(name, array.shape)
        return array

    def criterion(self, alpha: Scalar | None = None, on: str = "p", value: Scalar | None = None) -> Criterion:
        """Say what must hold of a result.

        Args:
            alpha: The significance level. The default is 1 less the surface's confidence level.
            on: "p" concludes that p is below `alpha`. "lower", "upper" and "estimate" conclude that this limit, or the
                estimate, stays on its side of `value`.
            value: What the contrast is compared with. The default is the surface's margin.

        Returns:
            The criterion, with its defaults filled in.
        """
        check_choice("on", on, QUANTITIES)
        hypothesis = self.about.hypothesis
        if alpha is None:
            alpha = 1 - hypothesis.level
        if value is None:
            value = hypothesis.margin
        about = self.about
        return Criterion(
            on=on,
            alpha=alpha,
            value=value,
            hypothesis=hypothesis,
            arms=about.arms,
            benefit=about.term.benefit,
            no_effect=about.term.no_effect,
            ratio=about.scales.ratio,
        )

    def concluded(
        self, alpha: Scalar | None, on: str, value: Scalar | None, start: np.ndarray
    ) -> tuple[Criterion, Conclusion]:
        """Check a criterion, and find the side on which it concludes.

        Args:
            alpha: The significance level. The default is 1 less the surface's confidence level.
            on: "p" concludes that p is below `alpha`. "lower", "upper" and "estimate" conclude that this limit, or the
                estimate, stays on its side of `value`.
            value: What the contrast is compared with. The default is the surface's margin.
            start: The deltas whose estimate decides the side, if the criterion does not.

        Returns:
            The criterion, and the conclusion that it draws.
        """
        self._refuse_traced("This method", (alpha, value))
        criterion = self.criterion(_as_python(alpha), on, _as_python(value))
        check_number("alpha", criterion.alpha, above=0, below=1)
        if alpha is not None and criterion.alpha > LARGEST_USUAL_ALPHA:
            warn(f"alpha is {criterion.alpha:g}, which looks like a confidence level. For 95% limits give alpha=0.05.")
        check_number("value", criterion.value)
        drawn = criterion.conclusion(np.asarray(self._estimate_at(start)))
        # NumPy numbers reach compiled code as data, so another level or margin compiles nothing.
        return criterion, jax.tree.map(np.float64, drawn)

    def grid(self, *axes: ArrayLike) -> grids.Grid:
        """Work out the surface at every combination of some values of the deltas.

        Args:
            *axes: A list of values for each delta.

        Returns:
            The results, as arrays with an axis for each delta.

        Example:
            >>> imputed = pmm.impute(pmm.fit(pmm.example_trial()))
            >>> surface = pmm.surface(imputed, [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")])
            >>> surface.grid([-1, 0, 1], [0, 2]).p.shape
            (3, 2)
        """
        values = grids.as_axes(axes, self.names)
        count = grids.size_of(values)
        size = BYTES_A_GRID_VALUE * count * (len(values) + len(Point._fields))
        limits.check_held(size, f"A grid of {count:,} points", "Take it in parts with stream(), or use fewer values.")
        shape = tuple(len(axis) for axis in values)
        result = reshaped(self.evaluate(grids.points(values, 0, count)), shape)
        return grids.Grid(names=self.names, axes=values, notes=self.notes, scales=self.about.scales, **result._asdict())

    def stream(self, *axes: ArrayLike, rows: int = 1_000_000) -> Iterator[pd.DataFrame]:
        """Work out a grid of any size, in parts.

        Args:
            *axes: A list of values for each delta.
            rows: The points in each part.

        Returns:
            The parts of `grid(...).to_frame()`, in order. Each is worked out when it is asked for.
        """
        check_count("rows", rows, 1, MOST_STREAMED_ROWS)
        parts = grids.parts(grids.as_axes(axes, self.names), rows)
        return (grids.frame(self.names, points, self.evaluate(points)) for points in parts)

    @overload
    def tipping_point(
        self,
        direction: Untraced | None = None,
        alpha: float | None = None,
        *,
        on: str = "p",
        value: float | None = None,
        start: Untraced | None = None,
    ) -> TippingPoint: ...

    @overload
    def tipping_point(
        self,
        direction: ArrayLike | None = None,
        alpha: Scalar | None = None,
        *,
        on: str = "p",
        value: Scalar | None = None,
        start: ArrayLike | None = None,
    ) -> TippingPoint | TracedTippingPoint: ...

    def tipping_point(
        self,
        direction: ArrayLike | None = None,
        alpha: Scalar | None = None,
        *,
        on: str = "p",
        value: Scalar | None = None,
        start: ArrayLike | None = None,
    ) -> TippingPoint | TracedTippingPoint:
        """Find where the conclusion first stops holding, on the line start + t * direction with t >= 0.

        Args:
            direction: A number for each delta. A surface of one delta needs none: it takes the direction that weakens
                the conclusion, or that strengthens it if it does not hold at the start.
            alpha: The significance level. The default is 1 less the surface's confidence level.
            on: "p" concludes that p is below `alpha`. "lower", "upper" and "estimate" conclude that this limit, or the
                estimate, stays on its side of `value`.
            value: What the contrast is compared with. The default is the surface's margin.
            start: The deltas at which the line starts. The default is zeros.

        Returns:
            The tipping point, with a warning if there is none. A smooth surface looks within its box, and confirms the
            point on the analysis itself. For counts, times and logistic regression see `thorough`.
            Under a JAX transform an exact or smooth surface gives `delta`, `distance` and
            `tips` alone, which are differentiable in `direction`, `alpha`, `value` and `start`, and not confirmed.

        Example:
            >>> imputed = pmm.impute(pmm.fit(pmm.example_trial()))
            >>> tipping = pmm.surface(imputed, pmm.Delta(1, arm="Active")).tipping_point()
            >>> print(tipping.status, round(tipping.point.p, 3))
            tips 0.05
        """
        return self._tipping_point(direction, alpha, on, value, start)

    def _tipping_point(
        self, direction: ArrayLike | None, alpha: Scalar | None, on: str, value: Scalar | None, start: ArrayLike | None
    ) -> TippingPoint | TracedTippingPoint:
        if is_traced((direction, alpha, value, start)):
            raise SpecificationError(CANNOT_TRACE)
        start = self.vector("start", start)
        criterion, conclusion = self.concluded(alpha, on, value, start)
        if direction is None and len(self.names) == 1:
            direction = toward_change(self, conclusion, start, np.ones(1))
        direction = self.vector("direction", direction)
        if not direction.any():
            raise SpecificationError(
                "Give a direction that is not all zeros, such as [0, 1] for the second delta alone."
            )
        return self._first_crossing(criterion, conclusion, start, direction)

    def _search(self, conclusion: Conclusion, either_side: bool, start: np.ndarray, direction: np.ndarray) -> Crossings:
        own, holds_at_start = self.crossings(conclusion, start, direction)
        opposite = self.crossings(conclusion.opposite(), start, direction)[0] if either_side else np.zeros(0)
        return Crossings(own=own, opposite=opposite, holds_at_start=holds_at_start)

    def _first_crossing(
        self, criterion: Criterion, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray
    ) -> TippingPoint:
        own, opposite, holds_at_start, stopped = self._search(conclusion, criterion.either_side, start, direction)
        not_sought = NOT_SOUGHT if stopped else ""
        crossings = np.sort(np.concatenate([own, opposite]))
        claim = criterion.words(conclusion.side)
        other_way = criterion.favoured(-conclusion.side)

        error_at = {t: self._crossing_error(conclusion, start, direction, t) for t in own.tolist()}
        error_at |= {t: self._crossing_error(conclusion.opposite(), start, direction, t) for t in opposite.tolist()}
        errors = np.array([error_at[t] for t in crossings.tolist()])

        def delta_errors(distance: float) -> np.ndarray:
            return np.where(direction == 0, 0, error_at.get(distance, 0.0) * np.abs(direction))

        def at(distance: float) -> str:
            delta = start + distance * direction
            return place_words(self.names, delta, delta_errors(distance), start, self.about.scales)

        if not holds_at_start:
            message = f"Not significant to begin with: {claim} does not hold at the start, so there is nothing to tip."
            if own.size:
                message += f" It first holds at {at(own[0])}."
            if opposite.size and opposite[0] == crossings[0]:
                message += f" It turns significant the other way, with {other_way}, at {at(opposite[0])}."
            point = not_tipping("not significant", message + not_sought, self.names, crossings, self.notes, errors)
            return dataclasses.replace(point, later_turns=not_sought)
        if not own.size:
            message = f"The conclusion never tips: {claim} holds all the way in this direction."
            if np.isfinite(reach := self.reach(start, direction)):
                edge = at(reach) or "the start"
                message = f"The conclusion does not tip within the box: {claim} holds as far as its edge, at {edge}."
            return not_tipping("never", message, self.names, crossings, self.notes, errors)
        distance = float(own[0])
        later_turns = f" {later_turn_words(crossings, opposite, at, other_way)}" if crossings.size > 1 else not_sought
        delta = start + distance * direction
        return TippingPoint(
            delta=delta,
            distance=distance,
            status="tips",
            message=f"The conclusion ({claim}) tips at {at(distance)}.{later_turns}",
            later_turns=later_turns,
            names=self.names,
            mc_error=delta_errors(distance),
            crossing_errors=errors,
            crossings=crossings,
            point=self._confirmed_point(delta),
            notes=self.notes,
            scales=self.about.scales,
        )

    def _crossing_error(self, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray, t: float) -> float:
        """Return a crossing's Monte Carlo error, or NaN if the analysis is flat there or fails just beyond it."""
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                error = self.distance_error(conclusion, start, direction, t)
        except FitError:
            return np.nan
        return error if np.isfinite(error) else np.nan

    def boundary(
        self, xs: ArrayLike, ys: ArrayLike, alpha: float | None = None, *, on: str = "p", value: float | None = None
    ) -> pd.DataFrame:
        """Trace the curves on which the criterion is just met, for a surface of two deltas.

        Args:
            xs: Values of the first delta. Two values stand for 101 from one to the other.
            ys: Values of the second, likewise.
            alpha: The significance level. The default is 1 less the surface's confidence level.
            on: "p" concludes that p is below `alpha`. "lower", "upper" and "estimate" conclude that this limit, or the
                estimate, stays on its side of `value`.
            value: What the contrast is compared with. The default is the surface's margin.

        Returns:
            A row for each point of the curves within the grid, with its two deltas. `branch` numbers the separate
            curves, and `side` says whether the estimate is "above" or "below" the value on the curve.
        """
        from contourpy import contour_generator

        axes = self._boundary_axes(xs, ys)
        criterion, first = self.concluded(alpha, on, value, np.zeros(2))
        conclusions = [first, first.opposite()] if criterion.either_side else [first]
        points = grids.points(axes, 0, grids.size_of(axes))
        rows = []
        branch = 0
        for conclusion in conclusions:
            side = side_words(conclusion.side)
            slack = self.slack(conclusion, points).reshape(len(axes[0]), -1)
            for line in contour_generator(axes[0], axes[1], slack.T).lines(0.0):
                branch += 1
                rows += [(branch, side, x, y) for x, y in self.polish(conclusion, np.asarray(line))]
        return pd.DataFrame(rows, columns=["branch", "side", *self.names])

    def _boundary_axes(self, xs: ArrayLike, ys: ArrayLike) -> list[np.ndarray]:
        if len(self.names) != 2:
            raise SpecificationError(f"A boundary is for a surface of two deltas, and this has {len(self.names)}.")
        axes = [np.unique(axis) for axis in grids.as_axes([xs, ys], self.names)]
        if any(len(axis) < 2 for axis in axes):
            raise SpecificationError("A boundary needs at least two different values of each delta.")
        axes = [np.linspace(axis[0], axis[1], BOUNDARY_STEPS) if len(axis) == 2 else axis for axis in axes]
        limits.check_held(BYTES_A_BOUNDARY_POINT * grids.size_of(axes), "This boundary's grid", "Use fewer values.")
        return axes

    def probability(
        self,
        prior: "Distribution",
        alpha: float | None = None,
        *,
        on: str = "p",
        value: float | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> Probability:
        """Estimate how likely the conclusion is to hold, in its original direction, when the deltas follow a prior.

        Args:
            prior: A NumPyro distribution, with one value for each delta.
            alpha: The significance level. The default is 1 less the surface's confidence level.
            on: "p" concludes that p is below `alpha`. "lower", "upper" and "estimate" conclude that this limit, or the
                estimate, stays on its side of `value`.
            value: What the contrast is compared with. The default is the surface's margin.
            draws: How many to take from the prior. The default is 100,000, or 200 if the surface imputes again.
            seed: The seed of those draws.

        Returns:
            The probability and its Monte Carlo error. On an exact or smooth surface the prior's parameters can be under
            jit, vmap, grad or hessian, and both are then JAX scalars.
        """
        self._refuse_traced("probability", (alpha, value, draws, seed))
        width = len(self.names)
        if draws is None:
            draws = self.prior_draws
        check_count("draws", draws, 2, limits.HELD_BYTES // (BYTES_A_DRAWN_DELTA * width))
        _, conclusion = self.concluded(alpha, on, value, np.zeros(width))
        key_data = keys(seed, "delta", 1)[0]
        if is_traced(prior):
            return self._traced_probability(conclusion, prior, draws, key_data)
        with jax.ensure_compile_time_eval():  # a fixed prior may still be inside the user's jit
            return self._share_holding(conclusion, draw(prior, draws, width, key_data))

    def _share_holding(self, conclusion: Conclusion, points: np.ndarray) -> Probability:
        holds = self.slack(conclusion, points) > 0
        return Probability(probability=float(holds.mean()), mc_error=float(holds.std(ddof=1) / np.sqrt(len(holds))))

    def _traced_probability(
        self, conclusion: Conclusion, prior: "Distribution", draws: int, key_data: np.ndarray
    ) -> Probability:
        raise SpecificationError(CANNOT_TRACE)

    def __repr__(self) -> str:
        return plain(f"{type(self).__name__} of {self.about.target}, over: {', '.join(self.names)}")


def toward_change(surface: AnySurface, conclusion: Conclusion, start: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Choose the way along an axis that weakens a conclusion that holds, or strengthens one that does not."""
    change = surface._estimate_change(start, axis)
    weakens = axis * (-np.sign(conclusion.side * change) or 1)
    holds = surface.slack(conclusion, start[None])[0] > 0
    return weakens if holds else -weakens


def _as_python(number: Scalar | None) -> Scalar | None:
    """Return a NumPy or JAX scalar as Python's own, which the checks know."""
    if number is not None and hasattr(number, "item"):
        return number.item()
    return number
