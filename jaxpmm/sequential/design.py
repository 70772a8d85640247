"""The regressions that a trial needs, and the drawing of their parameters."""

import math
from typing import NamedTuple

import numpy as np

from ..core import limits
from ..data.trial import Trial
from ..errors import DataError, show_all
from ..imputation.moves import FLOAT_BYTES
from ..kernels.sequential import Regressions
from ..models.samplers import diagnostics
from ..text.notes import Note, phrase, short_only
from .family import Family, Filled
from .fitting import Drawn, check_room, draw_coefficients
from .layout import Layout, Task, Terms, lay_out


class SequentialDesign(NamedTuple):
    layout: Layout
    tasks: list[Task]
    regressions: Regressions | None  # None if nobody drops out


def coded_layout(family: Family, trial: Trial, terms: Terms) -> Layout:
    unobserved = np.flatnonzero(~trial.observed.any(axis=0))
    if unobserved.size:
        visits = show_all(trial.visits[visit] for visit in unobserved)
        raise DataError(f"No outcome is observed at visit {visits}, so there are no donors. Remove the visit.")
    return lay_out(trial, terms, family.code(trial))


def check_gaps(family: Family, layout: Layout, m: int) -> None:
    """Refuse what `fill_gaps` would, as far as that can be known without fitting."""
    _check_room(family, layout, m)
    if layout.gaps.any():
        family.check_gaps(layout, m)


def _check_room(family: Family, layout: Layout, m: int) -> None:
    held = FLOAT_BYTES * m * math.prod(family.gap_shape(layout))
    limits.check_held(held, f"{m:,} imputations of {layout.gaps.sum():,} gaps", "Ask for fewer.")


def fill_gaps(family: Family, layout: Layout, m: int, seed: int) -> Filled:
    """Return the first step: each imputation's intermittent gaps, and a clause about them for the notes."""
    count = int(layout.gaps.sum())
    _check_room(family, layout, m)
    if not count:
        return Filled(gaps=np.zeros((m, *family.gap_shape(layout))), words=short_only("there are no intermittent gaps"))
    filled = family.fill_gaps(layout, m, seed)
    mixing = Note() if filled.diagnostics is None else diagnostics.summary(filled.diagnostics)
    how = phrase(filled.words)
    words = Note(
        f"intermittent gaps ({count:,}) are filled first under MAR, {how}{f' ({mixing})' if mixing else ''}",
        f"Intermittent missing values ({count:,}) were first imputed under MAR, {how.prose}.",
        remarks=mixing.remarks,
    )
    return filled._replace(words=words)


def check_parameters(family: Family, design: SequentialDesign, m: int) -> None:
    """Refuse more draws of the regressions than can be held."""
    if design.regressions is not None:
        check_room(family.fitter(design.layout, design.regressions), len(design.tasks), m)


def draw_parameters(family: Family, design: SequentialDesign, gaps: np.ndarray, seed: int) -> Drawn:
    """Return the second step: each imputation's regressions, given its gaps."""
    if design.regressions is None:
        return Drawn(gaps=gaps)
    fitter = family.fitter(design.layout, design.regressions)
    fits = family.distinct_fits(design.layout, gaps)
    drawn = draw_coefficients(design.layout, design.tasks, fitter, fits, seed)
    return Drawn(gaps=gaps, coef=drawn.coef, sd=drawn.sd, estimate=drawn.estimate)
