"""Which strategy and reference arm each subject gets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import position
from ..data.trial import Trial
from ..errors import show
from .strategies import LMCF, MAR, RTB, Strategy, as_strategy

StrategyLike = str | Strategy | Mapping[Any, str | Strategy] | None


@dataclass(frozen=True, eq=False)
class Assignment:
    trial: Trial
    strategies: list[Strategy]  # the first is MAR
    which: np.ndarray
    reference: np.ndarray

    def having(self, *kinds: type) -> np.ndarray:
        """The subjects whose strategy is exactly one of these classes."""
        return np.array([type(strategy) in kinds for strategy in self.strategies])[self.which]

    @property
    def left_out(self) -> np.ndarray:
        """The outcomes observed at or after an event that is not MAR, which the model is not fitted to."""
        trial = self.trial
        after = np.arange(len(trial.visits)) >= trial.events.visit[:, None]
        return trial.observed & after & ~self.having(MAR)[:, None]

    def describe(self) -> str:
        trial, counts = self.trial, {}  # type: ignore[var-annotated]
        pairs, sizes = np.unique(np.c_[self.which, self.reference][trial.has_event], axis=0, return_counts=True)
        for (k, arm), size in zip(pairs, sizes):
            strategy = self.strategies[k]
            text = strategy.name
            if type(strategy) not in (MAR, LMCF, RTB):
                text += f" (reference {show(trial.arms[arm])}, {strategy.covariance} covariance after the event)"
            elif strategy.covariance != "own":
                text += f" (covariance of {show(trial.arms[arm])} after the event)"
            counts[text] = counts.get(text, 0) + int(size)
        if not counts:
            return "no subject has an intercurrent event, so any missing outcome is MAR"
        event = "the events table gives the event" if trial.events.listed else "the event is drop-out"
        parts = ", ".join(f"{text} for {size} subject{'s' * (size != 1)}" for text, size in counts.items())
        return f"{parts}; {event}; MAR for subjects with no event"


def assign(trial: Trial, strategy: StrategyLike) -> Assignment:
    """A strategy that is given holds for everyone with an event, in place of the events table's."""
    events, strategies = trial.events, [MAR()]
    which = np.zeros(len(trial.subjects), int)

    def give(chosen: Any, subjects: np.ndarray, where: str = "") -> None:
        which[subjects & trial.has_event] = len(strategies)
        strategies.append(as_strategy(chosen, where))  # type: ignore[arg-type]

    if strategy is None:
        codes, names = pd.factorize(events.strategy)
        for code, name in enumerate(names):
            give(name, codes == code, f" for subject {trial.named(codes == code)} in the events table:")
    elif isinstance(strategy, Mapping):
        for reason, chosen in strategy.items():
            give(chosen, trial.with_reason(reason))
    else:
        give(strategy, trial.has_event)
    reference = np.maximum(pd.Index(trial.arms, dtype=object).get_indexer(events.reference), 0)
    for k, chosen in enumerate(strategies):
        if chosen.reference is not None:
            reference[which == k] = position("reference arm", chosen.reference, trial.arms)
    return Assignment(trial, list(strategies), which, reference)
