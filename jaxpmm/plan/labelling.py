"""A plan's [report] section, which says what the tables call things. It changes no number."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..core.aliases import Label
from ..data.labels import locate, loose
from ..data.trial import Trial
from ..data.wording import labels_of
from ..errors import SpecificationError, check_type, show, show_all, unknown
from ..text.display import MOST_DECIMALS
from ..text.labels import DisplayLabels
from . import values
from .measurement import source_words
from .values import Table

OWN_KEYS = ("outcome", "population", "decimals")  # which one analysis can set for itself
KEYS = ("arms", "visits", *OWN_KEYS, "analyses")


class Source(NamedTuple):
    """What one analysis reads, and the name of the endpoint that it follows."""

    data: Table
    trial: Trial
    parent: str | None
    is_other: bool  # whether it has another measurement than that endpoint


def read_labels(section: Table, sources: Mapping[str, Source]) -> dict[str, DisplayLabels]:
    """Return each analysis's labels.

    `sources` has the primary analysis first, and each endpoint before its followers.
    """
    values.check_keys(section, KEYS, "[report]")
    own = section.get("analyses", {})
    check_type("analyses", own, Mapping, "a table from an analysis's name, as in analyses.Weight.outcome = 'Weight'")
    for name, keys in own.items():
        if name not in sources:
            raise SpecificationError(unknown("analysis", name, sources))
        values.check_keys(keys, OWN_KEYS, f"the labels of {show(name)}")
    trials = [source.trial for source in sources.values()]
    arms = _renamed("arm", section.get("arms", {}), [arm for trial in trials for arm in trial.arms])
    visits = _renamed("visit", section.get("visits", {}), [visit for trial in trials for visit in trial.visits])

    stated: dict[str, dict] = {}
    labels = {}
    for name, source in sources.items():
        if source.parent is None:
            taken = _checked(section)
        else:
            taken = _passed_on(stated[source.parent], sources[source.parent], source)
        default = labels_of(source.trial)
        if source.parent is not None and source.is_other:
            parent = sources[source.parent]
            words = source_words(source.data, parent.data)
            if words and default.outcome == labels_of(parent.trial).outcome:  # two measurements never share a name
                taken["outcome"] = f"{default.outcome} ({words})"
        stated[name] = taken | _checked(own.get(name, {}))
        named_arms = {arm: words for arm, words in arms.items() if arm in default.arms}
        labels[name] = dataclasses.replace(
            default,
            arms=_distinct("arms", named_arms | {arm: text for arm, text in default.arms.items() if arm not in arms}),
            visits=_distinct("visits", {visit: visits.get(visit, text) for visit, text in default.visits.items()}),
            **stated[name],
        )
    return labels


def _checked(keys: Table) -> dict:
    checked: dict = {key: values.text(keys, key, "") for key in ("outcome", "population") if key in keys}
    if "decimals" in keys:
        decimals = keys["decimals"]
        if type(decimals) is not int or not 0 <= decimals <= MOST_DECIMALS:
            raise SpecificationError(f"decimals must be a whole number from 0 to {MOST_DECIMALS}, not {decimals!r}.")
        checked["decimals"] = decimals
    return checked


def _passed_on(stated: dict, parent: Source, own: Source) -> dict:
    """Return an outcome's words never pass to another outcome, nor a population's to other subjects."""
    withheld = []
    if own.is_other:
        withheld += ["outcome", "decimals"]
    if list(own.trial.subjects) != list(parent.trial.subjects):
        withheld.append("population")
    return {key: value for key, value in stated.items() if key not in withheld}


def _renamed(kind: str, given: object, present: Sequence[Label]) -> dict[Label, str]:
    """Read the new names of arms or visits. TOML's keys are text, so "8" finds the visit 8."""
    check_type(f"{kind}s", given, Mapping, f"a table from each {kind} to its label, as in {{ 1 = 'Label' }}")
    assert isinstance(given, Mapping)
    known = list({loose(label): label for label in present}.values())
    positions = locate(kind, given, known)
    words = {loose(known[k]): values.text(given, key, "") for k, key in zip(positions, given)}
    return {label: text for spelling, text in words.items() for label in present if loose(label) == spelling}


def _distinct(key: str, words: dict[Label, str]) -> dict[Label, str]:
    for text in words.values():
        same = [label for label, other in words.items() if other == text]
        if len(same) > 1:
            raise SpecificationError(f"The {key} {show_all(same)} are all labelled {show(text)}. Give each its own.")
    return words
