"""The forest plot."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..core.keywords import guarded
from ..data.followup import END
from ..errors import SpecificationError, check_choice, check_count
from ..results.result import Result
from ..results.terms import SIDES
from ..sensitivity.compare import EVERYONE, Comparison, side_by_side
from ..text.display import MOST_DECIMALS, p_value
from ..text.labels import DisplayLabels
from .canvas import COLOURS, GREY, MARKERS, RATIO_TICKS, WIDE_RATIOS, as_text, finished, new_axes

FOREST_WIDTH = 8.0  # inches
FOREST_MARGIN = 1.1  # inches
FOREST_ROW = 0.36  # inches
SIDE_CHARACTERS = 32
SIDE_GAP = 5  # points
FOREST_PADDING = 0.06  # of the range, on each side


@guarded
def forest(
    results: Result | Mapping[str, Result],
    null: float = 0.0,
    ax: Axes | None = None,
    *,
    favours: str | None = None,
    labels: DisplayLabels | None = None,
    decimals: int | None = None,
) -> Figure:
    """Plot each assumption's contrast and interval.

    Args:
        results: What `compare` returns, or a dict from label to result.
        null: How far from no effect to draw the line, such as a margin. For ratios it is a logarithm.
        ax: Matplotlib axes to draw on. The default is a new figure.
        favours: Whether a "lower" or a "higher" estimate favours an arm over the reference. What `compare` returns
            knows this from the trial's `better`, and without that the plot says only which arm is the higher.
        labels: Display labels for the arms, visits and outcome, as a plan has them.
        decimals: Those of the numbers beside the plot. The default gives three standard errors three digits.

    Returns:
        The Matplotlib figure.

    Example:
        >>> draws = pmm.fit(pmm.example_trial())
        >>> results = {name: pmm.ancova(pmm.impute(draws, name)) for name in ("MAR", "J2R")}
        >>> pmm.plots.forest(results).savefig("forest.png")
    """
    result = side_by_side(results) if isinstance(results, Mapping) else results
    if not isinstance(result, Result) or "assumption" not in result.table:
        raise SpecificationError("A forest plot needs what compare() returns, or a dict from label to result.")
    table = result.table
    contrasts = list(dict.fromkeys(zip(table["arm"], table["term"])))
    are_ratios = {result.term(name).ratio for name in table["term"]}
    if len(are_ratios) > 1:
        raise SpecificationError("Ratios and differences cannot share an axis. Draw a forest plot of each.")
    no_effect = sum({result.term(name).no_effect for name in table["term"]})
    null += no_effect
    sides = _sides(result, favours, labels)
    left, right = _forest_limits(table, [null, no_effect] if sides else [null], ratios=are_ratios == {True})

    ax = new_axes(ax, height=FOREST_MARGIN + FOREST_ROW * (len(table) + bool(sides)), width=FOREST_WIDTH)
    for y, row in enumerate(table.itertuples()):
        style = contrasts.index((row.arm, row.term)) % len(COLOURS)
        ax.plot(np.clip([row.lower, row.upper], left, right), [y, y], color=COLOURS[style])
        ax.plot(row.estimate, y, MARKERS[style], color=COLOURS[style])
    if are_ratios == {True}:
        null, no_effect = math.exp(null), math.exp(no_effect)
        _ratio_axis(ax, left, right)
    ax.axvline(null, color=GREY, linewidth=0.8)
    if sides:
        _name_sides(ax, no_effect, *sides)
    ax.set(xlim=(left, right), ylim=(len(table) - 0.4, -0.6))  # the first row at the top

    ax.set_yticks(range(len(table)), _forest_names(table, labels), fontsize="small")
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(range(len(table)), _forest_numbers(table, decimals), fontsize="small")
    for side, spine in ((ax, "left"), (numbers, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[spine].set_visible(False)
    what = "Estimate" if table["term"].nunique() > 1 else result.term(table["term"].iloc[0]).words
    visit = table["visit"].iloc[0]
    when = ""
    if not pd.isna(visit) and visit != END:
        when = f" (visit: {visit})" if labels is None else f", {labels.visit(visit)}"
    ax.set_xlabel(as_text(f"{what}{when}, with confidence interval", width=70))
    return finished(ax)


def _sides(result: Result, favours: str | None, labels: DisplayLabels | None) -> tuple[str, str] | None:
    """Return the words for the left of no effect and for its right, if every row compares an arm with the reference."""
    direction = result.direction if isinstance(result, Comparison) else None
    arms = list(dict.fromkeys(result.table["arm"]))
    name = str if labels is None else labels.arm
    if favours is not None:
        check_choice("favours", favours, ("lower", "higher"))
    elif direction is None or not set(arms) <= set(direction.arms):
        return None
    arm = name(arms[0]) if len(arms) == 1 else "treatment"
    reference = "the reference" if direction is None else name(direction.reference)
    benefit = SIDES[favours] or (0 if direction is None else direction.benefit)
    if not benefit:
        return f"Lower on {arm}", f"Higher on {arm}"
    left, right = (arm, reference) if benefit < 0 else (reference, arm)
    return f"Favours {left}", f"Favours {right}"


def _name_sides(ax: Axes, no_effect: float, left: str, right: str) -> None:
    ax.axvline(no_effect, color=GREY, linewidth=0.8, linestyle=":")  # which shows where the other line is a margin
    for words, side, align in ((f"\u2190 {left}", -1, "right"), (f"{right} \u2192", 1, "left")):
        ax.annotate(
            as_text(words, width=SIDE_CHARACTERS),
            (no_effect, 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(side * SIDE_GAP, 0),
            textcoords="offset points",
            ha=align,
            va="bottom",
            fontsize="small",
        )


def _ratio_axis(ax: Axes, left: float, right: float) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if right / left > WIDE_RATIOS else MaxNLocator(RATIO_TICKS))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def _forest_limits(table: pd.DataFrame, lines: list[float], ratios: bool) -> tuple[float, float]:
    ends = table[["lower", "estimate", "upper"]].to_numpy(float)
    if ratios:
        ends = np.log(ends[ends > 0])
    shown = np.append(ends[np.isfinite(ends)], lines)
    padding = FOREST_PADDING * np.ptp(shown)
    left = shown.min() - padding
    right = shown.max() + padding
    return (math.exp(left), math.exp(right)) if ratios else (left, right)


def _forest_names(table: pd.DataFrame, labels: DisplayLabels | None) -> list[str]:
    """Return each row's assumption, with its arm and term where those differ between the rows."""
    differing = [name for name in ("subgroup", "arm", "term") if name in table and table[name].nunique() > 1]
    if labels is not None:
        table = table.assign(arm=table["arm"].map(labels.arm))
    if "subgroup" in table:  # a row with no subgroup needs no word for that
        table = table.assign(subgroup=table["subgroup"].mask(table["subgroup"] == EVERYONE))
    rows = table[["assumption", *differing]].itertuples(index=False)
    return [as_text(", ".join(str(label) for label in row if not pd.isna(label)), width=42) for row in rows]


def _forest_numbers(table: pd.DataFrame, decimals: int | None) -> list[str]:
    """Return each row's estimate, interval and p-value."""
    if decimals is None:
        decimals = max(0, int(2 - np.floor(np.log10(table["se"].median() * 3))))
    check_count("decimals", decimals, 0, MOST_DECIMALS)
    lines = []
    for row in table.itertuples():
        p = p_value(row.p)
        if not p.startswith("<"):
            p = f"= {p}"
        lines.append(f"{row.estimate:.{decimals}f} ({row.lower:.{decimals}f}, {row.upper:.{decimals}f}),  p {p}")
    return lines
