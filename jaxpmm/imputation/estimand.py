"""Applying the listing: from a trial as it was recorded to the outcomes that an estimand analyses."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.events import Handling
from ..data.followup import FollowUp
from ..data.labels import locate, position
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_flag
from .handlings import (
    Composite,
    EventRule,
    StrategyLike,
    has_rules,
    restated,
)
from .listing import NO_EVENT, Listing, decide
from .strategies import MAR


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OneVisitTrial(Trial):
    """Deltas, the counts in the notes and the flag `imputed` all follow `imputable`, and so keep to this visit."""

    imputed_visit: int

    @property
    def imputable(self) -> np.ndarray:
        return super().imputable & (np.arange(len(self.visits)) == self.imputed_visit)


@dataclass(frozen=True, eq=False, repr=False)
class NonResponderTrial(Trial):
    """A trial in which every missing outcome is a failure."""

    @property
    def failures(self) -> np.ndarray:
        return super().failures | self.imputable


def _fields(trial: Trial) -> dict:
    return {field.name: getattr(trial, field.name) for field in dataclasses.fields(Trial)}


def imputed_at(trial: Trial, visit: int) -> OneVisitTrial:
    return OneVisitTrial(**_fields(trial), imputed_visit=visit)


def with_missing_as_failures(trial: Trial) -> NonResponderTrial:
    return NonResponderTrial(**_fields(trial))


def imputed_throughout(trial: Trial) -> Trial:
    """Undo `imputed_at` or `with_missing_as_failures`, for a trial that is taken from imputations and analysed anew."""
    return Trial(**_fields(trial)) if isinstance(trial, OneVisitTrial | NonResponderTrial) else trial


def analysed(trial: Trial, strategy: StrategyLike = None, after_event: bool = True) -> Trial:
    """Remove the outcomes that are set aside or replaced. `after_event=False` stays with the trial for good."""
    check_flag("after_event", after_event)
    if isinstance(trial, FollowUp):
        if has_rules(strategy):
            raise SpecificationError(
                f"Hypothetical and Composite are not defined for {trial.kind}. Use after_event=False to set aside the "
                "follow-up after an event, and count a composite's events in the data."
            )
        return trial if after_event else trial.on_treatment()
    trial = imputed_throughout(trial)
    if trial.handling is not None:
        after_event = after_event and trial.handling.after_event
        trial = dataclasses.replace(trial, y=trial.recorded, handling=None)
    listing = decide(trial, strategy)
    if after_event and not listing.handled_by(EventRule).any():
        return trial

    prevailing = np.append(listing.handling_of, NO_EVENT)[listing.prevailing]
    unused = (prevailing != NO_EVENT) & (not after_event)
    replaced = np.zeros(trial.y.shape, bool)
    values = np.full(trial.y.shape, np.nan)
    for number, handling in enumerate(listing.handlings):
        cells = prevailing == number
        unused |= cells & isinstance(handling, EventRule)
        if isinstance(handling, Composite) and cells.any():
            replaced |= cells
            values = np.where(cells, _values(trial, handling.value, cells), values)
    y = np.where(unused, np.nan, trial.y)
    y.flags.writeable = False
    changes = Handling(
        recorded=trial.y, after_event=after_event, set_aside=unused & trial.observed, replaced=replaced, values=values
    )
    return dataclasses.replace(trial, y=y, handling=changes)


def _values(trial: Trial, value: float | str | None, cells: np.ndarray) -> np.ndarray | float:
    """Return what a composite puts in its cells, as `trial.y` holds outcomes."""
    if value is None:
        return np.nan
    if trial.levels is not None and (value != "worst" or value in trial.levels):
        return position("level for a composite:", value, trial.levels)
    if not isinstance(value, str):
        return trial.as_analysed(value, "A composite's value")
    word = ["baseline", "worst"][locate("value for a composite:", [value], ["baseline", "worst"])[0]]
    if word == "worst":
        by_visit = pd.DataFrame(trial.y)
        return (by_visit.max() if trial.higher_is_worse("The worst value") else by_visit.min()).to_numpy()
    purpose = "A composite that gives the baseline"
    if trial.is_change(purpose):
        return 0.0
    if trial.baseline is None:
        raise SpecificationError(f"{purpose} needs one. Give the trial baseline=.")
    if (unknown := np.isnan(trial.baseline) & cells.any(axis=1)).any():
        raise DataError(f"{purpose} needs that of subject {trial.named(unknown)}. Give the trial fill=['baseline'].")
    return trial.baseline[:, None]


def refuse_failures(trial: Trial, analysis: str) -> None:
    """Refuse a composite that has no value, for an analysis that needs a number in every cell."""
    if (trial.failures & trial.replaced).any():
        raise SpecificationError(
            f"Composite() with no value makes a non-responder with the worst rank, and {analysis} needs a value for "
            f"subject {trial.named(trial.failures.sum(axis=1) > 0)}. Give one, as in Composite('baseline')."
        )


def without_imputation(trial: Trial, estimand: StrategyLike, after_event: bool = True) -> Listing:
    """Make the listing for an analysis of the observed data. A composite's values stand as if they were observed.

    With no `estimand`, the events table's handlings hold, and none of its assumptions.
    """
    if isinstance(trial, FollowUp):
        raise SpecificationError(f"This analysis is not for {trial.kind}. Use one such as {trial.usual_analysis}.")
    estimand = estimand or restated(trial, None, "MAR")
    for strategy in decide(trial, estimand).strategies:
        if not isinstance(strategy, MAR):
            raise SpecificationError(f"This analysis does not impute, so it cannot follow {strategy.name}. Use 'MAR'.")
    trial = analysed(trial, estimand, after_event)
    if trial.handling is not None:
        refuse_failures(trial, "this analysis")
        trial = dataclasses.replace(trial, y=np.where(trial.replaced, trial.handling.values, trial.y))
    return unimputed(trial, estimand)


def unimputed(trial: Trial, estimand: StrategyLike = "MAR") -> Listing:
    """Make the listing of a trial in which nothing is imputed."""
    return dataclasses.replace(decide(trial, estimand), filled=np.zeros(trial.y.shape, bool))
