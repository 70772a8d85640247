"""From a trial as it was recorded to the outcomes that an estimand analyses, and the estimand in words."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..core.aliases import Label
from ..data.events import EventList
from ..data.followup import FollowUp
from ..data.handling import Handling
from ..data.labels import locate, position
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_flag, show, show_all, warn
from .handlings import Composite, Estimand, EventRule, Hypothetical, StrategyLike, as_handling, has_rules, imputed_under
from .one_visit import imputed_throughout
from .strategies import MAR, Strategy

NO_EVENT = -1
UNSTATED = 0  # the position of the handling of events that are given none
COMPOSITE_WORDS: dict[object, str] = {
    None: "a non-responder's, with the worst rank",
    "baseline": "at its baseline",
    "worst": "the worst that anyone had at the visit",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class HandledEvents:
    """The events that affect a visit, each with its handling."""

    trial: Trial
    events: EventList
    handlings: list[Strategy | EventRule]
    which: Int[np.ndarray, " events"]  # each event's position in `handlings`
    order: list[Label]

    def having(self, kind: type) -> np.ndarray:
        """Which events have this kind of handling."""
        return np.array([isinstance(handling, kind) for handling in self.handlings])[self.which]

    def prevailing(self) -> Int[np.ndarray, "subjects visits"]:
        """The handling that decides each outcome, as its position in `handlings`, or NO_EVENT."""
        events = self.events
        by_user = pd.Index(self.order, dtype=object).get_indexer(events.reason)
        by_user = np.where(by_user < 0, len(self.order), by_user)
        by_kind = np.select([self.having(Composite), self.having(Hypothetical)], [0, 1], 2)
        strongest_first = np.lexsort([np.arange(len(by_kind)), by_kind, by_user])
        rank = np.argsort(strongest_first)

        best = np.full(self.trial.y.shape, len(rank))
        np.minimum.at(best, (events.subject, events.visit), rank)
        best = np.minimum.accumulate(best, axis=1)  # an event acts from its visit on
        return np.append(self.which[strongest_first], NO_EVENT)[best]


def handle(trial: Trial, strategy: StrategyLike) -> HandledEvents:
    """A strategy that is given takes the place of the events table's."""
    every = trial.events.every
    events = every.among(every.visit < len(trial.visits))
    handlings: list[Strategy | EventRule] = [MAR()]
    which = np.full(len(events.subject), UNSTATED)
    for chosen, handling in _groups(trial, events, strategy):
        which[chosen] = len(handlings)
        handlings.append(handling)
    order = trial.known_reasons(strategy.order) if isinstance(strategy, Estimand) and strategy.order else []
    return HandledEvents(trial=trial, events=events, handlings=handlings, which=which, order=list(dict.fromkeys(order)))


def _groups(
    trial: Trial, events: EventList, strategy: StrategyLike
) -> Iterator[tuple[np.ndarray, Strategy | EventRule]]:
    """Each group of events, with its handling. A later group takes the place of an earlier."""
    if strategy is None:
        codes, names = pd.factorize(events.strategy)
        for code, name in enumerate(names):
            who = show_all(trial.subjects[i] for i in events.subject[codes == code])
            yield codes == code, as_handling(name, f" for subject {who} in the events table:")
    elif isinstance(strategy, Estimand):
        if strategy.others is not None:
            yield from _groups(trial, events, strategy.others)
        yield from _groups(trial, events, strategy.events)
    elif isinstance(strategy, Mapping):
        for reason, handling in strategy.items():
            yield events.of_kinds(trial.known_reasons(reason)), as_handling(handling)
    else:
        yield np.ones(len(events.subject), bool), as_handling(strategy)


def analysed(trial: Trial, strategy: StrategyLike = None, after_event: bool = True) -> Trial:
    """The trial without the outcomes that are set aside or replaced. `after_event=False` stays with it for good."""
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
    handled = handle(trial, strategy)
    if after_event and not handled.having(EventRule).any():
        return trial

    prevailing = handled.prevailing()
    unused = (prevailing != NO_EVENT) & (not after_event)
    replaced = np.zeros(trial.y.shape, bool)
    values = np.full(trial.y.shape, np.nan)
    for number, handling in enumerate(handled.handlings):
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
    """What a composite puts in its cells, as `trial.y` holds outcomes."""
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
    """For an analysis that needs a number in every cell."""
    if trial.failures.any():
        raise SpecificationError(
            f"Composite() with no value makes a non-responder with the worst rank, and {analysis} needs a value for "
            f"subject {trial.named(trial.failures.sum(axis=1) > 0)}. Give one, as in Composite('baseline')."
        )


def without_imputation(trial: Trial, estimand: StrategyLike, after_event: bool = True) -> Trial:
    """The trial for an analysis of the observed data: a composite's values stand as if they were observed."""
    if isinstance(trial, FollowUp):
        raise SpecificationError(f"This analysis is not for {trial.kind}. Use one such as {trial.usual_analysis}.")
    handled = handle(trial, estimand or "MAR")
    for handling in handled.handlings:
        strategy = imputed_under(handling)
        if strategy is not None and not isinstance(strategy, MAR):
            raise SpecificationError(f"This analysis does not impute, so it cannot follow {strategy.name}. Use 'MAR'.")
    trial = analysed(trial, estimand or "MAR", after_event)
    if trial.handling is None:
        return trial
    refuse_failures(trial, "this analysis")
    return dataclasses.replace(trial, y=np.where(trial.replaced, trial.handling.values, trial.y))


def warn_of_unstated(trial: Trial, strategy: StrategyLike) -> None:
    """Whoever spells out an estimand is unlikely to mean a kind of event to go unhandled."""
    if not has_rules(strategy):
        return
    handled = handle(trial, strategy)
    kinds = dict.fromkeys(handled.events.reason[handled.which == UNSTATED])
    if kinds:
        warn(
            f"No handling is given for the events {show_all(kinds)}, so they are treatment policy under MAR. Name "
            "each, as 'MAR' if that is meant."
        )


def _handling_words(trial: Trial, handling: Strategy | EventRule, after_event: bool) -> str:
    if isinstance(handling, Composite):
        value = COMPOSITE_WORDS.get(handling.value, show(handling.value))
        return f"composite (from the event on, the outcome is {value})"
    strategy = imputed_under(handling)
    assumption = "" if strategy is None or isinstance(strategy, MAR) else f"; missing ones follow {strategy.name}"
    if isinstance(trial, FollowUp):
        kept = "follow-up after the event is analysed, and " if trial.events.listed else ""
        under = "MAR" if strategy is None else strategy.name
        return f"{kept}the rest of the planned follow-up is imputed under {under}"
    if isinstance(handling, Hypothetical) or not after_event:
        return f"hypothetical (outcomes from the event on are set aside{assumption})"
    if not trial.events.listed:
        return f"no outcome is observed from it on{assumption}"
    return f"treatment policy (outcomes observed after the event are analysed{assumption})"


def describe(trial: Trial, strategy: StrategyLike, after_event: bool = True) -> str:
    """The estimand's variable, treatments, population and handling of events. The analysis names its summary."""
    after_event = after_event and (trial.handling is None or trial.handling.after_event)
    handled = handle(trial, strategy)
    by_reason = isinstance(strategy, Mapping | Estimand) or trial.events.listed
    default = "an event" if trial.events.listed else "drop-out"
    subjects: dict[tuple[str, str], set[int]] = {}
    words = [_handling_words(trial, handling, after_event) for handling in handled.handlings]
    if isinstance(strategy, Mapping | Estimand):
        words[UNSTATED] += ", under MAR since no handling is given"
    for subject, reason, number in zip(handled.events.subject, handled.events.reason, handled.which):
        kind = str(reason) if by_reason and reason is not None else default
        subjects.setdefault((kind, words[number]), set()).add(subject)

    variable = f"{trial.kind} ({trial.roles.outcome})" if isinstance(trial, FollowUp) else trial.roles.outcome
    parts = [f"{variable} in each arm against {trial.reference}, in {len(trial.subjects)} subjects"]
    for (kind, handling), members in sorted(subjects.items()):
        parts.append(f"{kind} ({len(members)} {'subject' if len(members) == 1 else 'subjects'}): {handling}")
    if trial.events.several is not None and handled.having(EventRule).any():
        own = f"{', then '.join(map(str, handled.order))} prevails, and among the rest " if handled.order else ""
        parts.append(f"where events overlap, {own}composite comes first, then hypothetical, then treatment policy")
    return "; ".join(parts)
