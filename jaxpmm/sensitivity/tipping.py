"""The point along a line of deltas at which a conclusion stops holding."""

from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from ..core.aliases import Notes
from ..errors import warn
from ..kernels.arrays import namespace
from ..runtime.placement import fetch
from ..text.display import Printable
from . import host
from .precision import error_figure, figure, with_error
from .quadratic import Conclusion, Form, Point, Values
from .scales import Scales

MOST_CROSSINGS = 3
HALVINGS = 52  # one for each bit of a float64
# NumPy takes as long over one point as over many, so on the host a bracket is cut into many parts, a few times.
PARTS = 64
CUTS = 8
MOST_NAMED = 4  # the deltas that a message spells out


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoint(Printable):
    """Where a conclusion first stops holding.

    Attributes:
        delta: The deltas there, start + distance * direction. They are NaN unless the conclusion tips.
        distance: How far along the direction that is, or for the smallest tipping point the size of `delta`.
        status: "tips", "never", or "not significant" if the conclusion does not hold at the start.
        message: All of this in words.
        names: The deltas' names.
        mc_error: The Monte Carlo error of `delta`.
        crossings: Every distance at which the criterion is just met.
        point: The pooled result at `delta`, or None unless the conclusion tips.
        notes: How the surface was made, by heading.
        scales: Whether the estimate and the deltas are logarithms of ratios.
        later_turns: The end of `message` that is about the crossings after the first, if there are any.
        crossing_errors: The Monte Carlo error of each of the `crossings`, or NaN where it cannot be estimated.
    """

    delta: np.ndarray
    distance: float
    status: str
    message: str
    names: list[str]
    mc_error: np.ndarray
    crossings: np.ndarray
    point: Point | None
    notes: Notes
    scales: Scales = Scales()  # noqa: RUF009 (it is immutable)
    later_turns: str = ""
    crossing_errors: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def multipliers(self) -> np.ndarray | None:
        """What each delta multiplies the rate or hazard by there, for counts and times to event; otherwise None."""
        return self.scales.multipliers(self.delta)

    @property
    def tips(self) -> bool:
        """Whether the conclusion holds at the start and then stops holding."""
        return self.status == "tips"

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the tipping point.

        Returns:
            A row for each delta, with the columns name, delta and mc_error, and any multiplier.
        """
        table = pd.DataFrame({"name": self.names, "delta": self.delta, "mc_error": self.mc_error})
        return table if self.multipliers is None else table.assign(multiplier=self.multipliers)

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        point = self.point
        if point is None:
            return self.message, pd.DataFrame(), self.notes
        there = (
            f"estimate {point.estimate:.4g}, SE {point.se:.4g}, "
            f"limits {point.lower:.4g} to {point.upper:.4g}, p {point.p:.4g}"
        )
        if self.scales.ratio is not None:
            ratio, lower, upper = np.exp([point.estimate, point.lower, point.upper])
            there = f"{self.scales.ratio} {ratio:.4g}, limits {lower:.4g} to {upper:.4g}, p {point.p:.4g}"
        table = self.to_frame().assign(
            delta=list(map(figure, self.delta, self.mc_error)), mc_error=list(map(error_figure, self.mc_error))
        )
        if self.multipliers is not None:
            errors = self.scales.multiplier_errors(self.delta, self.mc_error)
            table["multiplier"] = list(map(figure, self.multipliers, errors))
        return self.message, table, {"There": there, **self.notes}


class TracedTippingPoint(eqx.Module):
    """What `tipping_point` gives inside a JAX transform.

    Attributes:
        delta: The deltas at which the conclusion first stops holding, or NaN.
        distance: How far along the direction that is, or NaN.
        tips: Whether the conclusion holds at the start and then stops holding.
    """

    delta: Array
    distance: Array
    tips: Array


def not_tipping(
    status: str, message: str, names: list[str], crossings: ArrayLike, notes: Notes, errors: ArrayLike = ()
) -> TippingPoint:
    """Warn that there is no tipping point, and say so in the result."""
    warn(message)
    nothing = np.full(len(names), np.nan)
    return TippingPoint(
        delta=nothing,
        distance=np.nan,
        status=status,
        message=message,
        names=names,
        mc_error=nothing,
        crossings=np.asarray(crossings, float),
        crossing_errors=np.asarray(errors, float),
        point=None,
        notes=notes,
    )


def place_words(names: list[str], delta: np.ndarray, errors: np.ndarray, start: np.ndarray, scales: Scales) -> str:
    """Return the deltas that have moved from the start, with their Monte Carlo errors."""
    places = [f"{name} = {with_error(value, error)}" for name, value, error in zip(names, delta, errors)]
    if (multipliers := scales.multipliers(delta)) is not None:
        figures = map(figure, multipliers, scales.multiplier_errors(delta, errors))
        places = [f"{place} ({times} times the {scales.multiplied})" for place, times in zip(places, figures)]
    moved = [place for place, value, origin in zip(places, delta, start) if value != origin]
    words = ", ".join(moved[:MOST_NAMED])
    if len(moved) > MOST_NAMED:
        words += f" and {len(moved) - MOST_NAMED} more"
    return words


def later_turn_words(crossings: np.ndarray, opposite: np.ndarray, at: Callable[[float], str], other_way: str) -> str:
    """Return what happens beyond the first crossing. `opposite` holds the crossings of the opposite conclusion."""
    starts_of_opposite = opposite[::2]  # it starts and stops holding by turns
    turns = []
    for distance in crossings[1:]:
        turn = "it changes again"
        if distance in starts_of_opposite:
            turn = f"it turns significant the other way, with {other_way},"
        turns.append(f"{turn} at {at(distance)}")
    return f"It tips more than once: {', and '.join(turns)}."


def _sign_changes(slacks: Values) -> Values:
    """Say, for each step of a scan, whether the conclusion changes in it."""
    holds = slacks > 0
    return (holds[1:] != holds[:-1]) & ~namespace(slacks).isnan(slacks[1:] + slacks[:-1])


def roots_on_host(
    form: Form, conclusion: Conclusion, start: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Find in NumPy the distances that `roots` finds, and whether the conclusion holds at the start."""
    form = fetch(form)

    def slack(distances: np.ndarray) -> np.ndarray:
        points = start + distances.reshape(-1, 1) * direction
        return host.slack(form, conclusion, points).reshape(distances.shape)

    with np.errstate(all="ignore"):
        scanned = np.asarray(form.scan(start, direction))
        slacks = slack(scanned)
        before = np.flatnonzero(_sign_changes(slacks))[:MOST_CROSSINGS]
    held = slacks[before, None] > 0
    near = scanned[before]
    far = scanned[before + 1]
    each = np.arange(len(before))
    for _ in range(CUTS if before.size else 0):
        ends = np.linspace(near, far, PARTS + 1, axis=1)
        changed = (slack(ends[:, 1:]) > 0) != held
        changed[:, -1] = True  # the far end is known to be past the root
        part = changed.argmax(1)
        near = ends[each, part]
        far = ends[each, part + 1]
    return far, bool(slacks[0] > 0)


def roots(form: Form, conclusion: Conclusion, start: Array, direction: Array) -> tuple[Array, Array]:
    """Find the first t >= 0 at which slack(start + t * direction) changes sign, padded with NaN, and the slack at t =
    0.

    A scan brackets each root and bisection finds it. Its derivatives come from the implicit function theorem.
    """

    def slack(distance: Array) -> Array:
        return jnp.asarray(form.slack(conclusion, start + distance[..., None] * direction))

    scanned = jnp.asarray(form.scan(start, direction))
    slacks = jax.lax.stop_gradient(slack(scanned))
    scanned = jax.lax.stop_gradient(scanned)
    holds = slacks > 0
    changes = _sign_changes(slacks)
    before = jnp.nonzero(changes, size=MOST_CROSSINGS, fill_value=0)[0]

    def bisect(function: Callable[[Array], Array], _guess: Array) -> Array:
        def halve(_step: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            near, far = bracket
            middle = (near + far) / 2
            unchanged = (function(middle) > 0) == holds[before]
            return jnp.where(unchanged, middle, near), jnp.where(unchanged, far, middle)

        _, far = jax.lax.fori_loop(0, HALVINGS, halve, (scanned[before], scanned[before + 1]))
        return far

    def solve_tangent(linear: Callable[[Array], Array], target: Array) -> Array:
        slope = linear(jnp.ones_like(target))
        return target / jnp.where(slope == 0, 1, slope)

    distances = jax.lax.custom_root(slack, scanned[before], bisect, solve_tangent)
    is_root = jnp.arange(MOST_CROSSINGS) < changes.sum()
    return jnp.where(is_root, distances, jnp.nan), slacks[0]
