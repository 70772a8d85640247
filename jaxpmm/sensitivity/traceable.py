"""What the exact and the smooth surface share: each is a few arrays, which JAX can trace."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..runtime.compiling import compiled, is_traced
from ..runtime.placement import fetch, place
from . import host
from .base import AnySurface, Probability
from .grid import finite
from .prior import traced_probability
from .quadratic import Conclusion, Form, Output, Point, Scalar, point_at, reshaped, run_in_float64, slack_and_slope
from .tipping import TippingPoint, TracedTippingPoint, roots

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The most points in a chunk.
CPU_POINTS = 4096
ACCELERATOR_POINTS = 2**20
NEWTON_STEPS = 5  # enough to bring a point of a contour line onto the boundary
# The columns of `influence` that say whom a delta moves, and the field of Delta that each shows.
SELECTORS = {"subject": "subjects", "arm": "arm", "reason": "reason", "visit": "visit"}


@jax.jit
def traceable_point(form: Form, d: jax.Array) -> Point:
    """Evaluate a surface under a JAX transform.

    It is NaN where the form is not known. Those are products, so that all the derivatives too are NaN.
    """
    known = jnp.where(form.is_known(d), 1, jnp.nan)
    return Point._make(field * known for field in form.point(d * known[..., None]))


@compiled
def slack_at(shared: tuple[Form, Conclusion], points: jax.Array) -> jax.Array:
    form, conclusion = shared
    return jnp.asarray(form.slack(conclusion, points))


@compiled
def gradients_at(form: Form, d: jax.Array) -> Point:
    return jax.jacrev(form.point)(d)


class TraceableSurface(AnySurface):
    """A surface that works under jit, vmap, grad and hessian.

    A JAX array is worked on in its own dtype. Anything else is worked on in float64, and gives NumPy values.

    Attributes:
        about: The deltas, the contrast, the hypothesis and the notes.
        form: The coefficients.
    """

    form: eqx.AbstractVar[Form]

    def __call__(self, delta: ArrayLike) -> Point:
        """Work out the pooled result with some amount of each delta.

        Args:
            delta: The k-th delta is multiplied by delta[..., k]. Any axes in front hold many points.

        Returns:
            The result, in the shape of the axes in front.
        """
        if isinstance(delta, jax.Array) or is_traced((self, delta)):
            d = jnp.atleast_1d(_floats(delta))
            self.check_width("A point", d.shape[-1:])
            if not is_traced((self, delta)):
                self._check_known(np.asarray(delta, float))
            return traceable_point(self.form.as_type(d.dtype), d)
        values = np.atleast_1d(finite("A point", delta))
        self.check_width("A point", values.shape[-1:])
        if values.ndim == 1:
            self._check_known(values)
            return reshaped(host.evaluate(self.form, values[None]), ())
        return reshaped(self.evaluate(values.reshape(-1, values.shape[-1])), values.shape[:-1])

    def run(self, function: Callable[..., Output], *args: object) -> Output:
        """Call a function of the coefficients in float64, whatever transform the caller is in.

        Args:
            function: It is called as function(form, *args).
            *args: Its other arguments.

        Returns:
            What it returns, as NumPy arrays.
        """
        return run_in_float64(function, self.form, *args)

    def _in_chunks(self, function: Callable[..., Output], shared: object, points: np.ndarray) -> Output:
        placement = place()
        workspace = host.floats_each(self.form, len(self.names))
        size = placement.chunk(workspace, CPU_POINTS if placement.on_cpu else ACCELERATOR_POINTS, total=len(points))
        return placement.map(function, fetch(shared), points, size, "Surface")

    def evaluate(self, points: np.ndarray) -> Point:
        self._check_known(points)
        if host.is_small(self.form, *points.shape):
            return host.evaluate(self.form, np.asarray(points, float))
        return self._in_chunks(point_at, self.form, points)

    def slack(self, conclusion: Conclusion, points: np.ndarray) -> np.ndarray:
        self._check_known(points)
        if host.is_small(self.form, *points.shape):
            return host.slack(self.form, conclusion, np.asarray(points, float))
        return np.asarray(self._in_chunks(slack_at, (self.form, conclusion), points))

    def polish(self, conclusion: Conclusion, points: np.ndarray) -> np.ndarray:
        for _ in range(NEWTON_STEPS):
            slack, slope = self.slopes(conclusion, points)
            steepness = np.sum(slope**2, axis=1)
            step = slack / np.where(steepness > 0, steepness, np.inf)
            points = self._clipped(points - slope * step[:, None])
        return points

    def slopes(self, conclusion: Conclusion, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate the slack at a few points, in float64.

        Args:
            conclusion: What must hold, as `concluded` gives it.
            points: A row of deltas for each point.

        Returns:
            The slack at each point, and its gradient.
        """
        if host.is_small(self.form, points.size, len(self.names)):  # each delta of each point takes a step
            return host.slack_and_slope(self.form, conclusion, points)
        return slack_and_slope(self.form, conclusion, points)

    def _tipping_point(
        self, direction: ArrayLike | None, alpha: Scalar | None, on: str, value: Scalar | None, start: ArrayLike | None
    ) -> TippingPoint | TracedTippingPoint:
        tracers = [leaf for leaf in jax.tree.leaves((direction, alpha, value, start, self)) if is_traced(leaf)]
        if not tracers:
            return super()._tipping_point(direction, alpha, on, value, start)
        dtype = _floats(tracers[0]).dtype
        form = self.form.as_type(dtype)
        width = len(self.names)

        def traced_vector(name: str, values: ArrayLike) -> jax.Array:
            vector = jnp.atleast_1d(jnp.asarray(values, dtype))
            self.check_width(name, vector.shape)
            return vector

        start = traced_vector("start", np.zeros(width) if start is None else start)
        start = start * jnp.where(form.is_known(start), 1, jnp.nan)
        conclusion = self.criterion(alpha, on, value).conclusion(form.moments(start).estimate)
        conclusion = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), conclusion)
        if direction is None and width == 1:
            slope = jax.grad(lambda d: form.moments(d).estimate)(start)
            direction = -conclusion.side * jnp.sign(slope)
        direction = traced_vector("direction", [] if direction is None else direction)
        distances, slack_at_start = jax.jit(roots)(form, conclusion, start, direction)
        tips = (slack_at_start > 0) & ~jnp.isnan(distances[0])
        # A product, so that the derivative too is NaN where there is no tipping point.
        distance = distances[0] * jnp.where(tips, 1, jnp.nan)
        return TracedTippingPoint(delta=start + distance * direction, distance=distance, tips=tips)

    def smallest_tipping(
        self,
        norm: str = "l2",
        covariance: ArrayLike | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        alpha: float | None = None,
        *,
        on: str = "p",
        value: float | None = None,
    ) -> TippingPoint:
        """Find the smallest vector of deltas that overturns the conclusion.

        Args:
            norm: How size is measured: "l2", "l1" or "max".
            covariance: A prior covariance of the deltas. With it, the size is the Mahalanobis distance.
            bounds: (lower, upper), each None, a number, or one for each delta.
            alpha: The significance level. The default is 1 less the surface's confidence level.
            on: "p" concludes that p is below `alpha`. "lower", "upper" and "estimate" conclude that this limit, or the
                estimate, stays on its side of `value`.
            value: What the contrast is compared with. The default is the surface's margin.

        Returns:
            The tipping point, whose `distance` is its size, with a warning if there is none.
        """
        from .smallest import smallest  # it imports Optax, which is slow

        self._refuse_traced("smallest_tipping", (covariance, bounds, alpha, value))
        criterion, conclusion = self.concluded(alpha, on, value, np.zeros(len(self.names)))
        return smallest(self, self.form, norm, covariance, bounds, criterion, conclusion)

    def influence(self, at: ArrayLike | None = None) -> pd.DataFrame:
        """Rank the deltas by how fast they move p.

        Args:
            at: The deltas at which to take the slopes. The default is zeros.

        Returns:
            A row for each delta, the most influential first, with whom it moves and the columns estimate_slope,
            se_slope and p_slope.
        """
        self._check_slopes()
        point = self.vector("at", at)
        self._check_known(point)
        slopes = self.run(gradients_at, point)
        table = pd.DataFrame({"name": self.names})
        for column, field in SELECTORS.items():
            selected = [getattr(delta, field) for delta in self.about.deltas]
            if any(labels is not None for labels in selected):
                table[column] = selected
        table = table.assign(estimate_slope=slopes.estimate, se_slope=slopes.se, p_slope=slopes.p)
        # p underflows where the statistic is large, and the statistic then decides.
        order = np.lexsort((-np.abs(slopes.statistic), -np.abs(slopes.p)))
        return table.iloc[order].reset_index(drop=True)

    def _check_known(self, points: np.ndarray) -> None:
        """Refuse points at which the surface does not stand for the analysis."""

    def _check_slopes(self) -> None:
        """Refuse if p has no useful slope."""

    def _clipped(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest points at which the surface is known."""
        return points

    def _traced_probability(
        self, conclusion: Conclusion, prior: "Distribution", draws: int, key_data: np.ndarray
    ) -> Probability:
        probability, error = traced_probability(self.form, conclusion, prior, draws, len(self.names), key_data)
        return Probability(probability=cast(float, probability), mc_error=cast(float, error))


def _floats(values: ArrayLike) -> jax.Array:
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
