"""A study's figures, with their captions."""

import contextlib
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..data.followup import FollowUp
from ..errors import FitError
from ..plan.findings import Findings
from ..plan.step import ImputingStep, TippingStep
from ..results.result import Result, extended
from ..sensitivity.compare import Comparison, Direction, side_by_side
from ..sensitivity.reimputed import ReimputedSurface
from ..survival.curves import kaplan_meier
from ..survival.trial import TimeToEvent
from ..text.phrases import lowered, quoted, sentence_case
from .rounding import rounding_of

FINE_POINTS = 101  # along an axis of a plot
REIMPUTED_POINTS = 9
PROFILES_AN_OUTCOME = 2  # those of the first analyses that impute it differently


class CaptionedFigure(NamedTuple):
    kind: str  # "forest", "survival", "profiles" or "tipping"
    name: str  # of the analysis, or the first of those in a forest plot
    caption: str
    figure: Figure


def figures(study: Findings) -> list[CaptionedFigure]:
    """Draw the report's figures. A tipping analysis that fails in part of its range has none."""
    drawn = [*_forests(study), *_curves(study), *_profiles(study)]
    for name in study.tipping:
        with contextlib.suppress(FitError):
            drawn += tipping_figures(study, name)
    return drawn


def _forests(study: Findings) -> list[CaptionedFigure]:
    """Draw a forest plot for each outcome, term, visit and direction of benefit, so that no axis mixes units
    or sides."""
    groups: dict[tuple, dict[str, Result]] = {}
    for step in study.plan.steps:
        if isinstance(step, TippingStep):
            continue
        result = study.results[step.name]
        first = result.contrasts().iloc[0]
        trial = study.plan.trials[step.name]
        direction = Direction.of(trial, result.term(first["term"]))
        visit = None if isinstance(trial, FollowUp) else first.get("visit")
        groups.setdefault((trial, first["term"], visit, direction), {})[step.name] = result
    forests = []
    for (_, term, visit, direction), results in groups.items():
        name = next(iter(results))
        labels = study.plan.labels_of(name)
        when = "" if visit is None else f", {labels.visit(visit)}"
        which = "each analysis" if len(results) > 1 else quoted(name)
        caption = f"{sentence_case(labels.outcome)}{when}: {lowered(results[name].term(term).words)} in {which}"
        compared = extended(side_by_side(results), Comparison, direction=direction)
        rounded = rounding_of(study, name, compared.term(term), compared.table["se"].to_numpy(float))
        decimals = rounded.decimals + round(np.log10(rounded.factor))  # the axis shows a risk, and not its percentage
        figure = plots.forest(compared, labels=labels, decimals=decimals)
        forests.append(CaptionedFigure("forest", name, caption, figure))
    return forests


def _curves(study: Findings) -> list[CaptionedFigure]:
    """Return the observed times of each trial that has them."""
    curves = {}
    for name, trial in study.plan.trials.items():
        if isinstance(trial, TimeToEvent) and trial not in curves:
            labels = study.plan.labels_of(name)
            figure = plots.kaplan_meier(kaplan_meier(trial), labels=labels)
            caption = f"{sentence_case(labels.outcome)}: Kaplan-Meier curves of the observed times"
            curves[trial] = CaptionedFigure("survival", name, caption, figure)
    return list(curves.values())


def _profiles(study: Findings) -> list[CaptionedFigure]:
    profiles = []
    shown: dict[object, set[tuple]] = {}
    for step in study.plan.steps:
        trial = study.plan.trials[step.name]
        has_means = not isinstance(trial, FollowUp) and (trial.levels is None or len(trial.levels) <= 2)
        if not isinstance(step, ImputingStep) or not has_means:
            continue
        imputed = study.imputations[step.name]
        notes = study.results[step.name].notes
        assumed = tuple(notes.get(heading) for heading in ("Estimand", "Assumption", "Delta"))
        seen = shown.setdefault(trial, set())
        if assumed in seen or len(seen) == PROFILES_AN_OUTCOME or imputed.draws.method.only_visit(trial) is not None:
            continue
        seen.add(assumed)
        labels = study.plan.labels_of(step.name)
        what = f"observed and imputed means by pattern of follow-up, in {quoted(step.name)}"
        caption = f"{sentence_case(labels.outcome)}: {what}"
        figure = plots.profiles(imputed, step.imputing.delta, labels=labels)
        profiles.append(CaptionedFigure("profiles", step.name, caption, figure))
    return profiles


def tipping_figures(study: Findings, name: str) -> list[CaptionedFigure]:
    """Draw a tipping analysis. It raises FitError if the analysis fails in part of the ranges."""
    tipping = study.tipping[name]
    surface = tipping.shown
    labels = study.plan.labels_of(name)
    points = REIMPUTED_POINTS if isinstance(surface, ReimputedSurface) else FINE_POINTS
    axes = [np.linspace(low, high, points) for low, high in tipping.ranges]
    moving = max((k for k in range(len(axes)) if k not in tipping.flat), default=0)
    line = plots.tipping(surface, axes[moving], np.eye(len(axes))[moving], labels=labels)
    pictures = [CaptionedFigure("tipping", name, f"{name}: the estimate as one delta varies", line)]
    if len(axes) == 2:
        heatmap = plots.heatmap(surface, axes[0], axes[1], labels=labels)
        pictures.append(CaptionedFigure("tipping", name, f"{name}: the p-value over both deltas", heatmap))
    return pictures
