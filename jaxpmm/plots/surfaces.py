"""Plots of a surface: along a line of deltas, and over two."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import Locator, LogLocator, MaxNLocator
from numpy.typing import ArrayLike

from ..core.keywords import guarded
from ..data.labels import as_list
from ..errors import SpecificationError, check_type, quiet
from ..imputation.deltas import Delta
from ..sensitivity.base import AnySurface, toward_change
from ..sensitivity.criterion import labelled, main_side
from ..sensitivity.grid import Grid, as_axes
from ..sensitivity.precision import with_error
from ..sensitivity.reimputed import ReimputedSurface
from ..text.labels import DisplayLabels
from ..text.phrases import sentence_case
from .canvas import COLOURS, GREY, RATIO_TICKS, WIDE_RATIOS, as_text, finished, new_axes

BANDS = ["#2166AC", "#67A9CF", "#D1E5F0", "#FEE0B6", "#FDB863", "#E08214"]
OTHER_WAY = "#AA4499"  # significant harm or, if no side is known to be good, significance against the conclusion
OTHER_WAY_HATCH = "//"
HEATMAP_HEIGHT = 5.2  # inches
LEGEND_POINTS = 13  # a line of a legend, in points
LINE_POINTS = 61
PAST_TIPPING = 1.5  # the default line runs this many times as far as the tipping point
HEATMAP_POINTS = 101  # along an axis that is given by its ends
SMALLEST_P = 1e-300  # a p-value that underflows to 0 would be left uncoloured
VAST_RATIOS = 1000  # an axis whose ends differ by more has ticks at powers of ten


def _check_surface(surface: object) -> None:
    check_type("The first argument", surface, AnySurface, "a surface, from surface()")


@guarded
def tipping(
    surface: AnySurface,
    values: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    labels: DisplayLabels | None = None,
) -> Figure:
    """Plot the estimate and its interval along a line of deltas, with the tipping points marked.

    Args:
        surface: What `surface` returns.
        values: The multiples of `direction` to plot. By default they run from zero to half as far again as the first
            tipping point, or as where the result turns significant if it is not at zero.
        direction: A number for each delta, such as [0, 1] for the second alone. One delta needs none.
        ax: Matplotlib axes to draw on. The default is a new figure.
        labels: Display labels for the arms, visits and outcome, as a plan has them.

    Returns:
        The Matplotlib figure.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial()))
        >>> figure = pmm.plots.tipping(pmm.surface(imputed, pmm.Delta(1, arm="Active")))
        >>> figure.savefig("tipping.png")
    """
    _check_surface(surface)
    if direction is None and len(surface.names) == 1:
        direction = [1]
    direction = surface.vector("direction", direction)
    if not direction.any():
        raise SpecificationError("Give a direction that is not all zeros, such as [0, 1] for the second delta alone.")
    if values is None:
        values = _around_tipping(surface, direction)
    t = np.unique(as_axes([values], ["the line"])[0])
    hypothesis = surface.about.hypothesis
    along = surface.evaluate(t[:, None] * direction)

    ax = new_axes(ax)
    ax.plot(t, along.estimate, color=COLOURS[0], label="Estimate")
    # A one-sided interval is shaded from its one limit to the estimate.
    lower = np.where(np.isfinite(along.lower), along.lower, along.estimate)
    upper = np.where(np.isfinite(along.upper), along.upper, along.estimate)
    kind = "interval" if hypothesis.sides == 2 else "limit, one-sided"
    interval = f"{100 * hypothesis.level:g}% confidence {kind}"
    ax.fill_between(t, lower, upper, color=COLOURS[0], alpha=0.18, linewidth=0, label=interval)
    ax.axhline(hypothesis.margin, color=GREY, linewidth=0.8)

    searched = surface.thorough() if isinstance(surface, ReimputedSurface) else surface  # for every crossing
    with quiet():
        point = searched.tipping_point(direction, start=t[0] * direction)
    for crossing, error in zip(t[0] + point.crossings, point.crossing_errors):
        if crossing > t[-1]:
            break
        label = f"p = {1 - hypothesis.level:.3g} at {_amount(surface, direction, crossing, error)}"
        ax.axvline(crossing, color=COLOURS[1], linestyle="--", linewidth=1.2)
        ax.plot(crossing, hypothesis.margin, "D", color=COLOURS[1], label=label)
    names = _delta_names(surface, labels)
    ax.set_xlabel(as_text(_line_name(names, direction)))
    ax.set_ylabel(as_text(_target(surface, labels), width=45))
    if surface.about.scales.ratio is not None:
        _ticks_as_ratios(ax.yaxis, 1.0)
    if direction[direction != 0].tolist() == [1]:
        _show_multipliers(ax.xaxis, surface, names, int(np.argmax(direction)))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize="small")
    return finished(ax)


def _arm(labels: DisplayLabels, name: str) -> str:
    """Find the arm that a surface names as text."""
    return next((words for arm, words in labels.arms.items() if str(arm) == name), name)


def _delta_names(surface: AnySurface, labels: DisplayLabels | None) -> list[str]:
    """Name the deltas for a plot. With labels, a delta that is known by its arm alone takes the arm's."""
    names = list(surface.names)
    for k, delta in enumerate(surface.about.deltas):
        if labels is not None and delta.arm is not None and names[k] == Delta(arm=delta.arm).label:
            names[k] = f"Delta in {', '.join(_arm(labels, str(arm)) for arm in as_list(delta.arm))}"
    return names


def _target(surface: AnySurface, labels: DisplayLabels | None) -> str:
    about = surface.about
    ratio = about.scales.ratio
    if labels is not None and about.arms is not None:
        arm, reference = (_arm(labels, name) for name in about.arms)
        when = "" if about.visit is None else f", {labels.visit(about.visit)}"
        return f"{sentence_case(ratio or about.term.words)}, {arm} vs {reference}{when}{about.among}"
    return surface.about.target if ratio is None else surface.about.target.replace(f"log {ratio}", ratio)


def _amount(surface: AnySurface, direction: np.ndarray, distance: float, error: float) -> str:
    scales = surface.about.scales
    multipliers = scales.multipliers(distance * direction)
    if multipliers is None or direction[direction != 0].tolist() != [1]:
        return with_error(distance, error)
    k = np.argmax(direction)
    return with_error(multipliers[k], scales.multiplier_errors(distance * direction, error * direction)[k], " times")


def _ticks_as_ratios(axis: Axis, shift: float) -> None:
    """Label an axis of x with exp(shift * x), at round values of that."""
    low, high = np.sort(np.exp(shift * np.array(axis.get_view_interval())))
    if high / low > VAST_RATIOS:
        locator: Locator = LogLocator(numticks=RATIO_TICKS)
    else:
        locator = LogLocator(subs=(1, 2, 5)) if high / low > WIDE_RATIOS else MaxNLocator(RATIO_TICKS)
    ratios = [ratio for ratio in locator.tick_values(low, high) if low <= ratio <= high]
    axis.set_ticks(np.log(ratios) / shift, [f"{ratio:g}" for ratio in ratios])


def _show_multipliers(axis: Axis, surface: AnySurface, names: list[str], k: int) -> None:
    scales = surface.about.scales
    if scales.multiplied is not None and scales.shifts[k]:
        _ticks_as_ratios(axis, scales.shifts[k])
        axis.set_label_text(as_text(f"{names[k]}: multiplier of the {scales.multiplied} after leaving", width=50))


def _around_tipping(surface: AnySurface, direction: np.ndarray) -> np.ndarray:
    """Return values from zero to past where the conclusion changes: forwards or backwards, as `toward_change`
    has it."""
    origin = np.zeros(len(direction))
    _, conclusion = surface.concluded(None, "p", None, origin)
    first = np.sign(toward_change(surface, conclusion, origin, direction) @ direction)
    with quiet():
        ends = [sign * t for sign in (first, -first) for t in surface.tipping_point(sign * direction).crossings[:1]]
    if not ends:
        raise SpecificationError("The conclusion never changes along this line. Give the values to plot.")
    longest = surface.reach(origin, np.sign(ends[0]) * direction)
    return np.linspace(0, np.clip(PAST_TIPPING * ends[0], -longest, longest), LINE_POINTS)


def _line_name(names: list[str], direction: np.ndarray) -> str:
    moved = np.flatnonzero(direction).tolist()
    if direction[moved].tolist() == [1]:
        return names[moved[0]]
    return "t, with " + ", ".join(f"{names[k]} = {direction[k]:g} t" for k in moved)


@guarded
def heatmap(
    surface: AnySurface, xs: ArrayLike, ys: ArrayLike, ax: Axes | None = None, *, labels: DisplayLabels | None = None
) -> Figure:
    """Plot the p-value over two deltas, with the tipping boundary.

    Significant harm is hatched purple. If the trial has no `better`, significance against the conclusion is.

    Args:
        surface: What `surface` returns for two deltas.
        xs: The values of the first delta, or just its two ends.
        ys: The same for the second delta.
        ax: Matplotlib axes to draw on. The default is a new figure.
        labels: Display labels for the arms, visits and outcome, as a plan has them.

    Returns:
        The Matplotlib figure.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial()))
        >>> surface = pmm.surface(imputed, [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")])
        >>> pmm.plots.heatmap(surface, [-8, 8], [-8, 8]).savefig("heatmap.png")
    """
    _check_surface(surface)
    boundary = surface.boundary(xs, ys)
    alpha = 1 - surface.about.hypothesis.level
    x_name, y_name = surface.names
    x, y = map(_filled_in, as_axes([xs, ys], surface.names))
    grid = surface.grid(x, y)
    p = np.clip(grid.p, SMALLEST_P, 1)

    ax = new_axes(ax, height=HEATMAP_HEIGHT)
    levels = _band_edges(alpha)
    bands = ax.contourf(x, y, p.T, levels, cmap=ListedColormap(BANDS), norm=BoundaryNorm(levels, len(BANDS)))
    ax.figure.colorbar(bands, ax=ax, label="p-value", format="%.3g")
    for _, curve in boundary.groupby("branch"):
        ax.plot(curve[x_name], curve[y_name], color="black", linewidth=1.8)

    keys = _mark_sides(ax, surface, grid, labels)
    if len(boundary):
        keys.append(Line2D([], [], color="black", label=f"Tipping boundary, p = {alpha:.3g}"))
    if x[0] <= 0 <= x[-1] and y[0] <= 0 <= y[-1]:
        keys += ax.plot(0, 0, "o", color="white", markeredgecolor="black", clip_on=False, zorder=5, label="No delta")
    if not len(boundary):
        keys.append(Patch(color="none", label="No tipping boundary in this range"))
    ax.set_xlim(x[0], x[-1])
    ax.set_ylim(y[0], y[-1])
    names = _delta_names(surface, labels)
    ax.set_xlabel(as_text(names[0]))
    ax.set_ylabel(as_text(names[1], width=50))
    _show_multipliers(ax.xaxis, surface, names, 0)
    _show_multipliers(ax.yaxis, surface, names, 1)
    legend_lines = sum(1 + str(key.get_label()).count("\n") for key in keys)
    ax.set_title(
        as_text(_target(surface, labels)), loc="left", fontsize="medium", pad=LEGEND_POINTS * (1 + legend_lines)
    )
    ax.legend(handles=keys, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small", borderpad=0)
    return finished(ax)


def _mark_sides(ax: Axes, surface: AnySurface, grid: Grid, labels: DisplayLabels | None) -> list[Artist]:
    """Paint over where the result is significant against the main side, and return the legend's keys."""
    criterion, conclusion = surface.concluded(None, "p", None, np.zeros(2))
    criterion = labelled(criterion, labels)
    side = main_side(criterion, conclusion)
    is_other_side = side * (grid.estimate - conclusion.value) < 0
    keys: list[Artist] = []
    if (grid.p[~is_other_side] < criterion.alpha).any():
        keys.append(Patch(color=BANDS[1], label=as_text(criterion.words(side))))
    if (grid.p[is_other_side] < criterion.alpha).any():
        p = np.where(is_other_side, np.clip(grid.p, SMALLEST_P, 1), 1)
        x, y = grid.axes
        ax.contourf(x, y, p.T, [0, criterion.alpha], colors=[OTHER_WAY], hatches=[OTHER_WAY_HATCH])
        label = as_text(criterion.words(-side))
        keys.append(Patch(facecolor=OTHER_WAY, hatch=OTHER_WAY_HATCH, label=label))
    return keys


def _filled_in(values: np.ndarray) -> np.ndarray:
    """Return an axis in order. Two values are its ends."""
    axis = np.unique(values)
    return np.linspace(axis[0], axis[1], HEATMAP_POINTS) if len(axis) == 2 else axis


def _band_edges(alpha: float) -> list[float]:
    """Return three bands on each side of alpha. At 0.05 they meet at the familiar 0.001, 0.01, 0.05, 0.1 and 0.2."""
    significant = [0, alpha / 50, alpha / 5, alpha]
    others = [alpha + (1 - alpha) * share for share in (1 / 19, 3 / 19)]
    return [*significant, *others, 1]
