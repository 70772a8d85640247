"""Which strategy and reference arm each subject gets, and from which visit."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..core.aliases import Label
from ..data.labels import position
from ..data.trial import Trial
from ..errors import show
from ..names import is_built_in
from .estimand import handle
from .handlings import Composite, StrategyLike, imputed_under
from .strategies import ALMCF, LMCF, MAR, RTB, Causal, Strategy

__all__ = ["Assignment", "StrategyLike", "assign", "count_of_subjects"]


@dataclass(frozen=True, eq=False)
class Assignment:
    trial: Trial
    strategies: list[Strategy]  # the first is MAR, for the subjects who are given no other
    which: Int[np.ndarray, " subjects"]  # each subject's position in `strategies`
    reference: Int[np.ndarray, " subjects"]  # the position of each subject's reference arm
    event: Int[np.ndarray, " subjects"]  # the visit from which the strategy acts, or the number of visits

    def having(self, *kinds: type[Strategy]) -> Bool[np.ndarray, " subjects"]:
        """The subjects whose strategy is exactly one of these classes."""
        return np.array([type(strategy) in kinds for strategy in self.strategies])[self.which]

    @property
    def left_out(self) -> Bool[np.ndarray, "subjects visits"]:
        """The outcomes observed at or after an event that is not MAR, which the model is not fitted to."""
        after = np.arange(len(self.trial.visits)) >= self.event[:, None]
        return self.trial.observed & after & ~self.having(MAR)[:, None]

    def describe(self) -> str:
        trial = self.trial
        by_subject = np.column_stack([self.which, self.reference])[self.event < len(trial.visits)]
        pairs, sizes = np.unique(by_subject, axis=0, return_counts=True)
        counts: Counter[str] = Counter()
        for (number, arm), size in zip(pairs, sizes):
            counts[_describe(self.strategies[number], trial.arms[arm])] += int(size)
        if not counts:
            events = "every event is composite" if trial.has_event.any() else "no subject has an intercurrent event"
            return f"{events}, so any missing outcome is MAR"
        event = "the events table gives the event" if trial.events.listed else "the event is drop-out"
        if trial.events.several is not None:
            event = "a subject follows the first of their events that is not MAR"
        parts = ", ".join(f"{words} for {count_of_subjects(size)}" for words, size in counts.items())
        return "; ".join([parts, event, "MAR for subjects with no event", *self._times()])

    def _times(self) -> list[str]:
        """The visits' times, if a strategy may use them. They can have been read from labels that are only codes."""
        decays = any(isinstance(strategy, Causal) and strategy.k1 != 1 for strategy in self.strategies)
        foreign = any(not is_built_in(type(strategy)) for strategy in self.strategies)
        if self.trial.times is None or not (decays or foreign):
            return []
        return [f"the visits' times are taken as {', '.join(f'{time:g}' for time in self.trial.times)} (see times=)"]


def count_of_subjects(count: int) -> str:
    return "1 subject" if count == 1 else f"{count} subjects"


def _describe(strategy: Strategy, reference: Label) -> str:
    """The strategy's name, and what it takes from the reference arm."""
    if type(strategy) not in (MAR, LMCF, ALMCF, RTB):
        return f"{strategy.name} (reference {show(reference)}, {strategy.covariance} covariance after the event)"
    if strategy.covariance != "own":
        return f"{strategy.name} (covariance of {show(reference)} after the event)"
    return strategy.name


def assign(trial: Trial, strategy: StrategyLike) -> Assignment:
    """A subject follows the first of their events whose strategy is not MAR, or else the first that is imputed."""
    handled = handle(trial, strategy)
    events = handled.events
    strategies = [imputed_under(handling) or MAR() for handling in handled.handlings]
    is_mar = np.array([type(chosen) is MAR for chosen in strategies])[handled.which]
    candidates = np.lexsort([is_mar, events.subject])  # a stable sort, so each subject's stay in time order
    candidates = candidates[~handled.having(Composite)[candidates]]
    followed = candidates[events.among(candidates).firsts()]
    subjects = events.subject[followed]

    which = np.zeros(len(trial.subjects), int)
    which[subjects] = handled.which[followed]
    event = np.full(len(trial.subjects), len(trial.visits))
    event[subjects] = events.visit[followed]
    # A subject whom the events table gives no reference takes the trial's, which is the first arm.
    reference = np.zeros(len(trial.subjects), int)
    reference[subjects] = np.maximum(pd.Index(trial.arms, dtype=object).get_indexer(events.reference[followed]), 0)
    for number, chosen in enumerate(strategies):
        if chosen.reference is not None:
            reference[which == number] = position("reference arm", chosen.reference, trial.arms)
    return Assignment(trial=trial, strategies=strategies, which=which, reference=reference, event=event)
