"""Which side of a comparison favours the arm over its reference. Where the trial does not say, nothing is guessed."""

from typing import NamedTuple

import numpy as np

from ..core.aliases import Label
from ..data.trial import Trial
from ..inference.base import AnyAnalysis
from ..inference.response import event_codes
from ..models.visits import timepoints
from ..names import is_built_in
from ..results.terms import WIN_PROBABILITY, Term

UNKNOWN = 0
SIDES = {"lower": -1, "higher": 1, None: UNKNOWN}
RESTRICTED_MEAN_SCALE = "time"


class Direction(NamedTuple):
    """How to read the comparisons of some arms with their reference."""

    arms: tuple[Label, ...]
    reference: Label
    benefit: int  # 1 if a higher estimate favours the arm, -1 if a lower one does, or UNKNOWN

    @classmethod
    def of(cls, analysis: AnyAnalysis, trial: Trial, term: Term) -> "Direction":
        return cls(
            arms=tuple(trial.arms[1:]),
            reference=trial.reference,
            benefit=benefit_side(analysis, trial, term),
        )


def benefit_side(analysis: AnyAnalysis, trial: Trial, term: Term) -> int:
    """1 if a higher value of the term favours the arm, -1 if a lower one does, or UNKNOWN."""
    side = SIDES[trial.better]
    is_users = not is_built_in(type(analysis)) or hasattr(analysis, "function")
    if side == UNKNOWN or term.per_arm or is_users:
        return UNKNOWN
    if term.scale == WIN_PROBABILITY:  # a win is already the better outcome
        return 1
    if term.scale == RESTRICTED_MEAN_SCALE:  # `better` is of the hazard, and a lower hazard is a longer time
        return -side
    if analysis.takes_sums and any((point.weights < 0).any() for point in timepoints(trial, analysis.visit)):
        return UNKNOWN
    return side * _response_side(analysis, trial)


def _response_side(analysis: AnyAnalysis, trial: Trial) -> int:
    """1 if what is analysed rises with the outcome, and -1 if it falls, as the chance of a low outcome does."""
    if getattr(analysis, "at_most", None) is not None:
        return -1
    event = getattr(analysis, "event", None)
    if event is None:
        return 1
    levels = trial.levels or np.unique(trial.y[trial.observed]).tolist()
    chosen = sorted(set(event_codes(levels, event)))
    positions = list(range(len(levels)))
    if chosen == positions[-len(chosen) :]:
        return 1
    return -1 if chosen == positions[: len(chosen)] else UNKNOWN
