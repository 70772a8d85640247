"""The endpoint, the population and the handling of intercurrent events."""

import numpy as np

from ...counts.trial import Counts
from ...data.followup import FollowUp
from ...data.wording import EVERYONE
from ...imputation.estimand import HandledEvents, handle
from ...imputation.handlings import Composite, EventRule, Hypothetical, StrategyLike
from ...imputation.strategies import Strategy
from ...plan.step import DirectStep
from ...text.literature import Work
from ...text.phrases import Passage, Passages, counted, joined, sentence, series, without_subjects
from .ran import Ran
from .topics import ENDPOINT, EVENTS, POPULATION, PREPARATION

COMPOSITE_VALUES: dict[object, str] = {
    None: "the subject counted as a non-responder and took the worst rank",
    "baseline": "the outcome was set to no change from baseline",
    "worst": "the outcome was set to the worst that any subject had at the visit",
}
FRAMEWORK = f"These strategies are those of the addendum on estimands ({Work.ICH})."


def estimand_passages(ran: Ran) -> Passages:
    return {
        ENDPOINT: _endpoint(ran),
        POPULATION: _population(ran),
        PREPARATION: _preparation(ran),
        EVENTS: _events(ran),
    }


def _endpoint(ran: Ran) -> Passage:
    trial = ran.trial
    variable = ran.labels.outcome
    measure = "value"
    if isinstance(trial, Counts):
        variable = f"the number of events during follow-up ({variable})"
        measure = "rate"
    elif isinstance(trial, FollowUp):
        variable = f"the time to the event ({variable})"
        measure = "hazard"
    elif trial.log:
        variable += ", analysed as its natural logarithm"
    elif trial.levels is not None:
        variable += f", with the categories {series(trial.levels)}"
    elif trial.outcome_is == "change" and "baseline" not in variable.casefold():
        variable = f"the change from baseline ({variable})"
    better = "" if trial.better is None else f"; a {trial.better} {measure} is better"
    return Passage(f"The endpoint was {variable}{better}.")


def _population(ran: Ran) -> Passage:
    trial = ran.trial
    sizes = [f"{size:,} on {ran.labels.arm(arm)}" for arm, size in zip(trial.arms, np.bincount(trial.arm))]
    named = "" if ran.labels.population == EVERYONE else f" ({ran.labels.population})"
    compared = ran.labels.arm(trial.arms[1]) if len(trial.arms) == 2 else "Each other arm"
    return Passage(
        joined(
            f"The analysis population{named} comprised {counted(len(trial.subjects))}: {series(sizes)}.",
            f"{compared} was compared with {ran.reference}.",
        )
    )


def _preparation(ran: Ran) -> Passage:
    """The reader's own notes."""
    notes = [without_subjects(note) for note in ran.trial.notes]
    return Passage(f"Notes on the preparation of the data: {'; '.join(notes)}." if notes else "")


def stated_estimand(ran: Ran) -> tuple[StrategyLike, bool]:
    """The step's strategy, and whether it analyses what is observed after an event."""
    if isinstance(ran.step, DirectStep):
        return getattr(ran.analysis, "estimand", None) or "MAR", getattr(ran.analysis, "after_event", True)
    return ran.step.imputing.strategy, ran.step.imputing.after_event


def _events(ran: Ran) -> Passage:
    trial = ran.trial
    strategy, after_event = stated_estimand(ran)
    if isinstance(trial, FollowUp):
        return _leaving(trial, after_event)
    handled = handle(trial, strategy)
    events = handled.events
    if not len(events.subject):
        return Passage("No subject had an intercurrent event.")
    if not trial.events.listed and not handled.having(EventRule).any():
        leavers = counted(len(set(events.subject)))
        return Passage(f"The intercurrent event was drop-out ({leavers}), after which no outcome was observed.")

    handlings = [_handling(one, trial.events.listed, after_event) for one in handled.handlings]
    groups: dict[str, dict[str, set[int]]] = {}
    for subject, reason, number in zip(events.subject, events.reason, handled.which):
        kind = "events with no recorded reason" if reason is None else str(reason)
        groups.setdefault(handlings[number], {}).setdefault(kind, set()).add(subject)
    sentences = ["Intercurrent events were handled as follows."]
    for handling, kinds in sorted(groups.items(), reverse=True):
        named = series(f"{kind} ({counted(len(members))})" for kind, members in sorted(kinds.items()))
        sentences.append(f"For {named}, {handling}.")
    if trial.events.several is not None and len(groups) > 1:
        sentences.append(_precedence(handled))
    return Passage(joined(*sentences), once=(FRAMEWORK,))


def _handling(handling: Strategy | EventRule, listed: bool, after_event: bool) -> str:
    if isinstance(handling, Composite):
        value = COMPOSITE_VALUES.get(handling.value, f"the outcome was set to {handling.value}")
        return f"a composite strategy was used: from the event on, {value}"
    if isinstance(handling, Hypothetical) or not after_event:
        return "a hypothetical strategy was used: outcomes from the event on were set aside and treated as missing"
    if not listed:
        return "outcomes after drop-out were missing"
    return "a treatment policy strategy was used: outcomes observed after the event were analysed"


def _precedence(handled: HandledEvents) -> str:
    own = f"precedence went to {', then '.join(map(str, handled.order))}; among the rest, " if handled.order else ""
    usual = "a composite strategy took precedence over a hypothetical one, and that over treatment policy"
    return sentence(f"where a subject had several events, {own}{usual}")


def _leaving(trial: FollowUp, after_event: bool) -> Passage:
    leavers = f"Follow-up ended before its planned end for {counted(int(trial.imputable.sum()))}."
    if not isinstance(trial, Counts):
        others = "Any other censoring was taken to be non-informative."
        return Passage(joined(leavers, others))
    if not after_event:
        return Passage("Follow-up after an intercurrent event was set aside (a hypothetical strategy).", (FRAMEWORK,))
    if trial.time_off.any():
        policy = "Follow-up after treatment was stopped was analysed (a treatment policy strategy)."
        return Passage(joined(policy, leavers), once=(FRAMEWORK,))
    return Passage(leavers)
