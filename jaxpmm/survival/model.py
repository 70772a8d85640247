"""The imputation model of a time to event, as the user states it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..core.aliases import Labels
from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_count, check_number
from ..models.formula.parsing import INTERCEPT, Formula
from ..models.model import Model, role_factor
from ..names import register

MOST_PIECES = 100


@register()
@dataclass(frozen=True)
class Hazards(Model):
    """A proportional hazards model from which times to event are imputed. A plain formula means `Hazards(formula)`.

    Args:
        mean: The right side of a formula for the log hazard. The default is the arm alone.
        covariance: Not used.
        by_arm: Whether each arm has its own baseline hazard, so that the arms' hazards need not be proportional.
        joint_baseline: Not used.
        strata: The column or columns whose levels each have their own baseline hazard.
        pieces: None for Cox's model. For a piecewise exponential one, the times at which the hazard changes, or the
            number of pieces, which then share the observed events equally.

    Example:
        >>> pmm.Hazards("arm + age", strata=["site"], pieces=[90, 180]).pieces
        [90, 180]
    """

    _: KW_ONLY
    strata: Labels = None
    pieces: int | Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pieces is None:
            return
        if np.ndim(self.pieces) == 0:
            check_count("pieces", self.pieces, 1, MOST_PIECES)
            return
        cuts = as_list(self.pieces)
        for cut in cuts:
            check_number("A cut point in pieces", cut, above=0)
        if len(cuts) >= MOST_PIECES or (np.diff(np.array(cuts, float)) <= 0).any():
            raise SpecificationError(f"The cut points in pieces= must increase, and be fewer than {MOST_PIECES}.")

    def formula(self, trial: Trial) -> tuple[Formula, str]:
        if trial.usual_analysis != "cox":
            raise SpecificationError(f"Hazards is a model of times to event, and the trial has {trial.kind}.")
        if self.mean is None:
            return Formula((INTERCEPT, (role_factor(trial.roles.arm),))), str(trial.roles.arm)
        return super().formula(trial)


def as_hazards(model: Model) -> Hazards:
    return model if isinstance(model, Hazards) else Hazards(model.mean, by_arm=model.by_arm)
