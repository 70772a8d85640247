"""A pooled analysis as a function of the deltas d. With v = (1, d), the estimate is c'v and each mean square v'Mv."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..kernels.arrays import namespace
from ..kernels.student import tails, upper_quantile
from ..results.hypothesis import Hypothesis, quantile
from ..results.rules import Pooling
from ..runtime.compiling import compiled
from ..runtime.padding import window
from ..runtime.placement import fetch, gather, place

Values: TypeAlias = np.ndarray | Array  # NumPy on the host, where one value is a NumPy scalar, and JAX in compiled code
Scalar: TypeAlias = float | Values
Output = TypeVar("Output")

SLOPE_POINTS = 64  # slopes are taken at this many points at a time, so that one program serves any number
FLOATS_A_SAMPLE = 4  # the working floats of one point, for each bootstrap sample
# The search steps by 3% at most, out to a million times the distance that moves the estimate by its standard error.
SCAN = np.sinh(np.linspace(0, 15, 512))


class Point(NamedTuple):
    """The pooled result at a point of a surface. For many points, each field is an array.

    Attributes:
        estimate: The contrast.
        se: Its standard error.
        df: The degrees of freedom, which are infinite for normal quantiles.
        lower: The lower confidence limit.
        upper: The upper confidence limit.
        statistic: The estimate less the margin, over the standard error.
        p: The p-value.
    """

    estimate: Values
    se: Values
    df: Values
    lower: Values
    upper: Values
    statistic: Values
    p: Values


def reshaped(points: Point, shape: tuple[int, ...]) -> Point:
    """Return the same values with every field in that shape. An empty shape gives scalars."""
    return Point._make(field.reshape(shape)[()] for field in points)


class Conclusion(NamedTuple):
    """That the confidence limit with `tail` beyond it lies above `value` (side 1) or below it (side -1).

    With no tail it is the estimate that lies there.
    """

    side: Scalar
    value: Scalar
    tail: Scalar | None

    def opposite(self) -> "Conclusion":
        return self._replace(side=-self.side)


class Moments(NamedTuple):
    estimate: Values
    se: Values
    inverse_df: Values  # zero for normal quantiles


class Form(eqx.Module):
    """The arrays of a surface that JAX can trace. A subclass gives the moments, and Student's t gives the rest.

    Each method works in JAX or in NumPy, as its deltas are. In NumPy they are a row for each point, and `slack` also
    takes complex ones, from which `host.py` finds its slopes.
    """

    hypothesis: eqx.AbstractVar[Hypothesis]

    @abstractmethod
    def moments(self, d: Values) -> Moments: ...

    @abstractmethod
    def scan(self, start: Values, direction: Values) -> Values:
        """Return the distances along a line at which to look for a change of conclusion, from zero up."""

    @property
    @abstractmethod
    def spread(self) -> Values:
        """S, such that deltas d add about d'Sd to the variance."""

    @property
    @abstractmethod
    def working_floats(self) -> int:
        """What one point needs, besides Student's t and its deltas."""

    def is_known(self, d: Values) -> Values:
        """Say whether the form stands for the analysis at each point."""
        return namespace(d).ones(d.shape[:-1], bool)

    def as_type(self, dtype: DTypeLike) -> Self:
        def converted(leaf: Array) -> Array:
            is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            return jnp.asarray(leaf, dtype if is_float else None)

        return jax.tree.map(converted, self)

    def limits_and_p(self, d: Values, moments: Moments, statistic: Values) -> dict[str, Values]:
        """Compute p and the limits, which are estimate -+ se * t(df)."""
        xp = namespace(d)
        hypothesis = self.hypothesis
        half_width = moments.se * upper_quantile(xp.asarray(hypothesis.tail, moments.se.dtype), moments.inverse_df, xp)
        lower, upper = hypothesis.limits(moments.estimate - half_width, moments.estimate + half_width, xp)
        below, above = tails(statistic, moments.inverse_df, xp)
        return {"lower": lower, "upper": upper, "p": hypothesis.p(below, above, xp)}

    def point(self, d: Values) -> Point:
        xp = namespace(d)
        moments = self.moments(d)
        statistic = (moments.estimate - self.hypothesis.margin) / moments.se
        # The inner `where` keeps the derivative finite at infinite df.
        has_df = moments.inverse_df > 0
        df = xp.where(has_df, 1 / xp.where(has_df, moments.inverse_df, 1), np.inf)
        limits_and_p = self.limits_and_p(d, moments, statistic)
        return Point(estimate=moments.estimate, se=moments.se, df=df, statistic=statistic, **limits_and_p)

    def slack(self, conclusion: Conclusion, d: Values) -> Values:
        """Compute side * (limit - value), which is positive where the conclusion holds."""
        xp = namespace(d)
        moments = self.moments(d)
        beyond = conclusion.side * (moments.estimate - conclusion.value)
        if conclusion.tail is None:
            return beyond
        return beyond - moments.se * upper_quantile(xp.asarray(conclusion.tail), moments.inverse_df, xp)


class Quadratic(Form):
    """The coefficients of an exact surface. Index 0 is the constant, and index k the k-th delta."""

    centre: Values  # c
    within: Values  # M of the mean square within imputations
    between: Values  # M of that between them
    samples: Values | None  # c of each bootstrap sample, if limits are percentiles
    rule: Pooling
    hypothesis: Hypothesis = eqx.field(static=True)

    @property
    def spread(self) -> Values:
        return (self.within + self.between)[1:, 1:]

    @property
    def working_floats(self) -> int:
        return 0 if self.samples is None else FLOATS_A_SAMPLE * len(self.samples)

    def moments(self, d: Values) -> Moments:
        xp = namespace(d)
        within = _mean_square(self.within, d)
        between = _mean_square(self.between, d)
        variance, inverse_df = self.rule.combine(within, between, xp)
        estimate = self.centre[0] + _dot(d, self.centre[1:])
        return Moments(estimate=estimate, se=xp.sqrt(variance), inverse_df=xp.asarray(inverse_df))

    def scan(self, start: Values, direction: Values) -> Values:
        xp = namespace(start)
        # How fast the estimate and its standard error move along the line.
        speed = xp.sqrt((self.centre[1:] @ direction) ** 2 + xp.abs(direction @ self.spread @ direction))
        return self.moments(start[None]).se / xp.where(speed > 0, speed, 1) * SCAN.astype(start.dtype)

    def resampled(self, d: Values) -> Values:
        """Return the estimate in each bootstrap sample, along the last axis."""
        assert self.samples is not None
        return _dot(d, self.samples[:, 1:].T) + self.samples[:, 0]

    def limits_and_p(self, d: Values, moments: Moments, statistic: Values) -> dict[str, Values]:
        """Compute p and the limits, from the percentiles of the bootstrap samples if there are any."""
        if self.samples is None:
            return super().limits_and_p(d, moments, statistic)
        return self.hypothesis.percentiles(self.resampled(d), self.hypothesis.margin, namespace(d))

    def slack(self, conclusion: Conclusion, d: Values) -> Values:
        if self.samples is None or conclusion.tail is None:
            return super().slack(conclusion, d)
        xp = namespace(d)
        ordered = xp.sort(conclusion.side * (self.resampled(d) - conclusion.value))
        return quantile(ordered, conclusion.tail, xp)


def _dot(d: Values, matrix: Values) -> Values:
    return d @ matrix if isinstance(d, np.ndarray) else jnp.matmul(d, matrix, precision="highest")


def _mean_square(matrix: Values, d: Values) -> Values:
    """Compute v'Mv, with v = (1, d)."""
    return matrix[0, 0] + ((2 * matrix[0, 1:] + _dot(d, matrix[1:, 1:])) * d).sum(-1)


point_at = compiled(Form.point)


@compiled
def slope_at(form: Form, conclusion: Conclusion, points: Array) -> tuple[Array, Array]:
    """Return the slack at each point, and its gradient."""
    return jax.vmap(jax.value_and_grad(form.slack, argnums=1), in_axes=(None, 0))(conclusion, points)


def run_in_float64(function: Callable[..., Output], form: Form, *args: object) -> Output:
    """Call function(form, *args) with its arrays on the host, whatever transform the caller is in."""
    placement = place(exact=True, single=True)
    with jax.ensure_compile_time_eval():
        arguments = placement.share((fetch(form), *args))
        return fetch(placement.run(function, *arguments))


def slack_and_slope(form: Form, conclusion: Conclusion, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slack and its gradient at a few points, in float64."""
    parts = (
        (start, run_in_float64(slope_at, form, conclusion, window(points, start, SLOPE_POINTS)))
        for start in range(0, len(points), SLOPE_POINTS)
    )
    slack, slope = gather(parts, len(points))
    return np.asarray(slack), np.asarray(slope)
