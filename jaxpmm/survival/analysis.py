"""What the analyses of times to event share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from ..core.aliases import Notes
from ..data.trial import Trial
from ..errors import SpecificationError, show, warn
from ..imputation.estimand import unimputed
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike, Moves
from ..imputation.outcomes import Outcome
from ..inference.base import Analysis, AnyAnalysis, DirectAnalysis
from ..inference.choosing import make
from ..inference.congenial import ModelTerm
from ..inference.data_sets import DataSets, tested
from ..inference.estimates import Estimates
from ..results.result import Result
from ..text.notes import Note
from . import method  # noqa: F401 (which registers it, so that any analysis's trial can be imputed)
from .trial import KIND, TimeToEvent, timed

AT_RANDOM = Note(
    "censoring at random, given what the analysis adjusts for; nothing is imputed",
    "Nothing was imputed: subjects who left early were censored then, which assumes censoring at random.",
)
# A time is doubted if it is below this share of the median event's time. A month is a thirtieth of its days.
EARLY = 1 / 15
Times: TypeAlias = DataSets[TimeToEvent]


@dataclass(frozen=True, kw_only=True)
class SurvivalAnalysis(AnyAnalysis):
    """The options and the work of an analysis, whether of the observed data or of imputations."""

    trial_kind: ClassVar[str | None] = KIND
    rises_with_outcome: ClassVar[bool] = True  # the trial's `better` is said of the hazard

    def check_trial(self, trial: TimeToEvent) -> None:
        """Refuse whatever can be known to fail before a fit."""
        self.visits(trial)
        if len(trial.arms) < 2:
            raise SpecificationError("The analysis compares arms, and the trial has one. Check the arm, and where=.")

    def covariate_terms(self, trial: Trial) -> Sequence[ModelTerm]:
        """Return what the analysis adjusts or stratifies for."""
        return ()

    @abstractmethod
    def analyse(self, data: Times) -> Estimates:
        """Return each data set's estimates."""


@dataclass(frozen=True, kw_only=True)
class OfImputations(SurvivalAnalysis, Analysis):
    @property
    def df_form(self) -> str:
        return "rubin"

    def check(self, trial: Trial, outcome: Outcome) -> None:
        self.check_trial(timed(trial))

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        return self.covariate_terms(trial)

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        return self.analyse(DataSets(trial=timed(imputed.trial), imputed=imputed, moves=moves))


@dataclass(frozen=True, kw_only=True)
class OfObserved(SurvivalAnalysis, DirectAnalysis):
    def check(self, trial: Trial) -> None:
        self.check_trial(timed(trial))

    def run(self, trial: Trial) -> Result:
        self.check(trial)
        return self.tested(trial, self.analyse(DataSets(timed(trial))))

    def tested(self, trial: Trial, estimates: Estimates) -> Result:
        notes: Notes = {"Estimand": timed(trial).describe_leaving(), "Assumption": AT_RANDOM}
        return tested(self, unimputed(trial), dataclasses.replace(estimates, assumptions=notes))


def doubt_unit(trial: TimeToEvent, time: float, what: str) -> None:
    """Warn of a time that is so early that it may be in a larger unit than the trial's."""
    events = trial.time[trial.event]
    if len(events) and 0 < time < EARLY * np.median(events):
        warn(
            f"{what} is {time:g}, and only {(events <= time).sum():,} of the {len(events):,} events have happened by "
            f"then: their median time is {np.median(events):g}. Check that it is in the unit of "
            f"{show(trial.roles.outcome)}."
        )


def refuse_delta(delta: DeltaLike) -> None:
    if delta is not None:
        raise SpecificationError("A delta changes imputed times. Give the imputations from impute(), not the trial.")


def run_either(
    of_imputations: type[Analysis],
    of_observed: type[DirectAnalysis],
    trial: Trial | Imputations,
    delta: DeltaLike,
    **options: object,
) -> Result:
    """Run the analysis behind a verb that takes either a trial or its imputations."""
    if isinstance(trial, Imputations):
        return make(of_imputations, options).run(trial, delta)
    refuse_delta(delta)
    return make(of_observed, options).run(timed(trial))
