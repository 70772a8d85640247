"""The plot of Kaplan-Meier curves."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.keywords import guarded
from ..errors import check_type
from ..survival.curves import SurvivalCurves
from ..text.labels import DisplayLabels
from .canvas import COLOURS, as_text, finished, new_axes

DASHES = ["-", "--", "-.", ":"]
BAND_OPACITY = 0.14


@guarded
def kaplan_meier(curves: SurvivalCurves, ax: Axes | None = None, *, labels: DisplayLabels | None = None) -> Figure:
    """Plot each arm's Kaplan-Meier curve, with its pointwise limits as a band.

    Args:
        curves: What `jaxpmm.kaplan_meier` returns.
        ax: Matplotlib axes to draw on. The default is a new figure.
        labels: Display labels for the arms, visits and outcome, as a plan has them.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"id": range(40), "arm": ["A", "B"] * 20, "day": range(1, 41), "died": 1})
        >>> trial = pmm.TimeToEvent.from_table(data, subject="id", arm="arm", reference="A", time="day", event="died")
        >>> pmm.plots.kaplan_meier(pmm.kaplan_meier(trial)).savefig("curves.png")
    """
    check_type("The first argument", curves, SurvivalCurves, "the curves from kaplan_meier()")
    ax = new_axes(ax)
    lines = []
    names = []
    for number, (arm, rows) in enumerate(curves.table.groupby("arm", sort=False)):
        colour = COLOURS[number % len(COLOURS)]
        dashes = DASHES[number % len(DASHES)]
        ax.fill_between(rows.time, rows.lower, rows.upper, step="post", color=colour, alpha=BAND_OPACITY, linewidth=0)
        lines += ax.step(rows.time, rows.survival, where="post", color=colour, linestyle=dashes)
        names.append(as_text(arm if labels is None else labels.arm(arm)))
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.02)
    ax.set_xlabel(as_text(curves.time if labels is None else labels.outcome))
    ax.set_ylabel(f"Share with no event, and {100 * curves.level:g}% limits")
    ax.set_title(
        as_text("; ".join(curves.notes[key] for key in ("Assumption", "Delta") if key in curves.notes), 90), size=9
    )
    ax.legend(lines, names, frameon=False, loc="lower left")
    return finished(ax)
