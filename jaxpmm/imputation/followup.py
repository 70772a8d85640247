"""What the methods and outcomes of trials with one outcome for each subject's follow-up share."""

from collections import Counter
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
from jaxtyping import Float

from .. import names
from ..data.trial import Trial
from ..errors import SpecificationError, show, show_all
from ..models.formula.parsing import INTERCEPT, Formula
from ..models.model import Model, role_factor
from ..results import rules
from .assignment import Assignment, StrategyLike, assign, count_of_subjects
from .base import Method
from .deltas import Delta
from .draws import Draws
from .methods import BMLMI, ApproxBayes, Bayes
from .outcomes import Outcome
from .strategies import MAR, Strategy


@dataclass(frozen=True)
class FollowUpMethod(Method):
    """Carries out the method that the user `asked` for, with the model of one kind of trial.

    A subclass is registered under the name in that trial's `imputed_by`. It writes `outcome`, `fit`, `impute`, `store`
    and `restore`, and extends `check`.
    """

    strategies: ClassVar[tuple[type[Strategy], ...]]  # those that are defined for this kind of trial

    asked: Bayes | ApproxBayes | BMLMI

    @property
    def m(self) -> int:
        """The number of sets of parameters."""
        return self.asked.b if isinstance(self.asked, BMLMI) else self.asked.m

    @property
    def repeats(self) -> int:
        return self.asked.repeats

    @property
    def weighted(self) -> bool:
        return self.asked.weighted

    @property
    def unrestricted(self) -> bool:
        return False

    def pooling(self, rubin: rules.Rubin) -> rules.Pooling:
        return self.asked.pooling(rubin)

    def formula(self, trial: Trial, model: Model) -> Formula:
        """The default is the arm alone."""
        if model.mean is None:
            return Formula((INTERCEPT, (role_factor(trial.roles.arm),)))
        return super().formula(trial, model)

    def normal_model(self, draws: Draws) -> NoReturn:
        raise SpecificationError(f"These draws are of {draws.trial.kind}, and not of a multivariate normal model.")

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        if model.joint_baseline or model.structures != ["us"]:
            raise SpecificationError(f"A model of {trial.kind} has no covariance and no joint baseline. Remove them.")
        if isinstance(self.asked, Bayes) and self.asked != Bayes(self.asked.m):
            raise SpecificationError(f"For {trial.kind}, Bayes takes m alone. Remove its prior, sampler and chains.")
        self.assigned(trial, strategy)

    def assigned(self, trial: Trial, strategy: StrategyLike) -> Assignment:
        """Each subject's strategy and reference arm, refused unless the strategy is defined here."""
        assignment = assign(trial, strategy)
        for chosen in assignment.strategies:
            if type(chosen) not in self.strategies:
                defined = show_all(kind.__name__ for kind in self.strategies)
                raise SpecificationError(f"{chosen.name} is not defined for {trial.kind}. Use one of {defined}.")
            if chosen.covariance != type(chosen)().covariance:
                raise SpecificationError(f"A model of {trial.kind} has no covariance. Remove it from {chosen.name}.")
        return assignment

    def assumed(self, assignment: Assignment) -> str:
        """The note "Assumption"."""
        trial = assignment.trial
        counts: Counter[str] = Counter()
        for subject in np.flatnonzero(trial.imputable[:, 0]):
            chosen = assignment.strategies[assignment.which[subject]]
            reference = show(trial.arms[assignment.reference[subject]])
            counts[chosen.name if type(chosen) is MAR else f"{chosen.name} (reference {reference})"] += 1
        parts = [f"{words} for {count_of_subjects(size)}" for words, size in sorted(counts.items())]
        return f"{', '.join(parts)}, from leaving to the planned end" if parts else "nothing is imputed"


def suited(method: Method, trial: Trial) -> Method:
    """The method as this kind of trial carries it out."""
    if trial.imputed_by is None or isinstance(method, FollowUpMethod):
        return method
    if not isinstance(method, Bayes | ApproxBayes | BMLMI):
        raise SpecificationError(
            f"{type(method).__name__} does not impute {trial.kind}. Use Bayes or ApproxBayes, or BMLMI for a "
            "frequentist variance."
        )
    return names.find(FollowUpMethod, trial.imputed_by, "method")(method)


@dataclass(frozen=True, eq=False)
class Intensity(Outcome):
    """An outcome that events make. A delta is added to the logarithm of their rate or hazard after leaving.

    The imputer's `move` is then stages by 1 by cells by imputations (or by 1). Its sum over stages is the delta.
    """

    @property
    def shifts_are_logs(self) -> bool:
        return True

    def check_delta_options(self, delta: Delta) -> None:
        if delta.scale != 1 or delta.units == "sd" or delta.level is not None or delta.lag is not None:
            raise SpecificationError(
                f"Here a delta is a shift in {self.shift_scale}, so log(2) doubles it. It takes no scale, units, level "
                "or lag."
            )

    @property
    def move_size(self) -> int:
        return 1

    def move(
        self, delta: Delta, shift: Float[np.ndarray, " cells"], centre: Float[np.ndarray, " cells"], scale: float
    ) -> Float[np.ndarray, "move_size cells"]:
        return shift[None]
