"""Intercurrent events: each one's first visit affected, reason, strategy and reference arm."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..core.aliases import Label
from ..text.literature import ICH
from ..text.notes import Note
from .labels import distinct

ESTIMAND_FRAMEWORK = Note(
    definitions=[f"These strategies are those of the addendum on estimands ({ICH})."], cites=[ICH]
)

DEATH = r"(?:deaths?|died|dead|deceased|fatal|dth|mortality|suicide(?! attempt| ideation| risk))"
OTHER_PERSON = (
    r"(?:care ?(?:giver|taker)|carer|informant|partner|spouse|husband|wife|(?:grand)?(?:parent|mother|father|child)|"
    r"children|son|daughter|brother|sister|sibling|relative|family|friend|guardian|investigator|physician|doctor|"
    r"fo?etus|fo?etal)s?"
)
# Phrases that speak of another person's death, as "death in the family" and "spouse died" do, or that deny one.
NOT_OWN_DEATH = re.compile(
    rf"\b{DEATH} (?:of|in) (?:(?!by |per )\w+ ){{0,4}}?{OTHER_PERSON}\b"
    rf"|(?<!by )(?<!per )\b{OTHER_PERSON}(?: s| member| has| had| is)* {DEATH}\b"
    rf"|\bdeceased {OTHER_PERSON}\b"
    rf"|\b(?:no|non|not|without|other than|except|excluding|attempted|risk of)(?: due to| known| to be)* {DEATH}\b"
)


def is_death(reasons: Iterable[Label]) -> Bool[np.ndarray, " reasons"]:
    """Say which reasons are the subject's own death. "Death of caregiver" is not, and nor is an empty reason."""
    codes, labels = pd.factorize(pd.Series(list(reasons), dtype=object))
    words = [re.sub(r"[^\w,;]+|_", " ", str(label).casefold()) for label in labels]
    says_death = [re.search(rf"\b{DEATH}\b", NOT_OWN_DEATH.sub("", text)) is not None for text in words]
    return np.array([*says_death, False])[codes]


class EventList(NamedTuple):
    """An entry for each event, by subject and then in time order. The fields are described under `Events`."""

    subject: np.ndarray  # its position among the trial's
    visit: np.ndarray
    reason: np.ndarray
    strategy: np.ndarray
    reference: np.ndarray

    def among(self, chosen: np.ndarray) -> "EventList":
        return EventList._make(field[chosen] for field in self)

    def of_kinds(self, reasons: Sequence[Label]) -> np.ndarray:
        return pd.Series(self.reason, dtype=object).isin(reasons).to_numpy()

    def firsts(self) -> np.ndarray:
        """Return the position of each subject's first entry."""
        _, first = np.unique(self.subject, return_index=True)
        return first


@dataclass(frozen=True, eq=False)
class Events:
    """Each subject's first intercurrent event.

    Attributes:
        visit: The position of the first visit affected, or the number of visits where there is no event.
        reason: The event's reason, or None.
        strategy: The strategy that the events table gives, or None.
        reference: The reference arm that the events table gives, or None.
        listed: Whether the events come from a table, and not from drop-out.
        several: Every event, if some subject has more than one.
    """

    visit: np.ndarray
    reason: np.ndarray
    strategy: np.ndarray
    reference: np.ndarray
    listed: bool
    several: EventList | None = None

    @property
    def reasons(self) -> list[Label]:
        return distinct(pd.Series(np.concatenate([self.reason, self.every.reason])))

    @property
    def every(self) -> EventList:
        """Those that affect no visit are included."""
        if self.several is not None:
            return self.several
        return EventList(
            subject=np.arange(len(self.visit)),
            visit=self.visit,
            reason=self.reason,
            strategy=self.strategy,
            reference=self.reference,
        )


def last_observed(observed: np.ndarray) -> np.ndarray:
    """Return each subject's last observed visit, or -1."""
    return np.where(observed, np.arange(observed.shape[1]), -1).max(axis=1)


def from_dropout(y: np.ndarray, reason: np.ndarray) -> Events:
    """Take drop-out as the event. It is the start of the final run of missing visits."""
    first_affected = last_observed(~np.isnan(y)) + 1
    nothing = np.full(len(y), None, object)
    return Events(visit=first_affected, reason=reason, strategy=nothing, reference=nothing, listed=False)


def from_list(every: EventList, visits: int, reason: np.ndarray) -> Events:
    """Make the events from a list of them. `reason` is each subject's own, which stands for those who have no event."""
    first = every.among(every.firsts())

    def by_subject(values: np.ndarray, default: np.ndarray) -> np.ndarray:
        filled = default.copy()
        filled[first.subject] = values
        return filled

    nothing = np.full(len(reason), None, object)
    return Events(
        visit=by_subject(first.visit, np.full(len(reason), visits)),
        reason=by_subject(first.reason, reason),
        strategy=by_subject(first.strategy, nothing),
        reference=by_subject(first.reference, nothing),
        listed=True,
        several=every if len(every.subject) > len(first.subject) else None,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Handling:
    """What an estimand did to a trial's outcomes. It keeps those recorded, so that another can start from them."""

    recorded: Float[np.ndarray, "subjects visits"]
    after_event: bool  # False if no outcome observed from an event on is analysed
    set_aside: Bool[np.ndarray, "subjects visits"]  # observed, and not analysed
    replaced: Bool[np.ndarray, "subjects visits"]  # by a composite strategy, whether observed or not
    values: Float[np.ndarray, "subjects visits"]  # that replace them; NaN for a failure, which has no value
