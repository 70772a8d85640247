"""Mean profiles, by what became of the subjects."""

import functools
import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from ..core.keywords import guarded
from ..data.events import last_observed
from ..data.followup import FollowUp
from ..data.trial import Trial
from ..errors import SpecificationError, check_type
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike
from ..text.labels import DisplayLabels
from . import fonts
from .canvas import COLOURS, GREY, MARKERS, Picture, as_text, new_axes

PANEL_WIDTH = 3.3  # inches
PANEL_HEIGHT = 3.9  # inches
LEGEND_ROW = 0.19  # inches
BELOW_TICKS = 0.5  # inches
BELOW_SLANTED_TICKS = 0.85  # inches
RETRIEVED_STYLE = (GREY, "*")
PANELS_ACROSS = 3
TICK_CHARACTERS = 36  # that fit under a panel without slanting


@guarded
def profiles(imputed: Imputations, delta: DeltaLike = None, *, labels: DisplayLabels | None = None) -> Figure:
    """Plot the mean outcomes by arm and last visit observed: solid while observed, dashed where imputed.

    Those who were observed at the final visit after an intercurrent event are apart from the completers.

    Args:
        imputed: What `impute` returns.
        delta: A delta or several, to add to the imputed outcomes.
        labels: Display labels for the arms, visits and outcome, as a plan has them.

    Returns:
        The Matplotlib figure, with a panel for each arm.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial()), "J2R")
        >>> [panel.get_title() for panel in pmm.plots.profiles(imputed).axes]
        ['Placebo', 'Active']
    """
    check_type("The first argument", imputed, Imputations, "the imputations that impute() returns")
    trial = imputed.trial
    if isinstance(trial, FollowUp):
        raise SpecificationError(f"Profiles are means over visits, which a trial of {trial.kind} does not have.")
    y = imputed.means(delta)
    if trial.levels is not None and len(trial.levels) > 2:
        raise SpecificationError("Profiles show means, and this outcome's categories are not numbers.")
    pattern = _patterns(trial)
    arms = len(trial.arms)
    columns = min(arms, PANELS_ACROSS)
    rows = math.ceil(arms / columns)
    panel_height = PANEL_HEIGHT + LEGEND_ROW * len(np.unique(pattern))
    figure = Picture((1 + PANEL_WIDTH * columns, rows * panel_height + 0.3), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for a, ax in enumerate(panels[:arms]):
        in_arm = trial.arm == a
        _draw_profiles(ax, trial, y[in_arm], pattern[in_arm], labels)
        ax.set_title(as_text(trial.arms[a] if labels is None else labels.arm(trial.arms[a]), width=30))
    for ax in panels[arms:]:
        ax.set_visible(False)
    mean = "Mean logarithm of" if trial.log else "Mean"
    name = trial.roles.outcome if labels is None else labels.outcome
    outcome = f"{mean} {name}" if trial.levels is None else f"Share with {trial.levels[-1]}"
    panels[0].set_ylabel(as_text(outcome, width=40))
    filled = "imputed or set by a composite strategy" if trial.replaced.any() else "imputed"
    figure.suptitle(f"Observed (solid) and {filled} (dashed)", fontsize="medium")
    fonts.cover(figure)
    return figure


def _draw_profiles(ax: Axes, trial: Trial, y: np.ndarray, pattern: np.ndarray, labels: DisplayLabels | None) -> None:
    """Draw one arm's panel, from its subjects' completed outcomes and patterns."""
    visits = len(trial.visits)
    x = np.arange(visits) if trial.times is None else trial.times
    for own in np.unique(pattern)[::-1]:
        members = pattern == own
        mean = pd.DataFrame(y[members]).mean().to_numpy()  # a composite's failures have no value
        last = min(own, visits - 1)
        is_retrieved = own == visits - 1
        style = (visits - 1 - last) % len(COLOURS)
        colour, marker = RETRIEVED_STYLE if is_retrieved else (COLOURS[style], MARKERS[style])
        draw = functools.partial(ax.plot, color=colour, marker=marker, markersize=8 if is_retrieved else 5)
        imputed = slice(max(last, 0), None)  # from the last visit observed, so that the two lines join
        observed = slice(last + 1)
        draw(x[imputed], mean[imputed], linestyle="--", markerfacecolor="white")
        draw(x[observed], mean[observed], label=as_text(f"{_pattern_name(trial, own, labels)} (n = {members.sum()})"))
    names = [visit if labels is None else labels.visit(visit) for visit in trial.visits]
    new_axes(ax).set_xlabel(as_text(trial.roles.visit) if labels is None else "")
    ticks = [as_text(name) for name in names]
    if sum(len(f" {name} ") for name in names) > TICK_CHARACTERS:
        ax.set_xticks(x, ticks, rotation=45, ha="right")
        legend_drop = BELOW_SLANTED_TICKS
    else:
        ax.set_xticks(x, ticks)
        legend_drop = BELOW_TICKS
    # A fixed distance, since one that grew with the panel would push the legend off the figure.
    below = ax.transAxes + ScaledTranslation(0, -legend_drop, ax.figure.dpi_scale_trans)
    ax.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below)


def _patterns(trial: Trial) -> np.ndarray:
    """Return each subject's last visit observed, or one past the final visit for a completer, who had no event
    by then."""
    last = last_observed(trial.observed)
    final = len(trial.visits) - 1
    return last + ((last == final) & (trial.events.visit > final))


def _pattern_name(trial: Trial, pattern: int, labels: DisplayLabels | None) -> str:
    if pattern == len(trial.visits):
        return "Completed"
    if pattern == len(trial.visits) - 1:
        return "Retrieved after an event"
    # An outcome that was set aside was seen, and is not used.
    sets_aside = trial.handling is not None and trial.handling.set_aside.any()
    if pattern < 0:
        return "No outcome used" if sets_aside else "No outcome"
    visit = trial.visits[pattern]
    return f"Last {'used' if sets_aside else 'seen'} at {visit if labels is None else labels.visit(visit)}"
