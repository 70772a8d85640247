"""Reconciling what the user gave with the listing: what acts on nothing, and what may not be meant."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.aliases import Label, Notes
from ..data.events import is_death
from ..data.followup import FollowUp
from ..data.labels import as_list, locate
from ..data.trial import Trial
from ..errors import show, show_all, warn
from ..text.notes import Note, combined
from ..text.phrases import counted, sentence
from .deltas import Delta, listed_shifts
from .handlings import EventRule, has_rules
from .listing import NO_EVENT, UNSTATED, Listing, decide
from .strategies import MAR

NO_EFFECT = "No effect"  # the heading of the note


def reconcile(listing: Listing) -> None:
    """Warn wherever the events and their handlings may not do what the user meant. It needs no fit."""
    _warn_of_unstated(listing)
    _warn_of_idle_handlings(listing)
    _warn_of_replaced_table(listing)
    _warn_of_values_after_death(listing)


def _warn_of_unstated(listing: Listing) -> None:
    """Warn of a kind of event that has no handling, where the user has spelled out an estimand for the others."""
    if not listing.by_reason or not any(isinstance(handling, EventRule) for handling in listing.handlings):
        return
    if kinds := dict.fromkeys(listing.events.reason[listing.handling_of == UNSTATED]):
        warn(
            f"No handling is given for the events {show_all(kinds)}, so they are treatment policy under MAR. Name "
            "each, as 'MAR' if that is meant."
        )


def _warn_of_idle_handlings(listing: Listing) -> None:
    """Warn of a handling, other than MAR, for events that affect no visit."""
    trial = listing.trial
    acting = set(listing.events.reason)
    idle = [reason for reason, handling in listing.named.items() if reason not in acting and type(handling) is not MAR]
    if idle and trial.events.listed:
        warn(
            f"No event {show_all(idle)} affects a visit, so its handling has no effect. Check the days or visits of "
            "those events, or remove the handling."
        )
    is_idle = not len(listing.events.subject) and any(type(handling) is not MAR for handling in listing.handlings)
    if is_idle and not idle and trial.events.listed and listing.imputed.any():
        warn(
            "No event affects a visit, so the strategy has no effect, and every missing outcome is MAR. Check events=."
        )


def _warn_of_replaced_table(listing: Listing) -> None:
    """Warn if a strategy takes the place of the events table's hypothetical or composite handlings."""
    if not has_rules(None, listing.trial):
        return
    lost = decide(listing.trial, None).handled_by(EventRule) & ~listing.handled_by(EventRule) & ~listing.is_named
    if lost.any():
        warn(
            f"The events table sets aside or replaces the outcomes after {counted(int(lost.sum()), 'event')}, but the "
            "strategy takes its place, so they are treatment policy. Give the strategy by reason, or give it to "
            "impute() to change the assumption alone."
        )


def _warn_of_values_after_death(listing: Listing) -> None:
    """Warn of the dead who get a value, unless the user named a handling for their death."""
    trial = listing.trial
    events = listing.events
    if pd.isna(events.reason).all():
        return
    later = np.logical_or.accumulate(listing.imputed[:, ::-1], axis=1)[:, ::-1] & ~trial.failures
    unhandled = is_death(events.reason) & ~listing.is_named & later[events.subject, events.visit]
    if not unhandled.any():
        return
    dead = np.isin(np.arange(len(trial.subjects)), events.subject[unhandled])
    reason = show(events.reason[unhandled][0])
    composite = "" if isinstance(trial, FollowUp) else f"{{{reason}: Composite('worst')}}, or as in "
    warn(
        f"Outcomes after death are imputed for {counted(int(dead.sum()))} ({trial.named(dead)}), as if they had lived. "
        f"Name a strategy for {reason}, as in {composite}{{{reason}: 'MAR'}} if that is meant."
    )


def describe_idle(listing: Listing) -> Notes:
    """Count the events that affect no visit, and name an order that decides nothing. There may be no such note."""
    clauses = [f"{counted(count, 'event')} of {show(reason)}" for reason, count in _late_events(listing).items()]
    if clauses:
        clauses = [f"events that affect no visit, since they come after the last: {', '.join(clauses)}"]
    if listing.order:
        unordered = dataclasses.replace(listing, order=[])
        if unordered.to_frame().drop(columns="event").equals(listing.to_frame().drop(columns="event")):
            clauses.append(f"the order {show_all(listing.order)} changes the handling of no outcome")
    return {NO_EFFECT: combined(*(Note(clause, sentence(clause)) for clause in clauses))} if clauses else {}


def _late_events(listing: Listing) -> Counter[Label]:
    """Count by kind the listed events that affect no visit."""
    trial = listing.trial
    if not trial.events.listed or isinstance(trial, FollowUp):
        return Counter()
    every = trial.events.every
    late = every.among((every.visit == len(trial.visits)) & ~pd.isna(every.reason))
    if trial.roles.reason is not None:  # which gives a subject with no event a reason too, such as "Completed"
        late = late.among(late.of_kinds([*listing.events.reason, *listing.named]))
    return Counter(sorted(late.reason, key=str))


def describe_later_strategies(listing: Listing) -> Notes:
    """Say who is imputed under the strategy of another event than the one that sets their outcomes aside."""
    if not listing.handled_by(EventRule).any():
        return {}
    followed = listing.followed[:, None]
    has_rule = np.append(listing.handled_by(EventRule), False)[listing.prevailing]
    differs = listing.under_strategy & ~listing.following(MAR)[:, None] & has_rule & (followed != listing.prevailing)
    subject, visit = np.nonzero(differs & (followed != NO_EVENT))
    names = listing.event_names()
    groups: dict[tuple[Label, Label, str], set[int]] = {}
    for row, prevailing in zip(subject, listing.prevailing[subject, visit]):
        strategy = listing.strategies[listing.strategy_of[row]].name
        groups.setdefault((names[prevailing], names[listing.followed[row]], strategy), set()).add(int(row))
    clauses = [
        f"for {counted(len(members))} who had both, {first} sets the outcomes aside, and from {second} on they are "
        f"imputed under that event's {strategy}"
        for (first, second, strategy), members in sorted(groups.items(), key=str)
    ]
    return {"Overlap": Note("; ".join(clauses), prose="")} if clauses else {}


def reconcile_deltas(trial: Trial, deltas: Sequence[Delta], analysed: Sequence[int]) -> None:
    """Warn of a delta that cannot reach the visits that are `analysed`, or that may not do what it seems to."""
    for delta in deltas:
        reached = delta.reach(trial).visits
        matters = reached <= max(analysed) if delta.sequential else np.isin(reached, analysed)
        if reached.size and not matters.any():
            warn(
                f"{delta} moves no value at visit {show_all(trial.visits[j] for j in analysed)}, so it has no effect "
                "on this analysis. Check its visit, or carry it into later visits with sequential=True."
            )
        if isinstance(delta.shift, pd.DataFrame):
            unmoved = (np.nan_to_num(listed_shifts(trial, delta.shift)) != 0) & ~trial.imputable
            if unmoved.any():
                warn(
                    f"The delta table shifts {counted(int(unmoved.sum()), 'value')} of subject "
                    f"{trial.named(unmoved.sum(axis=1) > 0)} that are not imputed, and so do not move. Remove "
                    "those rows."
                )
        if trial.log and delta.scale != 1:
            warn(
                f"A delta's scale multiplies the logarithm of {show(trial.roles.outcome)}, which raises the outcome to "
                "that power. To multiply the outcome, give the logarithm of the factor as the shift."
            )


def idle_labels(trial: Trial, delta: Delta) -> list[Label]:
    """List the arms, reasons, visits and subjects that a delta names, and of which it reaches no value."""
    cells = delta.reach(trial)
    idle: list[Label] = []
    reached = {"arm": trial.arm[cells.rows], "visit": cells.visits, "subjects": cells.rows}
    for field, known in (("arm", trial.arms), ("visit", trial.visits), ("subjects", trial.subjects)):
        if (labels := getattr(delta, field)) is not None:
            named = locate(field, as_list(labels), known)
            idle += [known[k] for k in named[~np.isin(named, reached[field])]]
    for reason in [] if delta.reason is None else trial.known_reasons(delta.reason):
        if not dataclasses.replace(delta, reason=reason, allow_empty=True).reach(trial).rows.size:
            idle.append(reason)
    return idle if cells.rows.size else []
