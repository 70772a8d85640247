"""The listing: what happens to each subject at each visit, and because of which event.

It is decided once, from the trial and the strategy. Imputers, notes, tables and exports all read it.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..core.aliases import Label
from ..data.column_cache import remembered
from ..data.events import EventList
from ..data.followup import FollowUp
from ..data.labels import position, positions_among
from ..data.trial import Trial
from ..errors import show_all
from ..names import is_built_in
from .handlings import (
    Composite,
    Estimand,
    EventRule,
    Hypothetical,
    StrategyLike,
    TableHandlings,
    as_handling,
    imputed_under,
    under,
)
from .strategies import CR, MAR, Strategy

NO_EVENT = -1
UNSTATED = 0  # the position of the handling of events that are given none


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """The events that affect a visit, their handlings, and all that follows from them.

    Attributes:
        trial: The trial. Once `analysed` has applied the listing, it lacks what is set aside or replaced.
        events: The events that affect a visit, by subject and then in time order.
        handlings: The distinct handlings. The first is MAR, for the events that are given none.
        handling_of: Each event's position in `handlings`.
        is_named: For each event, whether its handling was given for its own reason, or in its own row of the table.
        named: The handlings that the user gave by reason.
        order: The reasons that the user gave precedence, from the strongest.
        by_reason: Whether the user stated the handlings reason by reason.
        filled: The outcomes that get a value, where those are not all of `trial.imputable`.
        assumed: The name of each outcome's assumption, for a method that does not impute by strategies.
    """

    trial: Trial
    events: EventList
    handlings: list[Strategy | EventRule]
    handling_of: Int[np.ndarray, " events"]
    is_named: Bool[np.ndarray, " events"]
    named: Mapping[Label, Strategy | EventRule]
    order: list[Label]
    by_reason: bool
    filled: Bool[np.ndarray, "subjects visits"] | None = None
    assumed: np.ndarray | None = None

    def handled_by(self, kind: type) -> Bool[np.ndarray, " events"]:
        """Say which events have this kind of handling."""
        return np.array([isinstance(handling, kind) for handling in self.handlings])[self.handling_of]

    @functools.cached_property
    def _precedence(self) -> Int[np.ndarray, " events"]:
        """Each event's place in the user's order. Those that it does not name come last."""
        return positions_among(self.events.reason, self.order, otherwise=len(self.order))

    def _least_so_far(self, values: Int[np.ndarray, " events"], otherwise: int) -> Int[np.ndarray, "subjects visits"]:
        """Find the least value among each subject's events up to each visit, since an event acts from its visit on."""
        least = np.full(self.trial.y.shape, otherwise)
        np.minimum.at(least, (self.events.subject, self.events.visit), values)
        return np.minimum.accumulate(least, axis=1)

    @functools.cached_property
    def prevailing(self) -> Int[np.ndarray, "subjects visits"]:
        """The event that decides whether each outcome is analysed, set aside or replaced, or NO_EVENT."""
        by_kind = np.select([self.handled_by(Composite), self.handled_by(Hypothetical)], [0, 1], 2)
        strongest_first = np.lexsort([np.arange(len(by_kind)), by_kind, self._precedence])
        return np.append(strongest_first, NO_EVENT)[self._least_so_far(np.argsort(strongest_first), len(by_kind))]

    @functools.cached_property
    def strategies(self) -> list[Strategy]:
        """What each of `handlings` imputes under."""
        return [imputed_under(handling) or MAR() for handling in self.handlings]

    @functools.cached_property
    def followed(self) -> Int[np.ndarray, " subjects"]:
        """The event whose strategy each subject is imputed under, or NO_EVENT.

        It is their first whose strategy is not MAR, or else their first that is imputed. An event is passed over if,
        by its own visit, the subject has had one that the user's order puts before it.
        """
        events = self.events
        is_candidate = ~self.handled_by(Composite)
        if self.order:
            strongest = self._least_so_far(self._precedence, len(self.order))
            is_candidate &= self._precedence == strongest[events.subject, events.visit]
        is_mar = np.array([type(strategy) is MAR for strategy in self.strategies])[self.handling_of]
        candidates = np.lexsort([is_mar, events.subject])  # a stable sort, so each subject's stay in time order
        candidates = candidates[is_candidate[candidates]]
        chosen = candidates[events.among(candidates).firsts()]
        followed = np.full(len(self.trial.subjects), NO_EVENT)
        followed[events.subject[chosen]] = chosen
        return followed

    @functools.cached_property
    def strategy_of(self) -> Int[np.ndarray, " subjects"]:
        """Each subject's position in `strategies`."""
        return np.append(self.handling_of, UNSTATED)[self.followed]

    @functools.cached_property
    def start(self) -> Int[np.ndarray, " subjects"]:
        """The visit from which each subject's strategy acts, or the number of visits."""
        return np.append(self.events.visit, len(self.trial.visits))[self.followed]

    @functools.cached_property
    def reference(self) -> Int[np.ndarray, " subjects"]:
        """The position of each subject's reference arm: the strategy's, the events table's, or else the trial's."""
        arms = self.trial.arms
        listed = positions_among(self.events.reference, arms, otherwise=0)
        reference = np.append(listed, 0)[self.followed]
        for number, strategy in enumerate(self.strategies):
            if strategy.reference is not None:
                reference[self.strategy_of == number] = position("reference arm", strategy.reference, arms)
        return reference

    def following(self, *kinds: type[Strategy]) -> Bool[np.ndarray, " subjects"]:
        """Say which subjects' strategy is exactly one of these classes."""
        return np.array([type(strategy) in kinds for strategy in self.strategies])[self.strategy_of]

    @property
    def _from_start(self) -> Bool[np.ndarray, "subjects visits"]:
        return np.arange(len(self.trial.visits)) >= self.start[:, None]

    @property
    def left_out(self) -> Bool[np.ndarray, "subjects visits"]:
        """The outcomes observed at or after an event that is not MAR, which the model is not fitted to."""
        return self.trial.observed & self._from_start & ~self.following(MAR)[:, None]

    @property
    def imputed(self) -> Bool[np.ndarray, "subjects visits"]:
        """The outcomes that are imputed."""
        return self.trial.imputable if self.filled is None else self.filled

    @property
    def under_strategy(self) -> Bool[np.ndarray, "subjects visits"]:
        """The outcomes that are imputed under the subject's strategy.

        CR acts on the gaps before the event too, and so may a user's strategy.
        """
        acts_before = np.array([type(one) is CR or not is_built_in(type(one)) for one in self.strategies])
        return self.imputed & (self._from_start | acts_before[self.strategy_of, None])

    def event_names(self) -> np.ndarray:
        """Name each event by its reason, or say what it is where it has none."""
        unnamed = "event" if self.trial.events.listed else "drop-out"
        return np.where(pd.isna(self.events.reason), unnamed, self.events.reason)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the listing, with a row for each subject and visit under the trial's own column names."""
        trial = self.trial
        strategy = self.assumed
        if strategy is None:
            own = np.array([strategy.name for strategy in self.strategies], object)[self.strategy_of]
            strategy = np.where(self.under_strategy, own[:, None], MAR().name)
        is_not_mar = self.under_strategy & ~self.following(MAR)[:, None]
        event = np.where(is_not_mar & ~trial.set_aside, self.followed[:, None], self.prevailing)
        source = np.select(
            [trial.replaced, self.imputed, trial.observed], ["composite", "imputed", "observed"], "missing"
        )

        subject, visit = np.indices(trial.y.shape).reshape(2, -1)
        roles = trial.roles
        labels = {roles.subject: pd.Index(trial.subjects)[subject], roles.arm: pd.Index(trial.arms)[trial.arm[subject]]}
        if not isinstance(trial, FollowUp):
            labels[roles.visit] = pd.Index(trial.visits)[visit]
        columns = {
            "source": source.ravel(),
            "set_aside": trial.set_aside.ravel(),
            "event": np.array([*self.event_names(), None], object)[event].ravel(),
            "strategy": np.where(self.imputed, strategy, np.array(None)).ravel(),
        }
        # A user's column may have one of these names, or that of a column which the deltas add.
        taken = {*columns, "shift", "scale"}
        return pd.DataFrame(
            {f"_{name}_" if name in taken else name: column for name, column in labels.items()} | columns
        )


def decide(trial: Trial, strategy: StrategyLike) -> Listing:
    """Give each event its handling. A strategy that is given takes the place of the events table's."""
    is_immutable = strategy is None or isinstance(strategy, str)
    return (_decided_once if is_immutable else _decided)(trial, strategy)


def _decided(trial: Trial, strategy: StrategyLike) -> Listing:
    every = trial.events.every
    events = every.among(every.visit < len(trial.visits))
    handlings: list[Strategy | EventRule] = [MAR()]
    handling_of = np.full(len(events.subject), UNSTATED)
    is_named = np.zeros(len(events.subject), bool)
    named: dict[Label, Strategy | EventRule] = {}
    for chosen, handling, reasons in _groups(trial, events, strategy):
        is_named[chosen] = reasons is not None
        named |= dict.fromkeys(reasons or [], handling)
        handling_of[chosen] = len(handlings)
        handlings.append(handling)
        if (chosen_strategy := imputed_under(handling)) is not None and chosen_strategy.reference is not None:
            position("reference arm", chosen_strategy.reference, trial.arms)
    order = trial.known_reasons(strategy.order) if isinstance(strategy, Estimand) and strategy.order else []
    return Listing(
        trial=trial,
        events=events,
        handlings=handlings,
        handling_of=handling_of,
        is_named=is_named,
        named=named,
        order=list(dict.fromkeys(order)),
        by_reason=isinstance(strategy, Mapping | Estimand),
    )


_decided_once = remembered(_decided)


class Group(NamedTuple):
    """Events that share a handling."""

    chosen: Bool[np.ndarray, " events"]
    handling: Strategy | EventRule
    reasons: list[Label] | None  # that it was given for: none for the events table's, and None if for any event


def _groups(trial: Trial, events: EventList, strategy: StrategyLike) -> Iterator[Group]:
    """Yield each group of events with its handling. A later group takes the place of an earlier one."""
    if strategy is None:
        codes, names = pd.factorize(events.strategy)
        for code, name in enumerate(names):
            who = show_all(trial.subjects[i] for i in events.subject[codes == code])
            yield Group(codes == code, as_handling(name, f" for subject {who} in the events table:"), [])
    elif isinstance(strategy, TableHandlings):
        yield from _groups(trial, events, strategy.assumption)
        for group in _groups(trial, events, None):
            yield group._replace(handling=as_handling(under(strategy.assumption, group.handling)))
    elif isinstance(strategy, Estimand):
        if strategy.others is not None:
            yield from _groups(trial, events, strategy.others)
        yield from _groups(trial, events, strategy.events)
    elif isinstance(strategy, Mapping):
        for reason, given in strategy.items():
            reasons = trial.known_reasons(reason)
            yield Group(events.of_kinds(reasons), as_handling(given), reasons)
    else:
        yield Group(np.ones(len(events.subject), bool), as_handling(strategy), None)
