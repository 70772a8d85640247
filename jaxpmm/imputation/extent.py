"""How far deltas reach: the values that they move, and those that a user may have meant them to."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..data.trial import Trial
from ..errors import SpecificationError, warn
from ..models.normal.gaps import reached
from .deltas import Delta
from .outcomes import Outcome


def moved_cells(trial: Trial, deltas: Sequence[Delta]) -> np.ndarray:
    """Which outcomes any of the deltas changes, as subjects by visits."""
    moved = np.zeros(trial.y.shape, bool)
    for delta in deltas:
        cells = delta.reach(trial)
        moved[cells.rows, cells.visits] |= (cells.shift != 0) | (delta.scale != 1)
    return moved


def times_scaled(trial: Trial, deltas: Sequence[Delta]) -> np.ndarray:
    """How many of the deltas multiply each outcome, as subjects by visits."""
    return sum((moved_cells(trial, [delta]) for delta in deltas if delta.scale != 1), np.zeros(trial.y.shape, int))


def check_varying_scales(trial: Trial, fixed: Sequence[Delta], varying: Sequence[Delta]) -> None:
    by_imputation = times_scaled(trial, varying)
    if ((by_imputation > 0) & (by_imputation + times_scaled(trial, fixed) > 1)).any():
        raise SpecificationError(
            "A scale that varies by imputation meets another scale on the same values. Give each value one scale."
        )


def extent(trial: Trial, outcome: Outcome, delta: Delta) -> str:
    """What a delta moves, and on what scale, for the notes."""
    units = "within-arm SDs of the visit's observed outcomes" if delta.units == "sd" else outcome.shift_scale
    if trial.log:
        units += ", on the scale of its natural logarithm" if delta.units != "sd" else ", as natural logarithms"
    moved = moved_cells(trial, [delta]).sum()
    return f"which moves {moved} of the {trial.imputable.sum()} imputed values, in {units}"


def warn_of_skipped(trial: Trial, deltas: Sequence[Delta]) -> None:
    """A delta starts at a subject's event, so it passes over drop-outs whom the events table does not list."""
    unlisted = ~reached(trial.observed) & ~trial.has_event[:, None]
    if not unlisted.any():
        return
    skipped = np.zeros(trial.y.shape, bool)
    for delta in deltas:
        if not (delta.gaps or delta.subjects is not None or isinstance(delta.shift, pd.DataFrame)):
            cells = dataclasses.replace(delta, gaps=True, lag=None).reach(trial)
            skipped[cells.rows, cells.visits] = True
    subjects = (skipped & unlisted & ~moved_cells(trial, deltas)).any(axis=1)
    if subjects.any():
        warn(
            f"The deltas skip {subjects.sum()} drop-outs who have no event in the events table (subject "
            f"{trial.named(subjects)}), so a tipping point lies farther out than if they moved too. List them as "
            "events, or move every missing value with gaps=True."
        )
